"""The parts of a solution that point sources add: their Green's functions."""

from typing import Self

import numpy as np

from jaxlag._base.arrays import Array, align, merged, namespace, with_rank
from jaxlag._base.devices import replicated
from jaxlag._base.pytree import changed
from jaxlag._functions.parts import (
    Frame,
    Part,
    Roundings,
    decay,
    decay_integral,
    magnified,
    over_rate,
)
from jaxlag._spectral import calculus, recurrence, synthesis

MAX_LANDMARKS = 1024
"""The members of a batch share so many of their sources' landmarks, or the cost would be square."""


class Sources(Part):
    """Point sources at `distances` from the wall. `order` counts the derivatives taken in x."""

    exact, linear = True, ("strengths",)
    _static = ("order",)
    distances: Array
    strengths: Array
    order: int

    @property
    def terms(self) -> int:
        return self.distances.shape[-1]


class WallSources(Sources):
    """Point sources at order 2, by the Green's function that vanishes at the wall.

    G(x, s) = e^(−κ|x − s|) (1 − e^(−2κ min(x, s))) / 2κ
    """

    _children = ("distances", "strengths")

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
            each = xp.where(rate == 0, -s * s / 2, over_rate(decay_integral(rate, s), rate))
        return (self.strengths * rate ** (self.order // 2 * 2) * each).sum(-1)

    def primitive(self, frame: Frame, x: Array) -> Array:
        if self.order % 2:
            return changed(self, order=self.order - 1).values(frame, x)
        xp, s, rate = namespace(self, x), self.distances[..., None], frame.rate[..., None, None]
        x = with_rank(x - frame.edges[0], s.ndim)
        near = xp.where(x >= s, s, x)
        before = decay(rate, s - near) * decay_integral(rate, near) ** 2 / 2
        after = decay_integral(2 * rate, s) * decay_integral(rate, x - near)
        return (self.strengths[..., None] * rate**self.order * (before + after)).sum(-2)

    def landmarks(self, frame: Frame) -> Array:
        return frame.edges[0] + _shared(self.distances)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        rate = abs(frame.rate[..., None])
        # Subtracting `start` rounds the distances, which shifts each peak.
        shift = rate * self.distances * (frame.edges[0] != 0)
        each = 2 * decay_integral(2 * rate, self.distances) * (1 + shift / 8)
        return 4 * units.stored * (abs(self.strengths) * each).sum(-1)


class FreeSources(Sources):
    """Point sources above order 2, by the Green's function g(|x − s|) of the whole line.

    g is a Laguerre series, which unlike a sum of exponentials is at ease with repeated roots.
    """

    _children = ("distances", "strengths", "coefficients", "beta")
    coefficients: Array
    beta: Array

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
        ends = self.primitive(frame, frame.edges[0] + np.array([0, np.inf], frame.edges.dtype))
        return ends[..., 1] - ends[..., 0]

    def primitive(self, frame: Frame, x: Array) -> Array:
        xp, s = namespace(self, x), self.distances[..., None]
        c, beta = align(self.coefficients, self.beta[..., None])
        x, sign = with_rank(x - frame.edges[0], s.ndim), (-1) ** self.order
        onwards = changed(self, coefficients=calculus.integrate_from(c) / beta)
        rest = onwards._green(xp.where(x >= s, x - s, s - x))
        whole = (calculus.integrate(c)[..., None] / beta)[..., None]
        each = xp.where(x >= s, (1 + sign) * whole - rest, sign * rest)
        return (self.strengths[..., None] * each).sum(-2)

    def landmarks(self, frame: Frame) -> Array:
        xp, t = namespace(self, frame), recurrence.landmarks(self.coefficients.shape[-1] - 1)
        gaps = np.append(-t, t).astype(self.beta.dtype) / self.beta[..., None, None]
        points = merged(xp.maximum(self.distances[..., None] + gaps, 0))
        return frame.edges[0] + _shared(points)

    def slope_error(self, frame: Frame, error: Array, n: int) -> Array:
        c = abs(self.strengths).sum(-1, keepdims=True) * self.coefficients
        degrees = np.arange(c.shape[-1], dtype=self.beta.dtype)
        return magnified(c[..., None, :], self.beta[..., None, None] * (degrees + 0.5), error, n)

    def rounding(self, frame: Frame, units: Roundings) -> Array:
        return 4 * units.stored * abs(self.strengths).sum(-1) * abs(self.coefficients).sum(-1)


def _shared(points: Array) -> Array:
    """One row from the points of all members."""
    row = replicated(points).reshape(-1)
    return row[:: 1 + len(row) // MAX_LANDMARKS] if len(row) > points.shape[-1] else row
