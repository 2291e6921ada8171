import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference

RNG = np.random.default_rng(0)
X = np.array([0.0, 0.3, 2.0, 9.0])
ALPHAS = [0.0, 1.5, -0.5, -1.0, -1.5, -3.0]


def series(c, alpha, beta, x=X):
    rows = [[reference.laguerre(k, alpha, beta * t, True) for t in x] for k in range(c.shape[-1])]
    return c @ np.array(rows)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("alpha", ALPHAS)
def test_values(alpha, batch):
    c = RNG.normal(size=(*batch, 8))
    assert_allclose(jl.Expansion(c, beta=1.7, alpha=alpha)(X), series(c, alpha, 1.7), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", ALPHAS)
def test_derivatives_and_integral(alpha):
    c = RNG.normal(size=4)
    u = jl.Expansion(c, beta=1.7, alpha=alpha)

    def exact(x):
        terms = (
            c[k] * mpmath.binomial(k + alpha, k - j) * (-1.7 * x) ** j / mpmath.factorial(j)
            for k in range(4)
            for j in range(k + 1)
        )
        return sum(terms) * mpmath.exp(-0.85 * x)

    for order in range(4):
        assert_allclose(u.derivative(order)(0.4), float(mpmath.diff(exact, 0.4, order)), rtol=1e-12)
    assert_allclose(jax.grad(jax.grad(u))(0.0), float(mpmath.diff(exact, 0, 2)), rtol=1e-12)
    assert_allclose(u.integral(), float(mpmath.quad(exact, [0, 10, mpmath.inf])), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (5,)])
def test_many_points_and_their_gradient(batch):
    c, x = RNG.normal(size=(*batch, 20)), np.linspace(0, 30, 30_011)
    rows = reference.functions(19, 2 * x).astype(float)
    assert_allclose(jl.Expansion(c, beta=2.0)(x), c @ rows, atol=1e-13)
    gradient = jax.grad(lambda c: jl.Expansion(c, beta=2.0)(x).sum())(c)
    assert_allclose(gradient, np.broadcast_to(rows.sum(1), c.shape), rtol=1e-11)


def test_far_field():
    u = jl.Expansion(RNG.normal(size=400), beta=3.0)
    assert_allclose(u([1e5, 1e308, np.inf]), 0)
    assert jax.grad(lambda u: u(np.inf))(u).beta == 0


@pytest.mark.slow
@given(st.sampled_from(ALPHAS), st.sampled_from(ALPHAS), st.floats(-3, 3))
def test_sums_across_n_and_alpha(first, second, factor):
    a, b = np.cos(np.arange(12.0)).reshape(2, 6), np.sin(np.arange(9.0))
    u, v = jl.Expansion(a, beta=2.0, alpha=first), jl.Expansion(b, beta=2.0, alpha=second)
    exact = factor * series(a, first, 2.0) - series(b, second, 2.0)
    assert_allclose((factor * u - v)(X), exact, atol=1e-11)


def test_multiples():
    c = RNG.normal(size=5)
    u, exact = jl.Expansion(c, beta=1.0), series(c, 0, 1.0)
    factors = np.array([1.0, -2.0])
    for scaled in [factors * u, u * factors, jnp.asarray(factors) * u, u / (1 / factors)]:
        assert_allclose(scaled(X), factors[:, None] * exact)
    assert_allclose((np.float64(2) * u + 1j * u)(X), (2 + 1j) * exact)
    assert_allclose(sum([u, u, -u])(X), exact)


def test_sums_refuse_another_beta():
    def add(beta):
        return (jl.Expansion([1.0], beta=1.0) + jl.Expansion([1.0], beta=beta))(0.0)

    with pytest.raises(ValueError, match=r"beta=2.0.*project"):
        add(2.0)
    assert_allclose(jax.vmap(add)(np.array([1.0, 2.0])), [2.0, np.nan])
    with pytest.raises(TypeError):
        jl.Expansion([1.0], beta=1.0) + 1.0


@pytest.mark.slow
def test_indexing():
    c = RNG.normal(size=(3, 2, 4))
    u, exact = jl.Expansion(c, beta=1.0), series(c, 0, 1.0)
    assert (u.shape, u.n, len(u)) == ((3, 2), 3, 3)
    for index in [1, (2, 0), slice(1, None), [2, 0], None, np.array([True, False, True])]:
        assert_allclose(u[index](X), exact[index])
    assert_allclose(u[..., 1](X), exact[:, 1])
    assert_allclose([member(X) for member in u], exact)
    with pytest.raises(IndexError):
        u[3]
    with pytest.raises(TypeError, match="single"):
        len(u[0, 0])


def test_beta_stacked_by_vmap_follows_the_leading_axis():
    c, betas = RNG.normal(size=(2, 4)), np.array([1.0, 3.0])
    u = jax.vmap(lambda beta: jl.Expansion(c, beta=beta))(betas)
    exact = np.array([series(c, 0, beta) for beta in betas])
    assert u.beta.shape == (2, 1)
    assert_allclose(u(X), exact)
    assert_allclose(u[1](X), exact[1])
    assert_allclose((u + u)[:, 0](X), 2 * exact[:, 0])
    assert_allclose(u.integral(), np.outer(2 / betas, c @ [1, -1, 1, -1]))
    assert_allclose(jax.vmap(lambda member: member(X))(u), exact)


def test_immutable_and_picklable():
    u = jl.Expansion([1, 2], beta=1)
    with pytest.raises(AttributeError, match="immutable"):
        u.alpha = 1.0
    assert_allclose(pickle.loads(pickle.dumps(u))(0), 3.0)
    assert repr(u) == "Expansion(coefficients=float64[2], beta=1, alpha=0)"


@pytest.mark.parametrize(
    ("c", "beta", "message"),
    [(1.0, 1.0, "shape"), ([np.nan], 1.0, "coefficients=nan"), ([1.0], -1.0, "beta=-1")],
)
def test_bad_input(c, beta, message):
    with pytest.raises(ValueError, match=message):
        jl.Expansion(c, beta=beta)
