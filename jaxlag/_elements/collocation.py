"""A general problem as algebraic equations: collocation in l_k at Gauss nodes.

No node lies on the wall, so a coefficient such as 1/x needs no care. A single equation gives up one
node for each net wall condition. In a system, which equation should give one up depends on where
the decaying solutions live, so all keep n + 1 nodes and least squares meets the few spare rows.

Every array has a first axis over several values of β, so that a scan over β is one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._elements import linear
from jaxlag._problems import overflow
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Linearization, Moves
from jaxlag._spectral import analysis, calculus, quadrature, recurrence

MODE_PENALTY = 8.0
"""The default guess meets the wall conditions with low modes, each costing this much more."""


class Linearized(NamedTuple):
    """The equations about one point."""

    factors: linear.Factors
    row_scale: Array
    values: Array
    leverage: Array
    """The relative change in u that is worth a unit change in each parameter."""

    def correction(self, values: Array) -> Array:
        """The step that would cancel these values of the equations."""
        return -self.factors.solve(values / self.row_scale)


class Collocation:
    """The equations F(z) = 0 for z = (the coefficients of each field, the parameters)."""

    def __init__(self, problem: BoundaryProblem, n: int, beta: Array) -> None:
        self.problem, self.n, self.beta = problem, n, beta
        self.xp, self.rounding = namespace(beta), epsilon(problem.dtype)
        count = n + 1 - problem.net * (problem.fields == 1)
        t, self.tables = _tables(n, count, problem.order, beta.dtype)
        self.x = problem.start + t / beta[:, None]
        self.powers = self.xp.stack([beta**k for k in range(problem.order + 1)], -1)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The coefficients, of shape `(batch, fields, n + 1)`, and the parameters."""
        size = self.problem.fields * (self.n + 1)
        return z[:, :size].reshape(len(z), -1, self.n + 1), z[:, size:]

    def join(self, c: Array, p: Array) -> Array:
        """The inverse of `split`. The parameters may be shared by the batch."""
        p = self.xp.broadcast_to(p, (len(c), p.shape[-1]))
        return self.xp.concatenate([c.reshape(len(c), -1), p], -1)

    def interpolate(self, excess: Callable[[Array], Array], p: Array) -> Array:
        """z for a function that maps 1-D distances from the wall to u − far_field."""
        distance = quadrature.rule(self.n + 1, self.beta.dtype)[0] / self.beta[:, None]
        values = excess(distance.reshape(-1)).reshape(-1, *distance.shape)
        return self.join(analysis.analyze(self.xp.moveaxis(values, 0, 1), self.n, self.n + 1), p)

    def meet_wall(self, p: Array) -> Array:
        """z for a simple function that meets the wall conditions, linearized about far_field."""
        xp, problem = self.xp, self.problem
        c = xp.zeros((len(self.beta), problem.fields, self.n + 1), self.beta.dtype)
        if not problem.num_conditions:
            return self.join(c, p)
        wall = self._wall(*self._jets(self.join(c, p)))
        weights = MODE_PENALTY ** -np.arange(self.n + 1, dtype=c.dtype)
        weights = np.tile(weights * (np.arange(self.n + 1) < problem.order), problem.fields)
        rows = _columns(wall.by_u[:, 0] * self.powers[:, None, :, None], self.tables[:, :1])
        rows = rows.mT * weights
        size = _or_one(abs(rows).max(-1))
        rows, identity = rows / size[..., None], xp.eye(problem.num_conditions, dtype=c.dtype)
        gram = (rows[:, :, None] * rows[:, None]).sum(-1) + 16 * self.rounding * identity
        pull = linear.factorize(gram).solve(wall.value[:, 0] / size)
        return self.join(xp.nan_to_num(-weights * (rows * pull[..., None]).sum(1)), p)

    def __call__(self, z: Array) -> Array:
        """F(z): the wall conditions, and then the equations at each node."""
        u, p = self._jets(z)
        excess = u[:, 1:, 0] - self.problem.far_field
        wall = self.problem.wall(self.x[:, :1], u[:, :1], p)
        inner = self.problem.equation(self.x[:, 1:], u[:, 1:], p)
        dead = self._dead(excess, self.xp.isfinite(inner).all(-1))
        return self._stack(wall, self.xp.where(dead[..., None], excess, inner))

    def linearize(self, z: Array) -> Linearized:
        """Factor the Jacobian, with each row scaled to a largest entry of about 1."""
        xp, (u, p), problem = self.xp, self._jets(z), self.problem
        values, by_u, by_p = map(self._stack, self._wall(u, p), self._inner(u, p))
        by_u = by_u * self.powers[:, None, :, None]
        nodes = np.repeat(np.arange(1, self.x.shape[-1]), problem.fields)
        point = np.pad(nodes, (problem.num_conditions, 0))
        peaks = abs(self.tables).max(-1).T[point, :, None]
        scale = (abs(by_u) * peaks * field_sizes(self.split(z)[0])[:, None, None]).sum((-1, -2))
        scale = _or_one(xp.where(scale > 0, scale, abs(by_p * p).sum(-1)))
        leverage = (abs(by_p) / scale[..., None]).max(1)
        # Heavy rows, so that least squares leaves the wall conditions all but exact.
        scale = xp.where(point == 0, scale * self.rounding ** (1 / 3), scale)
        by_c = _columns(by_u / scale[..., None, None], self.tables[:, point])
        columns = xp.concatenate([by_c, (by_p / scale[..., None]).mT], 1)
        return Linearized(linear.factorize(columns.mT), scale, values, leverage)

    def tangents(self, z: Array, wall: Moves, equation: Moves) -> list[Array]:
        """The derivative of the root z along each direction, in NumPy."""
        (u, p), model = self._jets(z), self.linearize(z)
        at_wall = self.problem.wall.slopes(self.x[:, :1], u[:, :1], p, wall)
        inside = self.problem.equation.slopes(self.x[:, 1:], u[:, 1:], p, equation)
        sources = np.nan_to_num(self._stack(at_wall.mT, inside.mT), posinf=0, neginf=0)
        return [model.correction(source) for source in np.moveaxis(sources, -1, 0)]

    def for_gradients(self, z: Array, frozen: "Collocation") -> Callable[[Array], Array]:
        """F near its root z, safe to differentiate. `frozen` is this collocation as a constant.

        Where the equation or its slope overflows, its linearization stands in.
        """
        (root, p), x, far_field = frozen._jets(z), frozen.x[:, 1:], frozen.problem.far_field
        inner, root = frozen._inner(root, p), root[:, 1:]
        slope = jax.jvp(lambda x: frozen.problem.equation(x, root, p), (x,), (jnp.ones_like(x),))
        dead = frozen._dead(root[:, :, 0] - far_field, jnp.isfinite(sum(slope)).all(-1))

        def equations(z: Array) -> Array:
            u, p = self._jets(z)
            x, safe = (overflow.sidestep(a[:, 1:], dead) for a in (self.x, u))
            live = self.problem.equation(x, safe, p)
            change = with_far_field(u[:, 1:] - root, far_field - self.problem.far_field)
            model = inner.value + (inner.by_u * change[:, :, None]).sum((-1, -2))
            wall = self.problem.wall(self.x[:, :1], u[:, :1], p)
            return self._stack(wall, jnp.where(dead[..., None], model, live))

        return equations

    def _jets(self, z: Array) -> tuple[Array, Array]:
        """The callables' arguments u and p, at the wall and then at the nodes."""
        c, p = self.split(z)
        in_t = self.xp.moveaxis(matmul(c, self.tables.T), 1, -1)
        u = with_far_field(in_t * self.powers[:, None, :, None], self.problem.far_field)
        return u, p[:, None]

    def _wall(self, u: Array, p: Array) -> Linearization:
        return self.problem.wall.linearize(self.x[:, :1], u[:, :1], p)

    def _inner(self, u: Array, p: Array) -> Linearization:
        xp, fields = self.xp, self.problem.fields
        value, by_u, by_p = self.problem.equation.linearize(self.x[:, 1:], u[:, 1:], p)
        excess = u[:, 1:, 0] - self.problem.far_field
        dead = self._dead(excess, xp.isfinite(value + by_u.sum((-1, -2))).all(-1))[..., None]
        identity = np.eye(fields, by_u.shape[-2] * fields, dtype=u.dtype).reshape(by_u.shape[2:])
        by_u = xp.where(dead[..., None, None], identity, by_u)
        by_p = xp.where(dead[..., None], 0, by_p)
        return Linearization(xp.where(dead, excess, value), by_u, by_p)

    def _dead(self, excess: Array, finite: Array) -> Array:
        """The nodes at which the equation overflows and is forgiven. u = far_field holds there."""
        node = np.arange(excess.shape[1], dtype=excess.dtype)
        gone = overflow.of_solution(node, abs(excess).mT, self.rounding).excludes(node).all(1)
        return ~finite & gone & (node > len(node) // 8)  # near the wall, u = 0 shows nothing

    def _stack(self, wall: Array, inner: Array) -> Array:
        batch, points, outputs, *rest = inner.shape
        return self.xp.concatenate([wall[:, 0], inner.reshape(batch, points * outputs, *rest)], 1)


def with_far_field(jets: Array, far_field: Array) -> Array:
    """From the derivatives of u − far_field, of shape `(..., order + 1, fields)`, to those of u."""
    return jets + np.eye(jets.shape[-2], 1, dtype=jets.dtype) * far_field


def field_sizes(c: Array) -> Array:
    """The largest coefficient of each field. One that is zero borrows the least of the others."""
    xp, sizes = namespace(c), abs(c).max(-1)
    least = xp.where(sizes > 0, sizes, np.inf).min(-1, keepdims=True)
    return xp.where(sizes > 0, sizes, xp.where(least < np.inf, least, 1))


def _columns(by_u: Array, tables: Array) -> Array:
    """The chain rule, from each row's derivatives in u to those in the coefficients.

    The rows run along the last axis, which is the order in which LAPACK wants them.
    """
    by_u = namespace(by_u).moveaxis(by_u, 1, -1)
    columns = by_u[:, 0, :, None] * tables[0].T
    for k in range(1, len(tables)):
        columns = columns + by_u[:, k, :, None] * tables[k].T
    return columns.reshape(len(by_u), -1, by_u.shape[-1])


def _or_one(scale: Array) -> Array:
    return namespace(scale).where(scale == 0, 1, scale)


@cached
def _tables(n: int, count: int, order: int, dtype: DType) -> tuple[Array, Array]:
    """t at the wall and the nodes, and the derivatives of each l_k there: (order + 1, t, k)."""
    t = np.append(0.0, quadrature.rule(count, np.dtype(np.float64))[0])
    tables = [recurrence.table(n, t).T]
    for _ in range(order):
        tables.append(calculus.differentiate(tables[-1][:, ::-1])[:, ::-1])
    return t.astype(dtype), np.stack(tables).astype(dtype)
