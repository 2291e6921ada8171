"""The identities of the paper's section 2, over random α and β."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln, roots_genlaguerre

import jaxlag as jl

N = 12
T = np.linspace(0.1, 30, 14)
K = np.arange(N + 1)[:, None]
alphas = st.floats(-4, 4) | st.sampled_from([-3.0, -2.0, -1.0, 0.0])
betas = st.floats(0.2, 5)


def table(x, alpha, beta, order=0):
    """The `order`-th derivative of l_0 … l_N by automatic differentiation."""

    def derivative(x, order):
        if order == 0:
            return jl.laguerre_functions(N, x, alpha=alpha, beta=beta)
        return jax.jvp(lambda x: derivative(x, order - 1), (x,), (jnp.ones_like(x),))[1]

    return np.asarray(derivative(jnp.asarray(x), order))


def below(values):
    return np.vstack([0 * values[:1], values[:-1]])


def assert_balance(*terms):
    """The terms sum to zero, to rounding in the largest."""
    assert abs(sum(terms)).max() <= 1e-11 * max(abs(term).max() for term in terms)


def sobolev_norms(alpha, order):
    """The paper's γ^α_(k,n), by its recurrence."""
    if order == 0:
        return np.exp(gammaln(K + alpha + 1) - gammaln(K + 1))
    higher = sobolev_norms(alpha + 1, order - 1)
    return (higher + below(higher)) / 2


@given(alphas, betas)
def test_three_term_recurrence(alpha, beta):
    v = table(T / beta, alpha, beta)
    terms = (K + 1)[:-1] * v[1:], -((2 * K + alpha + 1 - T) * v)[:-1], ((K + alpha) * below(v))[:-1]
    assert_balance(*terms)


@given(alphas, betas)
def test_step_in_alpha(alpha, beta):
    raised = table(T / beta, alpha + 1, beta)
    assert_balance(table(T / beta, alpha, beta), -raised, below(raised))


@pytest.mark.slow
@given(alphas, betas)
def test_derivatives(alpha, beta):
    x = T / beta
    v, slope, raised = table(x, alpha, beta), table(x, alpha, beta, 1), table(x, alpha + 1, beta)
    assert_balance(slope, beta / 2 * raised, beta / 2 * below(raised))
    assert_balance(slope[:-1], -slope[1:], -beta / 2 * (v[:-1] + v[1:]))
    inner = (alpha + 1) * v + (K + alpha) * below(v)
    assert_balance(2 * (x * slope)[:-1], -(K + 1)[:-1] * v[1:], inner[:-1])


@pytest.mark.slow
@given(st.integers(1, 4))
def test_negative_integer_alpha(r):
    ratio = np.array([[math.factorial(k - r) / math.factorial(k)] for k in range(r, N + 1)])
    raised = np.asarray(jl.laguerre_polynomials(N - r, T, alpha=r))
    assert_balance(
        np.asarray(jl.laguerre_polynomials(N, T, alpha=-r))[r:], -((-T) ** r) * ratio * raised
    )


@pytest.mark.slow
@given(alphas, betas)
def test_sturm_liouville(alpha, beta):
    x = T / beta
    v, slope, curvature = (table(x, alpha, beta, order) for order in range(3))
    eigenvalue = beta / 2 * (2 * K + alpha + 1)
    assert_balance(-x * curvature, -(alpha + 1) * slope, beta**2 / 4 * x * v, -eigenvalue * v)


@pytest.mark.slow
@given(alphas, betas, st.integers(0, 1))
def test_sobolev_orthogonality(alpha, beta, extra):
    """At order 0, which α > −1 allows, this is plain orthogonality with the weight x^α."""
    order = min(3, max(0, math.ceil(-0.9 - alpha)) + extra)
    alpha = max(alpha, -3.9)
    t, w = roots_genlaguerre(N + 1, alpha + order)
    w = w * np.exp(t) / beta ** (alpha + order + 1)
    gram = 0
    for nu in range(order + 1):
        v = table(t / beta, alpha, beta, nu)
        gram = gram + math.comb(order, nu) * (beta / 2) ** (2 * order - 2 * nu) * (v * w) @ v.T
    norms = beta ** (order - alpha - 1) * sobolev_norms(alpha, order)
    assert_balance(gram, -np.diag(norms[:, 0]))
