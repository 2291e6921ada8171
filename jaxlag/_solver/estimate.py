"""The error of a solve, estimated from the samples of f alone.

There are two ways to be wrong. The series may be too short for u, which its last terms show. Or
the nodes may be too few for f, which the last terms of its interpolant show. Those are a doubt
about f, and the solve itself says what that doubt does to u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, is_traced, matmul, pad_last, relaxed
from jaxlag._base.cache import cached
from jaxlag._base.devices import to_device
from jaxlag._base.precision import epsilon, real_dtype, with_precision
from jaxlag._base.pytree import changed, remember
from jaxlag._base.tracing import constant
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.varying import Varying
from jaxlag._solver import stages, variable
from jaxlag._spectral import quadrature, recurrence

BLOCKS, MAX_BLOCK = 8, 128
"""The last terms are taken in two blocks, each an eighth of the series or this many at most."""

SLOW_TAIL = 4.0
"""What follows the last block, over that block, if the terms have stopped shrinking."""

POINTS = 128
"""The size of a series is its largest value at this many points."""


class _Tables(NamedTuple):
    at_points: Array
    """l_k at the points."""
    last: Array
    """The last two blocks of the interpolant's l_k at the nodes."""
    weights: Array


@cached
def _tables(n: int, m: int, dtype: DType) -> _Tables:
    t, weights = quadrature.rule(m, np.dtype(np.float64))
    half = POINTS // 2
    # A layer at the wall needs the first spacing, and a bump far out the second.
    points = (
        np.geomspace(0.1 / (n + 1), 4 * n + 8, half),
        (4 * n + 8) * np.linspace(0, 1, half) ** 2,
    )
    last = recurrence.last_degrees(m - 1, t, 2 * _block(m))
    tables = _Tables(recurrence.table(n, np.concatenate(points)), last, weights)
    return jax.tree.map(lambda a: to_device(a.astype(dtype)), tables)


def _block(size: int) -> int:
    return min(max(size // BLOCKS, 2), MAX_BLOCK, max(size // 2, 1))


def error(solver: stages.Settings, f: Forcing) -> jax.Array:
    """`solver.error(f)`."""
    solver = stages.sampled(solver)
    samples = constant(stages.samples_of(solver, f))
    solver = constant(solver) if is_traced(solver) else solver
    c = stages.solve(solver, samples, None).coefficients
    dtype = real_dtype(c.dtype)
    tables, (problem, beta) = (
        _tables(solver.n, solver.num_nodes, dtype),
        stages.inputs(solver, dtype),
    )
    samples = with_precision(samples, dtype)
    terms = variable.terms_at_nodes(problem, beta, c) if isinstance(problem, Varying) else None
    whole = remember(solver, "whole", lambda: changed(solver, _num_samples=None))
    other = stages.solve(whole, _doubted(samples, terms, tables), None).coefficients
    return _relative(c, other, tables.at_points)


def _beyond(before: Array, last: Array) -> Array:
    """The size of all that follows two blocks of these sizes, over that of the last."""
    ratio = jnp.where(last < before, last / jnp.where(last < before, before, 1), 1)
    return SLOW_TAIL * ratio**0.75


@jax.jit
@relaxed
def _doubted(samples: Array, terms: Array | None, tables: _Tables) -> Array:
    """f at all the nodes, moved by as much as it is in doubt."""
    used, m = samples.shape[-1], len(tables.weights)
    f = pad_last(samples, 0, m - used)
    # The Gauss rule has to resolve b u′ + c u just as it does f.
    g, block = f if terms is None else f - terms[1] - terms[2], _block(m)
    terms = matmul(g * tables.weights, tables.last.T)
    sizes = (abs(terms[..., part]).max(-1, keepdims=True) for part in np.s_[:block, -block:])
    doubt = _beyond(*sizes) / SLOW_TAIL * abs(matmul(terms[..., -block:], tables.last[-block:]))
    if used < m:
        # Past the cut, f is taken to go on shrinking as it does over its last samples.
        count = min(4, (used + 1) // 2)
        before, last = (
            abs(samples[..., : used - skip][..., -count:]).max(-1, keepdims=True)
            for skip in (min(count, used - 1), 0)
        )
        rate = (_beyond(before, last) / SLOW_TAIL) ** (1 / (0.75 * count))
        steps = np.arange(m, dtype=tables.weights.dtype) - used
        doubt += jnp.where(steps >= 0, last * rate ** (np.maximum(steps, 0) + count), 0)
    return f + doubt + 2 * epsilon(f.dtype) * abs(f)


@jax.jit
@relaxed
def _relative(c: Array, other: Array, at_points: Array) -> Array:
    def size(c: Array, part: slice = np.s_[:]) -> Array:
        return abs(matmul(c[..., part], at_points[part])).max(-1)

    block = _block(c.shape[-1])
    before, last = size(c, np.s_[-2 * block : -block]), size(c, np.s_[-block:])
    total = _beyond(before, last) * last + size(other - c) + 4 * epsilon(c.dtype) * abs(c).sum(-1)
    return jnp.where(total == 0, 0, total / size(c))
