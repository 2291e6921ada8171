"""Judging the gradients of `evolve`, by differentiating both the answer and its check."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.call import Call, moving_edges
from jaxlag._adapt.verdict import SAFETY, Trial
from jaxlag._base.arrays import Array, join, or_one, resize_last
from jaxlag._base.tracing import SMOOTH_SCOPE, constant, peek
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import estimate
from jaxlag._evolve.method import Evolving, Run
from jaxlag._evolve.model import Model
from jaxlag._evolve.trajectory import Plan, Trajectory
from jaxlag._functions.solution import Solution
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader import closure
from jaxlag._reader.forcing import SMALL_BLOCK
from jaxlag._reader.moving_breaks import SMOOTH_IT, Complaint, MovingBreaks, on_each_side
from jaxlag._reader.switches import has_switches

TIMES, PLACES = np.linspace(1e-9, 1 - 1e-9, 512), np.linspace(0, 1, 65)[1:] ** 2
"""The shares of the span between which a moving break is looked for, and those of the reach."""


def live_plan(live: Model, plan: Plan, edges: Array) -> Plan:
    """A plan that the search made in NumPy, in the user's precision and on these edges."""
    ends = None if plan.ends is None else live.settle(plan.ends)
    mesh = Mesh(live.settle(edges), live.settle(plan.mesh.beta))
    return Plan(plan.n, mesh, ends, live.settle(plan.settled))


class EvolutionDerivatives(gradients.Derivatives[Run]):
    """The derivatives in all that the `live` model depends on."""

    def __init__(self, live: Model, named: Array, first: Evolving) -> None:
        self.live, self.named, self.frozen = live, named, first.model
        x = (first.model.wall + np.geomspace(1e-3, 1e3, SMALL_BLOCK)).astype(live.real)
        self.start = gradients.closure(lambda x: jnp.asarray(live.excess(x)), x)
        slopes = self.start.slopes if self.start and self.start.count else None
        method = Evolving(first.planner.afresh(for_derivatives=True), first.sizes, slopes)
        method.formulas = first.formulas
        super().__init__(method)

    def errors(self, trial: Trial[Run]) -> list[gradients.GradientError]:
        live, model, plan, n = self.live, self.frozen, trial.found.plan, trial.found.plan.n
        shapes: list[tuple[int, ...]] = []

        def packed() -> Array:
            own = live_plan(live, plan, moving_edges(self.named, plan.mesh.edges))
            coarse, fine, unseen, *_ = estimate.compare(live, own)
            parts = fine.c, fine.c - resize_last(coarse.c, 2 * n + 1), fine.far, unseen[..., 1, :]
            shapes.extend(a.shape for a in parts)
            return jnp.concatenate([jnp.ravel(a) for a in parts])

        if self.start is None or (slopes := closure.slopes(packed)) is None:
            return [gradients.GradientError(0.0)]
        parts = np.split(slopes, np.cumsum([np.prod(shape) for shape in shapes])[:-1], -1)
        c, apart, far, unseen = (
            a.reshape(-1, *shape) for a, shape in zip(parts, shapes, strict=True)
        )
        # Each field is in units of its own largest size, and then each member is judged as a whole.
        units = or_one(trial.found.errors.size.max(-1))[..., None, :]
        later = (model.t > 0)[:, None] / units
        size = ((estimate.heights(model, c) + model.per_field(abs(far))) * later).max((-1, -2))
        gap = (estimate.heights(model, apart) * later).max((-1, -2))
        error = np.maximum(SAFETY * gap + abs(unseen).max(-1) - gradients.NOISE * live.rounding, 0)
        scale = np.where(error == 0, np.inf, np.maximum(size, error))
        seen, tol = None, gradients.SLACK * trial.verdict.tol
        if trial.verdict.indicators:
            grid = estimate.grid_for(model, plan, traced=True)
            relative = scale[..., None, None] / later
            unseen = abs(unseen) / scale[..., None]
            seen = estimate.locate(model, model.relative(c, relative), unseen, grid, tol)
        return [gradients.GradientError(float((error / scale).max()), seen)]


def breaks_in_x(call: Call, live: Model) -> MovingBreaks:
    """The jumps of u0, of the coefficients and of the source, which an edge may follow."""
    functions = on_each_side(call.functions, call.fold)
    if live.source and has_switches(live.source.code.jaxpr):
        functions.append(partial(live.probed, live.sample_times(5)))
    return MovingBreaks(call.complaint, functions, live.real)


def guard(u: Solution, live: Model, in_x: MovingBreaks, plan: Plan, found: Trajectory) -> Solution:
    """Spoil the derivatives that move a break in t or in u. The edges follow those `in_x`."""
    complaint, mesh = Complaint("evolve", SMOOTH_IT), constant(plan.mesh)
    of_t: list[Callable[[Array], Array]] = []
    if has_switches(live.bc.code.jaxpr):
        state = [jnp.full(a.shape, AMPLITUDE, a.dtype) for a in live.bc.inputs[1:]]
        of_t.append(lambda t: jnp.moveaxis(jax.vmap(lambda t: live.bc.run(t, *state))(t), 0, -1))
    if live.source and has_switches(live.source.code.jaxpr):
        reach = mesh.edges[-1] - mesh.edges[0] + 2 * plan.n / mesh.beta
        x = peek(mesh.edges[0] + reach * PLACES.astype(live.real))
        of_t.append(lambda t: jnp.moveaxis(live.probed(t, x), 0, -1))
        along_u = MovingBreaks(complaint, [partial(_along, live, plan.mesh, found)], live.real)
        along_u.followed = in_x.followed
        u = along_u.guard(u)
    times = peek(live.t[-1]) * TIMES.astype(live.real)
    return MovingBreaks(complaint._replace(variable="t"), of_t, live.real).guard(u, times)


def _along(live: Model, mesh: Mesh, found: Trajectory, x: Array) -> Array:
    """The equation on the solution at the user's times, with no coefficients and no ∂u/∂t."""
    problem = live.problem
    with jax.named_scope(SMOOTH_SCOPE):
        u = live.jets(mesh, found.c, found.far, x)
    p = np.zeros((1, problem.equation.inputs[-1].shape[0] - 1), live.real)
    return problem.equation(x, u, join([live.t[:, None, None], p])).mT
