"""The limit of u far out, which is not 0 if the operator has no reaction.

The bounded solution of −a₁u″ = f has u′(0) = ∫ f / a₁ and u(∞) = u(0) + ∫ x f / a₁. With that limit
taken off the wall's datum, the rest of u decays, and the basis holds it.
"""

from typing import Any

import jax
import numpy as np

from jaxlag._base.arrays import Array, is_traced, kernel, namespace, or_one, relaxed
from jaxlag._base.tracing import peek
from jaxlag._functions.spoiling import spoil_tangent
from jaxlag._problems.problem import Problem
from jaxlag._problems.varying import Varying


def may_have_one(problem: Problem | Varying) -> bool:
    """Whether some member is of order 2 with a₀ = 0, or may turn out to be."""
    if isinstance(problem, Varying) or problem.r > 1:
        return False
    return is_traced(a0 := peek(problem.a[0])) or not np.all(a0)


@kernel()
@relaxed
def split(problem: Problem, beta: Array, moments: Array, data: Array) -> Any:
    """Each member's limit, and the wall's datum for the rest of u, from ∫ f dt and ∫ t f dt."""
    xp, (a0, a1) = namespace(problem, moments), problem.a
    p, q = problem.rows[..., 0, 0], problem.rows[..., 0, 1]
    slope, rise = moments[..., 0] / (a1 * beta), moments[..., 1] / (a1 * beta * beta)
    limit = xp.where(a0 == 0, (data[..., 0] - q * slope) / or_one(p) + rise, 0)
    data = data - (p * limit)[..., None]
    return limit + _steep_at_zero(a0) if is_traced(a0) else limit, data


@jax.custom_jvp
def _steep_at_zero(a0: Array) -> Array:
    """Zero, with no derivative at a₀ = 0: there u changes as √a₀ does."""
    return jax.numpy.zeros_like(a0)


@_steep_at_zero.defjvp
@relaxed
def _steep_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    flat = primals[0] == 0
    return _steep_at_zero(*primals), spoil_tangent(tangents[0], flat) * flat
