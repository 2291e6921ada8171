"""Tune β, then solve −u″ + u = f for 4,096 forcings in one call.

The forcings come from the exact solutions u = e^(−ax) (sin wx + 1), so the error is known.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl

jax.config.update("jax_enable_x64", True)

COUNT = 4096
rng = np.random.default_rng(0)
a, w = rng.uniform(0.8, 1.5, (COUNT, 1)), rng.uniform(1.0, 3.0, (COUNT, 1))


def forcing(x, members=slice(None)):
    rate, wave = a[members], w[members]
    oscillation = (1 - rate**2 + wave**2) * jnp.sin(wave * x) + 2 * rate * wave * jnp.cos(wave * x)
    return jnp.exp(-rate * x) * (oscillation + 1 - rate**2)


solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=128, beta=100.0)
tuning = jl.tune_beta(solver, lambda x: forcing(x, slice(64)), progress=True)
solver = tuning.solver
print(f"beta: 100 -> {tuning.beta:.3f}, residual {tuning.residual:.1e}")

samples = forcing(solver.nodes)
seconds = []
for _ in range(20):
    start = time.perf_counter()
    u = jax.block_until_ready(solver(samples))
    seconds.append(time.perf_counter() - start)

x = np.linspace(0, 20, 200)
error = abs(u(x) - np.exp(-a * x) * (np.sin(w * x) + 1)).max()
print(f"{COUNT} forcings, largest error {error:.1e}")
print(f"rate: {COUNT / np.median(seconds):,.0f} solves a second, once compiled and sampled")
assert error < 1e-10
