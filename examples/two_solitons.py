"""Two solitons of the Korteweg–de Vries equation pass through each other, on the whole line.

    ∂u/∂t + 6 u u′ + u‴ = 0

They keep their shapes, and only their places show that they met. The check is the closed form.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

TOL, SPAN = (1e-3, 0.3) if args.quick else (1e-6, 0.8)
x, times = np.linspace(-10, 10, 501), np.linspace(0, SPAN, 161)


def exact(t: np.ndarray | float, x: np.ndarray) -> np.ndarray:
    """They meet half way through."""
    t = t - SPAN / 2
    top = 3 + 4 * np.cosh(2 * x - 8 * t) + np.cosh(4 * x - 64 * t)
    return 12 * top / (3 * np.cosh(x - 28 * t) + np.cosh(3 * x - 36 * t)) ** 2


u = jl.evolve(
    lambda x: exact(0.0, x),
    times,
    equation=lambda t, x, u, ut: ut + 6 * u[0] * u[1] + u[3],
    order=3,
    start=-np.inf,
    tol=TOL,
    progress=True,
)
error = abs(u(x) - exact(times[:, None], x)).max() / 8
print(f"largest error: {error:.1e} (relative)")
print(f"change in mass: {np.ptp(u.integral(-40.0, 40.0)) / 12:.1e} (relative)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.colorbar(left.pcolormesh(x, times, u(x), cmap="magma"), label="u")
left.set(xlabel="x", ylabel="t", title="The taller one overtakes")
u[::80].plot(x, ax=right)
right.set(xlabel="x", ylabel="u", title="Before, during and after")
save(figure, args.out, "two_solitons")
assert u.converged.all()
assert error < TOL
