"""The course of a problem with constant coefficients.

`approximate` is the one of order 0, whose equation is u = f and which has no wall condition.
"""

import math
from functools import partial

import numpy as np

from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Options
from jaxlag._adapt.call import Call, moving_edges
from jaxlag._adapt.screening import Screen
from jaxlag._base import checks
from jaxlag._base.arrays import Array, Shape, is_traced
from jaxlag._base.devices import to_device
from jaxlag._base.precision import epsilon, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import is_transforming, peek, untraced_to_host
from jaxlag._functions.solution import Solution
from jaxlag._problems.conditions import Dirichlet
from jaxlag._problems.domain import Domain
from jaxlag._problems.problem import Problem
from jaxlag._reader import coverage, forcing
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import (
    PASS_BREAKPOINTS,
    SMOOTH_IT,
    Complaint,
)
from jaxlag._reader.reader import Excess, Reader
from jaxlag._solve import mirror
from jaxlag._solve.advice import explain
from jaxlag._solve.assembly import Task
from jaxlag._solve.derivatives import derivatives
from jaxlag._solve.method import WORK, Linear
from jaxlag._solve.sampling import Sampled

MAX_DEGREE = checks.MAX_DEGREE // 2
"""The error bound solves again at twice the degree."""


def identity() -> Problem:
    """u = f. Its condition only fills the place."""
    return Problem((to_device(1.0),), Dirichlet(0.0))


def solve(
    f: Forcing,
    problem: Problem,
    where: Domain,
    options: Options,
    least: Array | None = None,
    aim: float = 1.0,
) -> Solution:
    """`least` and `aim` are for a sum or a product of solutions.

    No member counts as smaller than `least`, and the search aims at the share `aim` of tol.
    """
    remedy = PASS_BREAKPOINTS if problem.r <= 1 else SMOOTH_IT + ", or use jl.solve_bvp"
    complaint = Complaint("solve" if problem.r else "approximate", remedy)
    fold = Fold(len(where.limits))
    call = Call(complaint, {"f": f}, where, fold, problem, options, (problem.r or 1, MAX_DEGREE))
    shape, request = call.batch(problem=problem.shape), call.request
    if least is not None:  # the corners of a sum's terms are breakpoints already
        call.functions = {}
    named = where.edges(fold, call.dtype, f if problem.r <= 1 else None)
    excess, edges = _reader(f, problem, call, shape), named
    if call.host:
        factor = "gamma * " if problem.r else ""
        coverage.check_excess(excess, peek(where.start), request.tol, factor)
        if problem.r > 1:
            call.planned(named, 0, "use jl.solve_bvp, which resolves it, or pass a point source")
        else:
            edges = moving_edges(named, call.planned(named, WORK // math.prod(shape)))

    task = Task(
        problem, where.limits[0], where.start, edges[1:], *where.sources(), aim * request.tol
    )
    task = mirror.fold(task, where.limits, len(shape)) if where.whole else task
    task, shape = with_precision(task, call.dtype), np.broadcast_shapes(task.shape, shape)
    sampled = Sampled(excess, task, shape, host=call.host, least=least, atol=request.atol)
    method = (mirror.Mirrored if where.whole else Linear)(sampled, request.beta)
    if call.host:
        u, error, gross = _searched(call, method, task, named)
    else:
        u, error, gross = _traced(call, method, task)
    u = mirror.unfolded(u, error) if where.whole else changed(u, error=error)
    return call.checked(with_precision(u, call.dtype), gross)


def _reader(f: Forcing, problem: Problem, call: Call, shape: Shape) -> Excess:
    a0 = Reader("gamma", untraced_to_host(problem.a[0])[..., None], call.dtype, call.fold)
    limits = untraced_to_host(with_precision(call.where.limits, call.dtype))
    arrange = partial(mirror.by_side, rank=len(shape) + 1) if call.where.whole else a0.arrange
    block = forcing.block_for(math.prod(shape))
    noise = epsilon(call.probed["f"].dtype)
    return Excess(
        "f", f, call.dtype, call.fold, arrange, block, limits=limits, factor=a0, noise=noise
    )


def _traced(call: Call, method: Linear, task: Task) -> tuple[Solution, Array, Array]:
    task = task._replace(breakpoints=call.breaks.follow(task.breakpoints))
    u, verdict, screen = method.traced(task, call.request.fixed_n(method.caller))
    if call.where.whole:
        screen = Screen(*(a.max((0, 1)) for a in screen))
    return u, method.stated(verdict, call.request.tol).error, screen.gross(call.request)


def _searched(
    call: Call, method: Linear, task: Task, named: Array
) -> tuple[Solution, Array, Array]:
    _require_decay(method.sampled)
    if not task.problem.r:
        _require_bounded(method.sampled)
    _, verdict, u = answer(
        method, call.request, partial(explain, method), lambda _: derivatives(task, method)
    )
    if is_transforming():
        edges = call.moving(named, np.append(peek(task.start), u.breakpoints))
        if call.traced or is_traced(edges):
            u = method.differentiable(task._replace(breakpoints=edges[1:]), u.n, u.beta)[0]
    return u, *call.outcome(verdict)


def _require_decay(sampled: Sampled) -> None:
    if (last := sampled.remainder(sampled.task.tol)).any():
        index = np.unravel_index((last > 0).argmax(), last.shape)
        x, member = sampled.unfold(sampled.x[-1], index)
        name, place = "far_left" if x < 0 else "far_field", f"x={x:.0e}"
        place += f" in batch member {member}" if member else ""
        times, over = ("gamma * ", " / gamma") if sampled.task.problem.r else ("", "")
        size = np.broadcast_to(abs(sampled.values), last.shape + sampled.x.shape)[index]
        remedy = f"If f tends to a constant, pass {name}=that constant{over}."
        raise ValueError(
            f"f does not decay to {times}{name}: it is still {last[index]:.6g} away "
            f"near {place}. {forcing.no_limit('f', size, remedy)}"
        )


def _require_bounded(sampled: Sampled) -> None:
    """Refuse a function that grows toward the wall at least as a logarithm does."""
    start = sampled.task.start
    x = start + (sampled.points_after(start)[0] - start) * np.array([1, 1e2, 1e4])
    first, second, third = abs(sampled.read(x)).T
    grows = (first - second > 0.9 * (second - third)) & (second > 1.01 * third)
    if (grows & (first > sampled.peak.T / 2)).any():
        raise ValueError(
            f"f grows without bound toward x={start:.6g}, so no error relative to its peak "
            "can be met: move start past that point, or take the singular factor out of f. A "
            "formula that is 0/0 there can do this through rounding alone."
        )
