"""One call of a solver at a fixed n and β, which `Solver` and `Solver.at` share."""

import functools
import math
from typing import Any, NamedTuple

import jax

from jaxlag._base import checks
from jaxlag._base.arrays import Array, align, is_traced, matmul
from jaxlag._base.precision import common_dtype, epsilon, real_dtype, widen, with_precision
from jaxlag._base.pytree import PyTree, keep, remember
from jaxlag._base.tracing import constant, is_known, peek, untraced_to_host
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.problem import Problem
from jaxlag._problems.varying import Varying
from jaxlag._reader.forcing import Forcing
from jaxlag._solver import estimate, folding, limits, modes, settings, sources
from jaxlag._solver.estimate import Estimate, Scale
from jaxlag._solver.settings import Settings
from jaxlag._solver.sources import AtNodes, OnGrid
from jaxlag._spectral import analysis, synthesis

FEW = 256
"""The error of this many members costs less in NumPy than compiling it would."""


class Points(NamedTuple):
    """What `Solver.at` adds: where u is wanted, where f is given, and who keeps the matrix."""

    x: Array
    inputs: Array | None
    keeper: PyTree


class SolverCall:
    """A solver with its forcing read, and its path chosen. Nothing is solved until it is asked for.

    Attributes:
        solver: With its operator sampled, and with the wall conditions of this call.
        data: The conditions' right sides, for u less its `limit`.
        limit: That of each member, or None if all decay. Only values at `points` can have one.
        folds: Whether the solve is one product.
        folds_at_points: Whether that product leads on to the values at the points.
    """

    def __init__(
        self, given: Settings, f: Forcing, bc: Condition | None = None, points: Points | None = None
    ) -> None:
        own = settings.sampled(given)
        self.solver = solver = own if bc is None else own.replace(bc=bc)
        self.f, self.points = f, points
        source = sources.read(solver, f, points and points.inputs)
        grids = (*source[1:], *([points.x] if points else []))
        key = "dtype", *((a.dtype, getattr(a, "weak_type", False)) for a in (source[0], *grids))
        self.dtype = remember(solver, key, lambda: real_dtype(common_dtype(solver, source, grids)))
        self.source = source._replace(values=with_precision(source.values, self.dtype))
        self.problem, self.beta = settings.inputs(solver, self.dtype)
        self.limit: Array | None = None
        self.data = remember(solver, ("data", self.dtype), self._wall_data)
        if points and remember(solver, "limit", lambda: limits.may_have_one(self.problem)):
            moments = matmul(self.source.values, self.source.moments(solver, self.dtype))
            assert isinstance(self.problem, Problem)
            self.limit, self.data = limits.split(self.problem, self.beta, moments, self.data)

        # A matrix depends on the form of the conditions, and not on their values.
        self._owner = own if conditions.same_form(solver.bc, own.bc) else solver
        self._has_own_form = self._owner is own
        self.folds_at_points = bool(points) and self._folds_at_points()
        self.folds = self.folds_at_points or self._folds_to_coefficients()

    def _wall_data(self) -> Array:
        return folding.wall_data(self.problem.bc)

    @functools.cached_property
    def members(self) -> int:
        """The size of the batch."""
        return math.prod(settings.batch(self.solver, self.source.values.shape[:-1]))

    @property
    def _can_fold(self) -> bool:
        """Whether the members share one operator, and the table is small enough to store."""
        one_operator = remember(self.solver, "one", lambda: not self.problem.form_shape)
        return one_operator and analysis.fits_table(self.solver.n, self.source.values.shape[-1])

    def _folds_at_points(self) -> bool:
        assert self.points
        (x, inputs, _), rows = self.points, self.source.values.shape[-1]
        if not self._can_fold or (inputs is None and not isinstance(self.source, AtNodes)):
            return False
        small = x.size * rows <= analysis.MAX_TABLE_ENTRIES
        return self.members > rows or (small and not is_traced(self._owner, x, inputs))

    def _folds_to_coefficients(self) -> bool:
        source = self.source
        if not self._can_fold or isinstance(source, OnGrid):
            return False
        if isinstance(source, AtNodes) and self.members > source.values.shape[-1]:
            return True
        # A fixed solver folds once. That pays if its matrix is dense, or if a traced input stands
        # for a whole batch under `vmap`.
        mapped = isinstance(source, AtNodes) and is_traced(source, self.solver)
        return (mapped or isinstance(self.problem, Varying)) and not is_traced(self._owner)

    def _matrices(self, gauged: bool) -> folding.Matrices:
        owner, points = self._owner, self.points if self.folds_at_points else None

        def fold() -> folding.Matrices:
            x = points and untraced_to_host(points.x).reshape(-1) - owner.start
            table = self.source.table(owner, self.dtype)
            gauges = self.source.gauges(owner) if gauged else None
            return folding.fold(*settings.inputs(owner, self.dtype), table, x, gauges)

        if points and not self._has_own_form:
            return fold()
        return keep(
            points.keeper if points else owner,
            (type(self.source).__name__, self.dtype, gauged),
            fold,
        )

    @functools.cached_property
    def matrices(self) -> folding.Matrices:
        """The folded solve, for a call that `folds`."""
        return self._matrices(self.solver.check)

    @functools.cached_property
    def coefficients(self) -> Array:
        """Those of u, less its limit, in l_k."""
        solver, source, problem = self.solver, self.source, self.problem
        if self.folds and not self.folds_at_points:
            return folding.multiply(self.matrices.answer, self.data, source.values)
        if isinstance(problem, Problem) and isinstance(source, AtNodes) and self._suits_modes():
            tables = modes.tables(solver.n, solver.num_nodes, solver.num_samples, self.dtype)
            return modes.respond(problem, self.beta, source.values, self.data, tables)
        f = source.coefficients(solver, self.dtype)
        return folding.respond(problem, self.beta, f, self.data)

    def _suits_modes(self) -> bool:
        """The sine modes serve operators that are a batch, or may be under `vmap`."""
        solver = self.solver
        many = bool(self.problem.form_shape) or is_traced(solver.gamma, solver.operator)
        small = 1 <= solver.n <= modes.MAX_DEGREE and solver.num_nodes <= 4 * modes.MAX_DEGREE
        return many and small and self.problem.r == 1

    def values(self) -> Array:
        """u at the points, along one last axis."""
        assert self.points
        if self.folds_at_points:
            values = folding.multiply(self.matrices.answer, self.data, self.source.values)
        else:
            x = with_precision(self.points.x, self.dtype).reshape(-1) - self.solver.start
            values = synthesis.evaluate(self.coefficients, self.beta, x)
        return values if self.limit is None else _plus_limit(values, self.limit)

    def require_finite(self, result: Array) -> None:
        """A NaN anywhere in a member's input reaches its first entry, so look only there."""
        if is_traced(result) or checks.all_finite(result, first_only=True):
            return
        self.solver.replace()  # for the checks of the constructor, which unflattening skips
        self.source.require_finite(self.solver)
        if self.points and checks.all_finite(self.coefficients):
            return  # The first point overflows, which spoils only itself.
        raise ValueError(
            f"The solution overflows {result.dtype} with beta={checks.describe(self.beta)}: "
            "rescale the problem so that f, beta and the coefficients are nearer to 1."
        )

    def estimate(self, lost: Array | None = None) -> Estimate:
        """The error of each member. `lost` is the response to f past the samples, if known."""
        inputs: Any = constant((self.source.values, self.data, self.limit))
        on_host = self.members <= FEW and is_known(inputs, self.problem, self.beta, self.source)

        def placed(tree: Any) -> Any:
            return widen(peek(tree)) if on_host else with_precision(constant(tree), self.dtype)

        (values, data, limit), gauges = placed(inputs), self.source.gauges(self.solver)
        columns: tuple[Array, ...]
        if self.folds:
            gauged = (self.matrices if self.solver.check else self._matrices(True)).gauged
            columns = (folding.multiply(placed(gauged), data, values),)
        else:
            problem, beta, c = placed((self.problem, self.beta, self.coefficients))
            columns = estimate.measure(problem, beta, c, values, data, placed(gauges))
        return estimate.extrapolate(columns, limit, lost, counts=gauges.counts, scale=self.scale)

    def is_clear(self, level: float) -> Array:
        """Whether a sketch of the estimate shows every member to be far below this error."""
        sketched, data, values = constant((self.matrices.sketched, self.data, self.source.values))
        return _is_clear(sketched, data, values, level)

    @property
    def scale(self) -> Scale:
        """What the errors are relative to."""
        return estimate.scale(self.solver, self.problem, self.source.values, epsilon(self.dtype))


