"""A batch of example problems, solved and judged on the host, so that no size compiles anything."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxlag._base.arrays import Array, DType, Shape, pad_last
from jaxlag._base.loops import take
from jaxlag._base.precision import epsilon, widen
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import peek
from jaxlag._functions import projection, samples
from jaxlag._problems import conditions, transport
from jaxlag._problems.problem import Problem
from jaxlag._problems.transport import Transport
from jaxlag._problems.varying import Varying
from jaxlag._reader import probe
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.profile import Profile
from jaxlag._reader.reader import Coefficient, Excess, Reader
from jaxlag._solver import estimate, folding, galerkin, limits, residual, settings
from jaxlag._solver.estimate import Scale
from jaxlag._solver.gauges import Gauges
from jaxlag._solver.settings import Settings
from jaxlag._solver.sources import AtNodes, OnGrid
from jaxlag._spectral import analysis, quadrature, recurrence, synthesis

RESIDUAL_SLACK = 100.0
"""How far the residual may lie above the error. Beyond that the nodes have missed something."""

BLOCK, LARGE_BATCH = 128, 256
"""A function is read at this many points at a time, or at half as many for a larger batch."""

FINER = 2**0.25
"""With twice the degree and this times β, a series reaches further and has denser nodes too."""

_Reader = TypeVar("_Reader", bound=Reader)


class Sizes(NamedTuple):
    """The arguments of a `Solver` that are to be chosen."""

    n: int
    beta: float
    num_nodes: int
    num_samples: int

    @classmethod
    def lean(cls, n: int, beta: float) -> "Sizes":
        """With n + 1 nodes, which cost about as much accuracy as one mode less."""
        return cls(n, beta, n + 1, n + 1)

    @property
    def nodes(self) -> Array:
        """All the nodes."""
        return quadrature.rule(self.num_nodes, np.dtype(float))[0] / self.beta


class HostSolution(NamedTuple):
    """Each member's u is its `limit` and a series, which solves `problem`."""

    problem: Problem | Varying
    beta: Array
    coefficients: Array
    limit: Array
    error: Array
    """What `solver.error` would say."""

    def __call__(self, x: Array) -> Array:
        return synthesis.evaluate(self.coefficients, self.beta, x) + self.limit[..., None]


class Reference(NamedTuple):
    """A much finer solution at the points x, and the least error that it can vouch for."""

    x: Array
    values: Array
    least: Array
    scale: Scale

    def error(self, solved: HostSolution) -> Array:
        """The error of each member."""
        distance, size = (abs(a).max(-1) for a in (solved(self.x) - self.values, self.values))
        return np.maximum(self.scale.relative(distance, size), self.least)


