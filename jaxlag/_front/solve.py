"""`solve`: a linear problem with constant coefficients, to a tolerance."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._accuracy import diagnosis, planning, solve_gradients
from jaxlag._accuracy.survey import Survey
from jaxlag._accuracy.trials import Trials
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.tracing import is_transforming, peek
from jaxlag._diagonal.assembly import Task
from jaxlag._front import arguments
from jaxlag._problems import forcing
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import operator_leaves, pose, require_well_posed
from jaxlag._problems.samples import Samples
from jaxlag._problems.solution import Solution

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
    gamma, operator = operator_leaves(gamma, operator)
    problem, name = pose(gamma, operator, bc), "gamma" if operator is None else "a0"
    require_well_posed(problem, name)
    n = None if n is None else checks.count("n", n, least=problem.r, most=MAX_DEGREE)
    beta = None if beta is None else checks.scaling_factor(beta)
    start, far_field = arguments.wall_position(start), checks.parameter("far_field", far_field)
    places = _places("breakpoints", breakpoints, start).reshape(-1)
    if problem.r > 1 and len(places):
        raise ValueError(
            f"breakpoints={checks.describe(breakpoints)} cannot be used at order {2 * problem.r}: "
            "pieces exist "
            "only at order 2. Leave them out, and expect slow convergence if f has a kink."
        )
    positions, strengths = _point_sources(point_sources, start)
    checks.batch_shape(
        **{name: problem.shape},
        far_field=far_field.shape,
        point_sources=np.broadcast_shapes(*(a.shape for a in positions + strengths)),
    )
    if not is_traced(problem.a[0], far_field):
        remedy = f"cannot be set at {name}=0, where the limit follows from f: leave it out"
        checks.require(
            (peek(problem.a[0]) != 0) | (peek(far_field) == 0), "far_field", peek(far_field), remedy
        )

    # Empty and literal lists carry no precision of their own.
    typed = [places] if hasattr(breakpoints, "dtype") or is_traced(breakpoints) else []
    given = problem, beta, start, far_field, positions, strengths, typed
    glimpse = forcing.sample_raw(f, arguments.first_points(start, real_dtype(common_dtype(given))))
    dtype = real_dtype(common_dtype(given, glimpse))
    if isinstance(f, Samples) and problem.r == 1:
        places = _with_knots(places, f, start)
    task = Task(
        problem,
        far_field,
        start,
        _tidy(places, start, dtype),
        _stack(positions),
        _stack(strengths),
        arguments.tolerance(tol, dtype),
    )
    task, beta = with_precision((task, beta), dtype)
    checks.batch_shape(f=glimpse.shape[:-1], problem=task.shape)
    return _solve(f, task, n, beta, glimpse)


def _solve(f: Forcing, task: Task, n: int | None, beta: Array | None, glimpse: Array) -> Solution:
    known = peek((glimpse, beta))
    survey = Survey(
        f, task, glimpse if is_traced(known) else known[0], concrete=not is_traced(known)
    )
    if not survey.concrete:
        if n is None:
            raise arguments.missing_n("solve")
        return Trials(survey, survey.task.breakpoints, beta).live(task, n, None)

    _require_decay(survey)
    if n is None:
        trials, trial = planning.plan(survey, beta)
    else:
        trials = Trials(survey, survey.task.breakpoints, beta)
        trial = trials.attempt(n)
    if isinstance(f, Samples):
        _check_coverage(f, survey)
    if not trial.excess <= 1:
        causes = diagnosis.explain(survey, trial, {"n": n is not None, "beta": beta is not None})
        diagnosis.report_miss("solve", trial.verdict.error, survey.task.tol, causes)
    elif n is None and is_transforming():
        task, trials, trial = solve_gradients.secure(task, trials, trial)
    if not is_traced(task, beta, glimpse):
        return with_precision(trial.solution, survey.dtype)
    edges = _merge(task.breakpoints, trials.task.breakpoints.astype(survey.dtype))
    return trials.live(task._replace(breakpoints=edges), trial.solution.n, trial)


def _places(name: str, value: ArrayLike, start: Array) -> Array:
    places = checks.parameter(name, value, real=True)
    if not is_traced(places, start):
        host = np.asarray(places)
        # Compared in the coarser precision, where a point that was meant to be on the wall is.
        coarse = min(host.dtype, start.dtype, key=lambda dtype: dtype.itemsize)
        inside = host.astype(coarse) >= np.asarray(start, coarse)
        checks.require(
            inside, name, host, f"lies before start={np.asarray(start)}: move or drop it"
        )
    return places


def _point_sources(pairs: Any, start: Array) -> tuple[list[Array], list[Array]]:
    pairs = list(pairs) if isinstance(pairs, Iterator) else pairs
    try:
        pairs = [(position, strength) for position, strength in pairs]
    except (TypeError, ValueError):
        raise TypeError(
            f"point_sources={checks.describe(pairs)} is not a list of pairs: pass [(position, "
            "strength), ...]."
        ) from None
    positions = [
        _places(f"point_sources[{i}] position", p, start) for i, (p, _) in enumerate(pairs)
    ]
    strengths = [
        checks.parameter(f"point_sources[{i}] strength", q) for i, (_, q) in enumerate(pairs)
    ]
    return positions, strengths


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


def _tidy(places: Array, start: Array, dtype: Any) -> Array:
    """Sort the breakpoints. Traced repeats cannot be dropped, and make pieces of no width."""
    if is_traced(places):
        return jnp.sort(places)
    places = np.unique(np.asarray(places, dtype))
    return places if is_traced(start) else places[places > np.asarray(start, dtype)]


def _merge(given: Array, planned: Array) -> Array:
    """The planned breakpoints, with the given ones, which may be traced, in their places."""
    if len(planned) == len(given) or not is_traced(given):
        return given if is_traced(given) else with_precision(planned, planned.dtype)
    return jnp.sort(jnp.concatenate([given, np.setdiff1d(planned, peek(given))]))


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
        diagnosis.warn(
            f"The samples end at x={x[-1]:.6g}, before f has died away, and f is taken to equal "
            "gamma * far_field from there on. Extend the data, or set far_field."
        )
    if x[0] - task.start > 1.001 * (x[1] - x[0]):
        diagnosis.warn(
            f"The samples begin at x={x[0]:.6g}, well after start={task.start:.6g}, and f is "
            "taken to be constant in between. Add samples near the wall, or move start."
        )
