"""Judged solves of a general problem, each with its own scan over β."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxlag._accuracy import bvp_error, search
from jaxlag._accuracy.bvp_error import Series, Verdict
from jaxlag._accuracy.search import AROUND, BESIDE, EVERYWHERE, FIRST_DEGREE
from jaxlag._base.arrays import Array, matmul, namespace, resize_last
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._dense import newton
from jaxlag._dense.collocation import Collocation
from jaxlag._laguerre import recurrence, synthesis
from jaxlag._problems.equation import BoundaryProblem

LAST, MAX_UNKNOWNS = 384, 2400
"""The last n that is tried. The finer solve has twice that, within this many unknowns."""

SCOUT_STEPS, MAX_STEPS = 6, 50
"""Newton steps in the first scan, which only has to find the problem's scale, and after it."""

COLD_DOUBT = 0.01
"""The most that a source past the reach adds to a score in the first scans. They cannot resolve it
anyway, and should find the scale of the rest."""

ZERO_SCORE = 0.05
"""A β that sees nothing of the problem finds u = 0. That should lose to a resolved solution and
beat a failure, except in the first scan, where nothing is resolved yet."""

PAST_REACH = 2.0 ** np.linspace(0, 6, 49)
"""A scan looks for sources at these multiples of the basis's reach."""

LATE, RAMP = 2.5, 0.1
"""At t = 2.5n, of a reach of 4n, a solution must be below this share of its largest coefficient."""


class Trial(NamedTuple):
    """A solution, the finer one by which it is judged, and the verdict."""

    coarse: Series
    fine: Series
    verdict: Verdict
    remaining: Array
    """How far Newton's method left the finer one from its root."""
    tol: Array
    net: int

    @property
    def excess(self) -> float:
        """The worst field's error over the tolerance."""
        return float(np.max(self.verdict.error) / self.tol)

    @property
    def lost(self) -> bool:
        """Whether Newton's method found no root."""
        return not self.remaining < 1e-3

    @property
    def at_floor(self) -> bool:
        """Whether the series is resolved to rounding, and nothing lies unseen."""
        tail = np.nan_to_num(search.tail_share(self.coarse.c)).max()
        rounding = epsilon(self.tol.dtype)
        return bool(tail < 30 * rounding and self.verdict.unseen < 1e4 * rounding)

    @property
    def final(self) -> bool:
        """Whether a larger n is known not to help."""
        many = self.verdict.modes.decaying > self.net
        hopeless = self.lost or self.verdict.persists or not np.isfinite(self.excess)
        return bool(
            many or self.at_floor or (hopeless and self.coarse.c.shape[-1] > 4 * FIRST_DEGREE)
        )


