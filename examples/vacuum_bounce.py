"""The bubble by which a false vacuum decays, and the gradient of its action.

    Φ″ + 3Φ′/r = V′(Φ),    Φ′(0) = 0,    V = Φ²/2 − Φ³/2 + α Φ⁴/8

The action is S = 2π² ∫ r³ (Φ′²/2 + V) dr. Two identities check it. By Derrick's scaling it is half
of its kinetic part, and since it is stationary, dS/dα = 2π² ∫ r³ Φ⁴/8 dr.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
ALPHA = 0.9
r = np.linspace(0, 40, 4001)
shells = 2 * np.pi**2 * r**3 * r[1]


def potential(phi: jax.Array, alpha: float) -> jax.Array:
    return phi**2 / 2 - phi**3 / 2 + alpha * phi**4 / 8


def action(alpha: float) -> tuple[jax.Array, jl.Solution]:
    phi = jl.solve_bvp(
        lambda r, u: u[2] + 3 * u[1] / r - jax.grad(potential)(u[0], alpha),
        jl.Neumann(0.0),
        guess=lambda r: 1.2 * (1 - jnp.tanh((r - 10) / 2)),  # Φ = 0 solves it too
    )
    return shells @ (phi.derivative()(r) ** 2 / 2 + potential(phi(r), alpha)), phi


(value, phi), gradient = jax.value_and_grad(action, has_aux=True)(ALPHA)
errors = (
    abs(value / (shells @ phi.derivative()(r) ** 2 / 4) - 1),
    abs(gradient / (shells @ phi(r) ** 4 / 8) - 1),
)
print(f"centre: {phi(0.0):.12f}")
print(f"action: {value:.6f}")
print(f"gradient: {gradient:.4f}")
print(f"action error: {errors[0]:.1e}")
print(f"gradient error: {errors[1]:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fields = np.linspace(-0.4, 2.8, 200)
left.plot(fields, potential(fields, ALPHA))
left.set(xlabel="field Φ", ylabel="potential V")
phi.plot(r[r < 22], ax=right).set(xlabel="radius r", ylabel="field Φ")
save(figure, args.out, "vacuum_bounce")
assert phi.converged
assert max(errors) < 1e-8
