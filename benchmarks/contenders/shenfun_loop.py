"""A loop over shenfun's own `inner` and its tridiagonal solver, factored once."""

import numpy as np
import shenfun

from benchmarks.contenders.shenfun_space import discretize
from benchmarks.contenders.workload import Array, Method


def build(n: int, beta: float) -> Method:
    """The loop reuses its buffers, and leaves evaluation to one product at the end."""
    space, solver, nodes, to_points, wall_part = discretize(n, beta)
    test, f, loads = shenfun.TestFunction(space), shenfun.Array(space), shenfun.Function(space)

    def solve(samples: Array) -> Array:
        coefficients = np.empty((len(samples), n - 1))
        for member, row in enumerate(samples):
            f[:] = row
            coefficients[member] = solver(shenfun.inner(test, f, output_array=loads))[: n - 1]
        return coefficients @ to_points + wall_part

    return Method(nodes, solve)
