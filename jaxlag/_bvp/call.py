"""The steps that `solve_bvp` and `follow` share: checking a call, searching, and the result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE, Options
from jaxlag._adapt.call import Call
from jaxlag._adapt.verdict import Trial
from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.precision import common_dtype, widen, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import peek, untraced_to_host
from jaxlag._bvp import guesses, noisy_fields
from jaxlag._bvp.advice import explain
from jaxlag._bvp.equation import Written, pose
from jaxlag._bvp.homotopy import Persistent
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import derivatives, reading, unfolding
from jaxlag._elements.derivatives import NewtonDerivatives
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import most_pieces
from jaxlag._functions.solution import Solution
from jaxlag._functions.spoiling import spoil
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.domain import Domain
from jaxlag._problems.equation import MAX_ORDER, BoundaryProblem, checked_orders
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader import forcing
from jaxlag._reader.moving_breaks import Complaint


class BoundaryCall(Call):
    """A call whose equation has been checked and traced.

    Attributes:
        frozen: The problem as a constant.
        first: The first β, or None. It is `fixed` if it is not to be searched for.
    """

    def __init__(
        self, caller: str, written: Written, guess: Any, where: Domain, options: Options
    ) -> None:
        if isinstance(guess, list | tuple):
            guess = functools.partial(guesses.of_each_field, guess)
        written = _checked(written, guess, where)
        condition = written.bc if isinstance(written.bc, Condition) else None
        given = where.start, where.limits, written.parameters, written.integral, condition
        degrees = MAX_ORDER, MAX_DENSE_DEGREE
        super().__init__(Complaint(caller), {}, where, where.fold(), given, options, degrees)
        real, (_, n, beta, *_) = self.dtype, self.request
        start, limits, parameters, integral, condition = with_precision(given, real)

        x = domain.first_points(start, real)
        probed = np.zeros(1) if guess is None else guesses.rows_of(guess, x)
        if not is_traced(probed) and not np.isfinite(probed).any():
            forcing.require_finite("guess", probed, x, guess, "make it a number where u lives")
        fold = self.fold._replace(parts=2 if common_dtype(given, probed).kind == "c" else 1)
        numbers = {"bc": condition or written.bc, "parameters": parameters, "integral": integral}
        problem, p, self.unpack = pose(written._replace(**numbers), untraced_to_host(limits), fold)
        scales = noisy_fields.scales_of(problem.peek(), peek(start), peek(p), self.request)
        self.problem, self.named = changed(problem, scales=scales), where.edges(fold, real)
        unfolding.require_room(self.named, problem.fields, n)

        self.order = written.order
        self.frozen, self.p = self.problem.peek(), peek(with_precision(p, real))
        self.breaks = derivatives.breaks_at_rest(caller, self.problem, self.p)
        self.guess = guess and guesses.excess_of(guess, self.frozen)
        self.edges = peek(self.named)
        if not is_traced(self.frozen, self.edges, self.p):
            _require_true_orders(self.frozen, self.edges[0], self.p, self.order)
            self.read(self.p)
        self.first, self.fixed, pieces = peek(beta), beta is not None, len(self.edges) > 1
        if not self.fixed and (lent := unfolding.lent_beta(guess, pieces)) is not None:
            self.first, self.fixed = lent.astype(real), pieces and n is not None
        self.host = not is_traced(probed, self.frozen, self.p, self.first, self.edges)

    def read(self, p: Array) -> None:
        """Add edges at the jumps and narrow humps that the equation has for this p."""
        self.formulas.append(reading.formula(self.frozen, p))
        self.edges = self.planned(self.edges, most_pieces(self.frozen.fields))

    def method(self, problem: BoundaryProblem) -> Nonlinear:
        """The search for a first solution of the frozen problem, or of one like it."""
        edges, (p, beta) = np.unique(widen(self.edges)), widen((self.p, self.first))
        guess = self.guess and guesses.on_the_host(self.guess)
        method = Persistent(problem, edges, guess, p, self.request.tol, beta, self.fixed)
        method.caller, method.formulas = self.complaint.caller, self.formulas
        return method

    def answer(self, method: Nonlinear) -> tuple[Fields, Array, Array]:
        """The solution as a constant, and the verdict's `outcome`."""
        with one_thread():
            causes = functools.partial(explain, method)
            judge = functools.partial(self._derivatives, method)
            _, verdict, roots = answer(method, self.request, causes, judge)
        return roots.best(self.request.n), *self.outcome(verdict)

    def _derivatives(self, method: Nonlinear, trial: Trial[Roots]) -> NewtonDerivatives | None:
        if not is_traced(self.problem, self.named):
            return None
        return NewtonDerivatives(self.problem, self.where.start, method, trial.found.fine.p)

    @property
    def inputs(self) -> Any:
        """All that a solution may have derivatives in."""
        return self.problem, self.request.beta, self.named

    def attach(self, found: Fields, rule: Callable[[Fields, Mesh], Fields]) -> Fields:
        """A solution with the derivatives that a rule gives it, on a mesh that may move."""
        edges, beta = self.moving(self.named, found.mesh.edges), self.request.beta
        return rule(found, Mesh(edges, found.mesh.beta if beta is None else beta))

    def solution(
        self, found: Fields, error: Array, gross: Array, *, guard: bool = True
    ) -> Solution:
        """In the user's terms. Its derivatives get a `guard` against jumps that no edge follows."""
        index = slice(len(self.order)) if isinstance(self.order, tuple) else 0
        problem, tol, parameters = self.problem, self.request.tol, self.unpack(found.p)
        u = unfolding.unfold(problem.fold, found, problem.far_field, error, tol, index, parameters)
        u = spoil(u, gross[index])
        is_guarded = guard and self.request.check
        return derivatives.guard(u, problem, found, self.breaks) if is_guarded else u


