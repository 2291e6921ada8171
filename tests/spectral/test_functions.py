import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference


@pytest.mark.parametrize(
    ("k", "x", "alpha", "value"),
    [
        (5, 2, -1, 0.4),
        (5, 2, -2, -4 / 15),
        (10, 1e-4, -3, -1.6663750174995141e-13),
        (60, 1.5, -20, 5.4362914158814539e-17),
    ],
)
def test_negative_integer_alpha_keeps_every_digit(k, x, alpha, value):
    assert_allclose(reference.laguerre(k, alpha, x), value, rtol=1e-15)
    assert_allclose(jl.laguerre_polynomials(k, x, alpha=alpha)[k], value, rtol=1e-14)


@pytest.mark.parametrize("alpha", [-20, -7, -1, -0.5, 0, 2.5, 30])
def test_every_degree_near_the_wall(alpha):
    x = [0.0, 1e-9, 1e-3]
    exact = [[reference.laguerre(k, alpha, t) for t in x] for k in range(41)]
    assert_allclose(jl.laguerre_polynomials(40, x, alpha=alpha), exact, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [-1.5, -6.25])
def test_fractional_alpha_is_accurate_relative_to_lower_degrees(alpha):
    x = [0.0, 0.01, 1.5, 40.0]
    exact = np.array([[reference.laguerre(k, alpha, t) for t in x] for k in range(61)])
    miss = abs(np.asarray(jl.laguerre_polynomials(60, x, alpha=alpha)) - exact)
    assert (miss <= 1e-14 * np.maximum.accumulate(abs(exact))).all()


def test_far_out_where_the_factors_leave_the_range():
    assert_allclose(jl.laguerre_functions(400, 1500.0)[400], -0.0040932667479835037, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-4)])
@pytest.mark.parametrize("alpha", [0, -2])
def test_degree_in_the_thousands(alpha, dtype, tolerance):
    x = np.array([1e-7, 1e-3, 1.0, 300.0, 5000.0, 11990.0], dtype)
    values = jl.laguerre_functions(3000, x, alpha=alpha)[3000]
    exact = np.array([reference.laguerre(3000, alpha, t, damped=True) for t in x])
    assert values.dtype == dtype
    assert reference.error(values, exact) < tolerance
    assert_allclose(values[:2], exact[:2], rtol=10 * tolerance)


def test_small_values_past_the_last_zero_keep_their_digits():
    exact = reference.laguerre(300, 0, 2200.0, damped=True)
    assert 0 < exact < 1e-80
    assert_allclose(jl.laguerre_functions(300, 1100.0, beta=2.0)[300], exact, rtol=1e-12)


def test_infinity_gives_zeros_and_zero_gradients():
    def total(x, beta):
        return jl.laguerre_functions(50, x, alpha=-2, beta=beta).sum()

    for x in [1e5, 1e300, np.inf]:
        assert total(x, 1.0) == 0
        assert jax.grad(total, (0, 1))(x, 1.0) == (0, 0)


def test_polynomials_overflow_only_when_their_value_does():
    values = jl.laguerre_polynomials(400, 3000.0)
    assert_allclose(values[200], reference.laguerre(200, 0, 3000.0), rtol=1e-12)
    assert values[400] == np.inf


def test_shapes_and_lists():
    assert jl.laguerre_functions(3, [[0, 1, 2]] * 2).shape == (4, 2, 3)
    assert_allclose(jl.laguerre_polynomials(0, 3), [1.0])
    assert_allclose(jl.laguerre_polynomials(1, -2.0, alpha=-4), [1.0, -1.0])


def test_gradient_in_alpha():
    slope = jax.grad(lambda alpha: jl.laguerre_polynomials(2, 0.5, alpha=alpha)[2])(1.0)
    assert_allclose(slope, 1.0 + 1.5 - 0.5)  # L₂ = x²/2 − (α + 2) x + (α + 1)(α + 2)/2


def test_new_values_compile_nothing(compilations):
    x = jnp.ones(3)
    jl.laguerre_functions(9, x, alpha=0.5, beta=1.0)
    assert compilations(lambda: jl.laguerre_functions(9, x, alpha=2, beta=np.float64(3))) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": -1}, "n=-1"),
        ({"n": 2.5}, "n=2.5"),
        ({"n": 10**9}, "20000"),
        ({"beta": 0.0}, "beta=0"),
        ({"alpha": np.nan}, "alpha=nan"),
        ({"x": 1j}, "x=.*complex"),
        ({"x": "far"}, "x='far'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.laguerre_functions(**{"n": 3, "x": 1.0} | arguments)
