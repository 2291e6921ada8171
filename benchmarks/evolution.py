"""`evolve` at an error of 1e-8, against a bare product, diffrax and SciPy.

Run `python -m benchmarks.evolution`. The sizes, cut-offs and tolerances below were tuned by hand
on the exact answers. `--solvers` races more of the peers' solvers, and not just the best.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

ERROR, VISCOSITY, X = 1e-8, 0.5, np.linspace(0, 20, 101)

OURS = {"n": 43, "beta": 13.0, "steps": 3, "tol": 1e-6}
DEGREE, LENGTH = 72, 13.25
DIFFRAX = {"Bosh3": 3e-9, "Tsit5": 3e-9, "Kvaerno5": 3e-9}
SCIPY = {"LSODA": 1e-9, "Radau": 5e-8, "BDF": 5e-10}
"""Each solver's tolerance. The best comes first."""


def heat_rows(count: int, rounds: int) -> Iterator[Row]:
    n, beta, ages = 64, 8.0, np.linspace(0.5, 1, count)[:, None]

    def exact(t: float, x: Any) -> Any:
        return x * (ages + t) ** -1.5 * np.exp(-(x**2) / (4 * (ages + t)))

    def solve(u0: jl.Expansion) -> jl.Solution:
        return jl.evolve(u0, 1.0, gamma=0.0, bc=jl.Dirichlet(0.0), n=n, beta=beta, tol=ERROR)

    u0, matrix = jl.project(partial(exact, 0.0), n, beta=beta), jnp.ones((n + 1, n + 1))
    alone, checked, product = jax.jit(lambda u0: solve(u0).series), jax.jit(solve), jax.jit(jnp.dot)
    assert checked(u0).converged.all()
    assert abs(alone(u0)(X) - exact(1.0, X)).max() < ERROR * exact(1.0, X).max(-1).min()
    for work, call in ("", alone), (", with `error`", checked):
        times = race([partial(call, u0), lambda: product(u0.coefficients, matrix)], 10 * rounds)
        yield Row(f"{count} start values of the heat equation{work}", "the bare product", *times)


def front(p: Any, t: Any, x: Any, xp: Any = jnp) -> Any:
    """Burgers' travelling wave. The last axis of p holds its speed and its place."""
    speed, place = p[..., :1], p[..., 1:]
    return speed * (1 - xp.tanh(speed * (x - speed * t - place) / (2 * VISCOSITY)))


def by_jaxlag(p: jax.Array, **sizes: Any) -> jl.Solution:
    return jl.evolve(
        partial(front, p, 0.0),
        1.0,
        operator=jl.Transport(diffusion=VISCOSITY),
        bc=lambda t: jl.Dirichlet(front(p, t, 0.0)[..., 0]),
        forcing=lambda t, x, u: -u[0] * u[1],
        **OURS | sizes,
    )


