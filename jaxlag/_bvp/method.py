"""How `solve_bvp` solves at one resolution, and how it scores a β."""

from typing import Any

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.scan import FIRST_DEGREE, RESOLVED, Scanning, tail_share
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array, matmul, resize_last
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._bvp.error import Fields, Roots, judge, past_reach
from jaxlag._elements import newton
from jaxlag._elements.collocation import Collocation
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._spectral import recurrence, synthesis

LAST, MAX_UNKNOWNS = 384, 2400
"""The last n that is tried. The finer solve has twice that, within this many unknowns."""

SCOUT_STEPS, MAX_STEPS = 6, 50
"""Newton steps in the first scan, which only has to find the problem's scale, and after it."""

COLD_DOUBT = 0.01
"""The most that a source past the reach adds to a score in the first scans. They cannot resolve it
anyway, and should find the scale of the rest."""

PAST_REACH = 2.0 ** np.linspace(0, 6, 49)
"""A scan looks for sources at these multiples of the basis's reach."""

LATE, RAMP = 2.5, 0.1
"""At t = 2.5n, of a reach of 4n, a solution must be below this share of its largest coefficient."""


class Nonlinear(Scanning[Roots]):
    """Solves of one problem at growing n, each starting from the one before if that was resolved.

    They run in NumPy if p does. `guess` maps distances from the wall to u − far_field. β is
    `beta` if it is `fixed`, and otherwise is looked for near it, or everywhere if it is None.
    """

    door = "solve_bvp"
    wanders = False

    def __init__(
        self, problem: BoundaryProblem, guess: Any, p: Array, tol: Array, beta: Any, fixed: bool
    ) -> None:
        super().__init__(beta, fixed, like=p, cheap=FIRST_DEGREE)
        self.problem, self.guess, self.p, self.tol = problem, guess, p, tol
        most = min(LAST, MAX_UNKNOWNS // (2 * problem.fields))
        self.sizes = search.doublings(FIRST_DEGREE, max(most, FIRST_DEGREE))

    def attempt(self, resolution: Resolution) -> Trial[Roots]:
        self.adjust(n := resolution.n)
        coarse = self.last
        if self.fixed:
            system = Collocation(self.problem, n, self.beta[None])
            coarse, _ = _one_root(system, self._first_iterate(system))
        system = Collocation(self.problem, 2 * n, coarse.beta[None])
        z = system.join(resize_last(coarse.c, 2 * n + 1)[None], coarse.p)
        fine, remaining = _one_root(system, z)
        self.last, self.doubt = fine, remaining + self.xp.nan_to_num(tail_share(fine.c)).max()
        return Trial(resolution, *judge(self.problem, coarse, fine, remaining, self.tol))

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Fields, Array]:
        xp, system = self.xp, Collocation(self.problem, n, betas)
        first = self._first_iterate(system)
        root = newton.find_root(system, first, SCOUT_STEPS if scouting else MAX_STEPS)
        c, p = system.split(root.z)
        c, unseen = self.to_resolve(found := Fields(c, betas, p))
        # A β that sees nothing of the problem finds u = 0. That should lose to a resolved solution
        # and beat a failure, except in the first scan, where nothing is resolved yet.
        tail = xp.nan_to_num(tail_share(c)).max(-1)
        tail = xp.where(c.any((-1, -2)), tail, np.inf if scouting else RESOLVED)
        scores = tail + xp.minimum(unseen, COLD_DOUBT if self.last is None else 1)
        scores = xp.maximum(scores + xp.minimum(root.remaining, 1), 8 * epsilon(self.problem.dtype))

        # At too large a β the end of the basis acts as a second wall. The ramp down to it has a
        # modest tail, and far from the problem's scale it is the same for every β.
        alike = (abs(scores[:, None] - scores) < 1e-2 * scores).sum(-1) > 3
        plateau = alike & (scores > RESOLVED) & scouting
        # Each fault outweighs any score, which is at most 3, and a plateau outweighs both others.
        misses = bool(self.guess) and _misses_guess(system, first)
        faults = 3 * _is_cut_short(c) + 3 * misses + 9 * plateau
        return found, scores + faults.astype(c.dtype)

    def to_resolve(self, found: Fields) -> tuple[Array, Array]:
        """For each β, the series whose tails count, and the effect of what its nodes miss."""
        c, betas, _ = found
        distance = 4 * (c.shape[-1] - 1) * PAST_REACH.astype(c.dtype) / betas[:, None]
        return c, past_reach(self.problem, distance, found, abs(c).max(-1)).max(-1)

    def _first_iterate(self, system: Collocation) -> Array:
        cold = system.interpolate(self.guess, self.p) if self.guess else system.meet_wall(self.p)
        if self.last is None:
            return cold
        c, beta, p = self.last
        warm = system.interpolate(lambda x: synthesis.evaluate(c, beta, x), p)
        return self.xp.where(self.doubt < RESOLVED, warm, cold)


def _one_root(system: Collocation, z: Array) -> tuple[Fields, Array]:
    root = newton.find_root(system, z, MAX_STEPS)
    c, p = system.split(root.z)
    return Fields(c[0], system.beta[0], p[0]), root.remaining[0]


def _is_cut_short(c: Array) -> Any:
    """For each β, whether a field is still large near the end of the basis."""
    late = _late_values(c.shape[-1] - 1).astype(c.dtype)
    return (abs(matmul(c, late))[..., 0] > RAMP * abs(c).max(-1)).any(-1)


@cached
def _late_values(n: int) -> Array:
    return recurrence.table(n, np.array([LATE * n]))


def _misses_guess(system: Collocation, first: Array) -> Array:
    """For each β, whether u = 0 solves the problem and the basis cannot see the guess.

    Only the guess then says what else is wanted. A basis that ends before it does, or steps over
    it, would find zero and report success.
    """
    c, p = system.split(first)
    unforced = ~(abs(system(system.join(0 * c, p))) > 0).any()
    seen = abs(c).max((-2, -1))
    return unforced & (_is_cut_short(c) | (seen < RAMP * seen.max()))
