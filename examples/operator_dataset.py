"""Write 100,000 pairs (f, u) with −u″ + u = f and u(0) = 0, to train a neural operator on.

Each f is a sum of random Gaussian bumps. The pairs are made a chunk at a time and go straight to
forcings.npy and solutions.npy, on the grid in x.npy, so memory does not grow with their number.
Rows of every chunk are read back and checked against the closed form.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from numpy.lib.format import open_memmap
from scipy.special import erfc
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

COUNT, CHUNK = (2_000, 500) if args.quick else (100_000, 2_000)
BUMPS, CHECK_EVERY = 4, 20
LOW, HIGH = (-1.0, 0.0, 0.5), (1.0, 6.0, 1.5)  # A bump's height, centre and width.
x = np.linspace(0, 12, 128)
solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=160, beta=12.0)
on_grid = solver.at(x)


@jax.jit
def forcing(bumps: np.ndarray, x: jax.Array | np.ndarray) -> jax.Array:
    height, centre, width = bumps.T[..., None]
    return (height * jnp.exp(-(((x - centre) / width) ** 2))).sum(0)


def exact(bumps: np.ndarray) -> np.ndarray:
    """∫₀^∞ (e^(−|x − s|) − e^(−x − s)) f(s) ds / 2, in error functions."""
    height, centre, width = bumps.T[..., None]
    d, half = x - centre, width / 2
    left = np.exp(-d) * (erfc(half - d / width) - erfc(half + centre / width))
    right = np.exp(d) * erfc(half + d / width)
    image = np.exp(-x - centre) * erfc(half - centre / width)
    return (height * width * np.sqrt(np.pi) / 4 * np.exp(half**2) * (left + right - image)).sum(0)


f_path, u_path = args.out / "forcings.npy", args.out / "solutions.npy"
np.save(args.out / "x.npy", x)
for path in f_path, u_path:
    open_memmap(path, "w+", np.float64, (COUNT, len(x)))

rng, errors = np.random.default_rng(0), []
for first in trange(0, COUNT, CHUNK, desc="chunks"):
    rows = slice(first, first + CHUNK)
    bumps = rng.uniform(LOW, HIGH, (min(CHUNK, COUNT - first), BUMPS, 3))
    # Mapped afresh for each chunk: a map that stayed open would keep its pages resident.
    open_memmap(f_path, "r+")[rows] = forcing(bumps, x)
    open_memmap(u_path, "r+")[rows] = on_grid(forcing(bumps, solver.nodes))
    stored, truth = open_memmap(u_path, "r")[rows][::CHECK_EVERY], exact(bumps[::CHECK_EVERY])
    errors.extend(abs(stored - truth).max(-1) / abs(truth).max(-1))

f, u = open_memmap(f_path, "r"), open_memmap(u_path, "r")
print(f"pairs: {len(u)} ({(f.nbytes + u.nbytes) / 1e6:.0f} MB, on {len(x)} points)")
print(f"largest error: {np.max(errors):.1e} (relative, over {len(errors)} pairs)")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(x, f[:5].T)
left.set(xlabel="x", ylabel="f", title=f"Five of {COUNT:,} forcings")
right.plot(x, u[:5].T)
right.set(xlabel="x", ylabel="u", title="Their solutions")
save(figure, args.out, "operator_dataset")
assert np.max(errors) < 1e-10
