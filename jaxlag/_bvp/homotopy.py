"""Reaching a solution that Newton's method cannot, along a curve that begins at the guess u₀.

Each curve is that of a problem with one more parameter s, which is the user's problem at s = 0.
`Fading` is the general one. Its source stays where u₀ has put it, and so holds back a front that
has far to go. `Drifting` is for that.
"""

import functools
import itertools

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, join, pad_last
from jaxlag._base.pytree import changed
from jaxlag._bvp.advice import is_linear
from jaxlag._bvp.chart import Bordered, Chart, at_fixed_s, units_of
from jaxlag._bvp.corrector import Corrector
from jaxlag._bvp.method import GUESS_DETAIL, Nonlinear
from jaxlag._bvp.path import Path
from jaxlag._elements.advice import ill_posed
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh, peaks
from jaxlag._problems.equation import BoundaryProblem, with_far_field
from jaxlag._problems.pointwise import Linearization, Pointwise

ROUGHLY, MOST_POINTS = np.asarray(1e-4), 250
"""The tolerance on the way, and the longest way."""

RETREAT = 0.1
"""A curve is given up once it has turned back and kept only this share of its progress.

So is one that comes within `ROUGHLY` of its end and does not reach it. Its front is leaving.
"""


class Deformed:
    """Stands in for a `Pointwise` function on the host, and so compiles nothing.

    s follows the user's parameters in p. It takes the place of a branch's own, which stays fixed.
    """

    def __init__(self, function: Pointwise, problem: BoundaryProblem, first: Fields) -> None:
        self.function, self.problem, self.first = function, problem, first
        self.code, self.dtype = function.code, function.dtype
        self.is_wall = function is problem.wall
        self.rows = self.is_wall * (1 + problem.own_parameters - problem.num_parameters)
        self.result = jax.ShapeDtypeStruct((function.result.shape[0] + self.rows,), self.dtype)

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        return self.linearize(x, u, p).value

    def linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        """The values and their derivatives."""
        own, count = self.problem.own_parameters, self.problem.num_parameters
        plain = join([p[..., :own], self.first.p[own:count], p[..., own + 1 :]])
        (value, by_u, by_p), by_s = self.at(x, u, plain, p[..., own, None])
        by_p = join([by_p[..., :own], by_s[..., None], by_p[..., count:]])
        parts = (value, -1), (by_u, -3), (by_p, -2)
        padded = (pad_last(a.swapaxes(i, -1), 0, self.rows).swapaxes(i, -1) for a, i in parts)
        return Linearization(*padded)

    def at(self, x: Array, u: Array, p: Array, s: Array) -> tuple[Linearization, Array]:
        """Those for the problem's own p, and the derivative in s."""
        raise NotImplementedError


class Fading(Deformed):
    """F(u) = s F(u₀), from s = 1. It leads where ever shorter steps of Newton's method would.

    With no guess u₀ is the far field, so that the data are turned on little by little.
    """

    def at(self, x: Array, u: Array, p: Array, s: Array) -> tuple[Linearization, Array]:
        (c, mesh, first), problem = self.first, self.problem
        jets = mesh.jets_at(c, problem.order, x.ravel())
        jets = with_far_field(jets, problem.far_field).reshape(*x.shape, *jets.shape[1:])
        source, model = self.function(x, jets, first), self.function.linearize(x, u, p)
        return model._replace(value=model.value - s * source), -source


class Drifting(Deformed):
    """Each highest derivative gains s times the one below, a drift that can hold a front."""

    def at(self, x: Array, u: Array, p: Array, s: Array) -> tuple[Linearization, Array]:
        highest = np.arange(self.problem.order + 1)[:, None] == np.array(self.problem.orders)
        highest = highest & np.greater(self.problem.orders, 0) & (not self.is_wall)
        drift = highest * np.roll(u, 1, -2)
        value, by_u, by_p = self.function.linearize(x, u + s[..., None] * drift, p)
        by_s = (by_u * drift[..., None, :, :]).sum((-1, -2))
        by_u = by_u + s[..., None, None] * np.roll(highest * by_u, -1, -2)
        return Linearization(value, by_u, by_p), by_s


