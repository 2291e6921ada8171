"""The gradients of a root on a mesh: the directions in which its callables change, their errors,
and attaching them."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.gradients import GradientError
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.precision import with_precision
from jaxlag._base.programs import compiled
from jaxlag._base.tracing import SMOOTH_SCOPE, constant
from jaxlag._elements import jacobian, newton, tangents
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import Meshing
from jaxlag._elements.reading import unbalanced
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import AMPLITUDE, Moves, Pointwise
from jaxlag._reader import closure, probe
from jaxlag._reader.moving_breaks import SMOOTH_IT, Complaint, MovingBreaks
from jaxlag._reader.switches import has_switches

_Result = TypeVar("_Result")


class NewtonDerivatives(gradients.Derivatives[Any]):
    """`start` is the user's own, which the callables may close over as well."""

    def __init__(
        self, traced: BoundaryProblem, start: Array, method: Meshing[Any], p: Array
    ) -> None:
        super().__init__(method)
        problem = self.problem = method.problem
        inner = traced.equation.constants
        values = [start, traced.far_field, *inner, *traced.wall.constants]
        x, u, *moves = closure.directions(values)
        if u is None:
            count = max((len(a) for a in (x, *moves) if a is not None), default=1)
            u = np.zeros((count, problem.fields))
        inside = Moves(moves[: len(inner)], x, u.astype(problem.dtype))
        if is_traced(traced.far_field) or problem.far_field.any():
            inside = inside._replace(
                u=inside.u + self._far_field_change(inside, method.named[0], p)
            )
        wall = Moves(moves[len(inner) :], x, inside.u)
        slopes = _slopes(problem.wall, wall), _slopes(problem.equation, inside)
        second = _bends(problem.equation, inside) if len(closure.orders(values)) > 1 else None
        self.sources = tangents.Sensitivities(*slopes, inside.u, second)

    def _far_field_change(self, moves: Moves, wall: Array, p: Array) -> Array:
        """What keeps u = far_field a solution far out, along each direction."""
        problem, x = self.problem, wall + probe.lattice(1, np.dtype(float))
        u = problem.at_rest()
        by_u = problem.equation.linearize(x, u, p).by_u[:, :, 0]
        sources = problem.equation.slopes(x, u, p, moves)
        last = np.where(np.isfinite(by_u.sum((1, 2)) + sources.sum((1, 2))), x, -np.inf).argmax()
        change = np.linalg.lstsq(np.nan_to_num(by_u[last]), np.nan_to_num(sources[last].T))[0]
        return -change.T.astype(problem.dtype)

    def errors(self, trial: Trial[Roots]) -> list[GradientError]:
        error, seen = tangents.judge(self.problem, trial.found, self.sources, trial.verdict.tol)
        return [GradientError(float(error.max()), seen)]


def _slopes(function: Pointwise, moves: Moves) -> Callable[[Array, Array, Array], Array]:
    return lambda x, u, p: np.moveaxis(np.asarray(function.slopes(x, u, p, moves)), -2, 0)


def _bends(function: Pointwise, moves: Moves) -> Callable[..., Array]:
    def bends(x: Array, u: Array, p: Array, v: Array, q: Array) -> Array:
        each = (jax.tree.map(operator.itemgetter(i), moves) for i in range(len(v)))
        return np.stack([function.bends(x, u, p, *own) for own in zip(v, q, each, strict=True)])

    return bends


@compiled()
def attach(problem: BoundaryProblem, found: Fields, mesh: Mesh, offset: Any = 0.0) -> Fields:
    """A known root, with its derivatives in the problem, the mesh and the `offset` of a border."""
    c, p, mesh = with_precision((found.c, found.p, mesh), problem.dtype)
    one = mesh._replace(beta=mesh.beta[None])
    frozen = Collocation(constant(problem), found.n, constant(one))
    system = Collocation(problem, found.n, one)
    z = system.join(c[None], p)
    equations = system.for_gradients(z, frozen, offset)
    z = newton.differentiable_root(equations, jacobian.factor(frozen, z), z)
    c, p = system.split(z[0])
    return Fields(c, mesh, p)


def breaks_at_rest(caller: str, problem: BoundaryProblem, p: Array) -> MovingBreaks:
    """The breaks of the equation in x alone, which show for any u."""

    u = problem.peek().at_rest(AMPLITUDE)

    def values(x: Array) -> Array:
        return problem.equation(x, u, p).T

    functions = [values] if has_switches(problem.equation.code.jaxpr) else []
    return MovingBreaks(Complaint(caller), functions, problem.dtype)


def guard(u: _Result, problem: BoundaryProblem, found: Fields, at_rest: MovingBreaks) -> _Result:
    """Spoil the derivatives that move a break with no edge, be it at a place or at a value of u."""
    if not at_rest.read:
        return u

    def values(x: Array) -> Array:
        with jax.named_scope(SMOOTH_SCOPE):
            jets = unbalanced(problem, found, x)
        return problem.equation(x, jets, found.p).T

    remedy = f"{at_rest.complaint.remedy}. If it lies at a value of u, {SMOOTH_IT}"
    along_u = MovingBreaks(at_rest.complaint._replace(remedy=remedy), [values], problem.dtype)
    along_u.followed = at_rest.followed
    return along_u.guard(u)
