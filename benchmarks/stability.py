"""A sweep of Orr–Sommerfeld problems to 1e-9, against SciPy's `eig` on a mapped Chebyshev grid.

Run `python -m benchmarks.stability`. The wave is that of Blasius' layer, in displacement
thicknesses. Each side has the least degree that reaches the error, and the best map or mesh for it.
"""

import argparse
import functools

import jax
import numpy as np
import scipy

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

THICKNESS, NEAR, ERROR = 1.7207876575205, 0.38, 1e-9
OURS, THEIRS = {"n": 27, "beta": 2.0, "breakpoints": [2.5]}, {"n": 51, "length": 2.0}


@functools.cache
def grid(n: int, length: float) -> tuple[np.ndarray, ...]:
    """φ, φ″ and φ⁗ for a basis that meets the conditions, and U and U″, at the points.

    The map is y = length (1 + s)/(1 − s), and the basis is (1 + s)² (1 − s) Tₖ(s).
    """
    s, series = np.cos(np.pi * (np.arange(n) + 0.5) / n)[::-1], np.polynomial.Chebyshev
    ends, slope = series.fromroots([-1, -1, 1]), series.fromroots([1, 1]) / (2 * length)
    jets = [[ends * series.basis(k) for k in range(n)]]
    for _ in range(4):
        jets.append([slope * f.deriv() for f in jets[-1]])
    y = np.minimum(length * (1 + s) / (1 - s), 12)
    flow = scipy.integrate.solve_ivp(
        lambda y, f: [f[1], f[2], -(THICKNESS**2) / 2 * f[0] * f[2]],
        (0, 12),
        [0, 0, 0.332057336215196 * THICKNESS],
        "DOP853",
        dense_output=True,
        rtol=3e-14,
        atol=1e-16,
    )
    f, speed, shear = flow.sol(y)[..., None]
    tables = (np.stack([f(s) for f in jets[k]], 1) for k in (0, 2, 4))
    return *tables, speed, -(THICKNESS**2) / 2 * f * shear


def by_chebyshev(alpha: float, reynolds: float, n: int = 110, length: float = 4.0) -> complex:
    value, second, fourth, speed, bend = grid(n, length)
    laplacian, viscous = second - alpha**2 * value, fourth - 2 * alpha**2 * second
    matrix = speed * laplacian - bend * value + 1j * (viscous + alpha**4 * value) / alpha / reynolds
    rows = 1 / abs(matrix).max(1, keepdims=True)
    speeds = scipy.linalg.eig(rows * matrix, rows * laplacian, right=False)
    return speeds[abs(speeds - NEAR).argmin()]


def rows(count: int) -> list[Row]:
    layer = jl.solve_bvp(
        lambda y, u, p: u[3] + THICKNESS**2 / 2 * (y + p + u[0]) * u[2],
        lambda u, p: [p + u[0], 1 + u[1]],
        order=3,
        parameters=0.0,
    )
    deficit, bend = layer.derivative(), layer.derivative(3)

    def wave(alpha, reynolds, **options):
        def equation(y, u, c):
            inviscid = (1 + deficit(y) - c) * (u[2] - alpha**2 * u[0]) - bend(y) * u[0]
            return u[4] - 2 * alpha**2 * u[2] + alpha**4 * u[0] - 1j * alpha * reynolds * inviscid

        return jl.eigenmodes(equation, jl.Dirichlet(0.0, 0.0), order=4, **options)

    alphas, numbers = np.random.default_rng(0).uniform([0.26, 500], [0.34, 1000], (count, 2)).T
    first = wave(0.3, 750.0, near=NEAR)

    def loop(**sizes):
        return np.array([by_chebyshev(*p, **sizes) for p in zip(alphas, numbers, strict=True)])

    sweep = jax.jit(jax.vmap(lambda *point: wave(*point, guess=first, **OURS).values[0]))
    calls = lambda: sweep(alphas, numbers), lambda: loop(**THEIRS)
    exact = loop()
    for call in calls:
        assert abs(call() / exact - 1).max() < ERROR
    return [Row(f"{count} waves from a `guess`", "SciPy's `eig`", *race(calls, 7))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a quick check that it runs")
    jax.config.update("jax_enable_x64", True)
    print_table(rows(4 if parser.parse_args().tiny else 200))
