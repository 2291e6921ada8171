"""jaxlag's `solver.at`, which takes samples to values in one product."""

from functools import partial

import jax
import numpy as np

import jaxlag as jl
from benchmarks.contenders.workload import HIGH, LOW, POINTS, WALL_VALUE, Method, Settings, forcing


def choose(tol: float) -> Settings:
    """What `choose_solver` finds from a grid of 25 examples."""
    jax.config.update("jax_enable_x64", True)
    a, w = (v.reshape(-1, 1) for v in np.meshgrid(*np.linspace(LOW, HIGH, 5).T))
    found = jl.choose_solver(
        partial(forcing, a, w), gamma=1.0, bc=jl.Dirichlet(WALL_VALUE), tol=tol
    )
    sizes = {"num_nodes": found.num_nodes, "num_samples": found.num_samples}
    return {"n": found.n, "beta": round(float(found.beta), 4), **sizes}


def build(**settings: float) -> Method:
    """The solver with these sizes, joined to the workload's points."""
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(WALL_VALUE), **settings)
    on_grid = solver.at(POINTS)
    jax.block_until_ready(on_grid(np.zeros(solver.num_samples)))  # Forming the matrix is set-up.
    return Method(solver.nodes, on_grid)
