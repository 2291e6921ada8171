"""The errors of `jl.Solver` on a family, in the paper's three norms, and their slopes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from families import GAMMA, Family, condition

import jaxlag as jl

NORMS = ("l2", "h1", "weighted")

FIT_FROM = 128
"""Slopes are fitted from this N on: (h + x)⁻ʰ is a power law only where x is far above h."""


@functools.partial(jax.jit, static_argnums=0)
def sample(family: Family, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """u, u′ and f at x, each with shape `(len(family.powers), len(x))`."""

    def at(x: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        u, slope = family.exact(x, h), jax.grad(family.exact)
        return u, slope(x, h), GAMMA * u - jax.grad(slope)(x, h)

    return jnp.vectorize(at)(x, family.powers[:, None])


def measure(family: Family, n: int, *, discrete: bool = True) -> np.ndarray:
    """The errors at degree n, with shape `(norm, curve)`. A curve is one β or one h.

    Discrete errors are the paper's: sums over the solver's own 2n + 1 Gauss nodes. The others are
    integrals over the whole half line.
    """
    curves = []
    for beta in family.betas:
        solver = jl.Solver(gamma=GAMMA, bc=condition(family.wall), n=n, beta=beta, check=False)
        u_n = solver(sample(family, solver.nodes)[2])
        x, weights = jl.gauss_laguerre(2 * n + 1, beta=beta) if discrete else fine_rule()
        u, slope, _ = sample(family, x)
        squares = np.subtract(u, u_n(x)) ** 2
        slope_squares = np.subtract(slope, u_n.derivative()(x)) ** 2
        weighted = squares / (family.weight_shift + np.asarray(x))
        integrands = np.array([squares, squares + slope_squares, weighted])
        curves.append(np.sqrt(integrands @ np.asarray(weights)))
    return np.concatenate(curves, axis=1)


@functools.cache
def fine_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, ∞) that resolve the error up to n = 512 at β = 4."""
    # Laguerre functions oscillate evenly in √x. The panels end at twice the basis's reach.
    root_end, panels = 32.0, 512
    t, w = np.polynomial.legendre.leggauss(16)
    s = ((np.arange(panels)[:, None] + (t + 1) / 2) / panels).ravel()
    ds = np.tile(w / (2 * panels), panels)
    # Past them only the decaying u is left, and x = end / s brings it onto the same panels.
    end = root_end**2
    return np.append(end * s**2, end / s), np.append(2 * end * s * ds, end / s**2 * ds)


def fitted_slopes(degrees: tuple[int, ...], errors: np.ndarray) -> np.ndarray:
    """Least-squares slopes of log error against log N, for errors of shape `(N, norm, curve)`.

    A sweep with fewer than two degrees from `FIT_FROM` on is fitted on its last two.
    """
    n = np.array(degrees)
    kept = n >= min(FIT_FROM, n[-2])
    logs = np.log(errors[kept]).reshape(kept.sum(), -1)
    return np.polyfit(np.log(n[kept]), logs, 1)[0].reshape(errors.shape[1:])
