"""Which fields of a system carry the rounding of the others, as modes under a transform do."""

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt.arguments import Request
from jaxlag._base.arrays import Array, is_traced, namespace
from jaxlag._base.precision import epsilon
from jaxlag._elements.mesh import shared
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader import scales

DISTANCES = 2.0 ** np.arange(-3.1, 4, 2)
"""Where the equation is tried. It mixes its fields in the same way almost everywhere."""


def scales_of(problem: BoundaryProblem, start: Array, p: Array, request: Request) -> scales.Scales:
    """Stir one field at a time, and look for more noise in each equation than its terms explain."""
    fields, rounding, dtype = problem.fields, epsilon(problem.dtype), problem.dtype
    noisy: Array = np.zeros(fields, bool)
    if fields > problem.copies:
        x = scales.clusters((start + DISTANCES).astype(dtype), rounding)
        amplitudes = scales.clusters(np.full(1, AMPLITUDE, dtype), rounding)[0]
        stirred = np.eye(fields, dtype=dtype)[:, None, None, None] * amplitudes[:, None, None]
        u = problem.at_rest(stirred)
        u = jnp.asarray(u) if is_traced(problem) else u
        value, by_u, _ = problem.equation.linearize(x, u, p)
        xp, terms = namespace(value), abs(value) + abs(by_u * u[..., None, :, :]).sum((-1, -2))
        found = scales.noise(xp.moveaxis(value, -1, 0))
        explained = xp.nan_to_num(terms, posinf=0).max((1, 2)).T
        noisy = shared((found > scales.INHERITED * rounding * explained).any(-1), problem.copies)
    return scales.of(request.tol, request.atol, noisy, (fields,), rounding)
