"""Calling a user's function of x, however it is written, and refusing what it may not give."""

import contextlib
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, align, is_traced, kernel, namespace, with_rank
from jaxlag._base.devices import to_device
from jaxlag._base.precision import at_precision, exact_products, with_precision
from jaxlag._base.tracing import constant, peek, untraced_to_host, with_derivatives_of
from jaxlag._functions.samples import Samples
from jaxlag._reader import overflow

Forcing: TypeAlias = Callable[[Any], ArrayLike] | ArrayLike

SMALL_BLOCK, LARGE_BLOCK = 512, 4096
"""A search calls a function on one of these numbers of points. JAX compiles each operation of an
eager callable once for each shape, and that would otherwise cost far more than the solve."""

MUST_DECAY = (
    "make it finite on the whole domain. It must decay, or tend to the limit that far_field sets"
)


def block_for(members: int) -> int:
    """The block in which a search reads a batch of this size."""
    return LARGE_BLOCK if members <= 64 else SMALL_BLOCK


def sample(
    f: Forcing,
    x: Array,
    *,
    name: str = "f",
    differentiable: bool = True,
    wall: Array | float = 0.0,
    source: Forcing = None,
) -> Array:
    """The values of f at the 1-D points x, in any order, with shape `(..., len(x))`.

    A value that is not finite raises, unless it is traced or `overflow` forgives it. Those that are
    not `differentiable` are constants, and so concrete under a plain `grad`. `source` is the user's
    own function, if f is made from it.
    """
    values = sample_raw(f, x, name)
    if not callable(f):
        return values if differentiable else constant(values)
    if is_traced(values) and not differentiable:
        values = peek(values)
    if not is_traced(values) and checks.all_finite(values):
        return values
    distance = constant(x - wall)
    if is_traced(values) and differentiable:
        return _guard_gradient(lambda x: sample_raw(f, x, name), x, distance, values)
    values = _forgive(distance, values)
    if not is_traced(values):
        require_finite(name, values, peek(x), f if source is None else source)
    return values


def sample_held(name: str, coefficient: Forcing, x: Array) -> Array:
    """`sample_raw` for a coefficient, whose `Samples` keep their last value."""
    if isinstance(coefficient, Samples):
        x, last = align(x, untraced_to_host(coefficient.x)[-1:])
        x = namespace(x, last).minimum(x, last)
    return sample_raw(coefficient, x, name)


def sample_settled(function: Callable[[Array], Array], x: Array) -> Array:
    """A coefficient at increasing points. If it overflows once it has settled, its limit holds."""
    values = function(x)
    if not is_traced(values):
        values = values if checks.all_finite(values) else overflow.hold(peek(values))
        return values if isinstance(values, jax.Array) else to_device(values.copy())
    if (fine := overflow.has_gradient(function, x)) is None:
        return overflow.hold(values)
    held = overflow.hold(constant(values))
    safe = function(overflow.stop_short(x, held, fine))
    return with_derivatives_of(held, with_precision(safe, held.dtype))


def require_finite(
    name: str, values: Array, x: Array, f: Forcing = None, remedy: str = MUST_DECAY
) -> None:
    """Raise if concrete samples of f are not finite, and name the place nearest the wall."""
    values = checks.local_values(values)
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        nearest = np.argmin(np.asarray(x)[bad[:, -1]])
        *member, point = bad[nearest].tolist()
        found = f"{name} is {values[(*member, point)]} at x={x[point]:.6g}{in_member(member)}"
        refuse(f, float(x[point]), f"{found}: {remedy}.")


def in_member(index: Sequence[Any]) -> str:
    """How a message names the member, if there is a batch."""
    return f" in batch member {list(map(int, index))}" if index else ""


def refuse(f: Forcing, x: float, message: str) -> NoReturn:
    """Raise for a bad value at x. If that stands for a ValueError of f's own, raise that one."""
    try:
        with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError):
            _takes_arrays(f, x) or f(x)
    except ValueError as error:
        error.add_note(message)
        raise
    raise ValueError(message)


def _takes_arrays(f: Forcing, x: float) -> bool:
    """Whether `_call` would pass f arrays, and not one number at a time."""
    try:
        return not callable(f) or f(np.full(2, x)) is not None
    except (TypeError, ValueError, AttributeError) as error:
        return isinstance(error, AttributeError)


