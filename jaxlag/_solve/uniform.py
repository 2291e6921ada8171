"""The course of a problem with constant coefficients.

`approximate` is the one of order 0, whose equation is u = f and which has no wall condition.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.screening import Screen
from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, Shape, is_traced
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, epsilon, real_dtype, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import is_transforming, peek, untraced_to_host
from jaxlag._elements.unfolding import moving_edges
from jaxlag._functions.solution import Solution
from jaxlag._functions.spoiling import spoil
from jaxlag._problems import domain
from jaxlag._problems.conditions import Dirichlet
from jaxlag._problems.domain import Domain
from jaxlag._problems.problem import Problem
from jaxlag._reader import coverage, features, forcing
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import (
    PASS_BREAKPOINTS,
    SMOOTH_IT,
    Complaint,
    MovingBreaks,
    on_each_side,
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
    options: tuple[Any, ...],
    least: Array | None = None,
    aim: float = 1.0,
) -> Solution:
    """`options` holds the user's tol, n, β, atol and check.

    The rest is for a sum or a product of solutions. No member counts as smaller than `least`, and
    the search aims at the share `aim` of tol.
    """
    tol, n, beta, atol, check = options
    n, beta = arguments.sizes(n, beta, problem.r or 1, MAX_DEGREE)
    shape = checks.batch_shape(problem=problem.shape, **where.shapes())
    given = problem, beta, where.numbers
    x = domain.first_points(where.start, real_dtype(common_dtype(given)))
    probed = forcing.sample_raw(f, x)
    dtype = real_dtype(common_dtype(given, probed))
    shape = domain.require_members(f=probed.shape[:-1], problem=shape)
    fold = Fold(len(where.limits))
    places = where.edges(fold, dtype, f if problem.r <= 1 else None)[1:]
    request = arguments.request(tol, n, beta, atol, check, dtype)
    task = Task(problem, where.limits[0], where.start, places, *where.sources(), aim * request.tol)
    task = mirror.fold(task, where.limits, len(shape)) if where.whole else task
    task, beta = with_precision((task, beta), dtype)
    host = not is_traced(peek((probed, beta, task)))
    excess = _reader(f, problem, where, shape, dtype, epsilon(probed.dtype))
    if host:
        coverage.check_excess(
            excess, peek(task.start), request.tol, "gamma * " if problem.r else ""
        )
    # The corners of a sum's terms are breakpoints already.
    named = {"f": f} if least is None else {}
    remedy = PASS_BREAKPOINTS if problem.r <= 1 else SMOOTH_IT + ", or use jl.solve_bvp"
    caller = "solve" if problem.r else "approximate"
    breaks = MovingBreaks(Complaint(caller, remedy), on_each_side(named, fold), dtype)
    if host:
        formulas = features.formulas(named, fold, peek(task.start))
        task = _with_features(task, caller, formulas, WORK // math.prod(shape), n)
    shape = np.broadcast_shapes(task.shape, shape)
    sampled = Sampled(excess, task, shape, host=host, least=least, atol=request.atol)
    method = (mirror.Mirrored if where.whole else Linear)(sampled, beta)
    if host:
        u = _searched(method, task, request, breaks, is_traced(beta, probed))
    else:
        u = _traced(method, task, request, breaks)
    return breaks.guard(u) if request.check else u


def _reader(
    f: Forcing, problem: Problem, where: Domain, shape: Shape, dtype: DType, noise: float
) -> Excess:
    a0 = Reader("gamma", untraced_to_host(problem.a[0])[..., None], dtype, Fold(len(where.limits)))
    limits = untraced_to_host(with_precision(where.limits, dtype))
    arrange = partial(mirror.by_side, rank=len(shape) + 1) if where.whole else a0.arrange
    block = forcing.block_for(math.prod(shape))
    return Excess("f", f, dtype, a0.fold, arrange, block, limits=limits, factor=a0, noise=noise)


def _traced(method: Linear, task: Task, request: Request, breaks: MovingBreaks) -> Solution:
    u, verdict, screen = method.traced(_following(task, breaks), request.fixed_n(method.caller))
    if method.sampled.folded:
        screen = Screen(*(a.max((0, 1)) for a in screen))
    u = _unfolded(u, method.stated(verdict, request.tol).error, method.sampled)
    return spoil(u, screen.gross(request))


def _searched(
    method: Linear, task: Task, request: Request, breaks: MovingBreaks, traced: bool
) -> Solution:
    sampled = method.sampled
    _require_decay(sampled)
    if not task.problem.r:
        _require_bounded(sampled)
    _, verdict, u = answer(
        method, request, partial(explain, method), lambda _: derivatives(task, method)
    )
    if is_transforming():
        task = _following(_with_edges(task, u.breakpoints), breaks)
    if traced or is_traced(task):
        u = method.differentiable(task, u.n, u.beta)[0]
    error, gross = verdict.outcome(request.check)
    return spoil(_unfolded(u, error, sampled), gross)


def _unfolded(u: Solution, error: Array, sampled: Sampled) -> Solution:
    u = mirror.unfolded(u, error) if sampled.folded else changed(u, error=error)
    return with_precision(u, sampled.f.dtype)


def _following(task: Task, breaks: MovingBreaks) -> Task:
    return task._replace(breakpoints=breaks.follow(task.breakpoints))


def _with_features(
    task: Task, caller: str, formulas: list[features.Formula], most: int, n: int | None
) -> Task:
    edges = peek(task).edges
    if task.problem.r > 1:
        features.warn_of_narrow(caller, edges, formulas, "use jl.solve_bvp, which resolves it")
        return task
    return _with_edges(task, features.with_edges(caller, edges, formulas, most, n)[1:])


def _with_edges(task: Task, planned: Array) -> Task:
    """The planned breakpoints, with the given ones, which may be traced, in their places."""
    edges = moving_edges(untraced_to_host(task).edges, np.append(peek(task.start), planned))
    return task._replace(breakpoints=with_precision(edges[1:], edges.dtype))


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
