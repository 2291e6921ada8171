"""`choose_solver`: from example forcings and a tolerance to the cheapest `Solver`."""

import math

import numpy as np

from jaxlag._adapt import arguments, kinks, warning
from jaxlag._adapt.verdict import Verdict
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, epsilon, real_dtype, widen
from jaxlag._base.tracing import peek
from jaxlag._functions.samples import Samples
from jaxlag._problems import forcing, probe, transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import pose
from jaxlag._problems.transport import Transport
from jaxlag._solver import economy, stages, tuning
from jaxlag._solver.examples import Examples, Sizes
from jaxlag._solver.solver import Solver

MARGIN = 3.0
"""The examples are held this far below `tol`, for the sake of the members between them."""

MAX_EXAMPLES = 2**14
"""Each is judged at 1,400 points or more, so these take a gigabyte or two."""

FIRST_DEGREE = 32
"""A solver of this size checks the arguments."""

JUDGES, ROUNDS = 32, 4
"""The search sees this many members. As many of the worst others join them, if any miss."""


@relaxed
def choose_solver(
    f: Forcing,
    *,
    gamma: ArrayLike | None = None,
    operator: Elliptic | Transport | None = None,
    bc: Condition,
    tol: float | None = None,
) -> Solver:
    """The cheapest `Solver` that meets `tol` on every member of a batch of examples.

    It chooses n, β, `num_nodes` and `num_samples` against a much finer solve, for the fewest
    samples of f, and optax then polishes β. It leaves a margin for members that lie between the
    examples, but none for those beyond them. If it finds none with n up to 2,048, or 1,024 for a
    `Transport`, it warns and returns the best. It cannot run under `jit` or `vmap`.

    Args:
        f: A callable, a constant or an `Expansion`, which has to decay. A few dozen members that
            span the family are enough, and 16,384 are the most.
        gamma: γ, as for `Solver`.
        operator: An `Elliptic` or a `Transport`, in place of `gamma`.
        bc: The wall conditions. The error depends on their values, so give typical ones.
        tol: The largest error allowed, relative to each member's largest |u|. The default is 1e-10
            in float64 and 1e-5 in float32.

    Examples:
        >>> rates = np.linspace(0.5, 3.0, 16)[:, None]
        >>> examples = lambda x: np.exp(-rates * x)
        >>> solver = jl.choose_solver(examples, gamma=1.0, bc=jl.Dirichlet(0.0), tol=1e-8)
        >>> print(f"{solver(lambda x: np.exp(-x))(1.0):.7f}")  # x e^(−x) / 2
        0.1839397
    """
    forcing.require_resampling(f, "choose_solver")
    transport.require_resampling(operator, "choose_solver")
    first = Solver(gamma=gamma, operator=operator, bc=bc, n=FIRST_DEGREE, beta=1.0)
    x = arguments.first_points(np.zeros(()), real_dtype(common_dtype(first)))
    glimpse, problem = forcing.sample_raw(f, x), stages.problem_of(stages.sampled(first))
    if is_traced(peek((glimpse, problem))):
        raise TypeError(
            "choose_solver was given traced values, but it chooses shapes: call it outside jit and "
            "vmap, and use solver.replace(...) inside them."
        )
    shape = checks.batch_shape(f=glimpse.shape[:-1], solver=problem.shape)
    if not 0 < (count := math.prod(shape)) <= MAX_EXAMPLES:
        raise ValueError(
            f"f and the problem make {count} examples, but the limit is 1 to {MAX_EXAMPLES}: pass "
            "a few dozen that span the family."
        )
    dtype = real_dtype(common_dtype(first, glimpse))
    allowed = float(arguments.tolerance(tol, dtype))
    everyone = Examples(first, f, shape, dtype, np.arange(count))
    _require_decay(everyone, allowed)

    def build(sizes: Sizes) -> Solver:
        return Solver(gamma=gamma, operator=operator, bc=bc, **sizes._asdict())

    members = np.unique(np.linspace(0, count - 1, JUDGES).astype(int))
    for _ in range(ROUNDS):
        judges = everyone if len(members) == count else Examples(first, f, shape, dtype, members)
        (n, _, beta), verdict, reference = economy.Sufficient(judges, allowed / MARGIN).choose()
        sizes = enough = Sizes.papers(n, float(np.asarray(beta)))
        if verdict.met:
            sizes = economy.cheapest(judges, reference, enough, allowed / MARGIN)
        standard = (
            reference
            if judges is everyone
            else everyone.reference(Sizes.papers(2 * n, enough.beta))
        )
        error = np.nan_to_num(standard(*everyone.solve(sizes)), nan=np.inf)
        if not verdict.met or error.max() <= allowed / MARGIN:
            break
        members = np.union1d(members, np.argsort(error)[-JUDGES:])

    def measure(solver: Solver) -> Array:
        """The error of the very solver that the user gets, with its own rounding."""
        c, beta = widen(peek((solver(f).coefficients, solver.beta)))
        return standard(None, beta, c.reshape(count, -1))

    solvers = [build(sizes)]
    if verdict.met:
        polished = tuning.polish(judges.settings(sizes), judges.f, judges.residual.grid, reference)
        solvers.append(build(sizes._replace(beta=polished)))
    solver, error = min(((s, measure(s)) for s in solvers), key=lambda pair: pair[1].max())
    if not (error <= allowed).all():
        missed = Verdict(error, np.asarray(allowed), verdict.floor, verdict.final)
        warning.report_miss("choose_solver", missed, [_explain(everyone, f, error)], check=False)
    return solver


