import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl

pytestmark = pytest.mark.slow

POINT = np.array([2.0, 1.0, 0.5, 0.3, 0.7, -1.0, 0.4])


def exact(p):
    rate, gamma, mu, eta, far, start, x = p
    particular = 1 / (gamma - rate**2)
    free = (eta - mu * far - (rate + mu) * particular) / (jnp.sqrt(gamma) + mu)
    return (
        far
        + particular * jnp.exp(rate * (start - x))
        + free * jnp.exp(jnp.sqrt(gamma) * (start - x))
    )


def solved(p, **options):
    rate, gamma, mu, eta, far, start, x = p

    def f(y):
        return gamma * far + jnp.exp(rate * (start - y))

    return jl.solve(f, gamma=gamma, bc=jl.Robin(mu, eta), far_field=far, start=start, **options)(x)


def test_plain_grad_needs_no_n():
    assert_allclose(jax.grad(solved)(POINT), jax.grad(exact)(POINT), rtol=1e-9)


@pytest.mark.parametrize("beta", [None, 2.0])
def test_jit_of_grad(beta):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(lambda p: solved(p, n=32, beta=beta)))(POINT)
    assert_allclose(gradient, jax.grad(exact)(POINT), rtol=1e-9)


def test_hessian_at_the_wall():
    point = np.append(POINT[:-1], -1.0)
    hessian = jax.jit(jax.hessian(lambda p: solved(p, n=32, beta=2.0)))(point)
    assert_allclose(hessian, jax.hessian(exact)(point), atol=1e-9)


def test_plain_grad_with_a_numpy_forcing():
    def value(gamma):
        return jl.solve(lambda x: np.exp(-x), gamma=gamma, bc=jl.Dirichlet(0.0))(1.0)

    assert_allclose(jax.grad(value)(1.0), -0.09196986029286058, rtol=1e-11)


def test_plain_grad_through_an_overflowing_forcing():
    def value(k):
        return jl.solve(lambda x: 2 * k**2 / jnp.cosh(k * x) ** 3, gamma=k**2, bc=jl.Neumann(0))(
            1.0
        )

    assert_allclose(jax.grad(value)(1.0), -np.tanh(1) / np.cosh(1), rtol=1e-8)


def test_vmap_chooses_a_beta_for_each_member_and_reports_each():
    def solve(rate, gamma):
        signs = jnp.array([[1.0], [-1.0]])
        return jl.solve(lambda x: signs * jnp.exp(-rate * x), gamma=gamma, bc=jl.Dirichlet(0), n=8)

    rates, gammas = np.array([1e-3, 1e6, 0.0, 1.0]), np.array([4e-6, 4e12, 1.0, -1.0])
    u = jax.jit(jax.vmap(solve))(rates, gammas)
    assert u.shape == (4, 2)
    assert u.converged[:, 0].tolist() == [True, True, False, False]
    for i in range(2):
        value = (1 / np.e - np.e**-2) / (3 * rates[i] ** 2)
        assert_allclose(u(1 / rates[i])[i], [value, -value], rtol=1e-10)
        assert_allclose(u[i](1 / rates[i]), [value, -value], rtol=1e-10)
        assert_allclose(u[:, 1].derivative()(0.0)[i], -1 / (3 * rates[i]), rtol=1e-10)
    assert np.isnan(u(1.0)[2:]).all()


def test_order_four_under_jit():
    def deflection(k):
        bc = jl.LinearConditions([[0, 0, 1, 0], [0, 0, 0, 1]], [0, 1])
        w = jl.solve(0.0, operator=jl.Elliptic(4 * k**4, 0, 1), bc=bc, n=48)
        return w(0.0), w.converged

    (value, converged), slope = jax.jit(jax.value_and_grad(deflection, has_aux=True))(1.0)
    assert converged
    assert_allclose([value, slope], [0.5, -1.5], rtol=1e-10)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_missing_n_is_explained(transform):
    with pytest.raises(TypeError, match="pass n"):
        transform(lambda g: jl.solve(0.0, gamma=g, bc=jl.Dirichlet(1.0))(1.0))(np.ones(2))
