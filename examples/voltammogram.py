"""A cyclic voltammogram: the current at an electrode whose potential sweeps down and back.

Two species diffuse in a deep cell. At the electrode one turns into the other, at rates that depend
on the potential by Butler and Volmer's law. The check is the integral equation for the current that
Duhamel's principle gives, solved by the trapezoidal rule.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

DIFFUSION, RATE, SLOPE, BULK = 1e-5, 1e-5, 0.5 / 0.0257, 1e-3
times = np.arange(1, 201) / 100


def potential(t: jax.Array) -> jax.Array:
    return abs(t - 1) - 0.5


def rates(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    return RATE * jnp.exp(-SLOPE * potential(t)), RATE * jnp.exp(SLOPE * potential(t))


def electrode(t: jax.Array, u: jax.Array) -> jax.Array:
    forwards, backwards = rates(t)
    return DIFFUSION * u[1] - jnp.array([1, -1]) * (forwards * u[0, 0] - backwards * u[0, 1])


u = jl.evolve(
    [BULK, 0.0],
    times,
    equation=lambda t, x, u, ut: ut - DIFFUSION * u[2],
    order=(2, 2),
    bc=electrode,
    far_field=[BULK, 0.0],
    tol=1e-6,
)
current = DIFFUSION * u[0].derivative()(0.0)


def by_duhamel(count: int = 4000) -> np.ndarray:
    """The product at the wall is ∫ j(s) ds / √(πD(t − s)), for a flux j that starts near 0."""
    forwards, backwards = np.array(rates(2 * np.arange(count + 1) / count))
    powers = np.maximum(np.arange(-1.0, count + 1), 0) ** 1.5
    weights = 4 / 3 * np.sqrt(2 / count / (np.pi * DIFFUSION)) * np.diff(powers, 2)
    j = np.zeros(count + 1)
    for i in range(1, count + 1):
        both, earlier = forwards[i] + backwards[i], weights[1:i] @ j[i - 1 : 0 : -1]
        j[i] = (forwards[i] * BULK - both * earlier) / (1 + both * weights[0])
    return j[count // 200 :: count // 200]


reference = by_duhamel()
error = abs(current - reference).max() / reference.max()
print(
    f"peak flux: {current.max():.5e} (at a potential of {potential(times[current.argmax()]):.2f})"
)
print(f"difference: {error:.1e} (from the integral equation, relative)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(potential(times), current)
left.plot(potential(times)[::4], reference[::4], "k.", markersize=3)
left.set(xlabel="potential in V", ylabel="flux", title="The sweep (dots: the integral equation)")
u[1, 74::25].plot(np.linspace(0, 0.012, 200), ax=right)
right.set(xlabel="distance from the electrode", ylabel="concentration", title="The product")
save(figure, args.out, "voltammogram")
assert u.converged.all()
assert error < 1e-4
