"""The speed of `Solver` and `Expansion`, as ratios within one run.

Run `python -m benchmarks.batches`. Every jaxlag call is made as a user would, with no `jit`
around it, except where a row says otherwise. The forcings are noise, so the solvers have
`check=False`. `benchmarks.cold_start` measures the check.
"""

import argparse
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.laguerre import lagval
from scipy.linalg import solveh_banded

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

RNG = np.random.default_rng(0)


def make_solver(n: int) -> jl.Solver:
    return jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=n, beta=4.0, check=False)


def random(*shape: int) -> jax.Array:
    return jnp.asarray(RNG.normal(size=shape))


bare_product = jax.jit(functools.partial(jnp.matmul, precision="highest"))


def batch(count: int, rounds: int) -> Iterator[Row]:
    for n in [64, 128, 256]:
        f, table = random(count, 2 * n + 1), random(2 * n + 1, n + 1)
        calls = functools.partial(make_solver(n), f), functools.partial(bare_product, f, table)
        yield Row(f"{count} forcings, n = {n}", "a bare jitted product", *race(calls, rounds))


def against_numpy(count: int, rounds: int) -> Iterator[Row]:
    n, solver = 128, make_solver(128)
    f, table = random(count, 2 * n + 1), RNG.normal(size=(2 * n + 1, n))
    host, beta = np.asarray(f), float(solver.beta)
    bands = np.repeat([[beta / 4 - 1 / beta], [beta / 2 + 2 / beta]], n, axis=1)

    def banded() -> np.ndarray:
        return solveh_banded(bands, (host @ table).T, overwrite_b=True, check_finite=False)

    # Apart, because the idle threads of one library's pool slow the other's.
    times = race([lambda: solver(f)], rounds) + race([banded], rounds)
    yield Row(f"{count} forcings, n = 128", "NumPy's product and SciPy's banded solve", *times)


def sweep(count: int, rounds: int) -> Iterator[Row]:
    solver = make_solver(128).replace(gamma=np.linspace(0.5, 2, count))
    f, table = random(count, 257), random(257, 129)
    times = race([lambda: solver(f), lambda: bare_product(f, table)], rounds)
    yield Row(f"{count} different γ, n = 128", "a bare jitted product", *times)


def variable(count: int, rounds: int) -> Iterator[Row]:
    soil = jl.Transport(diffusion=lambda x: 1 + 0.5 * jnp.exp(-x), drift=0.3, reaction=1.0)
    solver, f, table = make_solver(128).replace(operator=soil), random(count, 257), random(257, 129)
    times = race([lambda: solver(f), lambda: bare_product(f, table)], rounds)
    yield Row(f"{count} forcings, shared `Transport`, n = 128", "a bare jitted product", *times)


def grid_to_grid(count: int, rounds: int) -> Iterator[Row]:
    on_grid = make_solver(128).at(np.linspace(0, 20, 200), inputs=np.linspace(0, 20, 256))
    f, table = random(count, 256), random(256, 200)
    times = race([lambda: on_grid(f), lambda: bare_product(f, table)], rounds)
    yield Row(f"{count} rows from grid to grid", "a bare jitted product", *times)


def gradient(count: int, rounds: int) -> Iterator[Row]:
    solver, f = make_solver(128), random(count, 257)
    both = jax.jit(jax.value_and_grad(lambda f: (solver(f).coefficients ** 2).sum()))
    times = race([lambda: both(f), lambda: solver(f)], rounds)
    yield Row("jitted value and gradient in f", "the solve", *times)


def evaluation(points: int, rounds: int) -> Iterator[Row]:
    u = jl.Expansion(random(129), beta=4.0)
    x, few = jnp.linspace(0, 20, points), jnp.linspace(0, 20, points // 10)
    t, c = 4 * np.asarray(x), np.asarray(u.coefficients)
    ours, theirs, tenth = race([lambda: u(x), lambda: lagval(t, c), lambda: u(few)], rounds)
    yield Row(f"one solution at {points} points, n = 128", "NumPy's `lagval`", ours, theirs)
    yield Row(f"{points} points", "a tenth of them", ours, tenth)


def growth(count: int, rounds: int) -> Iterator[Row]:
    solver, large, small = make_solver(128), random(10 * count, 257), random(count, 257)
    times = race([lambda: solver(large), lambda: solver(small)], rounds)
    yield Row(f"{10 * count} forcings", "a tenth of them", *times)
    table = random(257, 129)
    times = race([lambda: bare_product(large, table), lambda: bare_product(small, table)], rounds)
    yield Row(f"for comparison, a bare product of {10 * count} rows", "a tenth of them", *times)
    sizes = count // 4 * 10, count // 4
    steps = [
        functools.partial(make_solver(n), jl.Expansion(random(n + 1), beta=4.0)) for n in sizes
    ]
    yield Row(
        f"a step from an `Expansion`, n = {sizes[0]}", "a tenth of that n", *race(steps, rounds)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    count, points, rounds = (20, 100, 1) if parser.parse_args().tiny else (4096, 10**6, 100)
    jax.config.update("jax_enable_x64", True)
    parts = batch, sweep, variable, grid_to_grid, gradient, growth
    rows = [row for part in parts for row in part(count, rounds)]
    print_table([*rows, *evaluation(points, 1 + rounds // 10), *against_numpy(count, rounds)])


if __name__ == "__main__":
    main()
