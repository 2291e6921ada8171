"""The speed of the functions that choose their own discretization.

Run `python -m benchmarks.front_doors`.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxlag as jl
from benchmarks import falkner_skan
from benchmarks.timing import Row, print_table, race

X = np.linspace(0, 20, 200)
EXACT = np.exp(-X) * (np.sin(2 * X) + 1)

FIRST_CALL = """
import time, jax, jax.numpy as jnp, jaxlag as jl
jax.config.update("jax_enable_x64", True)
start = time.perf_counter()
u = jl.solve(lambda x: jnp.exp(-x) * jnp.sin(2 * x), gamma=1.0, bc=jl.Dirichlet(0.0))
u(1.5).block_until_ready()
print(time.perf_counter() - start)
"""


def new_forcing(xp: Any) -> Callable[[Any], Any]:
    return lambda x: 4 * xp.exp(-x) * (xp.sin(2 * x) + xp.cos(2 * x))


def by_scipy(tol: float) -> np.ndarray:
    """On [0, 25], the shortest whole interval that allows 1e-10, with exact Jacobians."""
    f, mesh = new_forcing(np), np.linspace(0, 25, 50)
    result = integrate.solve_bvp(
        lambda x, y: np.stack([y[1], y[0] - f(x)]),
        lambda left, right: np.array([left[0] - 1, right[0]]),
        mesh,
        np.zeros((2, len(mesh))),
        fun_jac=lambda x, y: np.broadcast_to([[[0.0], [1.0]], [[1.0], [0.0]]], (2, 2, len(x))),
        bc_jac=lambda left, right: (np.array([[1.0, 0], [0, 0]]), np.array([[0, 0], [1.0, 0]])),
        tol=tol,
        max_nodes=10**5,
    )
    return result.sol(X)[0]


def by_jaxlag() -> jax.Array:
    return jl.solve(new_forcing(jnp), gamma=1.0, bc=jl.Dirichlet(1.0))(X)


def smooth(rounds: int) -> Iterator[Row]:
    tol = next(t for t in 10 ** -np.arange(6, 11, 0.25) if abs(by_scipy(t) - EXACT).max() < 1e-10)
    assert abs(by_jaxlag() - EXACT).max() < 1e-10
    times = race([by_jaxlag, lambda: by_scipy(tol)], rounds)
    yield Row("a warm `solve` of a new callable", f"SciPy's `solve_bvp`, tol = {tol:.1e}", *times)


def pieces(rounds: int) -> Iterator[Row]:
    def staircase(steps: int) -> Callable[[], jl.Solution]:
        def f(x: np.ndarray) -> np.ndarray:
            return np.where(x < steps, np.cos(np.floor(x)), 0)

        edges = np.arange(1.0, steps + 1)
        return lambda: jl.solve(f, gamma=1.0, bc=jl.Dirichlet(0.0), breakpoints=edges)

    yield Row("100 breakpoints", "10 breakpoints", *race(map(staircase, [100, 10]), rounds))


def boundary_layers(count: int, rounds: int) -> Iterator[Row]:
    gradients = np.linspace(0, 2, count)
    truth = falkner_skan.by_shooting(gradients)

    def error(shears: Any) -> float:
        return float(abs(shears - truth).max())

    sweep = falkner_skan.jaxlag_sweep()
    assert error(sweep(gradients)) < 1e-9
    tols = 10 ** -np.arange(4, 10, 0.25)
    tol = next(t for t in tols if error(falkner_skan.by_scipy(gradients, t)) < 1e-9)
    calls = lambda: sweep(gradients), lambda: falkner_skan.by_scipy(gradients, tol)
    against = f"a loop over SciPy's `solve_bvp`, tol = {tol:.1e}"
    yield Row(f"{count} Falkner–Skan problems to 1e-9", against, *race(calls, rounds))


def gradient(rounds: int) -> Iterator[Row]:
    def charge(voltage: float) -> jax.Array:
        psi = jl.solve_bvp(lambda x, u: u[2] - jnp.sinh(u[0]), jl.Dirichlet(voltage))
        return -psi.derivative()(0.0)

    assert abs(jax.grad(charge)(4.0) - np.cosh(2)) < 1e-9
    calls = lambda: jax.grad(charge)(4.0), lambda: charge(4.0)
    yield Row("a warm plain `grad` of `solve_bvp`", "the solve", *race(calls, rounds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    count, rounds = (4, 1) if parser.parse_args().tiny else (256, 30)
    jax.config.update("jax_enable_x64", True)
    layers = boundary_layers(count, 1 + rounds // 5)
    print_table([*smooth(rounds), *pieces(rounds), *layers, *gradient(rounds)])
    first = float(subprocess.check_output([sys.executable, "-c", FIRST_CALL]))
    print(f"\nThe first `solve` and evaluation in a process take {first:.2g} s.")


if __name__ == "__main__":
    main()
