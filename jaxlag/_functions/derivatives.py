"""The derivative of a solution, with an estimate of its own error.

An error in u is partly smooth, and then has the same share of u′. The rest lies in the highest
degrees, and each part says by how much a derivative magnifies that.
"""

import functools
from typing import Any

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant
from jaxlag._functions.part_sum import (
    Sum,
    compiled_if_traced,
    for_each_stacked,
    frame,
    parts,
    rate,
    size,
)

MARGIN = 2.0
"""The coefficients that a series lacks add about as much as the last ones that it has."""


@compiled_if_traced
def differentiate(*sides: Sum) -> tuple[Sum, ...]:
    """The derivatives of a solution's one or two half lines, which share one error."""
    return for_each_stacked(_differentiate, *sides)


def slope(u: Sum) -> Sum:
    """The derivative, still with the error of u."""
    own = {name: part.derivative(frame(u)) for name, part in parts(u).items()}
    return changed(u, **own, far_field=namespace(u).zeros_like(u.far_field))


def _differentiate(*sides: Sum) -> tuple[Sum, ...]:
    slopes = tuple(map(slope, sides))
    sides, frozen = constant((sides, slopes))
    xp, relative = namespace(sides), sides[0].error
    absolute, steepest = relative * _largest(*map(size, sides)), _largest(*map(size, frozen))
    # An error at the wall or at an edge also excites the layer e^(−κx).
    errors = [abs(rate(u)) * absolute for u in sides]
    for u in sides:
        errors += [MARGIN * part.slope_error(frame(u), absolute, u.n) for part in parts(u).values()]
    rough = _largest(*errors)
    error = relative + xp.where(rough == 0, 0, rough / steepest)
    error = xp.where(relative == np.inf, relative, error).astype(relative.dtype)
    return tuple(changed(u, error=error) for u in slopes)


def _largest(*arrays: Any) -> Array:
    return functools.reduce(namespace(arrays).maximum, arrays)
