"""Separating values from their derivatives, and reading them where they are known."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax.experimental import multihost_utils

from jaxlag._base.arrays import Array, Shape, is_traced
from jaxlag._base.devices import concretely, spans_processes
from jaxlag._base.loops import stitch
from jaxlag._base.precision import widen

SMOOTH_SCOPE = "jaxlag_smooth"
"""The name of a `jax.named_scope` whose switches leave no trace in its result."""

SMOOTH: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
"""By their ids, the traced arrays that are known to be the coefficients of a smooth function."""


def constant(tree: Any) -> Any:
    """The same values, hidden from differentiation."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def is_transforming() -> bool:
    """Whether this call is inside `grad` or another transformation."""
    state = jax.extend.core.get_opaque_trace_state
    with jax.core.eval_context():
        plain = state()
    return state() != plain


def differentiation_depth(values: list[Array]) -> int:
    """The order of the derivatives that are being taken of these values: 2 in a Hessian.

    It cannot see the transformations outside a `jit`.
    """
    depths = [0]

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def probe(depth: int, values: list[Array]) -> list[Array]:
        return values

    @probe.defjvp
    def one_deeper(depth: int, primals: Any, tangents: Any) -> Any:
        depths.append(depth + 1)
        return probe(depth + 1, *primals), tangents[0]

    probe(0, [a for a in values if is_traced(a)])
    return max(depths)


def nth_derivative(function: Callable[[Array], Any], order: int) -> Callable[[Array], Any]:
    """The derivative of this order of a function of one real number."""
    if not order:
        return function
    lower = nth_derivative(function, order - 1)
    return lambda t: jax.jvp(lower, (t,), (jax.numpy.ones_like(t),))[1]


def with_derivatives_of(value: Array, source: Array) -> Array:
    """`value`, differentiated as though it were `source`."""
    return _with_derivatives_of(value, source) if is_traced(value, source) else value


@jax.custom_jvp
def _with_derivatives_of(value: Array, source: Array) -> Array:
    return value


@_with_derivatives_of.defjvp
def _source_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Inside a `scan` a Hessian differentiates this value as it is written, and not by this rule.
    value, source = primals
    zero = jax.numpy.where(jax.numpy.isfinite(source), source - constant(source), 0)
    return constant(value) + zero, tangents[1]


def peek(tree: Any) -> Any:
    """NumPy copies of the leaves if their values are known, and else the leaves as constants.

    They are known outside transformations and under a plain `grad`, but not under `jit` or `vmap`.
    An array that spans processes is gathered, so all of them must make the call.
    """
    try:
        return jax.tree.map(_on_host, tree)
    except jax.errors.ConcretizationTypeError:
        return constant(tree)


def _on_host(a: Array) -> Array:
    if type(a) is np.ndarray:
        return a
    a = jax.extend.core.concrete_or_error(None, a) if is_traced(a) else a
    if spans_processes(a):
        return concretely(lambda: multihost_utils.process_allgather(a, tiled=True))
    return np.asarray(a)


def is_known(*trees: Any) -> bool:
    """Whether `peek` would give the values of every leaf."""
    tracers = filter(is_traced, jax.tree.leaves(trees))
    return all(a.to_concrete_value() is not None for a in tracers)


def untraced_to_host(tree: Any) -> Any:
    """NumPy copies of the leaves that are not traced, which then stay concrete inside `jit`."""
    return jax.tree.map(lambda a: a if is_traced(a) else _on_host(a), tree)


def in_blocks(read: Callable[..., Any], size: int, *points: Array, axis: int = -1) -> Any:
    """Read concrete values in double precision, `size` points at a time, so one shape compiles.

    The points run along the first axis of each argument, and along `axis`, 0 or −1, of each result.
    """
    count = len(points[0])

    def along(span: slice) -> tuple[Any, ...]:
        return (..., span) if axis else (span, ...)

    def block(place: tuple[Any, ...]) -> Any:
        first = place[axis].start
        index, kept = np.arange(first, first + size), along(slice(count - first))
        values = peek(read(*(a.take(index, 0, mode="clip") for a in points)))
        return widen(jax.tree.map(lambda a: a[kept], values))

    def enlarge(shape: Shape) -> Shape:
        return (*shape[:-1], count) if axis else (count, *shape[1:])

    if 0 < count <= size:
        return jax.tree.map(np.array, block(along(slice(0, size))))
    return stitch(block, (along(slice(i, i + size)) for i in range(0, count, size)), enlarge)
