"""Orthogonal projection onto the Laguerre functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import (
    Array,
    ArrayLike,
    DType,
    is_traced,
    resize_last,
    tail_maxima,
    tail_sums,
    with_rank,
)
from jaxlag._base.precision import common_dtype, epsilon, real_dtype, with_precision
from jaxlag._base.tracing import constant, with_derivatives_of
from jaxlag._laguerre import analysis, calculus, quadrature, synthesis
from jaxlag._problems import forcing
from jaxlag._problems.expansion import Expansion, same_beta
from jaxlag._problems.forcing import Forcing

LEAST_DEGREE = 255
"""A short projection is cut from one this long, so that quadrature does not spoil it."""

NOISE = 8
"""Trailing coefficients within this many roundings of the largest are noise."""

WALL_ZOOM = 4.0
"""The factor on β with which the wall is examined when the series itself converges slowly."""


def project(u: Forcing, n: int, *, alpha: float = 0.0, beta: ArrayLike = 1.0) -> Expansion:
    """The paper's orthogonal projection π_N^(α,β) u.

        π_N u = Σₖ ûₖ lₖ^(α,β),    ûₖ = a_r(u, lₖ) / a_r(lₖ, lₖ),    k = 0 … n

    Here a_r is the inner product of `sobolev_norm`, for any order r > −α − 1. For α > −1 this is
    the projection in L² with the weight x^α. At α = −r it keeps u(0), …, u⁽ʳ⁻¹⁾(0) if n ≥ r − 1.
    No derivative of u is evaluated.

    Args:
        u: A callable that maps a 1-D array x to shape `(..., len(x))`, or an `Expansion`.
        n: The highest degree.
        alpha: Any real number up to 170.
        beta: The scaling factor, a positive scalar.

    Returns:
        An `Expansion` with the batch of u.

    Examples:
        >>> v = jl.project(lambda x: jnp.exp(-x) * jnp.cos(2 * x), 5, alpha=-2, beta=2.0)
        >>> print(f"{v(0.0):.9f} {v.derivative()(0.0):.9f}")
        1.000000000 -1.000000000
    """
    forcing.require_resampling(u, "project")
    n, beta = checks.count("n", n), checks.scaling_factor(beta)
    alpha = checks.fixed_number("alpha", alpha)
    checks.require(alpha <= quadrature.MAX_ALPHA, "alpha", alpha, "overflows: pass alpha <= 170")
    if isinstance(u, Expansion) and _shares_beta(u, beta):
        c = with_precision(u.coefficients, common_dtype(u, beta))
        c = resize_last(calculus.change_alpha(c, u.alpha, alpha), n + 1)
    else:
        c = _from_samples(u, n, alpha, beta)
    return Expansion._unchecked(coefficients=c, beta=beta, alpha=alpha)


def _shares_beta(u: Expansion, beta: Array) -> bool:
    if is_traced(u.beta, beta):
        return u.beta is beta
    return bool(same_beta(checks.local_values(u.beta), checks.local_values(beta)).all())


def _from_samples(u: Forcing, n: int, alpha: float, beta: Array) -> Array:
    # Below α = −1 the weight is not integrable, but each step down in α is only a tail sum.
    steps = max(0, int(np.floor(-alpha)))
    degree = max(LEAST_DEGREE, min(2 * n, checks.MAX_DEGREE) if steps else n)
    m, base = 2 * degree + 1, alpha + steps
    dtype = real_dtype(common_dtype(beta, u if isinstance(u, Expansion) else None))
    t = quadrature.rule(m, dtype, base)[0]
    scale = with_precision(beta, dtype) if is_traced(beta) else np.asarray(beta, dtype)
    points = np.concatenate([t, t / WALL_ZOOM]) if steps else t
    values = forcing.sample(u, points / scale, name="u")
    values = with_precision(values, common_dtype(beta, values))
    if not steps:
        return analysis.analyze(values, n, m, base)
    damping = np.exp(-t / (2 * WALL_ZOOM)).astype(values.dtype)
    damped = values[..., m:] * with_rank(damping, values.ndim)
    series = [analysis.analyze(part, degree, m, base) for part in (values[..., :m], damped)]
    return _lower_alpha(*series, base=base, steps=steps)[..., : n + 1]


@functools.partial(jax.jit, static_argnames=("base", "steps"))
def _lower_alpha(c: Array, damped: Array, *, base: float, steps: int) -> Array:
    """Step down in α by tail sums.

    If u decays slowly the sums have not converged. What they lack is one constant for each step,
    fixed by c₀ = f.p. ∫ t^α u e^(−t/2) dt / Γ(α + 1). That integrand does decay quickly, and
    `damped` is its series in the zoomed variable.
    """
    (c, converged), (damped, _) = _drop_noise(c), _drop_noise(damped)
    k = np.arange(1, c.shape[-1])
    for alpha in base - np.arange(1, steps + 1):
        c, damped = tail_sums(c), tail_sums(damped)
        # The finite part of ∫ s^α l_k(s) ds is 2^(α+1) Γ(α + 1) (−1)^k (α + 1)_k / k!.
        integrals = (2 / WALL_ZOOM) ** (alpha + 1) * np.cumprod(np.append(1, -(alpha + k) / k))
        first = (damped * with_rank(integrals.astype(c.dtype), c.ndim)).sum(-1, keepdims=True)
        c = c + jnp.where(converged, 0, first - c[..., :1])
    return c


def _drop_noise(c: Array) -> tuple[Array, Array]:
    """Zero the trailing noise, which the sums would amplify, and say if there was any."""
    envelope = tail_maxima(abs(constant(c)))
    noise = envelope < NOISE * epsilon(c.dtype) * envelope[..., :1]
    return with_derivatives_of(jnp.where(noise, 0, c), c), noise[..., -8, None]


def series_coefficients(u: Expansion, n: int, m: int, beta: Array, dtype: DType) -> Array:
    """The coefficients of u in l_0 … l_n at this β: exact if it is u's own, else by m nodes."""
    c, own, new = with_precision((u.coefficients, u.beta, beta), dtype)
    if _shares_beta(u, beta):
        return _resize(c, alpha=u.alpha, n=n)
    return _rescale(c, own, new, alpha=u.alpha, n=n, m=m)


@functools.partial(jax.jit, static_argnames=("alpha", "n"))
def _resize(c: Array, *, alpha: float, n: int) -> Array:
    return resize_last(calculus.change_alpha(c, alpha, 0.0), n + 1)


@functools.partial(jax.jit, static_argnames=("alpha", "n", "m"))
def _rescale(c: Array, own: Array, beta: Array, *, alpha: float, n: int, m: int) -> Array:
    """Whether two traced β's are equal is known only at run time, as in a time-stepping scan."""

    def keep(c: Array, own: Array, beta: Array) -> Array:
        log_ratio = with_rank(jnp.log(own / beta)[..., None], c.ndim)
        return calculus.stretch_by_one(calculus.change_alpha(c, alpha, 0.0), log_ratio, n + 1)

    # The checkpoint keeps reverse mode from storing this branch's tables when it is not taken.
    @jax.checkpoint
    def resample(c: Array, own: Array, beta: Array) -> Array:
        x = quadrature.rule(m, beta.dtype)[0] / beta
        return analysis.analyze_without_table(synthesis.evaluate(c, own, x, alpha=alpha), n, m)

    return jax.lax.cond(same_beta(own, beta).all(), keep, resample, c, own, beta)
