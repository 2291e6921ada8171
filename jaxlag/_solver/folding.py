"""The whole solve as one matrix product.

The solve is linear, so for one operator the recurrences can run on the rows of the transform's
table instead of on each forcing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlag._base.arrays import Array, align, matmul
from jaxlag._base.precision import joint_dtype
from jaxlag._problems import conditions
from jaxlag._problems.problem import Problem
from jaxlag._solver import galerkin, stencils


class Folded(NamedTuple):
    """The response to each sample of f, and to each right-hand side of the wall conditions."""

    to_samples: Array
    to_data: Array


@jax.jit
def fold(problem: Problem, beta: Array, table: Array) -> Folded:
    """Solve for every row of the table, and for each unit datum at the wall."""
    (samples, modes), r = table.shape, problem.r
    dtype = joint_dtype(problem.a, conditions.form(problem.bc), table)
    scheme = galerkin.Scheme(problem, beta, modes - 1, 1, dtype)
    f = scheme.degree_first(stencils.pad(table, 0, r))
    data = jnp.eye(r, samples + r, samples, dtype=dtype)
    rows = stencils.apply(scheme.solve(f, data), r).T
    return Folded(rows[:samples], rows[samples:])


wall_data = jax.jit(galerkin.finite_data)


@jax.jit
def multiply(folded: Folded, data: Array, samples: Array) -> Array:
    """samples @ to_samples + data @ to_data."""
    values = matmul(samples, folded.to_samples)
    # Written elementwise, so that the sum fuses into the product.
    for i, row in enumerate(folded.to_data):
        values, datum, row = align(values, data[..., i, None], row)
        values = values + datum * row
    return values
