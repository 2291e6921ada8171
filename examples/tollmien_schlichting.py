"""The wave by which Blasius's boundary layer turns unstable, and where that first happens.

    φ⁗ − 2α²φ″ + α⁴φ = iαR ((U − c)(φ″ − α²φ) − U″φ),    φ(0) = φ′(0) = 0

Lengths are in displacement thicknesses. A wave grows if Im c > 0. At the critical point Im c and
its derivative in α both vanish, and Newton's method finds it from the derivatives of `eigenmodes`.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from matplotlib.colors import CenteredNorm

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
THICKNESS = 1.7207876575205  # in the units of f‴ + f f″/2 = 0
layer = jl.solve_bvp(  # f = y + p + u
    lambda y, u, p: u[3] + THICKNESS**2 / 2 * (y + p + u[0]) * u[2],
    lambda u, p: [p + u[0], 1 + u[1]],
    order=3,
    parameters=0.0,
)
deficit, bend = layer.derivative(), layer.derivative(3)


def wave(alpha: float, reynolds: float, **sizes: float):
    def equation(y, phi, c):
        inviscid = (1 + deficit(y) - c) * (phi[2] - alpha**2 * phi[0]) - bend(y) * phi[0]
        return phi[4] - 2 * alpha**2 * phi[2] + alpha**4 * phi[0] - 1j * alpha * reynolds * inviscid

    return jl.eigenmodes(equation, jl.Dirichlet(0.0, 0.0), order=4, near=0.38, **sizes)


# Grosch and Orszag (1977) give c = 0.36412286 + 0.00795972i here.
known = wave(0.179 * THICKNESS, 580 * THICKNESS)
error = abs(known.values[0] - (0.36412286 + 0.00795972j))
sizes = {"n": known.n // 2, "beta": float(known.beta)}


@jax.jit
def conditions(point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Im c and its derivative in α, and the gradient of Im c."""
    value, slopes = jax.value_and_grad(lambda point: wave(*point, **sizes).values[0].imag)(point)
    return jnp.array([value, slopes[0]]), slopes


point, nudges = np.array([0.3, 500.0]), np.array([1e-5, 1e-2])
for _ in range(5):
    values, slopes = conditions(point)
    bends = [conditions(point + nudge)[0][1] - values[1] for nudge in np.diag(nudges)] / nudges
    point = point - np.linalg.solve(np.array([slopes, bends]), values)
critical = wave(*point)
print(f"error of the known wave: {error:.1e}")
print(f"critical reynolds number: {point[1]:.4f}")
print(f"critical wave number: {point[0]:.5f}")
print(f"critical speed: {critical.values[0].real:.5f}")

count = 4 if args.quick else 14
alphas, numbers = np.linspace(0.2, 0.38, count), np.linspace(400, 1200, count)
growth = [[conditions(np.array([a, r]))[0][0] for r in numbers] for a in alphas]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
y, phi = np.linspace(0, 6, 300), critical.functions[0]
left.plot(1 + deficit(y), y, label="base flow U")
left.plot(abs(phi.derivative()(y)), y, label="disturbance |φ′|")
left.set(xlabel="velocity along the wall", ylabel="height y")
left.legend()
shades = right.contourf(numbers, alphas, growth, 12, cmap="RdBu_r", norm=CenteredNorm())
right.contour(numbers, alphas, growth, [0], colors="k")
right.plot(point[1], point[0], "ko")
right.set(xlabel="Reynolds number R", ylabel="wave number α")
figure.colorbar(shades, label="Im c")
save(figure, args.out, "tollmien_schlichting")
assert known.converged.all()
assert error < 1e-8
assert abs(critical.values[0].imag) < 1e-9
