"""The refinement of a mesh, by the shape of the coefficients that each piece lacks."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.indicators import MARGIN, RATIO, Indicators
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array, join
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
        edges: Array = self.edges
        dtype, work, idle, length = self.curve.dtype, 0, 0, np.inf
        for _ in range(MAX_LEVELS):
            yield self.resolution(edges)
            edges = join([edges[:1], tried[-1].resolution.breakpoints])  # a method may drop some
            work += len(edges)
            verdict, room = tried[-1].verdict, max(self.most - len(edges), 0)
            seen, tol = verdict.indicators, verdict.tol
            assert seen is not None
            wide = np.diff(edges) > 64 * epsilon(dtype) * abs(edges[1:])
            is_bad = (seen.shares[:-1] > tol / (4 * len(edges))) & wide
            worst_first = np.argsort(seen.shares[:-1])[::-1]
            bad = worst_first[is_bad[worst_first]][:room]
            # While the trouble is being cornered, its error need not fall yet.
            idle += 1
            if 0 < (troubled := np.diff(edges)[is_bad].sum()) < length / 2:
                idle, length = 1, troubled
            if work > WORK * self.most or _stalls(tried, idle):
                return
            known = len(self.breaks)
            kept, new = edges, self._cuts(edges, bad, seen, tol)[:room]
            idle = 0 if len(self.breaks) > known else idle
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
        left, right = ends = edges[np.stack([bad, bad + 1])]
        first, second = (abs(half).sum(-1) for half in np.array_split(upper, 2, -1))
        sharp = ~(second < SLOW * first)
        # Each of these has a row for the left ends, and one for the right ends.
        toward = sharp & ~stiff & _leans(upper)
        known = np.isin(ends, np.append(self.named, self.breaks))
        # A layer that is far too thin for its piece stirs up the top coefficients of others too.
        toward |= stiff & known
        # What lies between an end and the first node leaves no trace in the coefficients. But after
        # a cut, the error stays with that end alone.
        stays = self._shares_before(ends) < 2 * shares
        toward |= stays & ~np.isin([bad + 1, bad - 1], bad)
        may_break = sharp & ~stiff & (~(toward & known).any(0) | stays.any(0))
        breaks = self._breaks(left, right, may_break | ~np.isnan(hidden).all(-1))

        unbroken = np.isnan(breaks)
        cuts = [hidden[unbroken[:, None] & ~np.isnan(hidden)], breaks[~unbroken]]
        for i, side in np.argwhere((toward & unbroken).T):
            cuts.append(self._graded(ends[side, i], ends[1 - side, i], shares[i], tol))
        culprit_found = (stiff & toward).any() or not unbroken.all()
        for i in np.flatnonzero(unbroken & ~toward.any(0) & ~(stiff & culprit_found)):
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

    def _shares_before(self, ends: Array) -> Array:
        """Those of the pieces that had these left and right ends, when they were last cut."""
        never, rows = (np.inf, np.inf), zip(ends, (True, False), strict=True)
        return np.array(
            [[self._history.get((x, side), never)[1] for x in row] for row, side in rows]
        )

    def _graded(self, end: Any, other: Any, share: Any, tol: Array) -> Array:
        """As many cuts as the gain of the last ones at this end says are needed."""
        first, before, count = self._history.get(key := (end, other > end), (share, share, 1.0))
        # Rounding grows near a singular point, so a small error that had fallen may rise again.
        if before < min(first / 2, share, 1e3 * float(tol), epsilon(self.curve.dtype) ** (1 / 3)):
            return np.zeros(0)
        gain = np.log(max(before / share, 1)) / count
        needed = np.log(MARGIN * share / tol) / gain if 0 < gain < np.inf else np.inf
        most = min((3 if needed > MOST_STEPS else 10) * count, MOST_STEPS)
        count = np.ceil(np.clip(needed, 1, most))
        self._history[key] = first, share, count
        steps = (other - end) * RATIO ** -np.arange(1, count + 1)
        # A break is located only to rounding, so no node may come as near to it as that.
        roundings = 4096 if end in self.breaks else 16
        least = max(self.shortest, roundings * epsilon(self.curve.dtype) * abs(end))
        return end + steps[abs(steps) > least]


def _leans(upper: Array) -> Array:
    """Whether each series points to its left end, and to its right one.

    A single large term, or those of one parity, add up at both ends and point to neither.
    """
    at_ends = abs(np.stack([(upper * signs(upper)).sum(-1), upper.sum(-1)]))
    leans = at_ends > LEANING * abs(upper).sum(-1)
    return leans & ~leans.all(0)


def _stalls(tried: list[Trial[Any]], idle: int) -> bool:
    """Whether to give up: on an error that stays, on rounding, or on a failed iteration.

    The last `idle` trials have neither found a break nor halved the length of the bad pieces.
    """
    if len(tried) < 2:
        return False
    tol = tried[-1].verdict.tol
    errors, secondary = np.array([trial.verdict.shortfall for trial in tried]).T
    in_vain = errors[-2] == 1 and (errors[-1] > 1 or secondary[-1] > secondary[-2] / 2)
    ends = np.array([trial.resolution.breakpoints.max(initial=-np.inf) for trial in tried])
    alike = errors[ends == ends[-1]]  # a shorter mesh can only guess at what lies past it
    worse = alike.min() * tol < 1e-4 and errors[-2:].min() > 3 * alike.min()
    earlier = alike[:-PLATEAU].min(initial=np.inf)
    flat = idle > PLATEAU and earlier * tol < 0.3 and alike[-PLATEAU:].min() > earlier / 2
    hopeless = idle >= PATIENCE and errors[-PATIENCE:].min() * tol > 0.3
    lost = sum(np.any(trial.verdict.lost) for trial in tried) > 2
    return bool(in_vain or worse or flat or hopeless or lost)


def _evenly(near: Array, far: Array, parts: int) -> Array:
    """Cuts between two distances from the wall, a little off the round numbers."""
    fractions = np.arange(1, parts) / parts - 7e-4
    return near * (far / near) ** fractions if near else far * fractions
