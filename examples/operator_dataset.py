"""Write 100,000 triples (a, f, u) with −(a u′)′ + u = f and u(0) = 0, to train a neural operator.

log a and f are sums of random Gaussian bumps. The triples are made a chunk at a time and go to
diffusions.npy, forcings.npy and solutions.npy, on the grid in x.npy, so memory does not grow with
their number. `solver.error` watches every row, and SciPy solves one row of each chunk again.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from numpy.lib.format import open_memmap
from scipy.integrate import solve_bvp
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

COUNT, CHUNK = (1_000, 500) if args.quick else (100_000, 2_000)
BUMPS, LOW, HIGH = 3, (-0.5, 0.0, 0.8), (0.5, 6.0, 2.0)  # A bump's height, centre and width.
x = np.linspace(0, 12, 128)
solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=160, beta=14.0)


def total(bumps, x, xp=jnp):
    height, centre, width = bumps.T[..., None]
    return (height * xp.exp(-(((x - centre) / width) ** 2))).sum(0)


@jax.jit
def triples(in_a: np.ndarray, in_f: np.ndarray) -> tuple[list[jax.Array], jax.Array]:
    operator = jl.Transport(diffusion=lambda x: jnp.exp(total(in_a, x)), reaction=1.0)
    own, f = solver.replace(operator=operator), total(in_f, solver.nodes)
    return [operator.diffusion(x), total(in_f, x), own(f)(x)], own.error(f)


def by_scipy(in_a: np.ndarray, in_f: np.ndarray) -> np.ndarray:
    """For u and the flux. At x = 20 the bumps are gone, and u′ + u = 0."""

    def slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([y[1] / np.exp(total(in_a, x, np)), y[0] - total(in_f, x, np)])

    mesh = np.linspace(0, 20, 2000)
    found = solve_bvp(slopes, lambda y, z: np.array([y[0], z.sum()]), mesh, np.zeros((2, 2000)))
    return found.sol(x)[0]


paths = [args.out / f"{name}.npy" for name in ("diffusions", "forcings", "solutions")]
np.save(args.out / "x.npy", x)
for path in paths:
    open_memmap(path, "w+", np.float64, (COUNT, len(x)))

rng, estimates, errors = np.random.default_rng(0), [], []
for first in trange(0, COUNT, CHUNK, desc="chunks"):
    bumps = rng.uniform(LOW, HIGH, (2, CHUNK, BUMPS, 3))
    arrays, estimate = triples(*bumps)
    for path, array in zip(paths, arrays, strict=True):
        # Mapped afresh for each chunk: a map that stayed open would keep its pages resident.
        open_memmap(path, "r+")[first : first + CHUNK] = array
    worst = int(estimate.argmax())
    stored, truth = open_memmap(paths[-1], "r")[first + worst], by_scipy(*bumps[:, worst])
    estimates.append(estimate[worst])
    errors.append(abs(stored - truth).max() / abs(truth).max())

arrays = [open_memmap(path, "r") for path in paths]
print(f"triples: {len(arrays[0])} ({3 * arrays[0].nbytes / 1e6:.0f} MB, on {len(x)} points)")
print(f"largest estimate: {np.max(estimates):.1e} (of the relative error, over all of them)")
print(f"largest error: {np.max(errors):.1e} (against SciPy, for the worst of each chunk)")

figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for axes, array, name in zip(panels, arrays, "afu", strict=True):
    axes.plot(x, array[:5].T)
    axes.set(xlabel="x", ylabel=name)
figure.suptitle(f"Five of {COUNT:,} triples")
save(figure, args.out, "operator_dataset")
assert np.max(estimates) < 1e-6
assert np.max(errors) < 1e-7
