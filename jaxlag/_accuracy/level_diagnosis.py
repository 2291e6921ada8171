"""Saying why `eigensolve` missed its tolerance."""

import numpy as np

from jaxlag._accuracy import diagnosis
from jaxlag._accuracy.level_trials import Trial
from jaxlag._base.precision import epsilon
from jaxlag._problems.potential import Potential


def explain(potential: Potential, trial: Trial, chosen: dict[str, bool]) -> list[str]:
    """The likely causes of a miss. `chosen` says if the user fixed n and β."""
    k, n, beta = len(trial.bound), len(trial.coarse.held) // 2, trial.fine.hamiltonian.beta
    found, causes = int(trial.bound.sum()), []
    if found < k:
        causes.append(
            f"Only {found} of the k={k} states were found to be bound, below V(inf)="
            f"{potential.limit + 0.0:.6g}: "
            + (
                "ask for no more."
                if trial.expected <= found
                else "there may be more, too weakly bound or too far out for one series."
            )
        )
    wrong = trial.bound & ~(trial.error <= trial.tol)
    if (wrong & trial.missed).any():
        depth = np.where(potential.edges[1:] > 2 * n / beta, potential.values, np.inf)
        far = depth.min() < trial.fine.levels[found - 1]
        place = potential.edges[1 + (depth if far else potential.values).argmin()]
        causes.append(
            f"A lower level was missed, in a well near x={potential.start + place:.4g} that is too "
            "far out or too narrow for one series: move start towards it, or widen it."
        )
    elif wrong.any() and np.all(trial.error[wrong] < 10 * trial.floor[wrong]):
        return [*causes, diagnosis.rounding_cause(epsilon(potential.dtype))]
    elif wrong.any():
        causes.append(
            "The states are not resolved. The potential may have a jump, a kink, a narrow feature "
            "or a fractional power at the wall, or their widths differ too much: loosen tol."
        )
    unresolved = wrong.any() or trial.expected > found
    return causes + diagnosis.given_sizes(n, beta, chosen) * bool(unresolved)
