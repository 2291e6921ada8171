"""A solution as the search for roots sees it."""

import numpy as np

from jaxlag._base.arrays import Array
from jaxlag._base.doubt import warn
from jaxlag._base.precision import widen
from jaxlag._functions import part_sum
from jaxlag._functions.crossings import Graph
from jaxlag._functions.derivatives import slope
from jaxlag._functions.part_sum import PartSum

LAYER = 2.0 ** np.arange(-8, 7)
"""The landmarks of e^(−κx), in decay lengths from its corner."""


def graph(sides: list[PartSum], level: float) -> Graph:
    """u − level, from its half lines in NumPy: the right one, and then any left one mirrored."""
    sides, ways = widen(sides), (1, -1)[: len(sides)]
    error, size = sides[0].error, max(map(part_sum.size, sides))
    if not error < 1 and size != 0:
        warn(
            f"roots cannot tell a crossing from noise, as u has error={error:.1e}: solve to a "
            "tighter tol, or take the roots of a function that is bounded and not mostly rounding."
        )

    def read(
        halves: list[PartSum], x: Array, offsets: list[float], signs: tuple[int, ...]
    ) -> Array:
        values, left = np.empty(x.shape), (x < 0) & (len(sides) == 2)
        for u, way, own, offset, sign in zip(
            halves, ways, (~left, left), offsets, signs, strict=False
        ):
            values[own] = sign * part_sum.excess(u, way * x[own]) + offset
        return values

    offsets, slopes = [float(u.far_field) - level for u in sides], list(map(slope, sides))
    marks = [way * _landmarks(u) for u, way in zip(sides, ways, strict=True)]
    return Graph(
        lambda x: read(sides, x, offsets, (1, 1)),
        lambda x: read(slopes, x, [0, 0], ways),
        lambda x: error * size,
        np.concatenate(marks),
    )


def _landmarks(u: PartSum) -> Array:
    """Those of the parts, and points that close in on each corner from both sides."""
    corners, rate = np.append(u.start, part_sum.corners(u))[:, None], part_sum.rate(u)
    gaps = LAYER / (rate or np.inf)
    beside = np.nextafter(corners, [-np.inf, np.inf])
    around = [a.ravel() for a in (corners - gaps, corners + gaps, corners, beside)]
    return np.maximum(np.concatenate([part_sum.landmarks(u), *around]), u.start)
