"""A general problem as algebraic equations: collocation at the Gauss nodes of each element.

No node lies on an edge, so a coefficient may be singular at the wall or jump at a breakpoint. A
piece gives up one node for each order, in return for its joins: the derivatives below the order
are continuous. In the tail a single equation gives up one node for each net wall condition. In a
system, which equation should give one up depends on where the decaying solutions live, so all keep
n + 1 nodes and least squares meets the few spare rows.

Every array has batch axes in front, so that a scan over β is one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.polynomial import legendre as polynomials

from jaxlag._base.arrays import Array, DType, join, matmul, merged, namespace
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._elements.mesh import Mesh
from jaxlag._problems.equation import BoundaryProblem, with_far_field
from jaxlag._problems.pointwise import Linearization
from jaxlag._reader import overflow
from jaxlag._spectral import calculus, quadrature, recurrence


class Jets(NamedTuple):
    """The callables' arguments at the wall and at the nodes, and what the pieces need to be 0."""

    wall: Array
    u: Array
    p: Array
    links: tuple[Array, Array] | None
    spare: Array
    """The last rows: the slack, and the coefficients that the tail gives up."""


class Collocation:
    """The equations F(z) = 0 for z = (the coefficients, the parameters, the slack).

    F holds the wall conditions, the rows of each piece, those of the tail, and the slack. A stepper
    needs a square system, and so passes `given_up`: rows that pick the coefficients of the tail
    which are to be 0. The tail then has as many nodes as a piece.
    """

    def __init__(
        self, problem: BoundaryProblem, n: int, mesh: Mesh, given_up: Array | None = None
    ) -> None:
        self.problem, self.n, self.mesh, self.given_up = problem, n, mesh, given_up
        self.xp, self.rounding = namespace(mesh, given_up), epsilon(problem.dtype)
        dropped = problem.dropped if given_up is None else problem.order
        count, dtype = n + 1 - dropped, mesh.beta.dtype
        t, self.tail = tail_tables(n, count, problem.order, dtype)
        s, self.piece = piece_tables(n, problem.order, dtype) if mesh.pieces else (t[:0], self.tail)
        self.x, self.nodes = mesh.points(s, t), len(s)
        self.powers = self.xp.stack([mesh.scales**k for k in range(problem.order + 1)], -1)
        self.first = (self.piece if mesh.pieces else self.tail)[:, :1]

    def split(self, z: Array) -> tuple[Array, Array]:
        """The coefficients, and the parameters with the slack."""
        shape = self.mesh.pieces + 1, self.problem.fields, self.n + 1
        return z[..., : np.prod(shape)].reshape(*z.shape[:-1], *shape), z[..., np.prod(shape) :]

    def join(self, c: Array, p: Array) -> Array:
        """The inverse of `split`. The parameters may be shared by the batch."""
        return join([c.reshape(*c.shape[:-3], -1), p])

    def border(self, z: Array) -> Array | None:
        """The problem's `border` as a row."""
        c, p = self.split(z)
        factors = self.problem.border(c, self.mesh, p)
        return factors and self.join(*factors)

    def residual(self, z: Array) -> Array:
        """F(z)."""
        state = self.state(z)
        inner = self.problem.equation(self.x, state.u, state.p)
        if self.problem.may_overflow:
            excess = state.u[..., 0, :] - self.problem.far_field[..., None, :]
            dead = self._dead(excess, self.xp.isfinite(inner).all(-1))
            inner = self.xp.where(dead[..., None], excess, inner)
        return self.values(state, inner)

    def for_gradients(
        self, z: Array, frozen: "Collocation", offset: Array | float = 0.0
    ) -> Callable[[Array], Array]:
        """F near its root z, safe to differentiate. `frozen` is this collocation as a constant.

        Where the equation or its slope overflows, its linearization stands in. `offset` is the
        value of a border's sum, which is 0 but may have derivatives.
        """
        root, x, far_field = frozen.state(z), frozen.x, frozen.problem.far_field
        inner, ones = frozen.at_nodes(root), jnp.ones_like(x)
        slope = jax.jvp(lambda x: frozen.problem.equation(x, root.u, root.p), (x,), (ones,))
        dead = frozen._dead(root.u[..., 0, :] - far_field, jnp.isfinite(sum(slope)).all(-1))
        border, last = frozen.border(z), self.problem.num_conditions - 1

        def equations(new: Array) -> Array:
            state = self.state(new)
            x, safe = (overflow.sidestep(a, dead) for a in (self.x, state.u))
            live = self.problem.equation(x, safe, state.p)
            change = with_far_field(state.u - root.u, far_field - self.problem.far_field)
            model = inner.value + (inner.by_u * change[..., None, :, :]).sum((-1, -2))
            values = jnp.asarray(self.values(state, jnp.where(dead[..., None], model, live)))
            if border is None:
                return values
            return values.at[..., last].add((border * (new - z)).sum(-1) - offset)

        return equations

    def state(self, z: Array) -> Jets:
        """What z stands for."""
        (c, p), xp, far_field = self.split(z), self.xp, self.problem.far_field

        def jets(c: Array, tables: Array, powers: Array) -> Array:
            return xp.moveaxis(matmul(c, tables.T), -3, -1) * powers[..., None, :, None]

        tail = jets(c[..., -1, :, :], self.tail, self.powers[..., -1, :])
        wall, nodes, links = tail[..., :1, :, :], tail[..., 1:, :, :], None
        if self.mesh.pieces:
            inside = jets(c[..., :-1, :, :], self.piece, self.powers[..., :-1, :])
            starts = join([inside[..., 0, :, :], wall], 3)
            wall = starts[..., :1, :, :]
            nodes = join([merged(inside[..., 1:-1, :, :], 2), nodes], 3)
            gaps = (inside[..., -1, :, :] - starts[..., 1:, :, :])[(..., *self.problem.lower)]
            links = merged(c[..., :-1, :, :])[..., self.unused], gaps
        wall, nodes = with_far_field(wall, far_field), with_far_field(nodes, far_field)
        spare = p[..., self.problem.num_parameters :]
        if self.given_up is not None:
            spare = matmul(merged(c[..., -1, :, :]), self.given_up.T)
        return Jets(wall, nodes, p[..., None, :], links, spare)

    def at_its_nodes(self, c: Array) -> Array:
        """The interpolants of a square system's fields at the nodes.

        They lack the *echo* of a layer that is too thin for its piece. That is a polynomial which
        vanishes at the nodes, and which passes from piece to piece, growing with their widths.
        """
        tail = self.tail[0, 1:]
        tables = self.piece[0, 1:-1] if self.mesh.pieces else tail, tail
        inside, tail = (np.linalg.solve(a[:, : len(a)], a).T for a in tables)
        return join([matmul(c[..., :-1, :, :], inside), matmul(c[..., -1:, :, :], tail)], 3)

    @property
    def unused(self) -> Array:
        """The coefficients that a field of a lower order has too many on a piece. They are 0."""
        needed = self.nodes + np.array(self.problem.orders)
        return np.flatnonzero(np.arange(self.n + 1) >= needed[:, None])

    def values(self, state: Jets, inner: Array, wall: Array | None = None) -> Array:
        """F, from the values of the equation."""
        if wall is None:
            wall = self.problem.wall(self.mesh.edges[:1], state.wall, state.p)
        inside, rows = self.mesh.pieces * self.nodes, [wall[..., 0, :]]
        if state.links:
            own = inner[..., :inside, :].reshape(*inner.shape[:-2], self.mesh.pieces, -1)
            rows.append(merged(join([state.links[0], own, state.links[1]])))
        return join([*rows, merged(inner[..., inside:, :]), state.spare])

    def at_wall(self, state: Jets) -> Linearization:
        """The conditions and their derivatives."""
        return self.problem.wall.linearize(self.mesh.edges[:1], state.wall, state.p)

    def at_nodes(self, state: Jets) -> Linearization:
        """The equation and its derivatives."""
        xp, fields = self.xp, self.problem.fields
        value, by_u, by_p = model = self.problem.equation.linearize(self.x, state.u, state.p)
        finite = xp.isfinite(value + by_u.sum((-1, -2))).all(-1)
        if not self.problem.may_overflow or (xp is np and finite.all()):
            return model
        excess = state.u[..., 0, :] - self.problem.far_field[..., None, :]
        dead = self._dead(excess, finite)[..., None]
        identity = np.eye(fields, by_u.shape[-2] * fields, dtype=by_u.dtype)
        by_u = xp.where(dead[..., None, None], identity.reshape(by_u.shape[-3:]), by_u)
        by_p = xp.where(dead[..., None], 0, by_p)
        return Linearization(xp.where(dead, excess, value), by_u, by_p)

    def _dead(self, excess: Array, finite: Array) -> Array:
        """The nodes at which the equation overflows and is forgiven. u = far_field holds there."""
        node = np.arange(excess.shape[-2], dtype=self.x.dtype)
        gone = overflow.of_solution(node, abs(excess).mT, self.rounding).excludes(node).all(-2)
        return ~finite & gone & (node > self.n // 8)  # near the wall, u = 0 shows nothing


@cached
def tail_tables(n: int, count: int, order: int, dtype: DType) -> tuple[Array, Array]:
    """The nodes t, and the derivatives of each l_k at 0 and at those: (order + 1, t, k)."""
    t = quadrature.rule(count, np.dtype(np.float64))[0]
    tables = [recurrence.table(n, np.append(0.0, t)).T]
    for _ in range(order):
        tables.append(calculus.differentiate(tables[-1][:, ::-1])[:, ::-1])
    return t.astype(dtype), np.stack(tables).astype(dtype)


@cached
def piece_tables(n: int, order: int, dtype: DType) -> tuple[Array, Array]:
    """The nodes s, and the derivatives of each P_k at −1, at those and at 1."""
    s = scipy.special.roots_legendre(n + 1 - order)[0]
    values = polynomials.legvander(np.concatenate([[-1], s, [1]]), n)
    slopes = (polynomials.legder(np.eye(n + 1), k) for k in range(order + 1))
    return s.astype(dtype), np.stack([values[:, : len(d)] @ d for d in slopes]).astype(dtype)
