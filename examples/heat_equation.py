"""Follow ∂u/∂t = D u″ on the half line, and differentiate it in D.

The wall is held at 0, and u starts as x e^(−x²/4). The problem is linear and its data are constant,
so `evolve` takes no steps.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

D, x, times = 0.7, np.linspace(0, 14, 281), np.arange(1.0, 5.0)


def exact(x: np.ndarray, t: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """u and ∂u/∂D."""
    s = 1 + D * t
    u = x * s**-1.5 * np.exp(-(x**2) / (4 * s))
    return u, t * u * (x**2 / (4 * s**2) - 1.5 / s)


def simulate(diffusivity: float) -> jl.Solution:
    medium = jl.Transport(diffusion=diffusivity)
    return jl.evolve(lambda x: exact(x, 0.0)[0], times, operator=medium, bc=jl.Dirichlet(0.0))


found = np.array(jax.jvp(lambda d: simulate(d)(x), (D,), (1.0,)))
truth = np.array(exact(x, times[:, None]))
error, gradient_error = abs(found - truth).max((1, 2)) / abs(truth).max((1, 2))
print(f"solution error: {error:.1e} (relative)")
print(f"gradient error: {gradient_error:.1e} (relative)")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
simulate(D).plot(x, ax=axes[0])
for line, slope in zip(axes[0].lines, found[1], strict=True):
    axes[1].plot(x, slope, color=line.get_color())
for ax, dots in zip(axes, truth, strict=True):
    ax.plot(x[::10], dots.T[::10], "k.", markersize=3)
axes[0].set(title="Temperature (dots: closed form)")
axes[1].set(xlabel="x", ylabel="∂u/∂D", title="Its derivative in the diffusivity")
save(figure, args.out, "heat_equation")
assert max(error, gradient_error) < 1e-8
