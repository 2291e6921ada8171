"""Choosing β: geometric candidates, a score for each, and the best of them.

A method gives the score, which is about the error at that β. One that knows how far its solution
reaches needs no scan, and takes the β that is `covering`.
"""

from typing import Any

import jax
import numpy as np

from jaxlag._adapt.search import Method
from jaxlag._adapt.verdict import Found
from jaxlag._base.arrays import Array, namespace

FIRST_DEGREE = 24
"""n starts here, the least at which a series' tail says much, after a scan at half of it."""

OCTAVES, STRIDE = 45, 3
"""The octaves to each side of 1 that hold every scale of physics, and a first scan's stride."""

RESOLVED = 0.05
"""Below this score a solution has the right shape, and its β only needs adjusting."""


def covering(n: int, reach: Any) -> Any:
    """The β at which the basis of degree n ends this far from its origin."""
    return 4 * n / reach


def candidates(low: Array, high: Array, count: int) -> Array:
    """Values of β from `low` to `high`, each the same multiple of the one before."""
    xp = namespace(low, high)
    first, last = xp.log2(low), xp.log2(high)
    return xp.exp2(first + (last - first) * np.linspace(0, 1, count, dtype=first.dtype))


def best(scores: Array, betas: Array, natural: Array) -> Array:
    """The index of the least score. Of those that differ by rounding, it is nearest `natural`."""
    xp = namespace(scores, betas, natural)
    away = abs(xp.log(betas / natural))
    scores = xp.where(xp.isnan(scores), np.inf, scores) + np.finfo(betas.dtype).eps / 4 * away
    return xp.where(scores == scores.min(), away, np.inf).argmin()


class Scanning(Method[Found]):
    """A method that can score a β only by solving with it, and so carries β from n to n.

    Attributes:
        beta: The best so far, or None before the scan over every scale.
        last: What `score` found at that β, or None before the first solve that counts.
        last_score: Its score.
        home: The first estimate, to which the scan returns while nothing is resolved.
    """

    octaves = 1.5, 3.0
    """How far a scan looks around a resolved solution's β, or else around the first estimate."""
    counts_of_beta = 13, 7
    """The values of β in such a scan, while solves are cheap and once they are not."""
    first_scan = 2.0**-OCTAVES, 1.0, 2.0**OCTAVES
    """The least β of the first scan, the most natural one, and the greatest."""

    def __init__(self, beta: Array | None, fixed: bool, like: Array, cheap: float) -> None:
        """Solves are cheap up to n = `cheap`. They run in NumPy if `like` is a NumPy array."""
        self.xp, self.fixed, self.cheap = namespace(like), fixed, cheap
        self.last: Any = None
        self.last_score = self.xp.ones((), like.dtype)
        self.beta: Any = beta
        self.home = beta

    @property
    def fixed_beta(self) -> Any:
        """β if it is not to be searched for, and else None."""
        return self.beta if self.fixed else None

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Any, Array]:
        """Solve at each β. Gives the solutions, and scores that are about their errors.

        `scouting` marks the first scan, over every scale.
        """
        raise NotImplementedError

    def adjust(self, n: int) -> None:
        """Choose β for this n, unless it is fixed."""
        first, one = self.sizes[0], self.xp.ones_like(self.last_score)
        if self.beta is None:
            count = 1 + round(np.log2(self.first_scan[2] / self.first_scan[0]) / STRIDE)
            self._scan(first // 2, [one * beta for beta in self.first_scan], count, scouting=True)
            self.home, self.last, self.last_score = self.beta, None, one
        if self.fixed:
            return
        for degree in [first, n] if self.last is None and n > first else [n]:
            resolved = self.last_score < RESOLVED
            centre = self.xp.where(resolved, self.beta, self.home)
            octaves = self.xp.where(resolved, *self.octaves).astype(one.dtype)
            self.scan_around(degree, centre, octaves, self.counts_of_beta[degree > self.cheap])

    def scan_around(self, n: int, centre: Array, octaves: Array | float, count: int) -> None:
        """Take the best of so many values of β, within so many octaves of `centre`."""
        self._scan(n, [centre / 2**octaves, centre, centre * 2**octaves], count)

    def _scan(self, n: int, span: list[Array], count: int, scouting: bool = False) -> None:
        low, natural, high = span
        betas = candidates(low, high, count)
        solutions, scores = self.score(n, betas, scouting)
        index, every = best(scores, betas, natural), (betas, solutions, scores.astype(betas.dtype))
        self.beta, self.last, self.last_score = jax.tree.map(lambda a: a[index], every)