class Lines(NamedTuple):
    """Collocation at the wall and the points x. The matrices take the values at all of those."""

    x: np.ndarray
    slope: np.ndarray
    diffused: np.ndarray
    output: np.ndarray

    def rate(self, t: Any, u: Any, p: Any, xp: Any = jnp) -> Any:
        whole = xp.concatenate([front(p, t, 0.0, xp), u], -1)
        return whole @ self.diffused - u * (whole @ self.slope)

    def jacobian(self, t: float, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        slope = np.append(front(p, t, 0.0, np), u) @ self.slope
        return (self.diffused[1:] - u * self.slope[1:]).T - np.diag(slope)

    def values(self, u: Any, p: Any, xp: Any = jnp) -> Any:
        return xp.concatenate([front(p, 1.0, 0.0, xp), u], -1) @ self.output


def chebyshev_lines(degree: int, length: float) -> Lines:
    """On [0, length], with u = 0 at its end."""
    s = chebyshev.chebpts2(degree + 1)
    c = np.linalg.inv(chebyshev.chebvander(s, degree))[:, :-1]
    slope, bend = (chebyshev.chebval(s[1:-1], chebyshev.chebder(c, k, 2 / length)) for k in (1, 2))
    output = chebyshev.chebval(np.minimum(2 * X / length - 1, 1), c)
    return Lines(length * (1 + s[1:-1]) / 2, slope, VISCOSITY * bend, output)


def laguerre_lines(n: int, beta: float) -> Lines:
    """jaxlag's own space, at its Radau nodes."""
    x = jl.gauss_laguerre(n, alpha=1.0, beta=beta)[0]
    unit = jl.Expansion(np.eye(n + 1), beta=beta)
    u = jl.Expansion(np.linalg.inv(unit(np.append(0, x))), beta=beta)
    return Lines(*map(np.asarray, (x, u.derivative()(x), VISCOSITY * u.derivative(2)(x), u(X))))


def by_diffrax(lines: Lines, name: str, tol: float) -> Callable[[jax.Array], jax.Array]:
    """An explicit solver steps the batch as one system, and an implicit one each member alone."""
    solver = getattr(diffrax, name)()

    def solve(p: jax.Array) -> jax.Array:
        control = diffrax.PIDController(rtol=tol, atol=tol, pcoeff=0.3, icoeff=0.3)
        term, u0 = diffrax.ODETerm(lines.rate), front(p, 0.0, lines.x)
        found = diffrax.diffeqsolve(
            term, solver, 0.0, 1.0, None, u0, p, stepsize_controller=control, max_steps=10**5
        )
        return lines.values(found.ys[0], p)

    return jax.jit(jax.vmap(solve) if isinstance(solver, diffrax.AbstractImplicitSolver) else solve)


def by_scipy(lines: Lines, name: str, tol: float, batch: np.ndarray) -> np.ndarray:
    options = {"rtol": tol, "atol": tol} | ({} if name == "DOP853" else {"jac": lines.jacobian})

    def solve(p: np.ndarray) -> np.ndarray:
        u0, rate = front(p, 0.0, lines.x, np), partial(lines.rate, xp=np)
        return lines.values(solve_ivp(rate, (0, 1), u0, name, args=(p,), **options).y[:, -1], p, np)

    return np.array([solve(p) for p in batch])


def waves(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform([0.8, 0], [1.2, 1], (256, 2))[:count]


def error(values: Any, p: np.ndarray) -> float:
    exact = front(p, 1.0, X, np)
    return float((abs(values - exact).max(-1) / exact.max(-1)).max())


def burgers_rows(count: int, rounds: int, solvers: int | None, own: bool) -> Iterator[Row]:
    p, work = waves(count), f"{count} Burgers problems"
    ours = partial(jax.jit(lambda p: by_jaxlag(p)(X)), jnp.asarray(p))
    lines, peers = chebyshev_lines(DEGREE, LENGTH), []
    for name, tol in list(DIFFRAX.items())[:solvers]:
        peers.append((f"Chebyshev under {name}", partial(by_diffrax(lines, name, tol), p)))
        if own:
            solve = by_diffrax(laguerre_lines(OURS["n"], OURS["beta"]), name, tol)
            peers.append((f"Laguerre under {name}", partial(solve, p)))
    for name, tol in list(SCIPY.items())[:solvers]:
        peers.append((f"a loop over SciPy's {name}", partial(by_scipy, lines, name, tol, p)))
    assert error(ours(), p) < ERROR

    def verified(call: Callable[[], Any]) -> None:
        assert error(call(), p) < ERROR

    for against, call in peers:
        (theirs,) = race([partial(verified, call)], 1)  # seconds long, so once is enough
        yield Row(work, against, *race([ours], 3 * rounds), theirs)

    gradient = jax.jit(jax.grad(lambda p: (by_jaxlag(p)(X) ** 2).sum()))
    yield Row("their gradient", "their solve", *race([partial(gradient, p), ours], rounds))
    if own:
        checked = partial(jax.jit(lambda p: ((u := by_jaxlag(p))(X), u.error)), p)
        yield Row("the same with `error`", "their solve", *race([checked, ours], rounds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument("--solvers", action="store_true", help="race every solver of the peers")
    args = parser.parse_args()
    starts, count, rounds = (80, 2, 1) if args.tiny else (4096, 256, 5)
    jax.config.update("jax_enable_x64", True)
    burgers = burgers_rows(count, rounds, None if args.solvers else 1, not args.tiny)
    print_table([*heat_rows(starts, rounds), *burgers])


if __name__ == "__main__":
    main()
