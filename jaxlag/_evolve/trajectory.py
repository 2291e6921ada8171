"""The course of u at one resolution, and the error that a finer one shows in it.

The check has twice the degree and twice the steps, and reads every function on a wide grid.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlag._adapt.verdict import FLOOR_ROUNDINGS, SAFETY
from jaxlag._adapt.wide_grid import wide_grid
from jaxlag._base.arrays import Array, DType, is_traced, matmul, namespace, resize_last
from jaxlag._base.cache import cached
from jaxlag._base.checks import poison
from jaxlag._base.tracing import constant, peek
from jaxlag._evolve import aliasing, exact, march, start, step, system
from jaxlag._evolve.inputs import is_zero
from jaxlag._evolve.model import Model
from jaxlag._evolve.start import Cuts, Start
from jaxlag._evolve.step import Stepper
from jaxlag._evolve.system import System
from jaxlag._functions.samples import Samples
from jaxlag._reader.scales import Scales
from jaxlag._spectral import quadrature, recurrence


class Plan(NamedTuple):
    """A resolution in space and time."""

    n: int
    beta: Array
    steps: Array | None
    """The times at which steps end, besides the user's."""
    cuts: Cuts | None
    settled: Array
    """The relative change at which an iteration stops."""
    tick: Callable[[Array], None]


class Trajectory(NamedTuple):
    """The coefficients as `(*batch, times, n + 1)`, and how they started."""

    c: Array
    start: Start
    beyond: Array | float
    """A bound on what the forcing has done out of reach."""


def prepare(model: Model, plan: Plan, density: int = 0) -> tuple[System, Start]:
    """The equations and their start. A `density` makes them the check's."""
    first = start.project(model, plan.cuts, plan.n, plan.beta, bool(density))
    equations = system.assemble(model, plan.n, plan.beta, density)
    return equations if model.drive is None else system.nearly_diagonal(equations), first


def launch(model: Model, plan: Plan, equations: System, first: Start) -> tuple[Stepper, Array]:
    """What takes the steps, and the first state of every member."""
    z = equations.modes(first.coefficients)
    z = z.astype(np.result_type(z.dtype, 1j if model.dtype.kind == "c" else 1))
    stepper = step.stepper(model, equations, plan.beta, plan.settled)
    return stepper, namespace(z).broadcast_to(z, model.shape + z.shape[-1:])


def follow(model: Model, plan: Plan, density: int = 0) -> Trajectory:
    """Solve at one resolution. A `density` makes it the check, which halves the steps."""
    (equations, first), (t, _, far, wall) = prepare(model, plan, density), model.numbers
    g, beyond = system.datum(wall, far), 0.0
    if plan.steps is None:
        c = _without_steps(equations, first, g, t)
    else:
        schedule, check = march.schedule(plan.steps, t), None
        if density:
            schedule = schedule.halved(len(t))
            check = (
                _moments(schedule.ends),
                aliasing.aliasing_check(model, plan.n, plan.beta, density),
            )
        track = march.march(
            *launch(model, plan, equations, first), schedule, len(t), check, plan.tick
        )
        xp = namespace(track)
        c = xp.moveaxis(equations.series(*track[:2]), 0, -2)
        beyond = xp.moveaxis(track.beyond, 0, -1)
    if equations.lift is not None and (is_traced(known := peek(t)) or known[0] == 0):
        # At time 0 the answer is u0, whatever the wall says.
        gap = matmul(first.data, matmul(first.table, first.taper)) - g
        c = c + (gap[..., None] * (known == 0))[..., None] * equations.lift
    return Trajectory(
        namespace(c).broadcast_to(c, (*model.shape, len(t), plan.n + 1)), first, beyond
    )


def _moments(ends: Array) -> int:
    known = peek(ends)
    return aliasing.moments(
        1 / len(ends) if is_traced(known) else np.diff(known, prepend=0).max() / (known[-1] or 1)
    )


def _without_steps(equations: System, first: Start, g: Array, t: Array) -> Array:
    """The coefficients at the times t, where the problem is linear and its data are constant.

    If the members share their operator and outnumber the table's rows, the rows are evolved.
    """
    loads = [] if is_zero(g) else [g[..., None] * equations.inflow]
    loads += [] if equations.load is None else [equations.load]
    load, datum = (sum(loads[1:], loads[0]), g) if loads else (None, None)

    def series(c: Array, load: Array | None, g: Array | None) -> Array:
        z = exact.flow(equations, equations.modes(c), load, t)
        return equations.series(z, None if g is None else g[..., None])

    shared = equations.rates.ndim == 1 and (equations.rest is None or equations.rest.ndim == 2)
    if not shared or math.prod(first.data.shape[:-1]) <= len(first.table):
        return series(first.coefficients, load, datum)
    free = matmul(first.data, series(first.table * first.taper, None, None))
    return free if load is None else free + series(0 * first.taper, load, datum)


