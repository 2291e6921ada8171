"""From coefficients to values, without ever holding a table of all points by all modes."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxlag._base.arrays import Array, kernel, matmul, namespace, with_rank
from jaxlag._base.checks import positive
from jaxlag._base.loops import ENTRIES, VECTOR, over_points
from jaxlag._base.tracing import SMOOTH_SCOPE
from jaxlag._spectral import calculus, recurrence

BLOCK = 32768
"""Values computed together, few enough that the recurrence's state stays in the cache."""

MANY_SERIES = 8
"""From this many series on, a table and a matrix product beat summing each series."""


@kernel("alpha")
def evaluate(c: Array, beta: Array, x: Array, *, alpha: float = 0.0) -> Array:
    """Σ c_k l_k^(α,β)(x), of shape `c.shape[:-1] + x.shape`.

    `beta` is a scalar or has the rank of the batch.
    """
    points = x.reshape(-1)
    if beta.ndim:
        beta, points = beta[..., None], with_rank(points, c.ndim)
    values = sum_each(c, positive(beta), points, alpha)
    return values.reshape(values.shape[:-1] + x.shape)


def sum_each(c: Array, beta: Array, x: Array, alpha: float = 0.0) -> Array:
    """Sum each series at the points on x's last axis. x is 1-D, or has the rank of c."""
    t = recurrence.argument(x, beta)
    if namespace(c, t) is jnp:
        with jax.named_scope(SMOOTH_SCOPE):  # the recurrence rescales itself as it goes
            return _sum_with_rule(c, t, alpha)
    if t.ndim > 1:
        return _sum(c, t, alpha)
    values, near = np.zeros(c.shape[:-1] + t.shape, c.dtype), t != recurrence.FAR
    values[..., near] = _sum(c, t[near], alpha)
    return values


def _sum(c: Array, t: Array, alpha: float) -> Array:
    if t.ndim == 1 and math.prod(c.shape[:-1]) >= MANY_SERIES:
        return _sum_by_table(c, t, alpha)
    size = max(BLOCK // max(math.prod(c.shape[:-1]), 1), VECTOR)
    return over_points(lambda t: recurrence.clenshaw(c, t, alpha), with_rank(t, c.ndim), size)


def _sum_by_table(c: Array, t: Array, alpha: float) -> Array:
    """Unlike Clenshaw's rescaling this is linear in c step by step, so JAX can transpose it."""
    xp, n = namespace(c, t), c.shape[-1] - 1

    def block(t: Array) -> Array:
        table = recurrence.table(n, t, alpha, recurrence.wall_order(alpha))
        if t.ndim == 1:
            return matmul(c, table)
        return (xp.moveaxis(c, -1, 0)[..., None] * table.astype(c.dtype)).sum(0)

    rows = max(math.prod(t.shape[:-1]), 1) * (n + 1)
    return over_points(block, t, max(ENTRIES // rows, VECTOR))


_sum_with_rule = jax.custom_jvp(_sum, nondiff_argnums=(2,))


@functools.partial(_sum_with_rule.defjvp, symbolic_zeros=True)
def _sum_jvp(alpha: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope is another series, so nothing is differentiated through the recurrence."""
    (c, t), (dc, dt) = primals, tangents
    values = _sum_with_rule(c, t, alpha)
    change = jnp.zeros_like(values) if isinstance(dc, SymbolicZero) else _sum_by_table(dc, t, alpha)
    if not isinstance(dt, SymbolicZero):
        slope = _sum_with_rule(calculus.differentiate(c), t, alpha)
        change += slope * with_rank(dt, slope.ndim).astype(slope.dtype)
    return values, change
