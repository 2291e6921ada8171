"""What the cheap test for a gross miss costs under `jit`, with n and β given.

Run `python -m benchmarks.screening`.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

X, WALL = np.linspace(0, 20, 200), jl.Dirichlet(0.0)


def wave(p: Any) -> Callable[[Any], Any]:
    return lambda x: jnp.exp(-x) * jnp.sin(p * x)


def transport(p: Any, **options: Any) -> Any:
    operator = jl.Transport(reaction=lambda x: 1 + p * jnp.exp(-x))
    return jl.solve(wave(p), operator=operator, bc=WALL, **options)(X)


def nonlinear(p: Any, **options: Any) -> Any:
    return jl.solve_bvp(lambda x, u: u[2] - jnp.sinh(u[0]), jl.Dirichlet(p), **options)(X)


DOORS = {
    "`approximate`": lambda p, **options: jl.approximate(wave(p), **options)(X),
    "`solve`": lambda p, **options: jl.solve(wave(p), gamma=1.0, bc=WALL, **options)(X),
    "`solve` with a `Transport`": transport,
    "`solve_bvp`": nonlinear,
    "`eigensolve`": lambda p, **options: (
        jl.eigensolve(lambda x: p * x * x, bc=WALL, k=3, **options).values
    ),
}


def rows(count: int, n: int, rounds: int) -> Iterator[Row]:
    p = np.linspace(0.5, 2, count)
    for name, door in DOORS.items():
        checked, unchecked = (
            jax.jit(jax.vmap(functools.partial(door, n=n, beta=8.0, check=check)))
            for check in (True, False)
        )
        assert np.isfinite(checked(p)).all()
        times = race([functools.partial(run, p) for run in (checked, unchecked)], rounds)
        yield Row(f"{count} of {name}", "`check=False`", *times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    sizes = (2, 32, 1) if parser.parse_args().tiny else (1024, 48, 30)
    jax.config.update("jax_enable_x64", True)
    print_table(rows(*sizes))


if __name__ == "__main__":
    main()
