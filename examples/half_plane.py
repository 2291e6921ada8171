"""Solve Poisson's problem −Δu = f on the half plane x > 0, periodic in y, with u given on the wall.

An FFT in y leaves −û″ + k² û = f̂ for each wavenumber k, and one call solves them all. The mean, at
k = 0, stays bounded but does not decay. The data come from u = exp(cos(y − x) − x) + 1 − exp(−x),
a slanted plume that does not separate in x and y, and that levels off at 1.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

POINTS = 32 if args.quick else 128
y = np.linspace(0, 2 * np.pi, POINTS, endpoint=False)[:, None]


def plume(x: np.ndarray | float) -> np.ndarray:
    return np.exp(np.cos(y - x) - x)


def modes(x: np.ndarray) -> np.ndarray:
    """The Fourier transform of f in y."""
    sin, cos = np.sin(y - x), np.cos(y - x)
    return np.fft.rfft((2 * cos - (sin - 1) ** 2 - sin**2) * plume(x) + np.exp(-x), axis=0)


# The wavenumbers are the batch axis, of γ = k², of the wall values and of the forcing alike.
k = np.arange(POINTS // 2 + 1)
wall = jl.Dirichlet(np.fft.rfft(plume(0.0)[:, 0]))
# The high modes add next to nothing to u, so an absolute tolerance is all that they need.
solver = jl.choose_solver(modes, gamma=k**2, bc=wall, tol=1e-10, atol=1e-10)

x = np.linspace(0, 30, 1201)
u = np.asarray(jnp.fft.irfft(solver.at(x)(modes), POINTS, axis=0))
errors = abs(u - (plume(x) + 1 - np.exp(-x)))
print(f"wavenumbers: {len(k)} (of degree {solver.n} in x)")
print(f"largest error: {errors.max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
near = x <= 4
figure.colorbar(left.contourf(x[near], y[:, 0], u[:, near], levels=14), label="u")
left.set(xlabel="x", ylabel="y", title="The solution near the wall")
right.semilogy(x, errors.max(0))
right.set(xlabel="x", ylabel="largest error over y", title="Against the closed form")
save(figure, args.out, "half_plane")
assert errors.max() < 1e-9
