"""How a state behaves at a wall that may be singular.

If p ≈ p₀ xᵃ and V ≈ c p/x² there, the states go like xˢ, with s (s + a − 1) = c. The limits a, c
and p₀ are extrapolated from four distances that double, taken where the formulas are best.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._eigen.coefficients import Coefficients

LADDER = 2.0 ** np.arange(-100, 31)
"""The distances at which the limits are looked for."""

RICHARDSON = np.array([8, -6, 1]) / 3
"""From values at d, 2d and 4d to the limit at 0."""


class Wall(NamedTuple):
    """The limits, the uncertainty in c, and μ, which is None where u has to vanish."""

    a: Array
    c: Array
    p: Array
    uncertainty: Array
    mu: Array | None

    @property
    def discriminant(self) -> Array:
        """Negative where the states would oscillate ever faster toward the wall."""
        value = (1 - self.a) ** 2 / 4 + self.c
        return namespace(value).where(abs(value) <= self.uncertainty, 0, value)

    @property
    def regular(self) -> Array:
        """Whether u and its flux may have any values at the wall."""
        return (abs(self.c) <= self.uncertainty) & (self.a < 1 - self.uncertainty)

    @property
    def exponent(self) -> Array:
        """s. It is the larger one, unless a regular wall has a condition on u′."""
        xp, square = namespace(self), self.discriminant
        root = xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square)))
        return xp.where(self.regular & (self.mu is not None), 0, (1 - self.a) / 2 + root)

    @property
    def power(self) -> Array:
        """The part of s that the first piece factors out. Its polynomial holds the rest."""
        s = self.exponent
        return s - namespace(s).maximum(namespace(s).floor(s) - 1, 0)

    @property
    def rate(self) -> Array:
        """A polynomial of degree n leaves an error like n^(−rate) in a level. It may be 0."""
        xp, s = namespace(self), self.exponent
        return xp.where(abs(s - xp.round(s)) < 1e-4, np.inf, 2 * s + self.a - 1)

    @property
    def possible(self) -> Array:
        """Whether the states that go like xˢ meet the condition."""
        s, slight = self.exponent, 1e-4
        if self.mu is None:
            return s > slight
        free = self.regular & ((abs(self.a) < slight) | (self.mu == 0))
        return free | (s > 1 + slight) | ((self.a > 1 - slight) & (self.mu == 0) & (s > -slight))


def plain(mu: Array | None, like: Array) -> Wall:
    """A wall with no singularity, such as the fold of the whole line."""
    zero = np.zeros((), like.dtype)
    return Wall(zero, zero, zero + 1, zero, mu)


def ladder(start: Array) -> Array:
    """The distances, with NaN for those that are lost in the rounding of `start`."""
    distance = LADDER.astype(start.dtype)
    least = 4 * epsilon(start.dtype) * abs(start) + np.finfo(start.dtype).tiny ** 0.4
    return namespace(start).where(distance > least, distance, np.nan)


def best_rung(distance: Array, terms: Coefficients, rounding: float) -> tuple[Array, Array]:
    """The first of four rungs at which the limits have settled, and their uncertainty, or infinity.

    It is the outermost that is as good as any, since derivatives suffer from huge values.
    """
    xp = namespace(distance, terms)
    p, c = _scaled(distance, terms)
    limits = [_extrapolate(a) for a in (xp.log2(p[1:] / p[:-1]), c[:-1])]
    a, c = (abs(xp.diff(each)) / (1 + abs(each[1:])) for each in limits)
    noise = xp.maximum(xp.nan_to_num(a + c, nan=np.inf), 8 * rounding)
    rung, settled = np.arange(len(noise)), noise < rounding**0.375
    first = settled.argmax()
    run = settled & (rung < xp.where(~settled & (rung > first), rung, len(rung)).min())
    noise = xp.where(run, noise, np.inf)
    best = len(rung) - 1 - noise[::-1].argmin()
    # A hard core may have a tail like c/x², which says nothing of the wall.
    inner = xp.where(rung < first, abs(limits[1][:-1]), 0)
    core = (
        xp.nan_to_num(inner, nan=0, posinf=0) > 1e3 * (1 + abs(xp.asarray(limits[1])[best]))
    ).any()
    return best, xp.where(core, np.inf, 8 * noise[best])


def measure(distance: Array, terms: Coefficients, uncertainty: Array, mu: Array | None) -> Wall:
    """The wall from the terms at four rungs. If the limits have not settled, it is a plain one."""
    xp, known = namespace(distance, terms), uncertainty < np.inf
    p, c = _scaled(distance, terms)
    p, c, distance = xp.where(known, p, 1), xp.where(known, c, 0), xp.where(known, distance, 1)
    a = _extrapolate(xp.log2(p[1:] / p[:-1]))[0]
    c, p = _extrapolate(c)[0], _extrapolate(p / distance**a)[0]
    return Wall(a, c, p, xp.where(known, uncertainty * (1 + abs(c)), 0), mu)


def _scaled(distance: Array, terms: Coefficients) -> tuple[Array, Array]:
    p = terms.diffusion[0] + 0 * distance
    return p, terms.potential[0] * distance / p * distance


def _extrapolate(values: Array) -> Array:
    first, second, third = RICHARDSON.tolist()
    return first * values[:-2] + second * values[1:-1] + third * values[2:]
