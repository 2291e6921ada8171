"""What a user waits for before the first batch is solved, and what its check costs.

Run `python -m benchmarks.cold_start`. Each job of the first four rows has a new process.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxlag as jl
from benchmarks import random_fields
from benchmarks.contenders import jaxlag_grid, workload
from benchmarks.timing import Row, print_table, race

MAIN_JOB = """
import jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
from benchmarks.contenders import workload, {module} as contender
nodes, solve = {method}
a, w = workload.parameters({count})
values = jax.jit(lambda a, w: solve(workload.forcing(a, w, nodes, jnp)))(a, w)
assert workload.error(a, w, values) < workload.TOLERANCE
"""
OURS = {"module": "jaxlag_grid", "method": "contender.join(contender.chosen(1e-10))"}
CHEBYSHEV = {"module": "chebyshev_matrix", "method": "contender.build(56, 24.2)"}

DATA_SET = """
import time, jax, jaxlag as jl, numpy as np
from benchmarks.random_fields import GRID, gaussian, matern
jax.config.update("jax_enable_x64", True)
draw, inputs = {fields}
started = time.perf_counter()
solver = jl.choose_solver(draw(32, 0), gamma=1.0, bc=jl.Dirichlet(0.0), tol=1e-8, inputs=inputs)
chosen = time.perf_counter()
solve, nodes = jax.jit(solver.at(GRID, inputs=inputs)), np.asarray(solver.nodes)
for seed in range(1, 11):
    f = draw({count} // 10, seed)
    assert np.isfinite(solve(f(nodes) if inputs is None else f)).all()
print(chosen - started, time.perf_counter() - chosen)
"""
FIELDS = {
    "Gaussian fields of length 0.5": "lambda *how: gaussian(0.5, *how), None",
    "Gaussian fields of length 0.2": "lambda *how: gaussian(0.2, *how), None",
    "Matérn fields, by `inputs`": "matern, GRID",
}


def run(program: str) -> tuple[float, str]:
    """The seconds that a new process takes, and what it prints."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    return time.perf_counter() - start, printed


def main_job(count: int, rounds: int) -> Iterator[Row]:
    programs = [MAIN_JOB.format(count=count, **how) for how in (OURS, CHEBYSHEV)]
    seconds = [[run(program)[0] for program in programs] for _ in range(rounds)]
    work = f"import, choose, compile and solve {count}"
    yield Row(
        work, "the same with a Chebyshev matrix", *map(statistics.median, np.transpose(seconds))
    )


def data_sets(count: int, rounds: int) -> Iterator[Row]:
    for name, fields in FIELDS.items():
        program = DATA_SET.format(fields=fields, count=count)
        seconds = [list(map(float, run(program)[1].split())) for _ in range(rounds)]
        against = f"drawing and solving {count}"
        yield Row(f"`choose_solver` on {name}", against, *np.median(seconds, 0))


def checks(count: int, rounds: int) -> Iterator[Row]:
    main = jaxlag_grid.chosen(workload.TOLERANCE)
    smooth = jl.choose_solver(
        random_fields.gaussian(0.2, 32), gamma=1.0, bc=jl.Dirichlet(0.0), tol=1e-8
    )
    jobs = {
        "the main job": (
            main,
            workload.forcing(*workload.parameters(count), np.asarray(main.nodes)),
        ),
        "Gaussian fields": (
            smooth,
            random_fields.gaussian(0.2, count, 1)(np.asarray(smooth.nodes)),
        ),
    }
    for name, (solver, samples) in jobs.items():
        f, plain = jax.device_put(samples), solver.replace(check=False)
        checked, unchecked = (jax.jit(s.at(workload.POINTS)) for s in (solver, plain))
        times = race([lambda g=g, f=f: g(f) for g in (checked, unchecked)], rounds)
        yield Row(f"{count} of {name}, checked, by `solver.at`", "`check=False`", *times)
        times = race([lambda g=g, f=f: g(f) for g in map(jax.jit, (solver.error, plain))], rounds)
        yield Row("their `solver.error`", "their solve with `check=False`", *times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    tiny = parser.parse_args().tiny
    count, fields, processes, rounds = (20, 100, 1, 1) if tiny else (4096, 100_000, 5, 300)
    jax.config.update("jax_enable_x64", True)
    cold = [*main_job(count, processes), *data_sets(fields, processes)]
    print_table([*cold, *checks(count, rounds)])


if __name__ == "__main__":
    main()
