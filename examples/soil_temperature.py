"""Recover a soil's diffusivity and the temperature of its surface from buried thermometers.

The soil starts at 10 °C throughout. Three thermometers are read every hour for two days, with noise
of 0.02 °C. The surface's temperature is a spline through one unknown value for every three hours.
The readings come from Duhamel's integral, and owe nothing to jaxlag.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save
from scipy.integrate import quad_vec
from scipy.special import erfc
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

DEEP, DIFFUSIVITY = 10.0, 0.05  # °C, and m² a day
depths, times, knots = np.array([0.04, 0.1, 0.2]), np.arange(1, 49) / 24, np.linspace(0, 2, 17)


def warming(t: np.ndarray) -> np.ndarray:
    """The surface's true rate of warming: a daily wave, and a cold front on the second day."""
    return 12 * np.pi * np.cos(2 * np.pi * t) - 8 / np.cosh(4 * (t - 1.2)) ** 2


def duhamel(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    def earlier(s: float) -> np.ndarray:
        return t * warming(t * (1 - s)) * erfc(x / (2 * np.sqrt(DIFFUSIVITY * t * s)))

    return DEEP + quad_vec(earlier, 0, 1)[0]


readings = duhamel(times[:, None], depths) + np.random.default_rng(0).normal(0, 0.02, (48, 3))


def surface(p: dict[str, jax.Array]) -> jl.Samples:
    return jl.Samples(knots, DEEP + jnp.append(0, p["surface"]))


def soil(p: dict[str, jax.Array]) -> jl.Solution:
    return jl.evolve(
        DEEP,
        times,
        operator=jl.Transport(diffusion=jnp.exp(p["log diffusivity"])),
        bc=lambda t: jl.Dirichlet(surface(p)(t)),
        far_field=DEEP,
        tol=1e-4,
        n=48,
        beta=50.0,
        steps=1,  # one also ends at each reading
    )


def loss(p: dict[str, jax.Array]) -> jax.Array:
    return ((soil(p)(depths) - readings) ** 2).mean()


rounds = 400 if args.quick else 2000
optimizer = optax.adam(optax.cosine_decay_schedule(0.2, rounds))


@jax.jit
def improve(p: dict[str, jax.Array], state: optax.OptState) -> tuple[dict, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(p), state)
    return optax.apply_updates(p, updates), state


p = {"log diffusivity": jnp.log(np.float64(0.02)), "surface": jnp.zeros(len(knots) - 1)}
state = optimizer.init(p)
for _ in trange(rounds, desc="fitting"):
    p, state = improve(p, state)

u, diffusivity, truth = soil(p), np.exp(p["log diffusivity"]), duhamel(times, np.zeros(()))
error = np.sqrt(np.mean((u(0.0) - truth) ** 2))
print(f"diffusivity: {diffusivity:.4f} (the truth is {DIFFUSIVITY})")
print(f"surface error: {error:.3f} (°C, root mean square)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(times, u(np.append(0, depths)), label=[f"{100 * x:.0f} cm" for x in (0, *depths)])
left.plot(times, readings, "k.", times, truth, "k:", markersize=3)
left.set(xlabel="days", ylabel="°C", title="The fit (dots: readings, dotted: the true surface)")
left.legend()
u[5:24:6].plot(np.linspace(0, 0.6, 200), ax=right)
right.set(xlabel="depth in m", ylabel="°C", title="The first day")
save(figure, args.out, "soil_temperature")
assert u.converged.all()
assert abs(diffusivity / DIFFUSIVITY - 1) < 0.02
assert error < 0.1
