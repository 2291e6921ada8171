"""How large an error a defect in the forcing can cause.

The error is ∫ G(x, s) r(s) ds for the defect r and the Green's function G. That is at most
∫ max_x |G| |r| ds, and at most max |r| times the norm max_x ∫ |G| ds. The first is the better bound
for a narrow defect and the second for a wide one, so each takes the points that suit it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._problems.conditions import Dirichlet
from jaxlag._problems.operators import wavenumbers
from jaxlag._problems.problem import Problem

NARROW = 1e-3
"""A point is narrow if its cell holds less than this share of the Green's function's norm."""

HIGHER_ORDER_MARGIN = 4.0
"""Above order 2 the size of G is estimated from the operator's symbol, with this margin."""


class Green(NamedTuple):
    """max_x |G(x, s)| · cell at each point, and the norm, which broadcasts against it."""

    weights: Array
    norm: Array

    def split(self, defect: Array) -> "Effect":
        """Sum over the last axis."""
        xp, size = namespace(self, defect), abs(defect)
        wide = self.weights >= NARROW * self.norm
        narrow = (xp.where(wide, 0, self.weights) * size).sum(-1)
        size = xp.where(wide, size, 0)
        norm = xp.where(self.norm < np.inf, self.norm, 0)
        return Effect(narrow, (self.weights * size).sum(-1), (norm * size).max(-1))

    def bound(self, defect: Array) -> Array:
        """The bound for a defect given at these points."""
        return self.split(defect).total


class Effect(NamedTuple):
    """The bound for the narrow points, and the two bounds for the wide ones."""

    narrow: Array
    integral: Array
    uniform: Array

    @property
    def total(self) -> Array:
        """The bound for all the points."""
        return self.narrow + namespace(self).minimum(self.integral, self.uniform)

    def merged(self) -> "Effect":
        """Join the stretches that lie along the last axis."""
        return Effect(self.narrow.sum(-1), self.integral.sum(-1), self.uniform.max(-1))

    def plus(self, other: "Effect") -> "Effect":
        """Join another stretch."""
        uniform = namespace(self, other).maximum(self.uniform, other.uniform)
        return Effect(self.narrow + other.narrow, self.integral + other.integral, uniform)


def green(problem: Problem, distance: Array, cells: Array) -> Green:
    """The weights at these distances from the wall. Their axes follow the problem's batch."""
    xp = namespace(problem, distance)
    if not problem.r:
        return Green(xp.sign(cells), xp.ones((1,) * distance.ndim, distance.dtype))
    axes = (..., *(None,) * distance.ndim)
    size, norm = (_second_order if problem.r == 1 else _higher_order)(problem, distance, axes)
    return Green(xp.minimum(size * cells, np.finfo(cells.dtype).max), norm)


def wall_gain(problem: Problem) -> tuple[Array, Array, Array]:
    """At order 2: κ, the size w of G(0, 0), and how much the wall magnifies a rounding of κ."""
    xp, (a0, a1) = namespace(problem), problem.a
    kappa = xp.sqrt(a0 / a1)
    row = xp.asarray(problem.rows)[..., 0, :]
    pivot = abs(row[..., 0] - row[..., 1] * kappa)
    return kappa, abs(row[..., 1]) / pivot, (abs(row[..., 0]) + abs(row[..., 1] * kappa)) / pivot


def _second_order(problem: Problem, s: Array, axes: Any) -> tuple[Array, Array]:
    """G = e^(−κ|x − s|) (1 − e^(−2κ min(x, s))) / 2κ + w e^(−κ(x + s)), over a₁."""
    xp = namespace(problem, s)
    kappa, wall = (value[axes] for value in wall_gain(problem)[:2])
    a1, rate = problem.a[1][axes], kappa.real
    ceiling = xp.where(kappa.imag == 0, 0.5, 1.0) / abs(kappa)
    size = xp.minimum(s, ceiling) + wall * xp.exp(-rate * s)
    return size / a1, (2 * ceiling + wall) / rate / a1


def _higher_order(problem: Problem, s: Array, axes: Any) -> tuple[Array, Array]:
    xp, a = namespace(problem, s), [abs(value)[axes] for value in problem.a]
    longest = 1 / wavenumbers(problem.a)[0][axes]
    free = not isinstance(problem.bc, Dirichlet)
    length = xp.where(free & (longest < np.inf), longest, xp.minimum(s, longest))
    symbol = sum(value / length ** (2 * nu) for nu, value in enumerate(a))
    return HIGHER_ORDER_MARGIN / (length * symbol), HIGHER_ORDER_MARGIN / a[0]
