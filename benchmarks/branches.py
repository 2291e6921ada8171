"""A branch of 100 points, against plain calls of `solve_bvp` at some of its points.

Run `python -m benchmarks.branches`. It also counts what a longer branch compiles, and its memory.
"""

import argparse
import functools
import statistics
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxlag as jl
from benchmarks.timing import Row, print_table, race


class Problem(NamedTuple):
    equation: Callable[..., Any]
    bc: Callable[..., Any]
    span: tuple[float, float]
    options: dict[str, Any]

    def follow(self, points: int) -> jl.Branch:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*max_points")
            return jl.follow(*self[:2], span=self.span, max_points=points, **self.options)

    def solve(self, s: float, **given: Any) -> jl.Solution:
        callables = (lambda *point, f=f: f(*point, s) for f in self[:2])
        return jl.solve_bvp(*callables, **self.options | given)


PROBLEMS = {
    "A double layer at a swinging voltage": Problem(
        lambda x, u, s: u[2] - jnp.sinh(u[0]), lambda u, s: u[0] - 2 - jnp.sin(s), (0.0, 40.0), {}
    ),
    "Falkner–Skan": Problem(
        lambda x, u, p, b: u[3] + (x + p + u[0]) * u[2] - b * u[1] * (2 + u[1]),
        lambda u, p, b: [p + u[0], 1 + u[1]],
        (1.0, -1.0),
        {"order": 3, "parameters": 0.0},
    ),
}


def rows(name: str, points: int, rounds: int) -> Iterator[Row]:
    problem = PROBLEMS[name]
    branch = problem.follow(points)
    assert len(branch) == points
    assert branch.converged.all()

    def from_its_neighbour(i: int) -> jl.Solution:
        before = branch.solutions[i - 1]
        return problem.solve(float(branch.values[i]), guess=before, parameters=before.parameters)

    along = [functools.partial(from_its_neighbour, i) for i in range(points - 2, 0, -10)]
    calls = lambda: problem.follow(points), lambda: problem.solve(problem.span[0]), *along
    ours, first, *others = race(calls, rounds)
    yield Row(f"{name}, {points} points", "`solve_bvp` at the first", ours, first)
    yield Row("The same", "At every tenth, on average", ours, statistics.mean(others))


def growth(problem: Problem, points: int) -> None:
    compiled = list[str]()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
    )
    for count in points, 2 * points, 4 * points:
        tracemalloc.start()
        branch = problem.follow(count)
        kept = tracemalloc.get_traced_memory()[0] / len(branch) / 1e3
        tracemalloc.stop()
        print(f"{len(branch)} points: {kept:.0f} kB each, {len(compiled)} more compilations")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    points, rounds = (4, 1) if parser.parse_args().tiny else (100, 3)
    jax.config.update("jax_enable_x64", True)
    print_table(row for name in PROBLEMS for row in rows(name, points, rounds))
    growth(next(iter(PROBLEMS.values())), points // 2)


if __name__ == "__main__":
    main()
