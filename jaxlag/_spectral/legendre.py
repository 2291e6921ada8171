"""Legendre series on s ∈ [−1, 1], for the pieces between breakpoints.

Coefficients lie along the last axis.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial.legendre import legvander

from jaxlag._base.arrays import Array, matmul, namespace, or_one, pad_last, tail_sums, with_rank
from jaxlag._base.cache import cached
from jaxlag._base.loops import scan
from jaxlag._base.tracing import constant
from jaxlag._spectral.calculus import signs


class Rule(NamedTuple):
    """2n Gauss nodes, their weights, and the matrices from samples to n coefficients and back."""

    nodes: Array
    weights: Array
    transform: Array
    table: Array


@cached
def rule(n: int) -> Rule:
    """The count is even, so that no node falls on a piece's midpoint, often a round number."""
    nodes, weights = scipy.special.roots_legendre(2 * n)
    values = legvander(nodes, n - 1)
    transform = weights[:, None] * values * (np.arange(n) + 0.5)
    # One step of Newton's iteration makes it the inverse of `values` to rounding.
    transform = transform + transform @ (np.eye(n) - values.T @ transform)
    return Rule(nodes, weights, transform, values.T)


def _odd(c: Array) -> Array:
    return with_rank((2.0 * np.arange(c.shape[-1]) + 1).astype(c.dtype), c.ndim)


def differentiate(c: Array) -> Array:
    """d/ds: coefficient k is (2k + 1) times the sum of c_j over j = k + 1, k + 3, …"""
    later = pad_last(c[..., 1:], 0, 1)
    return _odd(c) * (tail_sums(later) + signs(c) * tail_sums(signs(c) * later)) / 2


def rounding_effect(c: Array, edges: Array, x: Array, s: Array, table: Array) -> Array:
    """How much each piece's series changes between the places s and the rounded points x for them.

    On a piece 1e-6 as wide as its distance from 0, that is a million roundings. On one that is
    only a few roundings wide no slope can tell, and it is taken for zero. `table` holds the
    P_k at s.
    """
    c, edges, x = constant((c, edges, x))
    xp, n, s = namespace(c, edges, x), c.shape[-1], s.astype(edges.dtype)
    shifts = 2 * (x - edges[:-1, None]) / or_one(xp.diff(edges))[:, None] - 1 - s
    slopes = matmul(differentiate(c), table)
    return slopes * with_rank(xp.where(n * n * abs(shifts) < 0.1, shifts, 0), c.ndim)


def antiderivative(c: Array) -> Array:
    """∫ from −1 to s, cut to the same length: ∫ P_k = (P_{k+1} − P_{k−1}) / (2k + 1)."""
    scaled = c / _odd(c)
    lower = namespace(c).concatenate([scaled[..., :1], scaled[..., :-1]], -1)
    return lower - pad_last(scaled[..., 1:], 0, 1)


def times_t(c: Array) -> Array:
    """The product with t = (1 + s)/2, of a series whose last coefficient is 0."""
    odd, k = _odd(c), (_odd(c) - 1) / 2
    up, down = c * (k + 1) / odd, c * k / odd
    return (c + pad_last(up[..., :-1], 1, 0) + pad_last(down[..., 1:], 0, 1)) / 2


def moments(power: Array, count: int) -> Array:
    """∫₀¹ t^power P_k(2t − 1) dt for k below `count`, along a new last axis."""
    xp, k = namespace(power), np.arange(count).astype(power.dtype)
    power = power[..., None]
    return xp.cumprod(xp.where(k == 0, 1, power + 1 - k) / (power + 1 + k), -1)


def evaluate(c: Array, piece: Array, s: Array) -> Array:
    """Sum the series `c[..., piece, :]` at the 1-D points s, by Clenshaw's recurrence."""
    xp = namespace(c, piece, s)
    if len(piece) < c.shape[-2]:  # the scan copies its rows, so leave out the unused pieces
        c, piece = c[..., piece, :], xp.arange(len(piece))
    s = with_rank(s, c.ndim - 1).astype(c.dtype)
    k = np.arange(c.shape[-1]).astype(c.dtype)

    def step(
        later: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        c_k, grow, shrink = row
        return (c_k[..., piece] + grow * s * later[0] - shrink * later[1], later[0]), None

    zero = xp.zeros(c.shape[:-2] + piece.shape, c.dtype)
    rows = xp.moveaxis(c, -1, 0), (2 * k + 1) / (k + 1), (k + 1) / (k + 2)
    return scan(step, (zero, zero), rows, reverse=True)[0][0]
