"""The weights of exponential collocation at Radau's nodes.

Over a step of length 1, z′ = −λz + g is solved exactly for the polynomial g through its values at
the nodes. So z(cᵢ) = e^(−λcᵢ) z(0) + Σⱼ Wᵢⱼ g(cⱼ), with Wᵢⱼ = ∫ e^(−λ(cᵢ − τ)) ℓⱼ(τ) dτ up to cᵢ.
"""

import numpy as np
import scipy
from numpy.polynomial import legendre

from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached

STAGES = 7
"""The order is twice this less 1, and at least this plus 1 where the wall moves."""

NODES = np.append((legendre.legroots(2 * np.arange(STAGES) + 1).real + 1) / 2, 1)

RADIUS, TERMS = 8.0, 32
"""Up to this |λ|, W is a series of so many terms. Beyond, it is integrated by parts."""


@cached
def _tables(dtype: DType) -> tuple[Array, Array, Array]:
    """The series' coefficients, and the derivatives of the ℓⱼ at the nodes and at 0."""
    cardinal = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
    s, weights = legendre.leggauss(TERMS)
    values = legendre.legval(NODES[:, None] * (1 + s) - 1, cardinal)
    # About the middle of the interval, where its terms hardly cancel.
    k = np.arange(TERMS)[:, None, None]
    powers = (RADIUS * NODES[:, None] * s / 2) ** k / scipy.special.factorial(k)
    series = np.einsum("kiq,jiq,q,i->ijk", powers, values, weights, NODES / 2)
    slopes = [legendre.legder(cardinal, order, -2 / RADIUS) for order in range(STAGES)]
    ends = np.transpose([legendre.legval(np.append(2 * NODES - 1, -1), c) for c in slopes]) / RADIUS
    return series.astype(dtype), ends[:-1].astype(dtype), ends[-1:].astype(dtype)


def weights(rates: Array) -> tuple[Array, Array]:
    """e^(−λcᵢ) and Wᵢⱼ for each λ, along new first axes."""
    xp, real = namespace(rates), rates.real.dtype
    series, at_nodes, at_zero = _tables(real)
    half = xp.exp(-NODES.astype(real).reshape(-1, *[1] * rates.ndim) * rates / 2)
    small = abs(rates) < RADIUS

    def powers(base: Array, first: int, count: int) -> Array:
        each = [base**first]
        while len(each) < count:
            each.append(each[-1] * base)
        return xp.stack(each)

    near = half[:, None] * matmul(series, powers(xp.where(small, rates, 0) / RADIUS, 0, TERMS))
    inverse = powers(RADIUS / xp.where(small, RADIUS, rates), 1, STAGES)
    far = matmul(at_nodes, inverse) - (half * half)[:, None] * matmul(at_zero, inverse)
    return half * half, xp.where(small, near, far)
