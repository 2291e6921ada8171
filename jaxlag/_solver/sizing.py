"""The search behind `choose_solver`: first any sizes that meet a tolerance, then the cheapest.

A batch costs what its samples do, so the second search saves on those. With n + 1 nodes, it drops
the ones past the reach of f and lowers β, which spreads the rest, for as long as the error holds.
"""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxlag._adapt import scaling, search
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._problems.transport import Transport
from jaxlag._solver import estimate, variable
from jaxlag._solver.examples import Examples, Reference, Sizes

FIRST_DEGREE, MAX_DEGREE = 32, 2048
"""Past the last a solver has no table, and a batch is no longer one product."""

PATIENCE = 512
"""Dense solves are slow past this n, so a `Transport` goes on only if its error is falling fast."""

MARGIN, ESTIMATE_MARGIN = 3.0, 1.25
"""The examples' errors are held this far below `tol`, for the sake of the members between them. So
are their estimates, for `solver.error` to vouch for those members."""

NEAR_MISS = 10.0
"""The estimate is seldom more than this many times the error."""

SAMPLING = 8192
"""A sample of f costs as much as this many more modes for it. Through `solver.at` they are free."""

SWEEPS = 16
"""A batch of operators costs about this many more products."""

STEPS, OCTAVES = 64, 6
"""β is a power of 2^(1/STEPS), a step of which changes the samples by 0.5%. To save samples it is
lowered by at most so many octaves."""

DEGREE_RATIOS = 2**0.5, 1.0, 2**-0.5, 2**-0.25, 2**-0.125
"""n is multiplied by each of these in turn, for as long as that gives a cheaper solver."""


class Sufficient(scaling.Scanning[Reference | None]):
    """Doubles n, with β near its best, until the estimate is met and a solve at 2n bears it out."""

    octaves, counts_of_beta = (1.0, 2.0), (5, 5)

    def __init__(self, examples: Examples, tol: float) -> None:
        super().__init__(None, False, like=np.zeros(()), cheap=FIRST_DEGREE)
        dense = isinstance(examples.solver.operator, Transport)
        self.examples, self.tol = examples, tol
        self.sizes = search.doublings(
            FIRST_DEGREE, variable.MAX_DEGREE // 2 if dense else MAX_DEGREE
        )
        self.patience = PATIENCE if dense else math.inf
        # The densest nodes that cover the problem have the best chance to see all of it. But the
        # bulk is only a guess where the operator has no rate of decay.
        grid = examples.residual.grid
        low, high = (
            scaling.covering(FIRST_DEGREE // 2, float(a)) for a in (grid.bulk, grid.shortest)
        )
        self.first_scan = low / 2**OCTAVES, low, high

    def choose(self) -> Trial[Reference | None]:
        return search.search(self.attempt, search.doubling(self.sizes, patience=self.patience))

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Array, Array]:
        return betas, np.array([self.examples.score(Sizes.lean(n, float(beta))) for beta in betas])

    def attempt(self, resolution: Resolution) -> Trial[Reference | None]:
        n, examples = resolution.n, self.examples
        if self.beta is not None:  # the best β grows with n, at most in proportion to it
            self.beta, self.home = 2**0.5 * self.beta, 2 * self.beta
        self.adjust(n)
        if self.tol < ESTIMATE_MARGIN * self.last_score < NEAR_MISS * self.tol:
            self.scan_around(n, np.asarray(self.beta), 0.25, 3)  # which may save doubling n
        sizes, reference = Sizes.lean(n, float(np.asarray(self.beta))), None
        error = ESTIMATE_MARGIN * examples.solve(sizes).error
        # With no larger size to try, a near miss of the estimate may yet prove to be none.
        if error.max() <= self.tol * (NEAR_MISS if n == self.sizes[-1] else 1):
            reference = examples.reference(sizes)
            error = np.maximum(error, MARGIN * reference.error(examples.solve(sizes)))
        floor = np.asarray(2 * ESTIMATE_MARGIN * estimate.ROUNDINGS * epsilon(examples.dtype))
        verdict = Verdict(error, np.asarray(self.tol), floor, np.asarray(error.max() < floor))
        return Trial(Resolution(n, beta=np.asarray(sizes.beta)), verdict, reference)


