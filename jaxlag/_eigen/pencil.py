"""The lowest states of a `Form`, and their derivatives.

With K the energy less a shift times the mass M, and K = L Lᵀ, the states are the top eigenvectors
of L⁻¹ M L⁻ᵀ. In that form neither a tiny piece nor a huge V costs them any digits.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, namespace, product
from jaxlag._base.checks import poison
from jaxlag._base.precision import epsilon
from jaxlag._eigen.basis import Layout
from jaxlag._eigen.form import Form
from jaxlag._elements import newton

DISTINCT = 100
"""Two levels are told apart if they differ by this many roundings of the lowest one's inverse."""


class InversePencil(NamedTuple):
    """L⁻¹, and all the eigenvalues 1/(λ − shift) and eigenvectors, the latter as rows."""

    shift: Array
    inverse: Array
    values: Array
    rows: Array

    @property
    def levels(self) -> Array:
        """All the levels λ, roughly."""
        xp = namespace(self)
        return self.shift + 1 / xp.maximum(self.values, np.finfo(self.values.dtype).tiny)

    def partners(self, k: int) -> Array:
        """For each of the lowest k states, those whose levels cannot be told from its own."""
        noise = DISTINCT * epsilon(self.values.dtype) * self.values[0]
        return abs(self.values - self.values[:k, None]) <= noise

    def resolve(self, defects: Array) -> Array:
        """The changes in the rows that these defects of the lowest states call for."""
        xp, k = namespace(self, defects), defects.shape[-2]
        own, partners = self.values[:k, None], self.partners(k)
        gains = xp.where(partners, 0, own / xp.where(partners, 1, self.values - own))
        return product(product(product(defects, self.inverse.T), self.rows.T) * gains, self.rows)

    def coarsened(self, rows: Array, layout: Layout) -> Array:
        """The nearest vectors of the lower degree, in the norm of K."""
        return product(rows[..., : layout.coarse], self.inverse[: layout.coarse])


def lowest(form: Form, layout: Layout, shift: Array, k: int) -> tuple[InversePencil, Array]:
    """The pencil, and the rows Lᵀu of the k lowest states. NaN unless K is positive definite."""
    energy, mass = form.matrices(layout, shift)
    xp, inverse = namespace(energy), linalg.inverse_cholesky(energy)
    matrix = product(product(inverse, mass), inverse.T)
    ok = xp.isfinite(matrix).all()
    values, columns = linalg.eigh(xp.where(ok, matrix, 0))
    pencil = InversePencil(shift, inverse, poison(values[::-1], ok), columns.T[::-1].copy())
    # `eigh` is accurate only relative to the shift. A step of perturbation theory mends that.
    vectors = product(pencil.rows[:k], inverse)
    defects = form.defect(layout, vectors, pencil.levels[:k])
    rows, own = pencil.rows[:k] + pencil.resolve(defects), pencil.values[:k]
    # Between close levels that step is mostly rounding, and skews their states.
    close = abs(own - own[:, None]) < epsilon(own.dtype) ** 0.25 * own
    for _ in range(2):
        rows = 1.5 * rows - product(close * product(rows, rows.T), rows) / 2
    return pencil, rows


def differentiable(form: Form, layout: Layout, pencil: InversePencil, rows: Array) -> Array:
    """Known rows, with the derivatives that the implicit function theorem gives them.

    A state keeps its shares of itself and of its partners, which the equations leave free.
    """

    def correction(new: Array) -> Array:
        vectors = product(new, pencil.inverse)
        levels = form.energies(layout.gather(vectors)).quotients()[0]
        shares = product(rows - new, pencil.rows.T) * pencil.partners(len(rows))
        return pencil.resolve(form.defect(layout, vectors, levels)) + product(shares, pencil.rows)

    return newton.root_of_correction(correction, jax.lax.stop_gradient(rows))
