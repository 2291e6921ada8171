"""What `solve` knows of a forcing: its values on the probe's lattice, and a way to read more."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxlag._adapt.kinks import Curve
from jaxlag._base.arrays import Array, DType, is_traced, matmul, namespace, pad_last, with_rank
from jaxlag._base.cache import cached
from jaxlag._base.devices import replicated
from jaxlag._base.loops import ENTRIES, Members, over_rows, take
from jaxlag._base.precision import epsilon, real_dtype, widen, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, in_blocks, peek, with_derivatives_of
from jaxlag._functions.samples import Samples
from jaxlag._problems import forcing, overflow, probe, scales
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.scales import Scales
from jaxlag._solve.assembly import Task
from jaxlag._spectral import recurrence

STEPS_PER_OCTAVE = 16
"""A chosen β is a whole power of 2^(1/16), so that it maps the probe's lattice onto itself."""

LIMIT_ROUNDINGS = 4
"""f counts as having reached γ · far_field once it is within this many roundings of it."""

JUMP_ROUNDINGS = 16
"""A jump is located to within so many roundings, and at order 0 no solve smooths what is left."""

CANCELLED = 4.0
"""At order 0, f is often a sum of terms so many times its size, whose noise is no break."""

DATA_BLOCK = ENTRIES // 64
"""The values of large `Samples` that are read together. A solve needs 64 entries for each."""

_FIRST_OCTAVE, _MAX_TABLE_ENTRIES = -58, 5_000_000
"""The table of l_k starts where each is 1 to rounding, and takes at most 40 MB."""

Reading: TypeAlias = Callable[[Members], Array]
"""The excess at some points, for whichever members are asked for."""


class Evidence(NamedTuple):
    """The excess forcing, as the solve saw it and as it is.

    `f` holds the 2n + 1 coefficients of the interpolant, `before` the values on the lattice `x`
    from the wall, and `after` those on the lattice moved to the last edge. With pieces, `f_pieces`
    holds their coefficients, and `checks` the values at `check_points`. No member counts as
    smaller than `least`.
    """

    x: Array
    f: Array
    before: Array
    after: Array
    least: Array
    f_pieces: Array | None = None
    checks: Array | None = None


