"""`solve`: a linear problem, to a tolerance."""

from collections.abc import Iterable
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments, coverage
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._functions.samples import Samples
from jaxlag._functions.solution import Solution
from jaxlag._problems import forcing
from jaxlag._problems.conditions import Condition, Dirichlet
from jaxlag._problems.folding import Fold
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import Problem, operator_leaves, pose, require_well_posed
from jaxlag._problems.transport import Transport
from jaxlag._solve import mirror, setting, varying
from jaxlag._solve.advice import explain
from jaxlag._solve.assembly import Task
from jaxlag._solve.derivatives import derivatives
from jaxlag._solve.method import Linear
from jaxlag._solve.setting import Setting
from jaxlag._solve.survey import Survey

MAX_DEGREE = checks.MAX_DEGREE // 2
"""The error bound solves again at twice the degree."""


@relaxed
def solve(
    f: Forcing,
    *,
    gamma: ArrayLike | None = None,
    operator: Elliptic | Transport | None = None,
    bc: Condition | None = None,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    breakpoints: ArrayLike = (),
    point_sources: Iterable[tuple[ArrayLike, ArrayLike]] = (),
    far_left: ArrayLike = 0.0,
) -> Solution:
    """Solve a linear problem on an unbounded line to a tolerance, or say why not.

        −u″ + γu = f + Σ strength · δ(x − position)  on [start, ∞),    u → far_field

    It chooses n and β. At order 2, where one series is not enough, it also finds the jumps and
    kinks of f and follows slow decay with growing pieces. A miss sets `.converged` to False and,
    outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        f: A callable that maps a 1-D array x to shape `(..., len(x))`, a constant, an `Expansion`,
            a `Solution` or `Samples`. It must tend to γ · `far_field`.
        gamma: γ ≥ 0, or complex and off the negative axis. It broadcasts against the batch. At
            γ = 0 the answer is the bounded solution, whose limit follows from f.
        operator: An `Elliptic` operator or a `Transport`, in place of `gamma`. The coefficients of
            a `Transport` may jump, and its flux is then continuous.
        bc: The conditions at `start`, or None on the whole line.
        tol: The largest error allowed, relative to the largest |u − far_field|. The default is
            1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 10,000, or 1,000 with a `Transport`. It is needed under `jit` and
            `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`.
        far_field: The limit of u. It broadcasts against the batch.
        start: The position of the wall, a scalar, or −∞ for the whole line.
        breakpoints: Points at which f or a coefficient may jump or kink, in any order. Only at
            order 2.
        point_sources: Pairs `(position, strength)`. Both broadcast against the batch.
        far_left: The limit at −∞, on the whole line. It broadcasts against the batch.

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
    where = setting.check(bc, start, far_field, far_left, breakpoints, point_sources)
    if isinstance(checked, Transport):
        return varying.solve(f, checked, bc, where, (tol, n, beta))

    name = "gamma" if operator is None else "a0"
    problem = _pose(pose(gamma, checked, Dirichlet(0.0) if bc is None else bc), name, where)
    n, beta = arguments.sizes(n, beta, problem.r, MAX_DEGREE)
    if problem.r > 1 and len(where.breakpoints):
        raise ValueError(
            f"breakpoints={checks.describe(breakpoints)} cannot be used at order {2 * problem.r}: "
            "pieces exist only at order 2. Leave them out, and expect slow convergence if f has a "
            "kink."
        )
    shape = checks.batch_shape(**{name: problem.shape}, **where.shapes())
    given = problem, beta, where.numbers
    x = arguments.first_points(where.start, real_dtype(common_dtype(given)))
    glimpse = forcing.sample_raw(f, x)
    dtype = real_dtype(common_dtype(given, glimpse))
    shape = setting.require_members(f=glimpse.shape[:-1], problem=shape)
    places = where.with_knots(*[f] * (problem.r == 1))
    places = arguments.tidy(Fold(len(where.limits)).places(places), where.start, dtype)
    allowed = arguments.tolerance(tol, dtype)
    task = Task(problem, where.limits[0], where.start, places, *where.sources(), allowed)
    limits = [problem.a[0] * limit for limit in untraced_to_host(where.limits)]
    if isinstance(f, Samples) and not is_traced(known := peek((limits, where.start, f))):
        coverage.check(f, [a[..., None] for a in known[0]], known[1], allowed)
    if where.whole:
        f, task = mirror.fold(f, task, where.limits, limits, shape)
        glimpse = f(x)
    task, beta = with_precision((task, beta), dtype)
    return _solve(f, task, Request(allowed, n, beta), glimpse, where.whole)


def _pose(problem: Problem, name: str, where: Setting) -> Problem:
    """Check the problem. On the whole line, any conditions that suit its order stand in."""
    if where.whole:
        problem = problem._replace(bc=Dirichlet(*[0.0] * problem.r))
    require_well_posed(problem, name)
    if where.whole and not is_traced(a0 := peek(problem.a[0])):
        checks.require(
            a0 != 0, name, a0, f"has no unique solution on the whole line: pass {name} > 0"
        )
    if not is_traced(problem.a[0], where.limits[0]):
        remedy = f"cannot be set at {name}=0, where the limit follows from f: leave it out"
        a0, limit = peek((problem.a[0], where.limits[0]))
        checks.batch_shape(**{name: a0.shape}, far_field=limit.shape)
        checks.require((a0 != 0) | (limit == 0), "far_field", limit, remedy)
    return problem


def _solve(f: Forcing, task: Task, request: Request, glimpse: Array, whole: bool) -> Solution:
    known = peek((glimpse, request.beta))
    concrete = not is_traced(known)
    survey = Survey(f, task, known[0] if concrete else glimpse, concrete=concrete, folded=whole)
    method = (mirror.Mirrored if whole else Linear)(survey, request.beta)
    if not survey.concrete:
        u = method.differentiable(task, request.fixed_n("solve"), None)
        return mirror.unfolded(u, mirror.joint_error(u)) if whole else u

    _require_decay(survey)
    _, verdict, u = answer(
        method, request, partial(explain, survey), lambda _: derivatives(task, method)
    )
    if is_traced(task, request, glimpse):
        edges = _merge(task.breakpoints, u.breakpoints.astype(survey.dtype), method.pinned)
        u = method.differentiable(task._replace(breakpoints=edges), u.n, u)
    return with_precision(mirror.unfolded(u, verdict.error) if whole else u, survey.dtype)


def _merge(given: Array, planned: Array, pinned: Array | bool) -> Array:
    """The planned breakpoints, with the given ones, which may be traced, in their places."""
    if not is_traced(given):
        return with_precision(planned, planned.dtype)
    found, given = np.setdiff1d(planned, peek(given)), jnp.where(pinned, constant(given), given)
    return jnp.sort(jnp.concatenate([given, found])) if len(found) else given


def _require_decay(survey: Survey) -> None:
    last = survey.remainder()
    for index in np.argwhere(last)[:1] if last.ndim else [()] * bool(last):
        x, member = survey.unfold(survey.x[-1], index)
        name, place = "far_left" if x < 0 else "far_field", f"x={x:.0e}"
        place += f" in batch member {member}" if member else ""
        raise ValueError(
            f"f does not decay to gamma * {name}: it is still {last[tuple(index)]:.6g} away "
            f"near {place}. If f tends to a constant, pass {name}=that constant / gamma."
        )
