"""The faults that only `solve` has: those of a forcing that still matters past the probe."""

import numpy as np

from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array
from jaxlag._base.loops import Members, over_members, take
from jaxlag._functions.solution import Solution
from jaxlag._solve import far_out
from jaxlag._solve.method import Linear


def explain(method: Linear, trial: Trial[Solution], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    sampled, error, tol, causes = method.sampled, np.max(trial.found.error), trial.verdict.tol, []
    x = sampled.x
    if np.max(trial.verdict.beyond) > max(error, tol):
        causes.append(
            f"The integral of f diverges, or lies in part past x={x[-1]:.0e}. If you need only "
            f"values, they are good to {np.max(trial.verdict.of_values):.1e}."
        )
        if error <= tol:
            return causes

    def past_the_probe(members: Members) -> Array:
        return far_out.past_the_probe(sampled.task.of(members), x, take(sampled.values, members, 1))

    effect = over_members(past_the_probe, sampled.shape, len(x))
    if np.any(effect > tol * sampled.peaks_of(trial.found) / 2):
        return [*causes, f"f shows slow decay, and still matters past x={x[-1]:.0e}: loosen tol."]
    return causes + method.unresolved(trial, given)
