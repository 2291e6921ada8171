"""Which bases `eigensolve` tries: one series while that promises to be enough, and then pieces."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE
from jaxlag._adapt.piecewise import PiecewiseMethod
from jaxlag._adapt.refinement import Limits
from jaxlag._adapt.scaling import covering
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array, join, namespace
from jaxlag._base.precision import epsilon
from jaxlag._eigen import method, plan
from jaxlag._eigen.lattice import Lattice
from jaxlag._eigen.method import JudgedStates, finer
from jaxlag._elements.mesh import Mesh
from jaxlag._reader import kinks

PIECE_DEGREE, MAX_UNKNOWNS = 20, 3000
"""The n of the pieces that the search makes, and its limit on the unknowns of the finer solve."""

QUICK = 8
"""The cells in each factor of 2 from which one series is planned."""

DEPTH_MARGIN = 1.02
"""A level surely exists if it does in wells that are shallower by this factor."""

SPARE = 1.15
"""A series reaches this many times as far as its states do."""


def most_pieces(sides: int) -> int:
    """The search's limit, for a domain with so many sides."""
    return MAX_UNKNOWNS // (finer(PIECE_DEGREE) * sides) - 1


class Levels(PiecewiseMethod[JudgedStates]):
    """Solves for the k lowest states. `named` holds the wall and the user's breakpoints.

    Those are positions x, where a mesh has distances from the wall.
    β is planned unless it is given. If n is `given`, the states of that degree are the result.
    """

    caller = "eigensolve"

    def __init__(
        self, lattice: Lattice, named: Array, k: int, tol: Array, beta: Array | None, given: bool
    ) -> None:
        self.lattice, self.k, self.tol, self.beta, self.given = lattice, k, tol, beta, given
        self.named, self.start, self.breakpoints = named, named[0], named[1:]
        self.planner = lattice if len(named) > 1 else lattice.thinned(QUICK)
        self.depth = 3.5 - lattice.xp.log(lattice.xp.minimum(tol, 1e-4)) / 2 + 2 * (not given)
        self.last = 2 * MAX_DENSE_DEGREE // 3 // lattice.operator.fold.sides
        self.limits = Limits(most_pieces(lattice.operator.fold.sides))

    @functools.cached_property
    def sure(self) -> Array:
        """How many of the k levels surely exist."""
        return self.lattice.xp.minimum(
            self.planner.count(self.lattice.limit, 1 / DEPTH_MARGIN), self.k
        )

    @functools.cached_property
    def possible(self) -> int:
        """How many of the k levels may exist."""
        return int(min(self.lattice.count(self.lattice.limit, DEPTH_MARGIN), self.k))

    @functools.cached_property
    def energy(self) -> Array:
        """About the highest level that is looked for."""
        return plan.level(self.planner, self.sure)

    @functools.cached_property
    def below(self) -> Array:
        """An energy under all levels."""
        return plan.below_all(self.lattice)

    def unrefined(self) -> Trial[JudgedStates] | None:
        if len(self.breakpoints) or not self._suits_a_series():
            return None
        return search.search(self.attempt, self._series)

    def suffices(self, trial: Trial[JudgedStates]) -> bool:
        found = int(trial.found.trapped.sum())
        return trial.verdict.settled and (found == self.k or found >= self.possible)

    def first_edges(self, trial: Trial[JudgedStates] | None) -> Array:
        if trial and len(trial.resolution.breakpoints):
            return trial.resolution.breakpoints
        self.planner = self.lattice
        vars(self).pop("sure", None)
        unsure = self.possible > self.sure
        self.energy = self.lattice.limit if unsure else plan.level(self.lattice, self.sure)
        edges = self.start + plan.edges(self.lattice, self.energy)
        return edges[:: -(-len(edges) // self.limits.pieces)]

    def on_pieces(self, edges: Array) -> Resolution:
        return Resolution(PIECE_DEGREE, edges[1:])

    @functools.cached_property
    def least_degree(self) -> float:
        """The least degree at which one series could hold the highest state."""
        far = SPARE * plan.reach(self.planner, self.energy, self.depth)
        return plan.degree(self.planner, self.energy, far) if self.sure else 0.0

    def _suits_a_series(self) -> bool:
        return self.least_degree < self.last and bool(self.last**-self.lattice.wall.rate < self.tol)

    def _series(self, tried: list[Trial[Any]]) -> Iterator[Resolution]:
        """Each degree is what the digits of the last one suggest."""
        n, last = max(28 + 2.5 * self.least_degree, 2 * self.k), self.last
        while True:
            step = 2 ** (int(n).bit_length() - 4)
            yield Resolution(n := max(min(int(-(-n // step) * step), last), self.k))
            first, second = np.log(np.array(tried[-1].verdict.shortfall) * self.tol)
            digits = min(-max(first * (first > np.log(self.tol)) or second, second), 30)
            growth = max(1.1 * (np.log(self.tol / 3) / -max(digits, 3)) ** 1.1, 1.25)
            before = max(tried[-2].verdict.shortfall) if len(tried) > 1 else np.inf
            slow = len(tried) > 1 and not max(tried[-1].verdict.shortfall) < before / 100
            if slow or n >= last or n * growth > 1.3 * last:
                return
            n *= min(float(growth), 3)

    def attempt(self, resolution: Resolution) -> Trial[JudgedStates]:
        xp, (n, breakpoints, beta), lattice = self.lattice.xp, resolution, self.lattice
        places = apart(join([self.start[None], breakpoints]))
        edges = places - self.start
        if (beta := self.beta if beta is None else beta) is None:
            length = plan.reach(self.planner, self.energy, self.depth, edges[-1]) - edges[-1]
            length = (
                xp.minimum(length, 10 * edges[-1])
                if len(edges) > 1
                else xp.where(self.sure > 0, length, n)
            )
            beta = xp.asarray(covering(n, SPARE * length), edges.dtype)
        plain = lattice.operator.uniform and len(edges) == 1
        below = np.asarray(-np.inf, edges.dtype) if plain else self.below
        verdict, found = method.solve(
            lattice, Mesh(edges, beta), n, self.k, self.tol, below=below, n_given=self.given
        )
        resolution = Resolution(n, places[1:], beta)
        if xp is np and not self.given:
            counts = (found.levels < lattice.limit) | (np.arange(self.k) < self.sure)
            settled = (verdict.error < 4 * verdict.floor) | (verdict.error <= self.tol)
            final = ~counts | (settled & (verdict.secondary <= self.tol))
            verdict = verdict._replace(counts=counts, final=final)
            if verdict.indicators and len(edges) > 1:
                seen = verdict.indicators._replace(hidden=self._skins(edges))
                verdict = verdict._replace(indicators=seen)
        return Trial(resolution, verdict, found)

    def _skins(self, edges: Array) -> Array:
        """For each end of a piece at which a barrier rises steeply, where the states have died out.

        Such a skin needs its own piece at once, as splitting would show no gain for long.
        """
        ends = np.stack([edges[:-1], edges[1:]], -1)
        spans = ends[:, ::-1] - ends
        p, v, w = self.lattice(np.append(ends + spans / 1e4, ends - spans / 1e4).clip(0))
        inside, outside = 25 / np.sqrt(((v - self.energy * w) / p).max(0)).reshape(2, -1, 2)
        steep = (16 * inside < abs(spans)) & ~(outside < 16 * inside)
        skins = np.where(steep, self.start + ends + inside * np.sign(spans), np.nan)
        return np.vstack([skins, np.full(2, np.nan)])

    def curve(self) -> kinks.Curve:
        """What jumps or kinks where a coefficient does. It stays finite at a hard wall."""
        unit = abs(self.energy - self.below)

        def read(x: Array) -> Array:
            p, v, w = np.broadcast_arrays(*self.lattice(x - self.start))
            v = np.arcsinh(np.nan_to_num(v / w / unit).clip(-1e30, 1e30))
            return np.nan_to_num(np.concatenate([v, np.log(p), np.log(w)]), neginf=-800)

        operator = self.lattice.operator
        return kinks.Curve(
            read, operator.dtype, np.ones(3 * operator.fold.sides), epsilon(operator.dtype), 1.0
        )


def apart(edges: Array) -> Array:
    """Edges with none so near the last that a piece's stiffness would swamp its neighbours'."""
    xp, share = namespace(edges), epsilon(edges.dtype) ** 0.75
    close = xp.diff(edges) <= share * (edges[1:] - edges[0])
    if xp is np:
        return edges[np.append(True, ~close)]
    return edges + xp.pad(xp.cumsum(close) * close, (1, 0)) * (1e3 * share * (edges - edges[0]))
