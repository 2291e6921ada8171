"""The relative residual of a solution, on a grid that does not move with β.

    residual² = (∫ |w (f − Lu)|² dx/x + |wall defect|²) / (∫ |w f|² dx/x + |wall data|²)

The weight w(x) is about the size of the response to a unit source of width x at x, so that the
residual follows the error in u. On a grid that scaled with β, a β that missed the forcing
altogether would score zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, align, kernel, namespace, with_rank
from jaxlag._base.tracing import constant, peek
from jaxlag._problems import conditions, probe
from jaxlag._problems.conditions import Dirichlet, Flux
from jaxlag._problems.forcing import Forcing, sample
from jaxlag._problems.operators import wavenumbers
from jaxlag._problems.problem import Problem
from jaxlag._spectral import calculus, synthesis

PROBE_DENSITY, WINDOW_POINTS = 16, 1280
"""A coarse probe finds where f and the operator's own solutions live, and these points fill it."""

MARGIN_POINTS, MARGIN_OCTAVES = 64, 32
"""Sparse points on either side, which see a solution that an absurd β has moved out of it."""


class Grid(NamedTuple):
    """The points, their weights in log x, and the lengths that placed them."""

    x: Array
    cells: Array
    shortest: Array
    bulk: Array
    longest: Array


def place_grid(problem: Problem, f: Forcing, dtype: DType) -> Grid:
    """Probe f and lay the grid. It is a NumPy grid unless f or the operator is traced."""
    x = probe.lattice(PROBE_DENSITY, dtype)
    values = sample(f, x, differentiable=False)
    return _lay(x[:1], *peek((probe.extent(x, values), wavenumbers(peek(problem.a)))))


@kernel()
def _lay(like: Array, extent: probe.Extent, rates: tuple[Array, Array]) -> Grid:
    xp, dtype = namespace(extent, rates), like.dtype
    inner, bulk, far = (length.astype(dtype) for length in extent)
    slow, fast = (xp.where((k > 0) & (k < np.inf), 1 / k.astype(dtype), np.nan) for k in rates)
    shortest = xp.fmin(xp.where(inner > 0, inner, np.nan), xp.where(fast > 0, fast, np.inf).min())
    shortest = xp.where(shortest < np.inf, shortest, 1)
    tail = xp.where(slow > 0, slow, 0).max()
    bulk = xp.maximum(xp.maximum(bulk, 7 * tail), shortest)
    longest = xp.maximum(xp.maximum(far, 6 * bulk), 40 * tail)
    # Whole octaves, so that a small change in f or the operator leaves the grid where it is.
    low = xp.maximum(xp.floor(xp.log2(shortest)) - 10, probe.OCTAVES[0])
    high = xp.clip(xp.ceil(xp.log2(longest)), low + 1, probe.OCTAVES[1])
    margin = np.linspace(0, MARGIN_OCTAVES, MARGIN_POINTS + 1, dtype=dtype)[1:]
    window = low + (high - low) * np.linspace(0, 1, WINDOW_POINTS, dtype=dtype)
    octaves = xp.clip(xp.concatenate([low - margin[::-1], window, high + margin]), *probe.OCTAVES)
    cells = xp.gradient(octaves) * float(np.log(2))
    return Grid(xp.exp2(octaves), cells, shortest, bulk, xp.exp2(high))


@jax.jit
def relative_residual(problem: Problem, grid: Grid, f: Array, c: Array, beta: Array) -> Array:
    """The residual of each member, from f on the grid and the coefficients c of u in l_k."""
    weight, (wall, wall_defect) = _weight(problem, grid), _wall_terms(problem, grid, c, beta)
    applied = synthesis.evaluate(_apply_operator(problem.a, c, beta), beta, grid.x)
    f, applied = align(f, applied)
    weight, wall = with_rank(weight, f.ndim), with_rank(wall[..., None], f.ndim)
    source, defect = weight * abs(f), weight.astype(f.dtype) * (f - applied)
    # Scaled before squaring, against overflow and underflow.
    scale = constant(jnp.maximum(source.max(-1, keepdims=True), wall))
    scale = jnp.where(scale == 0, 1, scale)
    above = sum(_squares(part / scale.astype(part.dtype)) for part in (defect, wall_defect))
    below = ((source / scale) ** 2).sum(-1) + (wall / scale)[..., 0] ** 2
    exact = above == 0
    return jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, above) / jnp.where(exact, 1, below)))


def _squares(a: Array) -> Array:
    return (a * a.conj()).real.sum(-1)


def _apply_operator(a: tuple[Array, ...], c: Array, beta: Array) -> Array:
    c, beta, *terms = align(c, beta, *(value[..., None] for value in a))
    total = terms[-1] * c
    for value in reversed(terms[:-1]):
        total = value * c - beta * calculus.differentiate(beta * calculus.differentiate(total))
    return total


def _wall_terms(problem: Problem, grid: Grid, c: Array, beta: Array) -> tuple[Array, Array]:
    """The size of u due to the wall data, and each condition's defect in the same units."""
    rank, fast = c.ndim - 1, wavenumbers(problem.a)[1]
    rate = with_rank(jnp.where(fast > 0, fast, 1 / grid.bulk), rank)[..., None]
    rows = with_rank(jnp.asarray(conditions.rows(problem.bc)), rank + 2).astype(c.dtype)
    data = with_rank(conditions.data(problem.bc), rank + 1).astype(c.dtype)
    defect, unit = data, jnp.zeros_like(rate)
    for j in range(rows.shape[-1]):
        defect = defect - rows[..., j] * c.sum(-1, keepdims=True)
        unit = unit + abs(rows[..., j]) * rate**j
        c = beta.astype(c.dtype) * calculus.differentiate(c)
    return (abs(data) / unit).max(-1), defect / unit.astype(c.dtype)


def _weight(problem: Problem, grid: Grid) -> Array:
    """w on the grid, times the square root of each cell."""
    (a, bc), rank = problem, len(problem.shape)
    sizes = [with_rank(abs(value), rank)[..., None] for value in a]
    slow = with_rank(wavenumbers(a)[0], rank)[..., None]
    # How far behind the wall a solution seems to vanish.
    if isinstance(bc, Dirichlet):
        slack = jnp.zeros_like(slow)
    elif isinstance(bc, Flux):
        slack = 1 / (slow + with_rank(abs(conditions.mu(bc)), rank)[..., None])
    else:
        slack = jnp.where(slow > 0, 1 / slow, grid.bulk)
    x = with_rank(grid.x, rank + 1)
    length = x + slack
    symbol = functools.reduce(lambda total, size: size + total / length / length, reversed(sizes))
    weight = x / length / jnp.maximum(symbol, float(np.finfo(x.dtype).tiny) ** 0.9)
    return weight * with_rank(jnp.sqrt(grid.cells), rank + 1)
