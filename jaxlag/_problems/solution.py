"""The answer of the front doors: a function on [start, ∞) that knows its own accuracy."""

import functools
import math
from collections.abc import Callable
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
    namespace,
    relaxed,
    with_rank,
)
from jaxlag._base.precision import common_dtype, epsilon, with_precision
from jaxlag._laguerre import synthesis
from jaxlag._problems import power_law
from jaxlag._problems.batched import BatchedFunction, per_member
from jaxlag._problems.expansion import Expansion
from jaxlag._problems.parts import FreeSources, Pieces, Tail, WallSources

BEHIND_WALL = 0.01
"""How far before the wall a solution may still be evaluated, as a share of its shortest length
there. Its formula holds that far, and finite differences at the wall need it."""


class Solution(BatchedFunction):
    """A solution on [start, ∞), or a batch of them, as `solve` and `solve_bvp` return it.

        u(x) = far_field + Σₖ cₖ lₖ(x − b) + A e^(−κ(x − b))    for x ≥ b,

    where b is `start` or the last breakpoint. Before b it is made of polynomial pieces, and point
    sources add their Green's functions. It evaluates, differentiates, integrates, indexes and
    plots as an `Expansion` does.

    Attributes:
        error: For each batch member, a bound on the largest error of u over the domain, relative
            to the largest |u − far_field|. It says nothing of derivatives.
        tol: The tolerance that was asked for.
        far_field: The limit that was given, for each member.
        start: The position of the wall.
        breakpoints: The breakpoints that were used, given or found.
        parameters: The unknown parameters that `solve_bvp` found, or None.

    Examples:
        >>> u = jl.solve(0.0, gamma=4.0, bc=jl.Dirichlet(1.0))  # e^(−2x)
        >>> print(u.converged, f"{u(0.5):.9f} {u.derivative()(0.0):.9f} {u.integral():.9f}")
        True 0.367879441 -2.000000000 0.500000000
    """

    _children = (
        *("series", "tail", "pieces", "sources", "far_field", "error"),
        *("start", "breakpoints", "tol", "parameters"),
    )
    series: Expansion
    tail: Tail | None
    pieces: Pieces | None
    sources: WallSources | FreeSources | None
    far_field: jax.Array
    error: jax.Array
    start: jax.Array
    breakpoints: jax.Array
    tol: jax.Array
    parameters: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "A Solution comes from jl.solve or jl.solve_bvp: for a series, use Expansion."
        )

    @property
    def converged(self) -> jax.Array:
        """Whether `error` ≤ `tol`, for each batch member."""
        return self.error <= per_member(self.tol, self.error.shape)

    @property
    def n(self) -> int:
        """The highest degree of the series."""
        return self.series.n

    @property
    def beta(self) -> jax.Array:
        """The scaling factor of the series."""
        return self.series.beta

    @property
    def shape(self) -> Shape:
        """The shape of the batch."""
        return self.series.shape

    def __call__(self, x: ArrayLike) -> jax.Array:
        """The values at points x ≥ start, ∞ included, with shape `(*batch, *x.shape)`."""
        x = checks.numbers("x", x, real=True)
        lengths = self.start, self.beta, self.breakpoints, self._rate()
        if not is_traced(x, lengths) and np.size(x) and not self.start.ndim:
            start, *rest = jax.tree.map(checks.local_values, lengths)
            points = checks.local_values(x)
            outside = points < _first_point(start, *rest)
            checks.require(~outside, "x", points, f"lies before start={start}: pass x >= start")
        return _evaluate(*with_precision((self, x), common_dtype(self.series, x)))

    def derivative(self, order: int = 1) -> Self:
        """The derivative of this order. At a kink it is the one from the right."""
        return _derivative(self, checks.derivative_order(order))

    def integral(self) -> jax.Array:
        """∫ (u − far_field) dx over the domain, with the shape of the batch.

        It is infinite if u decays no faster than 1/x, and NaN where `error` cannot vouch for it.
        """
        return _integral(self)

    def _edges(self) -> Array:
        return namespace(self).concatenate([self.start[None], self.breakpoints])

    def _rate(self) -> Any:
        return None if self.tail is None else self.tail.rate

    def _excess(self, x: Array) -> Array:
        """u − far_field at 1-D points."""
        xp, edges = namespace(self, x), self._edges()
        inside = x < edges[-1] if self.pieces is not None else xp.zeros(x.shape, bool)
        distance = xp.where(inside, 0, x - edges[-1])
        values = synthesis.evaluate(self.series.coefficients, self.beta, distance)
        if self.tail is not None:
            values = values + self.tail.values(distance)
        if self.pieces is not None:
            on_pieces = self.pieces.values(edges, self._rate(), x)
            values = xp.where(with_rank(inside, values.ndim), on_pieces, values)
        if self.sources is not None:
            values = values + self.sources.values(self._rate(), x - self.start)
        return values

    def _power_law(self) -> power_law.PowerLaw:
        edge = self.breakpoints[-1] - self.start
        return power_law.fit(
            lambda distance: self._excess(self.start + distance), edge, self._rate()
        )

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

        fields = self.__getstate__()
        own = {name: fields[name] for name in self._children[1:6]}
        shared = {name: fields[name] for name in self._children[6:]}
        if stacked:
            shared = jax.tree.map(functools.partial(take, rank=stacked), shared)
        return self._with(series=self.series._take(index), **jax.tree.map(take, own), **shared)

    def __repr__(self) -> str:
        if not isinstance(self.error, jax.Array | np.ndarray) or is_traced(self.error):
            return f"Solution(series={self.series!r}, error={checks.describe(self.error)})"
        error, tol = np.asarray(self.error), np.asarray(self.tol)
        fields = [f"shape={self.shape}"] * bool(self.shape)
        fields += [f"n={self.n}", f"beta={checks.describe(self.beta)}"]
        fields += [f"breakpoints={self.breakpoints.shape[-1]}"] * (self.pieces is not None)
        worst = error.max(initial=0)
        return f"Solution({', '.join(fields)}, error={worst:.1e}, converged={worst <= tol.min()})"


