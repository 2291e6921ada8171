"""How `eigenmodes` takes rough modes to the tolerance, by Newton's method on each eigenpair."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.explaining import Miss
from jaxlag._adapt.gradients import GradientError
from jaxlag._adapt.indicators import stacked
from jaxlag._adapt.scaling import FIRST_DEGREE, covering
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, merged, namespace, resize_last
from jaxlag._base.loops import over_members, take, while_loop
from jaxlag._base.precision import epsilon
from jaxlag._elements import advice, jacobian, reading
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.derivatives import NewtonDerivatives
from jaxlag._elements.error import Roots
from jaxlag._elements.exponentials import ASIDE
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import Meshing, is_cut_short, tail_shares
from jaxlag._elements.outline import Outline
from jaxlag._modes.candidates import count_copies
from jaxlag._modes.equation import Eigenproblem
from jaxlag._reader import kinks

LAST, MAX_UNKNOWNS = 384, 1600
"""The last n of one series, and the limit on the fields times the n of a result."""

MOST_JACOBIANS, STEPS_EACH = 12, 3
"""Of Newton's method. One that needs more has left its mode."""

ALIKE = 0.6
"""A mode is the one that was sought if the cosine between their shapes is above this."""

SHAPE = 0.02
"""The first series holds the rough modes to this share of their size."""


class RoughModes(NamedTuple):
    """Rough modes."""

    values: Array
    shapes: Callable[[Array], Array]
    """From 1-D points to the shape `(k, fields, len(x))`."""
    edges: Array
    """Of a mesh that holds them."""
    multiple: Array
    exists: Array
    """False for one that only fills the list."""
    certain: Array
    """Whether no better mode can be missing before it."""

    @property
    def sizes(self) -> Array:
        """What the distances between the eigenvalues are measured against."""
        return abs(self.values) + abs(self.values - self.values[0]).max()


class Polished(NamedTuple):
    """Modes on one mesh, and for each how far it is from a root. That is ∞ for a wrong root."""

    modes: Fields
    remaining: Array


class Judged(NamedTuple):
    """The modes at two degrees, and the estimate of each that exists, by its index."""

    coarse: Polished
    fine: Polished
    each: dict[int, tuple[Verdict, Roots]]


def member(modes: Fields, index: Any) -> Fields:
    """One mode."""
    return modes._replace(c=modes.c[index], p=modes.p[index])


