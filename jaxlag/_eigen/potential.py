"""A potential, which unlike a forcing may grow without bound or be infinite."""

import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, namespace
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant, in_blocks, peek
from jaxlag._problems import forcing, overflow, probe
from jaxlag._problems.forcing import Forcing

LIMIT_OCTAVES = 8
"""V(∞) is the least value over this last stretch of the lattice."""

ZOOMS, ZOOM_POINTS = 4, 4
"""So many of the sharpest dips in V get so many octaves' worth of extra points. With them the
lattice's 112 octaves make a power of 2, as `level_count` needs."""


class Potential:
    """V as a function of the distance from the wall, surveyed once on the probe's lattice.

    A formula may be NaN where it overflows far out, or is 0/0 next to the wall. The nearest
    good value holds there.

    Attributes:
        edges: 0 and then the lattice, refined in the sharpest wells.
        values: V in the middle of each cell.
        limit: V(∞), above which no state is bound.
        valid: The first and last distances at which the formula gives a value.
    """

    def __init__(self, function: Forcing, start: Array, density: int, *, concrete: bool) -> None:
        self.function, self.start, self.concrete = function, start, concrete
        self.dtype: DType = start.dtype
        lattice = probe.lattice(density, np.dtype(np.float64) if concrete else self.dtype)
        self._survey(np.pad(lattice, (1, 0)))
        self.limit = self.values[-LIMIT_OCTAVES * density :].min()
        self._survey(_refine(self.edges, self.values, ZOOM_POINTS * density))

    def _survey(self, edges: Array) -> None:
        self.middles = middles = (edges[1:] + edges[:-1]) / 2
        values = self._raw(middles)
        xp, good = namespace(values), values > -np.inf
        first, last = good.argmax(), len(good) - 1 - good[::-1].argmax()
        self.edges, self.values = edges, values[xp.clip(np.arange(len(good)), first, last)]
        self.valid = xp.asarray(middles)[first], xp.asarray(middles)[last]

    def __call__(self, distance: Array) -> Array:
        """V at distances of any shape, as a constant."""
        values = self._raw(distance.reshape(-1)).reshape(distance.shape)
        forgiven = overflow.Life(0.0, self.valid[1]).forgive(distance, values, self.values[-1])
        return namespace(forgiven).where(values == np.inf, values, forgiven)  # a hard wall

    def _raw(self, distance: Array) -> Array:
        x = (self.start + distance).astype(self.dtype)
        if not self.concrete:
            return constant(jnp.asarray(sample(self.function, x), self.dtype))
        return in_blocks(lambda x: sample(self.function, x), forcing.LARGE_BLOCK, x)


def _refine(edges: Array, values: Array, points: int) -> Array:
    """Add points around the local minima that are narrowest for their cells."""
    xp, centre = namespace(values), values[2:-2]
    sides = xp.minimum(values[:-4], values[4:])
    lowest = (centre < values[1:-3]) & (centre <= values[3:-1])
    dip = lowest & (sides - centre > 1e3 * epsilon(values.dtype) * abs(centre))
    # The flank of a deep well may be all that shows, so a dip counts by its shape, not its depth.
    bend = (values[1:-3] + values[3:-1] - 2 * centre) / (values[:-4] + values[4:] - 2 * centre)
    cell = xp.argsort(xp.where(dip, -bend, 0))[:ZOOMS]
    low, high = xp.asarray(edges)[cell + 1, None], xp.asarray(edges)[cell + 4, None]
    extra = low + (high - low) * ((np.arange(points) + 0.5) / points).astype(edges.dtype)
    return xp.sort(xp.concatenate([edges, extra.reshape(-1)]))


def sample(function: Forcing, x: Array) -> Array:
    """V at the 1-D points x, just as the user's function gives it."""
    values = checks.numbers("potential", forcing.sample_raw(function, x, "potential"), real=True)
    if values.ndim > 1:
        raise ValueError(
            f"potential has shape {values.shape} at {len(x)} points: return one value for each "
            "point, and use jax.vmap for a batch of potentials."
        )
    return values


def sample_live(function: Forcing, x: Array, known: Array, held: Array) -> Array:
    """The `known` values of V at x, with derivatives in all that V depends on, except if `held`."""
    if (fine := overflow.has_gradient(lambda x: sample(function, x), peek(x))) is None:
        fine = jnp.isfinite(constant(sample(function, peek(x))))
    usable = peek(fine & ~held)
    values = sample(function, overflow.sidestep(x, ~usable, usable.argmax()))
    return jnp.where(usable, values.astype(known.dtype), known)
