"""−u″ + Vu = λu by the Galerkin method, in an orthonormal basis of the span of l_0 … l_n."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import helmert

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._base.checks import poison
from jaxlag._base.precision import epsilon
from jaxlag._spectral import calculus, quadrature, recurrence

CEILING, WALL_CEILING = 4.0, 1e3
"""V is cut off this far above where the states live, in units of (nβ)² and of 1/x². No resolved
state reaches a higher V, which would only add to `eigh`'s rounding."""

DISTINCT = 100
"""Two levels are told apart if they differ by this many roundings of the highest."""


class Modes(NamedTuple):
    """One row for each function: its coefficients in l_k, those of its slope, and its values at
    the 2n + 1 nodes times the roots of their weights."""

    series: Array
    slopes: Array
    samples: Array


@cached
def basis(n: int, dirichlet: bool, dtype: DType) -> Modes:
    """Every l_k is 1 at the wall, so the rows of Helmert's matrix span the series that vanish."""
    series = helmert(n + 1) if dirichlet else np.eye(n + 1)
    t, weights = quadrature.rule(2 * n + 1, np.dtype(np.float64))
    samples = series @ recurrence.table(n, t) * np.sqrt(weights)
    return Modes(*(a.astype(dtype) for a in (series, calculus.differentiate(series), samples)))


def nodes(n: int, beta: Array) -> Array:
    """The distances from the wall at which V is needed, with shape `(*beta.shape, 2n + 1)`."""
    return quadrature.rule(2 * n + 1, beta.dtype)[0] / beta[..., None]


def ceiling(n: int, beta: Array, distance: Array, least: Array) -> Array:
    """The highest V that is kept at these distances."""
    return (least + CEILING * (n * beta) ** 2)[..., None] + WALL_CEILING / distance / distance


class Hamiltonian(NamedTuple):
    """The energy ∫ u′² + V u² + μ u(0)². β and V may have leading axes; μ is None for Dirichlet."""

    beta: Array
    potential: Array
    mu: Array | None

    @property
    def basis(self) -> Modes:
        """The functions that the matrix and the vectors refer to."""
        return basis(self.potential.shape[-1] // 2, self.mu is None, self.potential.dtype)

    def matrix(self) -> Array:
        """The energy products of the basis functions."""
        return self._apply(namespace(self).eye(len(self.basis.series), dtype=self.potential.dtype))

    def states(self, k: int) -> tuple[Array, Array]:
        """All the levels, and the k lowest states as rows. NaN if the matrix is not finite."""
        matrix = self.matrix()
        xp = namespace(matrix)
        ok = xp.isfinite(matrix).all(-1, keepdims=True).all(-2, keepdims=True)
        levels, columns = linalg.eigh(xp.where(ok, matrix, 0))
        lowest = columns.mT[..., :k, :]
        # `eigh` is accurate only relative to the highest level. One step of perturbation theory,
        # with the defect in factored form, makes it so relative to each state's own.
        gaps = levels[..., None, :] - levels[..., :k, None]
        noise = DISTINCT * epsilon(levels.dtype) * abs(levels).max(-1)[..., None, None]
        defect = self._apply(lowest) - self.energies(lowest)[0][..., None] * lowest
        shares = xp.where(abs(gaps) > noise, _product(defect, columns) / gaps, 0)
        lowest = lowest - _product(shares, columns.mT)
        lowest = lowest / xp.linalg.norm(lowest, axis=-1, keepdims=True)
        return poison(levels, ok[..., 0]), poison(lowest, ok)

    def _apply(self, vectors: Array) -> Array:
        series, slopes, samples = self.basis
        beta, wall = self.beta[..., None, None], series.sum(-1)
        result = beta**2 * matmul(matmul(vectors, slopes), slopes.T)
        result = result + matmul(matmul(vectors, samples) * self.potential[..., None, :], samples.T)
        if self.mu is None:
            return result
        return result + self.mu * beta * matmul(vectors, wall)[..., None] * wall

    def energies(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The Rayleigh quotients of these rows, their kinetic parts, and the sizes of their terms.

        As sums of squares they keep the digits that `eigh` loses to the matrix's largest entries.
        """
        series, slopes, samples = self.basis
        beta, norm = self.beta[..., None], (vectors**2).sum(-1)
        kinetic = beta**2 * (matmul(vectors, slopes) ** 2).sum(-1)
        stored = self.potential[..., None, :] * matmul(vectors, samples) ** 2
        wall = 0 if self.mu is None else self.mu * beta * matmul(vectors, series.sum(-1)) ** 2
        size = kinetic + abs(stored).sum(-1) + abs(wall)
        return (kinetic + stored.sum(-1) + wall) / norm, kinetic / norm, size / norm

    def responses(self, levels: Array, vectors: Array, changes: Array) -> tuple[Array, Array]:
        """The derivatives of known levels and states, for each row of `changes` in V. In NumPy."""
        samples, (spectrum, columns) = self.basis.samples, np.linalg.eigh(self.matrix())
        pushed = (vectors @ samples * changes[:, None]) @ samples.T
        slopes = (pushed * vectors).sum(-1)
        gaps = spectrum - levels[:, None]
        np.fill_diagonal(gaps, np.inf)
        moved = np.zeros_like(pushed)
        for _ in range(2):  # the second pass gains the digits that `eigh` lost
            defect = pushed - slopes[..., None] * vectors + self._apply(moved)
            moved -= ((defect - levels[:, None] * moved) @ columns / gaps) @ columns.T
        return slopes, moved

    def differentiable(self, levels: Array, vectors: Array) -> Array:
        """Known states, with the derivatives that the implicit function theorem gives them.

        `eigh`'s own rule would be NaN if any two levels of the whole matrix were equal.
        """

        def equations(y: Array) -> Array:
            level, vector = y[0], y[1:]
            return jnp.append((vector**2).sum() - 1, self._apply(vector[None])[0] - level * vector)

        def follow(y: Array) -> Array:
            def tangent_solve(jacobian: Callable[[Array], Array], b: Array) -> Array:
                return linalg.solve(jax.jacfwd(jacobian)(y), b)

            return jax.lax.custom_root(equations, y, lambda _, y: y, tangent_solve)[1:]

        return jax.vmap(follow)(jnp.concatenate([levels[:, None], vectors], -1))


def _product(a: Array, b: Array) -> Array:
    """A product of stacks of matrices, at full precision on a GPU too."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")
