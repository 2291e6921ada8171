"""The points at which a solution on a mesh is checked: between its nodes, and far past them."""

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxlag._adapt.wide_grid import wide_grid
from jaxlag._base.arrays import Array, DType, join, matmul, namespace, pad_last
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._elements.mesh import Mesh
from jaxlag._functions.pieces import locate
from jaxlag._reader import probe
from jaxlag._spectral import legendre

STEP = 16.0
"""Points close in on each edge by this factor, since a jump may hide behind the last node."""

DEPTH, TRACED_POINTS = 2.0**-12, 1024
"""The lattice begins at this share of the solution's own length. Traced, it has so many points."""


class CheckGrid:
    """Chebyshev points on each piece, a geometric lattice across them, and the tail's wide grid.

    The lattice makes the spacing a share of the distance from the wall, however wide a piece is.
    It has `density` points in each factor of 2, and is left out if that is 0. `length` is the
    distance over which the solution changes.

    Attributes:
        x: The points, of which the first `count` are within the reach of the basis.
        element: The element of each.
        width: The width of a feature that could hide between the nodes there.
        rounded: Where a point may have been rounded onto an edge.
        hugging: Where a point lies between an edge and its first node.
    """

    def __init__(self, mesh: Mesh, n: int, density: int, length: Array, dtype: DType) -> None:
        xp, real = namespace(mesh), mesh.beta.dtype
        self.mesh, self.density = mesh, density or probe.DENSITIES[-1][1]
        self.tail = wide_grid(n, self.density, real)
        t, halves = self.tail.t, 1 / mesh.scales
        # For each point: its element, and in that element's variable its gap and its spacing.
        spacing: Array = np.minimum(t, np.where(t < 4 * n, np.pi * np.sqrt(t / n), np.inf))
        element: Array = np.full(len(t), mesh.pieces)
        gap, self.lattice = t, None
        self.x, self.hugging = mesh.points(t[:0], t), t < 1 / n
        if mesh.pieces:
            s, self.table = _piece_grid(n, real)
            x = _lattice(mesh, density, length)
            self.lattice = locate(mesh.edges, x)[:2]
            self.x = join([mesh.points(s, t[:0]), x, self.x])
            pieces = np.repeat(np.arange(mesh.pieces), len(s))
            element = join([pieces, self.lattice[0], element])
            near = 1 - abs(join([np.tile(s, mesh.pieces), self.lattice[1]]))
            spacing = join([xp.minimum(STEP * near, np.pi * xp.sqrt(2 * near) / n), spacing])
            gap, self.hugging = join([near, gap]), join([near < 1 / n**2, self.hugging])
        halves = halves[element] if mesh.pieces else halves
        self.element, self.width = element, spacing * halves
        self.rounded = gap * halves < 4 * epsilon(dtype) * abs(self.x)
        self.count = len(self.x) - len(t) + self.tail.table.shape[-1]

    def near(self, c: Array) -> Array:
        """The values within reach, of shape `(..., fields, count)`."""
        tail = self.tail.near(c[..., -1, :, :])
        if self.lattice is None:
            return tail
        pieces = c[..., :-1, :, :].swapaxes(-2, -3)
        inside = matmul(pieces, self.table).reshape(*pieces.shape[:-2], -1)
        between = [legendre.evaluate(pieces, *self.lattice)] if len(self.lattice[0]) else []
        return join([inside, *between, tail])

    def values(self, c: Array) -> Array:
        """The values at every point."""
        return pad_last(self.near(c), 0, len(self.x) - self.count)


def _lattice(mesh: Mesh, density: int, length: Array) -> Array:
    xp, distances = namespace(mesh), mesh.edges - mesh.edges[0]
    first = xp.minimum(xp.maximum(distances[1] / 256, DEPTH * length), distances[-1] / 256)
    octaves = xp.log2(distances[-1] / first)
    count = int(density * octaves) if xp is np else TRACED_POINTS
    fractions = ((np.arange(count) + probe.OFFSET / 2) / max(count, 1)).astype(distances.dtype)
    return mesh.edges[0] + xp.nan_to_num(first * 2 ** (octaves * fractions))


@cached
def _piece_grid(n: int, dtype: DType) -> tuple[Array, Array]:
    """The places s, and P_0 … P_n there."""
    count = 2 * (3 * n // 4 + 1)
    ends = 1 - STEP ** -np.arange(12.0, 2, -1)
    s = np.concatenate([-ends, -np.cos(np.pi * (np.arange(count) + 0.5) / count), ends[::-1]])
    return s.astype(dtype), legvander(s, n).T.astype(dtype)
