"""The coefficients on the probe's lattice, which shows the wall, the wells and the continuum."""

import copy
from typing import Any, Self

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._eigen import wall as walls
from jaxlag._eigen.coefficients import Coefficients, SturmLiouville
from jaxlag._eigen.count import levels_below
from jaxlag._elements.mesh import Mesh
from jaxlag._reader import probe

ZOOMS, ZOOM_OCTAVES = 4, 4
"""So many of the sharpest dips in V get so many octaves' worth of extra points."""

PIECE_CELLS = 64
"""Enough to count the levels of a well that fills one piece."""


class Lattice:
    """An operator, with a value for each cell of the lattice.

    A formula may overflow far out, or be 0/0 next to the wall. The nearest good value holds there.

    Attributes:
        edges: 0 and then the lattice, refined in the sharpest wells.
        terms: The coefficients in the middle of each cell.
        limit: The edge of the continuum, above which no state is bound.
        valid: For each side, the first and last distances at which the formulas give values.
        rungs: The distances from which the `wall` was measured, the terms, and the uncertainty.
    """

    def __init__(self, operator: SturmLiouville, mu: Array | None) -> None:
        self.operator, host = operator, operator.readers[0].host
        self.density = density = probe.DENSITY if host else probe.TRACED_DENSITY
        dtype = np.dtype(float) if host else operator.dtype
        edges = np.pad(probe.lattice(density, dtype), (1, 0))
        ladder, count = walls.ladder(operator.start).astype(dtype), len(edges) - 1
        both = operator(namespace(ladder).concatenate([_middles(edges), ladder]))
        self._take(edges, part(both, slice(count)))
        self.xp = xp = namespace(both)

        self.wall, self.rungs = walls.plain(mu, edges), None
        if operator.fold.sides == 1:
            near = part(both, slice(count, None))
            first, uncertainty = walls.best_rung(ladder, near, epsilon(operator.dtype))
            four = first + np.arange(4)
            self.rungs = xp.asarray(ladder)[four], part(near, four), uncertainty
            self.wall = walls.measure(*self.rungs, mu)
        if (zoomed := self._zoomed()) is not None:
            self._take(zoomed, operator(_middles(zoomed)))

    def _take(self, edges: Array, terms: Coefficients) -> None:
        xp, (p, v, w) = namespace(edges, terms), terms
        self.edges, self.raw, self.x = edges, terms, (x := _middles(edges))
        limits = np.finfo(self.operator.dtype)
        least, most = float(limits.tiny / limits.eps), float(limits.max) ** 0.9
        good = (v > -np.inf) & (p > least) & (p < most) & (w >= 0) & (w < most)
        first, last = good.argmax(-1)[:, None], len(x) - 1 - good[:, ::-1].argmax(-1)[:, None]
        self.valid = xp.asarray(x)[first], xp.asarray(x)[last]
        cell = np.arange(len(x))
        if xp is not np or not good.all():
            ends = [
                (a, *(xp.take_along_axis(a, i % a.shape[-1], -1) for i in (first, last)))
                for a in terms
            ]
            p, v, w = (
                xp.where(cell < first, a, xp.where(cell > last, b, own)) for own, a, b in ends
            )
            p, w = (a[:, : b.shape[-1]] for a, b in ((p, terms.diffusion), (w, terms.weight)))

        # By Hardy's inequality, p and w confine a state as this much more V/p would.
        self.hardy: Any = np.zeros((1, 1), x.dtype)
        far = slice(-probe.LAST_OCTAVES * self.density, None)
        if self.operator.uniform:
            self.limit = (v[:, far] / w).min()
        else:
            logs = xp.log(p / x)
            hardy = (xp.diff(logs, prepend=logs[:, :1]) / xp.diff(x, prepend=0)) ** 2 / 4
            edge = xp.nan_to_num((v + p * hardy) / w, nan=np.inf, posinf=np.inf)
            self.limit = xp.take_along_axis(edge, xp.minimum(cell[far], last), -1).min()
            self.hardy = xp.maximum(hardy - 0.25 / x / x, 0)
            v = xp.where(cell > last, xp.minimum(self.limit, most) * w, v)
        self.terms, self.limit = Coefficients(p, v, w), xp.minimum(self.limit, limits.max**0.9)

    def _zoomed(self) -> Array | None:
        """The lattice with more points in the narrowest wells, or None if it needs none."""
        xp, (p, v, w), h = self.xp, self.terms, self.xp.diff(self.edges)
        v = v / w
        centre, sides = v[:, 2:-2], xp.minimum(v[:, :-4], v[:, 4:])
        lowest = (centre < v[:, 1:-3]) & (centre <= v[:, 3:-1])
        dip = lowest & (sides - centre > 1e3 * epsilon(self.operator.dtype) * abs(centre))
        # The flank of a deep well may be all that shows, so a dip counts by its shape.
        bend = (v[:, 1:-3] + v[:, 3:-1] - 2 * centre) / (v[:, :-4] + v[:, 4:] - 2 * centre)
        cramped = (sides - centre) * (h * h * w / p)[:, 2:-2] > 1e-3
        bend = xp.where(dip & ((bend > 0.26) | cramped), bend, 0).max(0)
        if xp is np and not bend.any():
            return None
        points, firsts = ZOOM_OCTAVES * self.density, []
        for _ in range(ZOOMS):
            firsts.append(first := bend.argmax())
            bend = xp.where(abs(np.arange(len(bend)) - first) < 4, -1, bend)
        # A map of the index in place of a sort, which is slow when compiled.
        index = np.arange(len(h) + ZOOMS * points, dtype=h.dtype)
        begins = (xp.sort(xp.stack(firsts)) + points * np.arange(ZOOMS)).astype(h.dtype)
        passed = xp.clip(index - begins[:, None], 0, points + 3).sum(0)
        index = index - passed * (points / (points + 3))
        return xp.pad(self.edges[1] * xp.exp2(index / self.density), (1, 0))

    @property
    def sound(self) -> Array:
        """Whether p and w are nowhere negative, and the wall allows a state."""
        p, _, w = self.raw
        return self.wall.possible & ~(p < 0).any() & ~(w < 0).any()

    def with_pieces(self, mesh: Mesh) -> Self:
        """The lattice with `PIECE_CELLS` more cells on each piece of a mesh of distances."""
        other, xp, dtype = copy.copy(self), self.xp, self.edges.dtype
        places = np.linspace(-1, 1, PIECE_CELLS, endpoint=False, dtype=dtype)
        distances = mesh.points(places, np.zeros(1, dtype))[1:]
        edges = xp.sort(xp.concatenate([self.edges, distances.astype(dtype)]))
        other._take(edges, self.operator(_middles(edges)))
        other.limit = self.limit
        return other

    def thinned(self, density: int) -> Self:
        """A quicker lattice, with so many cells in each factor of 2."""
        other, step = copy.copy(self), self.density // density
        cells = slice(step // 2, None, step)
        other.edges, other.x = self.edges[::step], self.x[cells]
        other.terms, other.hardy = part(self.terms, cells), _part(self.hardy, cells)
        return other

    def count(self, energy: Array, depth: float = 1) -> Array:
        """The number of levels below each energy, with the wells deepened by a factor."""
        h = self.xp.maximum(self.xp.diff(self.edges), epsilon(self.x.dtype) * self.edges[1:])
        wall = None if self.wall.mu is None else self.wall.mu * self.wall.p
        return levels_below(h, self.terms, wall, energy, depth)

    def __call__(self, distance: Array) -> Coefficients:
        """The terms at any distances. Past the last good value they are those of the last cell."""
        terms = self.operator(distance)
        xp, past = namespace(terms, distance), distance > self.valid[1]
        if xp is np and not past.any():
            return terms
        pairs = zip(terms, self.terms, strict=True)
        return Coefficients(
            *(a if a.shape[-1] == 1 else xp.where(past, b[:, -1:], a) for a, b in pairs)
        )


def part(terms: Coefficients, points: Any) -> Coefficients:
    """The terms at some of their points."""
    return Coefficients(*(_part(a, points) for a in terms))


def _part(a: Array, points: Any) -> Array:
    return a if a.shape[-1] == 1 else a[..., points]


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2
