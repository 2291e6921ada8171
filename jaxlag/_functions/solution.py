"""The answer of the front doors: a function on [start, ∞) that knows its own accuracy."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, Shape, is_traced, namespace, relaxed
from jaxlag._base.loops import ENTRIES, over_points
from jaxlag._base.precision import common_dtype, epsilon, with_precision
from jaxlag._base.pytree import changed, fields, unchecked
from jaxlag._base.tracing import constant
from jaxlag._functions import power_law
from jaxlag._functions.batched import BatchedFunction, per_member
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.parts import Frame, Part, Pieces, Series, Tail

BEHIND_WALL = 0.01
"""How far before the wall a solution may still be evaluated, as a share of its shortest length
there. Its formula holds that far, and finite differences at the wall need it."""


class Solution(BatchedFunction):
    """A solution on [start, ∞), or a batch of them, as `solve` and `solve_bvp` return it.

        u(x) = far_field + Σₖ cₖ lₖ(x − b) + A e^(−κ(x − b))    for x ≥ b,

    where b is `start` or the last breakpoint. Before b it is made of polynomial pieces, and point
    sources add their Green's functions. It evaluates, differentiates, integrates, indexes and
    plots as an `Expansion` does. On the whole line it is two of these that meet at 0, and has
    the attribute `far_left` too.

    Attributes:
        error: For each batch member, a bound on the largest error of u over the domain, relative
            to the largest |u − far_field|. It says nothing of derivatives.
        tol: The tolerance that was asked for.
        far_field: The limit that was given, for each member.
        start: The position of the wall, or −∞.
        breakpoints: The breakpoints that were used, given or found.
        parameters: The unknown parameters that `solve_bvp` found, or None.

    Examples:
        >>> u = jl.solve(0.0, gamma=4.0, bc=jl.Dirichlet(1.0))  # e^(−2x)
        >>> print(u.converged, f"{u(0.5):.9f} {u.derivative()(0.0):.9f} {u.integral():.9f}")
        True 0.367879441 -2.000000000 0.500000000
    """

    _children: ClassVar[tuple[str, ...]] = (
        *("series", "tail", "pieces", "sources", "far_field", "error"),
        *("start", "breakpoints", "tol", "parameters"),
    )
    _for_each_member: ClassVar[tuple[str, ...]] = ("far_field", "error")
    series: Expansion
    tail: Tail | None
    pieces: Pieces | None
    sources: Part | None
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
        lengths = self.start, self.beta, self.breakpoints, _rate(self)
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
        shown = [f"shape={self.shape}"] * bool(self.shape)
        shown += [f"n={self.n}", f"beta={checks.describe(self.beta)}"]
        shown += [f"breakpoints={self.breakpoints.shape[-1]}"] * bool(self.breakpoints.size)
        worst = error.max(initial=0)
        return f"Solution({', '.join(shown)}, error={worst:.1e}, converged={worst <= tol.min()})"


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


def parts(u: Solution) -> dict[str, Part]:
    """The terms of u − far_field, by the names of the fields that hold them."""
    held = {name: part for name, part in fields(u).items() if isinstance(part, Part)}
    return {"series": unchecked(Series, expansion=u.series), **held}


def combination(members: list[Solution], weights: list[float]) -> Solution:
    """A weighted sum of solutions that differ in their data alone. It has the first's error."""

    def mixed(trees: list[Any], *names: str) -> Any:
        terms = [
            [w * getattr(a, name) for a, w in zip(trees, weights, strict=True)] for name in names
        ]
        return changed(trees[0], **dict(zip(names, map(sum, terms), strict=True)))

    linear = {
        name: getattr(part, "linear", ("coefficients",)) for name, part in parts(members[0]).items()
    }
    own = {
        name: mixed([getattr(u, name) for u in members], *names) for name, names in linear.items()
    }
    return changed(mixed(members, "far_field"), **own)


def frame(u: Solution) -> Frame:
    """What the parts share."""
    return Frame(namespace(u).concatenate([u.start[None], u.breakpoints]), _rate(u))


def excess(u: Solution, x: Array) -> Array:
    """u − far_field at 1-D points, in NumPy if u is."""
    return add_up(parts(u).values(), frame(u), x, u.shape)


