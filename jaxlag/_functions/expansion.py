"""Finite Laguerre series."""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import (
    Array,
    ArrayLike,
    Shape,
    align,
    is_traced,
    resize_last,
    stack,
    with_rank,
)
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, epsilon, widen, with_precision
from jaxlag._base.pytree import changed
from jaxlag._functions.batched import BatchedFunction, integral_ends, per_member
from jaxlag._functions.crossings import Graph
from jaxlag._spectral import calculus, recurrence, synthesis

FADED, LAST = 1e-4, 4
"""A series whose last 4 coefficients are below this share of the largest was cut from a longer."""


class Expansion(BatchedFunction):
    """A finite Laguerre series, or a batch of them.

        u(x) = Σₖ cₖ lₖ^(α,β)(x),    k = 0 … n

    Expansions with one β add and subtract, whatever their n and α. A number, or an array that
    broadcasts against the batch, multiplies and divides them. `u[i]`, `len(u)` and iteration run
    over the batch.

    Args:
        coefficients: An array of shape `(*batch, n + 1)`, real or complex.
        beta: The scaling factor: a positive scalar, or an array that broadcasts against the batch.
        alpha: Any real number. It is static.

    Attributes:
        start: The wall, from which x is measured. It is 0 unless a `Solver` with a `start` made it.

    Examples:
        >>> u = jl.Expansion([1.0, -1.0], beta=2.0)  # 2x e^(−x)
        >>> print(f"{u(1.0):.6f} {u.derivative()(0.0):.6f} {(3 * u).integral():.6f}")
        0.735759 2.000000 6.000000
    """

    _children = ("coefficients", "beta")
    _static = ("alpha", "start")
    _defaults = (("start", 0.0),)
    coefficients: jax.Array
    alpha: float
    start: float

    def __init__(self, coefficients: ArrayLike, *, beta: ArrayLike, alpha: float = 0.0) -> None:
        c = checks.parameter("coefficients", coefficients)
        if c.ndim == 0 or c.shape[-1] == 0:
            raise ValueError(f"coefficients has shape {c.shape}: pass shape (..., n + 1).")
        beta = checks.scaling_factor(beta, scalar=False)
        if beta.ndim:
            shape = checks.batch_shape(coefficients=c.shape[:-1], beta=beta.shape)
            c = jnp.broadcast_to(c, shape + c.shape[-1:])
            beta = with_rank(beta, len(shape))
        self._assign(
            coefficients=c, beta=beta, alpha=checks.fixed_number("alpha", alpha), start=0.0
        )

    @property
    def beta(self) -> jax.Array:
        """The scaling factor: a scalar, or an array that broadcasts against the batch."""
        return per_member(vars(self)["beta"], np.shape(self.coefficients)[:-1])

    @property
    def n(self) -> int:
        """The highest degree."""
        return self.coefficients.shape[-1] - 1

    @property
    def shape(self) -> Shape:
        """The shape of the batch."""
        return self.coefficients.shape[:-1]

    def __call__(self, x: ArrayLike) -> jax.Array:
        """The values at real points x, ∞ included, with shape `(*batch, *x.shape)`."""
        inputs = self.coefficients, self.beta, checks.numbers("x", x, real=True)
        c, beta, x = with_precision(inputs, common_dtype(inputs))
        return to_device(synthesis.evaluate(c, beta, self._from_wall(x), alpha=self.alpha))

    def _from_wall(self, x: Array) -> Array:
        return x - self.start if self.start else x

    def derivative(self, order: int = 1) -> Self:
        """The exact derivative of this order, as an expansion with the same n, α and β."""
        order = checks.derivative_order(order)
        return changed(self, coefficients=_derivative(*self._arrays(), order=order))

    def integral(self, a: ArrayLike = None, b: ArrayLike = None) -> jax.Array:
        """∫ u dx from a to b, which are the wall and ∞ by default.

        The bounds broadcast against each other, and the result has the shape `(*batch, *theirs)`.
        """
        if a is None and b is None:
            return _integral(*self._arrays(), alpha=self.alpha)
        ends = integral_ends(self.start if a is None else a, b, np.asarray(self.start))
        inputs = self.coefficients, self.beta, *ends
        c, beta, *ends = with_precision(inputs, common_dtype(inputs))
        return _between(c, beta, *map(self._from_wall, ends), alpha=self.alpha)

    def _graph(self, level: float) -> Graph:
        c, beta, alpha = widen(self.coefficients), widen(self.beta), self.alpha
        uncertainty = _uncertainty(self.coefficients)
        # The zeros of l_n^α reach about as far as those of l_(n + α/2).
        t = recurrence.landmarks(self.n + max(math.ceil(alpha), 0))
        return Graph(
            lambda x: synthesis.evaluate(c, beta, self._from_wall(x), alpha=alpha) - level,
            lambda x: uncertainty * recurrence.envelope(self.n, beta * self._from_wall(x), alpha),
            self.start + t / beta,
        )

    def _series(self) -> tuple[Array, float]:
        return self.coefficients, self.start

    def _arrays(self) -> tuple[Array, Array]:
        return with_precision((self.coefficients, self.beta), common_dtype(self))

    def _take(self, index: tuple[Any, ...]) -> Self:
        c = self.coefficients[(*index, slice(None))]
        beta = jnp.broadcast_to(self.beta, self.shape)[index] if self.beta.ndim else self.beta
        return changed(self, coefficients=c, beta=beta)

    def _with_coefficients(self, c: Array) -> Self:
        """The same basis under a batch that broadcasting may have widened."""
        beta = with_rank(self.beta, c.ndim - 1) if self.beta.ndim else self.beta
        return changed(self, coefficients=c, beta=beta)

    def __add__(self, other: "Expansion | int") -> Self:
        if isinstance(other, int) and other == 0:  # where the built-in `sum` starts
            return self
        if not isinstance(other, Expansion):
            return NotImplemented
        checks.batch_shape(left=self.shape, right=other.shape)
        remedy = f"differs from start={self.start:g}: only series on one domain can be added"
        checks.require(self.start == other.start, "start", other.start, remedy)
        if not is_traced(self.beta, other.beta):
            mine, theirs = checks.local_values(self.beta), checks.local_values(other.beta)
            remedy = f"differs from beta={checks.describe(mine)}: use jl.project to share one beta"
            checks.require(same_beta(mine, theirs), "beta", theirs, remedy)
        # The basis at α = 0 is orthonormal, so the α nearer to it is the better conditioned.
        alpha = min(self.alpha, other.alpha, key=lambda a: (abs(a), a))
        terms = [(u.coefficients, u.beta) for u in (self, other)]
        c = _add(*with_precision(terms, common_dtype(terms)), (self.alpha, other.alpha, alpha))
        return changed(self._with_coefficients(c), alpha=alpha)

    __radd__ = __add__

    def __sub__(self, other: "Expansion") -> Self:
        return self + -other if isinstance(other, Expansion) else NotImplemented

    def __neg__(self) -> Self:
        return changed(self, coefficients=-self.coefficients)

    def __pos__(self) -> Self:
        return self

    def __mul__(self, factor: ArrayLike) -> Self:
        if isinstance(factor, Expansion):
            raise TypeError(
                "The product of two expansions needs a basis of its own: use "
                "jl.approximate(lambda x: u(x) * v(x)), with n=... under jit."
            )
        if isinstance(factor, BatchedFunction):
            return NotImplemented
        c, factor = self._beside(factor)
        return self._with_coefficients(c * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        if isinstance(divisor, BatchedFunction):
            return NotImplemented
        c, divisor = self._beside(divisor)
        return self._with_coefficients(c / divisor)

    def _beside(self, factor: ArrayLike) -> list[Array]:
        factor = to_device(checks.numbers("factor", factor))
        checks.batch_shape(expansion=self.shape, factor=factor.shape)
        c, factor = with_precision((self.coefficients, factor), common_dtype(self, factor))
        return align(c, factor[..., None])

    def __repr__(self) -> str:
        c, beta = (checks.describe(vars(self)[name]) for name in self._children)
        start = f", start={self.start:g}" if self.start else ""
        return f"Expansion(coefficients={c}, beta={beta}, alpha={self.alpha:g}{start})"


def same_beta(first: Array, second: Array) -> Array:
    """Whether two scaling factors agree to the rounding of the coarser one."""
    rounding = max(epsilon(first.dtype), epsilon(second.dtype))
    first, second = align(first, second)
    return abs(first - second) <= 2 * rounding * first


def _uncertainty(c: Array) -> float:
    """How far each coefficient may be off: by rounding, or by as much as was cut off."""
    largest, last = abs(c).max(), abs(c[-LAST:]).max()
    return 2 * float(max(epsilon(c.dtype) * largest, last * (last < FADED * largest)))


@functools.partial(jax.jit, static_argnames="order")
def _derivative(c: Array, beta: Array, *, order: int) -> Array:
    c, beta = align(c, beta[..., None])
    for _ in range(order):
        c = beta * calculus.differentiate(c)
    return c


@functools.partial(jax.jit, static_argnames="alpha")
def _integral(c: Array, beta: Array, *, alpha: float) -> Array:
    total, beta = align(calculus.integrate(calculus.change_alpha(c, alpha, 0.0)), beta)
    return total / beta


@functools.partial(jax.jit, static_argnames="alpha")
def _between(c: Array, beta: Array, a: Array, b: Array, *, alpha: float) -> Array:
    x = stack(align(a, b))
    onwards, scale = align(calculus.integrate_from(c), beta[..., None])
    rest = synthesis.evaluate(onwards / scale, beta, checks.poison(x, x >= 0), alpha=alpha)
    return jnp.subtract(*jnp.moveaxis(rest, c.ndim - 1, 0))


@functools.partial(jax.jit, static_argnums=2)
def _add(left: tuple[Array, Array], right: tuple[Array, Array], alphas: tuple[float, ...]) -> Array:
    size = max(left[0].shape[-1], right[0].shape[-1])
    a = resize_last(calculus.change_alpha(left[0], alphas[0], alphas[2]), size)
    b = resize_last(calculus.change_alpha(right[0], alphas[1], alphas[2]), size)
    a, b = align(a, b)
    return checks.poison(a + b, with_rank(same_beta(left[1], right[1])[..., None], a.ndim))
