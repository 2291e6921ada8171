"""`choose_solver`: from example forcings and a tolerance to the cheapest `Solver`."""

import math
from typing import Any

import numpy as np

from jaxlag._adapt import arguments, explaining
from jaxlag._adapt.verdict import Resolution, Verdict
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import coarsest_rounding, common_dtype, real_dtype
from jaxlag._base.progress import progress_bar
from jaxlag._base.pytree import changed
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import peek
from jaxlag._functions import samples
from jaxlag._functions.samples import Samples
from jaxlag._problems import transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.transport import Transport
from jaxlag._reader import features, forcing, probe
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import Forcing
from jaxlag._solver import settings, sizing, sources
from jaxlag._solver.examples import BLOCK, Examples, GriddedExamples, Sizes
from jaxlag._solver.solver import Solver
from jaxlag._solver.sources import OnGrid

MAX_EXAMPLES = 2**14
"""Each is judged at 1,400 points or more, so these take a gigabyte or two."""

JUDGES, DENSE_JUDGES, ROUNDS = 128, 32, 4
"""The search sees this many members, or fewer if each has a dense matrix. As many of the worst
others join them, if any miss."""

FAR_APART = 1e4
"""One series can hold lengths that differ by up to about this factor."""


@relaxed
def choose_solver(
    f: Forcing,
    *,
    gamma: ArrayLike | None = None,
    operator: Elliptic | Transport | None = None,
    bc: Condition,
    tol: float | None = None,
    inputs: ArrayLike | None = None,
    start: float = 0.0,
    progress: bool = False,
    atol: float = 0.0,
    check: bool = True,
) -> Solver:
    """The cheapest `Solver` that meets `tol` on every member of a batch of examples.

    It chooses n, β, `num_nodes` and `num_samples` against a much finer solve, for the fewest
    samples of f. It leaves a margin for members that lie between the examples, but none for those
    beyond them, which the solver's own check then catches. If it finds none with n up to 2,048, or
    1,024 for a `Transport`, it warns and returns the best. It cannot run under `jit` or `vmap`.

    Args:
        f: A callable, a constant, an `Expansion` or `Samples`, which has to decay. A few dozen
            members that span the family are enough, and 16,384 are the most.
        gamma: γ, as for `Solver`. Where it is 0, the choice is for `solver.at`.
        operator: An `Elliptic` or a `Transport`, in place of `gamma`.
        bc: The wall conditions. The error depends on their values, so give typical ones.
        tol: The largest error allowed, relative to each member's largest |u|. The default is 1e-10
            in float64 and 1e-5 in float32. The solver keeps it.
        inputs: A 1-D grid. f is then given by its values there, and the solver is chosen for
            `solver.at(x, inputs=inputs)`.
        start: The position of the wall.
        progress: Whether to show a tqdm bar.
        atol: A member is also good if its absolute error is below this.
        check: Whether the solver checks its answers.

    Examples:
        >>> rates = np.linspace(0.5, 3.0, 16)[:, None]
        >>> examples = lambda x: np.exp(-rates * x)
        >>> solver = jl.choose_solver(examples, gamma=1.0, bc=jl.Dirichlet(0.0), tol=1e-8)
        >>> print(f"{solver(lambda x: np.exp(-x))(1.0):.7f}")  # x e^(−x) / 2
        0.1839397
    """
    transport.require_resampling(operator, "choose_solver")
    options: dict[str, Any] = {"start": start, "atol": atol, "check": check}
    first = Solver(
        gamma=gamma, operator=operator, bc=bc, n=sizing.FIRST_DEGREE, beta=1.0, **options
    )
    problem = settings.problem_of(settings.sampled(first))
    shifted, given = settings.at_origin(first, f)
    kind: type[Examples]
    if inputs is not None or isinstance(f, Samples):
        given = _on_grid(first, f, inputs)
        kind, probed = GriddedExamples, given.values
    else:
        _require_function(f)
        x = np.geomspace(1e-3, 1e3, BLOCK, dtype=real_dtype(common_dtype(first)))
        kind, probed = Examples, forcing.sample_raw(given, x)
    _require_known(probed, problem)
    shape = checks.batch_shape(f=probed.shape[:-1], solver=problem.shape)
    if not 0 < (count := math.prod(shape)) <= MAX_EXAMPLES:
        raise ValueError(
            f"f and the problem make {count} examples, but the limit is 1 to {MAX_EXAMPLES}: pass "
            "a few dozen that span the family."
        )
    dtype = real_dtype(common_dtype(first, probed))
    allowed = float(str(arguments.tolerance(tol, dtype)))  # which keeps 1e-5 round in float32
    shifted = changed(shifted, tol=allowed)
    everyone = kind(shifted, given, shape, dtype, np.arange(count))
    _require_decay(everyone, allowed)
    wall = np.full(1, first.start, dtype)
    narrow = features.with_edges(wall, features.formulas({"f": f}, Fold(), wall[0]), most=0)[1]
    narrow.warn("choose_solver", "which no Solver resolves: use jl.solve")
    sizes, error = _search(everyone, allowed, progress)
    if not (error <= allowed).all():
        missed = Verdict(error, np.asarray(allowed), np.zeros(()), np.ones((), bool))
        if error.max() < 1e3 * (noise := coarsest_rounding(probed, problem[:-1], wall)):
            causes = [explaining.rounding_cause(noise)]
        else:
            causes = _explain(everyone, sizes, error, first.start)
        explaining.report_miss("choose_solver", missed, causes, check=False)
    return first.replace(tol=allowed, **sizes._asdict())


