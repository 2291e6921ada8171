"""Saying why `solve_bvp` missed its tolerance."""

import numpy as np

from jaxlag._accuracy import diagnosis
from jaxlag._accuracy.bvp_trials import Trial
from jaxlag._base.precision import epsilon
from jaxlag._dense.collocation import with_far_field
from jaxlag._problems.equation import BoundaryProblem

UNRELATED = 0.3
"""Solutions at n and 2n that differ by this share of their size approximate nothing."""

NEGATIVE_DIPS = (
    "A series dips below 0 where it has decayed, so take a root or a fractional power of abs(u[0])."
)


def explain(problem: BoundaryProblem, trial: Trial, chosen: dict[str, bool]) -> list[str]:
    """The likely causes of a miss. `chosen` says if the user fixed n and β."""
    # Whether some trial did dip below far_field is a matter of rounding, so that is not asked.
    dips = f"The equation is not finite just below far_field. {NEGATIVE_DIPS}"
    return [dips] * (not _is_finite_below(problem, trial)) + _causes(problem, trial, chosen)


def _causes(problem: BoundaryProblem, trial: Trial, chosen: dict[str, bool]) -> list[str]:
    verdict, modes = trial.verdict, trial.verdict.modes
    n, beta = trial.coarse.c.shape[-1] - 1, trial.coarse.beta
    counts = (
        f"far out {modes.decaying} solution(s) decay exponentially, and bc gives {problem.net} "
        "condition(s)" + " besides those for the parameters" * bool(problem.num_parameters)
    )
    if modes.decaying > problem.net:
        return [
            f"The solution is not unique: {counts}. Add conditions, and state regularity at a "
            "singular wall as one."
        ]
    if verdict.persists and verdict.unseen > trial.tol:
        return [
            "There seems to be no decaying solution: u = far_field does not solve the equation far "
            "out. Correct far_field, or subtract the solution's asymptote from it."
        ]
    too_few = modes.known and modes.decaying < problem.net
    none = f"There seems to be no decaying solution: {counts}. Drop conditions, or check the signs."
    if too_few and not modes.algebraic:
        return [none]
    if ends := diagnosis.range_cause(abs(trial.coarse.c).max(-1), problem.dtype):
        return ends
    reach, source = 4 * n / beta, _is_source(problem, trial)
    lost = trial.lost or (max(verdict.differs_by, verdict.unseen) > UNRELATED and not source)
    differs_far_out = verdict.differs_at > reach / 2 and verdict.differs_by > trial.tol / 100
    fails_far_out = verdict.unseen_at > reach and verdict.unseen > trial.tol
    if lost:
        causes = [
            "Newton's method did not converge to a solution: pass a closer guess, such as the "
            "solution of an easier problem. There may also be no solution."
        ]
    elif trial.at_floor:
        return [diagnosis.rounding_cause(epsilon(problem.dtype))]
    elif verdict.differs_by < UNRELATED and (differs_far_out or (fails_far_out and not source)):
        causes = [
            "The solution shows slow decay, like a power of x: loosen tol, or subtract its "
            "asymptote."
        ]
    elif verdict.unseen > max(trial.tol, np.max(verdict.error) / 2):
        causes = [
            "The equation has a source or a sharp feature near "
            f"x={problem.start + verdict.unseen_at:.4g}, "
            + ("past the basis's reach" if fails_far_out else "between the nodes")
            + ": smooth it, or use jl.solve if the problem is linear with constant coefficients."
        ]
    else:
        causes = [
            f"The solution is not resolved near x={problem.start + verdict.differs_at:.4g}. It may "
            "be singular there, or have scales too far apart for one series: loosen tol."
        ]
    return causes + [none] * bool(too_few and lost) + diagnosis.given_sizes(n, beta, chosen)


def _is_finite_below(problem: BoundaryProblem, trial: Trial) -> bool:
    """Whether the equation can be evaluated where u has dipped a little below its limit."""
    dip = np.full((problem.order + 1, problem.fields), -(epsilon(problem.dtype) ** 0.5))
    x = np.asarray(problem.start + 1 / trial.coarse.beta)
    u = with_far_field(np.stack([dip, -dip]), problem.far_field)
    below, above = np.isfinite(problem.equation(x, u, trial.coarse.p)).all(-1)
    return bool(below or not above)


def _is_source(problem: BoundaryProblem, trial: Trial) -> bool:
    """Whether the unseen residual is there without u too, and so is not just u's own tail."""
    u = with_far_field(np.zeros((problem.order + 1, problem.fields)), problem.far_field)
    x = np.asarray(problem.start + trial.verdict.unseen_at)
    return bool(problem.equation(x, u, trial.fine.p).any())
