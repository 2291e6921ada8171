"""The search behind `choose_solver`: first any sizes that meet a tolerance, then the cheapest.

A batch costs what its samples do, so the second search saves on those. It takes n + 1 nodes, drops
the ones past the reach of f, and lowers β, which spreads the rest, for as long as the error holds.
"""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxlag._adapt import scan, search
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._problems import probe
from jaxlag._problems.transport import Transport
from jaxlag._solver import stages, variable
from jaxlag._solver.examples import Examples, Reference, Sizes
from jaxlag._spectral import recurrence

MAX_DEGREE = 2048
"""Past this a solver has no table, and a batch is no longer one product."""

PATIENCE = 512
"""Dense solves are slow past this n, so a `Transport` goes on only if its error is falling fast."""

SAMPLING = 1024
"""What a sample of a typical f costs, in the multiplications of a product."""

SWEEPS = 16
"""A batch of operators costs about this many more products."""

RUNGS_PER_OCTAVE, FINEST_STEP = 4, 1 / 32
"""The spacing of the values of n that are tried, and that of β in octaves."""


class Sufficient(search.Method[Reference]):
    """Doubles n until the solve at 2n, which is what it finds, agrees with the one at n.

    It is no `Scanning`, which stays near its last β: the residual is flat wherever the basis misses
    f, so a β that is lost there would never come back.
    """

    def __init__(self, examples: Examples, goal: float) -> None:
        dense = isinstance(examples.solver.operator, Transport)
        self.examples, self.goal, self.beta, self.doubt = examples, np.asarray(goal), 1.0, 1.0
        self.sizes = search.doublings(16, variable.MAX_DEGREE // 2 if dense else MAX_DEGREE)
        self.patience = PATIENCE if dense else math.inf
        self.longest = float(examples.residual.grid.bulk)
        self.reach = float(probe.reach(examples.x, examples.values).max()) or self.longest

    def choose(self) -> Trial[Reference]:
        return search.search(self.attempt, search.doubling(self.sizes, patience=self.patience))

    def _scan(self, n: int, low: float, high: float, count: int) -> None:
        betas = np.geomspace(low, high, count).tolist()
        each = np.stack(
            [self.examples.residual(*self.examples.solve(Sizes.papers(n, b))) for b in betas]
        )
        # While some member is missed at every β, the mean tells which β misses the fewest.
        best = int(scan.least(each.max(-1) + each.mean(-1)))
        self.beta, self.doubt = betas[best], each[best].max()

    def attempt(self, resolution: Resolution) -> Trial[Reference]:
        n = resolution.n
        if not self.doubt < scan.RESOLVED:
            # The last β says nothing yet, so try all at which the basis reaches the end of f.
            self._scan(n, 1 / self.longest, 4 * n / self.reach, scan.MANY)
        self._scan(n, self.beta / 2.5, self.beta * 2.5, scan.FEW)
        reference = self.examples.reference(Sizes.papers(2 * n, self.beta))
        error = reference(*self.examples.solve(Sizes.papers(n, self.beta)))
        floor = np.asarray(16 * epsilon(self.examples.dtype))
        verdict = Verdict(error, self.goal, floor, np.asarray(error.max() < floor))
        return Trial(Resolution(n, beta=np.asarray(self.beta)), verdict, reference)


def cheapest(examples: Examples, reference: Reference, enough: Sizes, goal: float) -> Sizes:
    """The cheapest sizes that keep every member within `goal`, as those that are `enough` do."""
    batched = bool(stages.problem_of(stages.sampled(examples.solver)).form_shape)

    def cost(sizes: Sizes) -> int:
        n, _, m, used = sizes
        return used * (SAMPLING + n) + batched * SWEEPS * n * m

    @functools.lru_cache(maxsize=1)
    def table(n: int, beta: float) -> Array:
        return recurrence.table(n, recurrence.argument(reference.x, np.asarray(beta)))

    @functools.cache
    def shortfall(sizes: Sizes) -> float:
        _, beta, c = examples.solve(sizes)
        error = reference.judge(c @ table(sizes.n, float(beta))).max()
        return float(np.nan_to_num(error / goal, nan=np.inf))

    def fewest(sizes: Sizes, allowed: float) -> Sizes:
        def holds(used: int) -> bool:
            return shortfall(sizes._replace(num_samples=used)) <= allowed

        return sizes._replace(
            num_samples=bisect.bisect(range(sizes.num_samples), False, 1, key=holds)
        )

    # The cut may take half of the error, as the finer solve measures it.
    cut = fewest(Sizes.papers(2 * enough.n, enough.beta), 0.5)
    reach = cut.nodes[cut.num_samples - 1]

    def lean(n: int, octaves: float) -> Sizes:
        every = Sizes(n, enough.beta * 2**octaves, n + 1, n + 1)
        return every._replace(num_samples=min(int(np.searchsorted(every.nodes, reach)) + 1, n + 1))

    def merit(n: int, octaves: float) -> tuple[float, ...]:
        sizes = lean(n, octaves)
        saves = sizes.num_samples < sizes.num_nodes
        return max(shortfall(sizes), 1), octaves if saves else math.inf, shortfall(sizes)

    best, octaves, losses = fewest(enough, 1), 0.0, 0
    most = variable.MAX_DEGREE if isinstance(examples.solver.operator, Transport) else MAX_DEGREE
    for rung in range(1 - RUNGS_PER_OCTAVE, 6 * RUNGS_PER_OCTAVE):
        if (n := round(enough.n * 2 ** (rung / RUNGS_PER_OCTAVE))) > most or losses == 2:
            break
        octaves = _descend(functools.partial(merit, n), octaves)
        if shortfall(sizes := lean(n, octaves)) <= 1:
            sizes = fewest(sizes, 1)
        meets = shortfall(sizes) <= 1
        if meets and cost(sizes) < cost(best):
            best, losses = sizes, 0
        elif meets or rung > RUNGS_PER_OCTAVE:
            losses += 1
    return best


def _descend(merit: Callable[[float], tuple[float, ...]], point: float) -> float:
    """Step down or up while that helps, a few octaves at most, and then halve the step."""
    step = 0.5
    while step >= FINEST_STEP:
        for _ in range(8):
            better = (p for p in (point - step, point + step) if merit(p) < merit(point))
            if (following := next(better, None)) is None:
                break
            point = following
        step /= 2
    return point
