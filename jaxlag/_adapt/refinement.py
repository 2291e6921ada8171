"""The refinement of a mesh, by the shape of the coefficients that each piece lacks."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.indicators import MARGIN, RATIO, Indicators
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._reader import kinks, probe
from jaxlag._spectral.calculus import signs

MAX_LEVELS, ZOOMS_PER_LEVEL = 60, 32
"""Enough halvings to shrink a piece to rounding, and the pieces examined for a break in each."""

WORK = 8
"""All the trials together have at most so many times the pieces that one may have."""

MOST_STEPS = 32
"""The most factors of `RATIO` by which one refinement closes in on a point, or moves out."""

PATIENCE, PLATEAU = 9, 5
"""The search ends after so many trials in a row that have not one digit, or after so many of one
length that have not halved the error."""

SLOW = 0.03
"""Coefficients that fall by less than this over a quarter of the series show something sharp."""

LEANING = 0.7
"""Coefficients point to an end of their piece if they add up there to this share of their sizes."""


class Limits(NamedTuple):
    """The bounds on a mesh."""

    pieces: int
    shortest: float = 0.0
    """The least length of a piece that closes in on a point."""
    farthest: float = 2.0 ** probe.OCTAVES[1]
    """The most length of the whole."""
    ratio: float = RATIO
    """Pieces that follow a slow decay outwards grow by this factor."""


class Refinement:
    """Cuts a piece at a break, grades it toward a sharp end, or splits it evenly.

    It starts from `edges`, which begin with the wall and hold those that the user `named`. `curve`
    is what jumps or kinks where the problem does. The breaks that were found collect in `breaks`.
    """

    def __init__(
        self,
        resolution: Callable[[Array], Resolution],
        curve: kinks.Curve,
        edges: Array,
        named: Array,
        limits: Limits,
    ) -> None:
        self.resolution, self.curve = resolution, curve
        self.edges, self.named = edges, named
        self.most, self.shortest, self.farthest, self.ratio = limits
        self.breaks: list[float] = []
        # For each end of a piece that was cut: its first and its last share, and the cuts made.
        self._history: dict[tuple[Any, bool], tuple[float, ...]] = {}

    def __call__(self, tried: list[Trial[Any]]) -> Iterator[Resolution]:
        edges, dtype, work = self.edges, self.curve.dtype, 0
        for _ in range(MAX_LEVELS):
            yield self.resolution(edges)
            work += len(edges)
            if work > WORK * self.most or _stalls(tried):
                return
            verdict, room = tried[-1].verdict, max(self.most - len(edges), 0)
            seen, tol = verdict.indicators, verdict.tol
            assert seen is not None
            wide = np.diff(edges) > 64 * epsilon(dtype) * abs(edges[1:])
            is_bad = (seen.shares[:-1] > tol / (4 * len(edges))) & wide
            worst_first = np.argsort(seen.shares[:-1])[::-1]
            bad = worst_first[is_bad[worst_first]][:room]
            kept, new = edges, self._cuts(edges, bad, seen, tol)[:room]
            if seen.shares[-1] > tol / 4 and room:
                new = np.append(new, self._ahead(edges, seen))
            elif len(kept := self._kept(edges, seen, not (len(new) or verdict.met))) < len(edges):
                new = new[new < kept[-1]]
            if np.array_equal(new := np.union1d(kept, new.astype(dtype)), edges):
                return
            edges = new

    def _ahead(self, edges: Array, seen: Any) -> Array:
        """New edges past the last one."""
        stirred = seen.stiff[-2:-1].any() and seen.shares[-1] < 30 * seen.shares[-2]
        steps = math.ceil(min(float(seen.growth), 1 if stirred else MOST_STEPS))
        ahead = edges[0] + (edges[-1] - edges[0]) * self.ratio ** np.arange(1.0, 1 + steps)
        ahead = np.append(ahead, seen.hidden[-1])
        return ahead[ahead - edges[0] < self.farthest]

    def _kept(self, edges: Array, seen: Any, stuck: bool) -> Array:
        """Drop the pieces past the end of a decay, or for good the last two along a power law.

        Long pieces carry noise outwards undamped, and it adds up in the integral. If `stuck`, no
        cut would help.
        """
        count = np.flatnonzero(~seen.spent[:-1]).max(initial=0) + 3
        has_grown = edges[-1] - edges[0] > 1e6 * (self.edges[-1] - edges[0])
        if stuck and count >= len(edges) and has_grown:
            count, self.farthest = len(edges) - 2, float(edges[-3] - edges[0])
        return edges[: max(count, np.searchsorted(edges, self.named[-1]) + 1)]

    def _cuts(self, edges: Array, bad: Array, seen: Indicators, tol: Array) -> Array:
        shares, upper, stiff, hidden = (np.asarray(a)[bad] for a in seen[:4])
        left, right, total = edges[bad], edges[bad + 1], abs(upper).sum(-1)
        first, second = (abs(half).sum(-1) for half in np.array_split(upper, 2, -1))
        sharp = ~(second < SLOW * first)
        leans = [abs((upper * way).sum(-1)) > LEANING * total for way in (signs(upper), 1)]
        # A single large term, or those of one parity, add up at both ends and point to neither.
        toward_left, toward_right = (
            sharp & lean & ~stiff & (leans[0] != leans[1]) for lean in leans
        )
        # A layer that is far too thin for its piece stirs up the top coefficients of others too.
        known = np.append(self.named, self.breaks)
        toward_left |= stiff & np.isin(left, known)
        toward_right |= stiff & np.isin(right, known)
        at_known = (toward_left & np.isin(left, known)) | (toward_right & np.isin(right, known))
        suspects = (sharp & ~stiff & ~at_known) | ~np.isnan(hidden).all(-1)
        breaks = self._breaks(left, right, suspects)
        # What lies between an end and the first node leaves no trace in the coefficients. But after
        # a split, the error stays with that end alone.
        toward_left |= self._has_stayed(left, True, shares) & ~np.isin(bad + 1, bad)
        toward_right |= self._has_stayed(right, False, shares) & ~np.isin(bad - 1, bad)

        unbroken = np.isnan(breaks)
        cuts = [hidden[unbroken[:, None] & ~np.isnan(hidden)], breaks[~unbroken]]
        for i in np.flatnonzero(unbroken):
            if toward_left[i]:
                cuts.append(self._graded(left[i], right[i], shares[i], tol))
            if toward_right[i]:
                cuts.append(self._graded(right[i], left[i], shares[i], tol))
        culprit_found = (stiff & (toward_left | toward_right)).any() or not unbroken.all()
        for i in np.flatnonzero(unbroken & ~toward_left & ~toward_right & ~(stiff & culprit_found)):
            for key in (left[i], True), (right[i], False):
                self._history[key] = shares[i], shares[i], 1
            parts = 2 if shares[i] < 1e5 * tol else 3 + sharp[i]
            cuts.append(edges[0] + _evenly(left[i] - edges[0], right[i] - edges[0], parts))
        return np.concatenate(cuts)

    def _breaks(self, left: Array, right: Array, suspects: Array) -> Array:
        """The jump or kink in each piece, or NaN."""
        breaks, some = np.full(len(left), np.nan), np.flatnonzero(suspects)[:ZOOMS_PER_LEVEL]
        if len(some) and self.curve.peak.size:
            place, sharp, at_end = kinks.locate(self.curve, left[some], right[some])
            breaks[some] = np.where(sharp & ~at_end, place.astype(self.curve.dtype), np.nan)
            self.breaks += breaks[~np.isnan(breaks)].tolist()
        return breaks

    def _has_stayed(self, ends: Array, is_left: bool, shares: Array) -> Array:
        before = [self._history.get((end, is_left), (np.inf, np.inf))[1] for end in ends]
        return np.array(before) < 2 * shares

    def _graded(self, end: Any, other: Any, share: Any, tol: Array) -> Array:
        """As many cuts as the gain of the last ones at this end says are needed."""
        first, before, count = self._history.get(key := (end, other > end), (share, share, 1.0))
        if before < min(first / 2, share, 1e3 * tol):  # as rounding grows near a singular point
            return np.zeros(0)
        gain = np.log(max(before / share, 1)) / count
        needed = np.log(MARGIN * share / tol) / gain if 0 < gain < np.inf else np.inf
        most = min((3 if needed > MOST_STEPS else 10) * count, MOST_STEPS)
        count = np.ceil(np.clip(needed, 1, most))
        self._history[key] = first, share, count
        steps = (other - end) * RATIO ** -np.arange(1, count + 1)
        least = max(self.shortest, 16 * epsilon(self.curve.dtype) * abs(end))
        return end + steps[abs(steps) > least]


def _stalls(tried: list[Trial[Any]]) -> bool:
    """Whether to give up: on an error that stays, on rounding, or on a failed iteration."""
    if len(tried) < 2:
        return False
    tol = tried[-1].verdict.tol
    errors, secondary = np.array([trial.verdict.shortfall for trial in tried]).T
    in_vain = errors[-2] == 1 and (errors[-1] > 1 or secondary[-1] > secondary[-2] / 2)
    ends = np.array([trial.resolution.breakpoints.max(initial=-np.inf) for trial in tried])
    alike = errors[ends == ends[-1]]  # a shorter mesh can only guess at what lies past it
    worse = alike.min() * tol < 1e-4 and errors[-2:].min() > 3 * alike.min()
    earlier = alike[:-PLATEAU].min(initial=np.inf)
    flat = earlier * tol < 0.3 and alike[-PLATEAU:].min() > earlier / 2
    hopeless = len(tried) >= PATIENCE and errors[-PATIENCE:].min() * tol > 0.3
    lost = sum(np.any(trial.verdict.lost) for trial in tried) > 2
    return bool(in_vain or worse or flat or hopeless or lost)


def _evenly(near: Array, far: Array, parts: int) -> Array:
    """Cuts between two distances from the wall, a little off the round numbers."""
    fractions = np.arange(1, parts) / parts - 7e-4
    return near * (far / near) ** fractions if near else far * fractions
