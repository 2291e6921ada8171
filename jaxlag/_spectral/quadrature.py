"""Gauss–Laguerre rules."""

import math

import jax
import numpy as np
import scipy

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, DType
from jaxlag._base.cache import cached
from jaxlag._base.precision import common_dtype, with_precision
from jaxlag._spectral import recurrence

MAX_ALPHA = 170.0
"""Past this the weights' sum, Γ(α + 1), overflows in float64."""


def gauss_laguerre(
    m: int, *, alpha: float = 0.0, beta: ArrayLike = 1.0, scaled: bool = True
) -> tuple[jax.Array, jax.Array]:
    """The m-point Gauss–Laguerre rule.

        ∫₀^∞ x^α g(x) dx ≈ Σ weights · g(nodes)

    It is exact where g is e^(−βx) times a polynomial of degree below 2m. Every node and weight
    keeps its relative accuracy, since the rule is computed in float64, once for each m and α.

    Args:
        m: The number of nodes, at most 40,001.
        alpha: The power in the weight, above −1. It cannot be traced.
        beta: The scaling factor, a positive scalar.
        scaled: If False, give the classical weights, for ∫ x^α e^(−βx) g(x) dx. The far ones
            underflow to zero.

    Returns:
        The increasing nodes and their weights, each of shape `(m,)`.

    Examples:
        >>> x, w = jl.gauss_laguerre(200, scaled=False)
        >>> print(f"{w @ jnp.sin(x):.12f}")
        0.500000000000
    """
    m = checks.count("m", m, least=1, most=checks.MAX_NODES)
    alpha = checks.fixed_number("alpha", alpha)
    remedy = f"gives no finite weights: pass -1 < alpha <= {MAX_ALPHA:g}"
    checks.require(-1 < alpha <= MAX_ALPHA, "alpha", alpha, remedy)
    beta = checks.scaling_factor(beta)
    nodes, roots = _nodes_and_root_weights(m, alpha)
    weights = (roots if scaled else roots * np.exp(-nodes / 2)) ** 2
    return _rescale(*with_precision((nodes, weights, beta, np.float64(alpha)), common_dtype(beta)))


@jax.jit
def _rescale(nodes: Array, weights: Array, beta: Array, alpha: Array) -> tuple[Array, Array]:
    beta = checks.positive(beta)
    return nodes / beta, weights / beta ** (alpha + 1)


def rule(m: int, dtype: DType, alpha: float = 0.0) -> tuple[Array, Array]:
    """The nodes and the scaled weights at β = 1, as NumPy arrays."""
    nodes, roots = _nodes_and_root_weights(m, alpha)
    return nodes.astype(dtype), (roots**2).astype(dtype)


def wall_weights(m: int, dtype: DType) -> Array:
    """The weights that give the value at 0 of the polynomial through values at the nodes."""
    t, roots = _nodes_and_root_weights(m, 0.0)
    return ((-1.0) ** np.arange(m) * roots * np.exp(-t / 2) / np.sqrt(t)).astype(dtype)


@cached
def nearer_wall_weights(m: int, dtype: DType) -> Array:
    """`wall_weights` for the polynomial through the first half of the nodes."""
    t, half = _nodes_and_root_weights(m, 0.0)[0], -(-m // 2)
    factors = np.pad((1 - t[:half, None] / t[half:]).prod(-1), (0, m - half))
    return (wall_weights(m, np.dtype(float)) * factors).astype(dtype)


def squared_norms(n: int, alpha: float) -> Array:
    """∫ t^α l_k(t)² dt = Γ(k + α + 1) / k! for k = 0 … n."""
    return math.gamma(alpha + 1) * np.cumprod(np.append(1.0, 1 + alpha / np.arange(1, n + 1)))


@cached
def _nodes_and_root_weights(m: int, alpha: float) -> tuple[Array, Array]:
    """Square roots, because at a large α the scaled weights overflow before the classical."""
    k = np.arange(m)
    t = scipy.linalg.eigvalsh_tridiagonal(2.0 * k + alpha + 1, np.sqrt(k * (k + alpha))[1:])
    # The eigenvalues have only absolute accuracy. Newton's method gives the small ones theirs.
    for _ in range(2):
        state, _ = recurrence.run(lambda _: None, m - 1, t, alpha)
        t = t + state.value / state.raised
    # The slope of the damped function is stationary at a zero, so a rounded node does no harm.
    slope = state.unscaled(state.raised + state.value / 2)
    root_norm = np.sqrt(math.gamma(alpha + 1)) * np.prod(np.sqrt(1 + alpha / (k + 1)))
    return t, root_norm / (np.sqrt(t) * abs(slope))
