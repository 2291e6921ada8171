"""Where arrays live: keeping them concrete, and following their sharding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, namespace

_NO_MESH = jax.sharding.AbstractMesh((), ())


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


def on_each_shard(function: Callable[..., Any], mapped: list[Array], fixed: list[Array]) -> Any:
    """Call a function that loops over the first axis of `mapped`, which Explicit axes may split."""
    layouts = [jax.typeof(a).sharding for a in mapped if _is_explicitly_sharded(a)]
    if not layouts:
        return function(mapped, fixed)
    mesh, rows = layouts[0].mesh, jax.P(layouts[0].spec[0])
    mapped = [jax.sharding.reshard(a, jax.NamedSharding(mesh, rows)) for a in mapped]
    split = jax.shard_map(function, mesh=mesh, in_specs=(rows, jax.P()), out_specs=rows)
    return split(mapped, fixed)


def varying_alike(tree: Any) -> Any:
    """In `shard_map`, the leaves, each typed as varying over every axis that any of them does."""
    axes = [jax.typeof(a).manual_axis_type.varying for a in jax.tree.leaves(tree)]

    def cast(a: Array) -> Array:
        missing = frozenset().union(*axes) - jax.typeof(a).manual_axis_type.varying
        return jax.lax.pcast(a, tuple(missing), to="varying") if missing else a

    return jax.tree.map(cast, tree)


def _is_explicitly_sharded(a: Array) -> bool:
    return isinstance(a, jax.Array) and any(jax.typeof(a).sharding.spec)


def spans_devices(a: Array) -> bool:
    """Whether a concrete array lies on several devices."""
    return isinstance(a, jax.Array) and len(a.devices()) > 1


def spans_processes(a: Array) -> bool:
    """Whether other processes hold parts of a concrete array that this one lacks."""
    return isinstance(a, jax.Array) and not (a.is_fully_addressable or a.is_fully_replicated)


def to_device(value: Any) -> jax.Array:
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
