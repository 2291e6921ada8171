"""A method that solves on a mesh: how it scores a β, and where its pieces begin."""

import functools
from typing import Any

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.piecewise import PiecewiseMethod
from jaxlag._adapt.refinement import Limits
from jaxlag._adapt.scaling import FIRST_DEGREE, RESOLVED, Scanning, covering
from jaxlag._adapt.verdict import Found, Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, DType, join, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._elements import indicators, outline
from jaxlag._elements.error import Roots, judge, past_reach, ratio
from jaxlag._elements.mesh import Fields, judged_peaks
from jaxlag._elements.outline import Outline
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._reader import probe
from jaxlag._spectral import recurrence

MAX_PIECES, MAX_ENTRIES = 2048, 2**24
"""The search's limits: on the pieces, and on the entries of all their matrices together."""

TAIL_REACH = 8 / 3
"""Past the pieces of a search, the tail reaches so many times their length."""

SLIVER = 0.1
"""Two edges make a sliver if their distances from the wall differ by less than this share."""

PROMISE = 192
"""One series goes first while it promises to be enough at this n."""

COLD_CAP = 0.01
"""The most that a source past the reach adds to a score in the first scans. They cannot resolve it
anyway, and should find the scale of the rest."""

LATE, RAMP = 2.5, 0.1
"""At t = 2.5n, of a reach of 4n, a solution must be below this share of its largest coefficient."""


def most_pieces(fields: int) -> int:
    """The limit of the search for so many real fields."""
    return int(np.clip(MAX_ENTRIES // ((2 * FIRST_DEGREE + 1) * fields) ** 2, 48, MAX_PIECES))


def limits_for(problem: BoundaryProblem, named: Array) -> Limits:
    """Past their lengths, a derivative of the problem's order would leave the dtype's range."""
    longest = float(np.finfo(problem.dtype).max) ** (0.8 / max(problem.order, 2))
    return Limits(most_pieces(problem.fields) + len(named), 1 / longest, min(longest, 1e30))


class Meshing(Scanning[Found], PiecewiseMethod[Found]):
    """Solves of one problem. `named` holds the wall and the user's breakpoints.

    They run in NumPy if `named` does. β is `beta` if it is `fixed`, and otherwise is looked for
    near it, or everywhere if it is None.
    """

    def __init__(
        self, problem: BoundaryProblem, named: Array, tol: Array, beta: Any, fixed: bool
    ) -> None:
        super().__init__(beta, fixed, like=named, cheap=FIRST_DEGREE)
        self.problem, self.named, self.edges, self.tol = problem, named, named, tol
        self.sizes, self.breakpoints = [FIRST_DEGREE], named[1:]
        self.limits = limits_for(problem, named)

    def unrefined(self) -> Trial[Found] | None:
        sizes = self.sizes[:1] if len(self.breakpoints) else self.sizes
        return search.search(self.attempt, search.while_promising(sizes, self.tol, PROMISE))

    def on_pieces(self, edges: Array) -> Resolution:
        beta = covering(FIRST_DEGREE, TAIL_REACH * (edges[-1] - edges[0]))
        return Resolution(FIRST_DEGREE, edges[1:], np.asarray(self.beta if self.fixed else beta))

    def as_one_series(self, trial: Trial[Found], found: Fields, sizes: list[int]) -> Trial[Found]:
        """A trial with no pieces in place of this one, if what it `found` is smooth enough."""
        if len(self.breakpoints):
            return trial
        fits = outline.as_series(found, self.problem, sizes, self.tol, self.fixed_beta)
        plain = (own for own in map(self.attempt, fits) if own.verdict.shortfall == (1, 1))
        return next(plain, trial)

    def edges_for(self, found: Fields) -> Array:
        """A solution's own edges, or for one series those of a few pieces over its bulk."""
        c, mesh, _ = found
        if mesh.pieces:
            return mesh.edges
        rows = c[..., self.problem.watched, :].reshape(1, -1, c.shape[-1])
        shape = Outline(functools.partial(mesh.evaluate, rows), mesh.edges[0], self.problem)
        return self.without_slivers(
            shape.edges(1.0) if shape.decays else mesh.edges + 16 / mesh.beta
        )

    def without_slivers(self, edges: Array) -> Array:
        """The edges less those that lie next to a breakpoint of the user's."""
        wall = self.named[0]
        apart = abs(np.log((edges[:, None] - wall) / (self.breakpoints - wall)))
        return edges[(apart > SLIVER).all(-1)]

    def place(self, resolution: Resolution) -> None:
        """Take up the edges of a resolution, and its β or else a scanned one."""
        self.edges = join([self.named[:1], resolution.breakpoints])
        if resolution.beta is None:
            self.adjust(resolution.n)
        else:
            self.beta = resolution.beta

    def assess(self, coarse: Fields, fine: Fields, remaining: Array) -> tuple[Verdict, Roots]:
        """Judge one solution. Only one that seems good gets the costly lattice on its pieces."""
        judged = functools.partial(judge, self.problem, coarse, fine, remaining, self.tol)
        if self.xp is not np:
            return judged(probe.TRACED_DENSITY)
        verdict, roots = judged(0 if fine.mesh.pieces else probe.DENSITY)
        if fine.mesh.pieces and verdict.met:
            verdict, roots = judged(probe.DENSITY)
        return indicators.diagnose(self.problem, verdict, roots), roots

    def rate(
        self, problem: BoundaryProblem, found: Fields, remaining: Array, scouting: bool
    ) -> Array:
        """The score of each β, by how well the tail holds the solution."""
        xp, c, unseen = self.xp, found.c, past_reach(problem, found)
        tail = tail_shares(c[..., -1:, :, :], c, problem)
        # A β that sees nothing of the problem finds u = 0. That should lose to a resolved solution
        # and beat a failure, except in the first scan, where nothing is resolved yet.
        tail = xp.where(c.any((-1, -2, -3)), tail, np.inf if scouting else RESOLVED)
        scores = tail + xp.minimum(unseen, COLD_CAP if self.last is None else 1)
        return xp.maximum(scores + xp.minimum(remaining, 1), 8 * epsilon(problem.dtype))

    def with_faults(self, scores: Array, faults: Array, scouting: bool) -> Array:
        """Each fault outweighs any score, which is at most 3, and a plateau outweighs two."""
        # At too large a β the end of the basis acts as a second wall. The ramp down to it has a
        # modest tail, and far from the problem's scale it is the same for every β.
        alike = (abs(scores[:, None] - scores) < 1e-2 * scores).sum(-1) > 3
        plateau = alike & (scores > RESOLVED) & scouting
        return scores + (3 * faults + 9 * plateau).astype(scores.dtype)


def tail_shares(some: Array, c: Array, problem: BoundaryProblem) -> Array:
    """The largest of the last quarter of the coefficients of some elements, over all of c's."""
    last = last_terms(some, 1 / 4).max((-1, -3))
    return namespace(c).nan_to_num(problem.watched * ratio(last, judged_peaks(c, problem))).max(-1)


def is_cut_short(c: Array, problem: BoundaryProblem) -> Any:
    """Whether a field is still large near the end of the basis."""
    return (problem.watched * abs(late_values(c)) > RAMP * judged_peaks(c, problem)).any(-1)


def late_values(c: Array) -> Array:
    """The value of each field near the end of the basis."""
    return matmul(c[..., -1, :, :], _late_values(c.shape[-1] - 1, c.real.dtype))[..., 0]


@cached
def _late_values(n: int, dtype: DType) -> Array:
    return recurrence.table(n, np.array([LATE * n])).astype(dtype)
