"""Exact operations on the coefficients of Σ c_k l_k^α(t), which lie along the last axis."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, matmul, pad_last, resize_last, tail_sums, with_rank


def differentiate(c: Array) -> Array:
    """The coefficients of d/dt, at the same α: l_k′ = −l_k / 2 − Σ_{j<k} l_j."""
    return c / 2 - tail_sums(c)


def integrate(c: Array) -> Array:
    """∫₀^∞ dt of a series at α = 0, where ∫ l_k = 2 (−1)^k."""
    return 2 * (c[..., ::2].sum(-1) - c[..., 1::2].sum(-1))


def integrate_from(c: Array) -> Array:
    """The coefficients of t ↦ ∫_t^∞ of the series, which undoes −`differentiate`."""
    alternating = signs(c) * c
    return signs(c) * (4 * tail_sums(alternating) - 2 * alternating)


def signs(c: Array) -> Array:
    """(−1)^k, with the rank and dtype of c."""
    return with_rank(((-1.0) ** np.arange(c.shape[-1])).astype(c.dtype), c.ndim)


def change_alpha(c: Array, old: float, new: float) -> Array:
    """The same function at another α: L_k^old = Σ_i (old − new)_i / i! · L_{k−i}^new."""
    gap = old - new
    if gap != round(gap):
        size = c.shape[-1]
        i = np.arange(1, size)
        weights = np.cumprod(np.append(1.0, (gap + i - 1) / i)).astype(c.dtype)
        lag = jnp.arange(size)[:, None] - jnp.arange(size)[None, :]
        return matmul(c, jnp.where(lag >= 0, jnp.asarray(weights)[abs(lag)], 0))
    for _ in range(abs(round(gap))):
        c = tail_sums(c) if gap > 0 else c - pad_last(c[..., 1:], 0, 1)
    return c


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def stretch_by_one(c: Array, log_ratio: Array, size: int) -> Array:
    """The first `size` coefficients, at α = 0, of t ↦ u(t e^log_ratio), given log_ratio = 0.

    The value is `c` itself. The point is that derivatives in the ratio are exact, at every order.
    """
    return resize_last(c, size)


@stretch_by_one.defjvp
def _stretch_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (c, log_ratio), (dc, d_log_ratio) = primals, tangents
    # t l_k′ = ((k + 1) l_{k+1} − l_k − k l_{k−1}) / 2
    wide = pad_last(c, 1, 2)
    k = with_rank(jnp.arange(c.shape[-1] + 1).astype(c.dtype), c.ndim)
    rate = (k * wide[..., :-2] - wide[..., 1:-1] - (k + 1) * wide[..., 2:]) / 2
    change = stretch_by_one(rate, log_ratio, size) * d_log_ratio.astype(c.dtype)
    return stretch_by_one(c, log_ratio, size), stretch_by_one(dc, log_ratio, size) + change
