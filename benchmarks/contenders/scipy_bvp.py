"""A loop over `scipy.integrate.solve_bvp` on [0, cut], on a graded mesh that it need not refine."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_bvp

from benchmarks.contenders.workload import POINTS, WALL_VALUE, Array, Method

JACOBIAN = np.array([[0.0, 1.0], [1.0, 0.0]])
CONDITION_JACOBIANS = np.array([[1.0, 0.0], [0.0, 0.0]]), np.array([[0.0, 0.0], [1.0, 1.0]])


def conditions(wall: Array, far: Array) -> Array:
    """u′ + u = 0 at the cut is exact where f has died out."""
    return np.array([wall[0] - WALL_VALUE, far[1] + far[0]])


def build(n: int, cut: float, grading: float) -> Method:
    """The mesh has n points, and its spacing grows as e^(grading · x)."""
    mesh = -np.log1p(np.linspace(0, np.expm1(-grading * cut), n)) / grading
    guess = np.zeros((2, n))
    jacobian = np.repeat(JACOBIAN[..., None], n, axis=-1)

    def solve_one(f: Callable[[Array], Array]) -> Array:
        # A loose `tol` keeps the mesh. The problem is linear, so one Newton step solves it.
        result = solve_bvp(
            lambda x, y: np.array([y[1], y[0] - f(x)]),
            conditions,
            mesh,
            guess,
            fun_jac=lambda x, y: jacobian[..., : len(x)],
            bc_jac=lambda wall, far: CONDITION_JACOBIANS,
            tol=1.0,
        )
        return result.sol(POINTS)[0]

    # A dry run shows the few grids on which it asks for f, so that f can be sampled apart, once.
    grids: dict[float, Array] = {}
    solve_one(lambda x: np.exp(-grids.setdefault(x[0], x)))
    edges = np.cumsum([0, *map(len, grids.values())])
    spans = dict(zip(grids, map(slice, edges, edges[1:]), strict=True))

    def solve_row(row: Array) -> Array:
        return solve_one(lambda x: row[spans[x[0]]])

    nodes = np.concatenate(list(grids.values()))
    return Method(nodes, lambda samples: np.array([solve_row(row) for row in samples]))
