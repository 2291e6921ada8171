"""Hard problems on a half line, against SciPy's `solve_bvp` on a cut-off and a mesh set by hand.

Run `python -m benchmarks.hard_problems`. Both sides have to get a problem's reference values to
1e-10. SciPy gets the loosest `tol` that does, or else the one that comes nearest.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

ERROR, TOLS = 1e-10, 10 ** -np.arange(3, 12.1, 0.5)
SLOPE = "the slope at the wall"


class Problem(NamedTuple):
    """`solve` takes the wall's value and options. `right` maps points, or SLOPE, to values."""

    solve: Callable[..., jl.Solution]
    wall: float
    right: dict[Any, Any]
    rates: Callable[..., Any]
    """SciPy's system, in u and its slope or flux."""
    mesh: np.ndarray
    guess: Callable[[np.ndarray], Any]
    singular: float = 0.0
    """The k of a term −k u′/x, which SciPy takes apart. The wall then has u′ = 0."""


def bounce(r: Any) -> Any:
    return 1.206 * (1 - np.tanh((r - 10) / 2))


def twist(r: Any, f: Any, slope: Any, xp: Any) -> Any:
    bend = xp.sin(f) ** 2
    return (2 * r * slope + xp.sin(2 * f) * (slope**2 - 1 - bend / r**2)) / (r**2 + 2 * bend)


def bvp(equation: Callable[..., Any], bc: Any = jl.Dirichlet, **own: Any) -> Callable[..., Any]:
    return lambda wall, **options: jl.solve_bvp(equation, bc(wall), **own | options)


def linear(f: Any, bc: Any, **coefficients: Any) -> Callable[..., Any]:
    operator = jl.Transport(**coefficients)
    return lambda wall, **options: jl.solve(f, operator=operator, bc=bc(wall), **options)


PROBLEMS = {
    "Thomas–Fermi atom": Problem(
        bvp(lambda x, u: u[2] - abs(u[0]) ** 1.5 / jnp.sqrt(x)),
        1.0,
        {SLOPE: -1.588071022611375},
        lambda x, y: [y[1], abs(y[0]) ** 1.5 / np.sqrt(x)],
        np.geomspace(1e-22, 1e3, 400),
        lambda x: [(1 + x / 2) ** -3, -1.5 * (1 + x / 2) ** -4],
    ),
    "Skyrmion": Problem(
        bvp(lambda r, u: u[2] + twist(r, u[0], u[1], jnp)),
        np.pi,
        {SLOPE: -2.0075282227},
        lambda r, y: [y[1], -twist(r, *y, np)],
        np.geomspace(1e-4, 4e3, 300),
        lambda r: [np.pi / (1 + r / np.pi) ** 2, -2 / (1 + r / np.pi) ** 3],
    ),
    "Charged sphere": Problem(
        bvp(lambda r, u: u[2] + 2 * u[1] / r, start=1.0),
        1.0,
        {2.0: 0.5, 10.0: 0.1},
        lambda r, y: [y[1], -2 * y[1] / r],
        np.geomspace(1, 2e10, 400),
        lambda r: [0 * r, 0 * r],
    ),
    "Vacuum bounce": Problem(
        bvp(
            lambda r, u: u[2] + 3 * u[1] / r - u[0] + 1.5 * u[0] ** 2 - 0.45 * u[0] ** 3,
            jl.Neumann,
            guess=bounce,
        ),
        0.0,
        {0.0: 2.411869295083, 10.0: 1.778023097479},
        lambda r, y: [y[1], y[0] - 1.5 * y[0] ** 2 + 0.45 * y[0] ** 3],
        np.linspace(0, 28, 200),
        lambda r: [bounce(r), np.gradient(bounce(r), r)],
        singular=3.0,
    ),
    "Two layers": Problem(
        linear(0.0, jl.Dirichlet, diffusion=lambda x: jnp.where(x < 1, 1.0, 4.0), reaction=1.0),
        1.0,
        {1.0: 1 / (np.cosh(1) + 2 * np.sinh(1))},
        lambda x, y: [y[1] / np.where(x < 1, 1, 4), y[0]],
        np.concatenate([np.linspace(0, 1 - 1e-11, 20), np.geomspace(1, 26, 80)]),
        lambda x: [0 * x, 0 * x],
    ),
    "Regular centre": Problem(
        linear(
            lambda r: r**2 * (7 - 4 * r**2) * jnp.exp(-(r**2)),
            jl.Neumann,
            diffusion=lambda r: r**2,
            reaction=lambda r: r**2,
        ),
        0.0,
        {0.0: 1.0, 1.0: np.exp(-1)},
        lambda r, y: [y[1], y[0] - (7 - 4 * r**2) * np.exp(-(r**2))],
        np.linspace(0, 5, 100),
        lambda r: [0 * r, 0 * r],
        singular=2.0,
    ),
    "Ekman layer": Problem(
        bvp(lambda x, u: 2j * u[0] - u[2]),
        1.0,
        {1.0: np.exp(-1 - 1j), 5.0: np.exp(-5 - 5j)},
        lambda x, y: [y[1], 2j * y[0]],
        14 * np.linspace(0, 1, 100) ** 1.5,
        lambda x: [0j * x, 0j * x],
    ),
}


