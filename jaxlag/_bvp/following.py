"""`follow`: a branch of solutions, round its folds."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt.arguments import Options
from jaxlag._adapt.verdict import Trial
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed, stack
from jaxlag._base.precision import with_precision
from jaxlag._base.programs import compiled
from jaxlag._base.progress import progress_bar
from jaxlag._base.pytree import changed
from jaxlag._base.roots import separate_roots
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import (
    constant,
    is_known,
    nth_derivative,
    peek,
    untraced_to_host,
    with_derivatives_of,
)
from jaxlag._base.warning import warn
from jaxlag._bvp.advice import explain
from jaxlag._bvp.call import BoundaryCall
from jaxlag._bvp.chart import Bordered, at_fixed_s
from jaxlag._bvp.corrector import short_series
from jaxlag._bvp.equation import Written
from jaxlag._bvp.method import Nonlinear
from jaxlag._bvp.path import Path, Point
from jaxlag._elements import derivatives
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._functions import branch
from jaxlag._functions.branch import Branch
from jaxlag._functions.solution import Solution
from jaxlag._functions.spoiling import map_numbers, nan_at
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader.forcing import Forcing

MAX_POINTS = 100_000


@relaxed
def follow(
    equation: Callable[..., ArrayLike],
    bc: Condition | Callable[..., ArrayLike] | None = None,
    *,
    span: ArrayLike,
    stop: Callable[[float, Solution], Any] | None = None,
    max_points: int = 200,
    progress: bool = False,
    order: int | tuple[int, ...] = 2,
    guess: Callable[[Array], ArrayLike] | Sequence[Forcing] | None = None,
    parameters: Any = None,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    breakpoints: ArrayLike = (),
    far_left: ArrayLike = 0.0,
    atol: float = 0.0,
    check: bool = True,
    integrand: Callable[..., ArrayLike] | None = None,
    integral: ArrayLike = 0.0,
) -> Branch:
    """Follow a solution as a parameter s changes, round the folds at which s turns back.

    The problem and the options that are not listed here are those of `solve_bvp`. The equation, a
    callable `bc` and the `integrand` take s as one more last argument, and `guess` and `parameters`
    are for the first s. It takes pseudo-arclength steps, and each point gets the mesh that it
    needs. Where another branch crosses, it goes straight on. It works under `grad`, but not under
    `jit` or `vmap`, since the number of points depends on the values.

    Args:
        equation: A function of (x, u, s), or of (x, u, parameters, s).
        bc: A condition, or a function of (u, s) or of (u, parameters, s).
        span: The first s, and the one to set off towards, which may be infinite. The branch ends
            on either. A third number, on the other side of the first, lets it pass that too.
        stop: A function of s and of the `Solution`. The branch ends once it is true.
        max_points: The most points. A branch that they cut short warns.
        progress: Whether to show a progress bar.

    Returns:
        A `Branch`. One that cannot go on holds the points so far, and warns of the cause.

    Examples:
        Falkner and Skan's layer separates where its pressure gradient b has a fold:

        >>> layers = jl.follow(
        ...     lambda x, u, p, b: u[3] + (x + p + u[0]) * u[2] - b * u[1] * (2 + u[1]),
        ...     lambda u, p, b: [p + u[0], 1 + u[1]],
        ...     span=(1.0, -1.0),
        ...     stop=lambda b, u: u.parameters < -5,
        ...     order=3,
        ...     parameters=0.0,
        ... )
        >>> print(f"{layers.folds.values[0]:.10f}")
        -0.1988377350
    """
    ends = _checked_span(span)
    count = checks.count("max_points", max_points, least=1, most=MAX_POINTS)
    if stop is not None:
        checks.require_function("stop", stop, "s", "u")
    written = Written(equation, bc, order, parameters, integrand, integral, ends[:1])
    where = domain.check(start, breakpoints, far_field, far_left)
    call = BoundaryCall("follow", written, guess, where, Options(tol, n, beta, atol, check))
    if not call.host:
        raise TypeError(
            "follow cannot run under jit, vmap or scan, since the number of its points depends on "
            "the values: call it outside, and pass one of its solutions to solve_bvp as a guess."
        )

    solutions, end = list[Solution](), ""
    with one_thread(), progress_bar("follow", progress, unit=" points") as bar:
        path = _begin(call, ends.astype(call.p.dtype).astype(float))
        for point in path:
            solutions.append(_plain(call, point))
            bar.update()
            if not path.end and stop is not None and stop(point.s, solutions[-1]):
                end = f"stop was true at s={point.s:.6g}."
            if end or len(solutions) == count:
                break
        if missed := sum(not point.verdict.met for point in path.points):
            warn(
                f"follow missed tol={float(path.tol):.3g} at {missed} of {len(solutions)} points: "
                "see converged, and leave n out or loosen tol."
            )
        end = end or _ending(call, path, count)
        return _branch(call, path, solutions, end, (call.inputs, span))


def _checked_span(span: ArrayLike) -> Array:
    ends = peek(checks.numbers("span", span, real=True))
    is_valid = is_known(ends) and ends.shape in [(2,), (3,)] and np.isfinite(ends[0])
    if not (is_valid and abs(ends[1] - ends[0]) > 0 and not np.isnan(ends).any()):
        raise ValueError(
            f"span={checks.describe(span)} is not two known and different numbers: pass the first "
            "s, and the one to set off towards."
        )
    if np.any((ends[2:] - ends[0]) * np.sign(ends[1] - ends[0]) > 0):
        raise ValueError(f"span={checks.describe(span)} has both ends on one side of its first s.")
    return ends


def _begin(call: BoundaryCall, ends: Array) -> Path:
    if call.request.n is None:
        # A feature may have no height at the first s.
        reach = np.nan_to_num(ends[1] - ends[0], posinf=1, neginf=-1)
        index = np.arange(len(call.p)) == call.frozen.num_parameters - 1
        call.read(call.p + (AMPLITUDE * reach * index).astype(call.p.dtype))
    method, n = call.method(at_fixed_s(call.frozen)), call.request.n
    method.sizes = short_series(method)
    trial = method.choose() if n is None else method.at_degree(n)
    path = Path(method, ends, n, lenient=bool(n) or not call.request.check)
    if not path.begin(trial):
        raise ValueError(
            f"span begins at s={ends[0]:.6g}, where no solution was found to "
            f"tol={float(call.request.tol):.3g}. {_causes(call, method, trial)}"
        )
    return path


def _causes(call: BoundaryCall, method: Nonlinear, trial: Trial[Roots]) -> str:
    return " ".join(explain(method, trial, call.request.given))


def _ending(call: BoundaryCall, path: Path, count: int) -> str:
    """Why a path has ended, and a warning if that was not asked for."""
    s = f"s={path.points[-1].s:.6g}"
    if path.end in ("left", "closed"):
        return f"It left the span at {s}." if path.end == "left" else f"It closed at {s}."
    if not path.end:
        end = f"It reached max_points={count} at {s}: raise that, or pass stop."
    elif path.failure:
        end = f"It could not go on from {s} to tol={float(path.tol):.3g}. "
        end += _causes(call, *path.failure)
    else:
        end = (
            f"It could not go on from {s}, however short the step. The solution may vanish, blow "
            "up or stop decaying there, or the equation may not be smooth in s."
        )
    warn(f"follow ended early. {end}")
    return end


def _plain(call: BoundaryCall, point: Point) -> Solution:
    return call.solution(point.found, *call.outcome(point.verdict), guard=False)


def _branch(
    call: BoundaryCall, path: Path, solutions: list[Solution], end: str, moving: Any
) -> Branch:
    values: list[Any] = [np.asarray(point.s, call.p.dtype) for point in path.points]
    turns = tuple(i for i, point in enumerate(path.points) if point.is_fold)
    if is_traced(moving):
        solutions = _without_derivatives(solutions, moving)
        for i in turns:
            values[i], solutions[i] = _moving_fold(call, path, path.points[i])
    parameters = (u.parameters for u in solutions)
    stacked = jax.tree.map(lambda *each: stack(untraced_to_host(each)), *parameters)
    at = relaxed(functools.partial(_at, call, path))
    return branch.build(stack(untraced_to_host(values)), tuple(solutions), stacked, end, turns, at)


def _without_derivatives(solutions: Any, moving: Any) -> Any:
    """With NaN for those in anything that is traced, which would otherwise be a silent 0."""
    if not (traced := [a for a in jax.tree.leaves(moving) if is_traced(a)]):
        return solutions
    total: Any = sum(a.real.sum() for a in traced)
    zero = with_derivatives_of(np.zeros((), total.dtype), nan_at(total, np.ones((), bool)))
    return map_numbers(lambda a, _: a + zero.astype(a.dtype), solutions)


def _at(call: BoundaryCall, path: Path, s: Array) -> tuple[Solution, ...]:
    """Between two points s is monotonic, since the folds are points too."""
    level, points, found = float(peek(s).astype(call.p.dtype)), path.points, []
    for i, point in enumerate(points[: len(points) - (path.end == "closed")]):
        later = points[min(i + 1, len(points) - 1)].s
        if point.is_fold and np.asarray(point.s, call.p.dtype) == level:
            found.append(_without_derivatives(_plain(call, point), (call.inputs, s)))
        elif point.s == level or (point.s - level) * (later - level) < 0:
            method = path.at(i, level)
            own, *outcome = call.answer(method)
            if is_traced(call.inputs, s):
                rule = functools.partial(_attach, at_fixed_s(call.problem), s - constant(s))
                own = call.attach(own, rule)
            found.append(call.solution(own, *outcome))
    return tuple(found)


def _moving_fold(call: BoundaryCall, path: Path, point: Point) -> tuple[Array, Solution]:
    chart = path.chart(point)
    method = path.corrector(chart, chart.vector(point.found), chart.vector(point.tangent))
    found, *outcome = call.answer(method)
    curve = changed(at_fixed_s(call.problem), normal=method.problem.normal)
    found = call.attach(found, functools.partial(_attach_fold, curve))
    return found.p[curve.num_parameters - 1], call.solution(found, *outcome)


def _attach(curve: Bordered, offset: Array, found: Fields, mesh: Mesh) -> Fields:
    normal, offset = with_precision((curve.normal, offset), curve.dtype)
    return derivatives.attach(changed(curve, normal=normal), found, mesh, offset)


@compiled()
def _attach_fold(curve: Bordered, found: Fields, mesh: Mesh) -> Fields:
    """The plane of a fold moves along the curve, so that ds/dσ stays 0 on it."""

    def s(offset: Array) -> Array:
        return _attach(curve, offset, found, mesh).p[curve.num_parameters - 1]

    offset = separate_roots(nth_derivative(s, 1), jnp.zeros((), curve.dtype))
    return _attach(curve, offset, found, mesh)
