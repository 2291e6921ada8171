"""Finding where a forcing lives, on a grid that no choice of β can move."""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, DType, kernel, namespace, with_rank
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant

OCTAVES = (-50, 62)
"""The probe runs from 2⁻⁵⁰ ≈ 1e-15 to 2⁶² ≈ 5e18, where x² is still finite in float32."""

DENSITY, TRACED_DENSITY = 128, 32
"""Its points in each factor of 2. Fewer under `jit` and `vmap`, which may hide a batch."""

DENSITIES = ((8, DENSITY), (256, 64), (np.inf, 16))
"""Pairs of the most members of a batch and its density, to keep the probe as cheap as the solve."""

OFFSET = 1.0013717
"""Keeps the probe off round numbers, where formulas such as sin(x − 1) / (x − 1) are 0/0."""

LAST_OCTAVES = 8
"""What a function does far out is read over this last stretch, which evens out an oscillation."""

BULK = 1e-3
"""The fraction of its peak below which a forcing has left its bulk."""

NARROWEST = 2.0**-30
"""No series resolves a detail finer than this fraction of the bulk, so none is reported."""

MANY_TURNS = 12
"""A function that turns more often than this may be too rough for a series."""


def density(members: int) -> int:
    """The points in each factor of 2 for a batch of this size."""
    return next(points for most, points in DENSITIES if members <= most)


def lattice(per_octave: int, dtype: DType) -> Array:
    """The geometric grid with this many points in each factor of 2."""
    steps = np.arange(OCTAVES[0] * per_octave, OCTAVES[1] * per_octave)
    return (OFFSET * np.exp2(steps / per_octave)).astype(dtype)


def cells(x: Array) -> Array:
    """The width that each point of a lattice stands for. The first reaches back to the wall."""
    return namespace(x).concatenate([x[:1], x[1:] * (x[2] / x[1] - 1)])


class Extent(NamedTuple):
    """Three lengths of a batch of forcings. All are 0 if every member is zero."""

    inner: Array
    """The shortest distance from the wall over which a member changes by a tenth of its peak."""
    bulk: Array
    """The farthest point at which a member is still in its bulk."""
    far: Array
    """The farthest point at which a member is above rounding."""


@kernel()
def extent(x: Array, values: Array) -> Extent:
    """Measure samples on the lattice. Members that hold a NaN are ignored."""
    xp = namespace(x, values)
    values = constant(values)
    bulk, far = (reach(x, values, share=s).max(initial=0) for s in (BULK, epsilon(values.dtype)))
    changed = abs(values - values[..., :1]) > 0.1 * abs(values).max(-1, keepdims=True)
    inner = xp.where(changed, with_rank(x, values.ndim), np.inf).min(initial=np.inf)
    return Extent(xp.clip(inner, NARROWEST * bulk, bulk), bulk, far)


def turns(values: Array, share: Array | float) -> int:
    """How often one member's values turn, in steps of more than this share of their peak."""
    steps = np.diff(values.real)
    return len(np.flatnonzero(np.diff(np.sign(steps)[abs(steps) > share * abs(values).max()])))


def is_singular(size: Array) -> Array:
    """Whether each member, of these sizes on the lattice, still grows at the wall."""
    return size[..., 0] > 1.01 * size[..., size.shape[-1] // 100]


@kernel("share")
def reach(x: Array, values: Array, *, share: float = BULK) -> Array:
    """For each member, the farthest point of the lattice at which it has this share of its peak."""
    xp, x, size = namespace(x, values), with_rank(x, values.ndim), abs(values)
    # A singularity at the wall has no peak. Its size is read where it carries the most mass.
    heaviest = xp.take_along_axis(size, (size * (x / x.max())).argmax(-1)[..., None], -1)
    peak = xp.where(is_singular(size)[..., None], heaviest, size.max(-1, keepdims=True))
    return xp.where(size > share * peak, x, 0).max(-1)
