import math

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl

pytestmark = pytest.mark.slow


def by_quadrature(u, order, alpha, beta):
    def density(x):
        return x ** (alpha + order) * sum(
            math.comb(order, nu) * (beta / 2) ** (2 * (order - nu)) * mpmath.diff(u, x, nu) ** 2
            for nu in range(order + 1)
        )

    # The substitution x = s² removes the half-integer powers.
    return float(mpmath.sqrt(mpmath.quad(lambda s: 2 * s * density(s * s), [0, 1, 3, 9])))


@pytest.mark.parametrize(("order", "alpha"), [(0, 0), (0, 1.5), (1, -1), (2, -2.5), (3, 0)])
def test_against_quadrature(order, alpha):
    u = jl.Expansion([2.0, -1.0], beta=2.0)
    exact = by_quadrature(lambda x: (1 + 2 * x) * mpmath.exp(-x), order, alpha, 3.0)
    assert_allclose(jl.sobolev_norm(u, order=order, alpha=alpha, beta=3.0), exact, rtol=1e-12)


@pytest.mark.parametrize(("order", "alpha"), [(0, -1), (0, -4.5), (1, -2), (1, -3.5)])
def test_singular_weight_with_a_function_that_vanishes(order, alpha):
    u = jl.Expansion([1.0, -2.0, 1.0], beta=2.0)
    exact = by_quadrature(lambda x: 2 * x * x * mpmath.exp(-x), order, alpha, 1.0)
    assert_allclose(jl.sobolev_norm(u, order=order, alpha=alpha, beta=1.0), exact, rtol=1e-12)


@pytest.mark.parametrize(
    ("c", "order", "alpha"), [([1], 0, -1), ([1, -1], 0, -3), ([1, -1], 1, -2)]
)
def test_an_infinite_norm_is_an_error(c, order, alpha):
    u = jl.Expansion(c, beta=2.0)
    with pytest.raises(ValueError, match="infinite"):
        jl.sobolev_norm(u, order=order, alpha=alpha, beta=2.0)
    assert np.isnan(jax.jit(lambda u: jl.sobolev_norm(u, order=order, alpha=alpha, beta=2.0))(u))


def test_complex_batch_and_gradient():
    def norm(c):
        return jl.sobolev_norm(jl.Expansion(c, beta=4.0), order=0, alpha=0, beta=4.0)

    assert_allclose(norm([[3, 4j], [0, 0]]), [2.5, 0])
    assert_allclose(jax.grad(norm)(np.array([3.0, 4.0])), [0.3, 0.4])
