"""Locating a jump or a kink in a function, by zooming in on its largest fourth difference.

The fourth differences of a smooth function sink into rounding while the window is still wide.
Those across a jump or a kink stay above it until the window is a few roundings long.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, DType
from jaxlag._base.loops import ENTRIES
from jaxlag._base.precision import epsilon
from jaxlag._reader.forcing import SMALL_BLOCK

POINTS, MAX_ZOOMS = 256, 14
"""Each zoom narrows the window about 40 times, so the last reaches rounding from any width."""

NOISE = 64
"""A fourth difference below this many roundings of the values says nothing."""

SHARP = 1e-5
"""A feature is a break if the zoom follows it to a window this much smaller than the first."""


WINDOWS, ORDER = 8, 8
"""On a lattice, so many places are examined, where the differences of this order are largest."""


class Curve(NamedTuple):
    """A batch of functions, as `read` gives them at 1-D points of this dtype."""

    read: Callable[[Array], Array]
    dtype: DType
    peak: Array
    """The size of each member."""
    noise: float
    """The rounding unit of the values."""
    offset: Array | float = 0.0
    """The size of a constant that was subtracted from them, and left its rounding."""
    cancelled: float = 0.0
    """The size, over `peak`, of terms that may have cancelled in a small value."""


class Sighting(NamedTuple):
    """For each interval: the roughest place, whether it is a break, and whether it is at an end."""

    place: Array
    sharp: Array
    at_end: Array


def find(curve: Curve, x: Array, values: Array) -> Array:
    """The jumps and kinks at the roughest places of one member's `values` on a lattice x."""
    rough, starts = abs(np.diff(values, ORDER)), []
    for _ in range(WINDOWS):
        starts.append(i := int(rough.argmax()))
        rough[max(i - ORDER, 0) : i + ORDER] = 0
    left, right = x[starts], x[np.add(starts, ORDER)]
    if not (wide := right - left > 1e3 * epsilon(curve.dtype) * abs(right)).any():
        return np.zeros(0)
    place, sharp, at_end = locate(curve, left[wide], right[wide])
    return place[sharp & ~at_end]


def locate(curve: Curve, left: Array, right: Array) -> Sighting:
    """Examine the open intervals (left, right)."""
    # A few at a time for a large batch, but enough to fill a block of the function's points.
    most = max(ENTRIES // (POINTS * max(curve.peak.size, 1)), SMALL_BLOCK // POINTS)
    groups = (slice(i, i + most) for i in range(0, len(left), most))
    sightings = [_zoom(curve, left[some], right[some]) for some in groups]
    return Sighting(*map(np.concatenate, zip(*sightings, strict=True)))


def _zoom(curve: Curve, left: Array, right: Array) -> Sighting:
    rounding = epsilon(curve.dtype)
    grain = rounding * np.maximum(abs(left), abs(right))
    low, high, active = left + rounding * abs(left), right - grain, np.ones(len(left), bool)
    fraction = (np.arange(POINTS) + 0.5) / POINTS
    for _ in range(MAX_ZOOMS):
        a, b = low[active], high[active]
        x = (a[:, None] + (b - a)[:, None] * fraction).astype(curve.dtype).astype(float)
        rough = _roughness(curve, x, b - a)
        first, rows, seen = rough.argmax(-1), np.arange(len(a)), rough.max(-1) > 0
        low[active] = np.where(seen & (first > 0), x[rows, np.maximum(first - 1, 0)], a)
        after = x[rows, np.minimum(first + 5, POINTS - 1)]
        high[active] = np.where(seen & (first < POINTS - 5), after, b)
        reach = rounding * np.maximum(abs(low), abs(high))
        active[active] = seen
        active &= high - low > 4 * reach
        if not active.any():
            break
    sharp = high - low < np.maximum(SHARP * (right - left), 2 * POINTS * grain)
    at_end = (low <= left + grain) | (high >= right - grain)
    narrowed = high - low < (right - left) / 2
    place = np.array([_simplest(a, b) for a, b in zip(low, high, strict=True)])
    return Sighting(place, sharp & narrowed, at_end & narrowed)


def _roughness(curve: Curve, x: Array, widths: Array) -> Array:
    """Along each row of x, the members' largest relative fourth difference that is not noise."""
    peak = np.maximum(curve.peak, np.finfo(float).tiny).reshape(-1, 1, 1)
    values = curve.read(x.reshape(-1)).reshape(-1, *x.shape)

    def largest(values: Array, peak: Array) -> Array:
        rough = np.fmin(abs(np.diff(values, 4)), np.finfo(float).max)  # NaN is rough too
        sizes = np.nan_to_num(abs(values), posinf=0)
        # Rounding x itself moves a value by its slope, which the median step measures.
        slope = np.median(np.nan_to_num(abs(np.diff(values))), -1) * POINTS / widths
        terms = sizes.max(-1) + curve.offset + curve.cancelled * peak[..., 0]
        noise = curve.noise * (terms + slope * abs(x).max(-1))
        return np.where(rough > NOISE * noise[..., None], rough / peak, 0).max(0)

    blocks = 1 + values.size // ENTRIES
    return np.max(list(map(largest, *(np.array_split(a, blocks) for a in (values, peak)))), 0)


def _simplest(low: float, high: float) -> float:
    """The number with the fewest digits in a window, since a break is most often at such a one."""
    middle = (low + high) / 2
    guesses = (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17)))
    return next(guess for guess in guesses if low <= guess <= high)
