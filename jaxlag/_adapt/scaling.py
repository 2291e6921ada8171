"""The scan of β for the front doors that can judge a β only by solving with it."""

from typing import Any

import jax
import numpy as np

from jaxlag._adapt.search import Method
from jaxlag._adapt.verdict import Found
from jaxlag._base.arrays import Array, namespace

STEPS_PER_OCTAVE = 16
"""A scanned β is a whole power of 2^(1/16), so that it maps the probe's lattice onto itself."""

FIRST_DEGREE = 24
"""n starts here, the least at which a series' tail says much, after a scan at half of it."""

EVERYWHERE = 45.0, 31
"""The octaves to each side of 1, and the count, of a scan over every scale that physics brings."""

MANY, FEW = 13, 7
"""The values of β in a later scan, while solves are cheap and once they are not."""

RESOLVED = 0.05
"""Below this score a solution has the right shape, and its β only needs adjusting."""


class Scanning(Method[Found]):
    """A method that carries β from one n to the next, scanning near it each time.

    Attributes:
        beta: The best so far, or None before the scan over every scale.
        last: What `score` found at that β, or None before the first solve that counts.
        last_score: Its score, which is about its relative error.
        home: The first estimate, to which the scan returns while nothing is resolved.
    """

    octaves = 1.5, 3.0
    """How far a scan looks around a resolved solution's β, or else around the first estimate."""

    def __init__(self, beta: Array | None, fixed: bool, like: Array, cheap: float) -> None:
        """Solves are cheap up to n = `cheap`. They run in NumPy if `like` is a NumPy array."""
        self.xp, self.fixed, self.cheap = namespace(like), fixed, cheap
        self.last: Any = None
        self.last_score = self.xp.ones((), like.dtype)
        self.beta: Any = beta
        self.home = beta

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Any, Array]:
        """Solve at each β. Gives the solutions, and scores that are about their errors.

        `scouting` marks the first scan, over every scale.
        """
        raise NotImplementedError

    def adjust(self, n: int) -> None:
        """Choose β for this n, unless it is fixed."""
        first, one = self.sizes[0], self.xp.ones_like(self.last_score)
        if self.beta is None:
            self._scan(first // 2, _spread(one, *EVERYWHERE), scouting=True)
            self.home, self.last, self.last_score = self.beta, None, one
        if self.fixed:
            return
        for degree in [first] * (self.last is None and n > first) + [n]:
            resolved = self.last_score < RESOLVED
            centre = self.xp.where(resolved, self.beta, self.home)
            octaves = self.xp.where(resolved, *self.octaves).astype(one.dtype)
            self._scan(degree, _spread(centre, octaves, MANY if degree <= self.cheap else FEW))

    def _scan(self, n: int, betas: Array, scouting: bool = False) -> None:
        solutions, scores = self.score(n, betas, scouting)
        best, every = least(scores), (betas, solutions, scores.astype(betas.dtype))
        self.beta, self.last, self.last_score = jax.tree.map(lambda a: a[best], every)


def _spread(centre: Array, octaves: Array | float, count: int) -> Array:
    """Values of β around `centre`, nearest first, so that the first of equal scores is central."""
    fractions = np.array(sorted(np.linspace(-1, 1, count), key=abs), centre.dtype)
    return centre * 2 ** (octaves * fractions)


def least(scores: Array) -> Array:
    """The index of the best score. NaN is the worst."""
    xp = namespace(scores)
    return xp.where(xp.isnan(scores), np.inf, scores).argmin()
