"""A solver joined to fixed grids, so that one product leads from samples to values."""

from typing import ClassVar

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, matmul
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import PyTree, changed, keep, remember, unchecked
from jaxlag._functions import projection
from jaxlag._functions.expansion import Expansion
from jaxlag._problems import conditions, forcing
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._solver import folding, stages
from jaxlag._solver.stages import Settings
from jaxlag._spectral import analysis


class GridSolver(PyTree):
    """A solver joined to the points at which its solutions are wanted. See `Solver.at`."""

    _children: ClassVar[tuple[str, ...]] = ("solver", "x")
    solver: Settings
    x: jax.Array

    def __call__(self, f: Forcing, *, bc: Condition | None = None) -> jax.Array:
        """`solver(f, bc=bc)(x)`, with shape `(*batch, *x.shape)`."""
        own = stages.sampled(self.solver)
        owner = self if own is self.solver else keep(self, "own", lambda: changed(self, solver=own))
        solver = own if bc is None else own.replace(bc=bc)
        owner = owner if conditions.same_form(solver.bc, own.bc) else changed(owner, solver=solver)
        source = self._read(solver, f)
        samples = stages.foldable(solver, source)
        if samples is not None and (stages.is_large(solver, samples) or owner._keeps(samples)):
            values = stages.multiply(solver, owner._folded, samples, *self._grids())
            # Otherwise the two steps below tell a bad input from a bad point.
            if is_traced(values) or checks.all_finite(values, first_only=True):
                shape = values.shape[:-1] + self.x.shape
                return values if values.shape == shape else values.reshape(shape)
        return owner._solve(source, bc)(self.x)

    def _keeps(self, samples: Array) -> bool:
        """Whether the matrix is fixed and small enough to form for later calls."""
        entries = self.x.size * samples.shape[-1]
        return entries <= analysis.MAX_TABLE_ENTRIES and not is_traced(self)

    def _folded(self, dtype: DType) -> folding.Folded:
        def fold() -> folding.Folded:
            inputs = *stages.inputs(self.solver, dtype), self._table(dtype)
            return folding.fold(*inputs, with_precision(self.x, dtype).reshape(-1))

        return remember(self, ("folded", dtype), fold)

    def _grids(self) -> tuple[Array, ...]:
        return (self.x,)

    def _read(self, solver: Settings, f: Forcing) -> Array | Expansion:
        return stages.read(solver, f)

    def _table(self, dtype: DType) -> Array:
        return stages.table(self.solver, dtype)

    def _solve(self, source: Array | Expansion, bc: Condition | None) -> Expansion:
        return stages.solve(self.solver, source, bc)

    def __repr__(self) -> str:
        return f"{self.solver!r}.at({checks.describe(self.x)})"


class GridToGridSolver(GridSolver):
    """One that takes f as the spline through its values at `inputs`."""

    _children = ("solver", "x", "inputs")
    inputs: jax.Array

    def _grids(self) -> tuple[Array, ...]:
        return self.x, self.inputs

    def _read(self, solver: Settings, f: Forcing) -> Array:
        return stages.samples_of(solver, f, self.inputs)

    def _table(self, dtype: DType) -> Array:
        def build() -> Array:
            knots, beta = with_precision((self.inputs, self.solver.beta), dtype)
            return projection.spline_table(knots, beta, n=self.solver.n)

        return remember(self, ("table", dtype), build)

    def _solve(self, source: Array | Expansion, bc: Condition | None) -> Expansion:
        assert not isinstance(source, Expansion)
        if not is_traced(source, self.inputs) and not checks.all_finite(source):
            forcing.require_finite("f", source, np.asarray(self.inputs), remedy="fill that gap")
        dtype = real_dtype(common_dtype(self, source))
        c = matmul(with_precision(source, dtype), self._table(dtype))
        f = unchecked(Expansion, coefficients=c, beta=self.solver.beta, alpha=0.0)
        return stages.solve(changed(self.solver, _num_samples=None), f, bc)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, inputs={checks.describe(self.inputs)})"
