"""Galerkin's equations z′ = −z A + g · inflow + load, in modes that are orthonormal.

u − far_field has the coefficients z @ functions + g · lift, where g is the wall's datum. At a
Dirichlet wall the lift is orthogonal to every function that vanishes there, so no derivative of g
is needed. The modes are sines in the degree. They make A diagonal if the coefficients are uniform
and there is no drift and no μ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.wide_grid import galerkin_rule
from jaxlag._base.arrays import Array, DType, is_traced, join, matmul, product, resize_last
from jaxlag._base.cache import cached
from jaxlag._base.loops import scan
from jaxlag._base.tracing import constant, peek
from jaxlag._elements import linear
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import start
from jaxlag._evolve.model import Model, after_first
from jaxlag._evolve.radau import Instants, ShiftedFactors
from jaxlag._problems import conditions
from jaxlag._spectral import analysis, quadrature, recurrence


class Equations(NamedTuple):
    """A is the diagonal `rates`, or else they are 0 and it is the `rest`."""

    functions: Array
    lift: Array | None
    rates: Array
    rest: Array | None
    inflow: Array
    load: Array | None
    """What the reaction makes of the far field, if there is no forcing to balance it."""

    def modes(self, c: Array) -> Array:
        """The z that is nearest to these coefficients."""
        return apply(c, self.functions.mT)

    def series(self, z: Array, g: Array | None) -> Array:
        """The coefficients. None stands for a datum of 0."""
        c = apply(z, self.functions)
        return c if self.lift is None or g is None else c + g[..., None] * self.lift


def apply(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, where each member may have a matrix of its own."""
    if matrix.ndim == 2:
        return matmul(rows, matrix)
    return product(rows[..., None, :], matrix)[..., 0, :]


def is_zero(a: Array) -> bool:
    """Whether an array is known to be 0, and is not differentiated."""
    return not is_traced(a) and not peek(a).any()


def far_field(model: Model) -> Array:
    """The limit of each member, which may be complex."""
    return start.unfolded(model, model.limits[..., None])[..., 0]


def wall_form(model: Model) -> Array | None:
    """The μ of −u′ + μu at time 0, or None if the condition is on u alone."""
    assert model.first is not None
    rows = conditions.rows(model.first)
    p, q = (resize_last(model.settle(rows), 2)[..., 0, k] for k in (0, 1))
    return None if rows.shape[-1] == 1 or (not is_traced(rows) and not q.any()) else -p / q


def datum(model: Model, wall: Array) -> tuple[Array, Array | None]:
    """From `Model.wall_data` to g, which is the datum for u − far_field, and to μ."""
    p, q, value = wall[..., 0], wall[..., 1], wall[..., -1]
    if wall_form(model) is None:
        return value / p - far_field(model), None
    return (p * far_field(model) - value) / q, -p / q


def is_diagonal(model: Model) -> bool:
    """Whether the sine modes leave no rest."""
    mu = wall_form(model)
    given: list[Any] = [reader.f for reader in model.coefficients]
    return not any(map(callable, given)) and is_zero(given[1]) and (mu is None or is_zero(mu))


def _coefficients(model: Model, distance: Array) -> list[Array]:
    return [model.coefficient(c, model.wall + distance)[..., 0, :] for c in model.coefficients]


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
    t, weights, table = galerkin_rule(n, density)
    rows, slopes, _ = _sines(n, pinned, np.dtype(float))
    return tuple(a.astype(dtype) for a in (t, weights, rows @ table, slopes @ table))


def assemble(model: Model, n: int, beta: Array, density: int = 0) -> Equations:
    """The equations by Gauss's rule, or with a `density` on a grid that sees narrow features."""
    mu, far = wall_form(model), far_field(model)
    rows, slopes, waves = _sines(n, pinned := mu is None, beta.dtype)
    functions, lift, edge = rows[pinned:], rows[0] if pinned else None, rows.sum(-1)
    if is_diagonal(model):
        a, _, c = _coefficients(model, np.zeros(1, beta.dtype))
        inflow = beta * waves * np.sqrt((2 * waves**2 + 0.5) / (n + 1)) if pinned else edge
        return Equations(
            functions, lift, a * (beta * waves) ** 2 + c, None, a * beta * inflow, None
        )

    t, weights, *tables = _quadrature(n, pinned, density, beta.dtype)
    a, b, c = _coefficients(model, np.append(t[:1] * 0, t) / beta)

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
    if c.shape[-1] > 1 and model.source is None and not is_zero(far):
        load = -far[..., None] * matmul(c[..., 1:] * weights, tables[0][pinned:].T)
    return Equations(functions, lift, np.zeros(len(functions), beta.dtype), matrix, inflow, load)


@cached
def _nodes(n: int, pinned: bool, dtype: DType) -> tuple[Array, ...]:
    """Gauss's nodes, and the maps from a state to its series, values and slopes, and to loads."""
    t = quadrature.rule(n + 1, np.dtype(float))[0]
    rows, slopes, _ = _sines(n, pinned, np.dtype(float))
    rows, slopes = (np.pad(a, [(1 - pinned, 0), (0, 0)]) for a in (rows, slopes))
    table, loads = recurrence.table(n, t), analysis.host_table(n, n + 1, n + 1, 0.0) @ rows.T
    loads[:, 0] = 0
    return tuple(a.astype(dtype) for a in (t, rows, rows @ table, slopes @ table, loads))


