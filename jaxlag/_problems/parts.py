"""The parts of a solution that lie outside its Laguerre series.

Each is a pytree whose leaves have the solution's batch in front. Each gives its values at 1-D
points, its derivative, and its integral less any constant limit. `rate` is κ = √γ.
"""

from typing import Self

import numpy as np

from jaxlag._base.arrays import Array, align, namespace, with_rank
from jaxlag._base.pytree import PyTree
from jaxlag._laguerre import calculus, legendre, synthesis

UNDERFLOW = 800.0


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


class Tail(PyTree):
    """amplitude · e^(−rate · d), at the distance d from where the series starts."""

    _children = ("amplitude", "rate")
    amplitude: Array
    rate: Array

    def values(self, distance: Array) -> Array:
        return self.amplitude[..., None] * decay(self.rate[..., None], distance)

    def derivative(self) -> Self:
        return self._with(amplitude=-self.rate * self.amplitude)

    def integral(self) -> Array:
        return _over_rate(self.amplitude, self.rate)


class Pieces(PyTree):
    """On each piece [a, b]: a Legendre series + left · e^(−κ(x − a)) + right · e^(−κ(b − x)).

    The exponentials are zero on a piece that is short enough for the series to hold them.
    """

    _children = ("coefficients", "left", "right")
    coefficients: Array
    left: Array
    right: Array

    def values(self, edges: Array, rate: Array, x: Array) -> Array:
        piece, s, from_left, from_right = locate(edges, x)
        return (
            legendre.evaluate(self.coefficients, piece, s)
            + self.left[..., piece] * decay(rate[..., None], from_left)
            + self.right[..., piece] * decay(rate[..., None], from_right)
        )

    def derivative(self, edges: Array, rate: Array) -> Self:
        xp = namespace(edges)
        half = xp.diff(edges)[:, None] / 2
        slopes, half = align(
            legendre.differentiate(self.coefficients), xp.where(half == 0, 1, half)
        )
        rate = rate[..., None]
        return self._with(
            coefficients=slopes / half, left=-rate * self.left, right=rate * self.right
        )

    def integral(self, edges: Array, rate: Array) -> Array:
        mean, widths = align(self.coefficients[..., 0], namespace(edges).diff(edges))
        layers = (self.left + self.right) * decay_integral(rate[..., None], widths)
        return (mean * widths + layers).sum(-1)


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


class WallSources(PyTree):
    """Point sources at order 2, by the Green's function that vanishes at the wall.

        G(x, s) = e^(−κ|x − s|) (1 − e^(−2κ min(x, s))) / 2κ

    `distances` are measured from the wall, and `order` counts the derivatives taken in x.
    """

    _children = ("distances", "strengths")
    _static = ("order",)
    distances: Array
    strengths: Array
    order: int

    def values(self, rate: Array, distance: Array) -> Array:
        xp = namespace(self, distance)
        s, rate = self.distances[..., None], rate[..., None, None]
        x = with_rank(distance, s.ndim)
        past = x >= s
        near, envelope = xp.where(past, s, x), decay(rate, xp.where(past, x - s, s - x))
        shape = decay_integral(2 * rate, near)
        if self.order % 2:
            shape = xp.where(past, -rate * shape, (1 + decay(2 * rate, near)) / 2)
        return (self.strengths[..., None] * rate ** (self.order // 2 * 2) * envelope * shape).sum(
            -2
        )

    def derivative(self, rate: Array) -> Self:
        return self._with(order=self.order + 1)

    def integral(self, rate: Array) -> Array:
        xp, rate = namespace(self), rate[..., None]
        s = self.distances.astype(rate.dtype)
        if self.order % 2:
            each = xp.where(rate == 0, s, 0)
        else:
            each = xp.where(rate == 0, -s * s / 2, _over_rate(decay_integral(rate, s), rate))
        return (self.strengths * rate ** (self.order // 2 * 2) * each).sum(-1)


class FreeSources(PyTree):
    """Point sources above order 2, by the Green's function g(|x − s|) of the whole line.

    g is a Laguerre series, which unlike a sum of exponentials is at ease with repeated roots.
    """

    _children = ("distances", "strengths", "coefficients", "beta")
    _static = ("order",)
    distances: Array
    strengths: Array
    coefficients: Array
    beta: Array
    order: int

    def values(self, rate: None, distance: Array) -> Array:
        xp = namespace(self, distance)
        s = self.distances[..., None]
        x = with_rank(distance, s.ndim)
        past = x >= s
        g = self._green(xp.where(past, x - s, s - x))
        return (self.strengths[..., None] * xp.where(past, g, (-1) ** self.order * g)).sum(-2)

    def behind(self) -> Array:
        """The value at the wall. A source on the wall counts as lying just inside the domain."""
        g = self._green(self.distances[..., None])[..., 0]
        return (-1) ** self.order * (self.strengths * g).sum(-1)

    def _green(self, gaps: Array) -> Array:
        return synthesis.sum_each(self.coefficients[..., None, :], self.beta[..., None, None], gaps)

    def derivative(self, rate: None) -> Self:
        c, beta = align(self.coefficients, self.beta[..., None])
        return self._with(coefficients=beta * calculus.differentiate(c), order=self.order + 1)

    def integral(self, rate: None) -> Array:
        c, beta = align(self.coefficients, self.beta[..., None])
        remaining = self._with(coefficients=calculus.integrate_from(c) / beta)
        whole = calculus.integrate(c)[..., None] / beta
        left = whole - remaining._green(self.distances[..., None])[..., 0]
        return (self.strengths * (whole + (-1) ** self.order * left)).sum(-1)
