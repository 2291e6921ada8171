"""The error of a collocation solution: its distance from a finer one, plus what both miss."""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.verdict import FLOOR_ROUNDINGS, SAFETY, Verdict
from jaxlag._base.arrays import Array, DType, join, namespace, resize_last
from jaxlag._base.precision import epsilon, range_error
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.far_modes import FarModes, far_modes
from jaxlag._elements.mesh import Fields, judged_peaks, masses, shared
from jaxlag._functions import power_law
from jaxlag._problems.equation import BoundaryProblem, by_point, with_far_field
from jaxlag._problems.pointwise import Linearization
from jaxlag._reader import overflow
from jaxlag._spectral import calculus

RESIDUAL_ROUNDINGS = 16
"""A residual within this many roundings of the equation's terms is taken for zero."""

PAST_REACH = 2.0 ** np.linspace(0, 6, 49)
"""A quick look for sources reads the equation at these multiples of the basis's reach."""

NEAR_ZERO = 1e-2
"""A parameter's error is relative to itself, or to this share of the terms beside it."""


class Roots(NamedTuple):
    """A solution, the finer one by which it is judged, and where the error seems to come from."""

    coarse: Fields
    fine: Fields
    remaining: Array
    """How far Newton's method left the finer one from its root."""
    grid: CheckGrid
    profile: Array
    """|u − far_field| over its largest value, for each field at the points within reach."""
    gap: Array
    """The distance between the two solutions, likewise."""
    unseen: Array
    """The error due to what each equation does between the nodes and past them, at every point."""
    misfit: Array
    """The jumps at the fold of the whole line."""
    modes: FarModes
    at_floor: Array
    """Whether every series is resolved to rounding, and nothing lies unseen."""
    unsettled: Array | float = 0.0
    """About how far Newton's method left the coarser one from its root."""

    def best(self, given: int | None) -> Fields:
        """Unless n is given, the finer one. It is paid for, and has far better slopes."""
        return self.coarse if given or self.lost else self.fine

    @property
    def persists(self) -> Array:
        """Whether u = far_field fails the equation however far out one goes."""
        unseen, octave = self.unseen.max(-1), self.grid.density
        return unseen[..., -octave:].max(-1) > unseen[..., -9 * octave : -8 * octave].max(-1) / 2

    @property
    def lost(self) -> Array:
        """Whether Newton's method found no root: it would have come far closer to one."""
        return ~(self.remaining < 1e-3)


