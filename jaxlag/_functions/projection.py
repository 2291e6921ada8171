"""Projecting onto the Laguerre functions: a series of another α, β or degree, or a spline."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss

from jaxlag._base import checks
from jaxlag._base.arrays import (
    Array,
    DType,
    is_traced,
    namespace,
    resize_last,
    tail_sums,
    with_rank,
)
from jaxlag._base.precision import epsilon, with_precision
from jaxlag._base.tracing import constant, with_derivatives_of
from jaxlag._functions import samples
from jaxlag._functions.expansion import Expansion, same_beta
from jaxlag._spectral import analysis, calculus, quadrature, recurrence, synthesis

NOISE = 8
"""Trailing coefficients within this many roundings of the largest are noise."""

WALL_ZOOM = 4.0
"""The factor on β with which the wall is examined when the series itself converges slowly."""

CELL_NODES = 12
"""This many Gauss nodes integrate a cubic times a wave and a half to rounding."""


def shares_beta(u: Expansion, beta: Array) -> bool:
    """Whether u is known to have this β."""
    if is_traced(u.beta, beta):
        return u.beta is beta
    return bool(same_beta(checks.local_values(u.beta), checks.local_values(beta)).all())


@functools.partial(jax.jit, static_argnames=("base", "steps"))
def lower_alpha(c: Array, damped: Array, *, base: float, steps: int) -> Array:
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
    envelope = jax.lax.cummax(jnp.abs(constant(c)), axis=c.ndim - 1, reverse=True)
    noise = envelope < NOISE * epsilon(c.dtype) * envelope[..., :1]
    return with_derivatives_of(jnp.where(noise, 0, c), c), noise[..., -8, None]


def series_coefficients(u: Expansion, n: int, m: int, beta: Array, dtype: DType) -> Array:
    """The coefficients of u in l_0 … l_n at this β: exact if it is u's own, else by m nodes."""
    c, own, new = with_precision((u.coefficients, u.beta, beta), dtype)
    if shares_beta(u, beta):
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


def spline_rule(knots: Array, n: int) -> tuple[Array, Array]:
    """Points t and weights that integrate a spline on these sorted knots against l_0 … l_n.

    The integrals are exact to rounding, where sampling at the nodes would alias rough data. They
    are summed over cells that end at every knot and hold little more than one wave of l_n.
    """
    xp = namespace(knots)
    end = xp.clip(knots[-1], 0, recurrence.extinction(n))
    waves = end * np.linspace(0, 1, n // 2 + 32, dtype=knots.dtype) ** 2
    edges = xp.sort(xp.clip(xp.concatenate([waves, 2 * knots[:1] - knots[1:2], knots]), 0, end))
    nodes, weights = (a.astype(knots.dtype)[None] for a in leggauss(CELL_NODES))
    half = xp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).reshape(-1), (half * weights).reshape(-1)


@functools.partial(jax.jit, static_argnames="n")
def spline_tables(knots: Array, *, n: int) -> tuple[Array, Array]:
    """The matrices from values at these knots in t, in any order, to integrals of their spline.

    The first gives its coefficients in l_k, and the second ∫ f dt and ∫ t f dt.
    """
    order = jnp.argsort(knots)
    knots = knots[order]
    t, weights = spline_rule(knots, n)
    _, gather = jax.vjp(lambda values: samples.spline(knots, values[order], t), knots)

    @jax.checkpoint
    def against(state: recurrence.Scaled) -> Array:
        return gather(weights * state.unscaled(state.value))[0]

    (moments,) = jax.vmap(gather)(jnp.stack([weights, weights * t]))
    return recurrence.run(against, n, t)[1].T, moments.T
