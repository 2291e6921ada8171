"""What the error of a member or a field is relative to: its own size, unless that is too little.

A transform across a batch leaves the rounding of its largest member in all the others, and no
solve can win those digits back. Such a member is judged against the largest. One that is merely
small, as it may be in other units, is still judged against itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, Shape, namespace

INHERITED = 1000
"""What a member inherits from the largest is within this factor of one rounding of that."""

VISIBLE = 30
"""Noise matters once it is this many times a member's own rounding, and `tol` over this."""

CLUSTER = 8
"""The points in a row whose third differences show noise, after Moré and Wild (2011)."""


class Scales(NamedTuple):
    """The least sizes against which the members of a batch are judged."""

    absolute: Array
    """`atol / tol`."""
    share: Array
    """For each member, the share of the largest member's size. It is 0 unless it is noisy."""

    def raised(self, size: Array) -> Array:
        """The sizes to judge by. The members run over the axes on which `share` has them."""
        xp = namespace(self, size)
        axes = tuple(axis for axis in range(-self.share.ndim, 0) if self.share.shape[axis] > 1)
        largest = xp.where(size < np.inf, size, 0).max(axes, keepdims=True)
        return xp.maximum(size, xp.maximum(self.absolute, self.share * largest).astype(size.dtype))

    def weights(self, size: Array) -> Array:
        """The factors from errors relative to these sizes to the errors that count."""
        raised = self.raised(size)
        return namespace(raised).where(raised > size, size / raised, 1)


OWN_SIZES = Scales(np.zeros((), np.float32), np.zeros((), np.float32))
"""Each member is judged against itself."""


def of(tol: Array, atol: float, noisy: Array, shape: Shape, rounding: float) -> Scales:
    """The scales of a batch of this shape, of which some members are `noisy`."""
    xp = namespace(noisy, tol)
    share = xp.minimum(INHERITED * rounding / tol, 1)
    return Scales(atol / tol, xp.broadcast_to(noisy * share, shape))


def clusters(x: Array, rounding: float) -> Array:
    """Beside each point a row of them, too close for a smooth function to have third differences.

    Their spacing has few digits, so that it is exactly even.
    """
    xp = namespace(x)
    spacing = 37 * xp.exp2(xp.floor(xp.log2(abs(x) * rounding**0.5 / 256)))
    return x[..., None] + spacing[..., None] * np.arange(CLUSTER, dtype=x.dtype)


def noise(values: Array) -> Array:
    """About the largest rounding in values on `clusters`, which lie along the last two axes."""
    xp = namespace(values)
    return xp.nan_to_num(abs(xp.diff(values, 3)), posinf=0).max((-1, -2)) / 4


def are_noisy(
    read: Callable[[Array], Array], x: Array, values: Array, tol: Array, rounding: float
) -> Array:
    """Which members of a function carry the rounding of the largest.

    It has these `values` at the increasing distances x, and `read` gives it at any others.
    """
    xp = namespace(x, values)
    sizes = xp.nan_to_num(abs(values), posinf=0)
    peaks, envelope = sizes.max(-1), sizes.reshape(-1, len(x)).max(0)
    inherited = rounding * peaks.max()
    if peaks.size == 1 or (xp is np and tol * peaks.min() > VISIBLE * INHERITED * inherited):
        return np.zeros(peaks.shape, bool)
    # Next to the wall nothing changes, so nothing is rounded differently.
    last = xp.where(envelope > envelope.max() / 2, x, 0).max()
    points = clusters(last * np.array([1, 0.7, 0.3], x.dtype), rounding)
    found = noise(read(points.reshape(-1)).reshape(*peaks.shape, *points.shape))
    visible = found > peaks * xp.maximum(VISIBLE * rounding, tol / VISIBLE)
    foreign = (found > inherited / INHERITED) | (peaks < INHERITED * inherited)
    return visible & foreign & (found < INHERITED * inherited)
