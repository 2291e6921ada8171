"""Array helpers that let one kernel run under JAX or, with no compilation, under NumPy.

A kernel asks `namespace` for its array module. It gets NumPy when every input is a NumPy array,
which is how cached tables are built in float64 whatever JAX's x64 flag says.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

Array: TypeAlias = Any
"""A JAX array, a tracer or a NumPy array."""

ArrayLike: TypeAlias = Any
"""An `Array`, a number, or nested lists of them."""

DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_NO_MESH = jax.sharding.AbstractMesh((), ())


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and NumPy otherwise."""
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(trees)) else np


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
    """Run with NumPy's rules of promotion, even if the caller has asked JAX for strict ones."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return cast(_Function, run)


def scan(step: Callable[..., Any], carry: Any, rows: Any, *, reverse: bool = False) -> Any:
    """`lax.scan`, or the same loop in Python for NumPy inputs."""
    if namespace(carry, rows) is jnp:

        def trial(carry: Any) -> Any:
            return step(carry, jax.tree.map(lambda a: a.sum(0, dtype=a.dtype), rows))[0]

        return jax.lax.scan(step, _laid_out(carry, trial), rows, reverse=reverse)
    columns, structure = jax.tree.flatten(rows)
    direction = -1 if reverse else 1
    outputs = []
    for row in zip(*(column[::direction] for column in columns), strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *items: np.stack(items), *outputs[::direction])


def loop(first: Array, end: Array, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop`, for a carry that the steps may spread over devices."""
    carry = _laid_out(carry, lambda carry: step(jnp.asarray(first), carry))
    return jax.lax.fori_loop(first, end, step, carry)


def _laid_out(carry: Any, step: Callable[[Any], Any]) -> Any:
    """The carry, laid over the devices as the steps will leave it.

    Over Explicit axes and in `shard_map` the layout is part of an array's type, which a loop must
    keep, and a carry that starts as zeros has none. Only the trial steps' types are used, so the
    compiler drops them.
    """
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(carry)]
    if all(mesh.empty for mesh in [jax.sharding.get_abstract_mesh(), *meshes]):
        return carry

    def join(a: Array, stepped: list[Array]) -> Array:
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            return a
        # Leaves of one shape share a layout, since `where` refuses to mix two.
        return sum((jnp.zeros_like(b, a.dtype) for b in stepped if b.shape == a.shape), a)

    carry, types = jax.tree.map(jnp.asarray, carry), None
    while types != (types := jax.tree.map(jax.typeof, carry)):
        carry = jax.tree.map(functools.partial(join, stepped=jax.tree.leaves(step(carry))), carry)
    return carry


def concatenate(parts: list[Array]) -> Array:
    """Join along the first axis parts that may differ in their other axes' size and sharding."""
    xp, rest = namespace(parts), np.broadcast_shapes(*(part.shape[1:] for part in parts))
    parts = [xp.broadcast_to(part, part.shape[:1] + rest) for part in parts]
    if xp is jnp and any(map(_is_explicitly_sharded, parts)):
        zeros = [jnp.zeros_like(part).sum(0, keepdims=True) for part in parts]
        parts = [sum(zeros, part) for part in parts]
    return xp.concatenate(parts)


def replicated(tree: Any) -> Any:
    """Whole copies of the leaves that are sharded over Explicit axes, where JAX will not sort."""

    def gather(a: Array) -> Array:
        if not _is_explicitly_sharded(a):
            return a
        return jax.sharding.reshard(a, jax.NamedSharding(jax.typeof(a).sharding.mesh, jax.P()))

    return jax.tree.map(gather, tree)


def _is_explicitly_sharded(a: Array) -> bool:
    return isinstance(a, jax.Array) and any(jax.typeof(a).sharding.spec)


def recur(factors: Array, terms: Array, *, reverse: bool = False) -> Array:
    """y_k = terms_k + factors_k y_{k−1} along the last axis, or y_{k+1} if `reverse`."""
    xp = namespace(factors, terms)
    factors, terms = xp.broadcast_arrays(*align(factors, terms))
    if xp is jnp:
        rows = jnp.moveaxis(factors, -1, 0), jnp.moveaxis(terms, -1, 0)
        start = jnp.zeros_like(terms[..., 0])
        _, y = scan(lambda y, row: (row[1] + row[0] * y,) * 2, start, rows, reverse=reverse)
        return jnp.moveaxis(y, 0, -1)
    # Recursive doubling, since NumPy pays for each step and hardly for its length.
    direction = -1 if reverse else 1
    factors, y, reach = factors[..., ::direction].copy(), terms[..., ::direction].copy(), 1
    while reach < y.shape[-1]:
        y[..., reach:] += factors[..., reach:] * y[..., :-reach]
        factors[..., reach:] = factors[..., reach:] * factors[..., :-reach]
        reach *= 2
    return y[..., ::direction]


