"""A solver joined to a fixed grid, so that one product leads from samples to values."""

import jax

from jaxlag._base import checks
from jaxlag._base.arrays import DType, is_traced
from jaxlag._base.precision import with_precision
from jaxlag._base.pytree import PyTree, changed, remember
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._solver import folding, stages
from jaxlag._spectral import analysis, synthesis


class GridSolver(PyTree):
    """A solver joined to the points at which its solutions are wanted. See `Solver.at`."""

    _children = ("solver", "x")
    solver: stages.Settings
    x: jax.Array

    def __call__(self, f: Forcing, *, bc: Condition | None = None) -> jax.Array:
        """`solver(f, bc=bc)(x)`, with shape `(*batch, *x.shape)`."""
        solver = self.solver if bc is None else self.solver.replace(bc=bc)
        source = stages.read(solver, f)
        samples = stages.foldable(solver, source)
        same = conditions.same_form(solver.bc, self.solver.bc)
        owner = self if same else changed(self, solver=solver)
        if samples is not None and (stages.is_large(solver, samples) or owner._keeps_matrix()):
            values = stages.multiply(solver, owner._folded, samples, self.x)
            # Otherwise the two steps below tell a bad input from a bad point.
            if is_traced(values) or checks.all_finite(values, first_only=True):
                shape = values.shape[:-1] + self.x.shape
                return values if values.shape == shape else values.reshape(shape)
        return stages.solve(self.solver, source, bc)(self.x)

    def _keeps_matrix(self) -> bool:
        """Whether the matrix is fixed and small enough to form for later calls."""
        entries = self.x.size * self.solver.num_samples
        return entries <= analysis.MAX_TABLE_ENTRIES and not is_traced(self)

    def _folded(self, dtype: DType) -> folding.Folded:
        def fold() -> folding.Folded:
            rows, x = stages.folded(self.solver, dtype), with_precision(self.x, dtype).reshape(-1)
            beta = stages.inputs(self.solver, dtype)[1]
            return jax.tree.map(lambda c: synthesis.evaluate(c, beta, x), rows)

        return remember(self, ("folded", dtype), fold)

    def __repr__(self) -> str:
        return f"{self.solver!r}.at({checks.describe(self.x)})"
