"""`project`: a user's function as a Laguerre series."""

import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, resize_last, with_rank
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import unchecked
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.projection import WALL_ZOOM, lower_alpha, shares_beta
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import guard_samples
from jaxlag._spectral import analysis, calculus, quadrature

LEAST_DEGREE = 255
"""A short projection is cut from one this long, so that quadrature does not spoil it."""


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
        An `Expansion` with the batch of u, and with its `start` if u is one too.

    Examples:
        >>> v = jl.project(lambda x: jnp.exp(-x) * jnp.cos(2 * x), 5, alpha=-2, beta=2.0)
        >>> print(f"{v(0.0):.9f} {v.derivative()(0.0):.9f}")
        1.000000000 -1.000000000
    """
    forcing.require_resampling(u, "project")
    n, beta = checks.count("n", n), checks.scaling_factor(beta)
    alpha = checks.fixed_number("alpha", alpha)
    checks.require(alpha <= quadrature.MAX_ALPHA, "alpha", alpha, "overflows: pass alpha <= 170")
    start = u.start if isinstance(u, Expansion) else 0.0
    if isinstance(u, Expansion) and shares_beta(u, beta):
        c = with_precision(u.coefficients, common_dtype(u, beta))
        c = resize_last(calculus.change_alpha(c, u.alpha, alpha), n + 1)
    else:
        c = _from_samples(u, n, alpha, beta, start)
    return unchecked(Expansion, coefficients=c, beta=beta, alpha=alpha, start=start)


def _from_samples(u: Forcing, n: int, alpha: float, beta: Array, start: float) -> Array:
    # Below α = −1 the weight is not integrable, but each step down in α is only a tail sum.
    steps = max(0, int(np.floor(-alpha)))
    degree = max(LEAST_DEGREE, min(2 * n, checks.MAX_DEGREE) if steps else n)
    m, base = 2 * degree + 1, alpha + steps
    dtype = real_dtype(common_dtype(beta, u if isinstance(u, Expansion) else None))
    t = quadrature.rule(m, dtype, base)[0]
    scale = with_precision(beta, dtype) if is_traced(beta) else np.asarray(beta, dtype)
    points = np.concatenate([t, t / WALL_ZOOM]) if steps else t
    x = start + points / scale
    values = guard_samples("project", "u", u, x, forcing.sample(u, x, name="u"))
    values = with_precision(values, common_dtype(beta, values))
    if not steps:
        return analysis.analyze(values, n, m, base)
    damping = np.exp(-t / (2 * WALL_ZOOM)).astype(values.dtype)
    damped = values[..., m:] * with_rank(damping, values.ndim)
    series = [analysis.analyze(part, degree, m, base) for part in (values[..., :m], damped)]
    return lower_alpha(*series, base=base, steps=steps)[..., : n + 1]
