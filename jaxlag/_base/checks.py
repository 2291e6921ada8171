"""Input checks. A concrete bad value raises; a traced one turns its batch member into NaN."""

import inspect
import operator
import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, ArrayLike, Shape, is_traced, namespace
from jaxlag._base.devices import concretely, spans_devices, spans_processes, to_device
from jaxlag._base.pytree import PyTree

MAX_DEGREE = 20_000
"""The largest n. Finding the nodes costs O(n²), about a minute at this size."""

MAX_NODES = 2 * MAX_DEGREE + 1
"""The paper's number of nodes at that n."""

MAX_ORDER = 32
"""The highest derivative. Each one magnifies rounding, and by this one hardly a digit is left."""

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'

_PASS_NUMBERS = "pass a number or an array of numbers"
_PASS_SECONDS = "pass numbers in a unit of your choice, as in (t - t[0]) / np.timedelta64(1, 's')"


def count(name: str, value: Any, *, least: int = 0, most: int = MAX_DEGREE) -> int:
    """Check a size, which has to be a concrete integer."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it sets a shape: pass it as a static Python int.")
    if isinstance(value, bool) or not _is_integer(value):
        raise TypeError(
            f"{name}={describe(value)} is not an integer: pass an int from {least} to {most}."
        )
    if not least <= value <= most:
        raise ValueError(f"{name}={value} is out of range: pass an int from {least} to {most}.")
    return operator.index(value)


def derivative_order(value: Any) -> int:
    """Check the order of a derivative."""
    return count("order", value, most=MAX_ORDER)


def _is_integer(value: Any) -> bool:
    try:
        operator.index(value)
    except TypeError:
        return False
    return True


def numbers(name: str, value: ArrayLike, *, real: bool = False) -> Array:
    """Convert to an inexact array. Python scalars stay weakly typed, and NumPy stays NumPy."""
    array: Array
    if type(value) in (int, float, complex):
        array = to_device(value * 1.0)
    elif isinstance(value, jax.Array):
        array = value
    elif is_traced(value):
        with jax.numpy_dtype_promotion("standard"):
            array = jnp.asarray(value)
    else:
        array = _from_host(name, value)
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        array = (array if is_traced(array) else np.asarray(array)).astype(jnp.result_type(float))
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        raise TypeError(f"{name}={describe(value)} is not numeric: {_PASS_NUMBERS}.")
    if real and array.dtype.kind == "c":
        raise TypeError(f"{name}={describe(array)} is complex: pass real numbers.")
    return array


def _from_host(name: str, value: Any) -> Array:
    """Whatever NumPy can read, as a plain array of a dtype that JAX takes."""
    if callable(value):
        raise TypeError(
            f"{name}={describe(value)} is not numeric, but a function: {_PASS_NUMBERS}, such as "
            "its values u(x)."
        )
    try:
        masked = np.ma.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name}={describe(value)} is ragged: give its rows one length."
        ) from error
    array = np.asarray(masked)
    if np.ma.is_masked(masked):
        raise ValueError(
            f"{name} has {np.ma.count_masked(masked)} masked value(s), the first at index "
            f"{np.argwhere(masked.mask)[0].tolist()}: drop those points, or fill them in."
        )
    if array.dtype.kind in "mM":
        raise TypeError(f"{name}={describe(array)} holds dates or durations: {_PASS_SECONDS}.")
    if array.dtype == object:
        try:
            array = np.asarray(np.positive(array), complex)  # unary + refuses text
        except TypeError as error:
            raise TypeError(
                f"{name}={describe(value)} is not numeric, or has missing values ({error}): "
                f"{_PASS_NUMBERS}, and drop or fill any gaps. For dates or durations, "
                f"{_PASS_SECONDS}."
            ) from error
        array = array if array.imag.any() else array.real
    widest = {"f": "f8", "c": "c16"}.get(array.dtype.kind, array.dtype)
    return array.astype(min(array.dtype.newbyteorder("="), np.dtype(widest)), copy=False)


def leaf(name: str, value: ArrayLike, *, real: bool = False) -> Array:
    """Convert to a JAX array that the caller cannot change."""
    array = numbers(name, value, real=real)
    # On a CPU `device_put` may share the memory of a NumPy array.
    return array if isinstance(array, jax.Array) else to_device(array.copy())


def parameter(name: str, value: ArrayLike, *, real: bool = False) -> Array:
    """Convert to a finite JAX array, fit to be a leaf."""
    array = leaf(name, value, real=real)
    if not is_traced(array) and not all_finite(array):
        host = local_values(array)
        require(np.isfinite(host), name, host, "is not finite: pass finite numbers")
    return array


def scaling_factor(value: ArrayLike, *, scalar: bool = True) -> Array:
    """Check β."""
    beta = parameter("beta", value, real=True)
    if scalar and beta.ndim:
        raise ValueError(f"beta has shape {beta.shape}: pass a scalar, or use jax.vmap over beta.")
    if not is_traced(beta):
        host = local_values(beta)
        require(host > 0, "beta", host, "is not positive: pass beta > 0, about 4 / decay length")
    return beta


def fixed_number(name: str, value: Any) -> float:
    """Check a real number that selects an algorithm, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it must be static: pass a Python float.")
    if np.ndim(value):
        raise ValueError(f"{name} has shape {np.shape(value)}: pass a single number.")
    parameter(name, value, real=True)
    return float(value)