def by_scipy(problem: Problem, tol: float) -> np.ndarray:
    mesh, k = problem.mesh, problem.singular

    def ends(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # A mesh that begins just off a singular wall follows the slope back to it.
        off = mesh[0] * (mesh[0] < 1)
        return np.array([left[1] if k else left[0] - off * left[1] - problem.wall, right[0]])

    result = integrate.solve_bvp(
        lambda x, y: np.stack(problem.rates(x, y)),
        ends,
        mesh,
        np.stack(problem.guess(mesh)),
        S=np.diag([0, -k]) if k else None,
        tol=tol,
        max_nodes=20_000,
    )
    return np.array([result.y[1, 0] if x is SLOPE else result.sol(x)[0] for x in problem.right])


def by_jaxlag(problem: Problem, wall: Any, **options: Any) -> tuple[list[jax.Array], jax.Array]:
    u = problem.solve(wall, **options)
    return [u.derivative()(0.0) if x is SLOPE else u(x) for x in problem.right], u.converged


def rows(name: str, rounds: int) -> Iterator[Row]:
    problem = PROBLEMS[name]

    def error(values: Any) -> float:
        misses = np.array(values) - list(problem.right.values())
        return float(np.nan_to_num(abs(misses).max(), nan=np.inf))

    with np.errstate(all="ignore"):
        errors: dict[float, float] = {}
        for tol in TOLS:
            errors[tol] = error(by_scipy(problem, tol))
            if errors[tol] < ERROR:
                break
    tol = next(t for t in errors if errors[t] < max(ERROR, 2 * min(errors.values())))
    u = problem.solve(problem.wall)
    sizes = {"n": u.n // 2, "breakpoints": u.breakpoints, "beta": u.beta}
    sizes |= {"guess": u} if name not in ("Two layers", "Regular centre") else {}
    again = jax.jit(lambda wall: by_jaxlag(problem, wall, **sizes))
    calls = lambda: by_jaxlag(problem, problem.wall), lambda: again(problem.wall)
    for call in calls:
        values, converged = call()
        assert converged
        assert error(values) < ERROR, (name, error(values))
    *ours, theirs = race([*calls, lambda: by_scipy(problem, tol)], rounds)
    against = f"SciPy, tol = {tol:.0e}, error {errors[tol]:.0e}"
    yield Row(f"{name}, with nothing given", against, ours[0], theirs)
    yield Row(f"{name}, again under `jit`", against, ours[1], theirs)


def pieces(rounds: int) -> Row:
    def double_layer(count: int) -> Callable[[], jl.Solution]:
        edges = np.geomspace(0.1, 10, count)
        return lambda: bvp(lambda x, u: u[2] - jnp.sinh(u[0]))(4.0, breakpoints=edges)

    times = race(map(double_layer, [100, 10]), rounds)
    return Row("`solve_bvp` on 100 pieces", "10 pieces", *times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    names, rounds = (["Ekman layer"], 1) if parser.parse_args().tiny else (list(PROBLEMS), 15)
    jax.config.update("jax_enable_x64", True)
    print_table([*(row for name in names for row in rows(name, rounds)), pieces(rounds)])


if __name__ == "__main__":
    main()
