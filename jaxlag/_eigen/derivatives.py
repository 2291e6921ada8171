"""The gradients of `eigensolve`, by first-order perturbation theory at n and at 2n.

A level changes by ∫ dV u², which is also integrated on a far denser grid than the nodes.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.scan import tail_share
from jaxlag._adapt.verdict import SAFETY, Trial
from jaxlag._adapt.wide_grid import wide_grid
from jaxlag._base.arrays import Array, is_traced, resize_last
from jaxlag._base.precision import epsilon
from jaxlag._eigen import hamiltonian
from jaxlag._eigen.method import Levels, Pair, States
from jaxlag._eigen.potential import sample
from jaxlag._problems.closure import Closure
from jaxlag._problems.forcing import LARGE_BLOCK
from jaxlag._problems.probe import DENSITY, TRACED_DENSITY
from jaxlag._spectral import synthesis


def derivatives(start: Array, method: Levels, trial: Trial[Pair]) -> "Perturbed | None":
    """What judges the gradients. `start` is the user's own, which V may close over as well."""
    potential = method.potential
    wall = start if is_traced(start) else potential.start
    distance = np.resize(potential.edges[1:], LARGE_BLOCK).astype(potential.dtype)
    v = gradients.closure(method.door, lambda x: sample(potential.function, wall + x), distance)
    return Perturbed(v, method, trial.found) if v and v.count else None


class Perturbed(Levels, gradients.Derivatives[Pair]):
    """Solves that choose β for the derivatives too."""

    def __init__(self, v: Closure, first: Levels, pair: Pair) -> None:
        super().__init__(first.potential, first.mu, first.k, first.tol, pair.fine.hamiltonian.beta)
        self.v, self.fixed, self.last = v, first.fixed, self.beta
        self.sharp = pair.shape_error <= self.tol  # the other states say already that they miss

    def errors(self, trial: Trial[Pair]) -> dict[str, float]:
        coarse, fine = (_change(self.v, states, DENSITY) for states in trial.found[:2])
        levels = SAFETY * abs(coarse.levels - fine.levels) / fine.size + fine.unseen
        c, u = fine.coefficients, trial.found.fine.coefficients()
        grid = wide_grid(c.shape[-1] - 1, DENSITY, c.dtype)
        apart = c - resize_last(coarse.coefficients, c.shape[-1])
        size, gap, peak = (abs(grid.near(a)).max(-1) for a in (c, apart, u))
        gap = np.maximum(SAFETY * gap - gradients.NOISE * epsilon(self.v.dtype) * peak, 0)
        states = (np.where(gap == 0, 0, gap / size) + fine.unseen)[:, self.sharp]
        return {
            "the gradient": levels.max(),
            "the gradient of the states, unlike that of the levels,": states.max(initial=0),
        }

    def report_jumps(self, trial: Trial[Pair]) -> bool:
        c, beta = trial.found.fine.coefficients(), trial.found.fine.hamiltonian.beta

        def felt(t: Array, distance: Array) -> Array:
            return self.v.shifted(t, distance) * (synthesis.evaluate(c, beta, distance) ** 2).sum(0)

        place = c.shape[-1] - 1, beta, self.potential.start
        return self.v.can_jump and gradients.report_moving_jumps(self.door, felt, *place)

    def tails(self, states: States) -> Array:
        tails, (betas, potentials, mu) = super().tails(states), states.hamiltonian
        for i in np.flatnonzero(np.isfinite(states.levels).all(-1)):
            energy = hamiltonian.Hamiltonian(betas[i], potentials[i], mu)
            change = _change(self.v, States(energy, *(a[i] for a in states[1:])), TRACED_DENSITY)
            bent = np.where(change.still, 0, tail_share(change.coefficients))
            tails[i] += (bent + change.unseen).max(0)
        return tails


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
    size = np.maximum(size, floor / rounding**0.5)
    return _Change(levels, moved.coefficients(), size, unseen, still)