def judge(
    problem: BoundaryProblem,
    coarse: Fields,
    fine: Fields,
    remaining: Array,
    tol: Array,
    grid: CheckGrid | int,
) -> tuple[Verdict, Roots]:
    """Judge each field of a solution against one of twice the degree on the same mesh.

    A number for `grid` is the density of one that suits the solution.
    """
    xp, (c, mesh, p), copies = namespace(fine), fine, problem.copies
    n, rounding, apart = fine.n, epsilon(problem.dtype), c - resize_last(coarse.c, fine.n + 1)
    length = own_length(fine, problem)
    grid = CheckGrid(mesh, n, grid, length, problem.dtype) if isinstance(grid, int) else grid
    series = mesh.jets(c, problem.order)
    *jets, gap = grid.near(xp.concatenate([series, apart[None]]))
    own_size = shared(abs(jets[0]).max(-1), copies)
    size, weights = problem.scales.raised(own_size), problem.scales.weights(own_size)
    profile, gap = (ratio(abs(a), size[..., None]) for a in (jets[0], gap))

    lever = lever_arm(problem, fine, length)
    unseen = _unseen(problem, fine, grid, series, xp.stack(jets), size, lever)
    modes = far_modes(problem, mesh.edges[0], mesh.edges[-1] - mesh.edges[0] + 4 * n / mesh.beta, p)
    floor = rounding * ratio(FLOOR_ROUNDINGS * size + abs(problem.far_field), size)
    floor = floor + range_error(size, abs(c).sum(-1).max(-2), n, problem.dtype)
    misfit = _misfit(problem, p, size, length)
    many = ((modes.decaying > problem.net) & problem.must_be_unique)[..., None]
    rest = (unseen.max((-1, -2)) + remaining + misfit)[..., None] + xp.where(size > 0, floor, 0)
    rest = xp.where(many, np.inf, rest)
    of_integral = _integral_gap(problem, fine, apart, jets[0], grid, tol, weights)
    of_values = gap.max(-1)
    if count := problem.num_parameters:
        moved = ratio(abs(p - coarse.p)[..., :count], parameter_sizes(problem, fine))
        moved = _at_worst(moved.max(-1, keepdims=True), coarse, rounding)
        of_values = xp.maximum(of_values, moved)
    pointwise, error = (
        xp.where(problem.watched, SAFETY * a + rest, 0)
        for a in (of_values, xp.maximum(of_values, of_integral))
    )

    tails = ratio(last_terms(coarse.c, 1 / 4).max((-1, -3)), judged_peaks(coarse.c, problem))
    resolved = (problem.watched * tails).max(-1) < 30 * rounding
    at_floor = resolved & (unseen.max((-1, -2)) < 1e4 * rounding)
    slopes = _wall_slopes(problem, series, mesh.jets(apart, problem.order - 1), jets, mesh.pieces)
    roots = Roots(coarse, fine, remaining, grid, profile, gap, unseen, misfit, modes, at_floor)
    no_limit = roots.persists & (unseen[..., -1, :].max(-1) > 1e-3) & (not problem.num_parameters)
    is_rounding = (error > tol).any(-1) & (error <= xp.maximum(tol, 4 * floor)).all(-1)
    final = many[..., 0] | no_limit | is_rounding | (at_floor & (mesh.pieces == 0))
    verdict = Verdict(error, tol, floor, final, secondary=weights * slopes)
    return verdict._replace(pointwise=pointwise, size=size), roots


def _at_worst(gap: Array, found: Fields, rounding: float) -> Array:
    """The error behind the gap between two degrees.

    One that is above the share h of the mesh that lies before its first node may come from a
    singular wall, and then fall as slowly as 1/log h.
    """
    xp, (edges, beta), n = namespace(found), found.mesh, found.n
    first = 1 / (n * found.mesh.scales[..., :1] * (edges[-1] - edges[0] + 4 * n / beta))
    return xp.where(gap > xp.maximum(first, rounding**0.5), gap * -xp.log2(first), gap)


def parameter_sizes(problem: BoundaryProblem, found: Fields) -> Array:
    """What the error of each parameter is relative to.

    Its natural size is the one at which it would match the other terms, if they did not cancel.
    Those are the equation's, or the conditions' if it is only there.
    """
    xp, system = namespace(found), Collocation(problem, found.n, found.mesh)
    state, p = system.state(system.join(found.c, found.p)), found.p[..., : problem.num_parameters]
    size = abs(state.u[..., 0, :] - problem.far_field).max(-1)
    # Where u is all rounding, a huge coefficient would make a large term of it.
    alive = size >= system.rounding**0.5 * size.max(-1, keepdims=True)

    def natural(model: Linearization, u: Array, cells: Array) -> Array:
        pull = abs(model.by_p[..., : problem.num_parameters])
        weights = cells[..., None, None] * ratio(pull, pull.max((-3, -2), keepdims=True))
        terms = xp.where(weights > 0, _terms(model.by_u, abs(u))[..., None], 0)
        return ratio((weights * terms).sum((-3, -2)), (weights * pull).sum((-3, -2)))

    cells = alive * xp.diff(system.x, prepend=found.mesh.edges[:1])
    inside = natural(system.at_nodes(state), state.u, cells)
    at_wall = natural(system.at_wall(state), state.wall, xp.ones_like(cells[..., :1]))
    return xp.maximum(abs(p), NEAR_ZERO * xp.where(inside > 0, inside, at_wall))


