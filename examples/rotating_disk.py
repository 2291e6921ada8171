"""Von Kármán's flow over a rotating disk, a system of three fields.

    F″ = F² − G² + HF′,    G″ = 2FG + HG′,    H′ = −2F,    F(0) = H(0) = 0,    G(0) = 1

The disk draws fluid in from afar, so H tends to an unknown p. The third field is h = H − p.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

KNOWN_SLOPES = [0.510232618867, -0.615922014399]


def equation(x: jax.Array, u: jax.Array, p: jax.Array) -> list[jax.Array]:
    (f, g, h), (df, dg, dh), (ddf, ddg, _) = u
    return [ddf - f**2 + g**2 - (p + h) * df, ddg - 2 * f * g - (p + h) * dg, dh + 2 * f]


def wall(u: jax.Array, p: jax.Array) -> list[jax.Array]:
    f, g, h = u[0]
    return [f, g - 1, p + h]


flow = jl.solve_bvp(equation, wall, order=(2, 2, 1), parameters=0.0)
slopes = flow.derivative()(0.0)[:2]
error = abs(slopes - np.array(KNOWN_SLOPES)).max()
print(f"inflow: {-flow.parameters:.10f}")
print(f"largest error: {error:.1e}")

x = np.linspace(0, 8, 200)
radial, swirl, axial = flow(x)
figure, ax = plt.subplots()
ax.plot(x, radial, label="radial F")
ax.plot(x, swirl, label="swirl G")
ax.plot(x, -(axial + flow.parameters), label="inflow −H")
ax.set(xlabel="height x", ylabel="velocity")
ax.legend()
save(figure, args.out, "rotating_disk")
assert flow.converged.all()
assert error < 1e-9
