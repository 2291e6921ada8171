"""Dense linear systems with as many rows as columns, or a few more, in batches."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, namespace


class Factors(NamedTuple):
    """The LU factors of the pivot rows, and the spare rows as combinations of those."""

    lu: Array
    rows: Array
    spare: Array

    def solve(self, b: Array) -> Array:
        """The least-squares solution, by the method of Peters and Wilkinson.

        Unlike a QR factorization it mixes no rows that the matrix does not couple, so a field
        that should be zero, or is 10²⁰ times smaller than another, is left unspoilt.
        """
        xp, size = namespace(self, b), self.lu.shape[-1]
        b = xp.take_along_axis(b, self.rows, -1)
        b, rest = b[..., :size], b[..., size:]
        if count := rest.shape[-1]:
            spare = self.spare
            gram = (spare[..., None] * spare[..., None, :]).sum(-3) + xp.eye(count, dtype=b.dtype)
            misfit = factorize(gram).solve(rest - (spare * b[..., None]).sum(-2))
            b = b + (spare * misfit[..., None, :]).sum(-1)
        y = _triangular(self.lu, b[..., None], lower=True)
        return _triangular(self.lu, y, lower=False)[..., 0]


def factorize(matrix: Array) -> Factors:
    """Factor matrices of shape `(batch, rows, columns)`. A singular one gives NaN or infinity."""
    size = matrix.shape[-1]
    lu, rows = _pivoted_lu(matrix)
    lu, spare = lu[..., :size, :], lu[..., size:, :].mT
    if spare.size:
        spare = _triangular(lu, spare, lower=True, transpose=True)
    return Factors(lu, rows, spare)


def _pivoted_lu(matrix: Array) -> tuple[Array, Array]:
    if namespace(matrix) is not np:
        return linalg.lu(matrix)
    results, order = list(map(lapack.dgetrf, matrix)), np.arange(matrix.shape[-2])[:, None]
    permutations = [lapack.dlaswp(order, swaps)[:, 0] for _, swaps, _ in results]
    return np.stack([lu for lu, _, _ in results]), np.array(permutations, int)


def _triangular(lu: Array, b: Array, *, lower: bool, transpose: bool = False) -> Array:
    """Solve with L, whose diagonal is 1, or with U."""
    if namespace(lu, b) is not np:
        return linalg.solve_triangular(lu, b, lower=lower, transpose=transpose)
    # The transposed view is in Fortran's order, so LAPACK copies nothing.
    results = [
        lapack.dtrtrs(a.T, side, lower=not lower, trans=not transpose, unitdiag=lower)
        for a, side in zip(lu, b, strict=True)
    ]
    return np.stack([np.full_like(x, np.nan) if singular else x for x, singular in results])
