"""What a `Solution` stores, and the functions that read it. They run in NumPy if it is."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeVar, cast

import jax
import numpy as np

from jaxlag._base.arrays import Array, Shape, is_traced, join, namespace, relaxed
from jaxlag._base.devices import spans_devices
from jaxlag._base.loops import ENTRIES, over_points
from jaxlag._base.precision import common_dtype, with_precision
from jaxlag._base.pytree import changed, fields, unchecked
from jaxlag._base.tracing import SMOOTH, peek
from jaxlag._functions.batched import BatchedFunction
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.parts import Frame, Part, Series, Tail
from jaxlag._functions.pieces import Piecewise
from jaxlag._functions.sources import Sources

Sum = TypeVar("Sum", bound="PartSum")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class PartSum(BatchedFunction):
    """A far field plus a sum of parts, on a half line."""

    _children: ClassVar[tuple[str, ...]] = (
        *("series", "tail", "pieces", "sources", "far_field", "error"),
        *("start", "breakpoints", "tol", "parameters"),
    )
    series: Expansion
    tail: Tail | None
    pieces: Piecewise | None
    sources: Part | None
    far_field: jax.Array
    error: jax.Array
    start: jax.Array
    breakpoints: jax.Array
    tol: jax.Array
    parameters: Any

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


def parts(u: PartSum) -> dict[str, Part]:
    """The terms of u − far_field, by the names of the fields that hold them."""
    held = {name: part for name, part in fields(u).items() if isinstance(part, Part)}
    return {"series": unchecked(Series, expansion=u.series), **held}


def rate(u: PartSum) -> Array:
    """κ, which the stored format keeps among the leaves of the tail."""
    return getattr(u.tail, "rate", np.zeros((), u.start.dtype))


def frame(u: PartSum) -> Frame:
    """What the parts share."""
    return Frame(namespace(u).concatenate([u.start[None], u.breakpoints]), rate(u))


def excess(u: PartSum, x: Array) -> Array:
    """u − far_field at 1-D points."""
    return add_up(parts(u).values(), frame(u), x, u.shape)


def add_up(
    some: Iterable[Part], shared: Frame, x: Array, batch: Shape, what: str = "values"
) -> Array:
    """The sum of some parts at 1-D points, with a workspace no larger than a block or the sum."""
    room = max(ENTRIES // max(math.prod(batch), 1), len(x))
    each = (
        over_points(functools.partial(getattr(part, what), shared), x, room // part.terms)
        for part in some
    )
    return functools.reduce(operator.add, each)


def landmarks(u: PartSum) -> Array:
    """Those of all the parts, in no order."""
    return join([part.landmarks(frame(u)) for part in parts(u).values()])


def size(u: PartSum) -> Array:
    """About the largest |u − far_field| of each member, leaving out a wall where it is infinite."""
    values = abs(excess(u, landmarks(u)))
    return namespace(values).where(values == np.inf, 0, values).max(-1)


def corners(u: PartSum) -> Array:
    """The points at which some member may jump or kink, in no order."""
    points = [u.breakpoints]
    if isinstance(u.sources, Sources):
        points.append(u.start.reshape(-1, 1) + u.sources.distances.reshape(u.start.size, -1))
    return join([a.reshape(-1) for a in points])


def combination(members: Sequence[Sum], weights: Sequence[Any]) -> Sum:
    """A weighted sum of solutions that differ in their data alone. It has the first's error.

    A weight is a number, or an array with the rank of the batch.
    """

    def times(weight: Any, leaf: Array) -> Array:
        return leaf * (
            weight[(..., *[None] * (leaf.ndim - weight.ndim))] if np.ndim(weight) else weight
        )

    def mixed(trees: Sequence[Any], *names: str) -> Any:
        terms = [map(times, weights, [getattr(a, name) for a in trees]) for name in names]
        return changed(trees[0], **dict(zip(names, map(sum, terms), strict=True)))

    linear = {
        name: getattr(part, "linear", ("coefficients",)) for name, part in parts(members[0]).items()
    }
    own = {
        name: mixed([getattr(u, name) for u in members], *names) for name, names in linear.items()
    }
    return changed(mixed(members, "far_field"), **own)


def for_each_stacked(function: Callable[..., Any], u: PartSum, *rest: Any) -> Any:
    """`start` is a scalar until `vmap` or `scan` stacks solutions, so its axes are theirs."""
    if not u.start.ndim:
        return function(u, *rest)
    if namespace(u, rest) is not np or not u.start.size:
        return jax.vmap(functools.partial(for_each_stacked, function))(u, *rest)
    leaves, structure = jax.tree.flatten((u, *rest))
    rows = (
        jax.tree.unflatten(structure, map(np.asarray, row)) for row in zip(*leaves, strict=True)
    )
    return jax.tree.map(
        lambda *each: np.stack(each), *(for_each_stacked(function, *r) for r in rows)
    )


def compiled_if_traced(function: _Function) -> _Function:
    """Run a function of solutions in NumPy where it can, since each search ends at new shapes."""
    plain, jitted = relaxed(function), jax.jit(relaxed(function))

    @functools.wraps(function)
    def run(u: PartSum, *rest: Any) -> Any:
        leaves = jax.tree.leaves((u, rest))
        if is_traced(leaves) or u.start.ndim or any(map(spans_devices, leaves)):
            series = u.series.coefficients, *jax.tree.leaves(u.pieces)
            SMOOTH.update((id(c), c) for c in series if is_traced(c))
            return jitted(u, *rest)
        return with_precision(plain(*peek((u, *rest))), common_dtype(u.series))

    return cast(_Function, run)
