"""What the nodes and the stages cannot see: a jump, a brief pulse, a narrow or a distant source.

The problem's functions are read on far finer grids, and compared with their interpolants.
"""

from collections.abc import Callable

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxlag._base.arrays import Array, is_traced, matmul, namespace
from jaxlag._base.loops import scan
from jaxlag._base.tracing import constant
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.error import ratio, stiffness
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import march, radau
from jaxlag._evolve.model import Model
from jaxlag._evolve.radau import Instants, Stepper
from jaxlag._problems.equation import by_point, far_terms, with_far_field

MOMENTS, LEAST_MOMENTS = 1024, 24
"""The whole span is read at about so many times, and each step at no fewer than so many."""

NOISE = 64
"""A miss below this many roundings of the values is none."""


@jax.custom_jvp
def _traced_size(miss: Array, noise: Array) -> Array:
    return jax.numpy.maximum(abs(miss) - noise, 0)


# Not a derivative, but what the derivatives' own check has to add.
_traced_size.defjvp(lambda primals, tangents: (_traced_size(*primals), abs(tangents[0])))


def _above(miss: Array, noise: Array) -> Array:
    """By how much a miss exceeds the noise."""
    return _traced_size(miss, noise) if is_traced(miss, noise) else np.maximum(abs(miss) - noise, 0)


def check_grid(model: Model, mesh: Mesh, n: int, density: int) -> CheckGrid:
    """The points at which to read."""
    return CheckGrid(mesh, n, density, 1 / mesh.scales[0], model.real)


def _missed(
    model: Model, grid: CheckGrid, n: int, function: Callable[[Array], Array], terms: Array
) -> Array:
    """What the interpolant misses of a function, which is a sum of `terms` of about this size."""
    values = function(grid.x)
    c = grid.mesh.interpolate(lambda x: function(x).reshape(-1, len(x)), n)
    xp = namespace(values, c, grid.x)
    miss = values - grid.values(c).reshape(values.shape)
    # A formula may be 0/0, or on the other side of a jump, within rounding of an edge.
    usable = xp.isfinite(miss) & ~grid.rounded & (grid.width * grid.mesh.scales[0] > 1e-9)
    size = xp.where(usable & ~grid.hugging, abs(constant(values)), 0).max(-1, keepdims=True)
    return _above(xp.where(usable, miss, 0), NOISE * model.rounding * (size + constant(terms)))


def of_start(model: Model, grid: CheckGrid, n: int, read: Callable[[Array], Array]) -> Array:
    """What the nodes miss of each of the user's fields, at each point of the grid."""
    return _missed(model, grid, n, read, abs(model.limits[..., None]))


def of_equation(
    model: Model, grid: CheckGrid, t: Array, c: Array, far: Array, size: Array
) -> Array:
    """At each point, the relative change in u that aliasing would make over the span.

    It is read at the time t, for fields that have these coefficients, limits and sizes.
    """
    mesh, order, n = grid.mesh, model.problem.order, c.shape[-1] - 1
    series, far = mesh.jets(model.with_flux(c, -2), order), model.with_flux(far, -1)
    xp, still = model.xp, np.zeros((1, model.problem.fields), model.real)

    def residual(x: Array) -> Array:
        jets = grid.values(series) if x is grid.x else mesh.evaluate(series, x)
        u = with_far_field(by_point(jets), far)
        return model.problem.equation.values(*model.arguments(t, x, u, still, model.sampled(x))).mT

    by_u, by_ut = model.slopes(model.at_rest(t, grid.x))
    terms = far_terms(by_u, far)
    by_u = abs(by_u) + np.eye(order + 1, 1, dtype=model.real) * abs(by_ut)[..., None, :] / constant(
        model.t[-1]
    )
    length = constant(grid.x - mesh.edges[0] + 1 / mesh.scales[0])
    sizes = model.with_flux(xp.tile(constant(size), model.problem.copies), -1)[..., None, :]
    resists = xp.nan_to_num(stiffness(by_u, sizes, length, constant(grid.width)), nan=np.inf)
    return ratio(_missed(model, grid, n, residual, terms), resists.mT).max(-2)


def between_stages(stepper: Stepper, z: Array, ends: Array) -> Array:
    """A state as large as the response to all in t that is not smooth within these steps."""
    model, system, span = stepper.model, stepper.system, ends[-1]
    s = chebyshev.chebpts2(max(MOMENTS // len(ends), LEAST_MOMENTS))
    weights = (np.gradient(s) / np.gradient(s).sum()).astype(model.t.dtype)
    basis = np.linalg.qr(chebyshev.chebvander(s, 2 * radau.STAGES))[0].astype(model.t.dtype)

    def add(load: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        t = stepper.inside(*step, (1 + s) / 2)
        values = system.at(Instants(t, model.wall_data(t, z.ndim - 1)))(z[None], 0 * z[None])
        miss = values - matmul(basis, matmul(basis.T, values))
        rough = _above(miss, NOISE * model.rounding * abs(values).max(0))
        return load + (step[1] - step[0]) / span * matmul(weights, rough), None

    load = scan(add, model.xp.zeros_like(abs(z)), (march.starts(ends), ends))[0]
    return stepper.resolvent(z, span, span).solve(load[None].astype(z.dtype))[0]
