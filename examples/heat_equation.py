"""Step ∂u/∂t = D u″ on the half line inside `lax.scan`, and differentiate it in D.

The wall is held at 0, and u starts as x e^(−x²/4). The scheme is the L-stable, fourth-order SDIRK
of Hairer and Wanner. Each of its five stages solves U − a dt D U″ = R, with one γ = 1/(a dt D) for
all. R is an `Expansion` at the solver's own β, so nothing is sampled and a stage costs O(n).
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from tqdm import tqdm

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

D, BETA, END = 0.7, 5.0, 4
N, STEPS = (64, 20) if args.quick else (96, 200)  # STEPS for each unit of time.
DIAGONAL = 1 / 4
BELOW_DIAGONAL = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)


def exact(x: np.ndarray, t: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """u and ∂u/∂D."""
    s = 1 + D * t
    u = x * s**-1.5 * np.exp(-(x**2) / (4 * s))
    return u, t * u * (x**2 / (4 * s**2) - 1.5 / s)


def simulate(diffusivity: float) -> jl.Expansion:
    """u at t = 1, …, END, as a batch."""
    gamma = STEPS / (DIAGONAL * diffusivity)
    solver = jl.Solver(gamma=gamma, bc=jl.Dirichlet(0.0), n=N, beta=BETA)

    def step(u: jl.Expansion, index: jax.Array) -> tuple[jl.Expansion, jl.Expansion]:
        jax.debug.callback(lambda _: bar.update(), index)
        increments: list[jl.Expansion] = []
        for row in BELOW_DIAGONAL:
            known = u + sum(a * k for a, k in zip(row, increments, strict=True))
            stage = solver(gamma * known)
            increments.append((stage - known) / DIAGONAL)
        # The scheme is stiffly accurate: its last stage is the new u.
        return stage, stage

    return jax.lax.scan(step, initial, np.arange(END * STEPS))[1][STEPS - 1 :: STEPS]


initial = jl.project(lambda x: exact(x, 0.0)[0], N, beta=BETA)
x, times = np.linspace(0, 14, 281), np.arange(1, END + 1)
with tqdm(total=END * STEPS, desc="steps") as bar:
    # With one input and many outputs, forward mode gives all of ∂u/∂D in one pass.
    found = np.array(jax.jit(lambda d: jax.jvp(lambda d: simulate(d)(x), (d,), (1.0,)))(D))
    jax.effects_barrier()

truth = np.array(exact(x, times[:, None]))
error, gradient_error = abs(found - truth).max((1, 2)) / abs(truth).max((1, 2))
print(f"solution error: {error:.1e} (relative)")
print(f"gradient error: {gradient_error:.1e} (relative)")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, curves, dots in zip(axes, found, truth, strict=True):
    ax.plot(x, curves.T, label=[f"t = {t}" for t in times])
    ax.plot(x[::10], dots.T[::10], "k.", markersize=3)
axes[0].set(xlabel="x", ylabel="u", title="Temperature (dots: closed form)")
axes[1].set(xlabel="x", ylabel="∂u/∂D", title="Its derivative in the diffusivity")
axes[0].legend()
save(figure, args.out, "heat_equation")
assert error < 1e-6
assert gradient_error < 1e-6
