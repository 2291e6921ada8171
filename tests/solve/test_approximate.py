import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl

ROOT_PI, WHOLE = np.pi**0.5, {"start": -np.inf}
RATES = np.linspace(1, 3, 50)
X = np.append(np.geomspace(1e-20, 1e12, 1000), np.linspace(0.001, 40, 1000))

# Each has a function, its arguments, its integral less the far field, and that of its size.
CATALOGUE = {
    "decay": (lambda x: np.exp(-x), {}, 1, 1),
    "wave": (lambda x: np.exp(-x) * np.sin(20 * x), {}, 20 / 401, 0.6),
    "far bell": (lambda x: np.exp(-((x - 30) ** 2)), {}, ROOT_PI, ROOT_PI),
    "box": (lambda x: (x > np.e) & (x <= np.pi), {}, np.pi - np.e, 0.4),
    "stairs": (lambda x: np.exp(-np.floor(x)), {}, 1 / (1 - 1 / np.e), 1.6),
    "kink": (lambda x: np.exp(-abs(x - 2)), {}, 2 - np.exp(-2), 2),
    "root": (lambda x: np.sqrt(x) * np.exp(-x), {}, ROOT_PI / 2, 1),
    "x log x": (lambda x: x * np.log(x) * np.exp(-x), {}, 1 - np.euler_gamma, 0.8),
    "power": (lambda x: (1 + x) ** -1.1, {}, 10, 10),
    "moved": (lambda x: x**-2, {"start": 1}, 1, 1),
    "far field": (lambda x: 3 + np.exp(2 - x), {"start": 2, "far_field": 3}, 1, 1),
    "tiny": (lambda x: np.exp(-1e9 * x), {}, 1e-9, 1e-9),
    "two scales": (lambda x: np.exp(-1e4 * x) + np.exp(-x / 100), {}, 100.0001, 100),
    "faint and wide": (lambda x: np.exp(-x) + 1e-12 * np.exp(-x / 1e9), {}, 1.001, 1),
    "complex": (lambda x: np.exp(-(1 + 3j) * x), {}, 1 / (1 + 3j), 1),
    "batch": (lambda x: np.exp(-RATES[:, None] * x), {}, 1 / RATES, 1),
    "lorentzian": (lambda x: 1 / (1 + x * x), WHOLE, np.pi, np.pi),
    "one side": (lambda x: np.exp(-((x - 9) ** 2)), WHOLE, ROOT_PI, ROOT_PI),
    "jump at 0": (lambda x: np.exp(-abs(x)) * (x < 0), WHOLE, 1, 1),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_values_and_the_integral_are_within_tol(name, tol):
    f, given, total, mass = CATALOGUE[name]
    u = jl.approximate(f, tol=tol, **given)
    x = X * (-1) ** np.arange(len(X)) if given is WHOLE else given.get("start", 0) + X
    size = abs(f(x) - given.get("far_field", 0)).max(-1)
    assert u.converged.all()
    assert (abs(u(x) - f(x)).max(-1) / size <= u.error).all()
    assert_allclose(u.integral(), total, rtol=0, atol=10 * tol * mass)


def test_a_front_keeps_both_limits():
    u = jl.approximate(lambda x: np.tanh(x - 3), far_field=1, far_left=-1, **WHOLE)
    assert_allclose(u([-np.inf, -1, 4, np.inf]), np.tanh([-np.inf, -4, 1, np.inf]))


def test_a_jump_is_found_or_may_be_given_to_rounding():
    assert_allclose(jl.approximate(lambda x: x < 1 / 3).breakpoints, [1 / 3], 1e-15)
    assert jl.approximate(lambda x: x < 0.1 + 0.2, breakpoints=[0.3], n=4).converged


def test_a_series_of_degree_n_fits_n():
    series = jl.Expansion(np.arange(9.0), beta=2.0)
    assert_allclose(jl.approximate(series, n=8, beta=2).series.coefficients, np.arange(9), 0, 1e-13)


def test_samples_are_their_spline():
    x = np.linspace(0, 30, 61)
    data = jl.Samples(x, np.exp(-x))
    assert_allclose(jl.approximate(data)(X), data(X), atol=1e-13)
    with pytest.warns(jl.AccuracyWarning, match="taken to equal far_field"):
        jl.approximate(jl.Samples(x[:9], np.exp(-x[:9])))


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", ["decay", "box", "kink", "root", "lorentzian"])
def test_float32(name):
    f, given, total, _ = CATALOGUE[name]
    u = jl.approximate(f, **given)
    assert u.converged
    assert u.integral().dtype == np.float32
    assert_allclose(u.integral(), total, 1e-5)


@pytest.mark.parametrize(
    ("f", "given", "cause"),
    [
        (lambda x: np.exp(-abs(x - 2)), {"n": 16}, r"pass breakpoints=\[2\]"),
        (lambda x: np.sqrt(abs(x - 1)) * np.exp(-x), {}, "near x=1"),
        (lambda x: x / (np.exp(x) - 1), {}, "loses its digits next to the wall"),
        # Long pieces would meet this tolerance in the values, with a wrong integral.
        (np.sinc, {"tol": 1e-3}, "oscillation"),
        (lambda x: np.sin(x) ** 2 / (1 + x), {"tol": 1e-2}, "oscillation"),
    ],
)
def test_a_miss_is_flagged(f, given, cause):
    with pytest.warns(jl.AccuracyWarning, match=f"approximate missed.*{cause}"):
        assert not jl.approximate(f, **given).converged


@pytest.mark.parametrize(
    ("f", "given", "message"),
    [
        (np.tanh, {}, "does not decay to far_field.*pass far_field=that constant"),
        (np.tanh, {"far_field": 1, **WHOLE}, "does not decay to far_left"),
        (lambda x: np.exp(-x) / np.sqrt(x), {}, "grows without bound toward x=0"),
        (lambda x: np.exp(-x) * np.log(x - 5), {"start": 5}, "grows without bound toward x=5"),
        (0.0, {"far_left": 1}, "pass start=-jnp.inf"),
    ],
)
def test_bad_input_is_refused(f, given, message):
    with pytest.raises(ValueError, match=message):
        jl.approximate(f, **given)


@pytest.mark.slow
@pytest.mark.thorough
def test_under_jit_vmap_and_grad():
    def area(a):
        def f(x):
            return jnp.exp(-x * x) * (x < a)

        u = jl.approximate(f, n=48, breakpoints=[a], **WHOLE)
        return u.integral(), u.converged

    a = np.array([0.5, 1.0])
    slopes, converged = jax.jit(jax.vmap(jax.grad(area, has_aux=True)))(a)
    assert converged.all()
    assert_allclose(slopes, np.exp(-a * a))
    with pytest.raises(TypeError, match="asks approximate to choose n"):
        jax.jit(lambda a: jl.approximate(lambda x: jnp.exp(-a * x)))(1.0)


@pytest.mark.slow
def test_the_gradient_in_an_amplitude_of_zero_is_resolved():
    def value(a):
        return jl.approximate(lambda x: np.exp(-x) + a * np.exp(-25 * (x - 5) ** 2))(5.0)

    assert_allclose(jax.grad(value)(0.0), 1, 1e-8)
