"""A solution as the search for roots sees it."""

from collections.abc import Callable

import numpy as np

from jaxlag._base.arrays import Array
from jaxlag._base.precision import widen
from jaxlag._base.warning import warn
from jaxlag._functions import part_sum
from jaxlag._functions.crossings import Graph
from jaxlag._functions.part_sum import PartSum
from jaxlag._functions.parts import ripple

RIPPLES = 4.0
"""A series is off by up to so many times the sum of its last coefficients."""

LAYER = 2.0 ** np.arange(-8, 7)
"""The landmarks of e^(−κx), in decay lengths from its corner."""


def graph(sides: list[PartSum], level: float) -> Graph:
    """u − level, from its half lines in NumPy: the right one, and then any left one mirrored."""
    sides, ways = widen(sides), (1, -1)[: len(sides)]
    error, tol, size = sides[0].error, sides[0].tol, max(map(part_sum.size, sides))
    if not error < 1 and size != 0:
        warn(
            f"roots cannot tell a crossing from noise, as u has error={error:.1e}: check them, or "
            "solve to a tighter tol. u may be unbounded, or the difference of nearly equal terms."
        )

    def on_each_side(read: Callable[[PartSum, Array], Array]) -> Callable[[Array], Array]:
        def both(x: Array) -> Array:
            values, left = np.empty(x.shape), (x < 0) & (len(sides) == 2)
            for u, way, own in zip(sides, ways, (~left, left), strict=False):
                values[own] = read(u, way * x[own])
            return values

        return both

    def noise(u: PartSum, x: Array) -> Array:
        # A derivative has most of its error at the wall or on one piece, so there it is local.
        return error * size if error <= tol else np.fmin(error * size, _local_noise(u, x))

    marks = [way * _landmarks(u) for u, way in zip(sides, ways, strict=True)]
    return Graph(
        on_each_side(lambda u, x: part_sum.excess(u, x) + (u.far_field - level)),
        on_each_side(noise),
        np.concatenate(marks),
    )


def _local_noise(u: PartSum, x: Array) -> Array:
    """The ripple of the series or the piece at x, and `tol` of u where that has the most mass."""
    marks = part_sum.landmarks(u)
    sizes = np.nan_to_num(abs(part_sum.excess(u, marks)), posinf=0)
    elements = [u.pieces.coefficients] if u.pieces else []
    each = np.hstack([ripple(c, u.n).sum(-1) for c in (*elements, u.series.coefficients)])
    own = each[np.searchsorted(u.breakpoints, x, side="right")]
    return RIPPLES * own + u.tol * sizes[(sizes * (marks - u.start)).argmax()]


def _landmarks(u: PartSum) -> Array:
    """Those of the parts, and points that close in on each corner from both sides."""
    corners, rate = np.append(u.start, part_sum.corners(u))[:, None], part_sum.rate(u)
    gaps = LAYER / (rate or np.inf)
    beside = np.nextafter(corners, [-np.inf, np.inf])
    around = [a.ravel() for a in (corners - gaps, corners + gaps, corners, beside)]
    return np.maximum(np.concatenate([part_sum.landmarks(u), *around]), u.start)