def call(
    given: Settings, f: Forcing, bc: Condition | None, points: Points | None = None
) -> SolverCall:
    """A `SolverCall`. One whose array goes into the product as it is serves for all like it.

    Choosing the path anew would cost a tenth of a product of 4,096 rows at n = 64.
    """
    if bc is not None or not isinstance(f, jax.Array) or is_traced(f):
        return SolverCall(given, f, bc, points)

    def plan() -> dict[str, Any] | None:
        first = SolverCall(given, f, None, points)
        if not first.folds or first.source.values is not f or first.limit is not None:
            return None
        # Without f, or anything that leads back to the keeper and would keep it alive.
        own = dict.fromkeys(["f", "points", "source", "solver", "_owner"])
        return vars(first) | {"matrices": first.matrices} | own

    if (planned := keep(points.keeper if points else given, jax.typeof(f), plan)) is None:
        return SolverCall(given, f, bc, points)
    again, solver = object.__new__(SolverCall), settings.sampled(given)
    source = AtNodes(f) if not points or points.inputs is None else OnGrid(f, points.inputs)
    vars(again).update(planned, f=f, points=points, source=source, solver=solver, _owner=solver)
    return again


@jax.jit
def _plus_limit(values: Array, limit: Array) -> Array:
    return jax.numpy.add(*align(values, limit[..., None]))


@jax.jit(static_argnums=3)
def _is_clear(sketched: folding.Folded, data: Array, values: Array, level: float) -> Array:
    return estimate.is_clear(folding.multiply(sketched, data, values), level)
