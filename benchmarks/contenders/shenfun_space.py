"""The Galerkin problem in shenfun's Laguerre basis, which both shenfun contenders solve."""

from typing import Any, NamedTuple

import numpy as np
import shenfun

from benchmarks.contenders.workload import POINTS, WALL_VALUE, Array


class Discretization(NamedTuple):
    """The problem for v = u − u(0) e^(−x), which has the same f and is 0 at the wall."""

    space: Any
    solver: Any
    nodes: Array
    to_points: Array
    wall_part: Array


def discretize(n: int, beta: float) -> Discretization:
    """shenfun's basis has no scaling factor, so pose the problem in t = βx."""
    space = shenfun.FunctionSpace(n, "Laguerre", bc=(0,))
    trial, test = shenfun.TrialFunction(space), shenfun.TestFunction(space)
    stiffness = shenfun.inner(shenfun.grad(test), shenfun.grad(trial)).diags()
    mass = shenfun.inner(test, trial).diags()
    # The matrix is tridiagonal: anything that assembly leaves off the band is rounding error.
    bands = {k: beta**2 * stiffness.diagonal(k) + mass.diagonal(k) for k in (-1, 0, 1)}
    solver = shenfun.la.TDMA_O(shenfun.SparseMatrix(bands, mass.shape))
    solver.perform_lu()
    to_points = space.evaluate_basis_all(x=beta * POINTS)[:, : n - 1].T.copy()
    return Discretization(
        space, solver, space.mesh() / beta, to_points, WALL_VALUE * np.exp(-POINTS)
    )
