"""The cheap test for a gross miss, which decides under `jit` and `vmap`.

There the full error can cost five solves, and the compiler drops it unless the user reads it. A
screen looks only at what the solve has left in hand: mostly the last terms of its series.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt.arguments import Request
from jaxlag._adapt.verdict import GROSS
from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._reader.scales import INHERITED


class Screen(NamedTuple):
    """For each member, a rough estimate of its absolute error, and its size."""

    error: Array
    size: Array

    def gross(self, request: Request) -> Array:
        """The members that are to be NaN. An error within the rounding of the largest is none."""
        if not request.check:
            return np.zeros(self.size.shape, bool)
        xp = namespace(self)
        largest = xp.where(self.size < np.inf, self.size, 0).max()
        negligible = xp.maximum(request.atol, INHERITED * epsilon(self.size.dtype) * largest)
        return ~(self.error <= xp.maximum(max(GROSS, request.tol) * self.size, negligible))
