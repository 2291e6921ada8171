"""The refinement of a collocation mesh, by the shape of the coefficients that each piece lacks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlag._adapt.refinement import ZOOMS_PER_LEVEL, Splitting
from jaxlag._adapt.scaling import FIRST_DEGREE
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._elements.indicators import MARGIN, NARROW, RATIO, Symptoms
from jaxlag._reader import kinks
from jaxlag._spectral.calculus import signs

MAX_PIECES, MAX_ENTRIES = 2048, 2**24
"""The search's limits: on the pieces, and on the entries of all their matrices together."""

MOST_STEPS = 32
"""The most factors of `RATIO` by which one refinement closes in on a point, or moves out."""

PATIENCE = 9
"""The search ends after so many trials in a row that have not one digit."""

SLOW = 0.03
"""Coefficients that fall by less than this over a quarter of the series show something sharp."""


def most_pieces(fields: int) -> int:
    """The limit of the search for so many real fields."""
    return int(np.clip(MAX_ENTRIES // ((2 * FIRST_DEGREE + 1) * fields) ** 2, 48, MAX_PIECES))


class Grading(Splitting):
    """Cuts a piece at a break, grades it toward a sharp end, or splits it evenly.

    `symptoms` gives those of the latest trial, and `curve` is its residual. `named` holds the wall
    and the user's breakpoints. The tail's β is `beta`, or else follows from the last edge.
    """

    def __init__(
        self,
        symptoms: Callable[[], Symptoms],
        curve: kinks.Curve,
        edges: Array,
        named: Array,
        beta: Array | None,
        *,
        order: int,
        most: int,
        tol: Array,
    ) -> None:
        super().__init__(curve, edges, edges[-1] - edges[0], most)
        self.symptoms, self.named, self.beta = symptoms, named, beta
        self.order, self.tol = order, tol
        # Past these lengths a derivative of this order would leave the range of the dtype.
        self.longest = float(np.finfo(curve.dtype).max) ** (0.8 / max(order, 2))
        self.farthest = min(self.longest, 1e30)
        self.history: dict[tuple[float, bool], tuple[float, float]] = {}

    def _resolution(self, edges: Array) -> Resolution:
        beta = 1.5 * FIRST_DEGREE / (edges[-1] - edges[0]) if self.beta is None else self.beta
        return Resolution(FIRST_DEGREE, edges[1:], np.asarray(beta))

    def _stalls(self, tried: list[Trial[Any]]) -> bool:
        """Give up on an infinite slope at the wall, on rounding, or if Newton's method fails."""
        if len(tried) < 2:
            return False
        errors, slopes = np.array([trial.verdict.shortfall for trial in tried]).T
        in_vain = errors[-2] == 1 and (errors[-1] > 1 or slopes[-1] > slopes[-2] / 2)
        ends = np.array([trial.resolution.breakpoints[-1] for trial in tried])
        best = errors[ends == ends[-1]].min()  # a shorter mesh can only guess at what lies past it
        worse = best * self.tol < 1e-4 and errors[-2:].min() > 3 * best
        hopeless = len(tried) >= PATIENCE and errors[-PATIENCE:].min() * self.tol > 0.3
        lost = sum(np.any(trial.verdict.lost) for trial in tried) > 2
        return bool(in_vain or worse or hopeless or lost)

    def _ahead(self, distances: Array) -> Array:
        shares, upper, hidden, _, growth = self._latest()
        stirred = _is_stiff(upper[-2], self.order) and shares[-1] < 30 * shares[-2]
        steps = math.ceil(min(float(growth), 1 if stirred else MOST_STEPS))
        ahead = distances[-1] * RATIO ** np.arange(1.0, 1 + steps)
        ahead = np.append(ahead, around(hidden[-1:] - self.edges[0]))
        return ahead[ahead < self.farthest]

    def _kept(self, edges: Array, stuck: bool) -> Array:
        """Drop the pieces past the end of a decay, or for good the last two along a power law.

        Long pieces carry noise outwards undamped, and it adds up in the integral.
        """
        count = np.flatnonzero(~self._latest().spent[:-1]).max(initial=0) + 3
        if stuck and count >= len(edges) and edges[-1] - edges[0] > 1e6 * self.bulk:
            count, self.farthest = len(edges) - 2, edges[-3] - edges[0]
        return edges[: max(count, np.searchsorted(edges, self.named[-1]) + 1)]

    def _cuts(self, edges: Array, bad: Array) -> Array:
        shares, upper, hidden = (a[bad] for a in self._latest()[:3])
        left, right, total = edges[bad], edges[bad + 1], abs(upper).sum(-1)
        stiff = _is_stiff(upper, self.order)
        first, second = (abs(half).sum(-1) for half in np.array_split(upper, 2, -1))
        sharp, unseen = second > SLOW * first, ~np.isnan(hidden)
        leans = [abs((upper * way).sum(-1)) > 0.7 * total for way in (signs(upper), 1)]
        toward_left, toward_right = (sharp & lean & ~stiff for lean in leans)
        # A layer that is far too thin for its piece stirs up the top coefficients of others too.
        known = np.append(self.named, self.breaks)
        toward_left |= stiff & np.isin(left, known)
        toward_right |= stiff & np.isin(right, known)
        at_known = (toward_left & np.isin(left, known)) | (toward_right & np.isin(right, known))
        breaks = self._breaks(left, right, (sharp & ~stiff & ~at_known) | unseen)

        cuts = [breaks[~np.isnan(breaks)]]
        for i in np.flatnonzero(np.isnan(breaks)):
            ends = [(left[i], right[i])] * int(toward_left[i])
            ends += [(right[i], left[i])] * int(toward_right[i])
            cuts += [self._graded(*pair, shares[i]) for pair in ends]
        culprit_found = (stiff & (toward_left | toward_right)).any() or len(cuts[0])
        rest = np.isnan(breaks) & ~toward_left & ~toward_right & ~(stiff & culprit_found)
        brackets = edges[0] + around(hidden[np.isnan(breaks)] - edges[0])
        for i in np.flatnonzero(rest):
            parts = 2 if shares[i] < 1e5 * self.tol else 3 + sharp[i]
            cuts.append(edges[0] + _evenly(left[i] - edges[0], right[i] - edges[0], parts))
        return np.concatenate([brackets, *cuts])[: max(self.most - len(edges), 0)]

    def _breaks(self, left: Array, right: Array, suspects: Array) -> Array:
        """The jump or kink of the equation in each piece, or NaN."""
        breaks, some = np.full(len(left), np.nan), np.flatnonzero(suspects)[:ZOOMS_PER_LEVEL]
        if len(some) and self.curve.peak.size:
            place, sharp, at_end = kinks.locate(self.curve, left[some], right[some])
            breaks[some] = np.where(sharp & ~at_end, place.astype(self.curve.dtype), np.nan)
            self.breaks += breaks[~np.isnan(breaks)].tolist()
        return breaks

    def _graded(self, end: Any, other: Any, share: Any) -> Array:
        """As many cuts as the gain of the last ones at this end says are needed."""
        before, count = self.history.get(key := (end, other > end), (share, 1.0))
        if before < min(share, 1e3 * self.tol):  # as rounding grows near a singular point
            return np.zeros(0)
        gain = np.log(max(before / share, 1)) / count
        needed = np.log(MARGIN * share / self.tol) / gain if 0 < gain < np.inf else np.inf
        most = min((3 if needed > MOST_STEPS else 10) * count, MOST_STEPS)
        count = np.ceil(np.clip(needed, 1, most))
        self.history[key] = share, count
        steps = (other - end) * RATIO ** -np.arange(1, count + 1)
        least = max(1 / self.longest, 16 * epsilon(self.curve.dtype) * abs(end))
        return end + steps[abs(steps) > least]

    def _latest(self) -> Symptoms:
        """For each element, the symptoms of the member that it serves worst."""
        *each, growth = self.symptoms()
        shares, upper, hidden, spent = (
            a.reshape(growth.size, *a.shape[growth.ndim :]) for a in each
        )
        worst = shares.argmax(0), np.arange(shares.shape[-1])
        growth = np.nan_to_num(growth.ravel()[shares[:, -1] > self.tol / 4], nan=1).max(initial=1)
        return Symptoms(shares[worst], upper[worst], hidden[worst], np.all(spent, axis=0), growth)


def around(distances: Array) -> Array:
    """Edges on both sides of narrow features, so that no later mesh loses sight of them."""
    return np.outer(distances[~np.isnan(distances)], [1 - NARROW / 2, 1 + NARROW / 2]).ravel()


def _is_stiff(upper: Array, order: int) -> Array:
    """Whether a series is mostly the polynomial that vanishes at the nodes."""
    return abs(upper[..., -order - 1 :]).max(-1) > 3 * abs(upper[..., : -order - 1]).max(-1)


def _evenly(near: Array, far: Array, parts: int) -> Array:
    """Cuts between two distances from the wall, a little off the round numbers."""
    fractions = np.arange(1, parts) / parts - 7e-4
    return near * (far / near) ** fractions if near else far * fractions
