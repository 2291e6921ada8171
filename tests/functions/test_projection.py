import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import roots_genlaguerre

import jaxlag as jl
from tests import reference
from tests.reference import FIRST_EXAMPLE as U

ALPHAS = [1.5, 0, -0.5, -1, -1.5, -2]
X = np.linspace(0, 30, 301)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", ALPHAS)
def test_reproduces_a_smooth_function(alpha):
    v = jl.project(U, 64, alpha=alpha, beta=4.0)
    assert (v.n, v.alpha) == (64, alpha)
    assert reference.error(v(X), U(X)) < 1e-10


@pytest.mark.parametrize("beta", [0.5, 1.0, 6.0])
@pytest.mark.parametrize("r", [1, 2, 3])
def test_keeps_wall_values_at_a_low_degree(r, beta):
    v = jl.project(U, 5, alpha=-r, beta=beta)
    assert_allclose(
        [v.derivative(j)(0.0) for j in range(r)], [U(0.0, j) for j in range(r)], atol=1e-9
    )


@pytest.mark.parametrize("r", [1, 2])
def test_keeps_wall_values_of_a_slowly_decaying_function(r):
    v = jl.project(lambda x: (1 + x) ** -2.0, 5, alpha=-r)
    assert_allclose([v.derivative(j)(0.0) for j in range(r)], [1, -2][:r], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize("alpha", ALPHAS)
def test_error_is_orthogonal_to_the_space(alpha, slow):
    n, beta, order = 6, 2.0, max(0, math.floor(-alpha))
    t, w = roots_genlaguerre(150, alpha + order)
    x, w = 2 * t / beta, w * np.exp(t)
    error = jl.project(lambda x: (1 + x) ** -2 if slow else U(x), n, alpha=alpha, beta=beta)
    space = jl.Expansion(np.eye(n + 1), alpha=alpha, beta=beta)
    products = 0
    for nu in range(order + 1):
        u = (-1) ** nu * math.factorial(nu + 1) * (1 + x) ** (-2 - nu) if slow else U(x, nu)
        miss = u - np.asarray(error.derivative(nu)(x))
        products += math.comb(order, nu) * np.asarray(space.derivative(nu)(x)) @ (w * miss)
    assert abs(miss).max() > 1e-3
    assert_allclose(products, 0, atol=2e-10)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2.0, 3.0])
def test_of_an_expansion(beta):
    u = jl.Expansion([[1.0, -1.0], [1.0, 0.0]], beta=2.0)
    v = jl.project(u, 40, alpha=-1.5, beta=beta)
    assert_allclose(v(X), [2 * X * np.exp(-X), np.exp(-X)], atol=1e-13)


@pytest.mark.slow
def test_gradient_under_jit():
    def first(rate, beta):
        return jl.project(lambda x: jnp.exp(-rate * x), 4, alpha=-1, beta=beta).coefficients[1]

    # The coefficients of e^(−ax) at α = −1 are z^k, with z = (2a − β)/(2a + β).
    assert_allclose(jax.jit(jax.grad(first, (0, 1)))(1.0, 2.0), [0.5, -0.25], rtol=1e-10)


def test_refuses_samples():
    with pytest.raises(TypeError, match="callable"):
        jl.project(np.ones(9), 4)
