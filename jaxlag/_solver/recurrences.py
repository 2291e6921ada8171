"""The paper's recurrences for the Sobolev-orthogonal basis, at any bandwidth r.

With φ_k = l_k^(−r,β), the basis is S_k = φ_k − Σ_j d_{k−j,j} S_{k−j} for j = 1 … r, and ρ_k is
the energy of S_k. At r = 1, d_{k−1} = A_{k,k−1} / ρ_{k−1} and ρ_k = A_{kk} − d²_{k−1} ρ_{k−1}.
In matrix terms, A = L diag(ρ) Lᵀ with the d's below L's unit diagonal.

The degree runs along the first axis. The r entries of a step are separate arrays, so that a step
is a few elementwise operations on the batch.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.loops import scan

Multipliers: TypeAlias = tuple[Array, ...]
_Window: TypeAlias = list[list[Array]]


class Energy(NamedTuple):
    """A_{k,k+j} = band[j], except that a wall condition may change the `first` diagonal entry."""

    band: list[Array]
    first: Array


class Basis(NamedTuple):
    """ρ_k, and d_{k,j} for j = 1 … r."""

    norms: Array
    multipliers: Multipliers


def _begin(energy: Energy) -> tuple[list[Array], _Window]:
    """The band, and a window: the lower triangle of what remains of A in the next r rows."""
    first, *band = namespace(energy).broadcast_arrays(energy.first, *energy.band)
    return band, [[first]] + [band[i::-1] for i in range(1, len(band) - 1)]


def _eliminate(band: list[Array], window: _Window) -> tuple[_Window, Basis]:
    rows = [*window, band[::-1]]
    d = tuple(row[0] / rows[0][0] for row in rows[1:])
    following = [[row[j + 1] - d[j] * row[0] for j in range(len(row) - 1)] for row in rows[1:]]
    return following, Basis(rows[0][0], d)


def _substitute(owed: list[Array], value: Array, d: Multipliers) -> tuple[list[Array], Array]:
    value = value - owed[0]
    return [a + d_j * value for a, d_j in zip([*owed[1:], 0], d, strict=True)], value


def orthogonalize(energy: Energy, size: int) -> Basis:
    """The first `size` norms and multipliers."""
    band, window = _begin(energy)
    return scan(lambda window, _: _eliminate(band, window), window, np.zeros(size, bool))[1]


def to_orthogonal(basis: Basis, values: Array) -> Array:
    """From the values of φ_k to those of S_k."""
    owed = [_zero(basis.norms, values)] * len(basis.multipliers)
    return scan(lambda owed, row: _substitute(owed, *row), owed, (values, basis.multipliers))[1]


def divide(energy: Energy, loads: Array, head: Array) -> tuple[Multipliers, Array]:
    """The multipliers, and the solution û_k = (f, S_k) / ρ_k, from the loads (f, φ_k).

    `head` is added to the first loads, up to r of them. One scan does all three steps, because
    with a batch of operators each array that it avoids is as large as the answer.
    """
    band, window = _begin(energy)
    zero = _zero(band[0][None], loads, head)
    owed = [zero - head[j] if j < len(head) else zero for j in range(len(window))]

    def step(carry: tuple[_Window, list[Array]], load: Array) -> Any:
        window, (norm, d) = _eliminate(band, carry[0])
        owed, load = _substitute(carry[1], load, d)
        return (window, owed), (d, load / norm)

    return scan(step, (window, owed), loads)[1]


def from_orthogonal(multipliers: Multipliers, coefficients: Array) -> Array:
    """From coefficients in S_k to coefficients in φ_k."""

    def step(later: list[Array], row: tuple[Array, Multipliers]) -> tuple[list[Array], Array]:
        value, d = row
        for d_j, c_j in zip(d, later, strict=True):
            value = value - d_j * c_j
        return [value, *later[:-1]], value

    later = [_zero(coefficients)] * len(multipliers)
    return scan(step, later, (coefficients, multipliers), reverse=True)[1]


def solve(energy: Energy, loads: Array, head: Array) -> Array:
    """The coefficients in φ_k, by `divide` and `from_orthogonal`.

    On the host LAPACK does the same elimination for a single operator, at a hundredth of the cost
    of a loop in Python.
    """
    r, size = len(energy.band) - 1, len(loads)
    if namespace(energy, loads, head) is not np or np.size(energy.first) > 1 or size <= r:
        return from_orthogonal(*divide(energy, loads, head))
    entries = [np.asarray(a).item() for a in (*energy.band[:0:-1], *energy.band)]
    matrix = np.array(entries, loads.dtype)[:, None].repeat(size, 1)
    matrix[r, 0] = np.asarray(energy.first).item()
    loads = loads + _zero(loads, head)
    loads[: len(head)] += head
    columns = scipy.linalg.solve_banded((r, r), matrix, loads.reshape(size, -1), check_finite=False)
    return columns.reshape(loads.shape)


def _zero(*stacks: Array) -> Array:
    """Zeros for one row of all these arrays together."""
    shape = np.broadcast_shapes(*(stack.shape[1:] for stack in stacks))
    return namespace(stacks).zeros(shape, stacks[0].dtype)
