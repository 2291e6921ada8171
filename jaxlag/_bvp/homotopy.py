"""Reaching a solution that Newton's method cannot, along a curve from the guess u₀.

The curve solves F(u) = (1 − s) F(u₀) from s = 0 to 1. Its tangent is Newton's step, so it leads
where ever shorter steps would. With no guess u₀ is the far field, and s turns the data on.
"""

import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, join, pad_last
from jaxlag._base.pytree import changed
from jaxlag._bvp.chart import at_fixed_s
from jaxlag._bvp.method import GUESS_DETAIL, Nonlinear
from jaxlag._bvp.path import Path
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh, with_far_field
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Linearization, Pointwise

ROUGHLY = np.asarray(1e-4)
"""The tolerance on the way."""

MOST_POINTS = 200


class Blend:
    """Stands in for a `Pointwise` function on the host, and so compiles nothing.

    s follows the user's parameters in p. It takes the place of a branch's own, which stays fixed.
    """

    def __init__(self, function: Pointwise, problem: BoundaryProblem, first: Fields) -> None:
        self.function, self.problem, self.first = function, problem, first
        self.code, self.dtype, self.own = function.code, function.dtype, problem.own_parameters
        self.series = first.mesh.jets(first.c, problem.order)
        self.rows = function is problem.wall and self.own == problem.num_parameters
        self.result = jax.ShapeDtypeStruct((function.result.shape[0] + self.rows,), self.dtype)

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        return self.linearize(x, u, p).value

    def linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        """The values and their derivatives."""
        (_, mesh, first), own, count = self.first, self.own, self.problem.num_parameters
        jets = mesh.evaluate(self.series, x.ravel()).transpose(2, 0, 1)
        jets = with_far_field(jets, self.problem.far_field).reshape(*x.shape, *jets.shape[1:])
        residual, s = self.function(x, jets, first), p[..., own : own + 1]
        p = join([p[..., :own], first[own:count], p[..., own + 1 :]])
        value, by_u, by_p = self.function.linearize(x, u, p)
        by_p = join([by_p[..., :own], residual[..., None], by_p[..., count:]])
        parts = (value - (1 - s) * residual, -1), (by_u, -3), (by_p, -2)
        padded = (pad_last(a.swapaxes(i, -1), 0, self.rows).swapaxes(i, -1) for a, i in parts)
        return Linearization(*padded)


class Shortcut(Path):
    """Only the end counts, and it is checked."""

    turn, fewest = 1.0, 2


class Persistent(Nonlinear):
    """A search that tries the homotopy before it gives up."""

    def choose(self) -> Trial[Roots]:
        best = super().choose()
        if best.verdict.met or not np.any(best.verdict.gross | best.found.lost):
            return best
        if (found := self._by_homotopy()) is None:
            return best
        problem, guess = self.problem, functools.partial(found.mesh.evaluate, found.c)
        last = Nonlinear(problem, self.named, guess, found.p, self.tol, found.mesh.beta, self.fixed)
        last.start_from(found)
        if (trial := last.choose()).found.lost or np.any(trial.verdict.gross):
            return best
        vars(self).update(vars(last), formulas=self.formulas)
        return search.best(trial, best)

    def _by_homotopy(self) -> Fields | None:
        problem, own, count = self.problem, self.problem.own_parameters, self.problem.num_parameters
        mesh, c = Mesh(self.named[:1], np.ones(())), np.zeros((1, problem.fields, 2))
        if self.sketch:
            _, edges, beta = self.on_pieces(np.append(mesh.edges, self.sketch.edges(GUESS_DETAIL)))
            mesh = Mesh(np.append(mesh.edges, edges), beta)
            c = mesh.interpolate(self.guess, self.sizes[0])
        first = Fields(c, mesh, self.p)
        blends: dict[str, Any] = {
            name: Blend(getattr(problem, name), problem, first) for name in ("equation", "wall")
        }
        blended = at_fixed_s(changed(problem, **blends, num_parameters=own + 1))
        p, beta = join([self.p[:own], np.zeros(1), self.p[count:]]), self.beta if self.fixed else self.home
        method = Nonlinear(blended, self.named, self.guess, p, ROUGHLY, beta, self.fixed)
        path = Shortcut(method, np.array([0.0, 1.0]), None, lenient=True)
        if not path.begin(method.choose()):
            return None
        *_, end = itertools.islice(path, MOST_POINTS)
        if end.s != 1 or not end.found.c.any():
            return None
        p = end.found.p
        return end.found._replace(p=join([p[:own], self.p[own:count], p[own + 1 :]]))