def add_up(some: Iterable[Part], shared: Frame, x: Array, batch: Shape) -> Array:
    """The sum of some parts at 1-D points, with a workspace no larger than a block or the sum."""
    room = max(ENTRIES // max(math.prod(batch), 1), len(x))
    each = (over_points(functools.partial(p.values, shared), x, room // p.terms) for p in some)
    return functools.reduce(operator.add, each)


def slow_tail(u: Solution) -> power_law.PowerLaw:
    """The power law, if any, that a solution with breakpoints follows past the last."""
    edge = u.breakpoints[-1] - u.start
    return power_law.fit(lambda distance: excess(u, u.start + distance), edge, _rate(u))


def _rate(u: Solution) -> Array:
    """The stored format keeps κ among the leaves of the tail."""
    return getattr(u.tail, "rate", np.zeros((), u.start.dtype))


def _first_point(start: Array, beta: Array, breakpoints: Array, rate: Array) -> Array:
    xp, widths = namespace(start, beta, breakpoints, rate), breakpoints - start
    # A polynomial of high degree leaves its course within a tenth of the room that a series has.
    length = xp.minimum(1 / beta, xp.where(widths > 0, widths / 10, np.inf).min(initial=np.inf))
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
        first = _first_point(u.start, u.beta, u.breakpoints, _rate(u))
        points = checks.poison(points, ~(points < first))
        return (excess(u, points) + u.far_field[..., None]).reshape(u.shape + x.shape)

    return _for_each_stacked(values, u)


@functools.partial(jax.jit, static_argnums=1)
@relaxed
def _derivative(u: Solution, order: int) -> Any:
    def once(u: Solution) -> Solution:
        slopes = {name: part.derivative(frame(u)) for name, part in parts(u).items()}
        return changed(u, **slopes, far_field=jnp.zeros_like(u.far_field))

    for _ in range(order):
        u = _for_each_stacked(once, u)
    return u


@jax.jit
@relaxed
def _integral(u: Solution) -> Array:
    def total(u: Solution) -> Array:
        edges, rate = shared = frame(u)
        each = {name: part.integral(shared) for name, part in parts(u).items()}
        value, size = sum(each.values()), abs(u.series.coefficients).sum(-1)
        if u.pieces and not u.tail:
            return value + _past_the_series(u, u.pieces)
        if u.pieces:
            law = slow_tail(u)
            value += jnp.where(law.holds, law.integral() - each["series"] - each["tail"], 0)
            size += abs(u.pieces.coefficients).sum(-1).max(-1)
        # At γ = 0 the solution tends to a constant. That is zero only to within the error, which
        # adds up along the pieces.
        limit, doubt = excess(u, jnp.full(1, np.inf, u.start.dtype))[..., 0], u.error * size
        blurred = (rate == 0) & (doubt * (edges[-1] - edges[0]) > u.tol * abs(value))
        endless = jax.lax.stop_gradient(limit) * np.inf
        return value + jnp.where(abs(limit) > doubt, endless, jnp.where(blurred, np.nan, 0))

    return _for_each_stacked(total, u)


def _past_the_series(u: Solution, pieces: Pieces) -> Array:
    """0 if the series holds its share of the integral, ∞ if that diverges, and otherwise NaN."""
    u, pieces = constant((u, pieces))
    edges, c = frame(u).edges, u.series.coefficients
    mass = (abs(pieces.coefficients).max(-1) * jnp.diff(edges)).sum(-1) + 2 * abs(c).max(
        -1
    ) / u.beta
    allowed = power_law.LEEWAY * jnp.maximum(u.tol, u.error) * mass
    held = power_law.overhang(pieces.coefficients[..., -1, :], c, u.beta, u.far_field) <= allowed
    distance = (edges[-1] - edges[0]) * np.array([1 / 64, 1 / 16], edges.dtype)
    near, far = jnp.moveaxis(excess(u, u.start + distance) * distance, -1, 0)
    endless = jnp.where(far.real < 0, -np.inf, np.inf)
    return jnp.where(held, 0, jnp.where((far / near).real > 0.999, endless, np.nan))