class Survey:
    """The excess f − a₀ · far_field of one call of `solve`.

    Where the values are known, as they are outside `jit` and `vmap`, the survey is `concrete`:
    its arrays are in NumPy and in double precision, and the search for n and β compiles nothing.

    Attributes:
        task: The task's numbers as constants.
        x: The lattice of distances from the wall.
        values: The excess there.
        peak: Its largest size, for each member.
        least: At order 0, the size that a member is judged by if it is smaller itself.
        scales: What the user's members are judged against.
        combines: Whether f is made of solutions, so that its corners are all breakpoints.
        rounding: The rounding unit of the result.
        margin: No point is read within this share of an edge.
        folded: Whether the batch begins with the sides of the whole line and their parities.
    """

    def __init__(
        self,
        f: Forcing,
        task: Task,
        glimpse: Array,
        *,
        concrete: bool,
        density: int = 0,
        folded: bool = False,
        least: Array | None = None,
        atol: float = 0.0,
    ) -> None:
        self.f, self.dtype, self.task = f, task.start.dtype, peek(task)
        self.rounding, self.folded = epsilon(self.dtype), folded
        self.margin = self.rounding * (1 if task.problem.r else JUMP_ROUNDINGS)
        self.noise = max(self.rounding, epsilon(glimpse.dtype))
        self.concrete = concrete and not is_traced(self.task)
        self.shape = np.broadcast_shapes(task.shape, glimpse.shape[:-1])
        self.members = math.prod(self.shape)
        self.block = forcing.LARGE_BLOCK if self.members <= 64 else forcing.SMALL_BLOCK
        self.density = density or probe.density(self.members)
        if self.concrete:
            self.task = widen(self.task)
        else:
            self.task = replicated(constant(task))
            self.density = min(self.density, probe.TRACED_DENSITY)
        self.x = self.cast(probe.lattice(self.density, self.dtype))
        self.values = self.read(self.points_after(self.task.start))
        self.peak = over_rows(lambda values: abs(values).max(-1), self.values)
        self.least: Array = np.asarray(0 if least is None else least, self.x.dtype)
        self.combines = least is not None
        if folded and not task.problem.r:  # one side may hold nothing but the other's rounding
            self.least = namespace(self.peak).maximum(self.least, self.peak.max(0))
        self.scales = self._scales(atol)

    def _scales(self, atol: float) -> Scales:
        task = self.task

        def read(distance: Array) -> Array:
            return self.read(task.start + distance)

        noisy = scales.are_noisy(read, self.x, self.values, task.tol, self.noise)
        noisy = namespace(noisy).broadcast_to(noisy & (not self.combines), self.shape)
        if self.folded:
            return scales.of(task.tol, atol, noisy.any((0, 1)), self.shape[2:], self.noise)
        return scales.of(task.tol, atol, noisy, self.shape, self.noise)

    @functools.cached_property
    def bulk(self) -> Array:
        """The farthest distance at which a member is still in its bulk."""
        return over_rows(functools.partial(probe.reach, self.x), self.values).max()

    def unfold(self, x: Any, member: Any) -> tuple[Any, list[int]]:
        """The user's x and batch index, for a point of this member."""
        member = np.asarray(member, int).tolist()
        return (x * (-1) ** member[0], member[2:]) if self.folded else (x, member)

    def cast(self, tree: Any) -> Any:
        """Give arrays the survey's precision and place."""
        return widen(tree) if self.concrete else with_precision(tree, self.dtype)

    def points_after(self, origin: Array) -> Array:
        """The lattice moved to `origin`, with no point rounded onto it."""
        return origin + namespace(origin, self.x).maximum(self.x, self.margin * abs(origin))

    def reading_after(self, origin: Array) -> Reading:
        """The excess on the lattice moved to `origin`."""
        if origin is self.task.start or (self.concrete and origin == self.task.start):
            return _held(self.values)
        return self.reading(self.points_after(origin))

    def curve(self) -> Curve:
        """The concrete excess, for a search of its jumps and kinks."""
        limit = abs(self.task.problem.a[0] * self.task.far_field).max()
        peak, cancelled = np.maximum(self.peak, self.least), CANCELLED * (not self.task.problem.r)
        inherited = self.peak.max() * self.scales.share.any()
        return Curve(self.read_raw, self.dtype, peak, self.noise, limit + inherited, cancelled)

    def remainder(self) -> Array:
        """For each member, what is left of the excess far out if it does not decay, and else 0."""
        stretch = 8 * self.density
        size = abs(self.values[..., -2 * stretch :])
        last, earlier = size[..., stretch:].max(-1), size[..., :stretch].max(-1)
        stays = (last > 0.9 * earlier) & (last > self.task.tol * self.peak)
        return namespace(size).where(stays, last, 0)

    def reading(self, x: Array) -> Reading:
        """The excess at the 1-D points x.

        A callable gives all its members at once. `Samples` give only those that are asked for, if
        they are large enough to repay compiling for one more shape.
        """
        if not (self.concrete and isinstance(self.f, Samples) and self.f.values.size > ENTRIES):
            return _held(self.read(x))
        data, points = peek(self.f), x.astype(self.dtype)
        knots = len(data.x)

        def spline(rows: Array) -> Array:
            return changed(data, values=rows)(points)

        def read(members: Members) -> Array:
            rows = take(data.values, members, 1)
            values = in_blocks(spline, 1 + DATA_BLOCK // knots, rows.reshape(-1, knots), axis=0)
            values = self._excess(values.reshape(*rows.shape[:-1], -1), x, self.task.of(members))
            return values if np.isfinite(values).all() else take(self.read(x), members, 1)

        return read

    def read(self, x: Array) -> Array:
        """The excess at the 1-D points x, as a constant."""
        if not self.concrete:  # whole, since the scan for β sorts the members
            return replicated(self.read_traced(x, self.task, differentiable=False))
        values = self.read_raw(x)
        if not np.isfinite(values).all():
            lattice, distance = self.x.astype(self.dtype), x - self.task.start

            # These points alone may not show that f has died away, but the lattice shows it.
            def forgive(values: Array, seen: Array) -> Array:
                return overflow.of_samples(lattice, seen).forgive(distance, values)

            values = over_rows(forgive, values, getattr(self, "values", values))
            if self.folded:
                for own, way in zip(values[:, 0], (1, -1), strict=True):
                    forcing.require_finite("f", own, way * x, distance=x)
            forcing.require_finite("f", values, x, self.f)
        return values

    def read_raw(self, x: Array) -> Array:
        """The concrete excess at x, finite or not."""

        def excess(x: Array) -> Array:
            return self._excess(widen(peek(forcing.sample_raw(self.f, x))), x, self.task)

        return in_blocks(excess, self.block, x.astype(self.dtype))

    def read_traced(self, x: Array, task: Task, *, differentiable: bool = True) -> Array:
        """The excess at x, as a function of all that f and the task depend on."""

        def excess(x: Array) -> Array:
            return self._excess(with_precision(forcing.sample_raw(self.f, x), self.dtype), x, task)

        x, wall = x.astype(self.dtype), peek(task.start)
        return forcing.sample(excess, x, wall=wall, differentiable=differentiable, source=self.f)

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


def _held(values: Array) -> Reading:
    return functools.partial(take, values, trailing=1)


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
