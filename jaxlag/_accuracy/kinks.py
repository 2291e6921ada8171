"""Locating a jump or a kink in a forcing, by zooming in on its largest fourth difference.

The fourth differences of a smooth function sink into rounding while the window is still wide.
Those across a jump or a kink stay above it until the window is a few roundings long.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._accuracy.survey import Survey
from jaxlag._base.arrays import Array

POINTS = 256
MAX_ZOOMS = 14
"""Each zoom narrows the window about 40 times."""

NOISE = 64
"""A fourth difference below this many roundings of the values says nothing."""

SHARP = 1e-5
"""A feature is a break if the zoom follows it to a window this much smaller than the first."""


class Sighting(NamedTuple):
    """For each interval: the roughest place, whether it is a break, and whether it is at an end."""

    place: Array
    sharp: Array
    at_end: Array


def locate(survey: Survey, left: Array, right: Array) -> Sighting:
    """Examine the open intervals (left, right)."""
    peak = np.maximum(abs(survey.values).max(-1), np.finfo(float).tiny).reshape(-1, 1, 1)
    limit = abs(survey.task.problem.a[0] * survey.task.far_field).max()
    grain = survey.rounding * np.maximum(abs(left), abs(right))
    low, high, active = left + survey.rounding * abs(left), right - grain, np.ones(len(left), bool)
    fraction = (np.arange(POINTS) + 0.5) / POINTS
    for _ in range(MAX_ZOOMS):
        a, b = low[active], high[active]
        x = (a[:, None] + (b - a)[:, None] * fraction).astype(survey.dtype).astype(float)
        values = survey.read_raw(x.reshape(-1)).reshape(-1, *x.shape)
        with np.errstate(all="ignore"):
            rough = np.nan_to_num(
                abs(np.diff(values, 4)), nan=np.finfo(float).max, posinf=np.finfo(float).max
            )
            sizes = np.nan_to_num(abs(values), posinf=0)
            # Rounding x itself moves a value by its slope, which the median step measures.
            slope = np.median(np.nan_to_num(abs(np.diff(values))), -1) * POINTS / (b - a)
            noise = survey.noise * (sizes.max(-1) + limit + slope * abs(x).max(-1))
            rough = np.where(rough > NOISE * noise[..., None], rough / peak, 0).max(0)
        first, rows, seen = rough.argmax(-1), np.arange(len(a)), rough.max(-1) > 0
        low[active] = np.where(seen & (first > 0), x[rows, np.maximum(first - 1, 0)], a)
        high[active] = np.where(
            seen & (first < POINTS - 5), x[rows, np.minimum(first + 5, POINTS - 1)], b
        )
        reach = survey.rounding * np.maximum(abs(low), abs(high))
        active[active] = seen
        active &= high - low > 4 * reach
        if not active.any():
            break
    sharp = high - low < np.maximum(SHARP * (right - left), 2 * POINTS * grain)
    at_end = (low <= left + grain) | (high >= right - grain)
    narrowed = high - low < (right - left) / 2
    place = np.array([_simplest(a, b) for a, b in zip(low, high, strict=True)])
    return Sighting(place, sharp & narrowed, at_end & narrowed)


def _simplest(low: float, high: float) -> float:
    """The number with the fewest digits in a window, since a break is most often at such a one."""
    middle = (low + high) / 2
    guesses = (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17)))
    return next(guess for guess in guesses if low <= guess <= high)
