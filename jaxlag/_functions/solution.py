"""The answer of the entry points: a function on [start, ∞) that knows its own accuracy."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, relaxed
from jaxlag._base.precision import common_dtype, epsilon, with_precision
from jaxlag._base.pytree import changed, fields, unchecked
from jaxlag._base.tracing import peek
from jaxlag._functions import graphs, integrals, scalars
from jaxlag._functions.batched import BatchedFunction, integral_ends, per_member
from jaxlag._functions.crossings import Graph
from jaxlag._functions.derivatives import differentiate
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.part_sum import PartSum, corners, excess, for_each_stacked, parts, rate

BEHIND_WALL = 0.01
"""How far before the wall a solution may still be evaluated, as a share of its shortest length
there. Its formula holds that far, and finite differences at the wall need it."""

PAIRS: dict[str, Callable[["Solution", BatchedFunction], "Solution"]] = {}
"""The sum and the product of two functions. They need the search, which needs this class, so
`_solve/arithmetic.py` enters them here."""


class Solution(PartSum):
    """A solution on [start, ∞), or a batch of them, as the functions with a `tol` return it.

        u(x) = far_field + Σₖ cₖ lₖ(x − b) + A e^(−κ(x − b))    for x ≥ b,

    where b is `start` or the last breakpoint. Before b it is made of polynomial pieces, and point
    sources add their Green's functions. On the whole line it is two of these that meet at 0,
    and has the attribute `far_left` too.

    Solutions on one domain add, subtract and multiply, and their batches broadcast. A number, or
    an array that broadcasts against the batch, adds, multiplies and divides, under `jit` too.
    `u[i]`, `len(u)` and iteration run over the batch.

    Attributes:
        error: For each batch member, a bound on the largest error of u over the domain, relative
            to the largest |u − far_field|. That of a sum or a product includes its terms'.
        tol: The tolerance that was asked for.
        far_field: The limit that was given, for each member.
        start: The position of the wall, or −∞.
        breakpoints: The breakpoints that were used, given or found.
        parameters: The unknown parameters that `solve_bvp` found, or None.

    Examples:
        >>> u = jl.solve(0.0, gamma=4.0, bc=jl.Dirichlet(1.0))  # e^(−2x)
        >>> print(u.converged, f"{u(0.5):.9f} {u.derivative()(0.0):.9f} {u.integral():.9f}")
        True 0.367879441 -2.000000000 0.500000000
        >>> print(f"{u.roots(0.5)[0]:.9f} {u.integral(0, 1):.9f} {(u * u).integral():.9f}")
        0.346573590 0.432332358 0.250000000
    """

    _for_each_member: ClassVar[tuple[str, ...]] = ("far_field", "error")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "A Solution comes from jl.solve or jl.approximate: for a series, use Expansion."
        )

    @property
    def converged(self) -> jax.Array:
        """Whether `error` ≤ `tol`, for each batch member."""
        return self.error <= per_member(self.tol, self.error.shape)

    def __call__(self, x: ArrayLike) -> jax.Array:
        """The values at points x ≥ start, ∞ included, with shape `(*batch, *x.shape)`."""
        x = checks.numbers("x", x, real=True)
        lengths = self.start, self.beta, self.breakpoints, rate(self)
        if not is_traced(x, lengths) and np.size(x) and not self.start.ndim:
            start, *rest = jax.tree.map(checks.local_values, lengths)
            points = checks.local_values(x)
            outside = points < _first_point(start, *rest)
            remedy = "pass x >= start. To use u in a formula, give the outer call that start too"
            checks.require(~outside, "x", points, f"lies before start={start}: {remedy}")
        return _evaluate(*with_precision((self, x), common_dtype(self.series, x)))

    def derivative(self, order: int = 1) -> Self:
        """The derivative of this order, with an estimate of its own `error`.

        At a kink it is the one from the right.
        """
        u = self
        for _ in range(checks.derivative_order(order)):
            u = u._slope()
        return u

    def integral(self, a: ArrayLike = None, b: ArrayLike = None) -> jax.Array:
        """∫ u dx from a to b, or with no bounds ∫ (u − far_field) dx over the domain.

        It is infinite if it diverges, and NaN where `error` cannot vouch for a slow tail.

        Args:
            a: The lower bound, or None for `start`.
            b: The upper bound, or None for ∞. It broadcasts against `a`.

        Returns:
            An array whose shape is that of the batch, and then that of the bounds.
        """
        if a is None and b is None:
            return self._total()
        ends = integral_ends(a, b, self.start)
        u, ends = with_precision((self, ends), common_dtype(self.series, ends))
        return u._between(*ends)

    def __add__(self, other: "Solution | Expansion | ArrayLike") -> "Solution":
        if isinstance(other, BatchedFunction):
            return PAIRS["+"](self, other)
        if type(other) is int and other == 0:  # where the built-in `sum` starts
            return self
        u, c = self._beside("term", other)
        return u._shifted(c)

    def __mul__(self, other: "Solution | Expansion | ArrayLike") -> "Solution":
        if isinstance(other, BatchedFunction):
            return PAIRS["*"](self, other)
        u, c = self._beside("factor", other)
        return u._scaled(c)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Solution | Expansion | ArrayLike") -> "Solution":
        term = other if isinstance(other, Solution | Expansion) else _operand("term", other)
        return self + -term

    def __rsub__(self, other: "Expansion | ArrayLike") -> "Solution":
        return -self + other

    def __truediv__(self, divisor: ArrayLike) -> Self:
        u, c = self._beside("divisor", divisor)
        if not is_traced(known := peek(c)):
            checks.require(known != 0, "divisor", known, "makes u infinite: divide by another")
        return u._scaled(1 / c)

    def __rtruediv__(self, dividend: ArrayLike) -> NoReturn:
        _refuse_function("divisor", self)

    def __pow__(self, power: ArrayLike) -> NoReturn:
        _refuse_function("base", self)

    def __abs__(self) -> NoReturn:
        _refuse_function("x", self)

    def __neg__(self) -> "Solution":
        return self * -1.0

    def __pos__(self) -> Self:
        return self

    def _beside(self, name: str, value: ArrayLike) -> tuple[Self, Array]:
        """The solution and a number for each member, in one batch and one precision."""
        c, u = _operand(name, value), self
        if (shape := checks.batch_shape(u=u.shape, **{name: c.shape})) != u.shape:
            u = u[(None,) * (len(shape) - len(u.shape))]
            u = u[tuple(np.broadcast_to(i, shape) for i in np.indices(u.shape, sparse=True))]
        return with_precision((u, c), common_dtype(u.series, c))

    def _slope(self) -> Self:
        return differentiate(self)[0]

    def _total(self) -> jax.Array:
        return integrals.total(self)

    def _between(self, a: Array | None, b: Array) -> jax.Array:
        return integrals.between(self, a, b)

    def _scaled(self, c: Array) -> Self:
        return scalars.scale(self, c)

    def _shifted(self, c: Array) -> Self:
        return scalars.shift(self, c, [])

    def _graph(self, level: float) -> Graph:
        return graphs.graph([self], level)

    def _corners(self) -> Array:
        return corners(self)

    def _series(self) -> tuple[Array, Array]:
        return self.series.coefficients, self.start

    def _take(self, index: tuple[Any, ...]) -> Self:
        shape, stacked = self.shape, self.start.ndim
        xp = jnp if is_traced(index) else np
        members = xp.arange(math.prod(shape)).reshape(shape)[index]

        def take(leaf: Array, rank: int = len(shape)) -> Array:
            """Index a leaf whose first `rank` axes are the batch's."""
            rest = leaf.shape[rank:]
            leaf = leaf.reshape(leaf.shape[:rank] + (1,) * (len(shape) - rank) + rest)
            return jnp.broadcast_to(leaf, shape + rest).reshape(math.prod(shape), *rest)[members]

        own = {name: vars(self)[name] for name in (*parts(self), *self._for_each_member)}
        shared = {name: leaf for name, leaf in fields(self).items() if name not in own}
        if stacked:
            shared = jax.tree.map(functools.partial(take, rank=stacked), shared)
        series = own.pop("series")[index]
        return changed(self, series=series, **jax.tree.map(take, own), **shared)

    def __repr__(self) -> str:
        if not isinstance(self.error, jax.Array | np.ndarray) or is_traced(self.error):
            return f"Solution(series={self.series!r}, error={checks.describe(self.error)})"
        error, tol = np.asarray(self.error), np.asarray(self.tol)
        shape = f"shape={self.shape}, " if self.shape else ""
        pieces = f", breakpoints={self.breakpoints.shape[-1]}" if self.breakpoints.size else ""
        sizes = f"{shape}n={self.n}, beta={checks.describe(self.beta)}{pieces}"
        worst = error.max(initial=0)
        return f"Solution({sizes}, error={worst:.1e}, converged={worst <= tol.min()})"


