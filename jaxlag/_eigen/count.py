"""Counting the levels below an energy, independently of any Laguerre basis.

Linear finite elements on the probe's lattice give a tridiagonal matrix for −u″ + (V − σ)u. By
Sylvester's law its negative pivots number the levels below σ. The lattice spans every scale, so
this finds a well however far out it lies.
"""

import jax
import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._eigen.potential import Potential

STEEPEST = 1e4
"""(V − σ) h² is cut off here. A cell is a wall or a sea of levels long before that."""


def levels_below(potential: Potential, mu: Array | None, energy: Array) -> Array:
    """The count for each entry of `energy`. μ is None for a Dirichlet wall."""
    xp, edges = namespace(potential.values, mu, energy), potential.edges
    if xp is not np and energy.ndim > 1:  # one row at a time, to bound the memory under `vmap`
        return jax.lax.map(lambda row: levels_below(potential, mu, row), energy)
    h = xp.maximum(xp.diff(edges), epsilon(edges.dtype) * edges[1:])
    load = xp.clip((potential.values - energy[..., None]) * h * h, -STEEPEST, STEEPEST) / h
    # A cell's matrix is [[g + left, −g], [−g, g + right]]. Keeping g apart avoids cancellation
    # where the cells are tiny, and merging cells in pairs needs no loop over them.
    g, left, right, count = 1 / h - load / 6, load / 2, load / 2, xp.zeros((), int)
    while g.shape[-1] > 1:
        shared, first, second = right[..., ::2] + left[..., 1::2], g[..., ::2], g[..., 1::2]
        pivot = first + second + shared
        count = count + (pivot < 0).sum(-1)
        g, share = first * (second / pivot), shared / pivot
        left, right = left[..., ::2] + first * share, right[..., 1::2] + second * share
    return count if mu is None else count + (g[..., 0] + left[..., 0] + mu < 0)
