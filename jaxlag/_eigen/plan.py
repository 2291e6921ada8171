"""Choosing a basis before any solve, from where the lattice says that the states live.

A state oscillates where V < Ew, and beyond decays like e^(−∫κ), with κ² = (V − Ew)/p. That integral
is its *depth* there.
"""

import numpy as np

from jaxlag._base.arrays import Array, join
from jaxlag._base.loops import scan
from jaxlag._eigen.lattice import Lattice

ROUNDS, TRACED_ROUNDS = (12, 3), (2, 11)
"""The sections into which each round cuts the energies, and the rounds that find a level. In NumPy
a round costs more than its counts do."""

PHASE, RATIO, LIVE = 16.0, 4.0, 14.0
"""A first piece spans at most this phase, and this ratio of distances, out to this depth."""

FARTHEST = 1e8
"""A state is not looked for past this multiple of the distance at which the first well ends."""


def bottom(lattice: Lattice) -> tuple[Array, Array]:
    """About where the levels begin, and the energy of confinement there."""
    xp, (p, v, w), x = lattice.xp, lattice.terms, lattice.x
    confined = p / x / x / w
    energy = xp.nan_to_num(v / w + confined, nan=np.inf, posinf=np.inf).reshape(-1)
    best = energy.argmin()
    on_each_side = confined + 0 * v[:, :1].clip(-1, 1)
    return xp.minimum(energy[best], lattice.limit), on_each_side.reshape(-1)[best]


def level(lattice: Lattice, index: Array | int) -> Array:
    """An energy a little above this level, which is counted from 1, or else the limit."""
    xp, low, limit = lattice.xp, bottom(lattice)[0], lattice.limit
    sections, rounds = ROUNDS if xp is np else TRACED_ROUNDS
    most = min(np.finfo(lattice.x.dtype).maxexp - 8, 144)
    steps = np.exp2(np.linspace(-most, most, sections**rounds // 3 + 1)).astype(lattice.x.dtype)
    short = xp.minimum(steps, (limit - low) / 2)
    energies = xp.concatenate([low - steps[::-1], low + short, limit - short[::-1]])
    energies = energies[-(sections**rounds) :]

    def narrow(first: Array, stride: Array) -> tuple[Array, None]:
        tried = energies[first + stride * np.arange(1, sections) - 1]
        return first + stride * (lattice.count(tried) < index).sum(), None

    strides = xp.asarray(sections ** np.arange(rounds)[::-1])
    return energies[scan(narrow, 0 * strides[0], strides)[0]]


def below_all(lattice: Lattice) -> Array:
    """An energy that is safely below the lowest level, and not very far below."""
    (low, confined), first = bottom(lattice), level(lattice, 1)
    return lattice.xp.minimum(low, first) - 3 * abs(first - low) - confined


def reach(lattice: Lattice, energy: Array, depth: float, edge: Array | float = 0.0) -> Array:
    """The distance at which a state has this depth, and half of it more than it has at `edge`."""
    xp, (square, depths) = lattice.xp, _depths(lattice, energy)
    left, inside = (
        xp.where(a, depths, 0).max(-1, keepdims=True) for a in (square < 0, lattice.x < edge)
    )
    wanted = xp.maximum(left + depth, inside + depth / 2)
    last = xp.minimum((depths < wanted).sum(-1).max(), len(lattice.x) - 1)
    return xp.asarray(lattice.edges)[last + 1]


def degree(lattice: Lattice, energy: Array, far: Array) -> float:
    """The least degree at which a series of this reach oscillates as fast as the state does."""
    square, x = _depths(lattice, energy)[0], lattice.x
    share = np.where(x < 0.9 * far, x * far**2 / (4 * (far - x)), 0)
    return float(np.nan_to_num(-square * share, posinf=0).max(initial=0) ** 0.5)


def edges(lattice: Lattice, energy: Array) -> Array:
    """The distances at which the first pieces end. It runs in NumPy."""
    (square, depths), x, h = _depths(lattice, energy), lattice.x, np.diff(lattice.edges)
    wells = square < 0
    wells[:, 0] |= lattice.wall.mu is not None and lattice.wall.mu < 0
    before = np.maximum.accumulate(np.where(wells, depths, -np.inf), -1)
    after = np.minimum.accumulate(np.where(wells, depths, np.inf)[:, ::-1], -1)[:, ::-1]
    live = np.minimum(depths - before, after - depths) < LIVE
    rates = np.where(live, np.sqrt(abs(square - lattice.wall.c / x / x)), 0).max(0)
    phases = np.minimum(rates * h, 8 * PHASE) / PHASE
    # A shallow well has little phase, but the state bends where V x² is largest.
    grip = np.where(wells, -(square - lattice.wall.c / x / x) * x * x, 0).max(0)
    inner = min(
        x[min((np.cumsum(phases) < 0.1).sum(), len(x) - 1)],
        x[grip.argmax()] if grip.max() > 0 else np.inf,
    )
    last = min(reach(lattice, energy, LIVE), FARTHEST * inner)
    steps = np.where(x > inner, np.maximum(phases, h / x / np.log(RATIO)), 0) * (x < last)
    total = join([np.zeros(1), np.cumsum(steps)])
    marks = np.linspace(1e-9, total[-1] - 1e-9, int(np.ceil(total[-1])) + 1)
    return np.interp(marks, total, lattice.edges)


def _depths(lattice: Lattice, energy: Array) -> tuple[Array, Array]:
    """κ² in each cell, and its root's integral from the wall, where it is positive."""
    xp, (p, v, w) = lattice.xp, lattice.terms
    square = (v - energy * w) / p + lattice.hardy
    steps = xp.minimum(xp.sqrt(xp.maximum(square, 0)) * xp.diff(lattice.edges), 20)
    return square, xp.cumsum(steps, -1)
