"""Saying that an answer missed its tolerance, and naming the likeliest cause."""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt.indicators import RATIO
from jaxlag._adapt.verdict import Resolution, Verdict
from jaxlag._base.arrays import Array, DType
from jaxlag._base.checks import ENABLE_X64
from jaxlag._base.warning import warn
from jaxlag._reader import kinks, probe
from jaxlag._reader.kinks import Curve

NEGATIVE_DIPS = (
    "A series dips below 0 where it has decayed, so take a root or a fractional power of abs(u[0])."
)

SLOW = 100.0
"""A function decays slowly if it still matters this many times past the end of its bulk."""

TURNS_PER_MODE = 1 / 16
"""It oscillates too much if it turns more often than this."""


class Miss(NamedTuple):
    """What the estimate knows of the member that misses by most. Places are folded ones."""

    subject: str
    """What a message calls the user's functions."""
    sizes: Array
    """The sizes of the member's functions."""
    is_rounding: bool
    wall: Array
    place: float = np.nan
    """Where the error is largest, if the estimate can tell."""
    is_source: bool = False
    """Whether the error there is that of a residual which no node sees."""
    way: float = 1.0
    """The user's x over the folded one, on the side at fault."""
    distances: Array = np.zeros(0)
    values: Array = np.zeros(0)
    """A forcing at these distances of the probe's lattice, if the problem has one."""
    level: float = 0.0
    """The share of its peak below which that does not matter."""
    remedy: str = ""
    """What to do, for a method that takes no breakpoints."""


def unresolved(miss: Miss, curve: Curve, resolution: Resolution, given: set[str]) -> list[str]:
    """Why a problem that has a solution is not resolved, and what to do.

    `curve` jumps where the problem does, and `given` says which of n and β the user fixed.
    """
    if ends := range_cause(miss.sizes, curve.dtype):
        return ends
    sizes = given_sizes(resolution.n, np.asarray(resolution.beta), given)
    if miss.is_rounding:
        return [rounding_cause(curve.noise), *sizes]
    cause, by_hand, otherwise = _cause(miss, curve, resolution, "n" in given)
    return [f"{cause}: {miss.remedy or (by_hand if 'n' in given else otherwise)}.", *sizes]


def _cause(miss: Miss, curve: Curve, resolution: Resolution, fixed: bool) -> tuple[str, str, str]:
    """The cause, the remedy if the user lays the mesh, and that if the search has done its best."""
    subject, wall, x, size = miss.subject, miss.wall, miss.distances, abs(miss.values)
    n, edges, beta = resolution
    around, smooth = "add breakpoints around it", "smooth it, or loosen tol"
    bulk = probe.reach(x, size) if len(x) else 0.0
    # Next to the wall a formula's rounding may pass for turns.
    turns = probe.turns(miss.values[x > curve.noise**0.25 * bulk], miss.level) if bulk else 0
    if turns > max(probe.MANY_TURNS, TURNS_PER_MODE * n):
        cause = f"{subject} has too much oscillation or noise ({turns} turns or more)"
        return cause, "raise n", "loosen tol"
    if (place := _break(miss, curve, edges)) is not None:
        if place - wall < curve.noise**0.75 * bulk:
            rewrite = "rewrite it, or move start a little way in and loosen tol"
            cause = f"{subject} loses its digits next to the wall, as a formula that is 0/0 does"
            return cause, rewrite, rewrite
        place = miss.way * place
        cause = f"{subject} has a jump or a kink near x={place:.6g}, or is singular there"
        return cause, f"pass breakpoints=[{place:.10g}]", smooth
    if len(x):
        if probe.is_singular(size):
            return f"{subject} is singular at the wall", "leave n out", smooth
        if size[x > SLOW * bulk].max(initial=0) > miss.level * size.max():
            cause = f"{subject} shows slow decay, like a power of x"
            return cause, "pass breakpoints that grow by factors of 3", "loosen tol"
    if np.isnan(miss.place):
        return f"{subject} has more detail than one series holds", "raise n", "loosen tol"

    near, distance = f"near x={miss.way * miss.place:.4g}", miss.place - wall
    reach = np.append(wall, edges)[-1] - wall + 2 * n / np.asarray(beta)
    if miss.is_source:
        where = "past the basis's reach" if distance > 2 * reach else "between the nodes"
        return f"{subject} has a source or a sharp feature {near}, {where}", around, smooth
    # Pieces that have grown outwards leave the error among their last few.
    last_few = np.append(wall, edges)[-4:] - wall
    has_grown = len(edges) > 8 and last_few[-1] > RATIO**2 * last_few[0]
    if not fixed and not len(x) and distance > (last_few[0] if has_grown else reach):
        cause = f"The solution shows slow decay or none, and is not resolved {near}"
        return cause, "", "check its limit, loosen tol, or subtract its asymptote"
    mesh = f" by {len(edges)} pieces" if len(edges) > 1 else ""
    cause = (
        f"The solution is not resolved {near}{mesh}. It may be singular there, lose its digits to "
        "cancellation, or oscillate too often"
    )
    return cause, around, smooth


