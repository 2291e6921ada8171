"""The gradients of `solve_bvp`: the directions in which its callables change, and their errors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.devices import concretely
from jaxlag._base.precision import widen
from jaxlag._base.programs import compiled
from jaxlag._base.tracing import peek
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import jumps, tangents
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import with_far_field
from jaxlag._problems import closure, probe
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Moves, Pointwise


class Tangents(Nonlinear, gradients.Derivatives[Roots]):
    """Solves that start from the solution of `first`, and refine for its derivatives too.

    `start` is the user's own, which the callables may close over as well. `places` are the
    breakpoints that are traced.
    """

    def __init__(
        self, traced: BoundaryProblem, start: Array, places: Array, first: Nonlinear, p: Array
    ) -> None:
        problem = first.problem
        super().__init__(problem, first.named, None, p, first.tol, first.beta, first.fixed)
        self.first, self.places, inner = first, places, traced.equation.constants
        x, u, *moves = closure.directions([start, traced.far_field, *inner, *traced.wall.constants])
        if u is None:
            count = max((len(a) for a in (x, *moves) if a is not None), default=1)
            u = np.zeros((count, problem.fields))
        inside = Moves(moves[: len(inner)], x, u.astype(problem.dtype))
        if is_traced(traced.far_field) or problem.far_field.any():
            inside = inside._replace(u=inside.u + self._far_field_change(inside))
        self.moves, wall = inside, Moves(moves[len(inner) :], x, inside.u)
        slopes = _slopes(problem.wall, wall), _slopes(problem.equation, inside)
        self.sources = tangents.Sources(*slopes, inside.u)

    def _far_field_change(self, moves: Moves) -> Array:
        """What keeps u = far_field a solution far out, along each direction."""
        problem, x = self.problem, self.named[0] + probe.lattice(1, np.dtype(float))
        u = with_far_field(np.zeros((problem.order + 1, problem.fields)), problem.far_field)
        by_u = problem.equation.linearize(x, u, self.p).by_u[:, :, 0]
        sources = problem.equation.slopes(x, u, self.p, moves)
        last = np.where(np.isfinite(by_u.sum((1, 2)) + sources.sum((1, 2))), x, -np.inf).argmax()
        change = np.linalg.lstsq(np.nan_to_num(by_u[last]), np.nan_to_num(sources[last].T))[0]
        return -change.T.astype(problem.dtype)

    def errors(self, trial: Trial[Roots]) -> dict[str, float]:
        error, _ = tangents.judge(self.problem, trial.found, self.sources, self.tol)
        return {"the gradient": float(error.max())}

    def attempt(self, resolution: Resolution) -> Trial[Roots]:
        _, verdict, roots = super().attempt(resolution)
        judged = tangents.judge(self.problem, roots, self.sources, self.tol)
        verdict, self.symptoms = tangents.together(verdict, self.symptoms, *judged)
        return Trial(resolution, verdict, roots)

    def improve(self, trial: Trial[Roots]) -> Trial[Roots]:
        self.start_from(trial.found.fine)
        better = self.refine(self.edges_for(self.last)).resolution
        return super().attempt(better)

    def report_jumps(self, trial: Trial[Roots]) -> bool:
        problem, found = self.problem, trial.found.fine
        if not problem.equation.can_jump():
            return False
        together = jax.tree.map(lambda a: a.sum(0), self.moves._replace(x=None))

        def shifted(t: Array, x: Array) -> Array:
            inputs = t, x, self.unbalanced(found, x), found.p
            inputs = jax.tree.map(lambda a: a.astype(problem.dtype), inputs)
            return widen(peek(concretely(lambda: _shifted(problem.equation, together, *inputs))))

        judged = trial.found.grid, self.places, problem.fold, problem.dtype
        warned, self.first.pinned = jumps.examine(self.door, shifted, *judged)
        return warned


def _slopes(function: Pointwise, moves: Moves) -> Callable[[Array, Array, Array], Array]:
    return lambda x, u, p: np.moveaxis(np.asarray(function.slopes(x, u, p, moves)), -2, 0)


@compiled()
def _shifted(equation: Pointwise, moves: Moves, t: Array, x: Array, u: Array, p: Array) -> Array:
    def at(t: Array, x: Array, u: Any) -> Any:
        return equation.shifted(x, u, p, moves, t)

    return jax.vmap(jax.vmap(at, (None, 0, 0), -1), (0, None, None))(t, x, u)