def _require_decay(examples: Examples, tol: float) -> None:
    size = abs(examples.values)
    last = size[..., -len(examples.x) // 16 :].max(-1)
    if (last := np.where(last > tol * size.max(-1), last, 0)).any():
        remedy = "Use jl.solve, with far_field for a constant limit."
        raise ValueError(
            f"f does not decay: it is still {last.max():.6g} near x={examples.x[-1]:.0e}, and a "
            f"Solver needs f to tend to 0. {forcing.no_limit('f', size, remedy)}"
        )


def _explain(examples: Examples, given: Forcing, error: Array) -> str:
    """The likely cause of a miss."""
    x, rounding = examples.x.astype(float), epsilon(examples.dtype)
    if error.max() < 1e3 * rounding:
        return warning.rounding_cause(rounding)
    if isinstance(given, Samples):
        return (
            "The data are too rough for the nodes of a series: loosen tol, or use "
            "solver.at(x, inputs=...) or jl.solve, which integrate their spline exactly."
        )
    worst = np.nan_to_num(error, nan=np.inf).argmax()
    f = np.broadcast_to(examples.values, error.shape + x.shape)[worst]
    if len(places := kinks.find(examples.curve(), x, f)):
        return (
            f"f has a jump or a kink near x={places[0]:.6g}, which no series holds: use jl.solve."
        )
    if probe.is_singular(abs(f)):
        return "f is singular at the wall, which no series holds: use jl.solve."
    if (extent := probe.extent(x, f)).far > 100 * extent.bulk:
        return "f shows slow decay, like a power of x: use jl.solve, or loosen tol."
    if (turns := probe.turns(f, error.max() / 100)) > probe.MANY_TURNS:
        return f"f is rough or oscillates, with {turns} turns or more: use jl.solve, or loosen tol."
    if isinstance((solver := examples.solver).operator, Transport):
        return (
            "A coefficient may jump or be singular, or u may decay slowly or not at all: use "
            "jl.solve, smooth the coefficients, or loosen tol."
        )
    if np.any(pose(solver.gamma, solver.operator, solver.bc).a[0] == 0):
        return "With no reaction u need not decay, and a Solver's does: use jl.solve."
    return "The scales are too far apart for one series: split the family, or use jl.solve."