def _search(everyone: Examples, tol: float, progress: bool) -> tuple[Sizes, Array]:
    """The sizes, and the error of each member at those."""
    count, dense = len(everyone.members), isinstance(everyone.solver.operator, Transport)
    most = DENSE_JUDGES if dense else JUDGES
    members = np.unique(np.linspace(0, count - 1, most).astype(int))
    with one_thread(), progress_bar("choose_solver", progress, unit=" solves") as bar:

        def tick(n: int) -> None:
            bar.set_postfix(n=n, refresh=False)
            bar.update()

        for _ in range(ROUNDS):
            judges = everyone.some(members, tick)
            (n, _, beta), verdict, reference = sizing.Sufficient(judges, tol).choose()
            sizes = enough = Sizes.lean(n, float(np.asarray(beta)))
            if not (reference and verdict.met):
                break
            if not isinstance(judges, GriddedExamples):  # whose cost does not depend on the sizes
                sizes = sizing.cheapest(judges, reference, enough, tol)
            if len(members) == count:
                return sizes, reference.error(judges.solve(sizes))
            reference = everyone.reference(enough)
            misses = sizing.shortfalls(everyone, reference, sizes, tol)
            if misses.max() <= 1:
                break
            members = np.union1d(members, np.argsort(misses)[-most:])
    solved = everyone.solve(sizes)
    if reference is None:
        return sizes, everyone.guess_error(solved)
    return sizes, (reference if verdict.met else everyone.reference(sizes)).error(solved)


def _on_grid(solver: Solver, f: Forcing, inputs: ArrayLike | None) -> OnGrid:
    """The examples' values in NumPy, at sorted distances from the wall."""
    if inputs is not None:
        inputs = checks.parameter("inputs", inputs, real=True)
        samples.require_grid("inputs", inputs)
    source = sources.read(settings.sampled(solver), f, inputs)
    _require_known(source)
    values, knots = peek(source)
    OnGrid(values, knots).require_finite(solver)
    order = np.argsort(knots)
    return OnGrid(values[..., order], knots[order] - solver.start)


def _require_function(f: Forcing) -> None:
    try:
        forcing.require_resampling(f, "choose_solver")
    except TypeError as error:
        raise TypeError(f"{error} If it holds values on a grid, pass that as inputs.") from None


def _require_known(*trees: object) -> None:
    if is_traced(peek(trees)):
        raise TypeError(
            "choose_solver was given traced values, but it chooses shapes: call it outside jit and "
            "vmap, and use solver.replace(...) inside them."
        )


def _require_decay(examples: Examples, tol: float) -> None:
    size, x = abs(examples.profile.values), examples.profile.x
    if (last := examples.profile.remainder(tol)).any():
        remedy = "Use jl.solve, with far_field for a constant limit."
        raise ValueError(
            f"f does not decay: it is still {last.max():.6g} near x={x[-1]:.0e}, and a "
            f"Solver needs f to tend to 0. {forcing.no_limit('f', size, remedy)}"
        )


def _explain(examples: Examples, sizes: Sizes, error: Array, start: float) -> list[str]:
    """The likely cause of a miss that is more than rounding."""
    f, grid, operator = examples.profile, examples.residual.grid, examples.solver.operator
    remedy = "use jl.solve, or loosen tol"
    is_wide = grid.bulk > FAR_APART * grid.shortest and not probe.is_singular(abs(f.values)).any()
    if is_wide:
        return [
            f"The scales are too far apart for one series, from {grid.shortest:.1e} to "
            f"{grid.bulk:.1e}: split the family, or use jl.solve."
        ]
    if isinstance(examples, GriddedExamples):
        return [
            "The data are too rough for a series, or end before they have died away: loosen tol, "
            "smooth them, or use jl.solve, which follows their spline piece by piece."
        ]
    if isinstance(operator, Transport):
        remedy = f"a coefficient may also jump or be singular, or u decay slowly, so {remedy}"
    elif operator and np.any(operator.coefficients[0] == 0):
        return ["With a0=0, u need not decay, and a series does: use jl.solve."]
    worst = np.nan_to_num(error, nan=np.inf).argmax()
    miss = explaining.Miss(
        "f",
        f.peak,
        False,
        np.asarray(start),
        distances=f.x,
        values=np.broadcast_to(f.values, error.shape + f.x.shape)[worst],
        level=min(float(error.max()), 1) / 100,
        remedy=remedy,
    )
    curve = f.curve()._replace(read=lambda x: f.f(x - start))
    return explaining.unresolved(
        miss, curve, Resolution(sizes.n, beta=np.asarray(sizes.beta)), set()
    )
