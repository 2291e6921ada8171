"""The parts of a solution that lie between its breakpoints."""

from typing import Self

import numpy as np

from jaxlag._base.arrays import Array, matmul, namespace, pad_last
from jaxlag._base.pytree import changed
from jaxlag._functions.parts import (
    Frame,
    Part,
    Roundings,
    decay,
    decay_integral,
    magnified,
)
from jaxlag._spectral import legendre


class Piecewise(Part):
    """What the parts that have a Legendre series on each piece have in common."""

    coefficients: Array

    @property
    def terms(self) -> int:
        return self.coefficients.shape[-1]

    def landmarks(self, frame: Frame) -> Array:
        count, edges = self.terms // 4 + 4, frame.edges
        shares = np.sin(np.pi / 2 * np.arange(count) / count).astype(edges.dtype) ** 2
        return (edges[:-1, None] + namespace(edges).diff(edges)[:, None] * shares).reshape(-1)

    def slope_error(self, frame: Frame, error: Array, n: int) -> Array:
        xp, k = namespace(frame), np.arange(self.terms, dtype=frame.edges.dtype)
        widths = xp.diff(frame.edges)[:, None]
        slopes = k * (k + 1) / xp.where(widths > 0, widths, np.inf)
        return magnified(self.coefficients, slopes, error, n)


def _accumulated(c: Array, totals: Array, edges: Array, x: Array) -> Array:
    """The integral of the series c on x's own piece, and the `totals` of the pieces before it."""
    xp, (piece, s, _, _) = namespace(c, edges, x), locate(edges, x)
    own = legendre.evaluate(legendre.antiderivative(pad_last(c, 0, 1)), piece, s)
    return own * xp.diff(edges)[piece] / 2 + pad_last(xp.cumsum(totals, -1), 1, 0)[..., piece]


class Pieces(Piecewise):
    """On each piece [a, b]: a Legendre series + left · e^(−κ(x − a)) + right · e^(−κ(b − x)).

    The exponentials are zero on a piece that is short enough for the series to hold them.
    """

    linear = _children = ("coefficients", "left", "right")
    left: Array
    right: Array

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
        return self._totals(frame).sum(-1)

    def primitive(self, frame: Frame, x: Array) -> Array:
        (piece, _, from_left, from_right), rate = locate(frame.edges, x), frame.rate[..., None]
        layers = self.left[..., piece] + self.right[..., piece] * decay(rate, from_right)
        series = _accumulated(self.coefficients, self._totals(frame), frame.edges, x)
        return series + layers * decay_integral(rate, from_left)

    def _totals(self, frame: Frame) -> Array:
        widths = namespace(frame).diff(frame.edges)
        layers = (self.left + self.right) * decay_integral(frame.rate[..., None], widths)
        return self.coefficients[..., 0] * widths + layers

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        unit = 8 * units.stored + units.arithmetic * self.coefficients.shape[-1] / 2
        return unit * (abs(self.coefficients).sum(-1) + abs(self.left) + abs(self.right)).max(-1)


class PowerPieces(Piecewise):
    """A Legendre series on each piece. The first is multiplied by t^power, with t from 0 to 1."""

    linear = ("coefficients",)
    _children = ("coefficients", "power")
    power: Array

    def values(self, frame: Frame, x: Array) -> Array:
        xp, (piece, s, from_left, _) = namespace(self, x), locate(frame.edges, x)
        t = xp.where(piece == 0, from_left / (frame.edges[1] - frame.edges[0]), 1)
        values = _raised(t, self.power[..., None]) * legendre.evaluate(self.coefficients, piece, s)
        return xp.where(x < frame.edges[-1], values, 0)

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
        ends = self.primitive(frame, frame.edges[:: len(frame.edges) - 1])
        return ends[..., 1] - ends[..., 0]

    def primitive(self, frame: Frame, x: Array) -> Array:
        """∫ t^σ g dt is t^(σ + 1) ∫₀¹ τ^σ g(tτ) dτ, whose moments hold at σ < −1 as well."""
        xp, c, edges = namespace(self, frame, x), self.coefficients, frame.edges
        rule, widths = legendre.rule(self.terms), xp.diff(edges)
        t = xp.where(x < edges[1], (x - edges[0]) / widths[0], 1)
        s = (t[:, None] * (1 + rule.nodes).astype(t.dtype) - 1).reshape(-1)
        g = legendre.evaluate(c[..., :1, :], np.zeros(len(s), int), s)
        weights = matmul(legendre.moments(self.power, self.terms), rule.transform.T.astype(t.dtype))
        mean = (g.reshape(*g.shape[:-1], len(t), -1) * weights[..., None, :]).sum(-1)
        later = c * (np.arange(len(widths)) > 0)[:, None]
        first = widths[0] * _raised(t, self.power[..., None] + 1) * mean
        return first + _accumulated(later, later[..., 0] * widths, edges, x)


def _raised(t: Array, power: Array) -> Array:
    """t^power, with its limit at t ≤ 0 and no NaN in gradients."""
    xp = namespace(t, power)
    at_wall = xp.where(power == 0, 1, xp.where(power > 0, 0, np.inf)).astype(t.dtype)
    return xp.where(t > 0, xp.where(t > 0, t, 1) ** power, at_wall)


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
