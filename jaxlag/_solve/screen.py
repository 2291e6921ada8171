"""The cheap test of `solve`, from the coefficients of f that the solve leaves out."""

import numpy as np

from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.screening import Screen
from jaxlag._base.arrays import Array, kernel, matmul, namespace
from jaxlag._functions import part_sum
from jaxlag._functions.solution import Solution
from jaxlag._problems.problem import Problem
from jaxlag._solve.assembly import Task
from jaxlag._solve.error import size_at_features
from jaxlag._solver import estimate, gauges
from jaxlag._spectral import legendre

SERIES_GAIN, PIECE_GAIN, TAIL_GAIN = 35.0, 2.0, 10.0
"""From each measure to the error that it stands for: a block of f's series, the misfit of a
piece, and above order 2 the last terms of u."""

UNSMOOTHED = 3.0
"""At order 0 no operator damps what is left out, whose peak is then so many times higher."""

POINTS = 16
"""The size of u past the last edge is read at so many points."""


@kernel()
def screen(
    task: Task, u: Solution, f: Array, f_pieces: Array | None, samples: Array | None
) -> Screen:
    """f holds the 2n + 1 coefficients of the interpolant, of which about n went into u.

    `f_pieces` holds the series of any pieces, and `samples` the values that they were fitted to.
    """
    xp, problem, n, beta = namespace(task, u, f), task.problem, u.n, u.beta
    offset, reach = task.origin - task.start, 4 * n / beta

    # What is dropped oscillates, so the operator divides it by its symbol.
    end = n + 1 + -(-n // 3)
    dropped, t, _ = _last_block(f, end)
    squares = beta * beta * (end / t - 0.25)
    symbol = 0 * squares
    for a in problem.a[::-1]:
        symbol = symbol * squares + a[..., None]
    # What the nodes do not resolve is aliased onto the lowest modes.
    aliased, t, widths = _last_block(f, f.shape[-1])
    aliased = aliased * _response(problem, offset + t / beta, widths / beta, offset + reach)
    error = SERIES_GAIN * xp.maximum((dropped / abs(symbol)).max(-1), aliased.max(-1))
    if f_pieces is not None:
        assert samples is not None
        table = legendre.rule(f_pieces.shape[-1]).table.astype(f.real.dtype)
        misfits = abs(samples - matmul(f_pieces, table)).max(-1)
        ends, widths = task.breakpoints - task.start, xp.diff(task.edges) / n
        missed = misfits * _response(problem, ends, widths, offset + reach)
        error = xp.maximum(error, PIECE_GAIN * xp.where(widths > 0, missed, 0).max(-1))
    if not problem.r:
        error = UNSMOOTHED * error
    if problem.r > 1:
        error = xp.maximum(error, TAIL_GAIN * last_terms(u.series.coefficients).max(-1))

    x = task.origin + reach * (np.arange(POINTS, dtype=beta.dtype) / POINTS) ** 3
    size = xp.maximum(abs(part_sum.excess(u, x)).max(-1), size_at_features(task, u))
    return Screen(*xp.broadcast_arrays(error, size))


def _last_block(f: Array, end: int) -> tuple[Array, Array, Array]:
    """The size of the block of terms before `end` in each zone, and the zones' t and widths."""
    columns, t, widths = (a.astype(f.real.dtype) for a in gauges.last_blocks(end))
    return abs(matmul(f[..., end - len(t) : end], columns[-len(t) :])), t, widths


def _response(problem: Problem, x: Array, widths: Array, reach: Array) -> Array | float:
    return estimate.response(problem, x, widths, reach) if problem.r else 1.0
