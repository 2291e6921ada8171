"""Write 10,000 solutions of Burgers' equation to disk, as data for learning an operator.

    ∂u/∂t + u u′ = ν u″,    u(0, t) = 0

Each has a viscosity and a start of its own. A few extreme members choose the sizes, and the rest go
through one compiled call in chunks. The Cole–Hopf transform gives every one in closed form.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from tqdm import tqdm

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

TOL, (COUNT, CHUNK) = 1e-7, (40, 20) if args.quick else (10_000, 250)
times, x = np.array([0.25, 0.5, 1.0]), np.linspace(0, 10, 128)
low, high = np.array([0.3, 1.0, 0.5]), np.array([0.6, 8.0, 1.0])


def exact(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
    """u = −2νφ′/φ, where φ is 1 plus a hump that obeys the heat equation."""
    viscosity, height, age = (p[..., i, None] for i in range(3))
    spread = age + viscosity * t
    hump = height * jnp.sqrt(age / spread) * jnp.exp(-(x**2) / (4 * spread))
    return viscosity * x / spread * hump / (1 + hump)


def solve(p: jax.Array, **sizes: object) -> jl.Solution:
    return jl.evolve(
        lambda x: exact(p, 0.0, x),
        times,
        operator=jl.Transport(diffusion=p[:, :1]),
        bc=jl.Dirichlet(0.0),
        forcing=lambda t, x, u: -u[0] * u[1],
        tol=TOL,
        **sizes,
    )


extremes = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, high, low)
corners = solve(extremes)


@jax.jit
def chunk(p: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    u = solve(p, n=corners.n, beta=corners.beta, steps=corners.steps)
    values, truth = u(x), exact(p[:, None], times[:, None], x)
    return values, u.converged, abs(values - truth).max(-1) / truth.max(-1)


p = np.random.default_rng(0).uniform(low, high, (COUNT, 3))
chunks = [jax.device_get(chunk(part)) for part in tqdm(np.split(p, COUNT // CHUNK), "chunks")]
values, converged, errors = map(np.concatenate, zip(*chunks, strict=True))
path = args.out / "burgers.npz"
np.savez(path, x=x, t=times, viscosity=p[:, 0], u0=exact(p, 0.0, x), u=values)
print(f"solutions: {converged.all(-1).sum()} converged, in {path}")
print(f"largest error: {errors.max():.1e} (relative)")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained", sharey=True)
for ax, member in zip(axes, (0, 2, 7), strict=True):
    ax.plot(x, exact(extremes[member], 0.0, x), "k:")
    corners[member].plot(x, ax=ax)
figure.suptitle("Three corners of the family (dotted: the start)")
save(figure, args.out, "burgers_dataset")
assert converged.all()
assert errors.max() < TOL
