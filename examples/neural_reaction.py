"""Learn the reaction in ∂u/∂t = u″ + f(u) from snapshots, with a small neural network for f.

The data are sixteen humps under Fisher's reaction f(u) = 2u(1 − u), from finite differences and
SciPy. The network is written as u times a rate, so that it leaves the far field at 0.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save
from scipy.integrate import solve_ivp
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

random, times, x = np.random.default_rng(0), np.array([0.25, 0.5, 1.0]), np.linspace(0, 12, 241)
heights, narrowness = random.uniform([0.2, 0.3], [1.2, 1.0], (16, 2)).T[..., None]


def humps(x: np.ndarray) -> np.ndarray:
    return heights * np.exp(-narrowness * x * x)


def fisher(u: np.ndarray) -> np.ndarray:
    return 2 * u * (1 - u)


def by_differences(t: float, flat: np.ndarray) -> np.ndarray:
    u = flat.reshape(16, -1)
    return (np.diff(np.pad(u, [(0, 0), (1, 1)], "reflect"), 2) / x[1] ** 2 + fisher(u)).ravel()


snapshots = solve_ivp(by_differences, (0, 1), humps(x).ravel(), t_eval=times, rtol=1e-7, atol=1e-9)
data = snapshots.y.reshape(16, -1, 3).mT[..., :120:4]


def network(weights: jax.Array, u: jax.Array) -> jax.Array:
    return u * (jnp.tanh(u[..., None] * weights[0] + weights[1]) @ weights[2])


def simulate(weights: jax.Array) -> jl.Solution:
    return jl.evolve(
        humps,
        times,
        gamma=0.0,
        bc=jl.Neumann(0.0),
        forcing=lambda t, x, u: network(weights, u[0]),
        tol=1e-4,
        n=24,
        beta=6.0,
        steps=1,  # one also ends at each snapshot
    )


def loss(weights: jax.Array) -> jax.Array:
    return ((simulate(weights)(x[:120:4]) - data) ** 2).mean()


rounds = 600 if args.quick else 3000
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, rounds))


@jax.jit
def improve(weights: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(weights), state)
    return optax.apply_updates(weights, updates), state


weights = jnp.asarray(random.normal(size=(3, 16)) * np.array([[1], [1], [0.1]]))
state = optimizer.init(weights)
for _ in trange(rounds, desc="learning"):
    weights, state = improve(weights, state)

u, levels = simulate(weights), np.linspace(0, 1, 101)
error = abs(network(weights, levels) - fisher(levels)).max()
print(f"reaction error: {error:.1e} (for u from 0 to 1, where its peak is 0.5)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(levels, network(weights, levels))
left.plot(levels[::5], fisher(levels[::5]), "k.")
left.set(xlabel="u", ylabel="f(u)", title="The learned reaction (dots: the true one)")
u[0].plot(x[:120], ax=right)
right.plot(x[:120:4], data[0].T, "k.", markersize=3)
right.set(xlabel="x", ylabel="u", title="One of the humps (dots: the data)")
save(figure, args.out, "neural_reaction")
assert u.converged.all()
assert error < (0.05 if args.quick else 0.02)
