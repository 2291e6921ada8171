"""An equation as a function of x alone, in which the reader can look for jumps and humps."""

from collections.abc import Callable

import numpy as np

from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._elements.mesh import Fields
from jaxlag._problems.equation import BoundaryProblem, with_far_field
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader import features, intermediates, kinks
from jaxlag._reader.switches import has_switches


def formula(problem: BoundaryProblem, p: Array) -> features.Formula:
    """Before there is a solution. The values and slopes, at rest and not, show every term."""
    u = np.stack([problem.at_rest(), problem.at_rest(AMPLITUDE)])

    def values(x: Array) -> Array:
        value, by_u, _ = problem.equation.linearize(x, u, p)
        rows = (a.swapaxes(1, -1).reshape(-1, len(x)) for a in (value, by_u))
        return np.concatenate(list(rows)).astype(problem.equation.dtype)

    return features.Formula(intermediates.of_program(problem.equation), values)


def curve(problem: BoundaryProblem, state: Callable[[Array], tuple[Array, Array]]) -> kinks.Curve:
    """With the u and p that `state` gives for any points."""

    def read(x: Array) -> Array:
        return problem.equation(x, *state(x)).T

    sizes = np.ones(problem.fields * has_switches(problem.equation.code.jaxpr))
    return kinks.Curve(read, problem.dtype, sizes, epsilon(problem.dtype))


def unbalanced(problem: BoundaryProblem, found: Fields, x: Array) -> Array:
    """u with its highest derivatives doubled, so that the residual is as large as its terms."""
    c, mesh, _ = found
    jets = mesh.jets_at(c, problem.order, x)
    highest = np.arange(problem.order + 1)[:, None] == np.array(problem.orders)
    return with_far_field(jets * (1 + highest).astype(c.dtype), problem.far_field)
