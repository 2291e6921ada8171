"""Chebyshev collocation on [0, cut], folded into one matrix for JAX."""

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from benchmarks.contenders.workload import POINTS, WALL_VALUE, Method


def build(n: int, cut: float, num_samples: int | None = None) -> Method:
    """Degree n, sampled at the first `num_samples` of the n − 1 inner Lobatto points."""
    t = -np.cos(np.pi * np.arange(n + 1) / n)
    value, slope, curvature = (
        chebyshev.chebvander(t, n - k) @ chebyshev.chebder(np.eye(n + 1), k, scl=2 / cut)
        for k in range(3)
    )
    rows = value - curvature
    rows[0] = value[0]
    rows[-1] = slope[-1] + value[-1]  # u′ + u = 0 is exact where f has died out.
    response = np.linalg.solve(rows.T, chebyshev.chebvander(2 * POINTS / cut - 1, n).T)
    sampled = slice(1, 1 + (num_samples or n - 1))
    matrix, wall_part = jnp.asarray(response[sampled]), jnp.asarray(WALL_VALUE * response[:1])
    return Method(jnp.asarray(cut * (t[sampled] + 1) / 2), lambda f: f @ matrix + wall_part)
