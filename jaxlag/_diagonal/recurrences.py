"""The paper's recurrences for the Sobolev-orthogonal basis, at any bandwidth r.

With φ_k = l_k^(−r,β), the basis is S_k = φ_k − Σ_j d_{k−j,j} S_{k−j} for j = 1 … r, and ρ_k is
the energy of S_k. At r = 1, d_{k−1} = A_{k,k−1} / ρ_{k−1} and ρ_k = A_{kk} − d²_{k−1} ρ_{k−1}.
In matrix terms, A = L diag(ρ) Lᵀ with the d's below L's unit diagonal.

The degree runs along the first axis. The r entries of a step are separate arrays, so that a step
is a few elementwise operations on the batch.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace, scan


class Basis(NamedTuple):
    """ρ_k, and d_{k,j} for j = 1 … r."""

    norms: Array
    multipliers: tuple[Array, ...]


def orthogonalize(band: list[Array], first: Array, size: int) -> Basis:
    """Orthogonalize `size` functions whose energy products are A_{k,k+j} = band[j].

    The first function's own energy is `first`, since a wall condition may change it.
    """
    r = len(band) - 1
    first, *band = namespace(first, band).broadcast_arrays(first, *band)

    def step(window: list[list[Array]], _: Array) -> tuple[list[list[Array]], Basis]:
        # `window` is the lower triangle of what remains of A in the next r rows.
        rows = [*window, band[::-1]]
        d = tuple(row[0] / rows[0][0] for row in rows[1:])
        following = [
            [rows[i + 1][j + 1] - d[j] * rows[i + 1][0] for j in range(i + 1)] for i in range(r)
        ]
        return following, Basis(rows[0][0], d)

    window = [[first]] + [band[i::-1] for i in range(1, r)]
    return scan(step, window, np.zeros(size, bool))[1]


def to_orthogonal(basis: Basis, values: Array) -> Array:
    """From anything linear in φ_k, such as (f, φ_k) or φ_k(x), to the same for S_k."""

    def step(owed: list[Array], row: tuple[Array, tuple[Array, ...]]) -> tuple[list[Array], Array]:
        value, d = row
        value = value - owed[0]
        return [a + d_j * value for a, d_j in zip([*owed[1:], 0], d, strict=True)], value

    return scan(step, _zeros(basis, values), (values, basis.multipliers))[1]


def from_orthogonal(basis: Basis, coefficients: Array) -> Array:
    """From coefficients in S_k to coefficients in φ_k."""

    def step(later: list[Array], row: tuple[Array, tuple[Array, ...]]) -> tuple[list[Array], Array]:
        value, d = row
        for d_j, c_j in zip(d, later, strict=True):
            value = value - d_j * c_j
        return [value, *later[:-1]], value

    rows = coefficients, basis.multipliers
    return scan(step, _zeros(basis, coefficients), rows, reverse=True)[1]


def _zeros(basis: Basis, values: Array) -> list[Array]:
    shape = np.broadcast_shapes(basis.norms.shape[1:], values.shape[1:])
    return [namespace(basis, values).zeros(shape, values.dtype)] * len(basis.multipliers)
