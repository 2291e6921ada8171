"""Galerkin's equations z′ = −z A + g · inflow + load, in modes that are orthonormal.

u − far_field has the coefficients z @ functions + g · lift, where g is the wall's datum. At a
Dirichlet wall the lift is orthogonal to every function that vanishes there, so no derivative of g
is needed. The modes are sines in the degree. They make A diagonal if the coefficients are uniform
and there is no drift and no μ.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt.wide_grid import wide_grid
from jaxlag._base import linalg
from jaxlag._base.arrays import Array, DType, is_traced, matmul, namespace, product
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant
from jaxlag._evolve.inputs import WallData, is_zero
from jaxlag._evolve.model import Model, at_wall_too
from jaxlag._spectral import quadrature, recurrence


class System(NamedTuple):
    """A is the diagonal `rates` plus the `rest`, if there is one."""

    functions: Array
    lift: Array | None
    rates: Array
    rest: Array | None
    inflow: Array
    load: Array | None
    """What the reaction makes of the far field."""

    def modes(self, c: Array) -> Array:
        """The z that is nearest to these coefficients."""
        return apply(c, self.functions.mT)

    def series(self, z: Array, g: Array | None) -> Array:
        """The coefficients. None stands for a datum of 0."""
        c = apply(z, self.functions)
        return c if self.lift is None or g is None else c + g[..., None] * self.lift

    @property
    def matrix(self) -> Array:
        """A, where there is a rest."""
        assert self.rest is not None
        return self.rest + self.rates[..., None] * _eye(self.rates)


def apply(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, where each member may have a matrix of its own."""
    if matrix.ndim == 2:
        return matmul(rows, matrix)
    return product(rows[..., None, :], matrix)[..., 0, :]


def datum(wall: WallData, far: Array) -> Array:
    """g, which is the datum for u − far_field."""
    return wall.datum - (far if wall.mu is None else wall.mu * far)


def is_diagonal(model: Model) -> bool:
    """Whether the sine modes leave no rest."""
    operator, mu = model.operator, model.numbers.wall.mu
    if any(map(callable, (operator.diffusion, operator.drift, operator.reaction))):
        return False
    return is_zero(operator.drift) and (mu is None or is_zero(mu))


@cached
def _sines(n: int, pinned: bool, dtype: DType) -> tuple[Array, Array, Array]:
    """The lift, if `pinned`, and the modes, then their slopes, and the modes' wave numbers.

    Closed forms keep the digits of the slow modes, which long times would magnify.
    """
    k = np.arange(n + 1)
    j = (2 * k + (not pinned))[pinned:]
    angles = np.pi * (np.outer(j, 2 * k + 1) % (8 * n + 8)) / (4 * n + 4)
    cos, sin = (np.sqrt(2 / (n + 1)) * wave(angles) for wave in (np.cos, np.sin))
    waves = np.sin(np.pi * (2 * n + 2 - j) / (4 * n + 4)) / np.sin(np.pi * j / (4 * n + 4)) / 2
    rows, slopes = (cos, waves[:, None] * sin) if pinned else (sin, -waves[:, None] * cos)
    if pinned:
        rows = np.vstack([np.full(n + 1, 1 / (n + 1)), rows])
        slopes = np.vstack([(k - n - 0.5) / (n + 1), slopes])
    return rows.astype(dtype), slopes.astype(dtype), waves.astype(dtype)


@cached
def _quadrature(n: int, pinned: bool, density: int, dtype: DType) -> tuple[Array, ...]:
    """Points t and their weights, and the values and slopes there of the rows of `_sines`."""
    if density:
        t, weights, table = wide_grid(n, max(density, 32 * -(-n // 100)), np.dtype(float))
        t, weights = t[: table.shape[-1]], weights[: table.shape[-1]]
    else:
        t, weights = quadrature.rule(3 * n // 2 + 4, np.dtype(float))
        table = recurrence.table(n, t)
    rows, slopes, _ = _sines(n, pinned, np.dtype(float))
    return tuple(a.astype(dtype) for a in (t, weights, rows @ table, slopes @ table))


def assemble(model: Model, n: int, beta: Array, density: int = 0) -> System:
    """The equations by Gauss's rule, or with a `density` on a grid that sees narrow features."""
    mu, far = model.numbers.wall.mu, model.numbers.far
    rows, slopes, waves = _sines(n, pinned := mu is None, beta.dtype)
    functions, lift, edge = rows[pinned:], rows[0] if pinned else None, rows.sum(-1)
    if is_diagonal(model):
        a, _, c = model.coefficients(np.zeros(1, beta.dtype))
        inflow = beta * waves * np.sqrt((2 * waves**2 + 0.5) / (n + 1)) if pinned else edge
        return System(functions, lift, a * (beta * waves) ** 2 + c, None, a * beta * inflow, None)

    t, weights, *tables = _quadrature(n, pinned, density, beta.dtype)
    a, b, c = model.coefficients(at_wall_too(t / beta))

    def gram(coefficient: Array, left: int, right: int) -> Array:
        """∫ coefficient · (row i or its slope) · (row j or its slope) dt."""
        if coefficient.shape[-1] == 1:
            return coefficient[..., None] * ((rows, slopes)[left] @ (rows, slopes)[right].T)
        weighted = tables[left] * (coefficient[..., 1:] * weights)[..., None, :]
        return matmul(weighted, tables[right].T)

    matrix = beta**2 * gram(a, 1, 1) + beta * gram(b, 1, 0) + gram(c, 0, 0)
    if mu is None:
        inflow, matrix = -matrix[..., 0, 1:], matrix[..., 1:, 1:]
    else:
        inflow = a[..., :1] * beta * edge
        matrix = matrix + (mu[..., None] * edge)[..., None] * inflow[..., None, :]
    load = None
    if c.shape[-1] > 1 and model.drive is None and not is_zero(far):
        load = -far[..., None] * matmul(c[..., 1:] * weights, tables[0][pinned:].T)
    return System(functions, lift, np.zeros(len(functions), beta.dtype), matrix, inflow, load)


def nearly_diagonal(system: System) -> System:
    """The same equations in the modes of A's symmetric part, whose rest is not stiff.

    A's own modes would be far from orthogonal where there is a drift.
    """
    if system.rest is None:
        return system
    a, xp = system.matrix, namespace(system)
    stiffest = a[..., :1, :1]
    symmetric = ((a + a.mT) * xp.conj(constant(stiffest / abs(stiffest)))).real
    levels, turn = linalg.eigh(xp.nan_to_num(symmetric))
    if is_traced(symmetric):
        # A small rotation lets the modes follow A, to first order. The rest makes up the others.
        gaps = levels[..., None, :] - levels[..., None]
        blur = 1e3 * epsilon(a.dtype) * abs(levels).max(-1)[..., None, None]
        change = product(turn.mT, product(symmetric - constant(symmetric), turn))
        angle = change * (gaps / blur) / (1 + (gaps / blur) ** 2) / blur
        turn = product(turn, _eye(levels) + angle + product(angle, angle) / 2)
    a = product(turn.mT, product(a, turn))
    return system._replace(
        functions=product(turn.mT, system.functions),
        rates=xp.diagonal(a, axis1=-2, axis2=-1),
        rest=a * (1 - _eye(levels)),
        inflow=apply(system.inflow, turn),
    )


def _eye(row: Array) -> Array:
    return np.eye(row.shape[-1], dtype=row.real.dtype)
