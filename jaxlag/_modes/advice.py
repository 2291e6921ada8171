"""Saying why `eigenmodes` missed its tolerance."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.verdict import Trial
from jaxlag._modes.method import JudgedModes, Modes

SYMMETRIC = "For a symmetric problem of order 2, try jl.eigensolve."


def explain(method: Modes, trial: Trial[JudgedModes], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    (n, _, beta), (error, tol, floor, *_), found = trial
    wrong, causes = found.discrete & ~(error <= tol), []
    count = int(np.sum(found.discrete & (found.missed | (found.blind < np.inf) | (error < 1))))
    if count < method.k:
        causes.append(
            f"Only {count} of the k={method.k} eigenvalues were found to be discrete. That is a "
            "lower bound: a mode may be too near the continuum, or too far from the wall, to be "
            "seen. Check too that bc has one condition for each solution that decays."
        )
    if (blind := found.blind[wrong].min(initial=np.inf)) < np.inf:
        place = float(method.problem.start + blind)
        causes.append(f"equation is not a number at |x|={abs(place):.4g}: make it one there.")
    elif wrong.any() and found.well < np.inf:
        causes.append(
            f"There may be closer modes in a well near |x|="
            f"{abs(float(method.problem.start + found.well)):.4g}, which the series does not hold. "
            f"{SYMMETRIC}"
        )
    elif (wrong & found.missed).any():
        causes.append(
            "A closer mode has another length scale, and no one series holds both: move near to "
            "the one that you want, and ask for fewer."
        )
    elif wrong.any() and np.all(error[wrong] < 30 * floor[wrong]):
        causes.append(
            f"Rounding in {method.problem.dtype} limits it: loosen tol. If the error is large, the "
            "eigenvalue is ill-conditioned or defective, or bc has too few conditions."
        )
    elif wrong.any():
        causes.append(
            "The modes are not resolved. A coefficient may have a jump, a narrow feature or a "
            "singularity, a mode may decay slowly, or bc may have too many conditions: mend "
            f"that, move near, or loosen tol. {SYMMETRIC}"
        )
    return causes + explaining.given_sizes(n, np.asarray(beta), given)
