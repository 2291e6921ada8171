"""`evolve` on systems, layers and the whole line, against grids that were tuned by hand.

Run `python -m benchmarks.dynamics`. Each contender has to reach its error before it is timed.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

DIFFUSION, RATE, SLOPE, BULK, PEAK = 1e-5, 1e-5, 0.5 / 0.0257, 1e-3, 6.88837709e-6
SWEEP = np.arange(1, 101) / 50


def rates(t: Any, xp: Any) -> tuple[Any, Any]:
    """Those of the electrode's reaction, forwards and backwards."""
    potential = abs(t - 1) - 0.5
    return RATE * xp.exp(-SLOPE * potential), RATE * xp.exp(SLOPE * potential)


def voltammogram() -> float:
    def electrode(t: jax.Array, u: jax.Array) -> list[jax.Array]:
        forwards, backwards = rates(t, jnp)
        flux = forwards * u[0, 0] - backwards * u[0, 1]
        return [DIFFUSION * u[1, 0] - flux, DIFFUSION * u[1, 1] + flux]

    u = jl.evolve(
        [BULK, 0.0],
        SWEEP,
        equation=lambda t, x, u, ut: ut - DIFFUSION * u[2],
        order=(2, 2),
        bc=electrode,
        far_field=[BULK, 0.0],
        tol=1e-8,
    )
    return abs(DIFFUSION * u[0].derivative()(0.0).max() / PEAK - 1)


def voltammogram_by_scipy(
    degree: int = 28, length: float = 0.02, tol: float = 1e-9, method: str = "LSODA"
) -> float:
    """Both species, less their bulk, at the inner Chebyshev points."""
    s = chebyshev.chebpts2(degree + 1)
    c = np.linalg.inv(chebyshev.chebvander(s, degree))[:, :-1]
    slope = DIFFUSION * chebyshev.chebval(-1, chebyshev.chebder(c, 1, 2 / length))
    bend = DIFFUSION * chebyshev.chebval(s[1:-1], chebyshev.chebder(c, 2, 2 / length)).T
    inner, pull, flux = (np.kron(np.eye(2), a) for a in (bend[:, 1:], bend[:, :1], slope[1:]))

    def at_wall(t: float) -> tuple[np.ndarray, np.ndarray]:
        """The values there, as a matrix and a constant."""
        forwards, backwards = rates(t, np)
        inverse = np.linalg.inv(slope[0] * np.eye(2) - np.outer([1, -1], [forwards, -backwards]))
        return -inverse @ flux, inverse @ [forwards, -forwards] * BULK

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        matrix, constant = at_wall(t)
        return inner @ y + pull @ (matrix @ y + constant)

    options = {
        "rtol": tol,
        "atol": BULK * tol / 10,
        "jac": lambda t, _: inner + pull @ at_wall(t)[0],
    }
    found = solve_ivp(rate, (0, 2), np.zeros(len(inner)), method, SWEEP, **options).y.T
    walls = [at_wall(t)[0] @ y + at_wall(t)[1] for t, y in zip(SWEEP, found, strict=True)]
    return abs((slope[0] * np.array(walls)[:, 0] + found @ flux[0]).max() / PEAK - 1)


def breather_error(x: np.ndarray, values: Any) -> float:
    """At t = π/2 the breather is back at its start, but for a phase."""
    return abs(values - np.exp(0.25j * np.pi) * 2 / np.cosh(x)).max() / 2


def breather() -> float:
    def equation(t: jax.Array, x: jax.Array, u: jax.Array, ut: jax.Array) -> jax.Array:
        return 1j * ut + u[2] / 2 + abs(u[0]) ** 2 * u[0]

    u = jl.evolve(lambda x: 2 / np.cosh(x), np.pi / 2, equation=equation, start=-np.inf, tol=1e-8)
    return breather_error(x := np.linspace(-25, 25, 501), u(x))


def breather_by_scipy(
    points: int = 512, length: float = 20.0, tol: float = 1e-9, method: str = "DOP853"
) -> float:
    x = np.linspace(-length, length, points, endpoint=False)
    symbol = -0.5j * (np.pi / length * np.fft.fftfreq(points, 1 / points)) ** 2

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        return np.fft.ifft(symbol * np.fft.fft(u)) + 1j * abs(u) ** 2 * u

    found = solve_ivp(rate, (0, np.pi / 2), 2 / np.cosh(x) + 0j, method, rtol=tol, atol=tol)
    return breather_error(x, found.y[:, -1])


