"""Learn the diffusion a(x) in −(a u′)′ + u = f from readings of u with 1% noise.

log a is a Flax network, trained through the solver with optax. Each experiment has a known source
at another depth, and all of them are one batch. The readings come from SciPy.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save
from flax import linen as nn
from scipy.integrate import solve_bvp
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

DEPTHS, NOISE, SEED = np.linspace(0.5, 5.5, 6), 0.01, 0
STEPS = 600 if args.quick else 3000
x = np.linspace(0.05, 6, 120)


def diffusion(x: np.ndarray) -> np.ndarray:
    return 1 + 1.5 * np.exp(-((x - 2) ** 2)) - 0.5 * np.exp(-((x - 4) ** 2))


def source(x: np.ndarray, depth: np.ndarray = DEPTHS[:, None]) -> np.ndarray:
    return np.exp(-2 * (x - depth) ** 2)


def experiment(depth: np.ndarray) -> np.ndarray:
    """For u and the flux. At x = 15, a = 1 and u′ + u = 0."""
    found = solve_bvp(
        lambda x, y: np.stack([y[1] / diffusion(x), y[0] - source(x, depth)]),
        lambda wall, far: np.array([wall[0], far.sum()]),
        np.linspace(0, 15, 600),
        np.zeros((2, 600)),
    )
    return found.sol(x)[0]


class Diffusion(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        # The network sees a bounded input, so that a has a limit beyond the last sensor.
        depth = 4 * jnp.tanh(x[:, None] / 5 - 0.6)
        waves = jnp.sin(nn.Dense(24, bias_init=nn.initializers.uniform(2 * np.pi))(depth))
        return jnp.exp(nn.Dense(1, kernel_init=nn.initializers.zeros)(waves)[:, 0])


network = Diffusion()
plain = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=64, beta=10.0)
sources = source(np.asarray(plain.nodes))


def solver_for(weights: dict) -> jl.Solver:
    soil = jl.Transport(diffusion=lambda x: network.apply(weights, x), reaction=1.0)
    return plain.replace(operator=soil)


@jax.jit
def step(weights: dict, state: optax.OptState) -> tuple[dict, optax.OptState]:
    slopes = jax.grad(lambda w: jnp.mean((solver_for(w)(sources)(x) - readings) ** 2))(weights)
    updates, state = optimizer.update(slopes, state)
    return optax.apply_updates(weights, updates), state


clean = np.stack([experiment(depth) for depth in DEPTHS])
readings = clean * (1 + NOISE * np.random.default_rng(SEED).standard_normal(clean.shape))
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS), b2=0.99)
weights = network.init(jax.random.key(SEED), x)
state = optimizer.init(weights)
for _ in trange(STEPS, desc="training"):
    weights, state = step(weights, state)

solver, learned = solver_for(weights), network.apply(weights, x)
error, own = np.sqrt(np.mean((learned / diffusion(x) - 1) ** 2)), solver.error(sources).max()
print(f"diffusion error: {error:.4f} (relative, root mean square)")
print(f"solver error: {own:.1e} (its own estimate, which should lie far below the noise)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(x, readings.T, "k.", markersize=2)
left.plot(x, solver(sources)(x).T)
left.set(xlabel="x", ylabel="u", title="Readings and fit")
right.plot(x, diffusion(x), "k--", label="true")
right.plot(x, learned, "C2", label="learned")
right.set(xlabel="x", ylabel="a", title="Diffusion")
right.legend()
save(figure, args.out, "learn_diffusion")
assert error < 0.03
assert own < NOISE / 10
