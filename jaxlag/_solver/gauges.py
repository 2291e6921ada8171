"""The linear functionals from which the error of a solve is estimated.

Each measures the end of a sequence that the solver cuts short, and has a twin some way before the
end, so that the two give the rate at which the sequence falls:

| The sequence | What is lost past its end |
|---|---|
| The coefficients of u | The rest of the series |
| The coefficients of f's interpolant | What the nodes alias onto the low modes |
| The samples of f | f beyond the last of them |

At t = 4k sin²(θ/2), l_k(t) is a wave in k, with the frequency θ and the height (πk sin θ)^(−½). So
the sine transform of a block of coefficients gives the size of their sum in each of as many zones.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.cache import cached
from jaxlag._base.pytree import PyTree, unchecked
from jaxlag._spectral import quadrature, recurrence

BLOCKS, SHORTEST, LONGEST = 8, 3, 64
"""A block is an eighth of a series, within these lengths."""

TAIL_LAG, ALIAS_LAG = 2, 3
"""The twin of the last block lies so many blocks before it, for u and for f."""

SPIKE_FALL = 0.3
"""In the zone by the wall, f's last block may be this share of its twin and not be falling."""

WINDOWS, SHIFTS, CUT_LAG = 48, 3, 2.5
"""The last samples are read through so many shifted windows, each holding one in `WINDOWS` of them.
The twins lie `CUT_LAG` times as far before them as the lost samples lie after them."""

ENDLESS = 30.0
"""An f that is not falling at its last sample is taken to go on this many times as far."""

RANDOM_SUMS = 3
"""So many random sums stand for a norm. They see every term, where points may not."""


class Gauges(PyTree):
    """Matrices with a column for each functional.

    Attributes:
        of_u: For its coefficients: its size, then the tail, the tail's twin and its wall value.
        of_f: For its values: the aliasing and the cut, each with its twin, then what lies beyond
            the basis.
        of_terms: The columns of the aliasing, at all the nodes, for the terms of a `Transport`.
        t: Where each column of `of_f` looks.
        widths: The width of that zone, in t.
        counts: The columns in the size, in one block of u, and in one of f.
    """

    _children = ("of_u", "of_f", "of_terms", "t", "widths")
    _static = ("counts",)
    of_u: Array
    of_f: Array
    of_terms: Array
    t: Array
    widths: Array
    counts: tuple[int, int, int]


class Groups(NamedTuple):
    """The values of the functionals, each group along a last axis."""

    size: Array
    near: Array
    """u's tail in the nearer zones, where a lack of detail shows."""
    far: Array
    """Its tail in the last third of them, where a lack of reach shows, at a rate of its own."""
    earlier_near: Array
    earlier_far: Array
    wall: Array
    alias: Array
    earlier_alias: Array
    cut: Array
    earlier_cut: Array
    endless_cut: Array
    """The last samples, as a source that goes on, which bounds what is lost."""
    beyond: Array
    at_wall: Array
    """A layer too thin for the series, and a `Transport`'s errors in its flux and lowest mode."""


def groups(columns: tuple[Array, ...], counts: tuple[int, int, int]) -> Groups:
    """Split the values of a `Gauges`. Those for u and for f come apart, or side by side."""
    xp, (size, tail, alias) = namespace(columns), counts
    of_u, of_f = columns if len(columns) == 2 else xp.split(columns[0], [size + 2 * tail + 1], -1)
    far = tail // 3
    first = xp.split(of_u, np.cumsum([size, tail - far, far, tail - far, far]), -1)
    lengths = [alias, 2 * alias, SHIFTS, SHIFTS, SHIFTS, RANDOM_SUMS]
    return Groups(*first, *xp.split(of_f, np.cumsum(lengths), -1))


def is_far(counts: tuple[int, int, int]) -> Array:
    """Which columns for u are in the groups `far` and `earlier_far`."""
    size, tail, _ = counts
    zones = np.arange(tail) >= tail - tail // 3
    return np.concatenate([np.zeros(size, bool), zones, zones, [False]])


@cached
def at_nodes(n: int, m: int, used: int, varying: bool) -> Gauges:
    """For f at the first `used` of m nodes, and an operator that is `varying` or not."""
    t, weights = (a[:used] for a in quadrature.rule(m, np.dtype(float)))
    alias = _alias(m, min(np.inf if varying else float(t[-1]), 4.0 * (n + 1)))
    of_f = [alias._replace(columns=alias.columns[:used]), _cut(t, weights), _beyond(n, t)]
    return _gauges(n, of_f, alias.columns if varying else alias.columns[:0])


def on_grid(n: int, m: int, t: Array, varying: bool) -> Gauges:
    """For an f that is integrated exactly, from its values at these points."""
    alias = _alias(m, 4.0 * (n + 1)) if varying else _nothing(0, 0)
    unaliased = alias._replace(columns=np.zeros((len(t), len(alias.t))))
    return _gauges(n, [unaliased, _nothing(len(t), 3 * SHIFTS), _beyond(n, t)], alias.columns)


@cached
def of_series(n: int, m: int, varying: bool) -> Gauges:
    """For an f that is given by its coefficients, so that nothing of it is lost."""
    return on_grid(n, m, np.zeros(n + 1), varying)


class _Zones(NamedTuple):
    columns: Array
    t: Array
    widths: Array