def build(
    c: Array, beta: Array, *, far_field: Array, start: Array, tol: Array, **rest: Any
) -> Solution:
    """A solution with the coefficients c at α = 0, and as yet no estimate of its error."""
    xp, batch = namespace(c), c.shape[:-1]
    plain = dict.fromkeys(("tail", "pieces", "sources", "parameters")) | {
        "series": unchecked(Expansion, coefficients=c, beta=beta, alpha=0.0),
        "far_field": xp.broadcast_to(far_field, batch),
        "error": xp.full(batch, np.inf, start.dtype),
        "breakpoints": xp.zeros(0, start.dtype),
    }
    return unchecked(Solution, **plain | rest, start=start, tol=tol)


def _first_point(start: Array, beta: Array, breakpoints: Array, kappa: Array) -> Array:
    xp, widths = namespace(start, beta, breakpoints, kappa), breakpoints - start
    # A polynomial of high degree leaves its course within a tenth of the room that a series has.
    length = xp.minimum(1 / beta, xp.where(widths > 0, widths / 10, np.inf).min(initial=np.inf))
    length = length / xp.maximum(1, length * xp.nan_to_num(abs(kappa)).max(initial=0))
    return start - BEHIND_WALL * length - 4 * epsilon(start.dtype) * abs(start)


@jax.jit
@relaxed
def _evaluate(u: Solution, x: Array) -> Array:
    def values(u: Solution) -> Array:
        points = x.reshape(-1)
        first = _first_point(u.start, u.beta, u.breakpoints, rate(u))
        points = checks.poison(points, ~(points < first))
        return (excess(u, points) + u.far_field[..., None]).reshape(u.shape + x.shape)

    return for_each_stacked(values, u)


def _operand(name: str, value: ArrayLike) -> Array:
    if callable(value):
        _refuse_function(name, value)
    return checks.parameter(name, value)


def _refuse_function(name: str, value: Any) -> NoReturn:
    raise TypeError(
        f"{name}={checks.describe(value)} is a function, where a number or an array has to be: "
        "write the whole formula as a function of x, and pass that to jl.approximate."
    )