class Galerkin:
    """The equations as a `System`. A state is g and then z, and the row of g is algebraic.

    Without the forcing, the Jacobian is a rough one that the members share, or a diagonal.
    """

    def __init__(self, model: Model, n: int, mesh: Mesh, density: int) -> None:
        self.model, self.n, self.mesh, beta = model, n, mesh, mesh.beta
        self.far, self.origin = far_field(model)[..., None], model.limits
        self.equations = own = assemble(model, n, beta, density)
        t, self.rows, self.values, slopes, self.loads = _nodes(n, own.lift is not None, beta.dtype)
        self.x, self.slopes, self.edge = model.wall + t / beta, beta * slopes, self.rows.sum(-1)
        self.first = np.eye(1, len(self.rows), dtype=beta.dtype)[0]
        self.rates, self.inflow = self._beside_g(own.rates) + self.first, self._beside_g(own.inflow)
        self.rest = None if own.rest is None else self._beside_g(self._beside_g(own.rest).mT).mT
        # A g that is a slope counts as the change in u that it makes over the first node.
        self.units = 1 if own.lift is not None else 1 + self.first * (1 / (n * constant(beta)) - 1)
        self.mu: Any = wall_form(model)
        self.sink = None
        if not is_zero(self.far):
            self.sink = self.far * _coefficients(model, t / beta)[2] + 0 * t

    def _beside_g(self, a: Array) -> Array:
        return join([np.zeros(1, a.dtype), a])

    def start(self) -> Array:
        c = start.project(self.model, self.n, self.mesh.beta).coefficients
        g = c.sum(-1, keepdims=True) * (self.equations.lift is not None)
        z = self.model.xp.asarray(join([g, self.equations.modes(c)]))
        z = z.astype(np.result_type(z.dtype, 1j if self.model.dtype.kind == "c" else 1))
        return self.model.xp.broadcast_to(z, self.model.shape + z.shape[-1:])

    def at(self, when: Instants) -> Callable[[Array, Array], Array]:
        t, (g, mu) = when.t, datum(self.model, when.wall)
        known = g[..., None] * self.first
        known = known if self.sink is None else known - matmul(self.sink, self.loads)

        def residual(z: Array, zt: Array) -> Array:
            total = self._mass(zt) + self.rates * z - z[..., :1] * self.inflow - known
            if self.rest is not None:
                total = total + apply(z, self.rest)
            if mu is not None and not self.model.fixed_rows:
                at_wall = (mu - self.mu) * (z * self.edge).sum(-1)
                total = total + at_wall[..., None] * self.first
            if self.model.source is not None:
                total = total - matmul(self._forcing(t, *self._jets(z)), self.loads)
            return total

        return residual

    def _jets(self, z: Array) -> tuple[Array, Array]:
        return matmul(z, self.values) + self.far, matmul(z, self.slopes)

    def _forcing(self, t: Array, u: Array, slope: Array) -> Array:
        return self.model.forcing(after_first(t, u.ndim), self.x, u, slope)

    def rough_factors(self, shifts: Array) -> ShiftedFactors:
        if self.rest is not None:
            return self._inverted(self.rest, shifts)
        shifts = after_first(shifts, self.rates.ndim + 1)
        inverse, inflow = constant((1 / (self._mass(shifts) + self.rates), self.inflow))
        return ShiftedFactors(
            lambda b: after_first(inverse, b.ndim) * (b + b[..., :1] * inflow), self._mass
        )

    def factor(self, when: Instants, z: Array, zt: Array, shifts: Array) -> ShiftedFactors:
        rest: Any = 0 if self.rest is None else self.rest
        mu = datum(self.model, when.wall[0])[1]
        if mu is not None and not self.model.fixed_rows:
            change = (mu - self.mu)[..., None, None]
            rest = rest + change * np.outer(self.edge, self.first)
        if self.model.source is not None:
            # By differences, which are good enough for an iteration.
            (u, slope), step = self._jets(z), self.model.rounding**0.5
            du, dx = (step * abs(a).max(-1, keepdims=True) + 1e-30 for a in (u, slope))
            f = self._forcing(when.t, u, slope)
            by_u = (self._forcing(when.t, u + du, slope) - f) / du
            by_slope = (self._forcing(when.t, u, slope + dx) - f) / dx
            at_nodes = self.values * by_u[0, ..., None, :] + self.slopes * by_slope[0, ..., None, :]
            rest = rest - matmul(self.model.xp.nan_to_num(at_nodes), self.loads)
        return self._inverted(rest, shifts)

    def _inverted(self, rest: Array, shifts: Array) -> ShiftedFactors:
        identity = np.eye(len(self.first), dtype=self.first.dtype)
        pull = self.first[:, None] * self.inflow[..., None, :]
        matrix = constant(rest + self.rates[..., None] * identity - pull)

        def invert(_: None, shift: Array) -> tuple[None, Array]:
            return None, linear.eliminator(matrix + shift * self._mass(identity))

        inverse = scan(invert, None, self.model.xp.asarray(shifts))[1]
        return ShiftedFactors(
            lambda b: product(b[..., None, :], after_first(inverse, b.ndim + 1))[..., 0, :],
            self._mass,
        )

    def _mass(self, z: Array) -> Array:
        return (1 - self.first) * z

    def peaks(self, z: Array) -> Array:
        return abs(z * self.units).max(-1, keepdims=True)

    def fields(self, z: Array) -> tuple[Array, Array]:
        return start.folded(self.model, matmul(z, self.rows))
