"""The search for the β and `num_samples` at which jaxlag samples a family of forcings least."""

from collections.abc import Callable, Iterable

import numpy as np

import jaxlag as jl
from benchmarks.contenders.workload import Array


def fewest_samples(
    solver: jl.Solver,
    f: Callable[[Array], Array],
    x: Array,
    reference: Array,
    *,
    tol: float,
    betas: Iterable[float],
) -> jl.Solver:
    """`solver` with the fewest samples that keep its values at x within `tol` of `reference`.

    The reference may come from a much finer solver. A tie goes to the smaller error.
    """
    count, error, best = solver.num_nodes, tol, None
    index = np.arange(solver.num_nodes)
    for beta in betas:
        trial = solver.replace(beta=beta, num_samples=None)
        on_grid, samples = trial.at(x), f(trial.nodes)
        for kept in range(count, 0, -1):
            # Zeros in place of the far samples keep the shapes, so nothing compiles again.
            missed = np.abs(on_grid(np.where(index < kept, samples, 0)) - reference).max()
            if not missed <= tol:
                break
            if kept < count or missed <= error:
                count, error, best = kept, missed, beta
    if best is None:
        raise ValueError(f"No beta reaches {tol:g} at n={solver.n}: raise n or widen the betas.")
    return solver.replace(beta=best, num_samples=count)
