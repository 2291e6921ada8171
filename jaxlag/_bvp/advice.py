"""The faults that only a nonlinear problem has: those of its guess, and of Newton's method."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.explaining import NEGATIVE_DIPS
from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.verdict import Trial
from jaxlag._base.precision import epsilon
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import advice
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots
from jaxlag._problems.equation import BoundaryProblem

AMPLIFIED = 100
"""A well-conditioned problem has an error within this factor of its last coefficients."""

FOLD = (
    "The solution is resolved, but its Jacobian is nearly singular, as beside a fold: loosen tol, "
    "or use jl.follow, which goes round it."
)


def explain(method: Nonlinear, trial: Trial[Roots], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    problem, roots = method.problem, trial.found
    _require_finite_start(problem, roots)
    # Whether some trial did dip below far_field is a matter of rounding, so that is not asked.
    dips = f"The equation is not finite just below far_field. {NEGATIVE_DIPS}"
    causes = _lasting_integrand(problem, roots) if problem.integrals else []
    causes = causes or advice.ill_posed(problem, roots, trial.verdict.tol)
    causes = causes or _faults(method, trial, given)
    causes = causes or method.unresolved(trial, given) + _symmetries(problem, roots)
    return causes if _is_finite_below(problem, roots) else [dips, *causes]


def _lasting_integrand(problem: BoundaryProblem, roots: Roots) -> list[str]:
    u = problem.at_rest()
    x, each = roots.grid.x[[roots.grid.count, -1]], problem.fields // problem.copies
    masses = abs(x[:, None] * problem.equation(x, u, roots.fine.p)).reshape(2, -1, each)
    near, far = masses[..., each - problem.integrals :]
    if not (far > near / 2).any():
        return []
    return ["integrand does not die away at u = far_field: subtract its limit."]


def _symmetries(problem: BoundaryProblem, roots: Roots) -> list[str]:
    """What to do about those that a nonlinear problem may have."""
    if is_linear(problem, roots):
        return []
    hints = []
    if problem.fold.sides == 2 and not problem.slack and not problem.num_parameters:
        hints.append("If the solution can slide along the line, pin it with a bc at x=0.")
    if problem.fold.parts == 2:
        hints.append("If any phase would do, fix it with bc.")
    return hints


def _faults(method: Nonlinear, trial: Trial[Roots], given: set[str]) -> list[str]:
    problem, (_, verdict, roots) = method.problem, trial
    sizes = explaining.given_sizes(roots.coarse.n, roots.coarse.mesh.beta, given)
    if not roots.fine.c.any() and method.far_from_guess:
        return [
            "Newton's method ended at u = far_field, far from the guess: pass a closer guess, or "
            "none if that is the solution you want.",
            *sizes,
        ]
    if not roots.lost and roots.misfit > max(verdict.tol, np.max(verdict.error) / 2):
        return [
            "No solution near the guess meets bc at x=0: give only the conditions that pin a "
            "solution which can slide, or add an unknown speed to parameters.",
            *sizes,
        ]
    if is_linear(problem, roots):
        return []
    slides = _symmetries(problem, roots)
    if not roots.lost and _is_ill_conditioned(problem, roots, given):
        return [FOLD, *slides]
    if not roots.lost and not roots.gap.max() > advice.UNRELATED:
        return []
    lost = (
        "Newton's method did not converge to a solution: pass a closer guess, such as the "
        "solution of an easier problem. There may also be no solution, as past a fold, which "
        "jl.follow finds."
    )
    ends = explaining.range_cause(abs(roots.coarse.c).max((-3, -1)), problem.dtype)
    return ends or [lost, *slides, *advice.too_few_modes(problem, roots), *sizes]


def _is_ill_conditioned(problem: BoundaryProblem, roots: Roots, given: set[str]) -> bool:
    """Whether the finer solution is resolved to rounding, and the error has no other cause.

    A search has already tried more for the coarser one, but a given n may just be too small.
    """
    coarse, fine = (last_terms(a.c).max() / abs(a.c).max() for a in (roots.coarse, roots.fine))
    amplified = roots.gap.max() > AMPLIFIED * max(coarse * ("n" in given), roots.unseen.max())
    return bool(amplified and fine < 10 * epsilon(problem.dtype) and not roots.at_floor)


def is_linear(problem: BoundaryProblem, roots: Roots) -> bool:
    """Whether the slopes of the callables are the same at two unrelated states."""
    random, (_, mesh, p) = np.random.default_rng(0), roots.fine
    u = random.uniform(0.1, 1, (2, 1, problem.order + 1, problem.fields))
    point = problem.at_rest(u), p + random.uniform(0.1, 1, (2, 1, len(p)))
    inner = problem.equation.linearize(roots.grid.x[: roots.grid.count : 16], *point)
    slopes = *inner[1:], *problem.wall.linearize(mesh.edges[:1], *point)[1:]
    return all(np.array_equal(a[0], a[1], equal_nan=True) for a in slopes)


def _is_finite_below(problem: BoundaryProblem, roots: Roots) -> bool:
    """Whether the equation can be evaluated where u has dipped a little below its limit."""
    _, mesh, p = roots.coarse
    u = problem.at_rest(epsilon(problem.dtype) ** 0.5 * np.array([-1, 1]).reshape(2, 1, 1))
    values = problem.equation(np.asarray(mesh.edges[-1] + 1 / mesh.beta), u, p)
    below, above = (np.isfinite(row).all() for row in values)
    return bool(below or not above)


def _require_finite_start(problem: BoundaryProblem, roots: Roots) -> None:
    c, mesh, p = roots.coarse
    system = Collocation(problem, roots.coarse.n, mesh)
    state = system.state(system.join(c, p))
    bad = ~np.isfinite(system.at_nodes(state).value)
    culprit, hint = "bc", ""
    if np.isfinite(system.at_wall(state).value).all():
        if not bad.any():
            return
        node, field = np.argwhere(bad)[0]
        x = problem.fold.place(system.x[node], field, problem.fields)
        culprit = f"equation at x={x:.6g}"
        hint = "" if _is_finite_below(problem, roots) else f" {NEGATIVE_DIPS}"
    raise ValueError(
        f"{culprit} is not finite for the first guess, but NaN or infinite: check the numbers "
        f"that it uses, or pass a guess for which it is finite.{hint}"
    )
