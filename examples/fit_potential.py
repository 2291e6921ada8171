"""Fit a molecular bond to its measured vibrational levels, with optax through `eigensolve`.

    −u″ + V u = λu,    V = D (e^(−2a(r − 3)) − 2 e^(−a(r − 3)))

The "measured" levels come from Morse's formula, λⱼ = −(√D − a (j + ½))².
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

DEPTH, STEEPNESS, LEVELS = 60.0, 0.9, 4
STEPS = 12 if args.quick else 20
measured = -((DEPTH**0.5 - STEEPNESS * (np.arange(LEVELS) + 0.5)) ** 2)


def potential(r: jax.Array, logs: jax.Array) -> jax.Array:
    depth, steepness = jnp.exp(logs)
    stretch = jnp.exp(-steepness * (r - 3))
    return depth * stretch * (stretch - 2)


def misfit(logs: jax.Array) -> jax.Array:
    states = jl.eigensolve(
        lambda r: potential(r, logs), bc=jl.Dirichlet(0.0), k=LEVELS, n=96, beta=24.0
    )
    return jnp.mean((states.values / measured - 1) ** 2)


optimizer = optax.lbfgs()


@jax.jit
def step(logs: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    value, grad = optax.value_and_grad_from_state(misfit)(logs, state=state)
    updates, state = optimizer.update(grad, state, logs, value=value, grad=grad, value_fn=misfit)
    return optax.apply_updates(logs, updates), state


logs = guess = jnp.log(np.array([40.0, 0.7]))
state = optimizer.init(logs)
for _ in trange(STEPS, desc="L-BFGS"):
    logs, state = step(logs, state)

depth, steepness = np.exp(logs)
print(f"depth: {depth:.6f} (true {DEPTH})")
print(f"steepness: {steepness:.6f} (true {STEEPNESS})")

# Outside jit it chooses n and β itself, and would warn if the states were not resolved.
states = jl.eigensolve(lambda r: potential(r, logs), bc=jl.Dirichlet(0.0), k=LEVELS)
r = np.linspace(1.5, 7, 400)
figure, ax = plt.subplots()
ax.plot(r, potential(r, guess), ":", color="grey", label="first guess")
ax.plot(r, potential(r, logs), "k", label="fit")
ax.plot(r, (states.values[:, None] + 3 * states.functions(r)).T)
ax.set(xlabel="bond length r", ylabel="energy, and each state at its level", ylim=(-65, 5))
ax.legend()
save(figure, args.out, "fit_potential")
np.testing.assert_allclose([depth, steepness], [DEPTH, STEEPNESS], rtol=1e-5)
np.testing.assert_allclose(states.values, measured, rtol=1e-5)