def require(ok: ArrayLike, name: str, value: ArrayLike, complaint: str) -> None:
    """Raise a ValueError that shows the first entry of `value` at which `ok` fails."""
    if np.all(ok):
        return
    index = tuple(int(i) for i in np.argwhere(~np.asarray(ok))[0])
    member = f" (at index {', '.join(map(str, index))})" if index else ""
    raise ValueError(f"{name}={np.broadcast_to(value, np.shape(ok))[index]!s}{member} {complaint}.")


def require_function(name: str, function: Any, *arguments: str) -> None:
    """Refuse what cannot be called with these arguments."""
    listed = ", ".join(arguments)
    if not callable(function):
        raise TypeError(
            f"{name}={describe(function)} is not callable: pass a function of ({listed})."
        )
    if not takes(function, len(arguments)):
        own = ", ".join(inspect.signature(function).parameters)
        raise TypeError(
            f"{name} takes ({own}), but it is called with ({listed}): pass a function of just "
            "those, and close over anything else."
        )


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function takes so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in function may have no signature
        pass
    return True


def batch_shape(**shapes: Shape) -> Shape:
    """Broadcast the batch shapes of named arguments."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Give them equal lengths, or add an "
            "axis with [:, None] to get every combination."
        ) from None


def local_values(array: Array) -> np.ndarray:
    """A NumPy view of a concrete array, or of the shards of it that this process holds."""
    if isinstance(array, jax.Array) and spans_processes(array):
        return np.concatenate([shard.data for shard in array.addressable_shards])
    return np.asarray(array)


def all_finite(array: Array, *, first_only: bool = False) -> bool:
    """Whether a concrete array is finite, or the first entry of each row is.

    Each device examines its own shard, and on a CPU nothing is copied or dispatched.
    """
    if isinstance(array, jax.Array) and spans_devices(array):
        return all(all_finite(s.data, first_only=first_only) for s in array.addressable_shards)
    if not isinstance(array, jax.Array) or next(iter(array.devices())).platform == "cpu":
        array = np.asarray(array)
        return bool(np.isfinite(array[..., :1] if first_only else array).all())
    return concretely(lambda: bool(jnp.isfinite(array[..., :1] if first_only else array).all()))


def poison(value: Array, ok: Array) -> Array:
    """NaN where `ok` fails. A product, unlike a `where`, makes the gradient NaN there too."""
    return value * namespace(value, ok).where(ok, 1.0, np.nan).astype(value.dtype)


def positive(beta: Array) -> Array:
    """β, or NaN where it is not a positive number."""
    return poison(beta, (beta > 0) & (beta < np.inf))


def describe(value: Any) -> str:
    """A few characters on a value of any size, for messages and reprs."""
    if isinstance(value, PyTree):
        return repr(value)
    if not hasattr(value, "shape") or not hasattr(value, "item"):
        shape = getattr(value, "shape", None)
        return reprlib.repr(value) if shape is None else f"{type(value).__name__}{list(shape)}"
    if value.shape or is_traced(value):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    item = value.item()
    return f"{item:.6g}" if isinstance(item, int | float | complex) else reprlib.repr(item)
