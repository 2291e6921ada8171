"""The electric double layer at a charged wall, and its capacitance by `jax.grad`.

    ψ″ = sinh ψ,    ψ(0) = V

Gouy and Chapman's solution is ψ = 4 artanh(tanh(V/4) e^(−x)). The wall's charge is −ψ′(0), and its
derivative in V, the capacitance, is cosh(V/2).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)


def charge(voltage: jax.Array) -> tuple[jax.Array, jl.Solution]:
    psi = jl.solve_bvp(lambda x, u: u[2] - jnp.sinh(u[0]), jl.Dirichlet(voltage), n=96, beta=12.0)
    return -psi.derivative()(0.0), psi


voltages = np.linspace(1, 5, 3 if args.quick else 9)
capacitances, potentials = jax.jit(jax.vmap(jax.grad(charge, has_aux=True)))(voltages)

x = np.linspace(0, 4, 200)
exact = 4 * np.arctanh(np.tanh(voltages[:, None] / 4) * np.exp(-x))
errors = abs(potentials(x) - exact).max(), abs(capacitances / np.cosh(voltages / 2) - 1).max()
print(f"solution error: {errors[0]:.1e}")
print(f"gradient error: {errors[1]:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
potentials.plot(x, ax=left).set(xlabel="distance in Debye lengths", ylabel="potential ψ")
dense = np.linspace(0, 5, 100)
right.plot(dense, np.cosh(dense / 2), label="cosh(V/2)")
right.plot(voltages, capacitances, "ko", label="jax.grad")
right.set(xlabel="wall potential V", ylabel="capacitance")
right.legend()
save(figure, args.out, "double_layer")
assert potentials.converged.all()
assert max(errors) < 1e-9
