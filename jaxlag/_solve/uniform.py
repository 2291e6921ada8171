"""The course of a problem with constant coefficients.

`approximate` is the one of order 0, whose equation is u = f and which has no wall condition.
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments, coverage
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.screening import Screen
from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import is_transforming, peek, untraced_to_host
from jaxlag._functions.samples import Samples
from jaxlag._functions.solution import Solution
from jaxlag._functions.spoiling import spoil
from jaxlag._problems import features, forcing
from jaxlag._problems.conditions import Dirichlet
from jaxlag._problems.folding import Fold
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.moving_breaks import (
    PASS_BREAKPOINTS,
    SMOOTH_IT,
    Complaint,
    MovingBreaks,
    on_each_side,
)
from jaxlag._problems.problem import Problem
from jaxlag._solve import mirror, setting
from jaxlag._solve.advice import explain
from jaxlag._solve.assembly import Task
from jaxlag._solve.derivatives import derivatives
from jaxlag._solve.method import WORK, Linear
from jaxlag._solve.setting import Setting
from jaxlag._solve.survey import Survey

MAX_DEGREE = checks.MAX_DEGREE // 2
"""The error bound solves again at twice the degree."""


def identity() -> Problem:
    """u = f. Its condition only fills the place."""
    return Problem((to_device(1.0),), Dirichlet(0.0))


def solve(
    f: Forcing,
    problem: Problem,
    where: Setting,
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
    x = arguments.first_points(where.start, real_dtype(common_dtype(given)))
    glimpse = forcing.sample_raw(f, x)
    dtype = real_dtype(common_dtype(given, glimpse))
    shape = setting.require_members(f=glimpse.shape[:-1], problem=shape)
    places = where.with_knots(*[f] * (problem.r <= 1))
    places = arguments.tidy(Fold(len(where.limits)).places(places), where.start, dtype)
    request = arguments.request(tol, n, beta, atol, check, dtype)
    allowed = request.tol
    task = Task(problem, where.limits[0], where.start, places, *where.sources(), aim * allowed)
    limits = [problem.a[0] * limit for limit in untraced_to_host(where.limits)]
    if isinstance(f, Samples) and not is_traced(known := peek((limits, where.start, f))):
        ends = [a[..., None] for a in known[0]]
        coverage.check(f, ends, known[1], allowed, factor="gamma * " * bool(problem.r))
    # The corners of a sum's terms are breakpoints already.
    named, fold = {"f": f} if least is None else {}, Fold(len(where.limits))
    if where.whole:
        f, task = mirror.fold(f, task, where.limits, limits, shape)
        glimpse = f(x)
    task, beta = with_precision((task, beta), dtype)
    known = peek((glimpse, beta))
    concrete = not is_traced(known, peek(task))
    remedy = PASS_BREAKPOINTS if problem.r <= 1 else SMOOTH_IT + ", or use jl.solve_bvp"
    door = "solve" if problem.r else "approximate"
    breaks = MovingBreaks(Complaint(door, remedy), on_each_side(named, fold), dtype)
    if concrete:
        formulas = features.formulas(named, fold, peek(task.start))
        task = _with_features(task, door, formulas, WORK // math.prod(shape), n)
    survey = Survey(
        f,
        task,
        known[0] if concrete else glimpse,
        concrete=concrete,
        folded=where.whole,
        least=least,
        atol=request.atol,
    )
    method = (mirror.Mirrored if where.whole else Linear)(survey, beta)
    if concrete:
        u = _searched(method, task, request, breaks, is_traced(beta, glimpse))
    else:
        u = _traced(method, task, request, breaks)
    return breaks.guard(u) if request.check else u


def _traced(method: Linear, task: Task, request: Request, breaks: MovingBreaks) -> Solution:
    u, verdict, screen = method.traced(_following(task, breaks), request.fixed_n(method.door))
    if method.survey.folded:
        screen = Screen(*(a.max((0, 1)) for a in screen))
    u = _unfolded(u, method.stated(verdict, request.tol).error, method.survey)
    return spoil(u, screen.gross(request))


def _searched(
    method: Linear, task: Task, request: Request, breaks: MovingBreaks, traced: bool
) -> Solution:
    survey = method.survey
    _require_decay(survey)
    if not task.problem.r:
        _require_bounded(survey)
    _, verdict, u = answer(
        method, request, partial(explain, survey), lambda _: derivatives(task, method)
    )
    if is_transforming():
        task = _following(_with_edges(task, u.breakpoints), breaks)
    if traced or is_traced(task):
        u = method.differentiable(task, u.n, u.beta)[0]
    error, gross = verdict.outcome(request.check)
    return spoil(_unfolded(u, error, survey), gross)


def _unfolded(u: Solution, error: Array, survey: Survey) -> Solution:
    u = mirror.unfolded(u, error) if survey.folded else changed(u, error=error)
    return with_precision(u, survey.dtype)


def _following(task: Task, breaks: MovingBreaks) -> Task:
    return task._replace(breakpoints=breaks.follow(task.breakpoints))


def _with_features(
    task: Task, door: str, formulas: list[features.Formula], most: int, n: int | None
) -> Task:
    edges = peek(task).edges
    if task.problem.r > 1:
        features.warn_of_narrow(door, edges, formulas, "use jl.solve_bvp, which resolves it")
        return task
    return _with_edges(task, features.with_edges(door, edges, formulas, most, n)[1:])


def _with_edges(task: Task, planned: Array) -> Task:
    """The planned breakpoints, with the given ones, which may be traced, in their places."""
    given, planned = task.breakpoints, planned.astype(task.start.dtype)
    if not is_traced(given):
        return task._replace(breakpoints=with_precision(planned, planned.dtype))
    if len(found := np.setdiff1d(planned, peek(given))):
        return task._replace(breakpoints=jnp.sort(jnp.concatenate([given, found])))
    return task


def _require_decay(survey: Survey) -> None:
    last = survey.remainder()
    for index in np.argwhere(last)[:1] if last.ndim else [()] * bool(last):
        x, member = survey.unfold(survey.x[-1], index)
        name, place = "far_left" if x < 0 else "far_field", f"x={x:.0e}"
        place += f" in batch member {member}" if member else ""
        times, over = ("gamma * ", " / gamma") if survey.task.problem.r else ("", "")
        size = np.broadcast_to(abs(survey.values), last.shape + survey.x.shape)[tuple(index)]
        remedy = f"If f tends to a constant, pass {name}=that constant{over}."
        raise ValueError(
            f"f does not decay to {times}{name}: it is still {last[tuple(index)]:.6g} away "
            f"near {place}. {forcing.no_limit('f', size, remedy)}"
        )


def _require_bounded(survey: Survey) -> None:
    """Refuse a function that grows toward the wall at least as a logarithm does."""
    start = survey.task.start
    x = start + (survey.points_after(start)[0] - start) * np.array([1, 1e2, 1e4])
    first, second, third = abs(survey.read(x)).T
    grows = (first - second > 0.9 * (second - third)) & (second > 1.01 * third)
    if (grows & (first > survey.peak.T / 2)).any():
        raise ValueError(
            f"f grows without bound toward x={start:.6g}, so no error relative to its peak "
            "can be met: move start past that point, or take the singular factor out of f. A "
            "formula that is 0/0 there can do this through rounding alone."
        )
