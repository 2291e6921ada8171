"""The resolution that a known function needs, as pieces or as one series. It runs in NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxlag._adapt import scaling
from jaxlag._adapt.indicators import RATIO, last_terms
from jaxlag._adapt.scaling import FIRST_DEGREE
from jaxlag._adapt.verdict import Resolution
from jaxlag._base.arrays import Array
from jaxlag._elements.mesh import Fields, Mesh, field_sizes, shared
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._reader import probe

DENSITY, ROUNDS, MOST_PIECES = 32, 8, 48
"""The lattice's points in each factor of 2, the most halvings of a piece, and the most pieces."""

REACHES = 2.0 ** np.array([0.3, 1.0, 1.7, 2.5])
"""The reaches of the series that are tried, as multiples of the function's own."""


class Outline:
    """A function from 1-D points to a row for each field, as a lattice of distances shows it."""

    def __init__(
        self, function: Callable[[Array], Array], start: Array, problem: BoundaryProblem
    ) -> None:
        self.function, self.start = function, start
        self.distance = probe.lattice(DENSITY, np.dtype(float))
        values = np.nan_to_num(function(start + self.distance), posinf=0, neginf=0)
        sizes = problem.scales.raised(shared(abs(values).max(-1), problem.copies))
        self.sizes = np.maximum(sizes, np.finfo(float).tiny)[:, None]
        self.values = values / self.sizes

    @property
    def decays(self) -> bool:
        """Whether it is not zero, and dies away."""
        return bool(0 < self.reach(probe.BULK) < self.distance[-1])

    def reach(self, share: float) -> float:
        """The farthest distance at which a field has this share of its size."""
        return float(self.distance[abs(self.values).max(0) > share].max(initial=0))

    def edges(self, tol: float) -> Array:
        """The edges, after the wall, of pieces that cover its bulk and resolve it."""
        last, inner = 1.3 * self.reach(probe.BULK), probe.extent(self.distance, self.values).inner
        count = max(int(np.log(last / inner) / np.log(RATIO)), 1)
        edges = self.start + np.append(0, last * RATIO ** -np.arange(count)[::-1])
        for _ in range(ROUNDS):
            c = Mesh(edges, np.asarray(1 / last)).interpolate(self.function, FIRST_DEGREE)[:-1]
            rough = last_terms(c / self.sizes, 1 / 6).max((-1, -2)) > tol
            if not rough.any() or len(edges) > MOST_PIECES:
                break
            edges = np.union1d(edges, (edges[:-1] + np.diff(edges) / 2)[rough])
        return edges[1:]

    def fit(self, n: int, tol: float, beta: Array | None) -> Array | None:
        """A β at which a series of degree n holds it, or None. Only `beta` is tried if given."""
        x, reach = self.start + self.distance, self.reach(tol)
        live = (self.distance > reach / 2**12) & (self.distance < 2 * reach)

        def relative(x: Array) -> Array:
            return self.function(x) / self.sizes

        known = self.start, x[live], self.values[:, live]
        return _fit(relative, *known, n, tol, beta)


def as_series(
    found: Fields, problem: BoundaryProblem, sizes: list[int], tol: Array, beta: Array | None
) -> list[Resolution]:
    """The least of these degrees at which one series holds a solution on pieces, and the next."""
    (c, mesh, _), fits = found, []
    function = partial(mesh.evaluate, c / field_sizes(c, problem)[:, None])
    x = mesh.points(np.linspace(-1, 1, 8)[:-1], np.arange(0.0, 4 * found.n, 4))
    known = mesh.edges[0], x, function(x)
    for n in sizes[::-1]:
        if (best := _fit(function, *known, n, tol / 2, beta)) is None:
            break
        fits.append(Resolution(n, beta=best))
    return fits[::-1][:2]


def _fit(
    function: Callable[[Array], Array],
    start: Array,
    x: Array,
    values: Array,
    n: int,
    tol: Array | float,
    beta: Array | None,
) -> Array | None:
    """A β at which the interpolant of degree n meets the `values` of a function at x."""
    reach = (x - start)[abs(values).max(0) > tol].max(initial=0)
    betas = scaling.covering(n, REACHES * reach) if beta is None else beta[None]
    c = Mesh(start[None], betas).interpolate(function, n)
    tails = last_terms(c, 1 / 12).sum(-1).max((-1, -2))
    if not tails[best := scaling.best(tails, betas, betas[0])] < tol:
        return None
    misses = abs(Mesh(start[None], np.asarray(betas[best])).evaluate(c[best], x) - values)
    return np.asarray(betas[best]) if misses.max() < 2 * tol else None
