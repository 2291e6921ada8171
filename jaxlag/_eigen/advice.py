"""Saying why `eigensolve` missed its tolerance."""

import numpy as np

from jaxlag._adapt import warning
from jaxlag._adapt.verdict import Trial
from jaxlag._base.precision import epsilon
from jaxlag._eigen.method import Pair
from jaxlag._eigen.potential import Potential
from jaxlag._problems import forcing

ROUNDED_WALL = 1e-6
"""This near the wall a formula may be NaN by rounding or overflow. Farther out it is a bug."""


def explain(potential: Potential, trial: Trial[Pair], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    if (first := potential.valid[0]) > ROUNDED_WALL:
        forcing.refuse(
            potential.function,
            float(potential.start + first / 2),
            f"potential is not a number before x={potential.start + first:.3g}: make it one on "
            "the whole domain, or move start.",
        )
    (n, *_), (error, tol, floor, *_), pair = trial
    k, beta = len(error), pair.fine.hamiltonian.beta
    found, causes = int(pair.trapped.sum()), []
    if found < k:
        causes.append(
            f"Only {found} of the k={k} states were found to be bound, below V(inf)="
            f"{potential.limit + 0.0:.6g}: "
            + (
                "any other is bound too weakly to be seen, if at all."
                if pair.expected <= found
                else "there may be more, too weakly bound or too far out for one series."
            )
        )
    wrong = pair.trapped & ~(error <= tol)
    if (wrong & pair.missed).any():
        depth = np.where(potential.edges[1:] > 2 * n / beta, potential.values, np.inf)
        far = depth.min() < pair.fine.levels[found - 1]
        place = potential.edges[1 + (depth if far else potential.values).argmin()]
        causes.append(
            f"A lower level was missed, in a well near x={potential.start + place:.4g} that is too "
            "far out or too narrow for one series: move start towards it, or widen it."
        )
    elif wrong.any() and np.all(error[wrong] < 10 * floor[wrong]):
        return [*causes, warning.rounding_cause(epsilon(potential.dtype))]
    elif wrong.any():
        causes.append(
            "The states are not resolved. The potential may have a jump, a kink, a narrow feature "
            "or a fractional power at the wall, or their widths differ too much: loosen tol."
        )
    unresolved = wrong.any() or pair.expected > found
    return causes + warning.given_sizes(n, beta, given) * bool(unresolved)
