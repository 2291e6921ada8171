"""The derivatives of a solution on a mesh, judged as the solution is. It runs in NumPy.

A derivative v solves the linearized equation with the source ∂F/∂θ, by the Jacobian of the root.
Sizes are measured with each field in units of its own size in u.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.indicators import Indicators
from jaxlag._adapt.verdict import SAFETY
from jaxlag._base.arrays import Array, or_one, resize_last
from jaxlag._base.precision import epsilon
from jaxlag._elements import indicators, jacobian
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots, lever_arm, own_length, response, strength
from jaxlag._elements.mesh import Fields, field_sizes
from jaxlag._problems.equation import BoundaryProblem, by_point, with_far_field


class Sensitivities(NamedTuple):
    """The derivatives of the problem, each with a first axis over the directions."""

    wall: Callable[[Array, Array, Array], Array]
    """The derivatives of the conditions, as a function of (x, u, p)."""
    inner: Callable[[Array, Array, Array], Array]
    """Likewise those of the equation."""
    far_field: Array
    second: Callable[[Array, Array, Array, Array, Array], Array] | None = None
    """In a Hessian, the equation's second derivatives if u and p have the first ones v and q, as a
    function of (x, u, p, v, q)."""


def judge(
    problem: BoundaryProblem, roots: Roots, sources: Sensitivities, tol: Array
) -> tuple[Array, Indicators]:
    """The relative error of the derivative along each direction, and its indicators."""
    rough, fine = (_derivatives(problem, found, sources) for found in roots[:2])
    judged = _judge(problem, roots, rough[0], *fine, sources, tol)
    if sources.second is None:
        return judged
    higher = judge(problem, roots, _second_sources(problem, roots, *fine, sources), tol)
    return jax.tree.map(lambda *each: np.concatenate(each), judged, higher)


def _second_sources(
    problem: BoundaryProblem, roots: Roots, c: Array, q: Array, first: Sensitivities
) -> Sensitivities:
    """The sources of the second derivatives, given the first. The wall's excite nothing new."""
    mesh, second = roots.fine.mesh, first.second
    assert second is not None

    def source(x: Array, u: Array, p: Array) -> Array:
        v = mesh.jets_at(c, problem.order, x)
        return np.nan_to_num(second(x, u, p, v, q), posinf=0, neginf=0)

    # A far field that follows the parameters takes up the source's limit.
    rest = problem.at_rest()
    limit = source(roots.grid.x[-1:], rest, roots.fine.p[None]) * first.far_field.any()
    return Sensitivities(
        lambda *point: 0 * first.wall(*point),
        lambda *point: source(*point) - limit,
        first.far_field,
    )


def _judge(
    problem: BoundaryProblem,
    roots: Roots,
    rough: Array,
    c: Array,
    p: Array,
    sources: Sensitivities,
    tol: Array,
) -> tuple[Array, Indicators]:
    grid, rounding, watched = roots.grid, epsilon(problem.dtype), problem.watched
    units = field_sizes(roots.fine.c, problem)
    relative, rough = (watched[:, None] * a / units[..., None, :, None] for a in (c, rough))
    apart = relative - resize_last(rough, c.shape[-1])
    size, gap = (abs(grid.near(a)).max((-1, -2)) for a in (relative, apart))
    unseen = _unseen(problem, roots, c, p, sources, units)
    noise = gradients.NOISE * rounding * roots.fine.c.any((-1, -2, -3))
    error = np.maximum(SAFETY * gap + unseen.max(-1) - noise, 0)
    # Where a derivative is all rounding, it has no indicators.
    scale = np.where(error == 0, np.inf, np.maximum(size, error))
    relative, unseen = relative / scale[..., None, None, None], unseen / scale[..., None]
    error, limit = error / scale, gradients.SLACK * tol
    found = indicators.of_series(problem, relative, unseen, grid, limit)
    worst = found.shares.max(-1, keepdims=True)
    shares = (
        found.shares * np.maximum(error[..., None] / or_one(worst), 1) * (error > limit)[..., None]
    )
    return error, found._replace(shares=shares, growth=np.maximum(found.growth, 2))


def _derivatives(
    problem: BoundaryProblem, found: Fields, sources: Sensitivities
) -> tuple[Array, Array]:
    system = Collocation(problem, found.n, found.mesh)
    z = system.join(found.c, found.p)
    state, still, model = system.state(z), system.state(0 * z), jacobian.factor(system, z)
    inside = sources.inner(system.x, state.u, state.p)
    changes = inside, sources.wall(found.mesh.edges[:1], state.wall, state.p)
    each = zip(*(np.nan_to_num(a, posinf=0, neginf=0) for a in changes), strict=True)
    return system.split(np.stack([model.solve(-system.values(still, *pair)) for pair in each]))


def _unseen(
    problem: BoundaryProblem, roots: Roots, c: Array, p: Array, sources: Sensitivities, units: Array
) -> Array:
    """The change in each derivative that its residual at each point of the grid would make."""
    found, grid = roots.fine, roots.grid
    series: Any = found.mesh.jets(np.concatenate([found.c[None], c]), problem.order)
    jets = by_point(grid.values(series))
    point = grid.x, with_far_field(jets[0], problem.far_field), found.p[..., None, :]
    (_, by_u, by_p), source = problem.equation.linearize(*point), sources.inner(*point)

    def apply(by_u: Array, by_p: Array, v: Array, p: Array) -> Array:
        return (by_u * v[..., None, :, :]).sum((-1, -2)) + (by_p * p[..., None, None, :]).sum(-1)

    carried = np.moveaxis(abs(series).sum(-1), 0, -2)[..., grid.element, :, :]
    sizes = (
        abs(point[1]) + abs(with_far_field(jets[1:], sources.far_field)) + carried[0] + carried[1:]
    )
    terms = apply(abs(by_u), abs(by_p), sizes, abs(p) + abs(found.p)) + abs(source)
    lever = lever_arm(problem, found, own_length(found, problem))
    value = apply(by_u, by_p, jets[1:], p) + source
    resists = strength(problem, grid, by_u, units, lever)
    effect = np.nan_to_num(response(value, terms, resists, problem.dtype), posinf=np.inf)
    return np.where(grid.rounded, 0, effect.max(-1))
