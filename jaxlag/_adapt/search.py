"""The one loop that chooses a resolution, and its schedules that only raise n."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from jaxlag._adapt.verdict import Found, Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, Shape, namespace
from jaxlag._reader.scales import INHERITED

_Other = TypeVar("_Other")

STALL = 10.0
"""Doubling n squares the error of a smooth problem. A gain below this is algebraic convergence."""

Attempt: TypeAlias = Callable[[Resolution], Trial[Found]]

Schedule: TypeAlias = Callable[[list[Trial[Any]]], Iterator[Resolution]]
"""Yields the resolutions to try. The list of trials grows as it goes. It holds no `found`, and
only the indicators of the worst members."""


class Method(Generic[Found]):
    """One problem of an entry point, as the search sees it."""

    caller: str
    """The public function, as a warning names it."""
    sizes: list[int]
    """The values of n to try."""
    breakpoints: Array = np.zeros(0)
    """The breakpoints that the user gave."""
    members: Shape = ()
    """The batch of independent problems. Its axes are the first of a verdict's."""
    wanted: Array = np.ones((), bool)
    """The members that have a say in the search."""
    rounding: float = 0.0
    """The rounding unit of the user's functions."""

    def attempt(self, resolution: Resolution) -> Trial[Found]:
        """Solve at this resolution, and measure the error."""
        raise NotImplementedError

    def at_degree(self, n: int) -> Trial[Found]:
        """Solve at the user's own n and breakpoints."""
        return self.attempt(Resolution(n, self.breakpoints))

    def choose(self) -> Trial[Found]:
        """Search, on the schedule that suits this problem."""
        return search(self.attempt, doubling(self.sizes))

    def resume(self, attempt: Attempt[_Other], trial: Trial[Found]) -> Trial[_Other]:
        """Search on from a trial, with an `attempt` that asks more than this method's own."""
        return search(attempt, doubling([n for n in self.sizes if n >= trial.resolution.n]))

    def only_for(self, wanted: Array) -> "Method[Found]":
        """A new method for the same batch, in which only these members have a say."""
        raise NotImplementedError

    def stated(self, verdict: Verdict, tol: Array) -> Verdict:
        """The verdict on an answer. The search may have aimed lower, and left some errors out.

        A member that misses, but is only rounding beside the largest, is judged against that.
        """
        xp = namespace(verdict)
        pointwise = verdict.error if verdict.pointwise is None else verdict.pointwise
        error = xp.maximum(verdict.error, verdict.beyond)
        verdict = verdict._replace(error=error, pointwise=pointwise, tol=tol)
        if verdict.size is None or math.prod(self.members) == 1:
            return verdict
        size = xp.where(verdict.size < np.inf, verdict.size, 0)
        largest = size.max(tuple(range(len(self.members))), keepdims=True)
        faint = (error > tol) & (size > 0) & (size < INHERITED * self.rounding * largest)
        return verdict.weighted(xp.where(faint, size / largest, 1))


def search(attempt: Attempt[Found], schedule: Schedule) -> Trial[Found]:
    """Try resolutions until one settles the matter or they run out, and return the best trial."""
    tried: list[Trial[Any]] = []
    kept: list[Trial[Found]] = []
    for resolution in schedule(tried):
        kept.append(attempt(resolution))
        tried.append(Trial(kept[-1].resolution, _summary(kept[-1].verdict), None))
        kept = [best(*kept)]
        if tried[-1].verdict.settled:
            break
    return kept[0]


def _summary(verdict: Verdict) -> Verdict:
    if verdict.indicators is None or verdict.settled:
        return verdict
    worst = verdict.indicators.times(verdict.counts).of_the_worst(verdict.tol)
    return verdict._replace(indicators=worst)


def best(*trials: Trial[Found]) -> Trial[Found]:
    """The first of those that come nearest to the tolerance."""
    return min(trials, key=lambda trial: trial.verdict.shortfall)


def doublings(first: int, last: int) -> list[int]:
    """first, 2 · first, … up to last."""
    return [first << k for k in range((last // first).bit_length())]


def doubling(
    sizes: Sequence[int],
    breakpoints: Array = Method.breakpoints,
    patience: float = math.inf,
    forecast: Callable[[int], float] = lambda n: 0.0,
) -> Schedule:
    """Raise n on a fixed mesh, and from n = `patience` on give up when the gain stalls.

    `forecast` is a cheap, hopeful guess of the error over `tol`. A size that fails it is skipped.
    """

    def schedule(tried: list[Trial[Any]]) -> Iterator[Resolution]:
        guess = shortfall = math.inf
        for n in sizes:
            guessed, guess = guess, forecast(n)
            hopeless = n >= patience and guess > max(1, guessed / STALL)
            if guess > 1 and not hopeless and n != sizes[-1]:
                continue
            yield Resolution(n, breakpoints)
            before, shortfall = shortfall, tried[-1].verdict.shortfall[0]
            if hopeless or (n >= patience and not shortfall < before / STALL):
                return

    return schedule


def while_promising(sizes: Sequence[int], tol: Array, horizon: int, patience: int = 0) -> Schedule:
    """Raise the n of one series while its digits, growing like √n, could reach `tol` by `horizon`.

    Below n = `patience` it goes on regardless, as for waves, which are resolved all at once.
    """

    def schedule(tried: list[Trial[Any]]) -> Iterator[Resolution]:
        error = math.inf
        for n in sizes:
            yield Resolution(n)
            before, error = error, float(tol) * max(tried[-1].verdict.shortfall)
            promises = error < before / STALL and error ** (horizon / n) ** 0.5 < tol
            if n >= patience and not promises:
                return

    return schedule