class Shortcut(Path):
    """Only the end counts, and it is checked."""

    turn, fewest = 1.0, 2


class Persistent(Nonlinear):
    """A search that tries the curves before it gives up."""

    def choose(self) -> Trial[Roots]:
        best, problem = super().choose(), self.problem
        if not _has_failed(best) or is_linear(problem, best.found):
            return best
        if ill_posed(problem, best.found, self.tol) and not best.found.lost:
            return best
        kinds = [Drifting, Fading] if self.sketch else [Fading]
        for found in filter(None, map(self._along, kinds)):
            guess, beta = functools.partial(found.mesh.evaluate, found.c), found.mesh.beta
            last = Nonlinear(problem, self.named, guess, found.p, self.tol, beta, self.fixed)
            last.start_from(found)
            if not _has_failed(trial := last.choose()):
                vars(self).update(vars(last))
                return search.best(trial, best)
        return best

    @functools.cached_property
    def first(self) -> Fields:
        """u₀."""
        wall = self.named[:1]
        if not self.sketch:
            return Fields(np.zeros((1, self.problem.fields, 2)), Mesh(wall, np.ones(())), self.p)
        edges = np.union1d(self.named, self.without_slivers(self.sketch.edges(GUESS_DETAIL)))
        n, _, beta = self.on_pieces(edges)
        mesh = Mesh(edges, np.asarray(beta))
        return Fields(mesh.interpolate(self.sketch.function, n), mesh, self.p)

    def _along(self, kind: type[Deformed]) -> Fields | None:
        """A rough solution, unless the curve leads elsewhere or to u = far_field."""
        problem, own, count = self.problem, self.problem.own_parameters, self.problem.num_parameters
        equation, wall = (kind(f, problem, self.first) for f in (problem.equation, problem.wall))
        # A field that u₀ leaves at 0, as it does an integral's, is mere noise at first.
        absent = (peaks(self.first.c, problem.copies) == 0) & bool(self.sketch)
        scales = problem.scales._replace(share=np.maximum(problem.scales.share, absent))
        parts = {"equation": equation, "wall": wall, "num_parameters": own + 1}
        curve = at_fixed_s(changed(problem, **parts, scales=scales))
        p = join([self.p[:own], np.full(1, float(kind is Fading)), self.p[count:]])
        beta = self.beta if self.fixed else self.home
        guess = self.guess if self.sketch else None
        method = Nonlinear(curve, self.named, guess, p, ROUGHLY, beta, self.fixed)
        first = self.first._replace(p=p)
        trial = method.choose() if kind is Fading else _held(method, curve, first)
        s = float(trial.found.coarse.p[own])
        path, gained = Shortcut(method, np.array([s, 0]), None, lenient=False), 0.0
        for point in itertools.islice(path if s and path.begin(trial) else (), MOST_POINTS):
            if point.s == 0 and point.found.c.any():
                p = point.found.p
                return point.found._replace(p=join([p[:own], self.p[own:count], p[own + 1 :]]))
            gained = max(gained, 1 - point.s / s)
            if 1 - point.s / s < RETREAT * gained or point.s / s < ROUGHLY:
                break
        return None


def _held(method: Nonlinear, curve: Bordered, first: Fields) -> Trial[Roots]:
    """The solution, and its drift, that has not slid away from u₀."""
    n, (c, mesh, p) = first.n, first
    units = units_of(curve, first)
    units.sizes[curve.fields :] = 0
    chart = Chart(curve, n, mesh, units)
    slide = chart.vector(Fields(mesh.jets(c, 1)[1], mesh, 0 * p))
    return Corrector(method, chart.across(slide), first).choose()


def _has_failed(trial: Trial[Roots]) -> bool:
    return bool(trial.found.lost or np.any(trial.verdict.gross))
