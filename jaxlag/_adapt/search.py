"""The one loop that chooses a resolution, and its simplest refinement, which doubles n."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeAlias

import numpy as np

from jaxlag._adapt.verdict import Found, Resolution, Trial
from jaxlag._base.arrays import Array

STALL = 10.0
"""Doubling n squares the error of a smooth problem. A gain below this is algebraic convergence."""

Refinement: TypeAlias = Callable[[list[Trial[Any]]], Iterator[Resolution]]
"""Yields the resolutions to try. The list of trials grows as it goes, but holds no `found`."""


class Method(Generic[Found]):
    """One problem of a front door, as the search sees it."""

    door: str
    sizes: list[int]
    """The values of n to try."""
    breakpoints: Array = np.zeros(0)
    """The breakpoints that the user gave."""

    def attempt(self, resolution: Resolution) -> Trial[Found]:
        """Solve at this resolution, and measure the error."""
        raise NotImplementedError

    def choose(self) -> Trial[Found]:
        """Search, with the refinements that suit this problem."""
        return search(self.attempt, doubling(self.sizes))


def search(attempt: Callable[[Resolution], Trial[Found]], refine: Refinement) -> Trial[Found]:
    """Try resolutions until one settles the matter or they run out, and return the best trial."""
    tried: list[Trial[Any]] = []
    kept: list[Trial[Found]] = []
    for resolution in refine(tried):
        kept.append(attempt(resolution))
        tried.append(Trial(kept[-1].resolution, kept[-1].verdict, None))
        kept = [best(*kept)]
        if tried[-1].verdict.settled:
            break
    return kept[0]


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
    screen: Callable[[int], float] = lambda n: 0.0,
) -> Refinement:
    """Raise n on a fixed mesh, and from n = `patience` on give up when the gain stalls.

    `screen` is a cheap, optimistic guess of the error over `tol`. A size that fails it is skipped.
    """

    def refine(tried: list[Trial[Any]]) -> Iterator[Resolution]:
        guess = shortfall = math.inf
        for n in sizes:
            guessed, guess = guess, screen(n)
            hopeless = n >= patience and guess > max(1, guessed / STALL)
            if guess > 1 and not hopeless and n != sizes[-1]:
                continue
            yield Resolution(n, breakpoints)
            before, shortfall = shortfall, tried[-1].verdict.shortfall[0]
            if hopeless or (n >= patience and not shortfall < before / STALL):
                return

    return refine
