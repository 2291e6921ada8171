"""The cheap test of a trajectory, which decides under `jit` and `vmap` what is NaN."""

import numpy as np

from jaxlag._adapt.screening import Screen
from jaxlag._base.arrays import Array
from jaxlag._elements.error import PAST_REACH
from jaxlag._elements.screen import truncation
from jaxlag._evolve.model import Model, after_first
from jaxlag._evolve.trajectory import Plan, Trajectory
from jaxlag._functions.expansion import Expansion

SAMPLE_TIMES = np.array([0.2, 0.5, 0.9])
"""The shares of the span at which a source is looked for past the reach."""


def screen(model: Model, plan: Plan, found: Trajectory) -> Screen:
    """From the last terms in x and in t, and from u0 and the source past the reach."""
    (edges, beta), orders, c = plan.mesh, model.problem.orders, found.c
    if plan.mesh.pieces or not model.in_modes:  # collocation has set the last terms to 0
        c = c[..., : plan.n + 1 - max(orders) + min(orders) // 2]
    error, size = (model.per_field(a).mT for a in truncation(c, 1))
    size = model.xp.maximum(size, model.per_field(abs(found.far - model.limits[..., None, :])).mT)
    error = error + size * found.roughness[..., None, :]
    x = edges[-1] + 4 * plan.n * PAST_REACH.astype(beta.dtype) / beta
    if not isinstance(model.starts[0].f, Expansion):
        error = error + model.per_field(abs(model.excess(x)).max(-1))[..., None]
    if model.varies and model.drifts:
        error = error + _response(model, x)[..., None, None] * (model.t / model.t[-1])
    return Screen(error, size)


def _response(model: Model, x: Array) -> Array:
    """The most that the source at these points, less that at the last, does to u over the span."""
    span = model.t[-1]
    t = after_first(span * SAMPLE_TIMES.astype(x.dtype), len(model.shape) + 1)
    values = model.problem.equation.values(*model.at_rest(t, x))
    by_u, by_ut = model.slopes(model.at_rest(span / 2, x))
    rate = abs(by_u[..., 0, :]).sum(-1) + abs(by_ut).sum(-1) / span
    return model.xp.nan_to_num(abs(values - values[..., -1:, :]) / rate, posinf=0).max((0, -1, -2))
