"""The reader of a user's function of x, through which every search takes its values.

A reader takes folded points, and calls the function once for each side of the fold. It gives
constants for a search, in NumPy on the host, and values with their derivatives for the last solve.
Its subclasses differ in what stands in where a formula overflows.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, is_traced, namespace, stack
from jaxlag._base.devices import replicated
from jaxlag._base.precision import epsilon, widen, with_precision
from jaxlag._base.tracing import constant, in_blocks, peek, untraced_to_host, with_derivatives_of
from jaxlag._functions.samples import Samples
from jaxlag._reader import forcing, overflow
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import Forcing

LIMIT_ROUNDINGS = 4
"""A function counts as having reached its limit once it is within this many roundings of it."""


@dataclasses.dataclass(frozen=True)
class Reader:
    """The function `f`, which messages call `name`, for a problem in this precision."""

    name: str
    f: Forcing
    dtype: DType
    fold: Fold = Fold()  # noqa: RUF009
    arrange: Callable[[list[Array]], Array] = operator.itemgetter(0)
    """Makes one array of the sides' values, with the points still along its last axis."""
    block: int = forcing.LARGE_BLOCK
    """On the host, f is called on so many points at a time."""
    host: bool = False

    def frozen(self, host: bool) -> Self:
        """The reader for a search, which on the `host` reads in NumPy and in double precision."""
        return dataclasses.replace(self, host=host)

    def __call__(self, x: Array) -> Array:
        """The values at 1-D points as constants, finite or not."""
        if not self.host:
            return constant(self.live(x))
        if not callable(self.f):
            return self.live(x)
        return in_blocks(self.live, self.block, x.astype(self.dtype))

    def live(self, x: Array) -> Array:
        """The values with their derivatives, finite or not."""
        return self.arrange([self.on_side(side, x) for side in range(self.fold.sides)])

    def on_side(self, side: int, x: Array) -> Array:
        """Those of one side."""
        values = self._sample(self.fold.slopes[side] * x.astype(self.dtype))
        return widen(peek(values)) if self.host else with_precision(values, self.dtype)

    def _sample(self, x: Array) -> Array:
        return forcing.sample_raw(self.f, x, self.name)

    def where(self, x: Array, usable: Array) -> Array:
        """The values where each side is `usable` and has a finite slope, and elsewhere 0."""

        def on_side(side: int) -> Array:
            function = functools.partial(self.on_side, side)
            if not callable(self.f):
                return function(x)
            if (fine := overflow.has_gradient(function, peek(x))) is None:
                fine = jnp.isfinite(constant(function(peek(x))))
            fine = peek(fine & usable[side])
            return jnp.where(fine, function(overflow.sidestep(x, ~fine, fine.argmax())), 0)

        return self.arrange([on_side(side) for side in range(self.fold.sides)])

    def require_finite(self, x: Array, values: Array, remedy: str) -> None:
        """Refuse the first of these values, at the points x, that is not finite."""
        if (bad := ~np.isfinite(values)).any():
            self.refuse(x, bad, lambda values: ~np.isfinite(values), remedy)

    def require_positive(self, x: Array, values: Array) -> None:
        """Refuse a real value that is not positive, unless the function has only underflown."""
        sizes = abs(values)
        least = np.where(sizes > 0, sizes, np.inf).min(-1, keepdims=True)
        largest = np.fmax.reduce(sizes, -1, keepdims=True)
        underflown = (values == 0) & (least < epsilon(self.dtype) * largest)
        if (bad := _is_not_positive(values) & ~underflown).any():
            self.refuse(x, bad, _is_not_positive, "make it positive inside the domain")

    def refuse(self, x: Array, bad: Array, is_bad: Callable[[Any], Any], remedy: str) -> NoReturn:
        """Raise for the `bad` point nearest the wall, and name a member whose value `is_bad`."""
        point = x[bad.reshape(-1, len(x)).any(0)].min(keepdims=True)
        values = dataclasses.replace(self, arrange=side_by_side)(point)[..., 0]
        *member, side = map(int, np.unravel_index(is_bad(values).argmax(), values.shape))
        place = float(self.fold.slopes[side] * point[0])
        message = f"{self.name} is {values[(*member, side)]:.6g} at x={place:.6g}"
        forcing.refuse(self.f, place, f"{message}{forcing.in_member(member)}: {remedy}.")


class Coefficient(Reader):
    """A function that need not decay. `Samples`, and a formula that has settled, keep their end."""

    def _sample(self, x: Array) -> Array:
        return forcing.sample_held(self.name, self.f, x)

    def guarded(self, x: Array) -> Array:
        """`live` at increasing points, safe to differentiate where the formula overflows."""
        sides = (functools.partial(self.on_side, side) for side in range(self.fold.sides))
        return self.arrange([forcing.sample_settled(side, x) for side in sides])


@dataclasses.dataclass(frozen=True)
class Excess(Reader):
    """A function less its limit, which is `factor` times that side's entry of `limits`."""

    limits: Sequence[Array] = ()
    factor: Reader | None = None
    noise: float = 0.0
    """The rounding unit of the function's values, if that is coarser than the problem's."""

    @property
    def rounding(self) -> float:
        """The rounding unit of the values."""
        return max(self.noise, epsilon(self.dtype))

    def frozen(self, host: bool) -> Self:
        limits = widen(peek(self.limits)) if host else replicated(constant(self.limits))
        factor = self.factor and self.factor.frozen(host)
        return dataclasses.replace(self, host=host, limits=limits, factor=factor)

    def on_side(self, side: int, x: Array) -> Array:
        return self.less_limit(super().on_side(side, x), side, x)

    def limit(self, side: int, x: Array) -> Array:
        """What the function tends to on one side."""
        return self.limits[side][..., None] * (self.factor.on_side(side, x) if self.factor else 1)

    def less_limit(self, values: Array, side: int, x: Array) -> Array:
        """The excess, from the function's values on one side. It is 0 past the end of any data."""
        if self.limits and (is_traced(far := self.limits[side]) or np.asarray(far).any()):
            excess = values - (limit := self.limit(side, x))
            reached = abs(excess) <= LIMIT_ROUNDINGS * self.rounding * abs(limit)
            values = with_derivatives_of(namespace(excess).where(reached, 0, excess), excess)
        if not isinstance(self.f, Samples):
            return values
        knots, x = peek(self.f.x), self.fold.slopes[side] * x.astype(self.dtype)
        ended = (x > knots[-1]) | ((self.fold.sides == 2) & (x < knots[0]))
        return namespace(values, ended).where(ended, 0, values)

    def guarded(self, x: Array, wall: Array, *, differentiable: bool = True) -> Array:
        """`live`, with 0 where the formula overflows once it has died away."""

        def on_side(side: int) -> Array:
            function = functools.partial(self.on_side, side)
            return forcing.sample(
                function, x, wall=peek(wall), differentiable=differentiable, source=self.f
            )

        x = x.astype(self.dtype)
        return self.arrange([on_side(side) for side in range(self.fold.sides)])


def side_by_side(sides: list[Array]) -> Array:
    """An `arrange` that puts the sides along the axis before the points."""
    return stack(untraced_to_host(sides), -2)


def _is_not_positive(values: Array) -> Array:
    return (values.real <= 0) & (values.imag == 0)
