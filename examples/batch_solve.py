"""Choose a solver from 25 examples, then solve −u″ + u = f for 4,096 forcings in one call.

The forcings come from the exact solutions u = e^(−ax) (sin wx + 1), so the error is known.
"""

import time

import jax
import numpy as np

import jaxlag as jl

jax.config.update("jax_enable_x64", True)

COUNT, LOW, HIGH, TOL = 4096, (0.8, 1.0), (1.5, 3.0), 1e-10


def forcings(a, w):
    a, w = a.reshape(-1, 1), w.reshape(-1, 1)
    return lambda x: (
        np.exp(-a * x) * ((1 - a**2 + w**2) * np.sin(w * x) + 2 * a * w * np.cos(w * x) + 1 - a**2)
    )


# The examples span the family, corners included.
examples = forcings(*np.meshgrid(*np.linspace(LOW, HIGH, 5).T))
solver = jl.choose_solver(examples, gamma=1.0, bc=jl.Dirichlet(1.0), tol=TOL)
print(f"chosen: n = {solver.n}, beta = {solver.beta:.3f}, {solver.num_samples} samples of f")

a, w = np.random.default_rng(0).uniform(LOW, HIGH, (COUNT, 2)).T[..., None]
samples = jax.device_put(forcings(a, w)(np.asarray(solver.nodes)))
x = np.linspace(0, 40, 200)
solve = jax.jit(solver.at(x))  # One matrix product, and the check of every answer.
seconds = []
for _ in range(20):
    start = time.perf_counter()
    u = jax.block_until_ready(solve(samples))
    seconds.append(time.perf_counter() - start)

error = abs(np.asarray(u) - np.exp(-a * x) * (np.sin(w * x) + 1)).max()
print(f"{COUNT} forcings, largest error {error:.1e}")
print(f"rate: {COUNT / np.median(seconds):,.0f} solves a second, once compiled and sampled")
assert error < TOL
