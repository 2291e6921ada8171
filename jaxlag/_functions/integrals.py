"""The integrals of a solution, which have to allow for a slow tail that its series leaves out."""

from typing import Any

import numpy as np

from jaxlag._base.arrays import Array, namespace, stack
from jaxlag._base.checks import poison
from jaxlag._base.tracing import constant
from jaxlag._functions import power_law
from jaxlag._functions.part_sum import (
    PartSum,
    add_up,
    compiled_if_traced,
    excess,
    for_each_stacked,
    frame,
    parts,
    rate,
)
from jaxlag._functions.power_law import PowerLaw, endless

NEARLY_FLAT = 1e-3
"""On collocated pieces, x u(x) that falls by less than this power of x is taken not to fall."""

MOST_LOST = 0.05
"""However loose the tolerance, a tail that may hold this share of the integral may diverge."""


@compiled_if_traced
def total(u: PartSum) -> Any:
    """∫ (u − far_field) dx over the domain."""
    return for_each_stacked(_total, u)


@compiled_if_traced
def between(u: PartSum, a: Array | None, b: Array) -> Any:
    """∫ u dx from a, or from the wall, to b. They broadcast, and may be ∞."""

    def each(u: PartSum) -> Array:
        xp, far = namespace(u, a, b), u.far_field[..., None]
        bounds = stack([u.start if a is None else a, b])
        x = bounds.reshape(-1)
        finite = xp.where(x == np.inf, u.start, poison(x, x >= u.start))
        ends = _primitive(u, finite) + xp.where(x == np.inf, _total(u)[..., None] + endless(far), 0)
        (first, last), (lower, upper) = xp.split(ends, 2, -1), xp.split(finite, 2)
        value = (last - first + far * (upper - lower)).reshape(u.shape + bounds.shape[1:])
        return xp.where((bounds == np.inf).all(0), 0, value)

    return for_each_stacked(each, u)


def slow_tail(u: PartSum) -> PowerLaw:
    """The power law, if any, that a solution with breakpoints follows past the last.

    With a `tail` the solution is exact for its forcing, and the law is as accurate as it is.
    Collocated pieces carry noise, so there the law only shows what the series leaves out.
    """
    edge = u.breakpoints[-1] - u.start

    def read(distance: Array) -> Array:
        return excess(u, u.start + distance)

    if u.tail:
        return power_law.fit(read, edge, rate(u))
    assert u.pieces is not None
    xp, pieces, c = namespace(u), u.pieces.coefficients, u.series.coefficients
    mass = (abs(pieces).max(-1) * xp.diff(frame(u).edges)).sum(-1) + 2 * abs(c).max(-1) / u.beta
    allowed = xp.minimum(power_law.LEEWAY * xp.maximum(u.tol, u.error), MOST_LOST) * mass
    lost = power_law.overhang(pieces[..., -1, :], c, u.beta, u.far_field) > allowed
    return power_law.sketch(read, edge, lost)


def _total(u: PartSum) -> Array:
    """An infinite error is the mark of a tail that may diverge, unless all of u has cancelled."""
    xp, value = namespace(u), _over_all_parts(u)
    return value + xp.where((u.error == np.inf) & xp.isfinite(value) & (value != 0), np.nan, 0)


def _over_all_parts(u: PartSum) -> Array:
    xp, shared = namespace(u), frame(u)
    each = {name: part.integral(shared) for name, part in parts(u).items()}
    value, size = sum(each.values()), abs(u.series.coefficients).sum(-1)
    if u.pieces and not u.tail:
        law = slow_tail(constant(u))
        lost = xp.where(law.power.real < NEARLY_FLAT, endless(law.mass), np.nan)
        return value + xp.where(law.holds, lost, 0)
    if u.pieces:
        law = slow_tail(u)
        value += xp.where(law.holds, law.integral() - each["series"] - each["tail"], 0)
        size += abs(u.pieces.coefficients).sum(-1).max(-1)
    # At γ = 0 the solution tends to a constant. That is zero only to within the error, which
    # adds up along the pieces. The limit of a derivative is exactly zero.
    limit, uncertainty = excess(u, xp.full(1, np.inf, u.start.dtype))[..., 0], u.error * size
    blurred = (
        (shared.rate == 0)
        & (limit != 0)
        & (uncertainty * xp.ptp(shared.edges) > u.tol * abs(value))
    )
    return value + xp.where(abs(limit) > uncertainty, endless(limit), xp.where(blurred, np.nan, 0))


def _primitive(u: PartSum, x: Array) -> Array:
    """∫ (u − far_field) from the wall to finite points, or its finite part if the wall has none."""
    xp, shared, each = namespace(u, x), frame(u), {}
    for name, part in parts(u).items():
        ends = add_up([part], shared, xp.append(x, u.start), u.shape, "primitive")
        each[name] = ends[..., :-1] - xp.where(xp.isinf(ends[..., -1:]), 0, ends[..., -1:])
    value: Any = sum(each.values())
    if not u.pieces:
        return value
    law, distance = slow_tail(u if u.tail else constant(u)), x - u.start
    past = law.holds[..., None] & (distance > law.edge)
    if not u.tail:
        return value + xp.where(past, np.nan, 0)
    instead = law.primitive(xp.where(distance > law.edge, distance, law.edge))
    return value + xp.where(past, instead - each["series"] - each["tail"], 0)
