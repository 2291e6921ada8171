"""What a part of a solution is, and the two that lie past the last edge.

Each is a pytree whose leaves have the solution's batch in front. What they all depend on is stored
only once in a `Solution`, and reaches them as a `Frame`.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxlag._base.arrays import Array, align, namespace
from jaxlag._base.precision import epsilon
from jaxlag._base.pytree import PyTree, changed
from jaxlag._functions.expansion import Expansion
from jaxlag._spectral import calculus, recurrence, synthesis

UNDERFLOW = 800.0
"""e to minus this power is zero in every dtype."""


class Frame(NamedTuple):
    """The wall and the breakpoints, and for each member the operator's rate of decay κ = √γ.

    The rate is 0 where no part is made of exponentials.
    """

    edges: Array
    rate: Array

    def past_the_pieces(self, x: Array) -> tuple[Array, Array]:
        """Which points lie past the last edge, and how far. With no pieces, all do."""
        xp = namespace(self, x)
        past = ~(x < self.edges[-1]) if len(self.edges) > 1 else xp.ones(x.shape, bool)
        return past, xp.where(past, x - self.edges[-1], 0)


class Roundings(NamedTuple):
    """The rounding units of the leaves and of the solve that made them, and that solve's degree."""

    stored: float
    arithmetic: float
    n: int


class Part(PyTree):
    """One term of a solution."""

    exact: ClassVar[bool] = False
    """Whether it is the same at every n, so that a finer solve cannot reduce its rounding."""

    linear: ClassVar[tuple[str, ...]]
    """The fields in which it is linear."""

    @property
    def terms(self) -> int:
        """How many numbers `values`, or its gradient, holds for each value that it gives."""
        return 1

    def values(self, frame: Frame, x: Array) -> Array:
        """The values at 1-D points."""
        raise NotImplementedError

    def derivative(self, frame: Frame) -> PyTree:
        """What the derivative of the solution stores in this part's place."""
        raise NotImplementedError

    def integral(self, frame: Frame) -> Array:
        """The integral over the domain, less that of any constant limit."""
        raise NotImplementedError

    def primitive(self, frame: Frame, x: Array) -> Array:
        """A continuous function whose derivative is this part, at finite 1-D points."""
        raise NotImplementedError

    def landmarks(self, frame: Frame) -> Array:
        """1-D points that show the size of each member, with about one between two zeros."""
        return frame.edges

    def slope_error(self, frame: Frame, error: Array, n: int) -> Array | float:
        """How far off its derivative may be, in a solution of degree n with this absolute error."""
        return 0.0

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        """A bound on the rounding in its values."""
        raise NotImplementedError


def decay(rate: Array, distance: Array) -> Array:
    """e^(−κ d), right at d = ∞ for κ = 0 too, and with no ∞ × 0 in gradients."""
    xp = namespace(rate, distance)
    rate, distance = align(rate, distance)
    endless = distance.real == np.inf
    gone = xp.where(endless, rate != 0, rate.real * distance.real > UNDERFLOW)
    return xp.where(gone, 0, xp.exp(-rate * xp.where(gone | endless, 0, distance)))


def decay_integral(rate: Array, length: Array) -> Array:
    """∫₀^length e^(−κ d) dd, without cancellation as κ tends to 0."""
    xp = namespace(rate, length)
    rate, length = align(rate, length)
    zero = rate == 0
    return xp.where(zero, length, -xp.expm1(-rate * length) / xp.where(zero, 1, rate))


def over_rate(value: Array, rate: Array) -> Array:
    xp = namespace(value, rate)
    return xp.where(rate == 0, 0, value / xp.where(rate == 0, 1, rate))


def ripple(c: Array, n: int) -> Array:
    """The sizes of the last coefficients of series that come from a solve of degree n."""
    return abs(c[..., 3 * min(n, c.shape[-1] - 1) // 4 :])


def magnified(c: Array, slopes: Array, error: Array, n: int) -> Array:
    """The error in the derivative of the worst of some series, which lie along the axis before c's.

    `slopes` holds the largest derivative of each basis function. A coefficient is off by its
    rounding and by as much as the last ones are large, but by no more than itself or the `error`.
    """
    xp, size, error = namespace(c, slopes, error), abs(c), error[..., None]
    level = xp.minimum(ripple(c, n).max(-1), error)[..., None]
    each = ((xp.minimum(size, level) + epsilon(c.dtype) * size) * slopes).sum(-1)
    return xp.minimum(each, error * slopes.max(-1)).max(-1)


class Series(Part):
    """A Laguerre series that starts at the last edge."""

    _children = ("expansion",)
    expansion: Expansion

    def values(self, frame: Frame, x: Array) -> Array:
        past, distance = frame.past_the_pieces(x)
        values = synthesis.evaluate(self.expansion.coefficients, self.expansion.beta, distance)
        return namespace(values).where(past, values, 0)

    def derivative(self, frame: Frame) -> Expansion:
        c, beta = self.expansion.coefficients, self.expansion.beta
        return changed(self.expansion, coefficients=beta * calculus.differentiate(c))

    def integral(self, frame: Frame) -> Array:
        return calculus.integrate(self.expansion.coefficients) / self.expansion.beta

    def primitive(self, frame: Frame, x: Array) -> Array:
        c, beta = calculus.integrate_from(self.expansion.coefficients), self.expansion.beta
        return -synthesis.evaluate(c, beta, frame.past_the_pieces(x)[1]) / beta

    def landmarks(self, frame: Frame) -> Array:
        t = recurrence.landmarks(self.expansion.n).astype(frame.edges.dtype)
        return frame.edges[-1] + t / self.expansion.beta

    def slope_error(self, frame: Frame, error: Array, n: int) -> Array:
        c, beta = self.expansion.coefficients, self.expansion.beta
        degrees = np.arange(c.shape[-1], dtype=beta.dtype)
        return magnified(c[..., None, :], beta * (degrees + 0.5), error, n)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        return 3 * units.stored * abs(self.expansion.coefficients).sum(-1)


class Tail(Part):
    """amplitude · e^(−rate · d), at the distance d past the last edge."""

    linear = ("amplitude",)
    _children = ("amplitude", "rate")
    amplitude: Array
    rate: Array

    def values(self, frame: Frame, x: Array) -> Array:
        past, distance = frame.past_the_pieces(x)
        values = self.amplitude[..., None] * decay(self.rate[..., None], distance)
        return namespace(values).where(past, values, 0)

    def derivative(self, frame: Frame) -> Self:
        return changed(self, amplitude=-self.rate * self.amplitude)

    def integral(self, frame: Frame) -> Array:
        return over_rate(self.amplitude, self.rate)

    def primitive(self, frame: Frame, x: Array) -> Array:
        distance = frame.past_the_pieces(x)[1]
        return self.amplitude[..., None] * decay_integral(self.rate[..., None], distance)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        return (2 * units.stored + units.arithmetic * units.n**0.5) * abs(self.amplitude)


class Undecided(Part):
    """Zero everywhere. Its `mass` is NaN where a sum's tails may or may not cancel, and else 0."""

    linear = _children = ("mass",)
    mass: Array

    def values(self, frame: Frame, x: Array) -> Array:
        return namespace(self, x).zeros(self.mass.shape + x.shape, x.dtype)

    primitive = values

    def derivative(self, frame: Frame) -> Self:
        return changed(self, mass=namespace(self).zeros_like(self.mass))

    def integral(self, frame: Frame) -> Array:
        return self.mass