def constant(tree: Any) -> Any:
    """The same values, hidden from differentiation."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def with_derivatives_of(value: Array, source: Array) -> Array:
    """`value`, differentiated as though it were `source`."""
    return _with_derivatives_of(value, source) if is_traced(value, source) else value


@jax.custom_jvp
def _with_derivatives_of(value: Array, source: Array) -> Array:
    return value


@_with_derivatives_of.defjvp
def _source_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivatives_of(*primals), tangents[1]


def peek(tree: Any) -> Any:
    """NumPy copies of the leaves if their values are known, and else the leaves as constants.

    They are known outside transformations and under a plain `grad`, but not under `jit` or `vmap`.
    An array that spans processes is gathered, so all of them must make the call.
    """

    def value(a: Array) -> Array:
        a = jax.extend.core.concrete_or_error(None, a) if is_traced(a) else a
        if spans_processes(a):
            return concretely(lambda: multihost_utils.process_allgather(a, tiled=True))
        return np.asarray(a)

    try:
        return jax.tree.map(value, tree)
    except jax.errors.ConcretizationTypeError:
        return constant(tree)


def spans_processes(a: Array) -> bool:
    """Whether other processes hold parts of a concrete array that this one lacks."""
    return isinstance(a, jax.Array) and not (a.is_fully_addressable or a.is_fully_replicated)


def untraced_to_host(tree: Any) -> Any:
    """NumPy copies of the leaves that are not traced, which then stay concrete inside `jit`."""
    return jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), tree)


def widen(tree: Any) -> Any:
    """NumPy leaves in double precision, which costs the host nothing."""
    return jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else np.asarray(a, np.result_type(a, np.float64)),
        tree,
    )


def to_device(value: Any) -> Array:
    """A JAX array that stays concrete inside `jit`, so that it can be checked and cached."""
    if isinstance(value, jax.Array):
        return value
    return concretely(lambda: jax.device_put(value))


def concretely(build: Callable[[], Any]) -> Any:
    """Compute from concrete arrays now, whatever transformation or mesh the caller is in.

    The result can be kept: it holds no tracer, and only a sharded array is tied to devices.
    `ensure_compile_time_eval` would not do, since it gives tracers in an unjitted `shard_map`.
    """
    with jax.core.eval_context():
        if jax.sharding.get_abstract_mesh().empty:
            return build()
        with jax.sharding.use_abstract_mesh(_NO_MESH):
            return jax.tree.map(_off_the_mesh, build())


def _off_the_mesh(a: Any) -> Any:
    """Under `set_mesh` every result is committed to that mesh, and useless on another."""
    if isinstance(a, jax.Array) and a.committed and a.is_fully_replicated:
        return jax.device_put(a.item() if a.weak_type and not a.ndim else np.asarray(a))
    return a


def common_dtype(*trees: Any) -> DType:
    """The inexact dtype in which to combine these leaves. Python scalars do not widen it."""
    leaves = jax.tree.leaves(trees)
    widths = [jnp.finfo(a.dtype).bits for a in leaves if not getattr(a, "weak_type", False)]
    double = max(widths, default=64) > 32
    if any(a.dtype.kind == "c" for a in leaves):
        return jax.dtypes.canonicalize_dtype(np.complex128 if double else np.complex64)
    return jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)


def joint_dtype(*trees: Any) -> DType:
    """The dtype of a result, for leaves that already share one precision."""
    return np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(trees)))


def real_dtype(dtype: DType) -> DType:
    """The dtype of the real part."""
    return np.finfo(dtype).dtype


def epsilon(dtype: DType) -> float:
    """The spacing of numbers just above 1."""
    return float(np.finfo(dtype).eps)


def with_precision(tree: Any, dtype: DType) -> Any:
    """Give every leaf the precision of `dtype`, as a strongly typed JAX array.

    Real leaves stay real. Weak and strong types would otherwise compile separately.
    """
    real = real_dtype(dtype)

    def convert(a: Array) -> Array:
        target = np.result_type(real, np.complex64) if a.dtype.kind == "c" else real
        if isinstance(a, jax.Array) and a.dtype == target and not getattr(a, "weak_type", False):
            return a
        if is_traced(a) or (isinstance(a, jax.Array) and len(a.devices()) > 1):
            return jax.lax.convert_element_type(a, target)
        return to_device(np.asarray(a, target))

    return jax.tree.map(convert, tree)


def with_rank(a: Array, rank: int) -> Array:
    """Prepend axes of length 1, as broadcasting would."""
    return a.reshape((1,) * (rank - a.ndim) + a.shape)


def align(*arrays: Array) -> list[Array]:
    """Bring arrays to one rank and dtype, so that they combine under strict promotion too."""
    rank = max(a.ndim for a in arrays)
    dtype = np.result_type(*(a.dtype for a in arrays))
    return [with_rank(a, rank).astype(dtype) for a in arrays]


def matmul(a: Array, b: Array) -> Array:
    """Contract the last axis of `a` with the first of `b`.

    The precision is explicit because a GPU's default keeps three digits in float32.
    """
    if namespace(a, b) is np:
        return np.tensordot(a, b, 1)
    dtype = np.result_type(a.dtype, b.dtype)
    return jnp.tensordot(a.astype(dtype), b.astype(dtype), 1, precision="highest")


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


def tail_maxima(a: Array) -> Array:
    """max_{j ≥ k} a_j along the last axis."""
    if namespace(a) is jnp:
        return jax.lax.cummax(a, axis=a.ndim - 1, reverse=True)
    return np.maximum.accumulate(a[..., ::-1], axis=-1)[..., ::-1]
