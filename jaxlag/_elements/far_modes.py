"""Counting the solutions that decay, from the equation's linearization far from the wall.

With v_k = x^k u^(k) and θ = x d/dx, the linearization is the first-order system θv = Mv. An
eigenvalue s of M stands for a solution that behaves like x^s there, so an exponential e^(λx)
shows as s ≈ λx.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._elements import exponentials
from jaxlag._problems.equation import BoundaryProblem

DISTANCES = 2.0 ** np.array([0, 10, 20])
"""Where to look, in units of the basis's reach. A slow mode shows only at the far ones."""

DECAYING = -2.5
"""Below this s a mode decays. Freezing the coefficients shifts s by about 1, so not below 0."""


class FarModes(NamedTuple):
    """What the far field allows."""

    decaying: Array
    """The modes that decay, less the parameters that the far field itself fixes."""
    algebraic: Array
    """Whether some mode behaves like a power of x."""
    known: Array
    """False where the highest derivatives drop out of the linearization, or it overflows."""


def far_modes(problem: BoundaryProblem, start: Array, reach: Array, p: Array) -> FarModes:
    """Examine the equation at u = far_field, from `reach` past the wall onwards."""
    xp, x = namespace(reach, p), reach * DISTANCES.astype(reach.dtype)
    _, by_u, by_p = problem.equation.linearize(start + x, problem.at_rest(), p[..., None, :])

    ks = problem.lower[0].astype(x.dtype)
    matrix = exponentials.first_order(by_u, problem.orders) * x[:, None, None] ** (
        1 + ks[:, None] - ks
    )
    matrix = matrix + np.diag(ks)
    known = xp.isfinite(matrix).all((-1, -2))
    # The sides of the whole line do not feel each other, so each is a block of its own.
    matrix, size = xp.where(known[..., None, None], matrix, 0), len(ks) // problem.fold.sides
    blocks = (matrix[..., i : i + size, i : i + size] for i in range(0, len(ks), size))
    s = xp.concatenate([linalg.eigvals(block) for block in blocks], -1)
    noise = 100 * epsilon(problem.dtype) * abs(s).max(-1, keepdims=True)
    pull = abs(by_p).max(-2)
    fixed = (pull[..., -1, :] > pull[..., 0, :] / 2).sum(-1)
    decaying = (s.real < DECAYING - noise).sum(-1).max(-1) - fixed
    return FarModes(decaying, (abs(s[..., 1, :]) < -4 * DECAYING).any(-1), known.any(-1))