def _nothing(rows: int, columns: int) -> _Zones:
    return _Zones(np.zeros((rows, columns)), np.ones(columns), np.ones(columns))


def _gauges(n: int, of_f: list[_Zones], of_terms: Array) -> Gauges:
    columns, t, widths = zip(*of_f, strict=True)
    xp, (size, tail) = namespace(columns), _of_u(n)
    return unchecked(
        Gauges,
        of_u=np.hstack([size, tail]),
        of_f=xp.hstack([xp.asarray(a, columns[-1].dtype) for a in columns]),
        of_terms=of_terms,
        t=np.concatenate(t),
        widths=np.concatenate(widths),
        counts=(size.shape[1], tail.shape[1] // 2, len(t[0]) // 3),
    )


def _block_length(size: int) -> int:
    return min(max(size // BLOCKS, SHORTEST), LONGEST, max(size // 2, 1))


def last_blocks(size: int, *lags: int) -> _Zones:
    """The zones of the last block of a series with this many terms, and then those of its twins."""
    length = _block_length(size)
    angles = np.pi * np.arange(1, length + 1) / (length + 1)

    # Where l_k turns from a wave into its decay, Airy's function caps its height.
    spread = np.maximum(np.sin(angles), (angles > np.pi / 2) * min(2 / size ** (1 / 3), 0.5))

    def block(end: int) -> Array:
        place = np.arange(size)[:, None] - (end - length - 1)
        waves = np.where((place > 0) & (place <= length), np.sin(place * angles), 0)
        return waves / np.sqrt(np.pi * size * spread)

    columns = np.hstack(
        [block(size), *(block(size - max(k * size // BLOCKS, length)) for k in lags)]
    )
    t, widths = 4 * size * np.sin(angles / 2) ** 2, 2 * size * np.sin(angles) * angles[0]
    return _Zones(columns, np.tile(t, 1 + len(lags)), np.tile(widths, 1 + len(lags)))


@cached
def _of_u(n: int) -> tuple[Array, Array]:
    """The columns for the size of u, and for its tail."""
    reach, length = 4 * (n + 1), _block_length(n + 1)
    count = min(max(n // BLOCKS, 16), LONGEST)
    # Denser by the wall, where a solution is most often largest. The sums give a lower bound.
    at_points = recurrence.table(n, reach * (np.arange(count) / count) ** 3)
    size = np.hstack([at_points, random(n + 1, RANDOM_SUMS) / np.sqrt(reach)])
    # At the wall every l_k is 1. The window is smooth, so that the other zones cancel in it.
    place = (np.arange(n + 1)[:, None] - (n - length)).clip(0)
    wall = np.sin(np.pi * place / (length + 1)) ** 2
    # A shortened block stands for a whole one, whose terms add up at the wall and else at random.
    blocks = max((n + 1) // BLOCKS / length, 1)
    return size, np.hstack([blocks**0.5 * last_blocks(n + 1, TAIL_LAG).columns, blocks * wall])


@cached
def _interpolant_blocks(m: int) -> _Zones:
    t, weights = quadrature.rule(m, np.dtype(float))
    # Few of the zones may hold any f, so a second twin stands in if the first falls on a zero.
    zones = last_blocks(m, ALIAS_LAG, ALIAS_LAG - 1)
    columns = (recurrence.combinations(zones.columns.T, t) * weights).T
    # The nodes are the zeros of l_m, so even a spike at the first of them fades in the last block.
    columns[:, _block_length(m) :: _block_length(m)] *= SPIKE_FALL
    return zones._replace(columns=columns)


def _alias(m: int, last: float) -> _Zones:
    """The last blocks of the interpolant through m nodes, in the zones that begin before `last`."""
    zones = _interpolant_blocks(m)
    live = zones.t - zones.widths <= max(last, zones.t[0])
    return _Zones(*(a[..., live] for a in zones))


def _cut(t: Array, weights: Array) -> _Zones:
    """Means over windows that begin gently and end at once, as the lost part of f begins.

    So an f that oscillates cancels in them as much as it does in that part. They end at the last
    sample and a little before it, since any one of them may fall on a zero.
    """
    length = max(len(t) // WINDOWS, 2)
    shifts = np.linspace(0, length - 1, SHIFTS).round()
    lag = round(CUT_LAG * (length + 0.5))
    before_end = np.arange(len(t))[::-1, None] - np.concatenate([shifts, lag + shifts])
    windows = np.where(before_end >= 0, (1 - before_end / length).clip(0), 0) * weights[:, None]
    means, width = windows / windows.sum(0).clip(weights[0]), windows[:, 0].sum()
    endless = ENDLESS * t[-1]
    places, widths = (np.repeat([a, a, endless], SHIFTS) for a in (t[-1], width))
    return _Zones(np.hstack([means, means[:, :SHIFTS]]), places, widths)


def _beyond(n: int, t: Array) -> _Zones:
    """The values at points that the basis does not reach."""
    reach = np.full(RANDOM_SUMS, 4.0 * (n + 1))
    outside = namespace(t).where(t[:, None] > float(reach[0]), random(len(t), RANDOM_SUMS), 0)
    return _Zones(outside, reach, reach)


def random(rows: int, columns: int) -> Array:
    """A matrix of normal numbers, which is always the same."""
    return np.random.default_rng(0).standard_normal((rows, columns))
