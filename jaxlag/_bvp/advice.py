"""Saying why `solve_bvp` missed its tolerance."""

import numpy as np

from jaxlag._adapt import warning
from jaxlag._adapt.verdict import Trial
from jaxlag._base.precision import epsilon
from jaxlag._bvp.error import Roots
from jaxlag._elements.collocation import Collocation, with_far_field
from jaxlag._problems.equation import BoundaryProblem

UNRELATED = 0.3
"""Solutions at n and 2n that differ by this share of their size approximate nothing."""

NEGATIVE_DIPS = (
    "A series dips below 0 where it has decayed, so take a root or a fractional power of abs(u[0])."
)


def explain(problem: BoundaryProblem, trial: Trial[Roots], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    _require_finite_start(problem, roots := trial.found)
    # Whether some trial did dip below far_field is a matter of rounding, so that is not asked.
    dips = f"The equation is not finite just below far_field. {NEGATIVE_DIPS}"
    return [dips] * (not _is_finite_below(problem, roots)) + _causes(problem, trial, given)


def _causes(problem: BoundaryProblem, trial: Trial[Roots], given: set[str]) -> list[str]:
    (error, tol, *_), roots, modes = trial.verdict, trial.found, trial.found.modes
    n, beta = roots.coarse.c.shape[-1] - 1, roots.coarse.beta
    counts = (
        f"far out {modes.decaying} solution(s) decay exponentially, and bc gives {problem.net} "
        "condition(s)" + " besides those for the parameters" * bool(problem.num_parameters)
    )
    if modes.decaying > problem.net:
        return [
            f"The solution is not unique: {counts}. Add conditions, and state regularity at a "
            "singular wall as one."
        ]
    if roots.persists and roots.unseen > tol:
        return [
            "There seems to be no decaying solution: u = far_field does not solve the equation far "
            "out. Correct far_field, or subtract the solution's asymptote from it."
        ]
    too_few = modes.known and modes.decaying < problem.net
    none = f"There seems to be no decaying solution: {counts}. Drop conditions, or check the signs."
    if too_few and not modes.algebraic:
        return [none]
    if ends := warning.range_cause(abs(roots.coarse.c).max(-1), problem.dtype):
        return ends
    reach, source = 4 * n / beta, _is_source(problem, roots)
    lost = roots.lost or (max(roots.differs_by, roots.unseen) > UNRELATED and not source)
    differs_far_out = roots.differs_at > reach / 2 and roots.differs_by > tol / 100
    fails_far_out = roots.unseen_at > reach and roots.unseen > tol
    if lost:
        causes = [
            "Newton's method did not converge to a solution: pass a closer guess, such as the "
            "solution of an easier problem. There may also be no solution."
        ]
    elif roots.at_floor:
        return [warning.rounding_cause(epsilon(problem.dtype))]
    elif roots.differs_by < UNRELATED and (differs_far_out or (fails_far_out and not source)):
        causes = [
            "The solution shows slow decay, like a power of x: loosen tol, or subtract its "
            "asymptote."
        ]
    elif roots.unseen > max(tol, np.max(error) / 2):
        causes = [
            "The equation has a source or a sharp feature near "
            f"x={problem.start + roots.unseen_at:.4g}, "
            + ("past the basis's reach" if fails_far_out else "between the nodes")
            + ": smooth it, or use jl.solve if the problem is linear with constant coefficients."
        ]
    else:
        causes = [
            f"The solution is not resolved near x={problem.start + roots.differs_at:.4g}. It may "
            "be singular there, or have scales too far apart for one series: loosen tol."
        ]
    return causes + [none] * bool(too_few and lost) + warning.given_sizes(n, beta, given)


def _is_finite_below(problem: BoundaryProblem, roots: Roots) -> bool:
    """Whether the equation can be evaluated where u has dipped a little below its limit."""
    dip = np.full((problem.order + 1, problem.fields), -(epsilon(problem.dtype) ** 0.5))
    x = np.asarray(problem.start + 1 / roots.coarse.beta)
    u = with_far_field(np.stack([dip, -dip]), problem.far_field)
    below, above = (np.isfinite(row).all() for row in problem.equation(x, u, roots.coarse.p))
    return bool(below or not above)


def _is_source(problem: BoundaryProblem, roots: Roots) -> bool:
    """Whether the unseen residual is there without u too, and so is not just u's own tail."""
    u = with_far_field(np.zeros((problem.order + 1, problem.fields)), problem.far_field)
    x = np.asarray(problem.start + roots.unseen_at)
    return bool(problem.equation(x, u, roots.fine.p).any())


def _require_finite_start(problem: BoundaryProblem, roots: Roots) -> None:
    c, beta, p = roots.coarse
    system = Collocation(problem, c.shape[-1] - 1, beta[None])
    bad = np.flatnonzero(~np.isfinite(system(system.join(c[None], p))[0]))
    if len(bad):
        node = (bad[0] - problem.num_conditions) // problem.fields
        culprit = "bc" if node < 0 else f"equation at x={system.x[0, 1 + node]:.6g}"
        hint = "" if node < 0 else f" {NEGATIVE_DIPS}"
        raise ValueError(
            f"{culprit} is not finite for the first guess: pass a guess for which it is, and "
            f"check the numbers that it uses.{hint}"
        )
