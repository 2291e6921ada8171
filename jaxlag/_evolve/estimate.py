"""The error of a trajectory: its distance from one at twice the degree and twice the steps, plus
what both may have missed. Sizes and errors have the shape `(*batch, fields, times)`.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlag._adapt.indicators import Indicators, upper_half
from jaxlag._adapt.verdict import FLOOR_ROUNDINGS, SAFETY
from jaxlag._base.arrays import Array, matmul, namespace, or_one, resize_last, stack
from jaxlag._base.checks import poison
from jaxlag._base.loops import scan
from jaxlag._base.tracing import constant, peek
from jaxlag._elements import indicators
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.collocation import piece_tables, tail_tables
from jaxlag._elements.error import ratio
from jaxlag._evolve import aliasing, march, trajectory
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.model import Model, first_time
from jaxlag._evolve.radau import Stepper
from jaxlag._evolve.trajectory import Plan, Trajectory
from jaxlag._functions.samples import Samples
from jaxlag._reader import probe
from jaxlag._reader.scales import INHERITED

OUTLASTS = 100.0
"""What went unseen need not decay with u, but is taken to once u has fallen by this factor."""

READINGS = 8
"""The equation is read between the nodes in about so many of the steps."""


def heights(model: Model, c: Array) -> Array:
    """The largest value of each of the user's fields, at the nodes and the edges."""
    n, dtype, xp = c.shape[-1] - 1, c.real.dtype, namespace(c)
    most = abs(matmul(c[..., -1, :, :], tail_tables(n, n + 1, 0, dtype)[1][0].T)).max(-1)
    if c.shape[-3] > 1:
        inside = matmul(c[..., :-1, :, :], piece_tables(n, 0, dtype)[1][0].T)
        most = xp.maximum(most, abs(inside).max((-1, -3)))
    return model.per_field(most)


def sizes(model: Model, c: Array, far: Array, first: Array | None = None) -> Array:
    """The `heights`, but at least the lesser of a limit's move and of the limit itself."""
    xp, moved = namespace(c, far, model.far), abs(far - (model.limits if first is None else first))
    return xp.maximum(heights(model, c), model.per_field(xp.minimum(abs(far), moved)))


class Comparison(NamedTuple):
    """An answer and its check, and at each point of a grid the relative error that both miss."""

    coarse: Trajectory
    fine: Trajectory
    unseen: Array
    """With an axis before the points, for time 0 and for later times."""
    grid: CheckGrid
    largest: Array
    """Each field's largest size over time, to which that is relative."""


def grid_for(model: Model, plan: Plan, traced: bool) -> CheckGrid:
    """Where the check of a plan reads between its nodes."""
    most = probe.TRACED_DENSITY if traced else probe.DENSITY
    density = min(most, probe.density(math.prod(model.shape)))
    return aliasing.check_grid(model, plan.mesh, 2 * plan.n, density)


def compare(model: Model, plan: Plan, breaks: Array | None = None) -> Comparison:
    """Solve twice.

    Steps that the user gave may pass over `breaks` in time. Those that are known end steps of the
    finer solve, and the functions are read between the stages for any others.
    """
    finer, grid = plan.finer(model.rounding), grid_for(model, plan, traced=not model.host)
    if breaks is not None and len(breaks) and finer.ends is not None:
        finer = finer._replace(ends=march.with_times(breaks, finer.ends))
    fine = trajectory.follow(model, finer, grid.density)
    coarse, xp = trajectory.follow(model, plan), model.xp
    size = constant(sizes(model, fine.c, fine.far, model.limits[..., None, :]))
    size = xp.where(size < np.inf, size, 0).max(-2)

    values = abs(model.excess(grid.x))
    missed = aliasing.of_start(model, grid, finer.n, model.excess)
    largest = xp.maximum(size, model.per_field(constant(values.max(-1))))
    units = or_one(xp.tile(largest, model.problem.copies))[..., None]
    at_start = (missed / units).max(-2)
    if isinstance(model.starts[0].f, Samples) and model.in_modes and not plan.mesh.pieces:
        later = (values / units).max(-2) * (grid.tail.t > 2.5 * finer.n)  # the rest is exact
    else:
        later = at_start * _lasting(model, grid)
    if model.varies:
        later = later + _between_nodes(model, grid, finer, fine, size)
    if breaks is not None and finer.ends is not None and not model.autonomous:
        stepper = Stepper(trajectory.discretized(model, plan.n, plan.mesh), plan.settled)
        z = stepper.system.start() + xp.nan_to_num(coarse.last)
        response = stepper.system.fields(aliasing.between_stages(stepper, z, finer.ends))[0]
        later = later + ratio(heights(model, response), size).max(-1, keepdims=True)
    return Comparison(coarse, fine, stack([at_start, later], -2), grid, largest)


