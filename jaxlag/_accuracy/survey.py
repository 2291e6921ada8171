"""What `solve` knows of a forcing: its values on the probe's lattice, and a way to read more."""

import functools
import math
from typing import Any

import numpy as np

from jaxlag._accuracy.kinks import Curve
from jaxlag._accuracy.search import STEPS_PER_OCTAVE
from jaxlag._base.arrays import Array, DType, is_traced, matmul, namespace, pad_last, with_rank
from jaxlag._base.cache import cached
from jaxlag._base.devices import replicated
from jaxlag._base.precision import epsilon, real_dtype, widen, with_precision
from jaxlag._base.tracing import constant, peek, with_derivatives_of
from jaxlag._diagonal.assembly import Task
from jaxlag._laguerre import recurrence
from jaxlag._problems import forcing, probe
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.samples import Samples

DENSITIES = ((8, 128), (256, 64), (math.inf, 16))
"""For a batch of up to so many members, the probe has so many points in each factor of 2."""

TRACED_DENSITY = 32
"""Under `jit` and `vmap`, where the size of the batch may be hidden."""

LIMIT_ROUNDINGS = 4
"""f counts as having reached γ · far_field once it is within this many roundings of it."""

_FIRST_OCTAVE = -58
_MAX_TABLE_ENTRIES = 5_000_000


class Survey:
    """The excess f − a₀ · far_field of one call of `solve`.

    Where the values are known, as they are outside `jit` and `vmap`, the survey is `concrete`:
    its arrays are in NumPy and in double precision, and the search for n and β compiles nothing.

    Attributes:
        task: The task's numbers as constants.
        x: The lattice of distances from the wall.
        values: The excess there.
        rounding: The rounding unit of the result.
    """

    def __init__(
        self, f: Forcing, task: Task, glimpse: Array, *, concrete: bool, density: int = 0
    ) -> None:
        self.f, self.dtype = f, task.start.dtype
        self.rounding = epsilon(self.dtype)
        self.noise = max(self.rounding, epsilon(glimpse.dtype))
        self.task = peek(task)
        self.concrete = concrete and not is_traced(self.task)
        self.shape = np.broadcast_shapes(task.shape, glimpse.shape[:-1])
        self.members = math.prod(self.shape)
        self.block = forcing.LARGE_BLOCK if self.members <= 64 else forcing.SMALL_BLOCK
        self.density = density or next(d for most, d in DENSITIES if self.members <= most)
        if self.concrete:
            self.task = widen(self.task)
        else:
            self.task, self.density = replicated(constant(task)), min(self.density, TRACED_DENSITY)
        self.x = self.cast(probe.lattice(self.density, self.dtype))
        self.values = self._sample(self.points_after(self.task.start), self.task, False)
        self.extent = probe.extent(self.x, self.values)
        self._after: tuple[Any, Array] = self.task.start, self.values

    def cast(self, tree: Any) -> Any:
        """Give arrays the survey's precision and place."""
        return widen(tree) if self.concrete else with_precision(tree, self.dtype)

    def points_after(self, origin: Array) -> Array:
        """The lattice moved to `origin`, with no point rounded onto it."""
        return origin + namespace(origin, self.x).maximum(self.x, self.rounding * abs(origin))

    def values_after(self, origin: Array) -> Array:
        """The excess on the lattice moved to `origin`."""
        if not (origin is self._after[0] or (self.concrete and origin == self._after[0])):
            self._after = origin, self.read(self.points_after(origin))
        return self._after[1]

    def curve(self) -> Curve:
        """The concrete excess, for a search of its jumps and kinks."""
        limit = abs(self.task.problem.a[0] * self.task.far_field).max()
        return Curve(self.read_raw, self.dtype, abs(self.values).max(-1), self.noise, limit)

    def remainder(self) -> Array:
        """For each member, what is left of the excess far out if it does not decay, and else 0."""
        size, stretch = abs(self.values), 8 * self.density
        last, earlier = size[..., -stretch:].max(-1), size[..., -2 * stretch : -stretch].max(-1)
        stays = (last > 0.9 * earlier) & (last > self.task.tol * size.max(-1))
        return namespace(size).where(stays, last, 0)

    def read(self, x: Array) -> Array:
        """The excess at the 1-D points x, as a constant."""
        if not self.concrete:
            return self._sample(x, self.task, False)
        values = self.read_raw(x)
        if not np.isfinite(values).all():
            # These points alone may not show that f has died away, but the lattice has shown it.
            distance, (_, bulk, far) = x - self.task.start, self.extent
            harmless = (distance > far) | (distance < forcing.WALL_ROUNDINGS * self.noise * bulk)
            values = np.where(harmless & ~np.isfinite(values), 0, values)
            forcing.require_finite("f", values, x, self.f)
        return values

    def read_raw(self, x: Array) -> Array:
        """The concrete excess at x, finite or not."""
        return self._excess(self._in_blocks(x), x, self.task)

    def read_live(self, x: Array, task: Task) -> Array:
        """The excess at x, differentiable in all that f and the task depend on."""
        return self._sample(x, task, True)

    def _sample(self, x: Array, task: Task, live: bool) -> Array:
        if self.concrete and not live:
            return forcing.sample(self.read_raw, x, wall=task.start, source=self.f)

        def excess(x: Array) -> Array:
            return self._excess(with_precision(forcing.sample_raw(self.f, x), self.dtype), x, task)

        x = x.astype(self.dtype)
        values = forcing.sample(
            excess, x, wall=peek(task.start), differentiable=live, source=self.f
        )
        # The scan for β sorts the members.
        return values if live else replicated(values)

    def _in_blocks(self, x: Array) -> Array:
        read = functools.partial(forcing.sample_raw, self.f)
        return widen(forcing.in_blocks(read, x.astype(self.dtype), self.block))

    def _excess(self, values: Array, x: Array, task: Task) -> Array:
        if not is_traced(task.far_field) and not np.asarray(task.far_field).any():
            return values
        xp = namespace(values, task)
        limit = (task.problem.a[0] * task.far_field)[..., None]
        if isinstance(self.f, Samples):
            limit = xp.where(x.astype(self.dtype) > peek(self.f.x)[-1], 0, limit)
        excess = values - limit
        reached = abs(excess) <= LIMIT_ROUNDINGS * self.noise * abs(limit)
        return with_derivatives_of(xp.where(reached, 0, excess), excess)


