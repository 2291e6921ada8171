"""Dense linear systems with as many rows as columns, or a few more, in batches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, DType, namespace, product


class Factors(NamedTuple):
    """The LU factors of the pivot rows, and the spare rows as combinations of those."""

    lu: Array
    rows: Array
    spare: Array

    def solve(self, b: Array) -> Array:
        """The least-squares solution, by the method of Peters and Wilkinson.

        Unlike a QR factorization it mixes no rows that the matrix does not couple, so a field
        that should be zero, or is 10²⁰ times smaller than another, is left unspoilt. Members that
        share a matrix lie along the last of b's batch axes.
        """
        if b.shape[:-1] == self.rows.shape[:-1]:
            return self._columns(b[..., None])[..., 0]
        lu, rows, spare = self
        return Factors(lu[..., 0, :, :], rows[..., 0, :], spare[..., 0, :, :])._columns(b.mT).mT

    def _columns(self, b: Array) -> Array:
        xp, size = namespace(self, b), self.lu.shape[-1]
        b = xp.take_along_axis(b, self.rows[..., None], -2)
        b, rest = b[..., :size, :], b[..., size:, :]
        if count := rest.shape[-2]:
            spare = self.spare
            gram = product(spare.mT, spare.conj()) + xp.eye(count, dtype=b.dtype)
            b = b + product(spare.conj(), factorize(gram)._columns(rest - product(spare.mT, b)))
        return _triangular(self.lu, _triangular(self.lu, b, lower=True), lower=False)


def factorize(matrix: Array) -> Factors:
    """Factor matrices of shape `(*batch, rows, columns)`. A singular one gives NaN or infinity."""
    size = matrix.shape[-1]
    lu, rows = _each(_lu, matrix) if namespace(matrix) is np else linalg.lu(matrix)
    lu, spare = lu[..., :size, :], lu[..., size:, :].mT
    if spare.size:
        spare = _triangular(lu, spare, lower=True, transpose=True)
    return Factors(lu, rows, spare)


def eliminator(matrix: Array) -> Array:
    """Square matrices G with G @ matrix = the identity above rows of zeros, by row pivoting."""
    if namespace(matrix) is np:
        return _each(_completed_inverse, matrix)[0]
    return linalg.completed_inverse(matrix)


def _triangular(lu: Array, b: Array, *, lower: bool, transpose: bool = False) -> Array:
    """Solve with L, whose diagonal is 1, or with U."""
    if namespace(lu, b) is not np:
        return linalg.solve_triangular(lu, b, lower=lower, transpose=transpose)
    trtrs = _routine("trtrs", np.result_type(lu, b))

    def substitute(a: Array, side: Array) -> tuple[Array]:
        # The transposed view is in Fortran's order, so LAPACK copies nothing.
        x, singular = trtrs(a.T, side, lower=not lower, trans=not transpose, unitdiag=lower)
        return (np.full_like(x, np.nan) if singular else x,)

    return _each(substitute, lu, b)[0]


def _lu(a: Array) -> tuple[Array, Array]:
    lu, swaps, _ = _routine("getrf", a.dtype)(a)
    return lu, scipy.linalg.lapack.dlaswp(np.arange(len(a))[:, None], swaps)[:, 0].astype(int)


def _completed_inverse(a: Array) -> tuple[Array]:
    square, swaps = np.eye(len(a), dtype=a.dtype, order="F"), np.arange(len(a), dtype=np.int32)
    square[:, : a.shape[1]], swaps[: a.shape[1]], _ = _routine("getrf", a.dtype)(a)
    inverse, singular = _routine("getri", a.dtype)(square, swaps, overwrite_lu=True)
    return (np.full_like(inverse, np.nan) if singular else inverse,)


def _each(routine: Callable[..., tuple[Array, ...]], *matrices: Array) -> list[Array]:
    """The results of a routine for each member of a batch in NumPy."""
    batch, flat = matrices[0].shape[:-2], (a.reshape(-1, *a.shape[-2:]) for a in matrices)
    results = zip(*map(routine, *flat), strict=True)
    return [np.array(parts).reshape(batch + parts[0].shape) for parts in results]


@functools.cache
def _routine(name: str, dtype: DType) -> Any:
    return scipy.linalg.lapack.get_lapack_funcs(name, dtype=dtype)
