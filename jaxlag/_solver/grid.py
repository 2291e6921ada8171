"""A solver joined to fixed grids, so that one product leads from samples to values."""

from typing import ClassVar

import jax

from jaxlag._base import checks
from jaxlag._base.pytree import PyTree
from jaxlag._problems.conditions import Condition
from jaxlag._reader.forcing import Forcing
from jaxlag._solver import checking, stages
from jaxlag._solver.settings import Settings
from jaxlag._solver.stages import Points, SolverCall


class GridSolver(PyTree):
    """A solver joined to the points at which its solutions are wanted. See `Solver.at`."""

    _children: ClassVar[tuple[str, ...]] = ("solver", "x")
    solver: Settings
    x: jax.Array

    def __call__(self, f: Forcing, *, bc: Condition | None = None) -> jax.Array:
        """`solver(f, bc=bc)(x)`, with shape `(*batch, *x.shape)`."""
        call = stages.call(self.solver, f, bc, self._points())
        values = checking.checked(call, call.values())
        shape = values.shape[:-1] + self.x.shape
        return values if values.shape == shape else values.reshape(shape)

    def error(self, f: Forcing) -> jax.Array:
        """`solver.error(f)`, for the solution that this gives. It covers the whole half line."""
        return checking.error(SolverCall(self.solver, f, None, self._points()))

    def _points(self) -> Points:
        return Points(self.x, None, self)

    def __repr__(self) -> str:
        return f"{self.solver!r}.at({checks.describe(self.x)})"


class GridToGridSolver(GridSolver):
    """One that takes f as the spline through its values at `inputs`."""

    _children = ("solver", "x", "inputs")
    inputs: jax.Array

    def _points(self) -> Points:
        return Points(self.x, self.inputs, self)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, inputs={checks.describe(self.inputs)})"
