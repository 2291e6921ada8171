"""The helium atom by Hartree and Fock, in atomic units.

    −P″/2 + (Y − 2) P/r = εP,    Y″ = −P²/r,    ∫ P² dr = 1

P/r is the orbital of both electrons, and Y/r the potential of one. The virial theorem checks it:
the kinetic energy is minus the total.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)


def equations(r: jax.Array, u: jax.Array, energy: jax.Array) -> list[jax.Array]:
    (orbital, screen), bends = u[0], u[2]
    return [-bends[0] / 2 + ((screen - 2) / r - energy) * orbital, bends[1] + orbital**2 / r]


atom = jl.solve_bvp(
    equations,
    jl.Dirichlet(0.0),
    order=(2, 2),
    far_field=[0, 1],
    guess=lambda r: [4 * r * jnp.exp(-1.7 * r), 1 - jnp.exp(-2 * r)],
    parameters=-1.0,
    integrand=lambda r, u, energy: u[0, 0] ** 2,
    integral=1.0,
)
orbital, screen = atom
slopes = atom.derivative()
kinetic, repulsion = (slopes * slopes).integral()  # by parts, ∫ P² Y/r dr = ∫ Y′² dr
total = 2 * atom.parameters - repulsion
print(f"orbital energy: {atom.parameters:.12f}")
print(f"total energy: {total:.12f}")
print(f"virial error: {abs(kinetic + total):.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
r = np.linspace(0, 5, 300)
left.plot(r, orbital(r), label="helium")
left.plot(r, 32**0.5 * r * np.exp(-2 * r), label="its ion")
left.set(xlabel="radius r", ylabel="orbital P")
left.legend()
right.plot(r, 2 - screen(r))
right.set(xlabel="radius r", ylabel="screened charge 2 − Y")
save(figure, args.out, "helium")
assert atom.converged.all()
assert abs(kinetic + total) < 1e-9
