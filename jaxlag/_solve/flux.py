"""A `Transport` as a system of first order, for u − far_field and the flux q.

    a u′ − q = step,        −q′ + b u′ + c u = excess

The mesh keeps both fields continuous, and nothing is differentiated, so a may jump or vanish at the
wall. The true flux a u′ jumps at a point source, and `step` is the part of it that does. On the
whole line each side has its own pair of fields. Members lie along one axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, DType, merged, namespace, stack
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Linearization
from jaxlag._reader.folding import Fold
from jaxlag._reader.scales import OWN_SIZES


class Terms(NamedTuple):
    """The equation's numbers, each of shape `(..., members, points, sides)`."""

    diffusion: Array
    drift: Array
    reaction: Array
    excess: Array
    step: Array

    def finite(self) -> "Terms":
        """Where the formulas overflow, u just decays. The error shows whether that matters."""
        xp, (a, b, c, excess, step) = namespace(self), self
        fine = xp.isfinite(a + b + c)
        coefficients = xp.where(fine, a, 1), xp.where(fine, b, 0), xp.where(fine, c, 1)
        return Terms(*coefficients, xp.where(xp.isfinite(excess), excess, 0), step)

    def residual(self, jets: Array, ways: Array, flux: bool = True) -> Array:
        """The values of the equations. Without the `flux`, they are linear in these terms."""
        a, b, c, excess, step = self
        u, du = jets[..., 0, ::2], jets[..., 1, ::2] / ways
        q, dq = jets[..., 0, 1::2], jets[..., 1, 1::2] / ways
        return merged(stack([a * du - flux * q - step, b * du + c * u - flux * dq - excess], -1))


class Balance(PyTree):
    """The equations, with their `terms` at the nodes or else a way to `read` them anywhere."""

    _children = ("terms",)
    _static = ("read", "fold", "dtype")
    terms: Terms | None
    read: Callable[[Array], Terms]
    fold: Fold
    dtype: DType

    @property
    def ways(self) -> Array:
        """The fold's slopes."""
        return np.array(self.fold.slopes, self.dtype)

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        return (self.terms or self.read(x)).residual(u, self.ways)

    def linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        """The values and their derivatives."""
        terms, fields = self.terms or self.read(x), u.shape[-1]
        # The equations are linear in u and in the terms, so unit values of both give the pattern.
        units = np.eye(2 * fields, dtype=self.dtype).reshape(-1, 2, fields)
        each = np.eye(5, dtype=self.dtype)[:, :3, None, None]
        patterns = Terms(*each).residual(units, self.ways, flux=False).mT
        by_u = Terms(*0 * each[:, 0]).residual(units, self.ways).T
        for pattern, coefficient in zip(patterns, terms, strict=False):
            by_u = by_u + pattern * namespace(coefficient).repeat(coefficient, 2, -1)[..., None]
        by_u = by_u.reshape(*by_u.shape[:-1], 2, fields)
        return Linearization(terms.residual(u, self.ways), by_u, by_u[..., 0, :0])


class FluxConditions(PyTree):
    """The conditions `rows` @ (the fields) = `data`."""

    _children = ("rows", "data")
    rows: Array
    data: Array

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        return (self.rows[..., None, :, :] * u[..., :1, :]).sum(-1) - self.data[..., None, :]

    def linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        """The values and their derivatives."""
        by_u = self.rows[..., None, :, None, :] * np.eye(2, 1, dtype=x.dtype)
        return Linearization(self(x, u, p), by_u, by_u[..., 0, :0])


class FluxProblem(BoundaryProblem):
    """The system, as the mesh sees it."""

    may_overflow = False
    equation: Any
    wall: Any

    @property
    def num_conditions(self) -> int:
        return self.fold.sides

    @property
    def watched(self) -> Array:
        return np.arange(self.fields) % 2 == 0

    def proportions(self, by_u: Array, length: Array) -> Array:
        xp, u = namespace(by_u, length), np.flatnonzero(self.watched)
        a, b, c = (abs(by_u[..., u + row, k, u]) for row, k in ((0, 1), (1, 1), (1, 0)))
        q = a / length[..., None] + b + xp.sqrt(a) * xp.sqrt(c)
        return merged(stack([xp.ones_like(q), q], -1))

    def at(self, terms: Terms) -> "FluxProblem":
        """The problem with these terms at its nodes, which a compiled function can take."""
        return changed(self, equation=changed(self.equation, terms=terms.finite(), read=None))


def pose(
    read: Callable[[Array], Terms], wall: FluxConditions, fold: Fold, dtype: DType
) -> FluxProblem:
    """Put the parts together."""
    equation = unchecked(Balance, terms=None, read=read, fold=fold, dtype=dtype)
    counts = {"orders": (1, 1) * fold.sides, "num_parameters": 0, "slack": 0, "fold": fold}
    far_field = np.zeros(2 * fold.sides, dtype)
    parts = {"equation": equation, "wall": wall, "far_field": far_field, "scales": OWN_SIZES}
    return unchecked(FluxProblem, **parts, **counts)
