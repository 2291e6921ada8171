"""Saying why a solution on a mesh missed its tolerance. It examines one member."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.verdict import Verdict
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._elements.error import Roots
from jaxlag._elements.grading import most_pieces
from jaxlag._elements.mesh import with_far_field
from jaxlag._problems.equation import BoundaryProblem

UNRELATED = 0.3
"""Solutions at n and 2n that differ by this share of their size approximate nothing."""


def ill_posed(problem: BoundaryProblem, roots: Roots, tol: Array) -> list[str]:
    """The faults of the problem itself that its far field shows."""
    if roots.modes.decaying > problem.net:
        return [
            f"The solution is not unique: {_counts(problem, roots)}. Add conditions, and state "
            "regularity at a singular wall as one."
        ]
    if roots.persists and roots.unseen.max() > tol:
        far, limit = "out", "far_field"
        if _place(problem, roots.grid.x[-1:], roots.unseen[-1:].T) < 0 and problem.fold.sides == 2:
            far, limit = "to the left", "far_left"
        return [
            f"There seems to be no decaying solution: u = {limit} does not solve the equation far "
            f"{far}. Correct {limit}, or subtract the solution's asymptote from it."
        ]
    return [] if roots.modes.algebraic else too_few_modes(problem, roots)


def too_few_modes(problem: BoundaryProblem, roots: Roots) -> list[str]:
    """What to say if there are more conditions than solutions that decay."""
    spare = problem.net - sum(problem.orders) // 2
    pins = spare * (problem.fold.sides == 2)
    if not roots.modes.known or roots.modes.decaying >= problem.net - pins:
        return []
    return [
        f"There seems to be no decaying solution: {_counts(problem, roots)}. It is not resolved "
        f"near x={_worst(problem, roots)[1]:.4g}, and may oscillate for ever. Drop conditions, or "
        "check the signs."
    ]


def unresolved(
    problem: BoundaryProblem, verdict: Verdict, roots: Roots, given: set[str]
) -> list[str]:
    """The causes of a miss in a problem that has a solution. `given` names the fixed sizes."""
    (c, mesh, _), n, tol, error = roots.fine, roots.coarse.n, verdict.tol, np.max(verdict.error)
    if ends := explaining.range_cause(abs(c).max((-3, -1)), problem.dtype):
        return ends
    if roots.at_floor or error < 10 * np.max(verdict.floor):
        return [explaining.rounding_cause(epsilon(problem.dtype))]
    (distance, x), sizes = _worst(problem, roots), explaining.given_sizes(n, mesh.beta, given)
    reach = mesh.edges[-1] - mesh.edges[0] + 2 * n / mesh.beta
    on_pieces = "add breakpoints around it" if "n" in given else "smooth it, or loosen tol"
    if _is_source(problem, roots, distance) and roots.unseen.max() > max(tol, error / 2):
        where = "past the basis's reach" if distance > 2 * reach else "between the nodes"
        cause = (
            f"The equation has a source or a sharp feature near x={x:.4g}, {where}: {on_pieces}."
        )
    elif distance > reach / (1 + 30 * (mesh.pieces > 8)) and "n" not in given:
        cause = (
            f"The solution shows slow decay or none, and is not resolved near x={x:.4g}: check "
            "far_field, loosen tol, or subtract its asymptote."
        )
    else:
        cause = (
            f"The solution is not resolved near x={x:.4g}. It may be singular there, sensitive to "
            f"rounding, or oscillate too often: {on_pieces}."
        )
    limit = f"The search stops at {most_pieces(problem.fields)} pieces, or once they stop helping."
    return [cause, *sizes] + [limit] * ("n" not in given)


def _counts(problem: BoundaryProblem, roots: Roots) -> str:
    sides, parts, _ = problem.fold
    source = "bc gives" if sides == 1 else "bc and the join at 0 give"
    return (
        f"far out {roots.modes.decaying} solution(s) decay exponentially, and {source} "
        f"{problem.net} condition(s)"
        + " besides those for the parameters" * bool(problem.num_parameters)
        + " (a complex one counts as two)" * (parts - 1)
    )


def _worst(problem: BoundaryProblem, roots: Roots) -> tuple[Array, Array]:
    """Where the error is largest: the distance from the wall, and the user's x."""
    errors = max(roots.gap, roots.unseen.T, key=lambda errors: np.nan_to_num(errors).max())
    x, wall = _place(problem, roots.grid.x, errors), roots.fine.mesh.edges[0]
    return problem.fold.places(x) - wall, x


def _place(problem: BoundaryProblem, x: Array, errors: Array) -> Array:
    field, point = np.unravel_index(np.nan_to_num(errors).argmax(), errors.shape)
    return np.asarray(problem.fold.place(x[point], int(field), problem.fields))


def _is_source(problem: BoundaryProblem, roots: Roots, distance: Array) -> bool:
    """Whether a residual is there without u too, and stands out from that nearer the wall."""
    u = with_far_field(np.zeros((problem.order + 1, problem.fields)), problem.far_field)
    points = roots.fine.mesh.edges[0] + distance * np.array([0.7, 1])
    before, there = abs(problem.equation(points, u, roots.fine.p)).max(-1)
    return bool(there > before)
