"""The refinement that splits the pieces with the most error, and pushes the series outwards."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._reader import kinks, probe

DEGREE = 32
"""The n of every piece. It reaches rounding on a piece that spans a factor of 3 of a power law."""

MAX_LEVELS, ZOOMS_PER_LEVEL = 60, 32
"""Enough halvings to shrink a piece to rounding, and the pieces examined for a break in each."""

GROWTH = 3.0 ** np.arange(1, 5)
"""Slow decay is followed by pieces that end at these multiples of the last edge's distance."""


class Splitting:
    """Refines the mesh `edges`, which begins at the wall, to no more than `most` pieces.

    `curve` is the function whose jumps and kinks become edges, and `bulk` is the distance at which
    it has mostly died away. The breaks that were found collect in `breaks`.
    """

    def __init__(self, curve: kinks.Curve, edges: Array, bulk: Array, most: int) -> None:
        self.curve, self.edges, self.bulk, self.most = curve, edges, bulk, most
        self.breaks: list[float] = []

    def __call__(self, tried: list[Trial[Any]]) -> Iterator[Resolution]:
        edges, start, dtype, work = self.edges, self.edges[0], self.curve.dtype, 0
        for _ in range(MAX_LEVELS):
            yield self._resolution(edges)
            verdict, work, room = tried[-1].verdict, work + len(edges), self.most - len(edges)
            if work > 8 * self.most or self._stalls(tried):  # which bounds a hopeless one's cost
                return
            shares = np.asarray(verdict.shares).reshape(-1, len(edges)).max(0)
            wide = np.diff(edges) > 64 * epsilon(dtype) * abs(edges[1:])
            worst_first = np.argsort(shares[:-1])[::-1]
            bad = worst_first[((shares[:-1] > verdict.tol / (4 * len(edges))) & wide)[worst_first]]
            kept, new = edges, self._cuts(edges, bad[: max(room, 0)])
            if shares[-1] > verdict.tol / 4 and room > 0:
                new = np.append(new, start + self._ahead(edges - start))
            elif len(kept := self._kept(edges, not len(new) and not verdict.met)) < len(edges):
                new = new[new < kept[-1]]
            if np.array_equal(new := np.union1d(kept, new.astype(dtype)), edges):
                return
            edges = new

    def _resolution(self, edges: Array) -> Resolution:
        return Resolution(DEGREE, edges[1:])

    def _stalls(self, tried: list[Trial[Any]]) -> bool:
        """Whether to give up after these trials."""
        return False

    def _kept(self, edges: Array, stuck: bool) -> Array:
        """The edges less any outer ones that do no good. If `stuck`, no cut would help."""
        return edges

    def _ahead(self, distances: Array) -> Array:
        """New edges past the last one."""
        ahead = distances[-1] * GROWTH if len(distances) > 1 else 1.3 * self.bulk[None]
        return ahead[ahead < 2.0 ** probe.OCTAVES[1]]

    def _cuts(self, edges: Array, bad: Array) -> Array:
        """A new edge in each bad piece: at its break, near its rough end, or in its middle."""
        left, right = edges[bad], edges[bad + 1]
        # A little off the middle, to keep the edges off round numbers.
        cuts = left + 0.4993 * (right - left)
        if count := min(len(bad), ZOOMS_PER_LEVEL):
            left, right = left[:count], right[:count]
            place, sharp, at_end = kinks.locate(self.curve, left, right)
            near = np.where(place - left < right - place, 7 * left + right, left + 7 * right) / 8
            cuts[:count] = np.where(at_end, near, np.where(sharp, place, cuts[:count]))
            self.breaks += place[sharp & ~at_end].astype(self.curve.dtype).tolist()
        return cuts
