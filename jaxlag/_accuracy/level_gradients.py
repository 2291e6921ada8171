"""The gradients of `eigensolve`, by first-order perturbation theory at n and at 2n.

A level changes by ∫ dV u², which is also integrated on a far denser grid than the nodes.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._accuracy import gradients, search
from jaxlag._accuracy.gradients import Checked
from jaxlag._accuracy.level_trials import DENSITY, States, Trial, Trials
from jaxlag._accuracy.survey import TRACED_DENSITY
from jaxlag._accuracy.wide_grid import wide_grid
from jaxlag._base.arrays import Array, is_traced, resize_last
from jaxlag._base.precision import epsilon
from jaxlag._dense import hamiltonian
from jaxlag._laguerre import synthesis
from jaxlag._problems import forcing
from jaxlag._problems import potential as potentials
from jaxlag._problems.closure import Closure


def secure(start: Array, trials: Trials, trial: Trial, sizes: list[int]) -> Trial:
    """A trial that also serves the derivatives in all that is traced, or a warning.

    `start` is the user's own, which the potential may close over too.
    """
    potential, tol = trials.potential, trial.tol
    wall = start if is_traced(start) else potential.start
    distance = np.resize(potential.edges[1:], forcing.LARGE_BLOCK).astype(potential.dtype)
    v = gradients.closure(
        "eigensolve", lambda x: potentials.sample(potential.function, wall + x), distance
    )
    if v is None or not v.count or (v.can_jump and _report_jumps(v, trial.fine, potential.start)):
        return trial
    # States that miss `tol` themselves say so already.
    sharp = trial.shape_error <= tol

    def check(trial: Trial) -> Checked[Trial]:
        levels, states = _errors(v, trial)
        worst = np.maximum(levels.max(), states[sharp].max(initial=0))
        return Checked(trial, worst / (gradients.SLACK * tol))

    if not (first := check(trial)).derivatives <= 1:
        again = _TrialsWithDerivatives(v, trials, trial)
        sizes = [n for n in sizes if n >= len(trial.coarse.held) // 2]
        best = search.climb(sizes, lambda n: check(again.attempt(n)), patience=sizes[-1])
        kept = np.all((best.trial.error <= tol) & ((best.trial.shape_error <= tol) | ~sharp))
        trial = best.trial if kept and not first.derivatives < best.derivatives else trial
        levels, states = _errors(v, trial)
        if levels.max() <= gradients.SLACK * tol:
            what = "the gradient of the states, unlike that of the levels,"
            gradients.report("eigensolve", states[sharp].max(initial=0), tol, what)
        gradients.report("eigensolve", levels.max(), tol)
    return trial


class _Change(NamedTuple):
    """The derivatives of the levels and states, with the axes `(directions, k)`."""

    levels: Array
    coefficients: Array
    size: Array
    """∫ |dV| u², against which a level's derivative is measured."""
    unseen: Array
    """The share of it by which the nodes and the dense grid disagree."""
    still: Array
    """Whether the state's derivative is mere rounding, as it is where dV is a constant."""


def _change(v: Closure, states: States, density: int) -> _Change:
    energy, n, rounding = states.hamiltonian, len(states.held) // 2, epsilon(v.dtype)
    grid = wide_grid(n, density, states.levels.dtype)
    u = grid.near(states.coefficients())
    distance, cells = (a[: u.shape[-1]] / energy.beta for a in (grid.t, grid.cells))
    slopes = v.slopes(np.append(hamiltonian.nodes(n, energy.beta), distance))
    at_nodes, dense = np.where(states.held, 0, slopes[:, : 2 * n + 1]), slopes[:, 2 * n + 1 :]
    levels, vectors = energy.responses(states.levels, states.vectors, at_nodes)
    weights = np.where(abs(u) < n * epsilon(u.dtype) * abs(u).max(-1, keepdims=True), 0, u * u)
    weights = (weights * cells).T
    size = abs(dense) @ weights
    moved = states._replace(vectors=vectors)
    floor = gradients.NOISE * rounding * energy.energies(states.vectors)[2]
    unseen = np.maximum(abs(dense @ weights - levels) - floor, 0) / np.maximum(size, floor)
    still = np.linalg.norm(vectors, axis=-1) < gradients.NOISE * rounding
    return _Change(
        levels, moved.coefficients(), np.maximum(size, floor / rounding**0.5), unseen, still
    )


def _errors(v: Closure, trial: Trial) -> tuple[Array, Array]:
    """The relative errors of the derivatives of each level and of each state."""
    coarse, fine = (_change(v, states, DENSITY) for states in (trial.coarse, trial.fine))
    levels = search.SAFETY * abs(coarse.levels - fine.levels) / fine.size + fine.unseen
    c = fine.coefficients
    grid = wide_grid(c.shape[-1] - 1, DENSITY, c.dtype)
    size, gap, peak = (
        abs(grid.near(a)).max(-1)
        for a in (c, c - resize_last(coarse.coefficients, c.shape[-1]), trial.fine.coefficients())
    )
    gap = np.maximum(search.SAFETY * gap - gradients.NOISE * epsilon(v.dtype) * peak, 0)
    return levels.max(0), (np.where(gap == 0, 0, gap / size) + fine.unseen).max(0)


def _report_jumps(v: Closure, states: States, start: Array) -> bool:
    n, beta, c = len(states.held) // 2, states.hamiltonian.beta, states.coefficients()
    t = wide_grid(n, DENSITY, c.dtype).t

    def felt(steps: Array, distance: Array) -> Array:
        return v.shifted(steps, distance) * (synthesis.evaluate(c, beta, distance) ** 2).sum(0)

    return gradients.report_moving_jumps(
        "eigensolve", felt, t[(t > 1 / n) & (t < 4 * n)] / beta, start
    )


class _TrialsWithDerivatives(Trials):
    """Solves that choose β for the derivatives too."""

    def __init__(self, v: Closure, first: Trials, trial: Trial) -> None:
        self.v = v
        super().__init__(first.potential, first.mu, first.k, first.tol, trial.fine.hamiltonian.beta)
        self.fixed = first.fixed

    def _tails(self, states: States) -> Array:
        tails = super()._tails(states)
        for i, beta in enumerate(states.hamiltonian.beta):
            if np.isfinite(states.levels[i]).all():
                energy = states.hamiltonian._replace(
                    beta=beta, potential=states.hamiltonian.potential[i]
                )
                change = _change(
                    self.v, States(energy, *(a[i] for a in states[1:])), TRACED_DENSITY
                )
                bent = np.where(change.still, 0, search.tail_share(change.coefficients))
                tails[i] += (bent + change.unseen).max(0)
        return tails
