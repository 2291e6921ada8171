"""Counting the levels below an energy, independently of the basis.

Linear finite elements on the probe's lattice give a tridiagonal matrix for −(p u′)′ + (V − Ew) u.
By Sylvester's law its negative pivots number the levels below E. The lattice spans every scale, so
this finds a well however far out it lies. The elements raise each level a little.
"""

import numpy as np

from jaxlag._base.arrays import Array, namespace, pad_last
from jaxlag._eigen.coefficients import Coefficients

STEEPEST = 1e4
"""(V − Ew) h²/p is cut off here. A cell is a wall long before that."""


def levels_below(
    h: Array, terms: Coefficients, wall: Array | None, energy: Array, depth: float = 1
) -> Array:
    """The count for each entry of `energy`, on cells of width h, with wells deepened by `depth`.

    `wall` is the coefficient of u(0)² in the energy, or None if u(0) = 0.
    """
    xp, (p, v, w) = namespace(h, terms, wall, energy), terms
    stiffness = xp.maximum(p / h, np.finfo(h.dtype).tiny / np.finfo(h.dtype).eps)
    load = (v - energy[..., None, None] * w) * h / stiffness
    load = load if depth == 1 else xp.where(load < 0, depth * load, load)
    # A cell holds a phase of 1 at most. What it has beyond that is counted as it is in WKB.
    phase = (xp.sqrt(xp.clip(-load, 1, 1e12)) - 1).sum((-1, -2))
    count = xp.floor(xp.maximum(phase / np.pi - 1, 0))
    load = xp.clip(load, -1, STEEPEST) * stiffness
    # A cell's matrix is [[g + left, −g], [−g, g + right]]. Keeping g apart avoids cancellation
    # where the cells are tiny, and merging cells in pairs needs no loop over them.
    g, left = stiffness - load / 6, load / 2
    if spare := (1 << (len(h) - 1).bit_length()) - len(h):
        walls = np.append(np.zeros(len(h)), np.full(spare, 1e30)).astype(g.dtype)
        g, left = pad_last(g, 0, spare), pad_last(left, 0, spare) + walls
    right, pivots = left, []
    while g.shape[-1] > 1:
        shared, first, second = right[..., ::2] + left[..., 1::2], g[..., ::2], g[..., 1::2]
        pivots.append(pivot := first + second + shared)
        g, share = first * (second / pivot), shared / pivot
        left, right = left[..., ::2] + first * share, right[..., 1::2] + second * share
    count = count + (xp.concatenate(pivots, -1) < 0).sum((-1, -2))
    if wall is None:
        return count
    return count + ((g + left).sum((-1, -2)) + xp.where(wall < 0, depth * wall, wall) < 0)
