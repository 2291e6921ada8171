"""The speed of Nagumo's front, for a sweep of its threshold a, on the whole line.

    u″ + c u′ + u (1 − u)(u − a) = 0,    u(−∞) = 1,    u(0) = 1/2,    u(∞) = 0

The speed c is unknown, and the condition at 0 keeps the front from sliding. Huxley's solution is
u = 1/(1 + e^(x/√2)), with c = √2 (1/2 − a).
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)


def front(threshold: float, **options: Any) -> jl.Solution:
    return jl.solve_bvp(
        lambda x, u, c: u[2] + c * u[1] + u[0] * (1 - u[0]) * (u[0] - threshold),
        lambda u, c: u[0] - 0.5,
        start=-np.inf,
        far_left=1.0,
        parameters=0.0,
        **options,
    )


# One search finds the sizes, and the whole sweep reuses them.
first = front(0.3)
sizes = {"n": first.n, "breakpoints": first.breakpoints, "guess": first}
thresholds = np.linspace(0.1, 0.9, 3 if args.quick else 17)
fronts = jax.jit(jax.vmap(lambda a: front(a, **sizes)))(thresholds)

x, speeds = np.linspace(-12, 12, 200), np.sqrt(2) * (0.5 - thresholds)
errors = abs(fronts.parameters - speeds).max(), abs(fronts(x) - 1 / (1 + np.exp(x / 2**0.5))).max()
print(f"speed error: {errors[0]:.1e}")
print(f"shape error: {errors[1]:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
first.plot(x, ax=left).set(xlabel="x − ct", ylabel="u")
right.plot(thresholds, speeds, label="√2 (1/2 − a)")
right.plot(thresholds, fronts.parameters, "ko", label="solve_bvp")
right.set(xlabel="threshold a", ylabel="speed c")
right.legend()
save(figure, args.out, "travelling_front")
assert fronts.converged.all()
assert max(errors) < 1e-9
