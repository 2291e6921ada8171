"""`solve`: a linear problem with constant coefficients, to a tolerance."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.warning import warn
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.tracing import constant, peek
from jaxlag._functions.samples import Samples
from jaxlag._functions.solution import Solution
from jaxlag._problems import forcing
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import operator_leaves, pose, require_well_posed
from jaxlag._problems.transport import Transport
from jaxlag._solve.advice import explain
from jaxlag._solve.assembly import Task
from jaxlag._solve.derivatives import derivatives
from jaxlag._solve.method import Linear
from jaxlag._solve.survey import Survey

MAX_DEGREE = checks.MAX_DEGREE // 2
"""The error bound solves again at twice the degree."""

DIED_AWAY = 1e-4
"""Data that end above this fraction of their peak, and above `tol`, seem to be cut short."""


@relaxed
def solve(
    f: Forcing,
    *,
    gamma: ArrayLike | None = None,
    operator: Elliptic | None = None,
    bc: Condition,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    breakpoints: ArrayLike = (),
    point_sources: Iterable[tuple[ArrayLike, ArrayLike]] = (),
) -> Solution:
    """Solve a linear problem on a half line to a tolerance, or say why that was not possible.

        −u″ + γu = f + Σ strength · δ(x − position)  on [start, ∞),    u → far_field

    It chooses n and β. At order 2, where one series is not enough, it also finds the jumps and
    kinks of f and follows slow decay with growing pieces. A miss sets `.converged` to False and,
    outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        f: A callable that maps a 1-D array x to shape `(..., len(x))`, a constant, an `Expansion`,
            a `Solution` or `Samples`. It must tend to γ · `far_field`.
        gamma: γ ≥ 0, or complex and off the negative axis. It broadcasts against the batch. At
            γ = 0 the answer is the bounded solution, whose limit follows from f.
        operator: An `Elliptic` operator, in place of `gamma`.
        bc: The conditions at `start`.
        tol: The largest error allowed, relative to the largest |u − far_field|. The default is
            1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 10,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`.
        far_field: The limit of u. It broadcasts against the batch.
        start: The position of the wall, a scalar.
        breakpoints: Points at which f may jump or kink, in any order. Only at order 2.
        point_sources: Pairs `(position, strength)`. Both broadcast against the batch.

    Returns:
        A `Solution` whose batch is that of all the arguments together.

    Examples:
        >>> u = jl.solve(lambda x: np.exp(-x), gamma=1.0, bc=jl.Dirichlet(0.0))
        >>> print(u.converged, f"{u(1.0):.10f}")  # x e^(−x) / 2
        True 0.1839397206

        A cooling fin that tends to the ambient 25°:

        >>> m2 = 400 / 1.99
        >>> fin = jl.solve(25 * m2, gamma=m2, bc=jl.Dirichlet(100.0), far_field=25.0)
        >>> print(f"{fin(0.1):.8f}")
        43.16916095
    """
    forcing.require_resampling(f, "solve")
    gamma, checked = operator_leaves(gamma, operator)
    if isinstance(checked, Transport):
        raise TypeError(
            f"operator={checked!r} varies in x, and solve takes only constant coefficients: use "
            "jl.choose_solver, or jl.solve_bvp."
        )
    problem, name = pose(gamma, operator, bc), "gamma" if operator is None else "a0"
    require_well_posed(problem, name)
    n, beta = arguments.sizes(n, beta, problem.r, MAX_DEGREE)
    start, far_field = arguments.wall_position(start), checks.parameter("far_field", far_field)
    places = arguments.places("breakpoints", breakpoints, start).reshape(-1)
    if problem.r > 1 and len(places):
        raise ValueError(
            f"breakpoints={checks.describe(breakpoints)} cannot be used at order {2 * problem.r}: "
            "pieces exist "
            "only at order 2. Leave them out, and expect slow convergence if f has a kink."
        )
    positions, strengths = _point_sources(point_sources, start)
    sources = np.broadcast_shapes(*(a.shape for a in positions + strengths))
    checks.batch_shape(**{name: problem.shape}, far_field=far_field.shape, point_sources=sources)
    if not is_traced(problem.a[0], far_field):
        remedy = f"cannot be set at {name}=0, where the limit follows from f: leave it out"
        a0, limit = peek((problem.a[0], far_field))
        checks.require((a0 != 0) | (limit == 0), "far_field", limit, remedy)

    typed = arguments.with_a_precision(breakpoints, places)
    given = problem, beta, start, far_field, positions, strengths, typed
    glimpse = forcing.sample_raw(f, arguments.first_points(start, real_dtype(common_dtype(given))))
    dtype = real_dtype(common_dtype(given, glimpse))
    if isinstance(f, Samples) and problem.r == 1:
        places = _with_knots(places, f, start)
    places, allowed = arguments.tidy(places, start, dtype), arguments.tolerance(tol, dtype)
    task = Task(problem, far_field, start, places, _stack(positions), _stack(strengths), allowed)
    task, beta = with_precision((task, beta), dtype)
    if 0 in (shape := checks.batch_shape(f=glimpse.shape[:-1], problem=task.shape)):
        raise ValueError(f"f and the problem make an empty batch, {shape}: pass a member or more.")
    return _solve(f, task, Request(allowed, n, beta), glimpse)


def _solve(f: Forcing, task: Task, request: Request, glimpse: Array) -> Solution:
    known = peek((glimpse, request.beta))
    concrete = not is_traced(known)
    survey = Survey(f, task, known[0] if concrete else glimpse, concrete=concrete)
    method = Linear(survey, request.beta)
    if not survey.concrete:
        return method.differentiable(task, request.fixed_n("solve"), None)

    _require_decay(survey)
    if isinstance(f, Samples):
        _check_coverage(f, survey)
    u = answer(method, request, partial(explain, survey), lambda _: derivatives(task, method)).found
    if not is_traced(task, request, glimpse):
        return with_precision(u, survey.dtype)
    edges = _merge(task.breakpoints, u.breakpoints.astype(survey.dtype), method.pinned)
    return method.differentiable(task._replace(breakpoints=edges), u.n, u)


def _point_sources(pairs: Any, start: Array) -> tuple[list[Array], list[Array]]:
    pairs = list(pairs) if isinstance(pairs, Iterator) else pairs
    try:
        pairs = [(position, strength) for position, strength in pairs]
    except (TypeError, ValueError):
        raise TypeError(
            f"point_sources={checks.describe(pairs)} is not a list of pairs: pass [(position, "
            "strength), ...]."
        ) from None
    named = [(f"point_sources[{i}]", *pair) for i, pair in enumerate(pairs)]
    positions = [
        arguments.places(f"{name} position", position, start) for name, position, _ in named
    ]
    return positions, [checks.parameter(f"{name} strength", q) for name, _, q in named]


def _stack(entries: list[Array]) -> Array:
    if not entries:
        return np.zeros(0)
    xp = jnp if is_traced(entries) else np
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, entries)), -1)


def _with_knots(places: Array, f: Samples, start: Array) -> Array:
    """A spline is a polynomial between its knots, so with a piece for each the solve is exact."""
    xp = jnp if is_traced(places, f.x, start) else np
    knots = xp.asarray(f.x)
    knots = xp.concatenate([2 * knots[:1] - knots[1:2], knots])
    return xp.concatenate([xp.asarray(places), xp.maximum(knots, xp.asarray(start))])


def _merge(given: Array, planned: Array, pinned: Array | bool) -> Array:
    """The planned breakpoints, with the given ones, which may be traced, in their places."""
    if not is_traced(given):
        return with_precision(planned, planned.dtype)
    found, given = np.setdiff1d(planned, peek(given)), jnp.where(pinned, constant(given), given)
    return jnp.sort(jnp.concatenate([given, found])) if len(found) else given


def _require_decay(survey: Survey) -> None:
    last = survey.remainder()
    if last.any():
        member = np.argwhere(last)[0].tolist()
        place = f"x={survey.x[-1]:.0e}" + (f" in batch member {member}" if member else "")
        raise ValueError(
            f"f does not decay to gamma * far_field: it is still {last[tuple(member)]:.6g} away "
            f"near {place}. If f tends to a constant, pass far_field=that constant / gamma."
        )


def _check_coverage(f: Samples, survey: Survey) -> None:
    (x, values), task = peek((f.x, f.values)), survey.task
    size = abs(values - (task.problem.a[0] * task.far_field)[..., None])
    if (size[..., -1] > max(DIED_AWAY, task.tol) * size.max(-1)).any():
        warn(
            f"The samples end at x={x[-1]:.6g}, before f has died away, and f is taken to equal "
            "gamma * far_field from there on. Extend the data, or set far_field."
        )
    if x[0] - task.start > 1.001 * (x[1] - x[0]):
        warn(
            f"The samples begin at x={x[0]:.6g}, well after start={task.start:.6g}, and f is "
            "taken to be constant in between. Add samples near the wall, or move start."
        )
