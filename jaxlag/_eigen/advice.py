"""The faults that only `eigensolve` has: an unfit operator, and levels that are not there."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.verdict import Trial
from jaxlag._eigen.lattice import Lattice
from jaxlag._eigen.levels import Levels
from jaxlag._eigen.method import JudgedStates
from jaxlag._reader import forcing

ROUNDED_WALL = 1e-6
"""This near the wall a formula may be NaN by rounding or overflow. Farther out it is a bug."""


def require_sound(lattice: Lattice) -> None:
    """Refuse coefficients that are not numbers or not positive, and a wall that allows no state."""
    operator, wall = lattice.operator, lattice.wall
    inside = (lattice.x >= lattice.valid[0]) & (lattice.x <= lattice.valid[1])
    x = operator.start + lattice.x
    for read, values in zip(operator.readers, lattice.raw, strict=True):
        if not callable(read.f):
            continue
        if read.name != "potential":
            read.require_positive(x, values)
        # An infinite potential is a hard wall.
        if (bad := ~(values > -np.inf) & inside).any():
            read.refuse(x, bad, lambda a: ~(a > -np.inf), "make it a number on the whole domain")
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


def explain(method: Levels, trial: Trial[JudgedStates], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    lattice, ((n, _, beta), (error, tol, floor, *_), found) = method.lattice, trial
    operator = lattice.operator
    if (first := lattice.valid[0].max()) > ROUNDED_WALL:
        forcing.refuse(
            operator.readers[1].f,
            float(operator.start + first / 2),
            f"potential is not a number before x={operator.start + first:.3g}: make it one on "
            "the whole domain, or move start.",
        )
    exists = (found.levels < lattice.limit - floor * abs(found.levels)) | np.isnan(error)
    count, causes = int(exists.sum()), []
    if count < len(error):
        causes.append(
            f"Only {count} of the k={len(error)} states were found to be bound, below the "
            f"continuum at {np.round(lattice.limit, 12) + 0.0:.6g}"
            + (
                ", and there are no more."
                if method.possible <= count
                else ". That is a lower bound: there may be more, very weakly bound."
            )
        )
    wrong = exists & ~(error <= tol)
    if (wrong & found.missed).any():
        causes.append(
            f"A lower level was missed, in a well near x={_well(lattice, found):.4g} that is too "
            "far out or too narrow for the basis: pass breakpoints around it."
        )
    elif wrong.any():
        bound = trial.verdict.weighted(exists)._replace(error=np.where(exists, error, 0))
        return causes + method.unresolved(trial._replace(verdict=bound), given)
    if wrong.any() or method.possible > count:
        causes += explaining.given_sizes(n, np.asarray(beta), given)
    return causes


def _well(lattice: Lattice, found: JudgedStates) -> float:
    """The deepest place at which the states that were found have no weight."""
    mesh, depth = found.states.mesh, lattice.terms.potential / lattice.terms.weight
    reach = mesh.edges[-1] + found.layout.unknowns.shape[-1] / mesh.beta
    far = np.where(lattice.x > reach, depth, np.inf)
    depth = far if far.min() < found.levels[found.trapped].max() else depth
    side, cell = np.unravel_index(depth.argmin(), depth.shape)
    return float(lattice.operator.start + lattice.operator.fold.slopes[side] * lattice.x[cell])
