"""A batch of example problems, solved and judged on the host, so that no size compiles anything."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt.kinks import Curve
from jaxlag._base.arrays import Array, DType, Shape, namespace, pad_last
from jaxlag._base.loops import take
from jaxlag._base.precision import epsilon, widen
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import in_blocks, peek
from jaxlag._problems import conditions, forcing, overflow, probe, transport
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.problem import Problem
from jaxlag._problems.transport import Transport
from jaxlag._problems.varying import Varying
from jaxlag._solver import folding, galerkin, residual, stages
from jaxlag._spectral import analysis, quadrature, synthesis

RESIDUAL_SLACK = 100.0
"""How far the residual may lie above the error. Beyond that the nodes have missed something."""

LARGE_BATCH = 256
"""Past this many members the values cost more than the calls that give them."""


class Sizes(NamedTuple):
    """The arguments of a `Solver` that are to be chosen."""

    n: int
    beta: float
    num_nodes: int
    num_samples: int

    @classmethod
    def papers(cls, n: int, beta: float) -> "Sizes":
        """With the paper's nodes, all of them sampled."""
        return cls(n, beta, 2 * n + 1, 2 * n + 1)

    @property
    def nodes(self) -> Array:
        """All the nodes."""
        return quadrature.rule(self.num_nodes, np.dtype(float))[0] / self.beta


class Reference(NamedTuple):
    """A much finer solution at the points x, and the least error that it can vouch for."""

    x: Array
    values: Array
    doubt: Array

    def __call__(self, problem: Problem | Varying | None, beta: Array, c: Array) -> Array:
        """The error of each member with the coefficients c."""
        return self.judge(synthesis.evaluate(c, beta, self.x))

    def judge(self, values: Array) -> Array:
        """The error of each member with these values at x."""
        xp, size = namespace(self, values), abs(self.values).max(-1)
        distance = abs(values - self.values).max(-1)
        return xp.maximum(distance / xp.where(size > 0, size, 1), self.doubt)


class Examples:
    """The `members` of the batch of `solver(f)`, which has this shape, along one axis.

    Attributes:
        solver: The solver for these members alone. Its functions are read a block at a time.
        x: The probe's lattice.
        values: f there.
    """

    def __init__(
        self, solver: stages.Settings, f: Forcing, shape: Shape, dtype: DType, members: Array
    ) -> None:
        self.shape, self.dtype, self.members = shape, dtype, members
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
        self._raw = self._reader(functools.partial(forcing.sample_raw, f))
        self.x = probe.lattice(residual.PROBE_DENSITY, dtype)
        self._life = overflow.of_samples(self.x, raw := self._raw(self.x))
        self.values = self._life.forgive(self.x, raw)
        forcing.require_finite("f", self.values, self.x, f)
        self.residual = widen(peek(residual.prepare(self.solver, self.f, dtype)))

    def _take(self, a: Array, trailing: int = 0) -> Array:
        """The members' part of an array, or all of it if the batch shares it."""
        places = np.unravel_index(self.members, self.shape) if self.shape else ()
        return take(peek(a), places, trailing)

    def _reader(self, read: Callable[[Array], Array]) -> Callable[[Array], Array]:
        # A function gives every member at each call, whether it is wanted or not.
        size = forcing.SMALL_BLOCK // (1 if math.prod(self.shape) <= LARGE_BATCH else 8)

        def block(x: Array) -> Array:
            return self._take(read(x), 1)

        return lambda x: in_blocks(block, size, np.asarray(x, self.dtype))

    def _coefficient(self, name: str, coefficient: Any) -> Any:
        if not callable(coefficient):
            return self._take(coefficient, min(coefficient.ndim, 1))
        return jax.tree_util.Partial(
            self._reader(functools.partial(transport.read, name, coefficient))
        )

    def f(self, x: Array) -> Array:
        """The members' forcings."""
        return self._life.forgive(x, self._raw(x))

    def curve(self) -> Curve:
        """f, for a search of its jumps and kinks."""
        return Curve(self._raw, self.dtype, abs(self.values).max(-1), epsilon(self.dtype))

    def settings(self, sizes: Sizes) -> stages.Settings:
        """The members' solver at these sizes."""
        n, beta, m, used = sizes
        scale = np.asarray(beta, self.dtype)
        return changed(self.solver, n=n, beta=scale, _num_nodes=m, _num_samples=used)

    def solve(self, sizes: Sizes) -> tuple[Problem | Varying, Array, Array]:
        """The problem, β and the coefficients of u. A member that is ill posed there is NaN."""
        solver, (n, _, m, used) = self.settings(sizes), sizes
        problem, beta = widen(peek((stages.problem_of(stages.sampled(solver)), solver.beta)))
        # Padded, so that every count of samples shares one cached table.
        f = analysis.analyze(pad_last(self.f(stages.points(solver)), 0, m - used), n, m)
        f = np.broadcast_to(f, (len(self.members), n + 1))
        return problem, beta, folding.respond(problem, beta, f, galerkin.finite_data(problem.bc))

    def reference(self, sizes: Sizes) -> Reference:
        """The solution at these sizes, to judge others by."""
        _, beta, c = solved = self.solve(sizes)
        # Far out the residual's grid is too sparse for the peaks of the error, and nodes are not.
        grid, nodes = self.residual.grid, Sizes.papers(sizes.n // 2, sizes.beta).nodes
        x = np.concatenate([grid.x, nodes[nodes < grid.longest]])
        return Reference(x, synthesis.evaluate(c, beta, x), self.residual(*solved) / RESIDUAL_SLACK)