class Modes(Meshing[Judged]):
    """Solves for k modes on one mesh. Each starts from the rough ones."""

    caller, octaves, counts_of_beta = "eigenmodes", (1.0, 2.0), (5, 5)
    problem: Eigenproblem

    def __init__(
        self,
        problem: Eigenproblem,
        named: Array,
        start: RoughModes,
        tol: Array,
        beta: Any,
        fixed: bool,
    ) -> None:
        super().__init__(problem, named, tol, beta, fixed)
        self.start, self.last, self.last_score = start, (), 0 * self.last_score
        self.every = search.doublings(FIRST_DEGREE, min(LAST, MAX_UNKNOWNS // (2 * problem.fields)))

    def mixture(self, each: Array) -> Array:
        """From modes along a first axis, one function that has the features of all that exist."""
        kept = self.start.exists | ~self.start.exists.any()
        return np.tensordot(np.exp(2j * np.flatnonzero(kept) ** 2), each[kept], 1)

    @functools.cached_property
    def sketch(self) -> Outline:
        """The outline of the rough modes."""
        return Outline(lambda x: self.mixture(self.start.shapes(x)), self.named[0], self.problem)

    def plan(self) -> None:
        """On the host, find a first β. One series goes first if a short one holds the modes."""
        fits = (self.sketch.fit(n, SHAPE, self.fixed_beta) for n in self.every[:2])
        beta = next((beta for beta in fits if beta is not None), None)
        self.sizes = self.every[1:] or self.every
        self.is_simple = beta is not None and not len(self.breakpoints)
        if not self.fixed:
            rough = covering(self.sizes[0], 4 * (self.sketch.reach(SHAPE) or 1.0))
            self.beta = self.home = np.asarray(rough if beta is None else beta)

    def unrefined(self) -> Trial[Judged] | None:
        if not self.start.exists.any():
            return self.attempt(Resolution(FIRST_DEGREE, self.breakpoints, self.beta))
        return super().unrefined() if self.is_simple else None

    def first_edges(self, trial: Trial[Judged] | None) -> Array:
        if trial and trial.verdict.met:
            return self.edges_for(self._together(trial))
        edges = self.start.edges[1:]
        if not len(edges):
            return self.without_slivers(self.sketch.edges(1.0))
        return edges[: np.searchsorted(edges, self.named[0] + 2 * self.sketch.reach(SHAPE)) + 1]

    def simplified(self, trial: Trial[Judged], breaks: Array) -> Trial[Judged]:
        return self.as_one_series(trial, self._together(trial), self.every)

    def _together(self, trial: Trial[Judged]) -> Fields:
        c, mesh, p = trial.found.fine.modes
        return Fields(self.mixture(c / abs(c).max((1, 2, 3), keepdims=True)), mesh, p)

    def curve(self) -> kinks.Curve:
        u = np.cos(np.arange(self.problem.equation.inputs[1].size)).reshape(-1, self.problem.fields)
        return reading.curve(self.problem, lambda x: (u, self.start.values[:1]))

    def miss(self, trial: Trial[Judged]) -> Miss:
        worst = max(trial.found.each.values(), key=lambda judged: judged[0].shortfall)
        return advice.miss(self.problem, *worst)

    def stated(self, verdict: Verdict, tol: Array) -> Verdict:
        trusted = self.start.exists & self.start.certain
        return verdict._replace(error=self.xp.where(trusted, verdict.error, np.inf))

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Any, Array]:
        if self.xp is np:
            each = (self.solve(n, Mesh(self.edges, beta)) for beta in betas)
            found = jax.tree.map(lambda *parts: np.stack(parts), *each)
        else:
            found = jax.vmap(lambda beta: self.solve(n, Mesh(self.edges, beta)))(betas)
        c = found.modes.c
        scores = tail_shares(c[..., -1:, :, :], c, self.problem) + is_cut_short(c, self.problem)
        scores = self.xp.maximum(scores, 8 * epsilon(self.problem.dtype)) + ~(found.remaining < 1)
        return found, self.xp.where(self.start.exists, scores, 0).max(-1)

    def solve(self, n: int, mesh: Mesh) -> Polished:
        """From the rough modes. No two may end at one simple eigenvalue."""
        xp, start = self.xp, self.start
        c = mesh.interpolate(lambda x: merged(start.shapes(x), 1), n)
        c = c.reshape(len(c), len(start.values), -1, n + 1).swapaxes(0, 1)
        found, remaining = self._polish(Fields(c, mesh, start.values[:, None]))

        def product(a: Array, b: Array) -> Array:
            return abs((a.conj() * b * mesh.gram(n)).sum((-3, -2, -1)))

        def cosine(a: Array, b: Array) -> Array:
            return product(a, b) / xp.sqrt(product(a, a) * product(b, b))

        is_own = cosine(c, found.c) > ALIKE
        lam = xp.where(start.exists, found.p[:, 0], np.nan)
        is_own &= start.multiple | (count_copies(lam, epsilon(lam.dtype) ** 0.85 * start.sizes) < 2)
        return Polished(found, xp.where(is_own, remaining, np.inf))

    def attempt(self, resolution: Resolution) -> Trial[Judged]:
        self.place(resolution)
        xp, n, mesh = self.xp, resolution.n, Mesh(self.edges, self.beta)
        coarse = self.solve(n, mesh) if self.fixed or resolution.beta is not None else self.last
        coarse = coarse._replace(modes=coarse.modes._replace(mesh=mesh))
        fine = self._polish(coarse.modes._replace(c=resize_last(coarse.modes.c, 2 * n + 1)))
        remaining = xp.where(coarse.remaining == np.inf, np.inf, fine.remaining)

        def assess(i: Any) -> tuple[Verdict, Roots]:
            return self.assess(member(coarse.modes, i), member(fine.modes, i), remaining[i])

        count, each = len(remaining), {}
        if xp is np:
            each = {int(i): assess(i) for i in np.flatnonzero(self.start.exists)}
            verdict = _joined([own for own, _ in each.values()], count, self.tol)
        else:
            error = jax.vmap(lambda i: assess(i)[0].error.max())(np.arange(count))
            verdict = Verdict(error, self.tol, 0 * error, xp.asarray(True))
        return Trial(resolution._replace(beta=self.beta), verdict, Judged(coarse, fine, each))

    def _polish(self, modes: Fields) -> Polished:
        (c, mesh, p), start = modes, self.start
        # A multiple eigenvalue makes the Jacobian singular, so it is taken a little to one side.
        offsets = (start.multiple * ASIDE * epsilon(p.dtype) ** 0.3 * start.sizes).astype(p.dtype)

        def some(members: Any) -> tuple[Array, ...]:
            own, lam, offset = take(c, members, 3), take(p, members, 1), take(offsets, members)
            betas = self.xp.broadcast_to(mesh.beta, offset.shape)
            system = Collocation(self.problem, modes.n, Mesh(mesh.edges, betas))
            z, remaining = _newton(
                system, system.join(own, lam), offset, take(start.exists, members), self.tol
            )
            return *system.split(z), remaining

        width = c[0].size * c[0, 0].size
        c, p, remaining = over_members(some, c.shape[:1], width) if self.xp is np else some(())
        return Polished(Fields(c, mesh, p), remaining)


def _newton(
    system: Collocation, z: Array, offsets: Array, active: Array, tol: Array
) -> tuple[Array, Array]:
    """Undamped, since T is linear in u."""
    xp, rounding = namespace(z), system.rounding

    def step(state: Any) -> Any:
        z, remaining, active, count = state
        jets, c = system.state(z), system.split(z)[0]
        beside = jets._replace(p=jets.p + offsets[:, None, None])
        slopes = system.at_wall(beside), system.at_nodes(beside)
        model = jacobian.factorize(system, c, jets.p, *slopes, system.border(z))
        relative = xp.ones_like(c.real) / abs(c).max((1, 2, 3), keepdims=True)
        weights, moved, lengths = system.join(relative, model.leverage), z, []
        for _ in range(STEPS_EACH):
            moved = moved + (change := model.solve(-system.residual(moved)))
            lengths.append(abs(weights * change).max(-1))
        before, after = lengths[-2:]
        left = xp.where(before > 0, after * xp.minimum(after / before, 1), before)
        z, remaining = xp.where(active[:, None], moved, z), xp.where(active, left, remaining)
        goes_on = active & (left > tol / 100) & (lengths[0] > rounding**0.5)
        return z, remaining, goes_on, count + 1

    state = z, xp.zeros_like(z[:, 0].real), xp.asarray(active), xp.zeros((), np.int32)
    return while_loop(lambda s: s[2].any() & (s[3] < MOST_JACOBIANS), step, state)[:2]


def _joined(each: list[Verdict], count: int, tol: Array) -> Verdict:
    """The verdict on all the modes, from those on the first ones. The rest need no search."""
    error, floor = (
        resize_last(np.array([np.max(getattr(own, name)) for own in each]), count)
        for name in ("error", "floor")
    )
    some = [own.indicators for own in each if own.indicators]
    seen = stacked(some, tol).of_the_worst(tol) if some else None
    final = np.array([own.met or own.final.all() for own in each])
    return Verdict(error, tol, floor, final, seen, lost=any(np.any(own.lost) for own in each))


class ModeDerivatives(NewtonDerivatives):
    """Each mode's are judged as those of any root are."""

    def errors(self, trial: Trial[Any]) -> list[GradientError]:
        each = (Trial(trial.resolution, *judged) for judged in trial.found.each.values())
        return [error for own in each for error in NewtonDerivatives.errors(self, own)]
