"""Derivatives of φ_k = l_k^(−r,β) in the orthogonal functions l_k = l_k^(0,β).

    ∂^ν φ_k = (−β/2)^ν (1 + S)^ν (1 − S)^(r−ν) l_k,    where S l_k = l_{k−1}

B_ν is this map on coefficients, less the factor (−β/2)^ν. The degree runs along the first axis.
"""

import numpy as np
from numpy.polynomial import polynomial

from jaxlag._base.arrays import Array, namespace


def stencil(r: int, nu: int) -> Array:
    """The r + 1 coefficients of (1 + S)^ν (1 − S)^(r−ν)."""
    return polynomial.polymul(polynomial.polypow([1, 1], nu), polynomial.polypow([1, -1], r - nu))


def apply(c: Array, r: int, nu: int = 0) -> Array:
    """B_ν c: from the coefficients of u in φ_k to those of its ν-th derivative in l_k."""
    for i in range(r):
        following = pad(c[1:], 0, 1)
        c = c + following if i < nu else c - following
    return c


def apply_transpose(g: Array, r: int, nu: int = 0) -> Array:
    """B_νᵀ g: from the products (f, l_k) to the products (f, ∂^ν φ_k)."""
    for i in range(r):
        previous = pad(g[:-1], 1, 0)
        g = g + previous if i < nu else g - previous
    return g


def band(r: int, nu: int) -> list[float]:
    """The entries (k, k + j) of B_νᵀ B_ν for j = 0 … r, which are the same for all k ≥ r."""
    weights = stencil(r, nu)
    return np.correlate(weights, weights, "full")[r:].tolist()


def unit_jets(r: int) -> Array:
    """Column i combines φ_0 … φ_{r−1} so that u^(j)(0) = (β/2)^i δ_ij for j < r."""
    jets = [(-1) ** j * np.cumsum(stencil(r, j))[:r] for j in range(r)]
    return np.linalg.inv(jets)


def pad(a: Array, before: int, after: int) -> Array:
    """Add zeros at the ends of the first axis."""
    return namespace(a).pad(a, [(before, after)] + [(0, 0)] * (a.ndim - 1))