class Examples:
    """The `members` of the batch of `solver(f)`, which has this shape, along one axis.

    Attributes:
        solver: The solver for these members alone. Its functions are read a block at a time.
        profile: The members' forcings.
        on_solve: Is told the degree of each solve.
    """

    def __init__(
        self, solver: Settings, f: Forcing, shape: Shape, dtype: DType, members: Array
    ) -> None:
        self.shape, self.dtype, self.members, self._given = shape, dtype, members, (solver, f)
        operator = solver.operator
        if isinstance(operator, Transport):
            operator = transport.map_coefficients(self._coefficient, operator)
        else:
            operator = jax.tree.map(self._take, operator)
        self.solver = changed(
            solver,
            gamma=jax.tree.map(self._take, solver.gamma),
            operator=operator,
            bc=conditions.map_members(self._take, solver.bc),
        )
        self.profile = Profile(self._reader(Excess, "f", f), np.zeros(()), residual.PROBE_DENSITY)
        self.residual = widen(peek(residual.prepare(self.solver, self.profile.read, dtype)))
        self.on_solve: Callable[[int], object] = lambda n: None
        self.solve = functools.lru_cache(maxsize=8)(self._solve)
        self._at_nodes = functools.lru_cache(maxsize=8)(self._read_nodes)

    def some(self, members: Array, on_solve: Callable[[int], object]) -> "Examples":
        """These members of the whole batch."""
        whole = len(members) == len(self.members)
        examples = self if whole else type(self)(*self._given, self.shape, self.dtype, members)
        examples.on_solve = on_solve
        return examples

    def _take(self, a: Array, trailing: int = 0) -> Array:
        """The members' part of an array, or all of it if the batch shares it."""
        places = np.unravel_index(self.members, self.shape) if self.shape else ()
        return take(peek(a), places, trailing)

    def _reader(self, kind: type[_Reader], name: str, f: Forcing) -> _Reader:
        # A function gives every member at each call, whether it is wanted or not.
        block = BLOCK if math.prod(self.shape) <= LARGE_BATCH else BLOCK // 2
        reader = kind(
            name, f, self.dtype, arrange=lambda sides: self._take(sides[0], 1), block=block
        )
        return reader.frozen(host=True)

    def _coefficient(self, name: str, coefficient: Any) -> Any:
        if not callable(coefficient):
            return self._take(coefficient, min(coefficient.ndim, 1))
        return jax.tree_util.Partial(self._reader(Coefficient, name, coefficient).__call__)

    def _read_nodes(self, m: int, beta: float, blocks: int) -> Array:
        """f at the first blocks of nodes, which all counts of samples within them share."""
        return self.profile.read(Sizes(m, beta, m, m).nodes[: blocks * BLOCK])

    def _project(self, solver: Settings) -> tuple[Array, Array, Array, Gauges]:
        """f's values, its coefficients, its moments, and the gauges for those values."""
        m, used = solver.num_nodes, solver.num_samples
        source = AtNodes(self._at_nodes(m, float(solver.beta), -(-used // BLOCK))[..., :used])
        # Padded, so that every count of samples shares one cached table.
        c = analysis.analyze(pad_last(source.values, 0, m - used), solver.n, m)
        moments = source.values @ source.moments(solver, np.dtype(float))
        return source.values, c, moments, source.gauges(solver)

    def _solve(self, sizes: Sizes) -> HostSolution:
        """The solution at these sizes. A member that is ill posed there is NaN."""
        (n, beta, m, used), count = sizes, len(self.members)
        self.on_solve(n)
        sized = {
            "n": n,
            "beta": np.asarray(beta, self.dtype),
            "_num_nodes": m,
            "_num_samples": used,
        }
        solver = changed(self.solver, **sized)
        problem, scale = widen(peek((settings.problem_of(settings.sampled(solver)), solver.beta)))
        values, f, moments, gauges = self._project(solver)
        data, limit = galerkin.finite_data(problem.bc), np.zeros(count)
        if limits.may_have_one(problem):
            limit, data = limits.split(problem, scale, moments, data)
            problem = problem._replace(bc=conditions.with_data(problem.bc, data))
        c = folding.respond(problem, scale, np.broadcast_to(f, (count, n + 1)), data)
        columns = estimate.measure(problem, scale, c, values, data, gauges)
        found = estimate.extrapolate(columns, limit, None, counts=gauges.counts, scale=self.scale)
        return HostSolution(problem, scale, c, limit, np.nan_to_num(found.error, nan=np.inf))

    @functools.cached_property
    def scale(self) -> Scale:
        """What the errors are relative to."""
        problem = settings.problem_of(settings.sampled(self.solver))
        return estimate.scale(self.solver, problem, self.profile.values, epsilon(self.dtype))

    def _missed(self, solved: HostSolution) -> Array:
        """The residual between and past the nodes, for each member that is more than rounding."""
        found = self.residual(solved.problem, solved.beta, solved.coefficients)
        size = np.linalg.norm(solved.coefficients, axis=-1) + abs(solved.limit)
        return np.where(size > 0, self.scale.relative(found * size, size), found)

    def guess_error(self, solved: HostSolution) -> Array:
        """The error of each member, as far as it can be told with no reference."""
        # Squared, the residual counts only where the nodes have missed part of the problem.
        return np.nan_to_num(np.maximum(solved.error, self._missed(solved) ** 2), nan=np.inf)

    def score(self, sizes: Sizes) -> float:
        """A figure for the worst member, by which to compare values of β."""
        each = self.guess_error(self.solve(sizes)).clip(0, 1)
        # While some member is missed at every β, the mean tells which β misses the fewest.
        return float(each.max() + each.mean())

    def reference(self, sizes: Sizes) -> Reference:
        """A solution to judge those by that are about as good as the one at these sizes."""
        solved, grid = self.solve(Sizes.lean(2 * sizes.n, FINER * sizes.beta)), self.residual.grid
        # The error peaks between the nodes. The grid adds the wall's side and the far side.
        nodes = Sizes.lean(sizes.n, FINER * sizes.beta).nodes
        values = solved(x := np.concatenate([grid.x[::8], nodes[nodes < grid.longest]]))
        return Reference(x, values, self._missed(solved) / RESIDUAL_SLACK, self.scale)


class GriddedExamples(Examples):
    """Examples whose f is an `OnGrid` with sorted knots. No part of such an f can be missed."""

    def _reader(self, kind: type[_Reader], name: str, f: Forcing) -> _Reader:
        if not isinstance(f, OnGrid):
            return super()._reader(kind, name, f)
        self.data = OnGrid(*widen((self._take(f.values, 1), f.knots)))
        self.spline = functools.partial(samples.spline, self.data.knots, self.data.values)
        block = len(probe.lattice(residual.PROBE_DENSITY, self.dtype))
        return kind(name, self.spline, self.dtype, block=block).frozen(host=True)

    def _project(self, solver: Settings) -> tuple[Array, Array, Array, Gauges]:
        t, weights = projection.spline_rule(solver.beta * self.data.knots, solver.n)
        f = self.spline(t / solver.beta) * weights
        c = recurrence.moments(f, solver.n, t)
        return self.data.values, c, np.stack([f.sum(-1), f @ t], -1), self.data.gauges(solver)

    def _missed(self, solved: HostSolution) -> Array:
        return np.zeros(())
