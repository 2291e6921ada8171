"""Draw the README's picture: a batch, a nonlinear problem, bound states and a problem in time."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from scipy.special import erfc

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
figure, axes = plt.subplots(1, 4, figsize=(11, 2.7), layout="constrained")
x = np.linspace(0, 8, 300)

rates = np.linspace(1.2, 4, 4096)[:, None]
solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=48, beta=4.0)
batch = np.asarray(solver(lambda x: jnp.exp(-rates * x))(x))
axes[0].set_prop_cycle(color=plt.cm.viridis(np.linspace(0, 0.9, 16)))
axes[0].plot(x, batch[::256].T, linewidth=1)
axes[0].set(title="4,096 forcings at once", xlabel="x")

atom = jl.solve_bvp(lambda x, u: u[2] - abs(u[0]) ** 1.5 / jnp.sqrt(x), jl.Dirichlet(1.0))
far = np.geomspace(1e-2, 1e4, 300)
axes[1].loglog(far, atom(far))
axes[1].set(title="The Thomas–Fermi atom", xlabel="radius")

hydrogen = jl.eigensolve(lambda r: -2 / r, bc=jl.Dirichlet(0.0), k=4)
axes[2].plot(6 * x, hydrogen.functions(6 * x).T)
axes[2].set(title="The states of hydrogen", xlabel="radius")

times = np.array([0.1, 0.5, 2.0, 6.0])
heat = jl.evolve(0.0, times, gamma=0.0, bc=jl.Dirichlet(1.0))
heat.plot(x, ax=axes[3]).set(title="Heat enters a solid", xlabel="depth", ylabel="")

for ax in axes:
    ax.spines[["top", "right"]].set_visible(False)
save(figure, args.out, "overview")

error = max(
    abs(batch - (np.exp(-x) - np.exp(-rates * x)) / (rates**2 - 1)).max(),
    abs(atom.derivative()(0.0) + 1.588071022611375),
    abs(hydrogen.values + 1 / np.arange(1, 5) ** 2).max(),
    abs(heat(x) - erfc(x / (2 * np.sqrt(times[:, None])))).max(),
)
print(f"largest error: {error:.1e}")
assert error < 1e-9
