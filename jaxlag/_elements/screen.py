"""The cheap test of a collocation solution, from its coefficients alone."""

import numpy as np

from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.screening import Screen
from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._elements.error import ratio
from jaxlag._elements.mesh import peaks, shared
from jaxlag._spectral import recurrence

LATE_GAIN = 12.0
"""Too short a basis ends like a second wall, which leaves modest last terms but a large value late
in the basis. The error is taken for this times the geometric mean of the two."""

LATE, POINTS = 3.0, 16
"""The tail is read at so many points, up to this multiple of n in t. It reaches to 4n."""


def screen(c: Array, copies: int, gain: float) -> Screen:
    """For each field of the coefficients on a mesh. Its `copies` share one error and one size.

    The error is taken for `gain` times the last terms, or more.
    """
    xp = namespace(c)
    values = abs(matmul(c[..., -1, :, :], _table(c.shape[-1] - 1, c.real.dtype)))
    size = shared(xp.maximum(values.max(-1), abs(c).max((-3, -1))), copies)
    unresolved = ratio(last_terms(c).max((-3, -1)), peaks(c, copies)) * size
    error = xp.maximum(gain * unresolved, LATE_GAIN * unresolved**0.5 * values[..., -1] ** 0.5)
    return Screen(shared(error, copies), size)


@cached
def _table(n: int, dtype: DType) -> Array:
    """Denser by the wall, where a solution is most often largest."""
    return recurrence.table(n, LATE * n * np.linspace(0, 1, POINTS) ** 3).astype(dtype)
