"""The cheap test of a collocation solution, from its last terms and a few more residuals."""

import numpy as np

from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.screening import Screen
from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._elements.error import past_reach
from jaxlag._elements.mesh import Fields, shared
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._spectral import recurrence

TAIL_GAIN, PIECE_GAIN = 12.0, 4.0
"""From the last terms of a series to the error that they stand for."""

POINTS = 16
"""The size of the tail is read at so many points."""


def screen(problem: BoundaryProblem, found: Fields) -> Screen:
    """For each field. A basis that is too short shows in the residual past its reach."""
    error, size = truncation(found.c, problem.copies)
    return Screen(error + past_reach(problem, found)[..., None] * size, size)


def truncation(c: Array, copies: int) -> Screen:
    """For each field, what the ends of its series tell.

    A Legendre series falls so fast that only its last even and odd terms tell of its error.
    """
    xp, last = namespace(c), last_terms(c)
    values = abs(matmul(c[..., -1, :, :], _table(c.shape[-1] - 1, c.real.dtype)))
    size = shared(xp.maximum(values.max(-1), abs(c).max((-3, -1))), copies)
    tail, pieces = last[..., -1, :, :].max(-1), last[..., :-1, :, -2:].max((-3, -1), initial=0)
    return Screen(shared(xp.maximum(TAIL_GAIN * tail, PIECE_GAIN * pieces), copies), size)


@cached
def _table(n: int, dtype: DType) -> Array:
    """Denser by the wall, where a solution is most often largest."""
    return recurrence.table(n, 3 * n * np.linspace(0, 1, POINTS) ** 3).astype(dtype)
