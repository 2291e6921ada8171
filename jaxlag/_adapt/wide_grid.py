"""A dense grid in t = βx from the wall to far past a basis's reach, to see what its nodes miss."""

import math
from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, DType, matmul, pad_last
from jaxlag._base.cache import cached
from jaxlag._reader import probe
from jaxlag._spectral import quadrature, recurrence

KNEE, LAST = 2.0**-6, 2.0**56
"""The grid is geometric between these two. Below the knee it rushes to the wall."""

FIRST_STEP = -3.4
"""This puts the first point at t = 5e-17."""


class WideGrid(NamedTuple):
    """The points, their weights in an integral, and l_0 … l_n at those within reach."""

    t: Array
    cells: Array
    table: Array

    def near(self, c: Array) -> Array:
        """The values of series at the points within reach."""
        return matmul(c, self.table[: c.shape[-1]])

    def values(self, c: Array) -> Array:
        """The values of series at every point."""
        return pad_last(self.near(c), 0, len(self.t) - self.table.shape[-1])


def even_steps(first: float, end: float, step: float) -> Array:
    """The points of a trapezoidal rule. `np.arange` would round the step, and so bias its sums."""
    return first + step * np.arange(math.ceil((end - first) / step))


def _build(n: int, density: int, dtype: DType) -> WideGrid:
    """t = exp(s − e^(−s)) at even steps in s, on which the trapezoidal rule is spectral."""
    step = math.log(2) / density
    s = even_steps(FIRST_STEP, math.log(LAST / KNEE), step)
    t = probe.OFFSET * KNEE * np.exp(s - np.exp(-s))
    table = recurrence.table(n, t[t < recurrence.extinction(n)])
    return WideGrid(*(a.astype(dtype) for a in (t, t * (1 + np.exp(-s)) * step, table)))


wide_grid = cached(_build)


def dense_enough(n: int, density: int) -> int:
    """Raise a density to what products of the functions of degree n need, unless it is 0."""
    return density and max(density, 32 * -(-n // 100))


def galerkin_rule(n: int, density: int) -> WideGrid:
    """For such products with a coefficient: Gauss's rule, or with a `density` the wide grid."""
    if density:
        t, cells, table = _build(n, dense_enough(n, density), np.dtype(float))
        return WideGrid(t[: table.shape[-1]], cells[: table.shape[-1]], table)
    t, weights = quadrature.rule(3 * n // 2 + 4, np.dtype(float))
    return WideGrid(t, weights, recurrence.table(n, t))
