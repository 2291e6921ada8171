"""The parts whose sum is a solution, less its far field.

Each is a pytree whose leaves have the solution's batch in front. What they all depend on is stored
only once in a `Solution`, and reaches them as a `Frame`.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxlag._base.arrays import Array, align, namespace, with_rank
from jaxlag._base.pytree import PyTree, changed
from jaxlag._functions.expansion import Expansion
from jaxlag._spectral import calculus, legendre, synthesis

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


def _over_rate(value: Array, rate: Array) -> Array:
    xp = namespace(value, rate)
    return xp.where(rate == 0, 0, value / xp.where(rate == 0, 1, rate))


class Series(Part):
    """A Laguerre series that starts at the last edge."""

    _children = ("expansion",)
    expansion: Expansion

    def values(self, frame: Frame, x: Array) -> Array:
        past, distance = frame.past_the_pieces(x)
        values = synthesis.evaluate(self.expansion.coefficients, self.expansion.beta, distance)
        return namespace(values).where(past, values, 0)

    def derivative(self, frame: Frame) -> Expansion:
        return self.expansion.derivative()

    def integral(self, frame: Frame) -> Array:
        return self.expansion.integral()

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
        return _over_rate(self.amplitude, self.rate)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        return (2 * units.stored + units.arithmetic * units.n**0.5) * abs(self.amplitude)


class Pieces(Part):
    """On each piece [a, b]: a Legendre series + left · e^(−κ(x − a)) + right · e^(−κ(b − x)).

    The exponentials are zero on a piece that is short enough for the series to hold them.
    """

    linear = _children = ("coefficients", "left", "right")
    coefficients: Array
    left: Array
    right: Array

    @property
    def terms(self) -> int:
        return self.coefficients.shape[-1]

    def values(self, frame: Frame, x: Array) -> Array:
        piece, s, from_left, from_right = locate(frame.edges, x)
        values = legendre.evaluate(self.coefficients, piece, s)
        values = values + self.left[..., piece] * decay(frame.rate[..., None], from_left)
        values = values + self.right[..., piece] * decay(frame.rate[..., None], from_right)
        return namespace(values).where(x < frame.edges[-1], values, 0)

    def derivative(self, frame: Frame) -> Self:
        xp, rate = namespace(frame), frame.rate[..., None]
        half = xp.diff(frame.edges)[:, None] / 2
        slopes = legendre.differentiate(self.coefficients) / xp.where(half == 0, 1, half)
        return changed(self, coefficients=slopes, left=-rate * self.left, right=rate * self.right)

    def integral(self, frame: Frame) -> Array:
        widths = namespace(frame).diff(frame.edges)
        layers = (self.left + self.right) * decay_integral(frame.rate[..., None], widths)
        return (self.coefficients[..., 0] * widths + layers).sum(-1)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        unit = 8 * units.stored + units.arithmetic * self.coefficients.shape[-1] / 2
        return unit * (abs(self.coefficients).sum(-1) + abs(self.left) + abs(self.right)).max(-1)


class PowerPieces(Part):
    """A Legendre series on each piece. The first is multiplied by t^power, with t from 0 to 1."""

    linear = ("coefficients",)
    _children = ("coefficients", "power")
    coefficients: Array
    power: Array

    @property
    def terms(self) -> int:
        return self.coefficients.shape[-1]

    def values(self, frame: Frame, x: Array) -> Array:
        xp, (piece, s, from_left, _) = namespace(self, x), locate(frame.edges, x)
        t, power = (
            xp.where(piece == 0, from_left / (frame.edges[1] - frame.edges[0]), 1),
            self.power[..., None],
        )
        at_wall = xp.where(power == 0, 1, xp.where(power > 0, 0, np.inf))
        factor = xp.where(t > 0, xp.where(t > 0, t, 1) ** power, at_wall)
        return xp.where(
            x < frame.edges[-1], factor * legendre.evaluate(self.coefficients, piece, s), 0
        )

    def derivative(self, frame: Frame) -> Self:
        """(t^σ g)′ is t^(σ − 1) (σg + t g′). At σ = 0 that would be 0/0, and it is g′."""
        xp, c, power = namespace(self, frame), self.coefficients, self.power[..., None, None]
        slopes = 2 * legendre.differentiate(c)
        first = (np.arange(c.shape[-2]) == 0)[:, None] & (power != 0)
        slopes = (
            xp.where(first, power * c + legendre.times_t(slopes), slopes)
            / xp.diff(frame.edges)[:, None]
        )
        return changed(
            self, coefficients=slopes, power=xp.where(self.power == 0, 0, self.power - 1)
        )

    def integral(self, frame: Frame) -> Array:
        c, widths = self.coefficients, namespace(frame).diff(frame.edges)
        first = (c[..., 0, :] * legendre.moments(self.power, c.shape[-1])).sum(-1)
        return first * widths[0] + (c[..., 1:, 0] * widths[1:]).sum(-1)


def locate(edges: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """For each point: its piece, its place s ∈ [−1, 1] there, and its distances from both ends.

    A point on an edge belongs to the piece on its right. Points past the last edge stop at it.
    """
    xp = namespace(edges, x)
    x = xp.where(x > edges[-1], edges[-1], x)
    piece = xp.clip(xp.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
    from_left, from_right = x - edges[piece], edges[piece + 1] - x
    width = edges[piece + 1] - edges[piece]
    return piece, (from_left - from_right) / xp.where(width == 0, 1, width), from_left, from_right


class WallSources(Part):
    """Point sources at order 2, by the Green's function that vanishes at the wall.

        G(x, s) = e^(−κ|x − s|) (1 − e^(−2κ min(x, s))) / 2κ

    `distances` are measured from the wall, and `order` counts the derivatives taken in x.
    """

    exact, linear = True, ("strengths",)
    _children = ("distances", "strengths")
    _static = ("order",)
    distances: Array
    strengths: Array
    order: int

    @property
    def terms(self) -> int:
        return self.distances.shape[-1]

    def values(self, frame: Frame, x: Array) -> Array:
        xp, s, rate = namespace(self, x), self.distances[..., None], frame.rate[..., None, None]
        x = with_rank(x - frame.edges[0], s.ndim)
        past = x >= s
        near, envelope = xp.where(past, s, x), decay(rate, xp.where(past, x - s, s - x))
        shape = decay_integral(2 * rate, near)
        if self.order % 2:
            shape = xp.where(past, -rate * shape, (1 + decay(2 * rate, near)) / 2)
        each = self.strengths[..., None] * rate ** (self.order // 2 * 2) * envelope * shape
        return each.sum(-2)

    def derivative(self, frame: Frame) -> Self:
        return changed(self, order=self.order + 1)

    def integral(self, frame: Frame) -> Array:
        xp, rate = namespace(self), frame.rate[..., None]
        s = self.distances.astype(rate.dtype)
        if self.order % 2:
            each = xp.where(rate == 0, s, 0)
        else:
            each = xp.where(rate == 0, -s * s / 2, _over_rate(decay_integral(rate, s), rate))
        return (self.strengths * rate ** (self.order // 2 * 2) * each).sum(-1)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        rate = abs(frame.rate[..., None])
        # Subtracting `start` rounds the distances, which shifts each peak.
        shift = rate * self.distances * (frame.edges[0] != 0)
        each = 2 * decay_integral(2 * rate, self.distances) * (1 + shift / 8)
        return 4 * units.stored * (abs(self.strengths) * each).sum(-1)


class FreeSources(Part):
    """Point sources above order 2, by the Green's function g(|x − s|) of the whole line.

    g is a Laguerre series, which unlike a sum of exponentials is at ease with repeated roots.
    """

    exact, linear = True, ("strengths",)
    _children = ("distances", "strengths", "coefficients", "beta")
    _static = ("order",)
    distances: Array
    strengths: Array
    coefficients: Array
    beta: Array
    order: int

    @property
    def terms(self) -> int:
        return self.distances.shape[-1]

    def values(self, frame: Frame, x: Array) -> Array:
        xp, s = namespace(self, x), self.distances[..., None]
        x = with_rank(x - frame.edges[0], s.ndim)
        past = x >= s
        g = self._green(xp.where(past, x - s, s - x))
        return (self.strengths[..., None] * xp.where(past, g, (-1) ** self.order * g)).sum(-2)

    def behind(self) -> Array:
        """The value at the wall. A source on the wall counts as lying just inside the domain."""
        g = self._green(self.distances[..., None])[..., 0]
        return (-1) ** self.order * (self.strengths * g).sum(-1)

    def _green(self, gaps: Array) -> Array:
        return synthesis.sum_each(self.coefficients[..., None, :], self.beta[..., None, None], gaps)

    def derivative(self, frame: Frame | None = None) -> Self:
        c, beta = align(self.coefficients, self.beta[..., None])
        return changed(self, coefficients=beta * calculus.differentiate(c), order=self.order + 1)

    def integral(self, frame: Frame) -> Array:
        c, beta = align(self.coefficients, self.beta[..., None])
        remaining = changed(self, coefficients=calculus.integrate_from(c) / beta)
        whole = calculus.integrate(c)[..., None] / beta
        left = whole - remaining._green(self.distances[..., None])[..., 0]
        return (self.strengths * (whole + (-1) ** self.order * left)).sum(-1)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        return 4 * units.stored * abs(self.strengths).sum(-1) * abs(self.coefficients).sum(-1)