def on_lattice(c: Array, steps: Array, density: int) -> Array:
    """Σ c_k l_k(βx) on the lattice, for β = 2^(steps/16) broadcast against c's batch.

    Such a β only shifts the lattice, so one cached table of l_k serves them all.
    """
    xp = namespace(c, steps)
    table = _lattice_table(c.shape[-1] - 1, density, real_dtype(c.dtype))
    points = np.arange((probe.OCTAVES[1] - probe.OCTAVES[0]) * density, dtype=np.int32)
    shift = steps * (density // STEPS_PER_OCTAVE) + (probe.OCTAVES[0] - _FIRST_OCTAVE) * density
    index = xp.clip(points + shift[..., None], 0, table.shape[-1] - 1)
    values = matmul(c, table)
    if index.ndim == 1:
        return xp.take(values, index, -1)
    return xp.take_along_axis(values, with_rank(index, values.ndim), -1)


def fits_lattice_table(n: int, density: int) -> bool:
    """Whether the table behind `on_lattice` is small enough to be worth building."""
    return (n + 1) * _table_points(n, density) <= _MAX_TABLE_ENTRIES


def _table_points(n: int, density: int) -> int:
    return math.ceil((math.log2(recurrence.extinction(n)) - _FIRST_OCTAVE) * density)


@cached
def _lattice_table(n: int, density: int, dtype: DType) -> Array:
    t = probe.OFFSET * np.exp2(_FIRST_OCTAVE + np.arange(_table_points(n, density)) / density)
    return pad_last(recurrence.table(n, t), 0, 1).astype(dtype)
