"""Locate a buried point source from noisy readings, by gradient descent through `solve`.

A lamp of strength q at the depth p in tissue gives the light

    −u″ + γu = q δ(x − p),    −u′(0) + μ u(0) = 0.

A probe reads u at fixed depths with 1% noise. The readings come from the method of images.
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

GAMMA, MU, POSITION, STRENGTH, NOISE = 0.64, 0.5, 2.3, 1.7, 0.01
SENSORS, STEPS = (12, 200) if args.quick else (24, 600)


def exact(x: np.ndarray) -> np.ndarray:
    k = np.sqrt(GAMMA)
    image = (k - MU) / (k + MU) * np.exp(-k * (x + POSITION))
    return STRENGTH * (np.exp(-k * abs(x - POSITION)) + image) / (2 * k)


# Sensors on one side alone could not tell a deep, strong source from a shallow, weak one.
depths = np.linspace(0, 6, SENSORS)
readings = exact(depths) * (1 + NOISE * np.random.default_rng(0).standard_normal(SENSORS))


@jax.jit
def light(logs: jax.Array) -> jl.Solution:
    """The logarithms keep the source inside the tissue and its strength positive."""
    position, strength = jnp.exp(logs)
    # jit needs an n. A point source is exact at any n, and there is no other forcing to resolve.
    return jl.solve(
        0.0, gamma=GAMMA, bc=jl.Robin(MU, 0.0), n=2, point_sources=[(position, strength)]
    )


def misfit(logs: jax.Array) -> jax.Array:
    return jnp.mean(jnp.log(light(logs)(depths) / readings) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))


@jax.jit
def step(logs: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(misfit)(logs), state)
    return optax.apply_updates(logs, updates), state


logs = guess = jnp.log(jnp.array([0.5, 0.5]))
state = optimizer.init(logs)
for _ in trange(STEPS, desc="descent"):
    logs, state = step(logs, state)

position, strength = np.exp(logs)
print(f"position: {position:.4f} (true {POSITION})")
print(f"strength: {strength:.4f} (true {STRENGTH})")

x = np.linspace(0, 6, 601)
figure, ax = plt.subplots()
ax.plot(x, light(guess)(x), ":", color="grey", label="first guess")
ax.plot(x, light(logs)(x), label="fit")
ax.plot(depths, readings, "k.", label="readings")
ax.axvline(POSITION, color="C3", linestyle="--", linewidth=1, label="true position")
ax.set(xlabel="depth x", ylabel="light u", title=f"A source found at x = {position:.3f}")
ax.legend()
save(figure, args.out, "locate_source")
np.testing.assert_allclose([position, strength], [POSITION, STRENGTH], rtol=1.5 * NOISE)
