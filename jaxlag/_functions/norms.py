"""The paper's weighted Sobolev norms."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, with_rank
from jaxlag._base.precision import common_dtype, epsilon, with_precision
from jaxlag._base.tracing import constant
from jaxlag._functions.expansion import Expansion
from jaxlag._spectral import calculus, quadrature, synthesis

MAX_ORDER = int(quadrature.MAX_ALPHA)
"""At α = 0 the weight x^order overflows past this."""

WALL_ROUNDINGS = 256
"""A wall value counts as zero within this many roundings of the terms that sum to it."""


def sobolev_norm(u: Expansion, *, order: int, alpha: float, beta: ArrayLike) -> jax.Array:
    """The paper's norm ‖u‖_(r,α,β), computed exactly.

        ‖u‖² = a_r(u, u) = Σᵥ C(r, ν) (β/2)^(2r − 2ν) ∫ x^(α + r) |u⁽ᵛ⁾|² dx,    ν = 0 … r

    If α + r ≤ −1 the norm is finite only for a u that vanishes to high enough order at the wall.
    Any other u raises a `ValueError`, or gives NaN if it is traced.

    Args:
        u: An `Expansion`, with any α and β of its own.
        order: r ≥ 0.
        alpha: Any real number.
        beta: A positive scalar.

    Returns:
        The norm of each batch member.

    Examples:
        >>> u = jl.Expansion([1.0], beta=2.0)  # e^(−x), whose H¹ norm is 1
        >>> print(f"{jl.sobolev_norm(u, order=1, alpha=-1, beta=2.0):.6f}")
        1.000000
    """
    if not isinstance(u, Expansion):
        raise TypeError(f"u={checks.describe(u)} is not an Expansion: make one with jl.project.")
    order, alpha = checks.count("order", order, most=MAX_ORDER), checks.fixed_number("alpha", alpha)
    power = alpha + order
    checks.require(power <= quadrature.MAX_ALPHA, "alpha", alpha, "overflows: keep it below 170")
    # The highest derivative must hold this power of x for the integral to converge at the wall.
    zeros = max(0, math.floor((-1 - power) / 2) + 1)
    inputs = u.coefficients, u.beta, checks.scaling_factor(beta)
    c, own, beta = with_precision(inputs, common_dtype(inputs))
    norm, finite = _norm(c, own, beta, u.alpha, order, power, zeros)
    if not is_traced(finite):
        remedy = (
            f"with order={order} makes the norm infinite, since u does not vanish like "
            f"x^{order + zeros} at the wall: pass alpha > {-1 - order}"
        )
        checks.require(np.asarray(finite), "alpha", alpha, remedy)
    return norm


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _norm(
    c: Array, own: Array, beta: Array, own_alpha: float, order: int, power: float, zeros: int
) -> tuple[Array, Array]:
    t, weights = quadrature.rule(c.shape[-1], beta.dtype, power + 2 * zeros)
    factors = with_rank(np.sqrt(weights) / t**zeros, c.ndim)
    ratio = (checks.positive(beta) / (2 * own))[..., None]
    finite = _vanishes(constant(c), own_alpha, order + zeros if zeros else 0)
    terms = []
    for nu in range(order + 1):
        values = abs(synthesis.evaluate(c, jnp.ones((), t.dtype), t, alpha=own_alpha))
        scale = math.sqrt(math.comb(order, nu)) * with_rank(ratio, c.ndim) ** (order - nu)
        terms.append(scale * factors * values)
        c = calculus.differentiate(c)
    # Scaled by the largest term against overflow, with a zero kept out of the square root.
    stacked = jnp.concatenate(terms, -1)
    size = constant(stacked.max(-1, keepdims=True))
    total = ((stacked / jnp.where(size == 0, 1, size)) ** 2).sum(-1)
    norm = size[..., 0] * jnp.sqrt(jnp.where(total == 0, 1, total))
    norm = norm * with_rank(own, norm.ndim) ** (order - (power + 1) / 2)
    return checks.poison(norm, finite), finite


def _vanishes(c: Array, alpha: float, derivatives: int) -> Array:
    """Whether u and its first derivatives, this many in all, are zero at the wall."""
    c = calculus.change_alpha(c, alpha, 0.0)
    size, ok = abs(c), jnp.ones(c.shape[:-1], bool)
    for _ in range(derivatives):
        ok &= ~(abs(c.sum(-1)) > WALL_ROUNDINGS * epsilon(c.dtype) * size.sum(-1))
        c, size = calculus.differentiate(c), abs(calculus.differentiate(size))
    return ok