def build(
    c: Array, beta: Array, *, far_field: Array, start: Array, tol: Array, **parts: Any
) -> Solution:
    """A solution with the coefficients c at α = 0, and as yet no estimate of its error."""
    xp, batch = namespace(c), c.shape[:-1]
    fields = dict.fromkeys(("tail", "pieces", "sources", "parameters")) | {
        "series": Expansion._unchecked(coefficients=c, beta=beta, alpha=0.0),
        "far_field": xp.broadcast_to(far_field, batch),
        "error": xp.full(batch, np.inf, start.dtype),
        "breakpoints": xp.zeros(0, start.dtype),
    }
    return Solution._unchecked(**fields | parts, start=start, tol=tol)


def _first_point(start: Array, beta: Array, breakpoints: Array, rate: Array | None) -> Array:
    xp, widths = namespace(start, beta, breakpoints, rate), breakpoints - start
    # A polynomial of high degree leaves its course within a tenth of the room that a series has.
    length = xp.minimum(1 / beta, xp.where(widths > 0, widths / 10, np.inf).min(initial=np.inf))
    if rate is not None:
        length = length / xp.maximum(1, length * xp.nan_to_num(abs(rate)).max(initial=0))
    return start - BEHIND_WALL * length - 4 * epsilon(start.dtype) * abs(start)


def _for_each_stacked(function: Callable[[Solution], Any], u: Solution) -> Any:
    """`start` is a scalar until `vmap` or `scan` stacks solutions, so its axes are theirs."""
    for _ in range(u.start.ndim):
        function = jax.vmap(function)
    return function(u)


@jax.jit
@relaxed
def _evaluate(u: Solution, x: Array) -> Array:
    def values(u: Solution) -> Array:
        points = x.reshape(-1)
        first = _first_point(u.start, u.beta, u.breakpoints, u._rate())
        points = checks.poison(points, ~(points < first))
        excess, far_field = align(u._excess(points), u.far_field[..., None])
        return (excess + far_field).reshape(u.shape + x.shape)

    return _for_each_stacked(values, u)


@functools.partial(jax.jit, static_argnums=1)
@relaxed
def _derivative(u: Solution, order: int) -> Any:
    def once(u: Solution) -> Solution:
        return u._with(
            series=u.series.derivative(),
            tail=u.tail and u.tail.derivative(),
            pieces=u.pieces and u.pieces.derivative(u._edges(), u._rate()),
            sources=u.sources and u.sources.derivative(u._rate()),
            far_field=jnp.zeros_like(u.far_field),
        )

    for _ in range(order):
        u = _for_each_stacked(once, u)
    return u


@jax.jit
@relaxed
def _integral(u: Solution) -> Array:
    def total(u: Solution) -> Array:
        value = u.series.integral()
        if u.sources is not None:
            value += u.sources.integral(u._rate())
        if u.tail is None:
            return value
        value, size = value + u.tail.integral(), abs(u.series.coefficients).sum(-1)
        if u.pieces is not None:
            law, series = u._power_law(), u.series.integral() + u.tail.integral()
            value += u.pieces.integral(u._edges(), u._rate())
            value += jnp.where(law.holds, law.integral() - series, 0)
            size += abs(u.pieces.coefficients).sum(-1).max(-1)
        # At γ = 0 the solution tends to a constant. That is zero only to within the error, which
        # adds up along the pieces.
        limit = u._excess(jnp.full(1, np.inf, u.start.dtype))[..., 0]
        doubt = u.error * size
        blurred = (u._rate() == 0) & (doubt * (u._edges()[-1] - u.start) > u.tol * abs(value))
        endless = jax.lax.stop_gradient(limit) * np.inf
        return value + jnp.where(abs(limit) > doubt, endless, jnp.where(blurred, np.nan, 0))

    return _for_each_stacked(total, u)
