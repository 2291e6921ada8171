"""Both branches of Falkner and Skan's boundary layer, and the fold at which it separates.

    f‴ + f f″ + b (1 − f′²) = 0,    f(0) = f′(0) = 0,    f′ → 1

The unknown is u = f − x − p. Integrating the equation gives a check:
f″(0) = (1 + b) ∫ f′ (1 − f′) dx − b p.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
B = -0.1

layers = jl.follow(
    lambda x, u, p, b: u[3] + (x + p + u[0]) * u[2] - b * u[1] * (2 + u[1]),
    lambda u, p, b: [p + u[0], 1 + u[1]],
    span=(1.0, -1.0),
    stop=lambda b, u: u.parameters < (-5 if args.quick else -15),
    order=3,
    parameters=0.0,
)


def shear(u: jl.Solution) -> jax.Array:
    return u.derivative(2)(0.0)


def imbalance(u: jl.Solution) -> jax.Array:
    momentum = -u.parameters - (u.derivative() * u.derivative()).integral()
    return abs(shear(u) - (1 + B) * momentum + B * u.parameters)


forward, backward = layers.at(B)
error = max(imbalance(forward), imbalance(backward))
print(f"separation: {layers.folds.values[0]:.12f}")
print(f"forward shear: {shear(forward):.9f}")
print(f"backward shear: {shear(backward):.9f}")
print(f"error of the momentum balance: {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
layers.plot(shear, ax=left).set(xlabel="pressure gradient b", ylabel="wall shear f″(0)")
x = np.linspace(0, 9, 200)
right.plot(1 + forward.derivative()(x), x, label="attached")
right.plot(1 + backward.derivative()(x), x, label="with backflow")
right.set(xlabel="velocity f′", ylabel="height x", title=f"b = {B}")
right.legend()
save(figure, args.out, "separation")
assert layers.converged.all()
assert error < 1e-9
