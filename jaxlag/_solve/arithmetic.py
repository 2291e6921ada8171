"""The sum and the product of two solutions, which are approximated afresh.

The terms are known to be smooth between their corners, so the search can aim well below their own
tolerance. What the result inherits from them is added to its error afterwards.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxlag._adapt.arguments import Options
from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, namespace, relaxed
from jaxlag._base.precision import common_dtype, epsilon, real_dtype, widen, with_precision
from jaxlag._base.pytree import changed, unchecked
from jaxlag._base.tracing import peek, untraced_to_host
from jaxlag._functions import part_sum
from jaxlag._functions.batched import BatchedFunction
from jaxlag._functions.evolution import Evolution, WholeLineEvolution, evolution
from jaxlag._functions.parts import Undecided
from jaxlag._functions.solution import PAIRS, Solution
from jaxlag._functions.spoiling import map_numbers, spoil
from jaxlag._functions.whole_line import sides, whole
from jaxlag._problems.domain import Domain
from jaxlag._solve import terms, uniform
from jaxlag._solve.entry import approximate
from jaxlag._solve.method import MAX_PIECES
from jaxlag._solve.terms import Side

AIM = 1 / 32
"""The search aims at this share of the terms' tolerance."""

ROUNDINGS = 32
"""It aims at no fewer roundings than this, and two corners that lie so close together are one."""

ALL_PIECES = 2**18
"""The most pieces of all members together: a source in one member makes a piece in every one."""


@relaxed
def _combine(symbol: str, u: Solution, other: BatchedFunction) -> Solution:
    v = _on_the_same_domain(symbol, u, other)
    shape, dtype = checks.batch_shape(left=u.shape, right=v.shape), common_dtype(u, v)
    (u, first_lost), (v, second_lost) = _without_nan(u), _without_nan(v)
    a, b, tol = terms.term(u), terms.term(v), max(peek(w.tol).max() for w in (u, v))
    pairs, real = list(zip(a.sides, b.sides, strict=True)), real_dtype(dtype)
    if symbol == "+":
        scale, inherited = a.size + b.size, a.error + b.error
    else:
        scale = a.size * b.size + a.size * b.limit + a.limit * b.size
        inherited = a.error * (b.size + b.limit + b.error) + b.error * (a.size + a.limit)

    def on_one_side(p: Side, q: Side, x: Array) -> Array:
        f, g = p.decaying(x), q.decaying(x)
        return f + g if symbol == "+" else f * g + f * q.limit[..., None] + p.limit[..., None] * g

    def decaying(x: Array) -> Array:
        xp = namespace(x := widen(untraced_to_host(x)))
        if len(pairs) == 1:
            return on_one_side(*pairs[0], x).astype(dtype)
        # At ∞ a side is zero, and costs nothing.
        right = on_one_side(*pairs[0], xp.where(x < 0, np.inf, x))
        return (right + on_one_side(*pairs[1], xp.where(x < 0, -x, np.inf))).astype(dtype)

    # Where the terms cancel, there is no use in resolving their noise.
    aim = min(max(AIM * tol, ROUNDINGS * epsilon(real)), tol)
    least = (np.fmin(inherited / 2, tol * scale) + 4 * epsilon(real) * scale) / aim
    where = _setting(pairs, math.prod(shape), real)
    options = Options(tol, None, None, 0.0, check=False)
    w = uniform.solve(decaying, uniform.identity(), where, options, least, aim / tol)

    size = terms.size(w)
    total = inherited + peek(w.error) * np.maximum(size, least)
    error = np.where(first_lost | second_lost, np.inf, np.where(total == 0, 0, total / size))
    shared = {"error": error, "tol": np.asarray(tol)}
    halves = []
    for half, (p, q) in zip(sides(w), pairs, strict=True):
        limit = p.limit + q.limit if symbol == "+" else p.limit * q.limit
        own: Any = shared | {"far_field": namespace(limit).broadcast_to(limit, shape)}
        # A law that was sketched through noise may show that an integral diverges, but no more.
        if any(side.continued.any() and not side.u.tail for side in (p, q)):
            half = changed(half, tail=None)
        if (undecided := _may_cancel(symbol, p, q)).any():
            mass = np.broadcast_to(np.where(undecided, np.nan, 0), shape)
            own["sources"] = unchecked(Undecided, mass=mass)
        halves.append(changed(half, **with_precision(own, real)))
    w = _with_times(whole(*halves[::-1]) if len(halves) == 2 else halves[0], u, v)
    return spoil(w, np.broadcast_to(first_lost | second_lost, shape))


