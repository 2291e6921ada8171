"""A particle that tunnels between two wells.

    −u″ + (x² − a²)² u = λu    on the whole line

The two lowest levels differ by about 16 √(2a⁵/π) e^(−4a³/3), the instanton's splitting, and a
particle that starts in one well is in the other after the time π over that. The levels are checked
against the half line's even and odd states, and their gradient by Hellmann and Feynman's theorem.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
GAP, x = 1.8, np.linspace(-5, 5, 1001)


def potential(x: jax.Array, a: float) -> jax.Array:
    return (x**2 - a**2) ** 2


def splitting(a: float) -> tuple:
    states = jl.eigensolve(lambda x: potential(x, a), bc=None, start=-jnp.inf, k=2)
    return states.values[1] - states.values[0], states


(split, states), slope = jax.value_and_grad(splitting, has_aux=True)(GAP)
even, odd = states.functions(x)
walls = jl.Neumann(0.0), jl.Dirichlet(0.0)
halves = np.concatenate([jl.eigensolve(lambda x: potential(x, GAP), bc=bc).values for bc in walls])
moved = states.functions[1] * states.functions[1] - states.functions[0] * states.functions[0]
force = jl.approximate(lambda x: -4 * GAP * (x**2 - GAP**2) * moved(x), start=-np.inf).integral()
errors = (
    abs(states.values / halves - 1).max(),
    abs(slope / force - 1),
)
print(f"splitting: {split:.10f}")
print(f"tunnelling time: {np.pi / split:.4f}")
print(f"level error: {errors[0]:.1e}")
print(f"gradient error: {errors[1]:.1e}")

gaps = np.linspace(1.3, 2.6, 3 if args.quick else 14)
splits = np.array([splitting(a)[0] for a in gaps])
instanton = 16 * np.sqrt(2 * gaps**5 / np.pi) * np.exp(-4 * gaps**3 / 3)
print(f"share of the instanton: {splits[-1] / instanton[-1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for turn, label in (0, "at the start"), (0.25, "halfway"), (0.5, "after tunnelling"):
    left.plot(x, abs(even + odd * np.exp(2j * np.pi * turn)) ** 2 / 2, label=label)
left.plot(x, potential(x, GAP) / GAP**4, "k:", label="V, scaled")
left.set(xlim=(-3.5, 3.5), ylim=(0, 1.6), xlabel="x", ylabel="probability density")
left.legend(ncols=2)
right.semilogy(gaps, splits, "o", label="jaxlag")
right.semilogy(gaps, instanton, label="instanton")
right.set(xlabel="half the distance between the wells, a", ylabel="splitting")
right.legend()
save(figure, args.out, "double_well")
assert states.converged.all()
assert max(errors) < 1e-8
assert 0.9 < splits[-1] / instanton[-1] < 1
