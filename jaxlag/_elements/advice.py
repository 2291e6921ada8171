"""What the estimate on a mesh knows of a miss. It examines one member."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.verdict import Verdict
from jaxlag._base.arrays import Array
from jaxlag._elements.error import Roots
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
        f"near x={_worst(problem, roots):.4g}, and may oscillate for ever. Drop conditions, or "
        "check the signs."
    ]


def miss(problem: BoundaryProblem, verdict: Verdict, roots: Roots) -> explaining.Miss:
    """The evidence on a problem that has a solution."""
    (c, mesh, _), error, x = roots.fine, np.max(verdict.error), _worst(problem, roots)
    place = float(problem.fold.places(x))
    stands_out = bool(roots.unseen.max() > max(verdict.tol, error / 2))
    return explaining.Miss(
        "The equation",
        abs(c).max((-3, -1)),
        bool(roots.at_floor or error < 10 * np.max(verdict.floor)),
        mesh.edges[0],
        place,
        is_source=stands_out and _is_source(problem, roots, place - mesh.edges[0]),
        way=float(x / place) if place else 1.0,
    )


def _counts(problem: BoundaryProblem, roots: Roots) -> str:
    source = "bc gives" if problem.fold.sides == 1 else "bc and the join at 0 give"
    besides = " besides those for the parameters" if problem.num_parameters else ""
    twice = " (a complex one counts as two)" if problem.fold.parts == 2 else ""
    return (
        f"far out {roots.modes.decaying} solution(s) decay exponentially, and {source} "
        f"{problem.net} condition(s){besides}{twice}"
    )


def _worst(problem: BoundaryProblem, roots: Roots) -> Array:
    """The user's x at which the error is largest."""
    errors = max(roots.gap, roots.unseen.T, key=lambda errors: np.nan_to_num(errors).max())
    return _place(problem, roots.grid.x, errors)


def _place(problem: BoundaryProblem, x: Array, errors: Array) -> Array:
    field, point = np.unravel_index(np.nan_to_num(errors).argmax(), errors.shape)
    return np.asarray(problem.fold.place(x[point], int(field), problem.fields))


def _is_source(problem: BoundaryProblem, roots: Roots, distance: Array) -> bool:
    """Whether a residual is there without u too, and stands out from that nearer the wall."""
    u = problem.at_rest()
    points = roots.fine.mesh.edges[0] + distance * np.array([0.7, 1])
    before, there = abs(problem.equation(points, u, roots.fine.p)).max(-1)
    return bool(there > before)
