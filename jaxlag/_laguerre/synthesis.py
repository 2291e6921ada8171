"""From coefficients to values, without ever holding a table of all points by all modes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxlag._base.arrays import Array, kernel, matmul, namespace, pad_last, with_rank
from jaxlag._base.checks import positive
from jaxlag._laguerre import calculus, recurrence

BLOCK = 8192
"""Points evaluated together, few enough that the recurrence's state stays in the cache."""

TABLE_ENTRIES = 2**20
"""The most entries in the table of one block, which bounds the memory at a large n."""

MANY_SERIES = 4
"""From this many series on, a table and a matrix product beat summing each series."""


@kernel("alpha")
def evaluate(c: Array, beta: Array, x: Array, *, alpha: float = 0.0) -> Array:
    """Σ c_k l_k^(α,β)(x), of shape `c.shape[:-1] + x.shape`.

    `beta` is a scalar or has the rank of the batch.
    """
    points = x.reshape(-1)
    if beta.ndim:
        beta, points = beta[..., None], with_rank(points, c.ndim)
    t = recurrence.argument(points, positive(beta))
    values = _sum_on_host(c, t, alpha) if namespace(c, t) is np else _sum_with_rule(c, t, alpha)
    return values.reshape(values.shape[:-1] + x.shape)


def sum_each(c: Array, beta: Array, x: Array) -> Array:
    """Like `evaluate` at α = 0, but each series has its own points: x has c's rank."""
    t = recurrence.argument(x, beta)
    return _sum(c, t, 0.0) if namespace(c, t) is np else _sum_with_rule(c, t, 0.0)


def _sum(c: Array, t: Array, alpha: float) -> Array:
    n, r = c.shape[-1] - 1, recurrence.wall_order(alpha)
    if t.ndim == 1 and math.prod(c.shape[:-1]) >= MANY_SERIES:
        return _in_blocks(lambda t: matmul(c, recurrence.table(n, t, alpha, r)), t, n)
    return _in_blocks(lambda t: _accumulate(c, t, alpha), with_rank(t, c.ndim), n)


def _sum_on_host(c: Array, t: Array, alpha: float) -> Array:
    if t.ndim > 1:
        return _sum(c, t, alpha)
    values, near = np.zeros(c.shape[:-1] + t.shape, c.dtype), t != recurrence.FAR
    values[..., near] = _sum(c, t[near], alpha)
    return values


def _accumulate(c: Array, t: Array, alpha: float) -> Array:
    xp = namespace(c, t)
    n, r = c.shape[-1] - 1, recurrence.wall_order(alpha)
    if r > 1:
        low = matmul(c[..., :r], recurrence.low_degrees(r, n).astype(c.dtype))
        c = xp.concatenate([low, c[..., r:]], axis=-1)

    def add(total: Array, state: recurrence.State, shrink: Array, c_k: Array) -> tuple[Array, None]:
        return (total + c_k * state.value.astype(c.dtype)) * shrink.astype(c.dtype), None

    total = xp.zeros(np.broadcast_shapes(c[..., :1].shape, t.shape), c.dtype)
    rows = xp.moveaxis(c, -1, 0)[..., None]
    last, total, _ = recurrence.run(add, total, rows, n=n, t=t, alpha=alpha, r=r)
    return last.unscaled(total)


def _in_blocks(function: Callable[[Array], Array], t: Array, n: int) -> Array:
    points = t.shape[-1]
    blocks = -(-points // min(BLOCK, TABLE_ENTRIES // (n + 1)))
    if blocks <= 1:
        return function(t)
    if namespace(t) is np:
        return np.concatenate([function(part) for part in np.array_split(t, blocks, -1)], -1)
    size = -(-points // blocks)
    parts = pad_last(t, 0, blocks * size - points).reshape(*t.shape[:-1], blocks, size)
    # Without the checkpoint, reverse mode would store the table of every block.
    values = jnp.moveaxis(jax.lax.map(jax.checkpoint(function), jnp.moveaxis(parts, -2, 0)), 0, -2)
    return values.reshape(*values.shape[:-2], blocks * size)[..., :points]


_sum_with_rule = jax.custom_jvp(_sum, nondiff_argnums=(2,))


@functools.partial(_sum_with_rule.defjvp, symbolic_zeros=True)
def _sum_jvp(alpha: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope is another series, so nothing is differentiated through the recurrence."""
    (c, t), (dc, dt) = primals, tangents
    values = _sum_with_rule(c, t, alpha)
    change = jnp.zeros_like(values) if isinstance(dc, SymbolicZero) else _sum(dc, t, alpha)
    if not isinstance(dt, SymbolicZero):
        slope = _sum_with_rule(calculus.differentiate(c), t, alpha)
        change += slope * with_rank(dt, slope.ndim).astype(slope.dtype)
    return values, change
