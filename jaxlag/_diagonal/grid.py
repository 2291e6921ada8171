"""A solver joined to a fixed grid, so that one product leads from samples to values."""

from typing import TYPE_CHECKING

import jax

from jaxlag._base import checks
from jaxlag._base.arrays import DType, is_traced
from jaxlag._base.precision import with_precision
from jaxlag._base.pytree import PyTree
from jaxlag._diagonal import folding
from jaxlag._laguerre import analysis, synthesis
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing

if TYPE_CHECKING:
    from jaxlag._diagonal.solver import Solver


class GridSolver(PyTree):
    """A solver joined to the points at which its solutions are wanted. See `Solver.at`."""

    _children = ("solver", "x")
    solver: "Solver"
    x: jax.Array

    def __call__(self, f: Forcing, *, bc: Condition | None = None) -> jax.Array:
        """`solver(f, bc=bc)(x)`, with shape `(*batch, *x.shape)`."""
        solver = self.solver if bc is None else self.solver.replace(bc=bc)
        source = solver._read(f)
        owner = self if solver.bc._has_form_of(self.solver.bc) else self._with(solver=solver)
        if solver._can_fold(source) and (solver._is_large(source) or owner._keeps_matrix()):
            values = solver._multiply(owner, source, self.x)
            # Otherwise the two steps below tell a bad input from a bad point.
            if is_traced(values) or checks.all_finite(values, first_only=True):
                shape = values.shape[:-1] + self.x.shape
                return values if values.shape == shape else values.reshape(shape)
        return self.solver(source, bc=bc)(self.x)

    def _keeps_matrix(self) -> bool:
        """Whether the matrix is fixed and small enough to form for later calls."""
        entries = self.x.size * self.solver.num_samples
        return entries <= analysis.MAX_TABLE_ENTRIES and not is_traced(self)

    def _folded(self, dtype: DType) -> folding.Folded:
        def fold() -> folding.Folded:
            beta, x = self.solver._inputs(dtype)[1], with_precision(self.x, dtype).reshape(-1)
            return jax.tree.map(
                lambda c: synthesis.evaluate(c, beta, x), self.solver._folded(dtype)
            )

        return self._remember(("folded", dtype), fold)

    def __repr__(self) -> str:
        return f"{self.solver!r}.at({checks.describe(self.x)})"