def plain_rows(rounds: int) -> Iterator[Row]:
    pairs = [
        ("A voltammogram", voltammogram, "Chebyshev under LSODA", voltammogram_by_scipy),
        ("A breather", breather, "Fourier under DOP853", breather_by_scipy),
    ]
    for work, ours, against, theirs in pairs:
        assert max(ours(), theirs()) < 1e-8
        yield Row(f"{work}, one plain call", against, *race([ours, theirs], rounds))


DAYS, DEPTHS, GROUND = (
    np.arange(505) / 24,
    np.array([0.05, 0.12, 0.3]),
    np.array([0.03, 0.08, 0.18]),
)
SURFACE = (
    5 * np.sin(2 * np.pi * DAYS)
    + np.append(0, np.random.default_rng(0).normal(0, 0.3, 504)).cumsum()
)


def ground_by_laplace() -> np.ndarray:
    """The readings, from the response to a ramp on Talbot's contour (Trefethen et al., 2006)."""
    angle = np.pi * (np.arange(32) - 15.5) / 16
    z = 32 * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
    dz = 32 * (0.5017 / np.tan(0.6407 * angle) + 0.2645j)
    dz -= 32 * 0.5017 * 0.6407 * angle / np.sin(0.6407 * angle) ** 2
    (upper, lower, depth), x = GROUND, DEPTHS[:, None, None]
    s, echo = z / DAYS[1:, None], (lower**0.5 - upper**0.5) / (lower**0.5 + upper**0.5)
    k, inside = np.sqrt(s / upper), np.minimum(x, depth)
    transfer = (
        (np.exp(-k * inside) - echo * np.exp(-k * (2 * depth - inside)))
        * np.exp(-np.sqrt(s / lower) * (x - inside))
        / (1 - echo * np.exp(-2 * k * depth))
    )
    ramp = (np.exp(z) * transfer / s**2 * dz / 32j).sum(-1).real / DAYS[1:]
    bends = np.diff(24 * np.diff(SURFACE), prepend=0)
    return np.array([np.convolve(bends, row)[:504] for row in ramp]).T


def ground(p: jax.Array, n: int = 8, beta: float = 4.0, steps: int = 504) -> jax.Array:
    u = jl.evolve(
        0.0,
        DAYS[1:],
        operator=jl.Transport(diffusion=lambda x: jnp.where(x < p[2], p[0], p[1])),
        bc=lambda t: jl.Dirichlet(jnp.interp(t, DAYS, SURFACE)),
        atol=1e-3,
        n=n,
        beta=beta,
        steps=steps,
        breakpoints=jnp.array([p[2], 0.8]),
    )
    return u(DEPTHS)


def ground_by_elements(p: jax.Array, upper: int = 64, lower: int = 48, steps: int = 8) -> jax.Array:
    """Crank and Nicolson on linear elements that move with the interface, by one propagator."""
    beyond = 0.15 * jnp.sinh(np.linspace(0, 4.2, lower + 1)[1:])
    x = jnp.append(p[2] * np.linspace(0, 1, upper + 1), p[2] + beyond)
    widths, step = jnp.diff(x), 1 / (24 * steps)

    def assembled(own: jax.Array, shared: jax.Array) -> jax.Array:
        matrix = jnp.diag(jnp.append(own, 0) + jnp.append(0, own))
        return (matrix + jnp.diag(shared, 1) + jnp.diag(shared, -1))[1:-1, :-1]

    conductance = jnp.where(np.arange(len(widths)) < upper, p[0], p[1]) / widths * step / 2
    mass, stiffness = assembled(widths / 3, widths / 6), assembled(conductance, -conductance)
    left = mass + stiffness
    matrix = jnp.linalg.solve(left[:, 1:], jnp.hstack([mass - stiffness, -left[:, :1]]))
    wall = np.interp(np.arange(504 * steps + 1) * step, DAYS, SURFACE)

    def advance(u: jax.Array, ends: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (matrix @ jnp.concatenate([ends[:1], u, ends[1:]]),) * 2

    found = jax.lax.scan(advance, jnp.zeros(len(matrix)), np.c_[wall[:-1], wall[1:]])[1]
    return jax.vmap(partial(jnp.interp, DEPTHS, x[1:-1]))(found[steps - 1 :: steps])


def gradient_row(
    work: str, against: str, pair: list[Any], p: Any, truth: Any, error: float, rounds: int
) -> Row:
    calls = []
    for solve in pair:
        assert abs(jax.jit(solve)(p) - truth).max() < error
        loss = partial(lambda solve, p: ((solve(p) - truth + 1) ** 2).mean(), solve)
        calls.append(partial(jax.jit(jax.value_and_grad(loss)), p))
    return Row(work, against, *race(calls, 5 * rounds))


X, TIMES = np.linspace(0, 8, 33), np.array([0.5, 1.0])
HUMPS = np.random.default_rng(0).uniform([0.3, 0.5], [1.0, 2.0], (16, 2))
WEIGHTS = np.random.default_rng(1).normal(size=(3, 16)) * np.array([[2], [1], [0.25]])


def humps(x: Any) -> Any:
    return HUMPS[:, :1] * jnp.exp(-HUMPS[:, 1:] * x * x)


def network(weights: jax.Array, u: jax.Array) -> jax.Array:
    return u * (jnp.tanh(u[..., None] * weights[0] + weights[1]) @ weights[2])


def reaction(weights: jax.Array, n: int = 9, beta: float = 4.0, steps: int = 1) -> jax.Array:
    return jl.evolve(
        humps,
        TIMES,
        gamma=0.0,
        bc=jl.Neumann(0.0),
        forcing=lambda t, x, u: network(weights, u[0]),
        tol=1e-3,
        n=n,
        beta=beta,
        steps=steps,
    )(X)


def reaction_by_diffrax(
    weights: jax.Array, every: int = 1, steps: int = 44, solver: str = "Heun"
) -> jax.Array:
    x = np.linspace(0, 8, 32 * every + 1)

    def rate(t: jax.Array, u: jax.Array, _: None) -> jax.Array:
        v = jnp.hstack([u[:, 2:0:-1], u, jnp.zeros((len(u), 2))])
        bend = 16 * (v[:, 1:-3] + v[:, 3:-1]) - v[:, :-4] - v[:, 4:] - 30 * u
        return bend / (12 * x[1] ** 2) + network(weights, u)

    options: Any = {"saveat": diffrax.SaveAt(ts=TIMES), "max_steps": steps + 1}
    options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps + 1)
    term, method = diffrax.ODETerm(rate), getattr(diffrax, solver)()
    found = diffrax.diffeqsolve(term, method, 0.0, 1.0, 1 / steps, humps(x), **options).ys
    return found.swapaxes(0, 1)[..., ::every]


