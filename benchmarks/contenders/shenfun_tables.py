"""shenfun's basis and quadrature, taken out as NumPy tables and applied to the whole batch."""

import numpy as np

from benchmarks.contenders.shenfun_space import discretize
from benchmarks.contenders.workload import Array, Method


def build(n: int, beta: float, num_samples: int, folded: bool = False) -> Method:
    """A product, shenfun's tridiagonal solve and a product, or all three `folded` into one."""
    space, solver, nodes, to_points, wall_part = discretize(n, beta)
    t, weights = space.points_and_weights()
    table = weights[:, None] * space.evaluate_basis_all(x=t)
    to_loads = np.ascontiguousarray(table[:num_samples, : n - 1])
    matrix = solver(to_loads.copy(), axis=1) @ to_points if folded else None

    def solve(samples: Array) -> Array:
        values = samples @ matrix if folded else solver(samples @ to_loads, axis=1) @ to_points
        values += wall_part
        return values

    return Method(nodes[:num_samples], solve)
