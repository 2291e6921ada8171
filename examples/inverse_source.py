"""Learn the source f and the rate γ in −u″ + γu = f from readings of u with 1% noise.

f is a Flax NNX network, trained through the solver with optax. One experiment cannot fix γ,
because γ + c and f + cu give the same u. So the same source is read twice, with the wall held at 0
and at 1: the two differ by e^(−√γ x) whatever f is. The readings come from adaptive quadrature of
the Green's function.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save
from flax import nnx
from scipy.integrate import quad
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

GAMMA, WALLS, NOISE, SEED = 2.0, np.array([0.0, 1.0]), 0.01, 0
SENSORS, STEPS = (100, 1200) if args.quick else (200, 4000)


def source(x: np.ndarray | float) -> np.ndarray:
    return 2 * np.exp(-2 * (x - 1.2) ** 2) + np.exp(-((x - 3.5) ** 2))


def response(x: float) -> np.ndarray:
    k = np.sqrt(GAMMA)
    inside = quad(
        lambda s: (np.exp(-k * abs(x - s)) - np.exp(-k * (x + s))) * source(s), 0, 12, points=[x]
    )
    return inside[0] / (2 * k) + WALLS * np.exp(-k * x)


class Model(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(1, 32, bias_init=nnx.initializers.uniform(2 * np.pi), rngs=rngs)
        self.output = nnx.Linear(32, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.log_gamma = nnx.Param(jnp.zeros(()))

    def source(self, x: jax.Array) -> jax.Array:
        waves = jnp.sin(self.hidden(2 * x[:, None] - 6))
        # The envelope makes f decay, as the half line requires, beyond the last sensor.
        return self.output(waves)[:, 0] * jnp.exp(-((x / 6) ** 4))

    def __call__(self, x: np.ndarray) -> jax.Array:
        gamma = jnp.exp(self.log_gamma[...])
        return jl.Solver(gamma=gamma, bc=jl.Dirichlet(WALLS), n=64, beta=8.0)(self.source)(x)


@nnx.jit
def step(model: Model, optimizer: nnx.Optimizer) -> None:
    optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(x) - readings) ** 2))(model))


x = np.linspace(0.05, 6, SENSORS)
clean = np.stack([response(point) for point in x], axis=-1)
readings = clean * (1 + NOISE * np.random.default_rng(SEED).standard_normal(clean.shape))
model = Model(nnx.Rngs(SEED))
schedule = optax.cosine_decay_schedule(0.03, STEPS)
optimizer = nnx.Optimizer(model, optax.adam(schedule, b2=0.99), wrt=nnx.Param)
for _ in trange(STEPS, desc="training"):
    step(model, optimizer)

gamma, learned = np.exp(model.log_gamma[...]), model.source(jnp.asarray(x))
error = np.linalg.norm(learned - source(x)) / np.linalg.norm(source(x))
print(f"gamma: {gamma:.4f} (true {GAMMA})")
print(f"source error: {error:.4f} (relative, root mean square)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(x, readings.T, "k.", markersize=3)
left.plot(x, model(x).T, label=[f"u(0) = {wall:g}" for wall in WALLS])
left.set(xlabel="x", ylabel="u", title="Readings and fit")
right.plot(x, source(x), "k--", label=f"true, γ = {GAMMA:g}")
right.plot(x, learned, "C2", label=f"learned, γ = {gamma:.3f}")
right.set(xlabel="x", ylabel="f", title="Source")
left.legend()
right.legend()
save(figure, args.out, "inverse_source")
assert abs(gamma / GAMMA - 1) < 0.05
assert error < 0.1
