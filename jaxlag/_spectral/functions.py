"""The generalized Laguerre polynomials and functions, for every real α."""

import functools

import jax

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced
from jaxlag._base.precision import common_dtype, with_precision
from jaxlag._spectral import recurrence


def laguerre_polynomials(n: int, x: ArrayLike, *, alpha: ArrayLike = 0.0) -> jax.Array:
    """The generalized Laguerre polynomials L₀^α … Lₙ^α.

        Lₖ^α(x) = Σⱼ (α + j + 1)ₖ₋ⱼ (−x)ʲ / ((k − j)! j!)

    For α > −1 and at the negative integers, small values near x = 0 keep their relative accuracy,
    to about √n roundings and at worst n/2.
    For a fractional or traced α < −1 the error is relative to the largest value of lower degree.

    Args:
        n: The highest degree, at most 20,000.
        x: Real points, of any shape.
        alpha: Any real number.

    Returns:
        An array of shape `(n + 1, *x.shape)`.

    Examples:
        >>> print(f"{jl.laguerre_polynomials(5, 2.0, alpha=-1)[5]:.6f}")
        0.400000
    """
    return _evaluate(n, x, alpha, None)


def laguerre_functions(
    n: int, x: ArrayLike, *, alpha: ArrayLike = 0.0, beta: ArrayLike = 1.0
) -> jax.Array:
    """The generalized Laguerre functions l₀ … lₙ.

        lₖ^(α,β)(x) = e^(−βx/2) Lₖ^α(βx)

    The product is right even where its factors underflow and overflow, and it is 0 at x = ∞.
    The accuracy at α < −1 is that of `laguerre_polynomials`.

    Args:
        n: The highest degree, at most 20,000.
        x: Real points, of any shape.
        alpha: Any real number.
        beta: The scaling factor, a positive scalar.

    Returns:
        An array of shape `(n + 1, *x.shape)`.

    Examples:
        >>> print(f"{jl.laguerre_functions(400, 1500.0)[400]:.10f}")
        -0.0040932667
    """
    return _evaluate(n, x, alpha, checks.scaling_factor(beta))


def _evaluate(n: int, x: ArrayLike, alpha: ArrayLike, beta: Array | None) -> jax.Array:
    n = checks.count("n", n)
    r = 0 if is_traced(alpha) else recurrence.wall_order(checks.fixed_number("alpha", alpha))
    inputs = checks.numbers("x", x, real=True), checks.numbers("alpha", alpha, real=True), beta
    return _table(*with_precision(inputs, common_dtype(inputs)), n=n, r=r)


@functools.partial(jax.jit, static_argnames=("n", "r"))
def _table(x: Array, alpha: Array, beta: Array | None, *, n: int, r: int) -> Array:
    if beta is None:
        return recurrence.table(n, x, alpha, r, damped=False)
    return recurrence.table(n, recurrence.argument(x, checks.positive(beta)), alpha, r)
