"""The Jacobian of the collocation equations: its rows, their scales, and its factors."""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, join, matmul, merged, namespace, or_one, pad_last
from jaxlag._elements import chain, linear
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.mesh import field_sizes, shared
from jaxlag._problems.pointwise import Linearization


class Linearized(NamedTuple):
    """The equations about one point."""

    pieces: chain.Chain | None
    tail: linear.Factors
    row_scale: Array
    weights: Array
    """The weights of the conditions among the tail's rows."""
    leverage: Array
    """The relative change in u that is worth a unit change in each parameter."""
    values: Array = np.zeros(0)

    def solve(self, b: Array) -> Array:
        """The z that the factored matrix maps to b."""
        b, count = b / self.row_scale, len(self.weights)
        conditions, rest = b[..., :count], b[..., count:]
        if self.pieces is None:
            return self.tail.solve(join([self.weights * conditions, rest]))
        shape = len(self.pieces.joins), self.pieces.joins.shape[-1]
        own, rest = rest[..., : np.prod(shape)], rest[..., np.prod(shape) :]
        conditions, partial = self.pieces.outwards(conditions, own.reshape(*b.shape[:-1], *shape))
        tail = self.tail.solve(join([self.weights * conditions, rest]))
        return join([self.pieces.inwards(partial, tail).reshape(own.shape), tail])


class _Rows(NamedTuple):
    """Rows of the Jacobian, each scaled to a largest entry of about 1.

    They run along the last axis, which is the order in which LAPACK wants them.
    """

    columns: Array
    scale: Array
    leverage: Array


def factor(system: Collocation, z: Array) -> Linearized:
    """Factor F′(z)."""
    state = system.state(z)
    wall, inner = system.at_wall(state), system.at_nodes(state)
    model = factorize(system, system.split(z)[0], state.p, wall, inner, system.border(z))
    return model._replace(values=system.values(state, inner.value, wall.value))


def factorize(
    system: Collocation,
    c: Array,
    p: Array,
    wall: Linearization,
    inner: Linearization,
    border: Array | None = None,
) -> Linearized:
    """Factor the rows that have these derivatives. A stepper's are shifted, and so complex.

    The unknowns have about the sizes of c and p. A `border` adds to the last condition's row.
    """
    xp, problem = system.xp, system.problem
    dtype, inside = system.x.dtype, system.mesh.pieces * system.nodes
    units, bends = _units(system, inner.by_u, c)
    # Heavy rows, so that least squares leaves the conditions all but exact.
    weights = np.full(problem.num_conditions, system.rounding ** (-1 / 3), dtype)
    by_u = [wall.by_u[..., 0, :, :, :], merged(inner.by_u[..., inside:, :, :, :], 2)]
    by_p = [wall.by_p[..., 0, :, :], merged(inner.by_p[..., inside:, :, :], 1)]
    nodes = np.repeat(system.tail[:, 1:], problem.fields, 1)
    tables = [np.repeat(system.first, len(weights), 1), nodes]
    last = np.eye(1, len(weights), len(weights) - 1, dtype)

    def rows(element: int, by_u: Array, by_p: Array, tables: Array) -> _Rows:
        sizes = units[..., element, None, :]
        return _scaled(by_u, by_p, tables, system.powers[..., element, :], sizes, p)

    if system.mesh.pieces:
        first, tail = map(rows, (0, -1), by_u, by_p, tables)
        own, joins = _pieces(system, inner, units[..., :-1, :], bends, p)
        leverage = xp.maximum(xp.maximum(first.leverage, tail.leverage), own.leverage.max(-2))
        sizes = [xp.repeat(units[..., 1:, :], system.n + 1, -1), 1 / or_one(leverage)[..., None, :]]
        conditions, on_c = first.columns.mT, None
        if border is not None:
            on_c, on_p = system.split(border)
            on_c = merged(on_c)
            conditions = conditions + last.T * pad_last(on_p, on_c.shape[-1], 0)[..., None, :]
        pieces, carried = chain.eliminate(conditions, own.columns.mT, joins, join(sizes), on_c)
        matrix = join([carried.mT, tail.columns])
        scale = join([first.scale, merged(own.scale), tail.scale])
    else:
        pieces = None
        matrix, scale, leverage = rows(0, join(by_u, 3), join(by_p, 2), join(tables, 2))
        if border is not None:
            matrix = matrix + border[..., None] * pad_last(last, 0, nodes.shape[1])
    matrix = matrix * np.append(weights, np.ones(nodes.shape[1], dtype))
    if count := problem.slack:
        slack, size = scale[..., :count], matrix.shape[-2]
        light = np.eye(size, count, count - size, dtype) / slack[..., None, :]
        matrix, scale = join([matrix, light]), join([scale, slack])
    if system.given_up is not None:
        own_size = matmul(xp.repeat(units[..., -1, :], system.n + 1, -1), system.given_up.T)
        matrix = join([matrix, system.given_up.T / own_size[..., None, :]])
        scale = join([scale, own_size])
    return Linearized(pieces, linear.factorize(matrix.mT), scale, weights, leverage)