class Trials:
    """Solves of one problem at growing n, each starting from the one before.

    They run in NumPy if p does. `guess` maps distances from the wall to u − far_field. β is
    `beta` if it is `fixed`, and otherwise is looked for near it, or everywhere if it is None.
    """

    near = BESIDE
    """How far β may move from one n to the next."""

    def __init__(
        self,
        problem: BoundaryProblem,
        guess: Callable[[Array], Array] | None,
        p: Array,
        tol: Array,
        *,
        beta: Array | None,
        fixed: bool,
        density: int,
    ) -> None:
        self.problem, self.guess, self.p, self.tol = problem, guess, p, tol
        self.fixed, self.density, self.xp = fixed, density, namespace(p)
        self.last: tuple[Series, Array] | None = None
        if beta is None:
            betas = search.spread(self.xp.ones((), p.dtype), *EVERYWHERE)
            beta = self._scan(FIRST_DEGREE // 2, betas, scouting=True)[0].beta
        self.beta = beta

    def sizes(self) -> list[int]:
        """The values of n to try."""
        most = MAX_UNKNOWNS // (2 * self.problem.fields)
        return search.doublings(FIRST_DEGREE, max(min(LAST, most), FIRST_DEGREE))

    def single(self, n: int) -> Trial:
        """Solve at an n that the user chose."""
        if n > FIRST_DEGREE and not self.fixed:
            self.last = self._solve(FIRST_DEGREE)
        return self.attempt(n)

    def attempt(self, n: int) -> Trial:
        """Solve at n, and again at 2n."""
        coarse, _ = self._solve(n)
        system = Collocation(self.problem, 2 * n, coarse.beta[None])
        z = system.join(resize_last(coarse.c, 2 * n + 1)[None], coarse.p)
        root = newton.find_root(system, z, MAX_STEPS)
        c, p = system.split(root.z)
        fine, remaining = Series(c[0], coarse.beta, p[0]), root.remaining[0]
        self.last = fine, remaining + self.xp.nan_to_num(search.tail_share(fine.c)).max()
        verdict = bvp_error.judge(self.problem, coarse.c, fine, remaining, self.density)
        return Trial(coarse, fine, verdict, remaining, self.tol, self.problem.net)

    def _solve(self, n: int) -> tuple[Series, Array]:
        if self.fixed:
            betas = self.beta[None]
        elif self.last is None:
            betas = search.spread(self.beta, *AROUND)
        else:
            near = search.spread(self.last[0].beta, *self.near)
            betas = self.xp.where(
                self._is_warm(), near, search.spread(self.beta, AROUND[0], len(near))
            )
        return self._scan(n, betas, scouting=False)

    def _is_warm(self) -> Array:
        assert self.last is not None
        return self.last[1] < ZERO_SCORE

    def _scan(self, n: int, betas: Array, scouting: bool) -> tuple[Series, Array]:
        """The best solution among these β, and its score, which is about its error."""
        system = Collocation(self.problem, n, betas)
        steps = SCOUT_STEPS if scouting else MAX_STEPS
        first = self._first_iterate(system)
        root = newton.find_root(system, first, steps)
        c, p = system.split(root.z)
        if len(betas) == 1:
            return Series(c[0], betas[0], p[0]), root.remaining[0]
        scores = self._scores(Series(c, betas, p), root.remaining, scouting)
        if self.guess:
            scores = scores + (3 * _misses_guess(system, first)).astype(c.dtype)
        best = search.least(scores)
        return jax.tree.map(lambda a: a[best], (Series(c, betas, p), scores))

    def _scores(self, found: Series, remaining: Array, scouting: bool) -> Array:
        xp, (c, unseen) = self.xp, self._to_resolve(found)
        tail = xp.nan_to_num(search.tail_share(c)).max(-1)
        tail = xp.where(c.any((-1, -2)), tail, np.inf if scouting else ZERO_SCORE)
        scores = tail + xp.minimum(unseen, COLD_DOUBT if self.last is None else 1)
        scores = xp.maximum(scores + xp.minimum(remaining, 1), 8 * epsilon(self.problem.dtype))

        # At too large a β the end of the basis acts as a second wall. The ramp down to it has a
        # modest tail, and far from the problem's scale it is the same for every β.
        alike = (abs(scores[:, None] - scores) < 1e-2 * scores).sum(-1) > 3
        plateau = alike & (scores > ZERO_SCORE) & scouting
        return scores + (3 * _is_cut_short(c) + 9 * plateau).astype(c.dtype)

    def _to_resolve(self, found: Series) -> tuple[Array, Array]:
        """For each β, the series whose tails count, and the effect of what its nodes miss."""
        c, betas, _ = found
        distance = 4 * (c.shape[-1] - 1) * PAST_REACH.astype(c.dtype) / betas[:, None]
        return c, bvp_error.past_reach(self.problem, distance, found, abs(c).max(-1)).max(-1)

    def _first_iterate(self, system: Collocation) -> Array:
        cold = system.interpolate(self.guess, self.p) if self.guess else system.meet_wall(self.p)
        if self.last is None:
            return cold
        c, beta, p = self.last[0]
        warm = system.interpolate(lambda x: synthesis.evaluate(c, beta, x), p)
        return self.xp.where(self._is_warm(), warm, cold)


def _is_cut_short(c: Array) -> Array:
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
