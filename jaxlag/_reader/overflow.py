"""The one policy for a formula that overflows far out, or is 0/0 next to the wall.

A value that is not finite is forgiven outside the stretch in which the function matters, and the
function's limit stands in for it. Inside that stretch it stays, to be refused or to spoil its own
batch member. Masking a NaN would leave a NaN in the gradient, so derivatives come from a call at
points that sidestep it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, is_traced, kernel, namespace, with_rank
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant

WALL_ROUNDINGS = 4
"""Within this many rounding units of the wall, 0/0 forms such as x / (eˣ − 1) are forgiven."""


class Support(NamedTuple):
    """The distances from the wall between which a function matters. They broadcast against it."""

    first: Array | float
    last: Array | float

    def excludes(self, distance: Array) -> Array:
        """Where the function does not matter."""
        distance = with_rank(distance, np.ndim(self.last))
        return (distance < self.first) | (distance > self.last)

    def forgive(self, distance: Array, values: Array) -> Array:
        """The values, with 0 in place of those that are not finite and do not matter."""
        xp = namespace(self, distance, values)
        return xp.where(self.excludes(distance) & ~xp.isfinite(values), 0.0, values)


@kernel()
def of_samples(distance: Array, values: Array) -> Support:
    """For a function that decays, and is known only where it is finite."""
    xp, x = namespace(distance, values), with_rank(distance, values.ndim)
    eps, finite = max(epsilon(distance.dtype), epsilon(values.dtype)), xp.isfinite(values)
    size = xp.where(finite, abs(values), 0)
    # Overflow has to come after a sample that shows the function to be negligible already.
    dead = finite & (x > _last_above(x, size, eps))
    first = WALL_ROUNDINGS * eps * _last_above(x, size, 0.1)
    return Support(first, xp.where(dead, x, np.inf).min(-1, keepdims=True))


def of_solution(distance: Array, size: Array, rounding: float) -> Support:
    """For an equation, which matters until its solution has only half its digits left."""
    return Support(0.0, _last_above(distance, size, rounding**0.5))


def _last_above(x: Array, size: Array, share: float) -> Array:
    above = size > share * size.max(-1, keepdims=True)
    return namespace(x, size).where(above, x, -np.inf).max(-1, keepdims=True)


def has_gradient(f: Callable[[Array], Array], x: Array) -> Array | None:
    """Where f and its slope are finite, or None if f uses NumPy on x or has no forward mode."""
    points = jnp.asarray(constant(x))
    try:
        value, slope = constant(jax.jvp(f, (points,), (jnp.ones_like(points),)))
    except Exception:
        return None
    return jnp.isfinite(value) & jnp.isfinite(slope)


def sidestep(points: Array, skipped: Any, spare: Array | int = 0) -> Array:
    """Put the `spare` point, along the last axis of `skipped`, in place of the skipped ones."""
    xp = jnp if is_traced(points, skipped, spare) else np
    other = xp.take(xp.asarray(points), xp.reshape(spare, 1), skipped.ndim - 1)
    return xp.where(skipped[(..., *[None] * (points.ndim - skipped.ndim))], other, points)


@kernel()
def hold(values: Array) -> Array:
    """For a coefficient at increasing points, which matters until it has settled to its limit."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    index = with_rank(np.arange(values.shape[-1], dtype=np.int32), values.ndim)
    end = xp.where(finite, values.shape[-1], index).min(-1, keepdims=True)
    last, before = (xp.where(index == end - k, values, 0).sum(-1, keepdims=True) for k in (1, 2))
    change = xp.where(finite, abs(values - last), 0).max(-1, keepdims=True)
    settled = (end > 1) & (change > 0) & _agree(last, before, change + abs(last))
    return xp.where(settled & ~finite, last, values)


@jax.jit
def stop_short(x: Array, held: Array, fine: Array) -> Array:
    """Increasing points x, stopped before a coefficient's slope overflows if it has settled."""
    batch, spoilt = tuple(range(held.ndim - 1)), ~jnp.isfinite(held).all(-1, keepdims=True)
    index, good = jnp.arange(len(x)), (fine | spoilt).all(batch)
    spare = jnp.maximum(jnp.where(good, len(x), index).min() - 1, 0)
    limit = jnp.where(with_rank(index == spare, held.ndim), held, 0).sum(-1, keepdims=True)
    settled = _agree(held, limit, abs(held).max(-1, keepdims=True)) | spoilt
    return sidestep(x, ~good & settled.all(batch), spare)


def _agree(first: Array, second: Array, size: Array) -> Array:
    return abs(first - second) <= WALL_ROUNDINGS * epsilon(size.dtype) * size
