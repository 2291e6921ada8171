"""The power law that a solution follows past its last piece, where its series soon gives out.

The values out there are below the tolerance, but their integral need not be.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant
from jaxlag._functions.parts import decay_integral

SETTLED = 160.0
"""With the last edge this many decay lengths out, e^(−κx) is below rounding at a quarter of it."""

AGREEMENT = 0.01
"""The law that two points before the edge give must predict one past it this well."""

LEEWAY = 100.0
"""An integral over collocated pieces is given if it is good to this many times the tolerance."""


class PowerLaw(NamedTuple):
    """x u(x) = mass · (x / edge)^(−power), for the members for which it `holds`."""

    holds: Array
    edge: Array
    mass: Array
    power: Array

    @property
    def diverges(self) -> Array:
        """Whether u decays no faster than 1/x, as far as rounding can tell."""
        return self.holds & (self.power.real < epsilon(self.power.dtype) ** 0.5)

    def values(self, distance: Array) -> Array:
        """u at 1-D distances from the wall."""
        return self.mass[..., None] * (distance / self.edge) ** -self.power[..., None] / distance

    def primitive(self, distance: Array) -> Array:
        """∫ u dx from the edge to finite 1-D distances."""
        logs = namespace(self, distance).log(distance / self.edge)
        return self.mass[..., None] * decay_integral(self.power[..., None], logs)

    def integral(self) -> Array:
        """∫ u dx from the edge on."""
        xp = namespace(self)
        finite = self.mass / xp.where(self.diverges, 1, self.power)
        return finite + xp.where(self.diverges, endless(finite), 0)


def fit(u: Callable[[Array], Array], edge: Array, rate: Array) -> PowerLaw:
    """Fit the law to a function of the distance from the wall, whose last piece ends at `edge`."""
    xp = namespace(edge, rate)
    distance = edge * np.array([0.25, 0.5, 2.0], edge.dtype)
    first, second, past = xp.moveaxis(u(distance) * distance, -1, 0)
    ratio = second / xp.where(first == 0, 1, first)
    holds = (rate.real * edge > SETTLED) & (ratio.real > 0)
    holds &= abs(second * ratio**2 - past) < AGREEMENT * abs(past)
    ratio = xp.where(holds, ratio, 0.5)
    return PowerLaw(holds, edge, xp.where(holds, second * ratio, 0), -xp.log2(ratio))


def sketch(u: Callable[[Array], Array], edge: Array, holds: Array) -> PowerLaw:
    """The law through two points well before the edge, where u is still far above its noise."""
    xp, distance = namespace(edge, holds), edge * np.array([1 / 64, 1 / 16], edge.dtype)
    near, far = xp.moveaxis(u(distance) * distance, -1, 0)
    ratio = xp.where(holds, far, 0.5) / xp.where(holds, near, 1)
    return PowerLaw(holds, edge, xp.where(holds, far * ratio**2, 0), -xp.log2(ratio) / 2)


def overhang(piece: Array, c: Array, beta: Array, far_field: Array | float = 0.0) -> Array:
    """About how much of the integral a Laguerre series leaves out, if its function is a power law.

    It is a bound for powers down to x^(−1.25). Values also carry the rounding of `far_field`.
    Where the last `piece` is all roughness, the function has died away and left only noise.
    """
    size, n = abs(c), c.shape[-1]
    last = size[..., -max(n // 4, 2) :].max(-1) - epsilon(size.dtype) * size.max(-1)
    smooth = abs(piece[..., 3 * n // 4 :]).max(-1) < 0.1 * abs(piece).max(-1)
    return (
        n
        * (8 * smooth * namespace(c).maximum(last, 0) + epsilon(size.dtype) * abs(far_field))
        / beta
    )


def endless(limit: Array) -> Array:
    """The integral of a constant over a half line."""
    xp, limit = namespace(limit), constant(limit)

    def along(part: Array, infinity: complex) -> Array:
        return xp.where(part == 0, 0, xp.where(part < 0, -infinity, infinity))

    real = along(limit.real, np.inf)
    return real + along(limit.imag, complex(0, np.inf)) if np.iscomplexobj(limit) else real
