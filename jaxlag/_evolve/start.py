"""The start values as one series: data times a table, so that a large batch can share the table."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxlag._base.arrays import Array, is_traced, matmul, namespace
from jaxlag._base.precision import with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, peek
from jaxlag._evolve.model import Model
from jaxlag._functions import projection
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.samples import Samples
from jaxlag._reader.forcing import sample_raw
from jaxlag._spectral import analysis, quadrature

TAPER = 48
"""The coefficients of rough `Samples` fade out over so many degrees, or more in a long series.
A sharp cut would leave a ripple at the end of its reach, where that is too smooth to die away."""


class Projection(NamedTuple):
    """The coefficients of u0 − far_field are data @ table."""

    data: Array
    table: Array

    @property
    def coefficients(self) -> Array:
        """The Laguerre coefficients of each member."""
        return matmul(self.data, self.table)


def project(model: Model, n: int, beta: Array) -> Projection:
    """The start as a series of degree n.

    That of `Samples` is exact whether or not it resolves them, and diffusion soon removes the rest.
    """
    (u0, far), m = (model.starts[0].f, model.starts[0].limits[0]), 3 * n // 2 + 4
    x = model.wall + quadrature.rule(m, beta.dtype)[0] / beta
    if isinstance(u0, Samples):
        knots, scale = with_precision((model.settle(u0.x) - model.wall, beta), model.dtype)
        data = model.settle(u0.values) - far[..., None]
        table = model.settle(projection.spline_tables(scale * knots, n=n)[0])
        return Projection(data, table * _taper(*constant((data, table))))
    if isinstance(u0, Expansion) and not (np.ndim(u0.beta) or is_traced(far) or peek(far).any()):
        units = changed(u0, coefficients=np.eye(u0.n + 1, dtype=model.real))
        table = analysis.analyze(model.settle(sample_raw(units, x.astype(model.real))), n, m)
        return Projection(model.settle(u0.coefficients), table)
    return Projection(
        unfolded(model, model.excess(x)), model.settle(analysis.host_table(n, m, m, 0.0))
    )


def taper_width(n: int) -> int:
    """The number of degrees over which a series of this degree fades out."""
    return min(max(TAPER, n // 3), n // 2)


def _taper(data: Array, table: Array) -> Array:
    """A factor for each degree: all ones, unless the last coefficients have stopped falling."""
    xp, real, n = namespace(data, table), table.real.dtype, table.shape[-1] - 1
    rows, width = data.reshape(-1, data.shape[-1]), taper_width(n)
    mixture = np.random.default_rng(0).uniform(1, 2, len(rows)).astype(real)
    size = abs(matmul(matmul(mixture, rows), table[:, -width:]))
    fading = scipy.special.erfc(10 * (np.arange(n + 1) - n) / width + 5).astype(real) / 2
    return xp.where(size.max() < 30 * size[-max(width // 4, 1) :].max(), fading, 1)


def unfolded(model: Model, a: Array) -> Array:
    """One field on a half line, from its parts along the last axis but one."""
    return model.problem.fold.split(namespace(a).moveaxis(a, -2, 0))[0, 0]


def folded(model: Model, c: Array) -> tuple[Array, Array]:
    """What `System.fields` gives for one series of one field."""
    c = model.problem.fold.join([c[..., None, None, :]], -2)
    return c, model.limits
