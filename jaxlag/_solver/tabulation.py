"""A dense table of a forcing or a coefficient, which stands in for it inside a compiled loop.

With it the loop compiles once for all callables, and takes those that JAX cannot trace.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, namespace, with_rank
from jaxlag._base.precision import with_precision
from jaxlag._base.tracing import constant

STENCIL = 12
"""Points in each local interpolant."""

LEAST_POINTS, POINTS_PER_MODE = 4096, 32
"""Enough that the table resolves whatever a series of degree n can."""


class Table(NamedTuple):
    """Values on a geometric grid."""

    x: Array
    values: Array

    def at(self, x: Array) -> Array:
        """Interpolate in log x. Past the ends of the table, its end values hold."""
        last = len(self.x) - 1
        step = jnp.log(self.x[-1] / self.x[0]) / last
        x = jnp.clip(x, self.x[0], self.x[-1])
        nearest = (jnp.log(constant(x) / self.x[0]) / step).astype(np.int32)
        first = jnp.clip(nearest - (STENCIL // 2 - 1), 0, last + 1 - STENCIL)
        index = first[:, None] + jnp.arange(STENCIL, dtype=np.int32)[None]
        gaps = jnp.log(x[:, None] / self.x[index]) / step
        others = jnp.where(np.eye(STENCIL, dtype=bool)[None], 1, gaps[:, None, :]).prod(-1)
        signs = [(-1) ** (STENCIL - 1 - j) * math.comb(STENCIL - 1, j) for j in range(STENCIL)]
        weights = others * np.array([signs], x.dtype)
        weights = (weights / weights.sum(-1, keepdims=True)).astype(self.values.dtype)
        return (self.values[..., index] * with_rank(weights, self.values.ndim + 1)).sum(-1)


def tabulate(read: Callable[[Array], Array], low: Array, high: Array, n: int) -> Table:
    """Read a function on [low, high]."""
    xp = namespace(low, high)
    fraction = np.linspace(0, 1, max(LEAST_POINTS, POINTS_PER_MODE * n), dtype=low.dtype)
    x = low * xp.exp(xp.log(high / low) * fraction)
    return with_precision(Table(x, constant(read(x))), low.dtype)
