"""The five lowest levels of four potentials to 1e-10, against the compiled solver pyslise.

Run `python -m benchmarks.levels`. pyslise gets an interval that was cut by hand, and the loosest
tolerance that reaches the error. Each potential has a parameter, which a sweep varies by 10%.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyslise

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

ERROR, TOLS, K = 1e-10, 10.0 ** -np.arange(4, 13), 5


class Problem(NamedTuple):
    """`potential` takes x, the parameter and a module. `interval` is the one for pyslise."""

    potential: Callable[..., Any]
    interval: tuple[float, float]
    n: int
    """For `jit`: the least multiple of 4 at which the whole sweep converges."""
    start: float = 0.0


def woods_saxon(r: Any, depth: Any, xp: Any) -> Any:
    inside = 1 / (1 + xp.exp((r - 7) / 0.6))
    return -50 * depth * inside * (1 - 5 * (1 - inside) / 3)


PROBLEMS = {
    "Hydrogen": Problem(lambda r, z, xp: -2 * z / r, (0, 145), 32),
    "Morse": Problem(
        lambda x, d, xp: 100 * d * (xp.exp(-2 * x) - 2 * xp.exp(-x)), (-1.6, 5), 44, start=-1.6
    ),
    "Woods–Saxon": Problem(woods_saxon, (0, 9), 56),
    "Quartic": Problem(lambda x, a, xp: a * x**4, (0, 4.2), 40),
}


def by_pyslise(problem: Problem, parameter: float, tol: float) -> np.ndarray:
    solver = pyslise.Pyslise(
        lambda x: problem.potential(x, parameter, math), *problem.interval, tol
    )
    return np.array([level for _, level in solver.eigenvaluesByIndex(0, K, (0, 1))])


def by_jaxlag(problem: Problem, parameter: Any, xp: Any, **options: Any) -> tuple[Any, Any]:
    def potential(x: Any) -> Any:
        return problem.potential(x, parameter, xp)

    states = jl.eigensolve(potential, bc=jl.Dirichlet(0.0), k=K, start=problem.start, **options)
    return states.values, states.converged


def rows(name: str, count: int, rounds: int) -> Iterator[Row]:
    problem, sweep = PROBLEMS[name], np.linspace(0.95, 1.05, count)
    together = jax.jit(jax.vmap(lambda a: by_jaxlag(problem, a, jnp, n=problem.n)))

    def loop(tol: float) -> np.ndarray:
        return np.array([by_pyslise(problem, a, tol) for a in sweep.tolist()])

    (levels, converged), (single, good) = together(sweep), by_jaxlag(problem, sweep[0], np)
    assert converged.all()
    assert good.all()
    assert abs(single / levels[0] - 1).max() < ERROR
    tol = next(tol for tol in TOLS if abs(loop(tol) / levels - 1).max() < ERROR)
    calls = lambda: by_jaxlag(problem, 1.0, np), lambda: by_pyslise(problem, 1.0, tol)
    yield Row(f"{name}, one call", f"pyslise, tol = {tol:.0e}", *race(calls, 10 * rounds))
    times = race([lambda: together(sweep), lambda: loop(tol)], rounds)
    yield Row(f"{name}, {count} under `jit` and `vmap`", "its loop", *times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    names, *sizes = (["Quartic"], 2, 1) if parser.parse_args().tiny else (list(PROBLEMS), 200, 7)
    jax.config.update("jax_enable_x64", True)
    print_table(row for name in names for row in rows(name, *sizes))


if __name__ == "__main__":
    main()