def front(count: int = 100, members: int = 1, **sizes: Any) -> Callable[[], Any]:
    """Burgers' travelling wave at so many times, compiled."""

    def solve(speed: jax.Array) -> jax.Array:
        return jl.evolve(
            lambda x: speed[:, None] * (1 - jnp.tanh(speed[:, None] * x)),
            np.linspace(0, 1, count + 1)[1:],
            operator=jl.Transport(diffusion=0.5),
            bc=lambda t: jl.Dirichlet(speed * (1 + jnp.tanh(speed * speed * t))),
            forcing=lambda t, x, u: -u[0] * u[1],
            **{"n": 16, "beta": 8.0, "steps": np.arange(1, 9) / 8} | sizes,
        )(1.0)

    program = jax.jit(solve).lower(speed := jnp.linspace(0.9, 1.1, members)).compile()
    assert np.isfinite(program(speed)).all()
    return partial(program, speed)


def scaling_rows(rounds: int) -> Iterator[Row]:
    plain = {"count": 100, "n": 48, "beta": 13.0}
    yield Row(
        "10,000 times, compiled",
        "100",
        *race([front(**plain | {"count": 10_000}), front(**plain)], 5 * rounds),
    )
    each = {
        "pieces": lambda k: {"breakpoints": np.linspace(0, 8, 8 * k + 1)[1:]},
        "steps": lambda k: {
            "breakpoints": [1, 2, 4, 8],
            "steps": np.arange(1, 1 + 8 * k) / (8 * k),
        },
        "members": lambda k: {"breakpoints": [1, 2, 4, 8], "members": 4 * k},
    }
    for name, sizes in each.items():
        calls: list[Any] = [front(1, **sizes(k)) for k in (10, 1)]
        memory = [call.func.memory_analysis().temp_size_in_bytes for call in calls]
        work = f"Ten times the {name} (and {memory[0] / memory[1]:.1f} times the memory)"
        yield Row(work, "a tenth", *race(calls, 3 * rounds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that the gradients run")
    rounds = 1 if (tiny := parser.parse_args().tiny) else 3
    jax.config.update("jax_enable_x64", True)
    fine = reaction_by_diffrax(WEIGHTS, 8, 4096, "Bosh3")
    layers = [ground, ground_by_elements], GROUND, ground_by_laplace(), 1e-3, rounds
    learning = [reaction, reaction_by_diffrax], WEIGHTS, fine, 4e-4, rounds
    rows = [
        gradient_row("The gradient for layered ground", "linear elements under `scan`", *layers),
        gradient_row(
            "A training step of a neural reaction", "differences under diffrax", *learning
        ),
    ]
    print_table(rows if tiny else [*rows, *plain_rows(rounds), *scaling_rows(rounds)])


if __name__ == "__main__":
    main()
