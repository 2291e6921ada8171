"""A solution times a number, and plus one. Each member has a number of its own."""

import numpy as np

from jaxlag._base.arrays import Array, namespace, with_rank
from jaxlag._base.checks import poison
from jaxlag._base.precision import epsilon
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant
from jaxlag._functions.part_sum import Sum, combination, compiled_if_traced, for_each_stacked, size


@compiled_if_traced
def scale(u: Sum, factor: Array) -> Sum:
    """factor · u, whose relative error is that of u."""
    scaled = combination([u], [with_rank(factor, len(u.shape))])
    return changed(scaled, error=poison(u.error, namespace(factor).isfinite(factor)))


@compiled_if_traced
def shift(u: Sum, term: Array, others: list[Sum]) -> Sum:
    """u + term. The `others` are the half lines that share its error, and get the same term."""
    xp, sides = namespace(u, term), constant([u, *others])
    peak = xp.stack([for_each_stacked(size, side) for side in sides]).max(0)
    # A larger far field rounds the values more coarsely.
    growth = xp.stack([abs(a.far_field + constant(term)) - abs(a.far_field) for a in sides]).max(0)
    rounding = epsilon(u.start.dtype) * xp.maximum(growth, 0) / xp.where(peak == 0, np.inf, peak)
    return changed(u, far_field=u.far_field + term, error=u.error + rounding)
