"""The error of a solve, estimated from the samples of f alone.

The series may be too short for u, and the nodes may be too few for f. The last terms of f's
interpolant show the second, and are a doubt about f. So we solve again, with a few modes less and
with f moved by that doubt, and see how far u moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, is_traced, matmul, pad_last, relaxed, resize_last
from jaxlag._base.cache import cached
from jaxlag._base.devices import to_device
from jaxlag._base.precision import epsilon, real_dtype, with_precision
from jaxlag._base.pytree import changed, remember
from jaxlag._base.tracing import constant
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.varying import Varying
from jaxlag._solver import stages, variable
from jaxlag._spectral import quadrature, recurrence

SHARE, MOST = 16, 256
"""The last terms of a series are one in `SHARE` of them, but at least 2 and at most `MOST`."""

GAIN = 8.0
"""Where terms shrink only as a power of k, all that follow add up to about this many last ones."""

POINTS = 128
"""The size of a series is its largest value at this many points."""

TREND = 2
"""Past `num_samples`, f is taken to go on shrinking as it does over twice this many samples."""


class _Tables(NamedTuple):
    at_points: Array
    """l_k at the points."""
    last: Array
    """Two blocks of the interpolant's last l_k, at the nodes."""
    weights: Array


@cached
def _tables(n: int, m: int, dtype: DType) -> _Tables:
    (t, weights), end = quadrature.rule(m, np.dtype(np.float64)), 4 * n + 8
    # A layer at the wall needs the first spacing, and a bump far out the second.
    points = (
        np.geomspace(0.1 / (n + 1), end, POINTS // 2),
        end * np.linspace(0, 1, POINTS // 2) ** 2,
    )
    last = recurrence.last_degrees(max(m - 1, 3), t, 2 * _last_terms(2 * m))
    tables = _Tables(recurrence.table(n, np.concatenate(points)), last, weights)
    return jax.tree.map(lambda a: to_device(a.astype(dtype)), tables)


def _last_terms(size: int) -> int:
    return min(max(size // SHARE, 2), MOST)


def error(solver: stages.Settings, f: Forcing) -> jax.Array:
    """`solver.error(f)`."""
    solver = stages.sampled(solver)
    solver = constant(solver) if is_traced(solver) else solver
    samples = constant(stages.samples_of(solver, f))
    c = stages.solve(solver, samples, None).coefficients
    n, m, dtype = solver.n, solver.num_nodes, real_dtype(c.dtype)
    tables, (problem, beta) = _tables(n, m, dtype), stages.inputs(solver, dtype)
    lower = shift = jnp.zeros((), dtype)
    if isinstance(problem, Varying):
        lower, shift = _rough_terms(
            problem, beta, variable.terms_at_nodes(problem, beta, c), tables
        )
    f = _doubted(with_precision(samples, dtype), lower, tables)
    sizes = {"n": max(n - _last_terms(n), min(n, problem.r)), "_num_nodes": m, "_num_samples": None}
    coarser = remember(solver, "coarser", lambda: changed(solver, **sizes))
    return _relative(c, stages.solve(coarser, f, None).coefficients, shift, tables.at_points)


def _doubt(values: Array, tables: _Tables) -> Array:
    """The size of the interpolant's last terms at the nodes, and less if they shrink quickly."""
    before, last = jnp.split(matmul(values * tables.weights, tables.last.T), 2, -1)
    return _ratio(before, last) ** 2 * abs(matmul(last, jnp.split(tables.last, 2)[1]))


def _ratio(before: Array, last: Array) -> Array:
    """How much smaller the second of two blocks is."""
    before, last = (abs(a).max(-1, keepdims=True) for a in (before, last))
    return jnp.where(last < before, last / before, 1)


@jax.jit
@relaxed
def _doubted(samples: Array, lower: Array, tables: _Tables) -> Array:
    """f at all the nodes, moved by the doubt about it and the operator's `lower` terms."""
    used, m = samples.shape[-1], len(tables.weights)
    f = pad_last(samples, 0, m - used)
    doubt = _doubt(f - lower, tables) + epsilon(f.dtype) * abs(f)
    if used < m:
        before, last = jnp.split(pad_last(samples, 2 * TREND, 0)[..., -2 * TREND :], 2, -1)
        steps = np.arange(m, dtype=tables.weights.dtype) - used
        onwards = _ratio(before, last) ** (1 + np.maximum(steps, 0) / TREND)
        doubt += jnp.where(steps >= 0, abs(last).max(-1, keepdims=True) * onwards, 0)
    return f + doubt


@jax.jit
@relaxed
def _rough_terms(
    problem: Varying, beta: Array, terms: Array, tables: _Tables
) -> tuple[Array, Array]:
    """b u′ + c u at the nodes, and how far the doubt about the flux a u′ can shift u."""
    flux, a = abs(terms[0]), abs(problem.coefficients[0])
    # Where a is small the doubt spills over from elsewhere, and is no more than the flux itself.
    slopes = jnp.where(a > 0, jnp.minimum(_doubt(terms[0], tables), flux) / a, 0)
    return terms[1] + terms[2], (slopes * tables.weights).sum(-1) / beta


@jax.jit
@relaxed
def _relative(c: Array, other: Array, shift: Array, at_points: Array) -> Array:
    size, change = (
        abs(matmul(a, at_points)).max(-1) for a in (c, c - resize_last(other, c.shape[-1]))
    )
    total = GAIN * (change + shift + abs(c[..., -1])) + 4 * epsilon(c.dtype) * abs(c).sum(-1)
    return jnp.where(total == 0, 0, total / size)
