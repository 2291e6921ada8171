"""Blasius's boundary layer, and then a Falkner–Skan sweep over the pressure gradient b.

    f‴ + f f″ + b (1 − f′²) = 0,    f(0) = f′(0) = 0,    f′ → 1

f grows like x + p for an unknown p, so the unknowns are p and the decaying part u = f − x − p.
"""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

# The wall shear f″(0) of Blasius's flat plate, Homann's stagnation point and Hiemenz's.
KNOWN = {0.0: 0.3320573362151963 * 2**0.5, 0.5: 0.9276800398, 1.0: 1.2325876568}


def layer(b: Any, **settings: Any) -> jl.Solution:
    return jl.solve_bvp(
        lambda x, u, p: u[3] + (x + p + u[0]) * u[2] - b * u[1] * (2 + u[1]),
        lambda u, p: [p + u[0], 1 + u[1]],
        order=3,
        **settings,
    )


blasius = layer(0.0, parameters=0.0)
print(f"blasius shear: {blasius.derivative(2)(0.0):.12f}")

# Every member starts from the first solution, and uses its β.
gradients = jnp.linspace(0, 2, 9 if args.quick else 257)
sweep = jax.jit(jax.vmap(lambda b: layer(b, guess=blasius, parameters=blasius.parameters, n=48)))
layers = sweep(gradients)
shears = layers.derivative(2)(0.0)
error = max(abs(shears[gradients == b][0] - shear) for b, shear in KNOWN.items())
print(f"largest error: {error:.1e}")

x = np.linspace(0, 5, 200)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for i in range(0, len(gradients), len(gradients) // 4):
    left.plot(x, 1 + layers[i].derivative()(x), label=f"b = {gradients[i]:g}")
left.set(xlabel="x", ylabel="velocity f′")
left.legend()
right.plot(gradients, shears)
right.plot(list(KNOWN), list(KNOWN.values()), "ko", label="known values")
right.set(xlabel="pressure gradient b", ylabel="wall shear f″(0)")
right.legend()
save(figure, args.out, "boundary_layers")
assert layers.converged.all()
assert error < 1e-9