def columns(by_u: Array, tables: Array) -> Array:
    """The chain rule on one element, whose basis at each row's point is in `tables`."""
    by_u = namespace(by_u).moveaxis(by_u, -3, -1)[..., None, :]
    total = by_u[..., 0, :, :, :] * tables[0].T
    for k in range(1, len(tables)):
        total = total + by_u[..., k, :, :, :] * tables[k].T
    return merged(total, 1)


def _scaled(
    by_u: Array, by_p: Array, tables: Array, powers: Array, sizes: Array, p: Array
) -> _Rows:
    """`sizes` are those of each field's derivatives in the element's own variable."""
    xp, by_u = namespace(by_u), by_u * powers[..., None, :, None]
    scale = (abs(by_u) * abs(tables).max(-1).T[..., None] * sizes[..., None, :, :]).sum((-1, -2))
    if p.shape[-1]:
        scale = xp.where(scale > 0, scale, abs(by_p * p).sum(-1))
    scale = or_one(scale)
    by_c, by_p = columns(by_u / scale[..., None, None], tables), by_p / scale[..., None]
    return _Rows(join([by_c, by_p.mT], 2), scale, abs(by_p).max(-2, initial=0))


def _pieces(
    system: Collocation, inner: Linearization, units: Array, bends: Array, p: Array
) -> tuple[_Rows, Array]:
    """The rows of each piece, and the next element's side of its joins."""
    xp, problem, count, dtype = system.xp, system.problem, system.mesh.pieces, system.x.dtype
    (order, field), modes, each = problem.lower, system.n + 1, system.nodes * problem.fields
    pick = np.zeros((len(order), problem.order + 1, problem.fields), dtype)
    pick[np.arange(len(order)), order, field] = 1

    by_u = inner.by_u[..., : count * system.nodes, :, :, :]
    by_u = join([by_u.reshape(*by_u.shape[:-4], count, each, *pick.shape[1:]), pick], 3)
    by_p = inner.by_p[..., : count * system.nodes, :, :]
    by_p = by_p.reshape(*by_p.shape[:-3], count, each, p.shape[-1])
    by_p = join([by_p, np.zeros((len(pick), p.shape[-1]), dtype)], 2)
    point = np.append(
        np.repeat(1 + np.arange(system.nodes), problem.fields), np.full(len(pick), -1)
    )
    sizes = xp.stack([units, *[bends] * problem.order], -2)
    tables, powers = system.piece[:, point], system.powers[..., :-1, :]
    rows = _scaled(by_u, by_p, tables, powers, sizes, p[..., None, :])
    unused = units[..., system.unused // modes]
    zeros = np.eye(problem.fields * modes + p.shape[-1], dtype=dtype)[:, system.unused]
    zeros = zeros / unused[..., None, :]
    rows = _Rows(join([zeros, rows.columns]), join([unused, rows.scale]), rows.leverage)

    starts = np.stack([system.piece[order, 0]] * (count - 1) + [system.tail[order, 0]])
    weights = -system.powers[..., 1:, order] / rows.scale[..., len(system.unused) + each :]
    return rows, merged((weights[..., None] * starts)[..., None, :] * pick.sum(1)[..., None])


def _units(system: Collocation, by_u: Array, c: Array) -> tuple[Array, Array]:
    """The sizes of the fields on each element, and of their derivatives in each piece's variable.

    Along a power law the fields fall at rates of their own, so their ratios are the local ones.
    """
    xp, problem, mesh = system.xp, system.problem, system.mesh
    middles = np.arange(mesh.pieces + 1) * system.nodes + system.nodes // 2
    if (known := problem.proportions(by_u[..., middles, :, :, :], 1 / mesh.scales)) is not None:
        return known, known[..., :-1, :]
    sizes = field_sizes(c, problem)[..., None, :]
    if not mesh.pieces:
        return sizes, sizes
    local = problem.scales.raised(shared(abs(c).max(-1), problem.copies)) / sizes
    most = local.max(-1, keepdims=True)
    sizes = sizes * xp.where(local > system.rounding**2 * most, local / or_one(most), 1)
    # On a tiny piece the derivatives are far smaller than its width allows. If their rows were
    # scaled by that, pivoting would mix them with the rounding of the values.
    bends = or_one(abs(c[..., 1:]).max(-1) / or_one(abs(c).max(-1)))
    return sizes, (sizes * bends)[..., :-1, :]
