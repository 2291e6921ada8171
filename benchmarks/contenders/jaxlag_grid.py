"""jaxlag's `solver.at`, which takes samples to values in one product."""

from functools import partial

import jax
import numpy as np

import jaxlag as jl
from benchmarks.contenders.workload import HIGH, LOW, POINTS, WALL_VALUE, Method, Settings, forcing


def chosen(tol: float) -> jl.Solver:
    """What `choose_solver` finds from a grid of 25 examples."""
    jax.config.update("jax_enable_x64", True)
    a, w = (v.reshape(-1, 1) for v in np.meshgrid(*np.linspace(LOW, HIGH, 5).T))
    return jl.choose_solver(partial(forcing, a, w), gamma=1.0, bc=jl.Dirichlet(WALL_VALUE), tol=tol)


def choose(tol: float) -> Settings:
    """The settings of that solver. With its `tol` it checks every answer."""
    found = chosen(tol)
    sizes = {"num_nodes": found.num_nodes, "num_samples": found.num_samples}
    return {"n": found.n, "beta": round(float(found.beta), 4), **sizes, "tol": tol}


def join(solver: jl.Solver) -> Method:
    """The solver, joined to the workload's points."""
    return Method(solver.nodes, solver.at(POINTS))


def build(**settings: float) -> Method:
    """The solver with these settings, with its matrix formed, since that is set-up."""
    method = join(jl.Solver(gamma=1.0, bc=jl.Dirichlet(WALL_VALUE), **settings))
    jax.eval_shape(method.solve, np.zeros(len(method.nodes)))
    return method