def _checked(written: Written, guess: Any, where: Domain) -> Written:
    equation, bc, order, parameters, integrand, integral, s = written
    last = ([] if parameters is None else ["parameters"]) + ["s" for _ in s]
    checks.require_function("equation", equation, "x", "u", *last)
    if callable(bc):
        checks.require_function("bc", bc, "u", *last)
    if guess is not None:
        checks.require_function("guess", guess, "x")
    given = checks.parameter("integral", integral)
    if integrand is not None:
        checks.require_function("integrand", integrand, "x", "u", *last)
    elif is_traced(given) or np.any(integral):
        raise ValueError(f"integral={checks.describe(given)} needs an integrand: pass one.")
    elif not where.whole:
        domain.require_wall(bc, where.start)
    order = checked_orders(order, least=0 if isinstance(order, tuple | list) else 1)
    if not np.any(order):
        raise ValueError(f"order={order} has no derivative: give some field an order of 1 or more.")
    for name, shape in where.shapes().items():
        if shape not in [(), np.shape(order)]:
            raise ValueError(
                f"{name} has shape {shape}, but order={order}: pass a number, or one for each "
                "field of a system. Use jax.vmap for a batch of problems."
            )
    return written._replace(order=order, parameters=_parameters(parameters), integral=given)


def _parameters(tree: Any) -> Any:
    """Check the first guess. A list of numbers is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(np.ndim(entry) == 0 for entry in node)

    check = functools.partial(checks.parameter, "parameters")
    return jax.tree.map(check, tree, is_leaf=is_array)


def _require_true_orders(problem: BoundaryProblem, wall: Array, p: Array, order: Any) -> None:
    """No join holds a derivative above a field's order, so pieces would solve another problem."""
    above = np.arange(problem.order + 1)[:, None] > np.array(problem.orders)
    if not above.any():
        return
    u = problem.at_rest(AMPLITUDE)
    by_u = problem.equation.linearize(wall + noisy_fields.DISTANCES, u, p + AMPLITUDE).by_u
    for k, field in np.argwhere(above & (abs(by_u) > 0).any((0, 1)))[:1]:
        raise ValueError(
            f"order={order} is too low, since equation reads u[{k}] of field "
            f"{field % (problem.fields // problem.copies)}: pass the true order."
        )