def own_length(found: Fields, problem: BoundaryProblem) -> Array:
    """About how far from the wall the solution has fallen to half its size."""
    c, mesh, _ = found
    if not mesh.pieces:
        return 1 / mesh.beta
    large = abs(c).max(-1) > judged_peaks(c, problem)[..., None, :] / 2
    large = large.any(-1).reshape(-1, mesh.pieces + 1).any(0)
    ends = mesh.edges - mesh.edges[0] + 1 / mesh.scales
    return namespace(found).where(large, ends, ends[0]).max()


def lever_arm(problem: BoundaryProblem, found: Fields, length: Array) -> Array:
    """The length over which a source at the wall bends u. A wall that holds u itself takes it."""
    if not found.mesh.pieces:
        return length
    u = problem.at_rest(1.0)
    by_u = problem.wall.linearize(found.mesh.edges[:1], u, found.p[..., None, :]).by_u
    return length * ((by_u[..., 1:, :] != 0).any() | (problem.fold.sides == 2))


def _unseen(
    problem: BoundaryProblem,
    found: Fields,
    grid: CheckGrid,
    series: Array,
    jets: Array,
    size: Array,
    lever: Array,
) -> Array:
    """The relative change in u that each equation's residual would make, at every point."""
    xp, distance = namespace(found), grid.x - found.mesh.edges[0]
    share = ratio(abs(jets[0]), size[..., None]).max(-2)
    support = overflow.of_solution(distance[: grid.count], share, epsilon(problem.dtype))
    # A series carries the rounding of all its terms, also where they cancel.
    carried, p = xp.moveaxis(abs(series).sum(-1), 0, -2), found.p[..., None, :]

    def at(points: slice, jets: Array, carried: Array) -> Array:
        u = with_far_field(jets, problem.far_field)
        value, by_u, by_p = problem.equation.linearize(grid.x[points], u, p)
        terms = _terms(by_u, abs(u) + carried) + _total(abs(by_p * p[..., None, :]))
        resists = strength(problem, grid, by_u, size, lever, points)
        return response(value, terms, resists, problem.dtype)

    own = carried[..., grid.element[: grid.count], :, :] if found.mesh.pieces else carried
    near = at(slice(grid.count), by_point(jets), own)
    nothing = np.zeros((1, *carried.shape[-2:]), problem.dtype)
    effect = join([near, at(slice(grid.count, None), nothing, carried[..., -1:, :, :])], 2)
    forgiven = (support.excludes(distance) | grid.hugging)[..., None]
    effect = xp.where(xp.isnan(effect), xp.where(forgiven, 0, np.inf), effect)
    return xp.where(grid.rounded[:, None], 0, effect)


def strength(
    problem: BoundaryProblem,
    grid: CheckGrid,
    by_u: Array,
    size: Array,
    lever: Array,
    points: slice = slice(None),
) -> Array:
    """The `stiffness` at these points of the grid, for fields of this size."""
    xp, sizes = namespace(by_u, size), size[..., None, :]
    length = grid.x[points] - grid.mesh.edges[0] + lever
    if (known := problem.proportions(by_u, length)) is not None:
        # A flux need not decay, and then matters in the tail only by what it does to u.
        in_tail = (grid.element[points] == grid.mesh.pieces)[:, None]
        sizes = xp.where(in_tail, xp.maximum(sizes, sizes[..., :1] * known), sizes)
    return stiffness(by_u, sizes, length, grid.width[points])


def _integral_gap(
    problem: BoundaryProblem,
    fine: Fields,
    apart: Array,
    values: Array,
    grid: CheckGrid,
    tol: Array,
    weights: Array,
) -> Array:
    """The relative gap between the two solutions' integrals.

    A slow tail may hold more of the integral than of the largest value.
    Past pieces it may hold too much for any mesh, and `Solution.integral` then gives no number.
    """
    c, mesh, _ = fine
    if not mesh.pieces:
        mass = shared((abs(values) * grid.tail.cells[: grid.count]).sum(-1), problem.copies)
        return weights * ratio(abs(mesh.integral(apart)), mass / mesh.beta)
    mass = power_law.LEEWAY * masses(c, mesh, problem)
    lost = power_law.overhang(c[..., -2, :, :], c[..., -1, :, :], mesh.beta, problem.far_field)
    return (lost <= tol * mass) * ratio(abs(mesh.integral(apart)), mass)


