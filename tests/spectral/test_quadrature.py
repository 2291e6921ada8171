import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference


def test_400_points():
    x, w = jl.gauss_laguerre(400)
    exact = [0.0036099805272481905, 1558.8079895328319, 37.364450056001864]
    assert_allclose([x[0], x[-1], w[-1]], exact, rtol=5e-14)


@pytest.mark.parametrize("m", [1, 2, 27, 1401])
def test_every_node_and_weight_has_relative_accuracy(m):
    x, w = jl.gauss_laguerre(m)
    t, weights = reference.gauss(m)
    assert_allclose(x, t.astype(float), rtol=1e-13)
    assert_allclose(w, weights.astype(float), rtol=1e-12)


@pytest.mark.usefixtures("float32")
def test_float32():
    _, w = jl.gauss_laguerre(27)
    assert w.dtype == np.float32
    assert_allclose(w[-1], 14.446805359827937, rtol=2e-7)


def test_classical_weights():
    x, w = map(np.asarray, jl.gauss_laguerre(200, scaled=False))
    assert_allclose(w @ np.sin(x), 0.5, rtol=1e-14)


@given(st.floats(-0.95, 20), st.floats(0.01, 100), st.integers(0, 23))
def test_exact_for_polynomials_below_twice_the_size(alpha, beta, power):
    x, w = map(np.asarray, jl.gauss_laguerre(12, alpha=alpha, beta=beta))
    exact = math.gamma(alpha + power + 1) / beta ** (alpha + power + 1)
    assert_allclose(w @ (x**power * np.exp(-beta * x)), exact, rtol=1e-12)


def test_differentiable_in_beta():
    slope = jax.jit(jax.grad(lambda beta: jl.gauss_laguerre(8, beta=beta, scaled=False)[1].sum()))
    assert_allclose(slope(2.0), -0.25)


@pytest.mark.parametrize(("m", "alpha", "message"), [(0, 0.0, "m=0"), (4, -1.0, "alpha=-1")])
def test_bad_input(m, alpha, message):
    with pytest.raises(ValueError, match=message):
        jl.gauss_laguerre(m, alpha=alpha)
