"""Find two layers of ground from buried thermometers, with error bars.

A table holds three weeks of hourly temperatures: at the surface, and at three depths with noise of
0.02 °C. Gauss and Newton's method fits each layer's diffusivity and the depth at which they meet.
The readings come from the method of images, and owe nothing to jaxlag.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import options, save
from scipy.optimize import least_squares
from scipy.special import erfc

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

DEEP, NOISE, DEPTHS = 10.0, 0.02, [0.05, 0.12, 0.3]  # °C, °C and m
truth = pd.Series({"upper diffusivity": 0.03, "lower diffusivity": 0.08, "depth": 0.18})


def ramp(t: np.ndarray, x: float) -> np.ndarray:
    """The warming at a depth under a surface that warms by one degree a day."""
    upper, lower, depth = truth
    k, echo = np.arange(60)[:, None], (lower**0.5 - upper**0.5) / (lower**0.5 + upper**0.5)

    def image(distance: np.ndarray) -> np.ndarray:
        z = distance / (2 * np.sqrt(upper * t))
        return echo**k * t * ((1 + 2 * z * z) * erfc(z) - 2 * z * np.exp(-z * z) / np.pi**0.5)

    if x < depth:
        return (image(2 * k * depth + x) - echo * image(2 * (k + 1) * depth - x)).sum(0)
    return (1 - echo) * image((2 * k + 1) * depth + (x - depth) * (upper / lower) ** 0.5).sum(0)


random, days = np.random.default_rng(0), np.arange(505) / 24
surface = 5 * np.sin(2 * np.pi * days) + np.append(0, random.normal(0, 0.3, 504)).cumsum()
bends = np.diff(24 * np.diff(surface), prepend=0)
buried = {x: np.append(0, np.convolve(bends, ramp(days[1:], x))[:504]) for x in DEPTHS}
table = DEEP + pd.DataFrame(
    {0.0: surface} | buried, pd.date_range("2026-05-01", periods=505, freq="h")
)
table[DEPTHS] += random.normal(0, NOISE, (505, 3))

t = ((table.index - table.index[0]) / pd.Timedelta(days=1)).to_numpy()
above, readings = table[0.0].to_numpy(), table[DEPTHS].to_numpy()


def ground(p: jax.Array, **sizes: object) -> jl.Solution:
    return jl.evolve(
        DEEP,
        t,
        operator=jl.Transport(diffusion=lambda x: jnp.where(x < p[2], p[0], p[1])),
        bc=lambda time: jl.Dirichlet(jnp.interp(time, t, above)),
        far_field=DEEP,
        atol=1e-4,
        **sizes,
    )


def misfits(p: jax.Array) -> jax.Array:
    """The first edge moves with the interface, and the others only split the ground below it."""
    u = ground(p, n=12, beta=10.0, steps=504, breakpoints=jnp.array([p[2], 0.6, 2.0]))
    return ((u(jnp.array(DEPTHS)) - readings) / NOISE).ravel()


bounds = [0.005, 0.005, 0.05], [0.3, 0.3, 0.5]
fit = least_squares(jax.jit(misfits), [0.05, 0.06, 0.25], jax.jit(jax.jacfwd(misfits)), bounds)
found = pd.DataFrame({"value": fit.x, "bar": np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) ** 0.5})
for name, true, (value, bar) in zip(truth.index, truth, found.to_numpy(), strict=True):
    print(f"{name}: {value:.5f} ± {bar:.5f} (the truth is {true})")
u = ground(fit.x)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(t[:121], u[:121](np.append(0, DEPTHS)), label=[f"{100 * x:.0f} cm" for x in table])
left.plot(t[:121:2], readings[:121:2], "k.", markersize=2)
left.set(xlabel="days", ylabel="°C", title="The first five days (dots: readings)")
left.legend()
u[96:120:6].plot(np.linspace(0, 0.6, 300), ax=right)
right.axvline(fit.x[2], color="k", linestyle=":")
right.set(xlabel="depth in m", ylabel="°C", title="The fifth day (dotted: the interface)")
save(figure, args.out, "layered_ground")
assert u.converged.all()
assert (abs(fit.x - truth.to_numpy()) < 3 * found.bar.to_numpy()).all()
