"""One problem in time, as the user posed it, and how its functions are read."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, DType, Shape, is_traced, join
from jaxlag._base.checks import poison
from jaxlag._base.precision import epsilon, real_dtype, widen, with_precision
from jaxlag._base.tracing import constant, in_blocks, peek
from jaxlag._evolve.inputs import Inputs, WallData
from jaxlag._functions.samples import Samples
from jaxlag._problems import transport
from jaxlag._problems.transport import NAMES, Transport, is_uniform
from jaxlag._reader import forcing, overflow
from jaxlag._reader.forcing import LARGE_BLOCK, SMALL_BLOCK, Forcing


class Numbers(NamedTuple):
    """The times as a 1-D array, the wall's place, the far field, and the condition at time 0."""

    t: Array
    start: Array
    far: Array
    wall: WallData


class Model(NamedTuple):
    """∂u/∂t + L u = forcing. Its functions are read at distances from the wall."""

    u0: Forcing
    operator: Transport
    numbers: Numbers
    drive: Inputs | None
    """None if the problem is linear and its data are constant."""
    shape: Shape
    dtype: DType
    live: bool = True
    """Whether what is read can be differentiated."""
    host: bool = False
    """Whether it is read into NumPy, in double precision."""

    @property
    def real(self) -> DType:
        """The precision of the user's functions."""
        return real_dtype(self.dtype)

    @property
    def rounding(self) -> float:
        """The rounding unit of that precision."""
        return epsilon(self.dtype)

    def frozen(self, host: bool) -> "Model":
        """The same problem, hidden from differentiation."""
        numbers = widen(peek(self.numbers)) if host else constant(self.numbers)
        drive = self.drive and self.drive.frozen(host)
        return self._replace(numbers=numbers, drive=drive, live=False, host=host)

    def settle(self, a: Array) -> Array:
        """An array in the precision of the solves, and a constant unless the model is `live`."""
        if self.host:
            return widen(peek(a))
        a = a if self.live else constant(a)
        if is_traced(a):
            return with_precision(a, self.dtype)
        return np.asarray(a, np.result_type(self.real, 1j if a.dtype.kind == "c" else 1))

    def places(self, distance: Array) -> Array:
        """x, in the user's precision."""
        return (self.numbers.start + distance).astype(self.real)

    def excess_at(self, x: Array) -> Array:
        """u0 − far_field just as its formula gives it."""
        values, far = forcing.sample_raw(self.u0, x, "u0"), self.numbers.far[..., None]
        if isinstance(self.u0, Samples):  # which are at their limit past the last point
            far = far * (x <= self.settle(self.u0.x)[-1])
        return (self.settle(values) if self.host else values) - far

    def raw_excess(self, distance: Array) -> Array:
        """u0 − far_field at distances, finite or not, on the host."""
        return in_blocks(self.excess_at, _block(distance), self.places(distance))

    def excess(self, distance: Array) -> Array:
        """u0 − far_field at distances, with 0 where it overflows once it has died away."""
        if self.host:
            values = self.raw_excess(distance)
            return overflow.of_samples(distance, values).forgive(distance, values)
        x = self.places(distance)
        options: Any = {"differentiable": self.live, "wall": self.numbers.start, "source": self.u0}
        return self.settle(forcing.sample(self.excess_at, x, name="u0", **options))

    def coefficient(self, name: str, distance: Array) -> Array:
        """A coefficient of L at increasing distances, or at one point if it is uniform."""
        if is_uniform(given := getattr(self.operator, name)):
            return self.settle(given).reshape(*given.shape[:-1], 1)
        x = self.places(distance)
        if self.host:
            return overflow.hold(in_blocks(partial(forcing.sample_held, name, given), _block(x), x))
        return self.settle(transport.sample(name, given, x))

    def coefficients(self, distance: Array) -> list[Array]:
        """a, b and c. A traced diffusion that runs backwards is NaN."""
        a, b, c = (self.coefficient(name, distance) for name in NAMES)
        return [poison(a, a.real >= -self.rounding * abs(a)) if is_traced(a) else a, b, c]


def _block(x: Array) -> int:
    return SMALL_BLOCK if len(x) <= 4 * SMALL_BLOCK else LARGE_BLOCK


def at_wall_too(distance: Array) -> Array:
    """The wall itself, and then these distances."""
    return join([np.zeros(1, distance.dtype), distance])
