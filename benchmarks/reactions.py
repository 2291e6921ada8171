"""A different reaction for each member: `python -m benchmarks.reactions`.

    −u″ + (1 + q e^(−sx)) u = f,    u(0) = 1,    u = e^(−x) cos x

Every contender has to reach 1e-9. The two in JAX are jitted, and go from c and f at the same nodes
to the coefficients of u.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp

import jaxlag as jl
from benchmarks.timing import Row, print_table, race

N, BETA, TOLERANCE = 48, 3.0, 1e-9
X = np.linspace(0, 20, 200)

CUT, LOOP_MEMBERS = 21.0, 16
"""SciPy gets the shortest interval that allows the error, and is timed on a few members."""

MESHES = {
    "refining its own mesh": (np.linspace(0, CUT, 50), 2e-9),
    "on a mesh graded by hand": (-4 * np.log1p(np.linspace(0, np.expm1(-CUT / 4), 240)), 1e-3),
}
"""Its first mesh, and its `tol`. Each is about the cheapest that reaches the error."""


def reaction(q: np.ndarray, s: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 1 + q * np.exp(-s * x)


def forcing(c: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.exp(-x) * (c * np.cos(x) - 2 * np.sin(x))


def require_accurate(name: str, values: np.ndarray) -> None:
    error = abs(values - np.exp(-X) * np.cos(X)).max()
    if not error <= TOLERANCE:
        raise SystemExit(f"{name} does not reach {TOLERANCE:g}: its error is {error:.1e}")


def by_scipy(q: np.ndarray, s: np.ndarray, mesh: np.ndarray, tol: float) -> np.ndarray:
    def slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        c = reaction(q, s, x)
        return np.stack([y[1], c * y[0] - forcing(c, x)])

    def jacobian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([[0 * x, 1 + 0 * x], [reaction(q, s, x), 0 * x]])

    ends = np.array([[[1.0, 0], [0, 0]], [[0, 0], [1, 1]]])
    return solve_bvp(
        slopes,
        lambda wall, far: np.array([wall[0] - 1, far[0] + far[1]]),
        mesh,
        np.zeros((2, len(mesh))),
        fun_jac=jacobian,
        bc_jac=lambda *_: ends,
        tol=tol,
    ).sol(X)[0]


def by_cholesky() -> jax.stages.Wrapped:
    """Galerkin's method in φ_k = l_k − l_{k−1}, with every matrix assembled by one product."""
    x, w = map(np.asarray, jl.gauss_laguerre(2 * N + 1, beta=BETA))
    values = np.asarray(jl.laguerre_functions(N, x, beta=BETA))
    previous = np.pad(values[:-1], [(1, 0), (0, 0)])
    phi, slopes = values - previous, -BETA * (values + previous) / 2
    stiffness = (slopes * w) @ slopes.T
    products = np.einsum("j,kj,lj->jkl", w, phi[1:], phi[1:])

    @jax.jit
    def solve(c: jax.Array, f: jax.Array) -> jax.Array:
        matrices = stiffness[1:, 1:] + jnp.tensordot(c, products, 1)
        loads = (f - c * phi[0]) @ (w * phi[1:]).T - stiffness[0, 1:]
        inner = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrices), True), loads[..., None])
        z = jnp.pad(inner[..., 0], [(0, 0), (1, 0)], constant_values=1)
        return z - jnp.pad(z[:, 1:], [(0, 0), (0, 1)])

    return solve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    count, rounds = (LOOP_MEMBERS, 1) if parser.parse_args().tiny else (4096, 20)
    jax.config.update("jax_enable_x64", True)
    q, s = np.random.default_rng(0).uniform((0, 0.5), (3, 2), (count, 2)).T[..., None]
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=N, beta=BETA)
    nodes = np.asarray(solver.nodes)
    c = reaction(q, s, nodes)
    c, f = jnp.asarray(c), jnp.asarray(forcing(c, nodes))

    @jax.jit
    def ours(c: jax.Array, f: jax.Array) -> jax.Array:
        return solver.replace(operator=jl.Transport(reaction=c))(f).coefficients

    def loop(mesh: np.ndarray, tol: float) -> np.ndarray:
        return np.array(
            [by_scipy(*pair, mesh, tol) for pair in zip(q[:LOOP_MEMBERS], s, strict=False)]
        )

    cholesky, gradient = by_cholesky(), jax.jit(jax.grad(lambda c, f: (ours(c, f) ** 2).sum()))
    for name, solve in ("jaxlag", ours), ("Cholesky", cholesky):
        require_accurate(name, np.asarray(jl.Expansion(solve(c, f), beta=BETA)(X)))
    mine, dense, both = race(
        [lambda: ours(c, f), lambda: cholesky(c, f), lambda: gradient(c, f)], rounds
    )
    work = f"{count} different reactions, n = {N}"
    rows = [Row(work, "a batched Cholesky in JAX", mine, dense)]
    for name, settings in MESHES.items():
        require_accurate(f"SciPy {name}", loop(*settings))
        looped = race([functools.partial(loop, *settings)], rounds)[0] * count / LOOP_MEMBERS
        rows.append(Row(work, f"a loop over SciPy's `solve_bvp`, {name}", mine, looped))
    print_table([*rows, Row("their gradient in the reactions", "the solve", both, mine)])


if __name__ == "__main__":
    main()
