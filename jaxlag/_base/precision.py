"""The working dtype, which follows the inputs and JAX's x64 flag."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, is_traced, namespace
from jaxlag._base.devices import spans_devices, to_device


def exact_products() -> AbstractContextManager[None]:
    """What every call of a user's function runs under.

    A GPU's default keeps three digits of a product in float32. That noise in a small network looks
    like roughness, which no resolution removes.
    """
    return jax.default_matmul_precision("highest")


def common_dtype(*trees: Any) -> DType:
    """The inexact dtype in which to combine these leaves. Python scalars do not widen it."""
    # A user's module may also hold counters, keys and functions.
    typed = (a for a in jax.tree.leaves(trees) if hasattr(a, "dtype"))
    leaves = [a for a in typed if jnp.issubdtype(a.dtype, jnp.inexact)]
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


def coarsest_rounding(*trees: Any) -> float:
    """The largest `epsilon` among some leaves, such as the values of a float32 network."""
    return max(epsilon(a.dtype) for a in jax.tree.leaves(trees))


def range_error(size: Array, terms: Array, count: int, dtype: DType) -> Array:
    """The relative error of a sum near the ends of the dtype's range.

    It has about this `size`, and `count` terms whose sizes add up to `terms`. Each may underflow,
    and is then flushed to zero. The error is infinite if a partial sum could overflow.
    """
    xp, limits = namespace(size, terms), np.finfo(dtype)
    lost = (count + 16) * (float(limits.tiny) / xp.where(size > 0, size, np.inf))
    return xp.where(terms > float(limits.max) / 16, np.inf, 4 * lost)


def at_precision(own: DType, dtype: DType) -> DType:
    """The dtype that is real or complex as `own` is, and has the precision of `dtype`."""
    real = real_dtype(dtype)
    return np.result_type(real, np.complex64) if own.kind == "c" else real


def with_precision(tree: Any, dtype: DType) -> Any:
    """Give every leaf the precision of `dtype`, as a strongly typed JAX array.

    Real leaves stay real. Weak and strong types would otherwise compile separately.
    """

    def convert(a: Array) -> Array:
        target = at_precision(a.dtype, dtype)
        if isinstance(a, jax.Array) and a.dtype == target and not getattr(a, "weak_type", False):
            return a
        if is_traced(a) or spans_devices(a):
            return jax.lax.convert_element_type(a, target)
        with np.errstate(over="ignore"):  # `range_error` reports it
            return to_device(np.asarray(a, target))

    return jax.tree.map(convert, tree)


def widen(tree: Any) -> Any:
    """NumPy leaves in double precision, which costs the host nothing."""
    return jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else np.asarray(a, np.result_type(a, np.float64)),
        tree,
    )