def _lasting(model: Model, grid: CheckGrid) -> Array | float:
    """The share of a narrow miss in u0 that diffusion has left by the first time."""
    if not model.coefficients:
        return 1.0
    xp, t = model.xp, constant(model.t)
    a = constant(model.coefficient(model.coefficients[0], grid.x)).real.min(-2)
    spread = xp.sqrt(xp.nan_to_num(xp.maximum(a, 0) * first_time(t)))
    return constant(1 / (1 + spread / grid.width / 4))


def _between_nodes(
    model: Model, grid: CheckGrid, plan: Plan, fine: Trajectory, size: Array
) -> Array:
    xp, t = model.xp, peek(model.t)
    times = t[-1:]
    if plan.ends is not None:
        times = march.middles(plan.ends)[:: -(len(plan.ends) // READINGS + 1)]
    index = namespace(t, times).searchsorted(t, times).clip(max=len(t) - 1)
    far = xp.broadcast_to(fine.far, fine.c.shape[:-3] + fine.far.shape[-1:])
    states = xp.moveaxis(fine.c[..., index, :, :, :], -4, 0), xp.moveaxis(far[..., index, :], -2, 0)

    def read(worst: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        return xp.maximum(
            worst, aliasing.of_equation(model, grid, row[0], row[1], row[2], size)
        ), None

    return scan(read, xp.zeros((*model.shape, len(grid.x)), model.t.dtype), (times, *states))[0]


class Errors(NamedTuple):
    """The size of u, and relative to it the error and its parts."""

    size: Array
    total: Array
    cut: Array
    """What the answer's degree cuts off."""
    unseen: Array
    floor: Array


def measure(envelope: Envelope, both: Comparison) -> Errors:
    """Compare the two. Under slow convergence they are near each other, so the tail counts too."""
    coarse, fine, unseen, _, most = both
    model, xp, n = envelope.model, namespace(coarse, fine, unseen), coarse.c.shape[-1] - 1
    own = sizes(model, fine.c, fine.far, model.limits[..., None, :]).mT
    gap = heights(model, fine.c - resize_last(coarse.c, 2 * n + 1))
    gap = (gap + model.per_field(abs(fine.far - coarse.far))).mT
    noise = 2 * model.rounding * abs(fine.c).max((-1, -3), keepdims=True)
    tail = xp.maximum(abs(upper_half(fine.c)) - 2 * noise, 0)
    cut, last = (model.per_field(a.sum(-1).max(-2)).mT for a in (tail, tail[..., n // 2 :]))
    unseen = unseen.max(-1)[..., None, :]
    unseen = xp.where(peek(model.t) == 0, unseen[..., :1], unseen[..., 1:])
    floor = FLOOR_ROUNDINGS * model.rounding * own + envelope.noise[..., None] * (own > 0)
    total, size = SAFETY * gap + last + floor, envelope.scales.raised(own)
    lasts = xp.clip(ratio(most[..., None], own), 1, OUTLASTS)
    # A field that is only the rounding of another, or of its own limit, is judged against that.
    # Its limit counts only if the field is right to the rounding of it.
    limit = model.per_field(abs(fine.far)).mT
    is_right = total + SAFETY * unseen * lasts * own < FLOOR_ROUNDINGS * model.rounding * limit
    largest = xp.maximum(size.max(-2, keepdims=True), limit * is_right)
    is_faint = (total > envelope.tol * size) & (size < INHERITED * model.rounding * largest)
    size = xp.where(is_faint, largest, size)
    total, cut, floor = (ratio(a, size) + 0 * size for a in (total, cut, floor))
    unseen = SAFETY * unseen * xp.where(own > 0, lasts * own / size, 1)
    return Errors(size, poison(total + unseen, size < np.inf), cut, unseen, floor)


def locate(
    model: Model, c: Array, unseen: Array, grid: CheckGrid, tol: Array, shares: Array | None = None
) -> Indicators:
    """Which elements hold the error, for relative coefficients and errors with any leading axes."""
    c = np.nan_to_num(c.reshape(-1, *c.shape[-3:]), posinf=0, neginf=0)
    c = c[abs(upper_half(c)).sum(-1).max(-1).argmax(0), np.arange(c.shape[1])]
    unseen = np.nan_to_num(unseen.reshape(-1, unseen.shape[-1]), posinf=1).max(0)
    # A piece on which u has died away at one time may be needed at another.
    return indicators.of_series(model.problem, c, unseen, grid, tol, shares)._replace(spent=False)
