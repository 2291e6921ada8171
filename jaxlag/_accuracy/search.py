"""The one loop that chooses n, and the scan that chooses β for each n."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from jaxlag._base.arrays import Array, namespace

STEPS_PER_OCTAVE = 16
"""A chosen β is a whole power of 2^(1/16), so that it maps the probe's lattice onto itself."""

STALL = 10.0
"""Doubling n squares the error of a smooth problem. A gain below this is algebraic convergence."""

FIRST_DEGREE = 24
"""Where the matrices are dense, n starts here, after a scan for the scale at half of it."""

EVERYWHERE, AROUND, BESIDE = (45.0, 31), (3.0, 13), (1.5, 7)
"""The octaves to each side, and the count, of a `spread` of β: over every scale that physics might
bring, around a rough value, and beside a good one."""

SAFETY = 2.0
"""The distance to a solve at 2n is half the error if doubling n only halves that."""

FLOOR_ROUNDINGS = 8
"""The least error that such a comparison reports."""


class Judged(Protocol):
    """An answer that knows how good it is."""

    @property
    def excess(self) -> float:
        """The worst member's error over the tolerance."""

    @property
    def final(self) -> bool:
        """Whether a larger n is known not to help."""


_Trial = TypeVar("_Trial", bound=Judged)


def doublings(first: int, last: int) -> list[int]:
    """first, 2 · first, … up to last."""
    return [first << k for k in range((last // first).bit_length())]


def climb(
    sizes: Sequence[int],
    attempt: Callable[[int], _Trial],
    *,
    patience: int,
    screen: Callable[[int], float] | None = None,
) -> _Trial:
    """Try each n until one meets the tolerance, and return the best trial.

    Args:
        sizes: The values of n, increasing.
        attempt: Solves at one n.
        patience: From this n on, give up when the gain stalls. Below it, a feature may simply not
            be resolved yet.
        screen: A cheap, optimistic guess of the excess. A size that fails it is passed over.
    """
    trials: list[_Trial] = []
    guessed = excess = math.inf
    for n in sizes:
        guess = screen(n) if screen else 0.0
        hopeless = n >= patience and guess > max(1, guessed / STALL)
        guessed = guess
        if guess > 1 and not hopeless and n != sizes[-1]:
            continue
        trials.append(trial := attempt(n))
        stalled = n >= patience and not trial.excess < excess / STALL
        if trial.excess <= 1 or trial.final or hopeless or stalled:
            break
        excess = trial.excess
    return min(trials, key=lambda trial: np.nan_to_num(trial.excess, nan=math.inf))


def beta_steps(low: Array, high: Array, count: int) -> Array:
    """Evenly spaced integers j for which the values 2^(j/16) span [low, high], largest first."""
    xp = namespace(low, high)
    top = xp.ceil(STEPS_PER_OCTAVE * xp.log2(high))
    stride = xp.maximum(xp.ceil((top - STEPS_PER_OCTAVE * xp.log2(low)) / (count - 1)), 1)
    return (top - stride * np.arange(count, dtype=top.dtype)).astype(np.int32)


def beta_of(steps: Array, like: Array) -> Array:
    """2^(steps/16), in the dtype of `like`."""
    xp = namespace(steps)
    octaves, rest = xp.divmod(steps, STEPS_PER_OCTAVE)
    fractions = np.exp2(np.arange(STEPS_PER_OCTAVE) / STEPS_PER_OCTAVE).astype(like.dtype)
    return xp.ldexp(xp.asarray(fractions)[rest], octaves)


def spread(centre: Array, octaves: Array | float, count: int) -> Array:
    """Values of β around `centre`, nearest first, so that the first of equal scores is central."""
    fractions = np.array(sorted(np.linspace(-1, 1, count), key=abs), centre.dtype)
    return centre * 2 ** (octaves * fractions)


def least(scores: Array) -> Array:
    """The index of the best score. NaN is the worst."""
    xp = namespace(scores)
    return xp.where(xp.isnan(scores), np.inf, scores).argmin()


def tail_share(c: Array) -> Array:
    """The largest of the last quarter of the coefficients, over the largest of all."""
    return abs(c[..., -max(c.shape[-1] // 4, 2) :]).max(-1) / abs(c).max(-1)
