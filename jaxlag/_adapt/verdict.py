"""What the search asks of an entry point, and what it gets back."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxlag._adapt.indicators import Indicators
from jaxlag._base.arrays import Array

Found = TypeVar("Found")

SAFETY = 2.0
"""An error is twice what was measured: the peak may lie between the points, and the distance to a
solve at 2n is half the error if doubling n only halves that."""

FLOOR_ROUNDINGS = 8
"""The least error that a comparison of two solves reports."""

GROSS = 0.1
"""An answer whose error is above this, and above the tolerance, has no safe digit."""


class Resolution(NamedTuple):
    """The degree, the edges of any pieces, and β if it is not to be scanned for."""

    n: int
    breakpoints: Array = np.zeros(0)
    beta: Array | None = None


class Verdict(NamedTuple):
    """How good one solve is. Its properties need concrete values."""

    error: Array
    """For each member, relative to its size."""
    tol: Array
    floor: Array
    """The part of `error` that is rounding."""
    final: Array
    """Whether a finer solve is known not to help."""
    indicators: Indicators | None = None
    """Where the error lies, if the method can split its domain."""
    secondary: Array | float = 0.0
    """Errors that the search also brings below `tol` if it can, but that make no miss."""
    counts: Array | bool = True
    """The members that a finer solve could mend. The others have no say in the search."""
    lost: Array | bool = False
    """Whether an iteration failed, so that the indicators are those of no solution."""
    beyond: Array | float = 0.0
    """An error from past the last sample. It makes a miss, but no search could mend it."""
    pointwise: Array | None = None
    """The error of the values alone, where `error` covers their integral too."""
    size: Array | None = None
    """What each member's errors are relative to."""

    def weighted(self, weights: Array) -> "Verdict":
        """The verdict with each member's errors times its weight, which is at most 1."""
        names = "error", "floor", "secondary", "beyond", "pointwise"
        own = {name: a * weights for name in names if (a := getattr(self, name)) is not None}
        return self._replace(**own, indicators=self.indicators and self.indicators.times(weights))

    @property
    def of_values(self) -> Array:
        """The error of the values alone."""
        return self.error if self.pointwise is None else self.pointwise

    @property
    def gross(self) -> Array:
        """The members whose values have no safe digit."""
        return ~(self.of_values <= np.maximum(GROSS, self.tol))

    def outcome(self, check: bool) -> tuple[Array, Array]:
        """The error that the answer carries, and the members that are to be NaN.

        An infinite error marks an integral with no safe digit, which is then NaN by itself.
        """
        if not check:
            return self.error, np.zeros(np.shape(self.error), bool)
        integral = ~self.gross & (self.error > np.maximum(GROSS, self.tol))
        return np.where(integral, np.inf, self.error), self.gross

    @property
    def met(self) -> bool:
        """Whether every member is within the tolerance."""
        return bool(np.all(self.error <= self.tol))

    @property
    def count_met(self) -> int:
        """How many members are within the tolerance."""
        return int(np.count_nonzero(self.error <= self.tol))

    @property
    def shortfall(self) -> tuple[float, float]:
        """The worst error and secondary error, over the tolerance. Both are 1 if they are met."""
        first, second = (
            np.where(self.counts, np.where(np.isnan(e), np.inf, e / self.tol), 0).max(initial=1)
            for e in (self.error, self.secondary)
        )
        return first, second

    @property
    def settled(self) -> bool:
        """Whether the search can stop."""
        return bool(np.all(self.final)) or self.shortfall == (1, 1)


class Trial(NamedTuple, Generic[Found]):
    """One judged solve. `found` holds the answer, and whatever explains a miss."""

    resolution: Resolution
    verdict: Verdict
    found: Found