def no_limit(name: str, size: Array, remedy: str) -> str:
    """What to do about a function of this size on the probe's lattice, which does not decay."""
    earlier, last = (
        half.max() for half in np.array_split(size[..., -size.shape[-1] // 8 :], 2, -1)
    )
    if last > 1.1 * earlier:
        return f"{name} grows without bound, so subtract its asymptote and solve for the rest."
    return remedy


def require_resampling(f: Forcing, user: str, name: str = "f") -> None:
    """Refuse an array of samples where the points are not the solver's own nodes."""
    if not callable(f) and (shape := checks.numbers(name, f).shape)[-1:] not in [(), (1,)]:
        raise TypeError(
            f"{name} is an array of shape {shape}, but {user} needs it at points of its own: "
            "pass a callable or an Expansion."
        )


def sample_raw(f: Forcing, x: Array, name: str = "f") -> Array:
    """The values of f just as it gives them, finite or not, with shape `(..., len(x))`."""
    if not callable(f):
        return _spread(name, checks.numbers(name, f), x)
    with exact_products():
        values = _call(f, x, name)
    # A column, as a network with one output gives, looks like a batch of len(x) constants.
    if (
        len(x) > 2
        and values.shape[-2:] == (len(x), 1)
        and _call(f, x[1:], name).shape != values.shape
    ):
        raise ValueError(
            f"{name} has shape {values.shape} at {len(x)} points, but its last axis must run over "
            "them: drop that axis with [..., 0]."
        )
    return _spread(name, values, x)


def _call(f: Callable[[Array], ArrayLike], x: Array, name: str) -> Array:
    if is_traced(x):
        checks.require_function(name, f, "x")
        try:
            return checks.numbers(f"{name}(x)", f(x))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"{name} needs concrete points, but here they are traced: write it with jax.numpy."
            ) from error
    with np.errstate(all="ignore"):
        try:
            values = f(np.array(x))
        except AttributeError:  # such as `x.at`, which only a JAX array has
            values = f(jnp.asarray(x))
        except (TypeError, ValueError) as error:  # such as `math.exp(x)` or `if x < 1`
            checks.require_function(name, f, "x")
            values = _call_pointwise(f, x, error)
    return checks.numbers(f"{name}(x)", values)


def _call_pointwise(f: Callable[[Any], Any], x: Array, with_array: Exception) -> Array:
    """Call f on each number. Where `math` raises, NumPy would give NaN, and so does this."""

    def value(point: float) -> Any:
        try:
            return f(point)
        except Exception as error:
            if _progress(error) < _progress(with_array):  # so f does take arrays, and has a bug
                raise with_array from None
            if isinstance(error, ArithmeticError | ValueError):
                return np.nan
            raise

    values = np.stack(np.broadcast_arrays(*map(value, np.asarray(x).tolist())), -1)
    return values.astype(np.result_type(x.dtype, np.complex64 if values.dtype.kind == "c" else "f"))


def _progress(error: Exception) -> list[int]:
    """How far a callable had run when it raised."""
    return [line for _, line in traceback.walk_tb(error.__traceback__)][1:2]


def _spread(name: str, values: Array, x: Array) -> Array:
    if values.shape[-1:] == x.shape:
        return values
    if values.shape[-1:] not in [(), (1,)]:
        raise ValueError(
            f"{name} has shape {values.shape}, but its last axis must run over the {len(x)} points "
            f"at which it is sampled: give shape (..., {len(x)}), or c[..., None] for constants."
        )
    is_weak = getattr(values, "weak_type", False)
    if not is_traced(values) and values.size == 1:
        values = np.asarray(values, at_precision(values.dtype, x.dtype) if is_weak else None)
    elif is_weak:
        values = with_precision(values, x.dtype)
    return namespace(values).broadcast_to(values, values.shape[:-1] + x.shape)


@kernel()
def _forgive(distance: Array, values: Array) -> Array:
    return overflow.of_samples(distance, values).forgive(distance, values)


def _guard_gradient(f: Callable[[Array], Array], x: Array, distance: Array, values: Array) -> Array:
    """Derivatives come from a second call of f, which the compiler drops if there are none."""
    if (fine := overflow.has_gradient(f, x)) is None:
        return _forgive(distance, values)
    safe_x, skipped = _avoid_overflow(x, distance, constant(values), fine)
    return _merge(distance, constant(values), f(safe_x), skipped)


@jax.jit
def _avoid_overflow(x: Array, distance: Array, values: Array, fine: Array) -> tuple[Array, Any]:
    batch, harmless = tuple(range(values.ndim - 1)), overflow.of_samples(distance, values).excludes
    # A member that is NaN throughout stays NaN, and has no say in which points are skipped.
    spoilt = ~jnp.isfinite(values).any(-1, keepdims=True)
    skipped: Any = (~fine & ~spoilt).any(batch) & (harmless(distance) | spoilt).all(batch)
    return overflow.sidestep(x, skipped, fine.sum(batch).argmax()), skipped


@jax.jit
def _merge(distance: Array, values: Array, safe_values: Array, skipped: Array) -> Array:
    safe_values = jnp.where(with_rank(skipped, values.ndim), 0, safe_values)
    return with_derivatives_of(_forgive(distance, values), safe_values.astype(values.dtype))
