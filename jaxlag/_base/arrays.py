"""Array helpers that let one kernel run under JAX or, with no compilation, under NumPy.

A kernel asks `namespace` for its array module. It gets NumPy when every input is a NumPy array,
which is how cached tables are built in float64 whatever JAX's x64 flag says.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""A tracer counts as a JAX array."""

ArrayLike: TypeAlias = Any
"""Whatever a user may pass, down to a pandas column. `checks` turns it into an `Array`."""

DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and NumPy otherwise."""
    for a in jax.tree_util.tree_leaves(trees):
        if type(a) is not np.ndarray and isinstance(a, jax.Array):  # the second test is slow
            return jnp
    return np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(trees))


def kernel(*static: str) -> Callable[[_Function], _Function]:
    """Jit a function for JAX inputs, and run it as it stands for NumPy inputs."""

    def decorate(function: _Function) -> _Function:
        jitted = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            if namespace(args, kwargs) is jnp:
                return jitted(*args, **kwargs)
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)

        return cast(_Function, dispatch)

    return decorate


def relaxed(function: _Function) -> _Function:
    """Promote as NumPy does and overflow as quietly as JAX does, whatever the caller has set."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        ranks, dtypes = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
        with ranks, dtypes, np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(_Function, run)


def with_rank(a: Array, rank: int) -> Array:
    """Prepend axes of length 1, as broadcasting would."""
    return a.reshape((1,) * (rank - a.ndim) + a.shape)


def align(*arrays: Array) -> list[Array]:
    """Bring arrays to one rank and dtype, so that they combine under strict promotion too."""
    rank = max(a.ndim for a in arrays)
    dtype = np.result_type(*(a.dtype for a in arrays))
    return [with_rank(a, rank).astype(dtype) for a in arrays]


def matmul(a: Array, b: Array) -> Array:
    """Contract the last axis of `a` with the first of `b`."""
    if namespace(a, b) is np:
        return np.tensordot(a, b, 1)
    return _contract(_tensordot, a, b)


def product(a: Array, b: Array) -> Array:
    """`a @ b` for batches of matrices."""
    return a @ b if namespace(a, b) is np else _contract(jnp.matmul, a, b)


_tensordot = functools.partial(jnp.tensordot, axes=1)


@jax.jit(static_argnums=0, inline=True)
def _contract(contraction: Callable[..., Array], a: Array, b: Array) -> Array:
    """Every product that JAX computes for jaxlag.

    The precision is explicit because a GPU's default keeps three digits in float32.

    On a CPU, jaxlib 0.10.2 fuses a product into a sum that follows it. From a size of about 256 it
    gets that wrong if an operand was padded, as the transpose of any slice is. So a fence follows
    each product, and in reverse mode the transposed ones too.
    """
    dtype = np.result_type(a.dtype, b.dtype)
    a, b = (_fence_tangent(operand.astype(dtype)) for operand in (a, b))
    return _fence(contraction(a, b, precision="highest"))


def _fence(a: Array) -> Array:
    """The identity, as a rounding that XLA neither drops nor fuses with a real product.

    An `optimization_barrier` would not do, since XLA drops that before it fuses.
    """
    if a.dtype.kind != "f":
        return a
    return jax.lax.reduce_precision(a, jnp.finfo(a.dtype).nexp, jnp.finfo(a.dtype).nmant)


_fence_tangent = jax.custom_jvp(lambda a: a)
_fence_tangent.defjvp(lambda primals, tangents: (_fence_tangent(*primals), _fence(*tangents)))


def at_run_time(a: Array) -> Array:
    """Keep XLA from folding a product with this factor, which takes it seconds if it is large."""
    return a if namespace(a) is np else jax.lax.optimization_barrier(a)


def join(parts: Sequence[Array], trailing: int = 1) -> Array:
    """Concatenate along the first of the `trailing` axes. Those before them broadcast."""
    xp, shapes = namespace(parts), {a.shape[: a.ndim - trailing] for a in parts}
    if len(shapes) > 1:
        batch = np.broadcast_shapes(*shapes)
        parts = [xp.broadcast_to(a, batch + a.shape[a.ndim - trailing :]) for a in parts]
    return xp.concatenate(parts, -trailing)


def stack(arrays: Iterable[Array], axis: int = 0) -> Array:
    """Stack arrays that broadcast."""
    xp = namespace(arrays := list(arrays))
    return xp.stack(xp.broadcast_arrays(*arrays), axis)


def pad_last(a: Array, before: int, after: int) -> Array:
    """Add zeros at the ends of the last axis."""
    if namespace(a) is jnp:
        return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(before, after)])
    padded = np.zeros((*a.shape[:-1], before + a.shape[-1] + after), a.dtype)
    padded[..., before : before + a.shape[-1]] = a
    return padded


def resize_last(a: Array, size: int) -> Array:
    """Cut the last axis to `size`, or fill it with zeros."""
    return a[..., :size] if size <= a.shape[-1] else pad_last(a, 0, size - a.shape[-1])


def tail_sums(a: Array) -> Array:
    """Σ_{j ≥ k} a_j along the last axis."""
    return namespace(a).cumsum(a[..., ::-1], axis=-1)[..., ::-1]


def merged(a: Array, trailing: int = 0) -> Array:
    """Merge the two axes before the `trailing` ones."""
    axis = a.ndim - trailing - 2
    return a.reshape(*a.shape[:axis], a.shape[axis] * a.shape[axis + 1], *a.shape[axis + 2 :])


def or_one(scale: Array) -> Array:
    """A divisor: 1 in place of 0."""
    return namespace(scale).where(scale == 0, 1, scale)