def _without_nan(u: Solution) -> tuple[Solution, Array]:
    """The term with zeros for its members that are NaN, and which those are."""
    lost = np.isnan(peek(u.series.coefficients)).any(-1)
    if not lost.any():
        return u, lost
    return map_numbers(lambda a, _: namespace(a).nan_to_num(a), u * ~lost), lost


def _may_cancel(symbol: str, p: Side, q: Side) -> Array:
    """Where the result's integral is ∞ − ∞, or has a term that is not known to be finite."""
    weights = (1.0, 1.0) if symbol == "+" else peek((q.limit, p.limit))
    first, second = (a.divergence() * weight for a, weight in zip((p, q), weights, strict=True))
    unknown = (np.isnan(first) & (weights[0] != 0)) | (np.isnan(second) & (weights[1] != 0))
    return unknown | ((first * second.conj()).real < 0)


def _on_the_same_domain(symbol: str, u: Solution, v: BatchedFunction) -> Solution:
    """The second term as a solution, if the two can be combined."""
    formula = f"jl.approximate(lambda x: u(x) {symbol} v(x), "
    if is_traced(peek((u, v))):
        raise TypeError(
            f"u {symbol} v chooses its own n, which it cannot do under jit, vmap or scan: combine "
            f"values, as in u(x) {symbol} v(x), or use {formula}n=...)."
        )
    starts = peek(u.start), peek(getattr(v, "start", np.zeros(())))
    first, last = min(a.min() for a in starts), max(a.max() for a in starts)
    if not np.isclose(first, last, rtol=max(epsilon(a.dtype) for a in starts), atol=0):
        raise ValueError(
            f"The terms of u {symbol} v lie on different domains, with start={first} and "
            f"start={last}: use {formula}start={last}) for the part that they share."
        )
    if isinstance(v, Solution):
        return v
    tol = peek(u.tol).max()
    aim = max(AIM * tol, ROUNDINGS * epsilon(common_dtype(v)))
    w = approximate(v, tol=aim, start=float(last), check=False)
    return changed(w, tol=np.maximum(peek(w.tol), tol))


def _setting(pairs: list[tuple[Side, Side]], members: int, dtype: DType) -> Domain:
    """The terms' domain, with each of their corners once. A traced one keeps its gradient."""
    points = [part_sum.corners(side.u) for pair in pairs for side in pair]
    corners = namespace(points).concatenate(sorted(points, key=is_traced, reverse=True))
    known, first = np.unique(peek(corners), return_index=True)
    start = pairs[0][0].u.start.reshape(-1)[0]
    apart = np.diff(known, prepend=peek(start)) > ROUNDINGS * epsilon(dtype) * abs(known)
    if (count := np.count_nonzero(apart)) > (most := min(MAX_PIECES, ALL_PIECES // (members or 1))):
        raise ValueError(
            f"The terms have {count} different breakpoints and point sources, which all {members} "
            f"members of the result would share, and the limit is {most}: combine fewer at once."
        )
    start, corners, zero = with_precision((start, corners[first[apart]], np.zeros(())), dtype)
    return Domain(start, [zero] * len(pairs), corners, [], [], [])


def _with_times(w: Solution, *given: Solution) -> Solution:
    """The result has the terms' times, if they agree."""
    times = [u.t for u in given if isinstance(u, Evolution | WholeLineEvolution)]
    if not times or (peek(times[0]) != peek(times[-1])).any():
        return w
    return evolution(w, times[0], None)


PAIRS.update({symbol: functools.partial(_combine, symbol) for symbol in "+*"})