def _wall_slopes(
    problem: BoundaryProblem, series: Array, apart: Array, jets: list[Array], pieces: int
) -> Array:
    """The finer solution's error in the derivatives at the wall, below each field's order.

    It is at most the gap, and far less if the series of that derivative has died away.
    """
    xp, n, errors = namespace(series), series.shape[-1] - 1, [0 * abs(jets[0][..., 0])]
    for k in range(1, problem.order):
        own, gap = series[k][..., 0, :, :], apart[k][..., 0, :, :]
        gap = abs((gap * calculus.signs(gap) if pieces else gap).sum(-1))
        error = xp.minimum(gap, 30 * last_terms(own, 1 / 4).sum(-1))
        error = ratio(error, shared(abs(jets[k]).max(-1), problem.copies))
        errors.append(
            (error - 100 * epsilon(problem.dtype) * n**k) * (k < np.array(problem.orders))
        )
    return xp.stack(errors).max(0)


def _misfit(problem: BoundaryProblem, p: Array, size: Array, length: Array) -> Array:
    each = problem.fields // problem.copies
    is_joined = problem.lower[1] % each < each - problem.integrals
    order, field = (index[is_joined][: problem.slack] for index in problem.lower)
    jumps = abs(p[..., problem.num_parameters :]) * length ** order.astype(length.dtype)
    return ratio(jumps, size[..., field]).max(-1, initial=0)


def past_reach(problem: BoundaryProblem, found: Fields) -> Array:
    """For each β, the response to the residual of u = far_field past the reach of the basis."""
    (c, mesh, p), dtype = found, found.mesh.beta.dtype
    distance = 4 * found.n * PAST_REACH.astype(dtype) / mesh.beta[..., None]
    u = problem.at_rest()
    value, by_u, by_p = problem.equation.linearize(mesh.edges[-1] + distance, u, p[..., None, :])
    terms = _terms(by_u, abs(u)) + _total(abs(by_p * p[..., None, None, :]))
    distance, size = distance + mesh.edges[-1] - mesh.edges[0], judged_peaks(c, problem)
    resists = stiffness(by_u, size[..., None, :], distance + 1 / mesh.beta[..., None], distance)
    effect = response(value, terms, resists, problem.dtype)
    return namespace(effect).nan_to_num(effect, posinf=np.inf).max((-1, -2))


def response(value: Array, terms: Array, stiffness: Array, dtype: DType) -> Array:
    """About how much a residual would change u, relative to its size, if it is no rounding."""
    noise = RESIDUAL_ROUNDINGS * epsilon(dtype) * terms
    return ratio(namespace(value, terms).maximum(abs(value) - noise, 0), stiffness)


def stiffness(by_u: Array, sizes: Array, length: Array, width: Array) -> Array:
    """The strength of a source of this width that would change the fields by their `sizes`.

    Against a term a u^(k) alone, the response to a unit one is about width · length^(k − 1) / a.
    """
    a = _total(abs(by_u) * sizes[..., None, None, :])
    total = a[..., -1]
    for k in range(a.shape[-1] - 2, 0, -1):
        total = a[..., k] + total / length[..., None]
    return a[..., 0] + total / width[..., None]


def _terms(by_u: Array, u: Array) -> Array:
    return _total(_total(abs(by_u) * u[..., None, :, :]))


def _total(a: Array) -> Any:
    """The sum over a short last axis, written out so that it fuses with its neighbours."""
    return sum(a[..., i] for i in range(a.shape[-1]))


def ratio(top: Array, bottom: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return namespace(top, bottom).where(top == 0, 0, top / bottom)
