"""The peak memory of some large jobs, each in a process of its own. It reads Linux's /proc."""

import argparse
import multiprocessing
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxlag as jl

WALL = jl.Dirichlet(0.0)


def high_degree(n: int) -> jax.Array:
    solver = jl.Solver(gamma=1.0, bc=WALL, n=n, beta=4.0, num_nodes=n + 1)
    return solver(lambda x: np.exp(-x))(1.0)


def callables(count: int) -> jax.Array:
    rates = np.linspace(0.5, 3, count)[:, None]
    return jl.solve(lambda x: np.exp(-rates * x), gamma=1.0, bc=WALL).error


def samples(rows: int) -> jax.Array:
    heights, x = np.linspace(0.5, 3, rows)[:, None], np.linspace(0, 40, 256)
    return jl.solve(jl.Samples(x, heights * (1 - x / 40) ** 3), gamma=1.0, bc=WALL).error


def sources(points: int) -> jax.Array:
    pairs = [(place, 1.0) for place in np.linspace(1, 9, 100)]
    return jl.solve(0.0, gamma=1.0, bc=WALL, point_sources=pairs)(np.linspace(0, 12, points))


JOBS = {
    "A `Solver` at n = {:,}": (high_degree, 10_000),
    "`solve` on {:,} callables": (callables, 20_000),
    "`solve` on {:,} rows of 256 `Samples`": (samples, 10_000),
    "A solution with 100 point sources, at {:,} points": (sources, 1_000_000),
}


def peak(job: Callable[[int], jax.Array], size: int) -> float:
    """Run the job, and give the most MiB that this process has held."""
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(job(size))
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| Job | Peak of the whole process |", "|---|---|", sep="\n")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (job, size) in JOBS.items():
            print(f"| {name.format(size)} | {pool.apply(peak, (job, size)):,.0f} MiB |", flush=True)


if __name__ == "__main__":
    main()
