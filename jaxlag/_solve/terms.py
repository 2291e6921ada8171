"""A solution as a term of a sum or a product: a limit, and a part that decays to zero."""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, is_traced, kernel, namespace
from jaxlag._base.precision import widen
from jaxlag._base.tracing import peek
from jaxlag._functions import part_sum
from jaxlag._functions.integrals import slow_tail
from jaxlag._functions.part_sum import for_each_stacked
from jaxlag._functions.solution import Solution
from jaxlag._functions.whole_line import sides

GAP, GAP_PLACES = 4.0, np.array([1.0, 2.0, 8.0, 64.0])
"""A power law stands in for a series if they differ by at most 4 errors, at these multiples of the
last edge."""


class Side(NamedTuple):
    """A term on one half line."""

    u: Solution
    settles: Array
    """The members whose u − far_field levels off above zero, as it may at γ = 0."""
    continued: Array
    """The members that go on as their power law, so that an integral does not lose their tail."""

    @property
    def level(self) -> Array:
        """Where u − far_field levels off."""
        return _level(self.u) * self.settles if self.settles.any() else np.zeros(self.u.shape)

    @property
    def limit(self) -> Array:
        """The limit of u."""
        return self.u.far_field + self.level

    def decaying(self, x: Array) -> Array:
        """u − limit at 1-D points."""
        values = _read(self.u, self.continued, x, laws=bool(self.continued.any()))
        return values - self.level[..., None]

    def divergence(self) -> Array:
        """The way in which the integral of that diverges: 0 if it does not, and NaN if unknown."""
        mass = np.where(self.settles, 0, peek(peek(self.u).integral()))
        real, imag = (np.where(np.isfinite(a), 0, np.sign(a)) for a in (mass.real, mass.imag))
        return np.where(np.isfinite(mass) | self.continued, real + 1j * imag, np.nan)


class Term(NamedTuple):
    """Its half lines, and for each member the largest |u − limit|, |limit| and error."""

    sides: list[Side]
    size: Array
    limit: Array
    error: Array


@kernel("laws")
def _read(u: Solution, continued: Array, x: Array, *, laws: bool) -> Array:
    def each(u: Solution, continued: Array) -> Array:
        values = part_sum.excess(u, x)
        if not laws:
            return values
        xp, law, distance = namespace(u, x), slow_tail(u), x - u.start
        past = distance > law.edge
        onwards = law.values(xp.where(past, distance, law.edge))
        return xp.where(continued[..., None] & past, onwards, values)

    return for_each_stacked(each, u, continued)


def _level(u: Solution) -> Array:
    return _read(u, np.zeros(u.shape, bool), np.full(1, np.inf, u.start.dtype), laws=False)[..., 0]


def size(u: Solution) -> Array:
    """About the largest |u − far_field| of each member, for a solution whose values are known."""
    return np.max([peek(for_each_stacked(part_sum.size, a)) for a in sides(widen(peek(u)))], 0)


def term(u: Solution) -> Term:
    """Measure a solution whose values are known. Unless it is traced, it is then read in NumPy."""
    peak, relative, tol = size(u), peek(u.error), peek(u.tol).max()
    error = np.where(relative < np.inf, relative * peak, np.inf)
    halves = [
        _side(side, error, np.maximum(error, tol * peak))
        for side in sides(u if is_traced(u) else widen(peek(u)))
    ]
    level, limit = np.abs(peek([(side.level, side.limit) for side in halves])).max(0)
    return Term(halves, peak + level, limit, error)


def _side(u: Solution, error: Array, allowed: Array) -> Side:
    known = widen(peek(u))
    gap = for_each_stacked(_gap_to_the_law, known) if u.pieces else np.nan
    return Side(u, np.asarray(abs(_level(known)) > error), np.asarray(gap <= GAP * allowed))


def _gap_to_the_law(u: Solution) -> Array:
    """NaN where there is no law that decays."""
    law = slow_tail(u)
    distance = law.edge * GAP_PLACES
    gap = abs(law.values(distance) - part_sum.excess(u, u.start + distance)).max(-1)
    return namespace(u).where(law.holds & (law.power.real > -1), gap, np.nan)
