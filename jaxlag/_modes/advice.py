"""The faults that only an eigenproblem has: modes that are lacking, lost or perhaps hidden."""

import numpy as np

from jaxlag._adapt.verdict import Trial
from jaxlag._modes.completeness import Findings, ModeSearch
from jaxlag._modes.method import SHAPE, Judged, Modes


def explain(
    method: Modes, search: tuple[ModeSearch, Findings] | None, trial: Trial[Judged], given: set[str]
) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    causes = _of_the_search(method, *search) if search else []
    missed = [own for own in trial.found.each.values() if not own[0].met]
    if not missed:
        return causes
    problem, reach = method.problem, method.sketch.reach(SHAPE**2)
    u = problem.at_rest(1.0)
    x = method.named[0] + reach * np.linspace(0, 1, 4096)[1:]
    if len(holes := x[np.isnan(problem.equation(x, u, method.start.values[:1])).any(-1)]):
        return [*causes, f"equation is not a number at |x|={holes.min():.4g}: make it one."]
    if not search and any(roots.lost for _, roots in missed):
        return [
            "A mode of guess could not be followed. It may have met another or the continuous "
            "spectrum: take smaller steps, or leave guess out."
        ]
    if method.miss(trial).is_rounding:
        causes.append("The eigenvalue may be ill-conditioned or defective.")
    return causes + method.unresolved(trial, given)


def _of_the_search(method: Modes, search: ModeSearch, findings: Findings) -> list[str]:
    (near, direction), exists, causes = search.target, method.start.exists, []
    if not exists.all():
        causes.append(
            f"Only {exists.sum()} of the k={len(exists)} eigenvalues are discrete, as far as "
            "rounding tells them from the continuous spectrum. If you expect more, check that bc "
            "has one condition for each solution that decays."
        )
    if (exists & ~method.start.certain).any():
        causes.append(
            f"A better mode may be missing, since those that live near |x|={findings.place:.4g} "
            "are too many or too fine to be resolved. The eigenvalues may gather or have no bound "
            "in the direction sought: look near another point, or ask for fewer."
        )
    if causes and not direction and not search.far.allows(near):
        causes.insert(
            0, f"near={np.real_if_close(near):.6g} lies in the continuous spectrum or at its edge."
        )
    return causes
