"""The error of a collocation solution: its distance from a finer one, plus what both miss."""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.scan import FIRST_DEGREE, tail_share
from jaxlag._adapt.verdict import FLOOR_ROUNDINGS, SAFETY, Verdict
from jaxlag._adapt.wide_grid import wide_grid
from jaxlag._base.arrays import Array, DType, namespace, resize_last
from jaxlag._base.precision import epsilon, range_error
from jaxlag._bvp.far_modes import FarModes, far_modes
from jaxlag._elements.collocation import with_far_field
from jaxlag._problems import overflow
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.probe import DENSITY, TRACED_DENSITY
from jaxlag._spectral import calculus

RESIDUAL_ROUNDINGS = 16
"""A residual within this many roundings of the equation's terms is taken for zero."""


class Fields(NamedTuple):
    """The coefficients, of shape `(fields, n + 1)`, their β, and the parameters."""

    c: Array
    beta: Array
    p: Array


class Roots(NamedTuple):
    """A solution, the finer one by which it is judged, and where the error seems to come from."""

    coarse: Fields
    fine: Fields
    remaining: Array
    """How far Newton's method left the finer one from its root."""
    at_floor: Array
    """Whether the series is resolved to rounding, and nothing lies unseen."""
    unseen: Array
    """The error due to what the equation does between the nodes and past them."""
    unseen_at: Array
    differs_by: Array
    differs_at: Array
    """The distance from the wall at which the two solutions differ most."""
    persists: Array
    """Whether u = far_field fails the equation however far out one goes."""
    modes: FarModes

    @property
    def lost(self) -> Array:
        """Whether Newton's method found no root: it would have come far closer to one."""
        return ~(self.remaining < 1e-3)


def judge(
    problem: BoundaryProblem, coarse: Fields, fine: Fields, remaining: Array, tol: Array
) -> tuple[Verdict, Roots]:
    """Judge a solution against one of twice the degree, at the same β."""
    xp, (c, beta, p) = namespace(fine), fine
    n, rounding = c.shape[-1] - 1, epsilon(problem.dtype)
    grid = wide_grid(n, density := DENSITY if xp is np else TRACED_DENSITY, c.dtype)
    distance = xp.asarray(grid.t) / beta
    series = jet_series(c, beta, problem.order)
    near = grid.near(xp.stack([*series, c - resize_last(coarse.c, n + 1)]))
    size = abs(near[0]).max(-1)
    share, gap = _ratio(abs(near[0]), size[:, None]).max(0), _ratio(abs(near[-1]), size[:, None])
    jets, count = xp.moveaxis(near[:-1], -1, 0), near.shape[-1]

    t, spacing = grid.t[:count], node_spacing(grid.t[:count], n)
    value, terms, strength = _residual(problem, distance[:count], spacing / beta, jets, fine, size)
    weight = (share * spacing)[:, None]
    typical = _ratio(xp.nansum(weight * terms, 0), weight.sum())
    life = overflow.of_solution(t, share, rounding)._replace(first=1 / n)
    unseen = response(value, terms + typical, strength, problem.dtype)
    unseen = xp.where(xp.isnan(unseen), xp.where(life.excludes(t), 0, np.inf), unseen)
    past = past_reach(problem, distance[count:], fine, size, typical)
    unseen = xp.concatenate([unseen, past])

    modes = far_modes(problem, 4 * n / beta, p)
    floor = rounding * _ratio(FLOOR_ROUNDINGS * size + abs(problem.far_field), size)
    floor = floor + range_error(size, abs(c).sum(-1), n, problem.dtype)
    # A slow tail may hold more of the integral than of the largest value.
    mass = (abs(near[0]) * grid.cells[:count]).sum(-1)
    apart = _ratio(abs(calculus.integrate(c) - calculus.integrate(coarse.c)), mass)
    error = SAFETY * xp.maximum(gap.max(-1), apart) + unseen.max() + remaining
    many = modes.decaying > problem.net
    error = xp.where(many, np.inf, error + xp.where(size > 0, floor, 0))
    worst, tail = unseen.max(), xp.nan_to_num(tail_share(coarse.c)).max()
    at_floor = (tail < 30 * rounding) & (worst < 1e4 * rounding)
    persists = (unseen[-density:] > unseen[-9 * density : -8 * density].max() / 2).any()
    places = worst, distance[unseen.argmax()], gap.max(), distance[gap.max(0).argmax()]
    roots = Roots(coarse, fine, remaining, at_floor, *places, persists, modes)
    # Two doublings give a problem that looks hopeless its chance.
    hopeless = (roots.lost | persists | ~xp.isfinite(error.max())) & (n >= 8 * FIRST_DEGREE)
    return Verdict(error, tol, floor, many | at_floor | hopeless), roots


def jet_series(c: Array, beta: Array, order: int) -> list[Array]:
    """The coefficients of a series and of its derivatives up to this order."""
    series = [c]
    for _ in range(order):
        series.append(beta * calculus.differentiate(series[-1]))
    return series


def node_spacing(t: Array, n: int) -> Array:
    """About the gap between the nodes at t. Past the last one it is t itself."""
    return np.minimum(t, np.where(t < 4 * n, np.pi * np.sqrt(t / n), np.inf))


def past_reach(
    problem: BoundaryProblem, distance: Array, found: Fields, size: Array, typical: Any = 0.0
) -> Array:
    """The response to the residual of u = far_field. The arguments may share leading axes."""
    jets = np.zeros((1, problem.order + 1, problem.fields), size.dtype)
    value, terms, strength = _residual(problem, distance, distance, jets, found, size)
    effect = response(value, terms + typical, strength, problem.dtype)
    return namespace(effect).nan_to_num(effect, posinf=np.inf)


def response(value: Array, terms: Array, stiffness: Array, dtype: DType) -> Array:
    """About how much a residual would change u, relative to its size, if it is no rounding."""
    noise = RESIDUAL_ROUNDINGS * epsilon(dtype) * terms
    return _ratio(namespace(value, terms).maximum(abs(value) - noise, 0), stiffness).max(-1)


def _residual(
    problem: BoundaryProblem, distance: Array, width: Array, jets: Array, found: Fields, size: Array
) -> tuple[Array, Array, Array]:
    """For each point and equation: the residual, the size of its terms, and its stiffness."""
    u, p = with_far_field(jets, problem.far_field), found.p[..., None, :]
    value, by_u, by_p = problem.equation.linearize(problem.start + distance, u, p)
    terms = _total(_total(abs(by_u * u[..., None, :, :]))) + _total(abs(by_p * p[..., None, :]))
    return value, terms, stiffness(by_u, size, distance + 1 / found.beta[..., None], width)


def stiffness(by_u: Array, size: Array, length: Array, width: Array) -> Array:
    """The strength of a source of this width that would change the fields by their `size`.

    Against a term a u^(k) alone, the response to a unit one is about width · length^(k − 1) / a.
    """
    a = _total(abs(by_u) * size[..., None, None, None, :])
    total = a[..., -1]
    for k in range(a.shape[-1] - 2, 0, -1):
        total = a[..., k] + total / length[..., None]
    return a[..., 0] + total / width[..., None]


def _total(a: Array) -> Any:
    """The sum over a short last axis, written out so that it fuses with its neighbours."""
    return sum(a[..., i] for i in range(a.shape[-1]))


def _ratio(top: Array, bottom: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return namespace(top, bottom).where(top == 0, 0, top / bottom)
