"""jaxlag's `solver.at`, which takes samples to values in one product."""

import jax
import numpy as np

import jaxlag as jl
from benchmarks.contenders.workload import POINTS, WALL_VALUE, Method


def build(n: int, beta: float, num_samples: int) -> Method:
    """The Gauss rule has n + 1 nodes, the fewest allowed, which spaces them the widest."""
    solver = jl.Solver(
        gamma=1.0,
        bc=jl.Dirichlet(WALL_VALUE),
        n=n,
        beta=beta,
        num_nodes=n + 1,
        num_samples=num_samples,
    )
    on_grid = solver.at(POINTS)
    jax.block_until_ready(on_grid(np.zeros(num_samples)))  # Forming the matrix is set-up.
    return Method(solver.nodes, on_grid)
