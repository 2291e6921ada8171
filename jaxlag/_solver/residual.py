"""The relative residual of a solution, on a grid that does not move with β.

    residual² = (∫ |w (f − Lu)|² dx/x + |wall defect|²) / (∫ |w f|² dx/x + |wall data|²)

The weight w(x) is about the size of the response to a unit source of width x at x, so that the
residual follows the error in u. On a grid that scaled with β, a β that missed the forcing
altogether would score zero.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._base.arrays import (
    Array,
    DType,
    align,
    kernel,
    namespace,
    relaxed,
    resize_last,
    with_rank,
)
from jaxlag._base.precision import real_dtype, with_precision
from jaxlag._base.tracing import constant, peek
from jaxlag._problems import conditions, transport
from jaxlag._problems.conditions import Dirichlet, Flux
from jaxlag._problems.operators import wavenumbers
from jaxlag._problems.problem import Problem, pose
from jaxlag._problems.transport import Transport
from jaxlag._problems.varying import Varying
from jaxlag._reader import forcing, probe
from jaxlag._reader.forcing import Forcing, sample
from jaxlag._solver import settings, variable
from jaxlag._solver.settings import Settings
from jaxlag._spectral import analysis, calculus, synthesis

PROBE_DENSITY, WINDOW_POINTS = 16, 1280
"""A coarse probe finds where f and the operator's own solutions live, and these points fill it."""

MARGIN_POINTS, MARGIN_OCTAVES = 64, 32
"""Sparse points on either side, which see a solution that an absurd β has moved out of it."""

LIFETIME = 40.0
"""A solution has sunk below rounding after this many of its lengths of decay."""


class ResidualGrid(NamedTuple):
    """The points, their weights in log x, and the lengths that placed them."""

    x: Array
    cells: Array
    shortest: Array
    bulk: Array
    longest: Array


class Residual(NamedTuple):
    """What measures the residual of one problem at any n and β.

    For a `Transport`, `operator` holds its coefficients on the grid, with NaN for those that are
    known only at the nodes, and `typical` holds the a₀ and a₁ that stand in for it in the weight.
    """

    grid: ResidualGrid
    f: Array
    operator: Transport | None = None
    typical: tuple[Array, ...] = ()

    def __call__(self, problem: Problem | Varying, beta: Array, c: Array) -> Array:
        """The residual of each member, whose u has the coefficients c in l_k."""
        if isinstance(problem, Problem):
            return _constant(self, problem, beta, c)
        terms = variable.terms_at_nodes(problem, beta, c)
        m = len(problem.x)
        return _varying(self, problem, beta, c, analysis.analyze(terms, m - 1, m))


def prepare(solver: Settings, f: Forcing, dtype: DType) -> Residual:
    """Probe f and the operator, and lay the grid. It is in NumPy unless they are traced."""
    x, operator = probe.lattice(PROBE_DENSITY, real_dtype(dtype)), solver.operator
    extent = probe.extent(x, sample(f, x, differentiable=False))
    if not isinstance(operator, Transport):
        a = pose(solver.gamma, operator, solver.bc).a
        grid = _lay(x[:1], *peek((extent, wavenumbers(peek(a)))))
        return with_precision(Residual(grid, sample(f, grid.x)), dtype)

    def on_lattice(name: str, a: Any) -> Array:
        if callable(a) or transport.is_uniform(a):
            return peek(forcing.sample_held(name, a, x))
        nodes, values = peek((settings.distances(solver), a))
        return values[..., namespace(nodes).searchsorted(nodes[: a.shape[-1] - 1], x)]

    def on_grid(name: str, a: Any) -> Array:
        if callable(a):
            return transport.sample(name, a, namespace(grid).minimum(grid.x, grid.longest))
        return a if transport.is_uniform(a) else np.full((), np.nan)

    typical, rates = _typical(x, transport.map_coefficients(on_lattice, operator))
    grid = _lay(x[:1], *peek((extent, rates)))
    sampled = transport.map_coefficients(on_grid, operator)
    return with_precision(Residual(grid, sample(f, grid.x), sampled, typical), dtype)