def _break(miss: Miss, curve: Curve, edges: Array) -> float | None:
    """A jump or kink that is no edge yet, where the forcing is roughest or the error largest."""
    places: Array = np.zeros(0)
    if len(miss.distances):
        places = kinks.find(curve, miss.wall + miss.distances, miss.values)
    elif miss.place > miss.wall and curve.peak.size:
        window = miss.wall + (miss.place - miss.wall) * np.array([[0.5], [2.0]])
        place, sharp, at_end = kinks.locate(curve, *window)
        places = place[sharp & ~at_end]
    return next((p for p in places if not np.isclose(p, edges, rtol=1e-12, atol=0).any()), None)


def report_miss(caller: str, verdict: Verdict, causes: list[str], check: bool) -> None:
    """Warn that `caller` missed its tolerance. With `check`, a gross miss has become NaN."""
    error = np.where(np.isnan(verdict.error), np.inf, verdict.error)
    missed = error > verdict.tol
    share = f" for {missed.sum()} of {missed.size} members" if missed.size > 1 else ""
    if check and (count := np.count_nonzero(verdict.gross)):
        who = f"{count} member(s)" if missed.size > 1 else "the answer"
        causes = [*causes, f"No digit is safe, so NaN stands for {who} unless check=False."]
    warn(
        f"{caller} missed tol={float(verdict.tol):.3g}: the error may be as large as "
        f"{error.max():.1e}{share}. {' '.join(causes)}"
    )


def rounding_cause(rounding: float) -> str:
    """What to say when rounding, whose unit is given, is most of the error."""
    if rounding > 1e-10:
        return (
            "Rounding in float32 limits it: loosen tol, or have your functions compute in float64 "
            f"({ENABLE_X64})."
        )
    return "Rounding limits it, as u is a small difference of large terms: loosen tol."


def range_cause(c: Array, dtype: DType) -> list[str]:
    """What to say if values of these sizes are near the ends of the dtype's range."""
    size, limits = np.nan_to_num(c, nan=0), np.finfo(dtype)
    small = (size > 0) & (size < float(limits.tiny) / float(limits.eps) ** 1.5)
    if not (small | (size > float(limits.max) * 1e-4)).any():
        return []
    return [f"The values are near the ends of the range of {dtype}: change their unit."]


def given_sizes(n: int, beta: Array, given: set[str]) -> list[str]:
    """What to say of an n or a β that the user fixed."""
    fixed = [f"{name}={value:.6g}" for name, value in (("n", n), ("beta", beta)) if name in given]
    advice = f"The given {' and '.join(fixed)} may not resolve the problem: try leaving that out."
    return [advice] if fixed else []
