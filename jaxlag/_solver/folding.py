"""The whole solve as one matrix product.

The solve is linear, so for one operator it can run on the rows of the transform's table instead of
on each forcing. So can the functionals that measure its error. Where the numbers are known that
happens on the host, which compiles nothing.
"""

from typing import NamedTuple

import jax

from jaxlag._base.arrays import Array, align, is_traced, join, kernel, matmul, namespace
from jaxlag._base.precision import widen, with_precision
from jaxlag._base.tracing import constant, peek
from jaxlag._problems import conditions
from jaxlag._problems.problem import Problem
from jaxlag._problems.varying import Varying
from jaxlag._solver import estimate, galerkin, stencils, variable
from jaxlag._solver.gauges import Gauges
from jaxlag._spectral import synthesis


class Folded(NamedTuple):
    """The response to each value of f, and to each right-hand side of the wall conditions."""

    to_samples: Array
    to_data: Array


class Matrices(NamedTuple):
    """A folded solve, with the functionals of its error and their sketch if they were asked for."""

    answer: Folded
    gauged: Folded | None = None
    sketched: Folded | None = None


def respond(problem: Problem | Varying, beta: Array, f: Array, data: Array) -> Array:
    """From the coefficients of f in l_k, and the conditions' right sides, to those of u_N."""
    if isinstance(problem, Varying):
        return variable.respond(problem, beta, f, data)
    return galerkin.respond(problem, beta, f, data)


def fold(
    problem: Problem | Varying, beta: Array, table: Array, x: Array | None, gauges: Gauges | None
) -> Matrices:
    """Solve for every row of the table, and for each unit datum: as coefficients, or at x."""
    # The wall's own data play no part, and may be a large batch.
    bc = conditions.without_data(problem.bc)
    inputs = problem._replace(bc=bc), beta, table, x, gauges
    if is_traced(inputs):
        return _fold(*with_precision(inputs, beta.dtype))
    return with_precision(_fold(*widen(peek(inputs))), beta.dtype)


@kernel()
def _fold(
    problem: Problem | Varying, beta: Array, table: Array, x: Array | None, gauges: Gauges | None
) -> Matrices:
    xp, samples, r = namespace(table), len(table), problem.r

    def split(rows: Array) -> Folded:
        return Folded(rows[:samples], rows[samples:])

    data = xp.eye(samples + r, r, -samples, dtype=table.dtype)
    c = respond(problem, beta, stencils.pad(table, 0, r), data)
    answer = split(c if x is None else synthesis.evaluate(c, beta, x))
    if gauges is None:
        return Matrices(answer)
    problem, beta, c = constant((problem, beta, c))
    columns = estimate.measure(problem, beta, c, None, data, gauges)
    return Matrices(answer, split(join(align(*columns))), split(estimate.sketch(columns, gauges)))


wall_data = jax.jit(galerkin.finite_data)


@kernel()
def multiply(folded: Folded, data: Array, samples: Array) -> Array:
    """samples @ to_samples + data @ to_data."""
    values = matmul(samples, folded.to_samples)
    # Written elementwise, so that the sum fuses with whatever follows the product.
    for i, row in enumerate(folded.to_data):
        values, datum, row = align(values, data[..., i, None], row)
        values = values + datum * row
    return values
