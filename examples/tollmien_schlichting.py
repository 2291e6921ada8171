"""The wave by which Blasius's boundary layer turns unstable, and where that first happens.

    φ⁗ − 2α²φ″ + α⁴φ = iαR ((U − c)(φ″ − α²φ) − U″φ),    φ(0) = φ′(0) = 0

Lengths are in displacement thicknesses. A wave grows if Im c > 0. On the neutral curve c is real,
and it and α are the unknowns at each R. The critical point is that curve's fold.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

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


def equation(y: jax.Array, phi: jax.Array, wave: jax.Array, reynolds: float) -> jax.Array:
    c, alpha = wave
    inviscid = (1 + deficit(y) - c) * (phi[2] - alpha**2 * phi[0]) - bend(y) * phi[0]
    return phi[4] - 2 * alpha**2 * phi[2] + alpha**4 * phi[0] - 1j * alpha * reynolds * inviscid


def mode(alpha: float, reynolds: float):
    return jl.eigenmodes(
        lambda y, phi, c: equation(y, phi, (c, alpha), reynolds),
        jl.Dirichlet(0.0, 0.0),
        order=4,
        near=0.38,
    )


# Grosch and Orszag (1977) give c = 0.36412286 + 0.00795972i here.
error = abs(mode(0.179 * THICKNESS, 580 * THICKNESS).values[0] - (0.36412286 + 0.00795972j))

alpha, reynolds = (0.26, 560.0) if args.quick else (0.14, 2000.0)
first = mode(alpha, reynolds)
shape = first.functions[0]
neutral = jl.follow(
    equation,
    # A real condition keeps the unknowns real. φ″(0) = 1 fixes the size and the phase.
    lambda phi, wave, reynolds: [phi[0], phi[1], phi[2].real - 1, phi[2].imag],
    span=(reynolds, 0),
    order=4,
    guess=shape / shape.derivative(2)(0.0),
    parameters=[first.values[0].real, alpha],
)
critical = neutral.folds
(speed, number), phi = critical.parameters[0], critical.solutions[0]
growth = mode(number, critical.values[0]).values[0].imag
print(f"error of the known wave: {error:.1e}")
print(f"critical reynolds number: {critical.values[0]:.6f}")
print(f"critical wave number: {number:.6f}")
print(f"critical speed: {speed:.6f}")
print(f"growth there: {growth:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
y = np.linspace(0, 6, 300)
disturbance = abs(phi.derivative()(y))
left.plot(1 + deficit(y), y, label="base flow U")
left.plot(disturbance / disturbance.max(), y, label="disturbance |φ′|")
left.set(xlabel="velocity along the wall", ylabel="height y")
left.legend()
neutral.plot(lambda u: u.parameters[1], ax=right)
right.set(xlabel="Reynolds number R", ylabel="wave number α", title="Waves grow inside the curve")
save(figure, args.out, "tollmien_schlichting")
assert neutral.converged.all()
assert error < 1e-8
assert abs(growth) < 1e-9
