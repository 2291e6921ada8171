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
from jaxlag._elements import linear
from jaxlag._elements.collocation import with_far_field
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


def far_modes(problem: BoundaryProblem, reach: Array, p: Array) -> FarModes:
    """Examine the equation at u = far_field, from `reach` past the wall onwards."""
    xp, orders = namespace(reach, p), problem.orders
    x = reach * DISTANCES.astype(reach.dtype)
    u = with_far_field(xp.zeros((problem.order + 1, problem.fields), x.dtype), problem.far_field)
    _, by_u, by_p = problem.equation.linearize(problem.start + x, u, p)
    lower = [(field, k) for field, order in enumerate(orders) for k in range(order)]
    leading = xp.stack([by_u[..., order, field] for field, order in enumerate(orders)], -1)
    factors = linear.factorize(leading)
    # Entry (field, j) of `top` is the share of the j-th lower derivative in that field's highest.
    top = xp.stack([factors.solve(-by_u[..., k, field]) for field, k in lower], -1)
    gaps = np.array([[order - k for _, k in lower] for order in orders], x.dtype)
    top = top * x[:, None, None] ** gaps
    steps = np.diag([k for _, k in lower]).astype(x.dtype)
    steps[:-1, 1:] += np.diag([k > 0 for _, k in lower[1:]])
    ends = np.array([[at == (f, order - 1) for f, order in enumerate(orders)] for at in lower])
    matrix = steps + (ends[..., None] * top[:, None]).sum(-2)
    known = xp.isfinite(matrix).all((-1, -2))
    s = linalg.eigvals(xp.where(known[:, None, None], matrix, 0))
    noise = 100 * epsilon(problem.dtype) * abs(s).max(-1, keepdims=True)
    pull = abs(by_p).max(-2)
    fixed = (pull[-1] > pull[0] / 2).sum()
    decaying = (s.real < DECAYING - noise).sum(-1).max() - fixed
    return FarModes(decaying, (abs(s[1]) < -4 * DECAYING).any(), known.any())
