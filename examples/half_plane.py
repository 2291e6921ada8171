"""Solve −Δu + γu = f on the half plane x > 0, periodic in y, with u given on the wall.

An FFT in y leaves −û″ + (γ + k²) û = f̂ for each wavenumber k, and one call solves them all. The
data come from u = exp(cos(y − x) − x), a slanted plume that does not separate in x and y.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

GAMMA = 0.5
N, POINTS = (96, 32) if args.quick else (192, 128)
y = np.linspace(0, 2 * np.pi, POINTS, endpoint=False)[:, None]


def exact(x: np.ndarray | float, y: np.ndarray) -> np.ndarray:
    return np.exp(np.cos(y - x) - x)


def forcing(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    sin, cos = np.sin(y - x), np.cos(y - x)
    return (GAMMA - (sin - 1) ** 2 - sin**2 + 2 * cos) * exact(x, y)


# The wavenumbers are the batch axis, of γ + k², of the wall values and of the forcing alike.
k = np.arange(POINTS // 2 + 1)
wall = jnp.fft.rfft(exact(0.0, y[:, 0]))
solver = jl.Solver(gamma=GAMMA + k**2, bc=jl.Dirichlet(wall), n=N, beta=8.0)
modes = solver(lambda x: jnp.fft.rfft(forcing(x, y), axis=0))

x = np.linspace(0, 30, 1201)
u = np.asarray(jnp.fft.irfft(modes(x), POINTS, axis=0))
errors = abs(u - exact(x, y))
print(f"wavenumbers: {len(modes)} (of degree {N} in x)")
print(f"largest error: {errors.max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
near = x <= 4
figure.colorbar(left.contourf(x[near], y[:, 0], u[:, near], levels=14), label="u")
left.set(xlabel="x", ylabel="y", title="The solution near the wall")
right.semilogy(x, errors.max(0))
right.set(xlabel="x", ylabel="largest error over y", title="Against the closed form")
save(figure, args.out, "half_plane")
assert errors.max() < 1e-9