@kernel()
@relaxed
def _typical(x: Array, operator: Transport) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Constants a₀ and a₁ like the operator where its solutions live, and their rates."""
    xp = namespace(operator)
    a, b, c = xp.broadcast_arrays(operator.diffusion, operator.drift, operator.reaction)
    rate = xp.sqrt((b / a / 2) ** 2 + c / a + 0j) - b / a / 2
    end = xp.where(rate.real * x < LIFETIME, x, x[0]).max(-1, keepdims=True)
    slow = xp.where(end < x[-1], LIFETIME / end, 0)
    place = abs(xp.log(x * xp.where(slow > 0, slow, 1))).argmin(-1)[..., None]
    a, b = (xp.where(np.arange(len(x)) == place, abs(v), 0).sum(-1) for v in (a, b))
    slow = slow[..., 0]
    return (slow * (a * slow + b), a), (slow, slow + b / a)


@kernel()
def _lay(like: Array, extent: probe.Extent, rates: tuple[Array, Array]) -> ResidualGrid:
    xp, dtype = namespace(extent, rates), like.dtype
    inner, bulk, far = (length.astype(dtype) for length in extent)
    slow, fast = (xp.where((k > 0) & (k < np.inf), 1 / k.astype(dtype), np.nan) for k in rates)
    shortest = xp.fmin(
        xp.where(inner > 0, inner, np.nan), xp.where(fast > 0, fast, np.inf).min(initial=np.inf)
    )
    shortest = xp.where(shortest < np.inf, shortest, 1)
    tail = xp.where(slow > 0, slow, 0).max(initial=0)
    bulk = xp.maximum(xp.maximum(bulk, 7 * tail), shortest)
    longest = xp.maximum(xp.maximum(far, 6 * bulk), LIFETIME * tail)
    # Whole octaves, so that a small change in f or the operator leaves the grid where it is.
    low = xp.maximum(xp.floor(xp.log2(shortest)) - 10, probe.OCTAVES[0])
    high = xp.clip(xp.ceil(xp.log2(longest)), low + 1, probe.OCTAVES[1])
    margin = np.linspace(0, MARGIN_OCTAVES, MARGIN_POINTS + 1, dtype=dtype)[1:]
    window = low + (high - low) * np.linspace(0, 1, WINDOW_POINTS, dtype=dtype)
    octaves = xp.clip(xp.concatenate([low - margin[::-1], window, high + margin]), *probe.OCTAVES)
    cells = xp.gradient(octaves) * float(np.log(2))
    return ResidualGrid(xp.exp2(octaves), cells, shortest, bulk, xp.exp2(high))


@kernel()
def _constant(residual: Residual, problem: Problem, beta: Array, c: Array) -> Array:
    applied = synthesis.evaluate(_apply_operator(problem.a, c, beta), beta, residual.grid.x)
    f, applied = align(residual.f, applied)
    return _relative(
        problem, residual.grid, f, [f - applied], _wall_terms(problem, residual.grid, c, beta)
    )


@kernel()
@relaxed
def _varying(residual: Residual, problem: Varying, beta: Array, c: Array, terms: Array) -> Array:
    """`terms` holds the interpolants of a u′, b u′ and c u. Only the first is differentiated."""
    xp, (grid, f, operator, typical) = namespace(c), residual
    own = resize_last(xp.stack([beta * calculus.differentiate(c), c]), terms.shape[-1])
    series = xp.concatenate([own, terms, beta * calculus.differentiate(terms[:1])])
    slope, value, *interpolants, divergence = synthesis.evaluate(series, beta, grid.x)
    coefficients = jax.tree.leaves(operator)
    factors = zip(coefficients, (slope, slope, value), interpolants, strict=True)
    flux, drift, reaction = (
        xp.where(xp.isfinite(a), xp.where(xp.isfinite(a), a, 0) * u, interpolant)
        for a, u, interpolant in factors
    )
    defects = [f + divergence - drift - reaction, (flux - interpolants[0]) / grid.x]
    like = Problem(typical, problem.bc)
    wall, defect = _wall_terms(like, grid, c, beta)
    # Where no flux crosses the wall, the condition there says nothing of u′.
    share = xp.minimum(abs(problem.wall_diffusion) / typical[1], 1)[..., None]
    # Where the diffusion is larger than is typical, a defect moves u that much less.
    usual, local = typical[1][..., None], abs(constant(coefficients[0]))
    defects = [xp.where(local > usual, usual / local, 1) * defect for defect in defects]
    return _relative(like, grid, with_rank(f, c.ndim), defects, (wall, constant(share) * defect))


def _relative(
    problem: Problem, grid: ResidualGrid, f: Array, defects: list[Array], walls: tuple[Array, Array]
) -> Array:
    xp, weight = namespace(defects), with_rank(_weight(problem, grid), f.ndim)
    source, wall = weight * abs(f), with_rank(walls[0][..., None], f.ndim)
    parts = [*(weight.astype(defect.dtype) * defect for defect in defects), walls[1]]
    # Scaled before squaring, against overflow and underflow.
    scale = constant(xp.maximum(source.max(-1, keepdims=True), wall))
    scale = xp.where(scale == 0, 1, scale)
    above = sum(_squares(part / scale.astype(part.dtype)) for part in parts)
    below = ((source / scale) ** 2).sum(-1) + (wall / scale)[..., 0] ** 2
    exact = above == 0
    return xp.where(exact, 0, xp.sqrt(xp.where(exact, 1, above) / xp.where(exact, 1, below)))


def _squares(a: Array) -> Array:
    return (a * a.conj()).real.sum(-1)


def _apply_operator(a: tuple[Array, ...], c: Array, beta: Array) -> Array:
    c, beta, *terms = align(c, beta, *(value[..., None] for value in a))
    total = terms[-1] * c
    for value in reversed(terms[:-1]):
        total = value * c - beta * calculus.differentiate(beta * calculus.differentiate(total))
    return total


def _wall_terms(problem: Problem, grid: ResidualGrid, c: Array, beta: Array) -> tuple[Array, Array]:
    """The size of u due to the wall data, and each condition's defect in the same units."""
    xp, rank, fast = namespace(c), c.ndim - 1, wavenumbers(problem.a)[1]
    rate = with_rank(xp.where(fast > 0, fast, 1 / grid.bulk), rank)[..., None]
    rows = with_rank(xp.asarray(conditions.rows(problem.bc)), rank + 2).astype(c.dtype)
    data = with_rank(conditions.data(problem.bc), rank + 1).astype(c.dtype)
    defect, unit = data, xp.zeros_like(rate)
    for j in range(rows.shape[-1]):
        defect = defect - rows[..., j] * c.sum(-1, keepdims=True)
        unit = unit + abs(rows[..., j]) * rate**j
        c = beta.astype(c.dtype) * calculus.differentiate(c)
    return (abs(data) / unit).max(-1), defect / unit.astype(c.dtype)


def _weight(problem: Problem, grid: ResidualGrid) -> Array:
    """w on the grid, times the square root of each cell."""
    xp, (a, bc), rank = namespace(problem, grid), problem, len(problem.shape)
    sizes = [with_rank(abs(value), rank)[..., None] for value in a]
    slow = with_rank(wavenumbers(a)[0], rank)[..., None]
    # How far behind the wall a solution seems to vanish.
    if isinstance(bc, Dirichlet):
        slack = xp.zeros_like(slow)
    elif isinstance(bc, Flux):
        slack = 1 / (slow + with_rank(abs(conditions.mu(bc)), rank)[..., None])
    else:
        slack = xp.where(slow > 0, 1 / slow, grid.bulk)
    x = with_rank(grid.x, rank + 1)
    length = x + slack
    symbol = functools.reduce(lambda total, size: size + total / length / length, reversed(sizes))
    weight = x / length / xp.maximum(symbol, float(np.finfo(x.dtype).tiny) ** 0.9)
    return weight * with_rank(xp.sqrt(grid.cells), rank + 1)
