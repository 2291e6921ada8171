"""Refusing a medium that `eigensolve` cannot take, and saying why it missed its tolerance."""

import numpy as np

from jaxlag._adapt import warning
from jaxlag._adapt.verdict import Trial
from jaxlag._base.precision import epsilon
from jaxlag._eigen.levels import Levels
from jaxlag._eigen.medium import Terms
from jaxlag._eigen.method import Findings
from jaxlag._eigen.survey import Survey
from jaxlag._problems import forcing

ROUNDED_WALL = 1e-6
"""This near the wall a formula may be NaN by rounding or overflow. Farther out it is a bug."""


def require_sound(survey: Survey) -> None:
    """Refuse coefficients that are not numbers or not positive, and a wall that allows no state."""
    medium, wall = survey.medium, survey.wall
    inside = (survey.x >= survey.valid[0]) & (survey.x <= survey.valid[1])
    for name, f, values in zip(Terms._fields, medium.functions, survey.raw, strict=True):
        if not callable(f):
            continue
        bad, remedy = ~(values > -np.inf) & inside, "make it a number on the whole domain"
        if name != "potential":
            least = np.where(values > 0, values, np.inf).min(-1, keepdims=True)
            underflown = (values == 0) & (least < epsilon(medium.dtype) * np.nanmax(values))
            bad, remedy = bad | ((values <= 0) & ~underflown), "make it positive inside the domain"
        for side, cell in np.argwhere(bad)[:1]:
            x = float(medium.start + medium.fold.slopes[side] * survey.x[cell])
            forcing.refuse(f, x, f"{name} is {values[side, cell]:.6g} at x={x:.6g}: {remedy}.")
    if wall.discriminant < 0:
        raise ValueError(
            f"potential is about {wall.c:.6g} * diffusion / x**2 at the wall, which is below "
            f"{-((1 - wall.a) ** 2) / 4:.6g}, so there is no ground state: give the wall a core, "
            "or move start."
        )
    if not wall.possible:
        other = "jl.Neumann(0)" if wall.mu is None or wall.exponent < 1e-4 else "jl.Dirichlet(0)"
        raise ValueError(
            f"bc cannot be met at this singular wall, where the states go like x**"
            f"{wall.exponent + 0.0:.4g}: pass {other}."
        )


def explain(method: Levels, trial: Trial[Findings], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    survey, ((n, _, beta), (error, tol, floor, *_), found) = method.survey, trial
    medium = survey.medium
    if (first := survey.valid[0].max()) > ROUNDED_WALL:
        forcing.refuse(
            medium.functions.potential,
            float(medium.start + first / 2),
            f"potential is not a number before x={medium.start + first:.3g}: make it one on "
            "the whole domain, or move start.",
        )
    exists = (found.levels < survey.limit - floor * abs(found.levels)) | np.isnan(error)
    count, causes = int(exists.sum()), []
    if count < method.k:
        causes.append(
            f"Only {count} of the k={method.k} states were found to be bound, below the "
            f"continuum at {np.round(survey.limit, 12) + 0.0:.6g}"
            + (
                ", and there are no more."
                if method.possible <= count
                else ". That is a lower bound: there may be more, very weakly bound."
            )
        )
    wrong = exists & ~(error <= tol)
    if (wrong & found.missed).any():
        causes.append(
            f"A lower level was missed, in a well near x={_well(survey, found):.4g} that is too "
            "far out or too narrow for the basis: pass breakpoints around it."
        )
    elif wrong.any() and np.all(error[wrong] < 10 * floor[wrong]):
        return [*causes, warning.rounding_cause(epsilon(medium.dtype))]
    elif wrong.any():
        edges = found.states.mesh.edges
        worst = np.nan_to_num(np.asarray(trial.verdict.shares)[wrong]).max(0).argmax()
        place = f" near |x|={abs(medium.start + edges[worst]):.4g}" * (len(edges) > 1)
        remedy = "pass breakpoints" if "n" in given else "smooth it, ask for fewer, or loosen tol"
        causes.append(
            f"The states are not resolved{place}. A coefficient may have a jump, a narrow "
            f"feature or a singularity: {remedy}."
        )
    unresolved = wrong.any() or method.possible > count
    return causes + warning.given_sizes(n, np.asarray(beta), given) * bool(unresolved)


def _well(survey: Survey, found: Findings) -> float:
    """The deepest place at which the states that were found have no weight."""
    mesh, depth = found.states.mesh, survey.terms.potential / survey.terms.weight
    reach = mesh.edges[-1] + found.layout.unknowns.shape[-1] / mesh.beta
    far = np.where(survey.x > reach, depth, np.inf)
    depth = far if far.min() < found.levels[found.trapped].max() else depth
    side, cell = np.unravel_index(depth.argmin(), depth.shape)
    return float(survey.medium.start + survey.medium.fold.slopes[side] * survey.x[cell])