def shortfalls(examples: Examples, reference: Reference, sizes: Sizes, tol: float) -> np.ndarray:
    """For each member, how many times too large its error or its estimate is."""
    solved = examples.solve(sizes)
    errors = np.maximum(ESTIMATE_MARGIN * solved.error, MARGIN * reference.error(solved))
    return np.nan_to_num(errors / tol, nan=np.inf)


def cheapest(examples: Examples, reference: Reference, enough: Sizes, tol: float) -> Sizes:
    """The cheapest sizes that meet the tolerance, as those that are `enough` do.

    A `Transport` keeps all its nodes, or a coefficient given at `solver.nodes` would be cut short.
    """
    varies = isinstance(examples.solver.operator, Transport)
    sweeps = SWEEPS if examples.solve(enough).problem.form_shape else 0
    most = variable.MAX_DEGREE if varies else MAX_DEGREE

    def cost(sizes: Sizes) -> int:
        return sizes.num_samples * (SAMPLING + sizes.n) + sweeps * sizes.n * sizes.num_nodes

    @functools.cache
    def shortfall(sizes: Sizes) -> float:
        """At least 1. The reference is dear, and is not asked about sizes that have failed."""
        if (estimated := ESTIMATE_MARGIN * examples.solve(sizes).error.max() / tol) > 1:
            return float(estimated)
        return float(shortfalls(examples, reference, sizes, tol).max(initial=1))

    def trimmed(sizes: Sizes, stride: int) -> Sizes:
        def holds(used: int) -> bool:
            return used > 0 and shortfall(sizes._replace(num_samples=used)) == 1

        if varies:
            return sizes
        return sizes._replace(num_samples=_lowest(holds, sizes.num_samples, stride))

    def improved(best: Sizes, n: int) -> Sizes:
        """Sizes of this degree if any are cheaper, with samples that go as far as the best's."""
        reach = best.nodes[best.num_samples - 1 :][:2].mean()

        def covering(step: int, spare: int = 0) -> Sizes:
            every = Sizes.lean(n, _beta(step))
            used = int(np.searchsorted(every.nodes, reach)) + spare
            return every if varies else every._replace(num_samples=min(max(used, 1), n + 1))

        def is_cheaper(step: int) -> bool:
            return cost(covering(step)) < cost(best)

        def miss(step: int) -> float:
            """With a spare sample, so that a cut which falls badly does not hide a good β."""
            return shortfall(covering(step, 1)) if is_cheaper(step) else math.inf

        # The densest nodes that are still cheaper have the best chance, up to those of `enough`.
        steps = range(_step(enough.beta) - OCTAVES * STEPS, _step(enough.beta) + 1)
        count = bisect.bisect(steps, False, key=lambda step: not is_cheaper(step))
        step = _descend(miss, steps[max(count - 1, 0)], STEPS // 8)
        if miss(step) > 1:
            return best
        step = _lowest(lambda step: step >= steps[0] and miss(step) == 1, step, STEPS // 32)
        return min(best, trimmed(covering(step, 1), 1), key=cost)

    best = improved(trimmed(enough, enough.n // 2), enough.n)
    for ratio in DEGREE_RATIOS:
        while 2 <= (n := round(best.n * ratio)) <= most and (found := improved(best, n)) != best:
            best = found
    return best


def _beta(step: int) -> float:
    return 2 ** (step / STEPS)


def _step(beta: float) -> int:
    return round(STEPS * math.log2(beta))


def _descend(shortfall: Callable[[int], float], point: int, stride: int) -> int:
    """Step downhill until the shortfall is 1, or falls no further."""
    while shortfall(point) > 1:
        if (better := min(point, point - stride, point + stride, key=shortfall)) == point:
            break
        point = better
    return point


def _lowest(holds: Callable[[int], bool], point: int, stride: int) -> int:
    """The lower end of the stretch that holds, from a point in it, by doubling and bisection."""
    while holds(point - stride):
        point, stride = point - stride, 2 * stride
    return point - bisect.bisect(range(1, stride), False, key=lambda less: not holds(point - less))
