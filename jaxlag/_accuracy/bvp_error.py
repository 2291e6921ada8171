"""The error of a collocation solution: its distance from a finer one, plus what both miss."""

from typing import NamedTuple

import numpy as np

from jaxlag._accuracy.far_modes import FarModes, far_modes
from jaxlag._accuracy.search import FLOOR_ROUNDINGS, SAFETY
from jaxlag._accuracy.wide_grid import wide_grid
from jaxlag._base.arrays import Array, namespace, resize_last
from jaxlag._base.precision import epsilon, range_error
from jaxlag._dense.collocation import with_far_field
from jaxlag._laguerre import calculus
from jaxlag._problems.equation import BoundaryProblem

RESIDUAL_ROUNDINGS = 16
"""A residual within this many roundings of the equation's terms is taken for zero."""


class Series(NamedTuple):
    """The coefficients, of shape `(fields, n + 1)`, their β, and the parameters."""

    c: Array
    beta: Array
    p: Array


class Verdict(NamedTuple):
    """The error of each field, and the evidence on where it comes from."""

    error: Array
    unseen: Array
    """The part due to what the equation does between the nodes and past them."""
    unseen_at: Array
    differs_by: Array
    differs_at: Array
    """The distance from the wall at which the two solutions differ most."""
    persists: Array
    """Whether u = far_field fails the equation however far out one goes."""
    modes: FarModes


def judge(
    problem: BoundaryProblem, coarse: Array, fine: Series, remaining: Array, density: int
) -> Verdict:
    """Judge the coefficients `coarse` against a solution of twice the degree.

    Args:
        problem: The problem.
        coarse: The coefficients to judge, at the β of `fine`.
        fine: The finer solution.
        remaining: How far Newton's method left it from its root.
        density: The points of the wide grid in each factor of 2.
    """
    xp, (c, beta, p) = namespace(fine), fine
    n = c.shape[-1] - 1
    grid = wide_grid(n, density, c.dtype)
    distance = xp.asarray(grid.t) / beta
    series = derivatives(c, beta, problem.order)
    near = grid.near(xp.stack([*series, c - resize_last(coarse, n + 1)]))
    size, gap = abs(near[0]).max(-1), abs(near[-1])
    jets, count = xp.moveaxis(near[:-1], -1, 0), near.shape[-1]

    spacing = node_spacing(grid.t, n)
    within = _residual(problem, distance[:count], spacing[:count] / beta, jets, fine, size)
    share = _ratio(abs(near[0]), size[:, None]).max(0)
    weight = (share * spacing[:count])[:, None]
    typical = _ratio(xp.nansum(weight * within.terms, 0), weight.sum())
    # A formula may overflow far out, or be 0/0 next to the wall, but it must hold where u lives.
    alive = (share > epsilon(problem.dtype) ** 0.5) & (grid.t[:count] > 1 / n)
    unseen = within.response(typical)
    unseen = xp.where(xp.isnan(unseen), xp.where(alive, np.inf, 0), unseen)
    past = past_reach(problem, distance[count:], fine, size, typical)
    unseen = xp.concatenate([unseen, past])

    modes = far_modes(problem, 4 * n / beta, p)
    floor = epsilon(problem.dtype) * _ratio(FLOOR_ROUNDINGS * size + abs(problem.far_field), size)
    floor = floor + range_error(size, abs(c).sum(-1), n, problem.dtype)
    # A slow tail may hold more of the integral than of the largest value.
    mass = (abs(near[0]) * grid.cells[:count]).sum(-1)
    apart = _ratio(abs(calculus.integrate(c) - calculus.integrate(coarse)), mass)
    error = SAFETY * xp.maximum(_ratio(gap.max(-1), size), apart) + unseen.max() + remaining
    error = error + xp.where(size > 0, floor, 0)
    return Verdict(
        error=xp.where(modes.decaying > problem.net, np.inf, error),
        unseen=unseen.max(),
        unseen_at=distance[unseen.argmax()],
        differs_by=_ratio(gap.max(-1), size).max(),
        differs_at=distance[_ratio(gap, size[:, None]).max(0).argmax()],
        persists=(unseen[-density:] > unseen[-9 * density : -8 * density].max() / 2).any(),
        modes=modes,
    )


def derivatives(c: Array, beta: Array, order: int) -> list[Array]:
    """The coefficients of a series and of its derivatives up to this order."""
    series = [c]
    for _ in range(order):
        series.append(beta * calculus.differentiate(series[-1]))
    return series


def node_spacing(t: Array, n: int) -> Array:
    """About the gap between the nodes at t. Past the last one it is t itself."""
    return np.minimum(t, np.where(t < 4 * n, np.pi * np.sqrt(t / n), np.inf))


def past_reach(
    problem: BoundaryProblem, distance: Array, found: Series, size: Array, typical: Array = 0.0
) -> Array:
    """The response to the residual of u = far_field. The arguments may share leading axes."""
    jets = np.zeros((1, problem.order + 1, problem.fields), size.dtype)
    response = _residual(problem, distance, distance, jets, found, size).response(typical)
    xp = namespace(response)
    return xp.where(xp.isnan(response), 0, response)


class Residual(NamedTuple):
    """For each point and equation: the residual, the size of its terms, and its stiffness."""

    value: Array
    terms: Array
    stiffness: Array
    rounding: float

    def response(self, typical: Array) -> Array:
        """About how much it would change u, relative to the fields' sizes, if it is no rounding."""
        noise = RESIDUAL_ROUNDINGS * self.rounding * (self.terms + typical)
        excess = namespace(self).maximum(abs(self.value) - noise, 0)
        return _ratio(excess, self.stiffness).max(-1)


def _residual(
    problem: BoundaryProblem, distance: Array, width: Array, jets: Array, found: Series, size: Array
) -> Residual:
    u, p = with_far_field(jets, problem.far_field), found.p[..., None, :]
    value, by_u, by_p = problem.equation.linearize(problem.start + distance, u, p)
    terms = _total(_total(abs(by_u * u[..., None, :, :]))) + _total(abs(by_p * p[..., None, :]))
    length = distance + 1 / found.beta[..., None]
    return Residual(value, terms, stiffness(by_u, size, length, width), epsilon(problem.dtype))


def stiffness(by_u: Array, size: Array, length: Array, width: Array) -> Array:
    """The strength of a source of this width that would change the fields by their `size`.

    Against a term a u^(k) alone, the response to a unit one is about width · length^(k − 1) / a.
    """
    a = _total(abs(by_u) * size[..., None, None, None, :])
    total = a[..., -1]
    for k in range(a.shape[-1] - 2, 0, -1):
        total = a[..., k] + total / length[..., None]
    return a[..., 0] + total / width[..., None]


def _total(a: Array) -> Array:
    """The sum over a short last axis, written out so that it fuses with its neighbours."""
    return sum(a[..., i] for i in range(a.shape[-1]))


def _ratio(top: Array, bottom: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return namespace(top, bottom).where(top == 0, 0, top / bottom)
