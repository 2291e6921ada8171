"""A function that has to decay, as the probe's lattice shows it: its size, reach and limit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.devices import replicated
from jaxlag._base.loops import ENTRIES, Members, over_rows, take
from jaxlag._base.precision import epsilon, widen, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import in_blocks, peek
from jaxlag._functions.samples import Samples
from jaxlag._reader import forcing, overflow, probe, scales
from jaxlag._reader.kinks import Curve
from jaxlag._reader.reader import Excess

DATA_BLOCK = ENTRIES // 64
"""The values of large `Samples` that are read together. A solve needs 64 entries for each."""


Rows: TypeAlias = Callable[[Members], Array]
"""The excess at some points, for whichever members are asked for."""


class Profile:
    """A frozen reader's excess past the wall at `start`, with `density` points in each octave.

    No point is read within `roundings` of an edge.

    Attributes:
        x: The lattice of distances from the wall.
        values: The excess there.
        peak: Its largest size, for each member.
    """

    def __init__(self, f: Excess, start: Array, density: int, roundings: int = 1) -> None:
        self.f, self.start, self.density = f, start, density
        self.margin = roundings * epsilon(f.dtype)
        self.x = self.cast(probe.lattice(density, f.dtype))
        self.values = self.read(self.points_after(start))
        self.peak = over_rows(lambda values: abs(values).max(-1), self.values)

    def cast(self, a: Array) -> Array:
        """An array in the reader's precision and place."""
        return widen(a) if self.f.host else with_precision(a, self.f.dtype)

    def points_after(self, origin: Array) -> Array:
        """The lattice moved to `origin`, with no point rounded onto it."""
        return origin + namespace(origin, self.x).maximum(self.x, self.margin * abs(origin))

    def read(self, x: Array) -> Array:
        """The excess at 1-D points, as a constant. Overflow where it has died away is forgiven."""
        if not self.f.host:  # whole, since the scan for β sorts the members
            return replicated(self.f.guarded(x, self.start, differentiable=False))
        values = self.f(x)
        if np.isfinite(values).all():
            return values
        lattice, distance = self.x.astype(self.f.dtype), x - self.start

        # These points alone may not show that f has died away, but the lattice shows it.
        def forgive(values: Array, seen: Array) -> Array:
            return overflow.of_samples(lattice, seen).forgive(distance, values)

        values = over_rows(forgive, values, getattr(self, "values", values))
        self.f.require_finite(x, values, forcing.MUST_DECAY)
        return values

    def rows(self, x: Array) -> Rows:
        """`read`, to be taken a few members at a time.

        A callable gives all its members at once. `Samples` give only those that are asked for, if
        they are large enough to repay compiling for one more shape.
        """
        f = self.f
        is_large = isinstance(f.f, Samples) and f.f.values.size > ENTRIES
        if not (f.host and is_large and f.fold.sides == 1):
            return functools.partial(take, self.read(x), trailing=1)
        data, points = peek(f.f), x.astype(f.dtype)
        knots = len(data.x)

        def spline(rows: Array) -> Array:
            return changed(data, values=rows)(points)

        def read(members: Members) -> Array:
            rows = take(data.values, members, 1)
            values = in_blocks(spline, 1 + DATA_BLOCK // knots, rows.reshape(-1, knots), axis=0)
            factor: Any = f.factor
            factor = dataclasses.replace(factor, f=take(factor.f, members, 1))
            own = dataclasses.replace(f, limits=[take(f.limits[0], members)], factor=factor)
            values = own.less_limit(values.reshape(*rows.shape[:-1], -1), 0, x)
            return values if np.isfinite(values).all() else take(self.read(x), members, 1)

        return read

    @functools.cached_property
    def bulk(self) -> Array:
        """The farthest distance at which a member is still in its bulk."""
        return over_rows(functools.partial(probe.reach, self.x), self.values).max()

    def are_noisy(self, tol: Array) -> Array:
        """Which members carry the rounding of the largest."""

        def read(distance: Array) -> Array:
            return self.read(self.start + distance)

        return scales.are_noisy(read, self.x, self.values, tol, self.f.rounding)

    def curve(self) -> Curve:
        """The excess on the host, for a search of its jumps and kinks."""
        return Curve(self.f, self.f.dtype, self.peak, self.f.rounding)

    def remainder(self, tol: Array | float) -> Array:
        """For each member, what is left of the excess far out if it does not decay, and else 0."""
        stretch = probe.LAST_OCTAVES * self.density
        size = abs(self.values[..., -2 * stretch :])
        last, earlier = size[..., stretch:].max(-1), size[..., :stretch].max(-1)
        return namespace(size).where((last > 0.9 * earlier) & (last > tol * self.peak), last, 0)
