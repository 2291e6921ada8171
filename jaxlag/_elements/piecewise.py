"""The two sweeps of the exact tail, carried across polynomial pieces.

On a piece of half-width h, each sweep solves v′ + λv = g for s ∈ [−1, 1], with λ = κh. There is
no global system, so the cost is linear in the number of pieces and a tiny piece loses nothing.

Where λ is small, the whole solution is a Legendre series, from the tridiagonal system
(I + λJ) v = J g + v(−1), with J the integration matrix. Where λ is large the piece is stiff: v is
the polynomial solution plus a multiple of e^(−λ(s + 1)), kept in closed form. With n coefficients
in g, the polynomial solution amplifies rounding by about exp(n² Re(1/λ) / 2), and a series of
degree D misses the exponential by about exp(−D² Re(1/λ) / 2). The switch is where the first is e⁴,
and there D = 3n makes the second e⁻³⁶.

Arrays have shape `(*batch, pieces)`, with one more axis for coefficients.
"""

from typing import Any

import numpy as np

from jaxlag._base.arrays import Array, namespace, pad_last, resize_last, with_rank
from jaxlag._base.loops import recur, scan
from jaxlag._base.pytree import unchecked
from jaxlag._functions.parts import decay
from jaxlag._functions.pieces import Pieces
from jaxlag._spectral import legendre
from jaxlag._spectral.calculus import signs


class Sweeps:
    """Both sweeps for one κ, with f given as n Legendre coefficients on each piece."""

    def __init__(self, f: Array, kappa: Array, edges: Array) -> None:
        xp = self.xp = namespace(f, kappa, edges)
        self.n = n = f.shape[-1]
        self.kappa = kappa[..., None]
        self.half = with_rank(xp.diff(edges) / 2, f.ndim - 1).astype(f.dtype)
        lam = self.kappa * self.half
        self.stiff = (abs(lam) > n) & (n * n * lam.real < 8 * abs(lam) ** 2)
        # Each method also runs on the other's pieces, so it is given a harmless λ there.
        self.mild, self.steep = xp.where(self.stiff, 0, lam), xp.where(self.stiff, lam, n * n)
        self.across = decay(self.kappa, 2 * self.half)
        self.f = resize_last(f, 3 * n + 16)
        unit = pad_last(xp.ones_like(lam)[..., None], 0, self.f.shape[-1] - 1)
        self.free = xp.where(self.stiff[..., None], 0, _solve_tridiagonal(self.mild, unit))

    def _forced(self, g: Array) -> tuple[Array, Array, Array]:
        """The series part of a solution of v′ + λv = h g, and its values at s = −1 and 1."""
        g = g * self.half[..., None]
        stiff = resize_last(_solve_polynomial(self.steep, g[..., : self.n]), g.shape[-1])
        mild = _solve_tridiagonal(self.mild, legendre.antiderivative(g))
        v = self.xp.where(self.stiff[..., None], stiff, mild)
        return v, self.xp.where(self.stiff, (stiff * signs(v)).sum(-1), 0), v.sum(-1)

    def _carry(self, first: Array, gains: Array, *, reverse: bool) -> Array:
        """Values at all edges, from the value at one end and what each piece adds."""
        parts = [gains, first[..., None]] if reverse else [first[..., None], gains]
        across = pad_last(self.across, 0, 1) if reverse else pad_last(self.across, 1, 0)
        return recur(across, self.xp.concatenate(parts, -1), reverse=reverse)

    def leftwards(self, last: Array) -> tuple[tuple[Array, Array], Array]:
        """Solve (κ − D) y = f from y at the last edge. Gives y on the pieces, and at the wall."""
        mirror = signs(self.f)
        v, at_right, at_left = self._forced(self.f * mirror)
        y = self._carry(last, at_left - at_right * self.across, reverse=True)
        series = (v + y[..., 1:, None] * self.free) * mirror
        return (series, self.xp.where(self.stiff, y[..., 1:] - at_right, 0)), y[..., 0]

    def rightwards(self, y: tuple[Array, Array], first: Array) -> tuple[Pieces, Array]:
        """Solve (κ + D) u = y from u at the wall. Gives u on the pieces, and at the last edge."""
        xp = self.xp
        v, at_left, at_right = self._forced(y[0])
        right = y[1] * self.half / (2 * self.steep)
        at_left, at_right = at_left + right * self.across, at_right + right
        u = self._carry(first, at_right - at_left * self.across, reverse=False)
        left = xp.where(self.stiff, u[..., :-1] - at_left, 0)
        series = v + u[..., :-1, None] * self.free
        return unchecked(Pieces, coefficients=series, left=left, right=right), u[..., -1]


def _solve_tridiagonal(lam: Array, sides: Array) -> Array:
    """(I + λJ) v = sides, eliminating from the highest degree, where the diagonal dominates."""
    xp = namespace(lam, sides)
    k = np.arange(sides.shape[-1]).astype(sides.dtype)

    def down(later: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
        side, above, below, corner = row
        pivot = 1 + lam * (above * later[1] + corner)
        return (((side + lam * above * later[0]) / pivot, lam * below / pivot),) * 2

    zero = xp.zeros_like(sides[..., 0])
    rows = xp.moveaxis(sides, -1, 0), 1 / (2 * k + 3), 1 / (2 * k - 1), (k == 0).astype(k.dtype)
    offsets, factors = scan(down, (zero, zero), rows, reverse=True)[1]
    v = scan(lambda v, row: (row[0] - row[1] * v,) * 2, zero, (offsets, factors))[1]
    return xp.moveaxis(v, 0, -1)


def _solve_polynomial(lam: Array, g: Array) -> Array:
    """The polynomial v with v′ + λv = g, from its highest coefficient down."""
    xp = namespace(lam, g)

    def down(sums: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        # The sums of the later coefficients of the other parity, and of this one.
        v = (row[0] - row[1] * sums[0]) / lam
        return (sums[1] + v, sums[0]), v

    zero = xp.zeros_like(g[..., 0])
    rows = xp.moveaxis(g, -1, 0), (2 * np.arange(g.shape[-1]) + 1).astype(g.dtype)
    return xp.moveaxis(scan(down, (zero, zero), rows, reverse=True)[1], 0, -1)
