"""`solve` and `approximate`: a linear problem, or a given function, to a tolerance."""

from collections.abc import Iterable

from jaxlag._adapt.arguments import Options
from jaxlag._base import checks
from jaxlag._base.arrays import ArrayLike, is_traced, relaxed
from jaxlag._base.tracing import peek
from jaxlag._functions.solution import Solution
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition, Dirichlet
from jaxlag._problems.domain import Domain
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import Problem, operator_leaves, pose, require_well_posed
from jaxlag._problems.transport import Transport
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._solve import uniform, varying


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
    atol: float = 0.0,
    check: bool = True,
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
        atol: A member is also good if its absolute error is below this.
        check: Whether an answer with no safe digit becomes NaN. False gives its numbers.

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
    where = domain.check(start, breakpoints, far_field, far_left, point_sources)
    domain.require_wall_or_none(bc, start, where.whole)
    if isinstance(checked, Transport):
        return varying.solve(f, checked, bc, where, Options(tol, n, beta, atol, check))

    name = "gamma" if operator is None else "a0"
    problem = _pose(pose(gamma, checked, Dirichlet(0.0) if bc is None else bc), name, where)
    if problem.r > 1 and len(where.breakpoints):
        raise ValueError(
            f"breakpoints={checks.describe(breakpoints)} cannot be used at order {2 * problem.r}: "
            "pieces exist only at order 2. Leave them out, and expect slow convergence if f has a "
            "kink."
        )
    checks.batch_shape(**{name: problem.shape}, **where.shapes())
    return uniform.solve(f, problem, where, Options(tol, n, beta, atol, check))


@relaxed
def approximate(
    f: Forcing,
    *,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    far_left: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    breakpoints: ArrayLike = (),
    atol: float = 0.0,
    check: bool = True,
) -> Solution:
    """Turn a bounded function into a `Solution`, to a tolerance, or say why not.

    The result integrates, differentiates, finds its roots and combines with other solutions. The
    search is that of `solve`: it chooses n and β, finds jumps and kinks, and follows slow decay.

    Args:
        f: A callable that maps a 1-D array x to shape `(..., len(x))`, a constant, an `Expansion`,
            a `Solution` or `Samples`. It must tend to `far_field`.
        tol: The largest error allowed, relative to the largest |f − far_field|. The default is
            1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 10,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`.
        far_field: The limit of f. It broadcasts against the batch.
        far_left: The limit at −∞, on the whole line. It broadcasts against the batch.
        start: Where the domain begins, a scalar, or −∞ for the whole line.
        breakpoints: Points at which f may jump or kink, in any order.
        atol: A member is also good if its absolute error is below this.
        check: Whether an answer with no safe digit becomes NaN. False gives its numbers.

    Returns:
        A `Solution` with the batch of f and its limits.

    Examples:
        >>> u = jl.approximate(lambda x: (x * x - 2) * np.exp(-x * x), start=-np.inf)
        >>> print(u.converged, np.round(u.roots(), 9), f"{u.integral() / np.sqrt(np.pi):.9f}")
        True [-1.41421356  1.41421356] -1.500000000
    """
    forcing.require_resampling(f, "approximate")
    where = domain.check(start, breakpoints, far_field, far_left)
    return uniform.solve(f, uniform.identity(), where, Options(tol, n, beta, atol, check))


def _pose(problem: Problem, name: str, where: Domain) -> Problem:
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