class Pair(NamedTuple):
    """The coefficients of an answer and of its check, and a bound on what both may have missed."""

    c: Array
    fine: Array
    unseen: Array


def pair(model: Model, plan: Plan, density: int) -> Pair:
    """Solve by this plan, and again at twice its resolution."""
    finer = plan._replace(n=2 * plan.n, settled=np.maximum(plan.settled / 100, 4 * model.rounding))
    fine = follow(model, finer, density)
    unseen = fine.beyond + _left_out(model, finer, fine.start, density)
    return Pair(follow(model, plan).c, fine.c, unseen)


def _left_out(model: Model, plan: Plan, first: Start, density: int) -> Array:
    """A bound, at each time, on the effect of what the series misses of u0 and of a constant load.

    What an exact projection misses is shorter than the shortest wave that the series has there,
    and so diffuses at least as fast as that wave.
    """
    (t, _, far, _), (n, beta, *_) = model.numbers, plan
    grid = wide_grid(n, density, beta.dtype)
    values, (a, _, c) = model.excess(grid.t / beta), model.coefficients(grid.t / beta)
    xp, size = namespace(values, first, a, c, t), abs(constant(values)).max(-1, keepdims=True)
    noise = aliasing.NOISE * model.rounding * (size + abs(constant(far))[..., None])
    miss = values - grid.values(first.coefficients)
    # A formula may be 0/0, or on the other side of a jump, within rounding of the wall.
    miss = aliasing.above(xp.where(grid.t < 1e-9, 0, miss), noise)
    exactly = plan.cuts.resolved if plan.cuts else isinstance(model.u0, Samples)
    waves = np.maximum((n - start.taper_width(n) / 2) / grid.t - 0.25, 0) * exactly
    rates = xp.nan_to_num(constant(a.real * beta**2 * waves + c.real))
    # Points with about the same wave number go together, which keeps the workspace small.
    bands = np.flatnonzero(np.diff(np.log2(np.clip(waves, 1e-5, 1e5)) // 2)) + 1

    def binned(a: Array) -> Array:
        return xp.stack([band.max(-1) for band in xp.split(a, bands, -1)], -1)[..., None, :]

    effect = (binned(miss) * xp.exp(xp.minimum(binned(-rates) * constant(t)[:, None], 60))).max(-1)
    if model.drive is None and not is_zero(far):
        load = aliasing.above(far[..., None] * c * (grid.t > 2 * n), 0 * noise)
        effect = effect + xp.nan_to_num(load).max(-1)[..., None] * constant(t)
    return effect


@cached
def _at_nodes(n: int, dtype: DType) -> Array:
    """l_0 … l_n at the wall and at Gauss's nodes."""
    t = np.append(0, quadrature.rule(n + 1, np.dtype(float))[0])
    return recurrence.table(n, t).astype(dtype)


class Errors(NamedTuple):
    """For each member and time: the size of u, and relative to it the error and its parts."""

    size: Array
    total: Array
    cut: Array
    """What the answer's degree cuts off."""
    unseen: Array
    floor: Array


def measure(both: Pair, far: Array, rounding: float, scales: Scales) -> Errors:
    """Compare the two. Under slow convergence they are near each other, so the tail counts too."""
    (c, fine, unseen), xp = both, namespace(both)
    n, table = c.shape[-1] - 1, _at_nodes(fine.shape[-1] - 1, c.real.dtype)
    size, gap = (abs(matmul(a, table)).max(-1) for a in (fine, fine - resize_last(c, 2 * n + 1)))
    floor = rounding * (FLOOR_ROUNDINGS * size + abs(far)[..., None] * (size > 0))
    tail = xp.maximum(abs(fine[..., n + 1 :]) - 2 * rounding * size[..., None], 0)
    parts = SAFETY * gap + tail[..., n // 2 :].sum(-1) + unseen + floor, tail.sum(-1), unseen, floor
    size = scales.raised(size)
    relative = [xp.where(a == 0, 0, a / size) + 0 * size for a in parts]
    return Errors(size, poison(relative[0], size < np.inf), *relative[1:])
