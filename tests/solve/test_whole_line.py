"""`solve` with constant coefficients on the whole line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.bvp.hard import LINE, ON_THE_WHOLE_LINE

X = np.append(np.linspace(-40, 40, 801), [-1e6, 1e6])
GAMMAS = np.array([[0.25], [9.0]])


def bump(x, gamma=1.0):
    """The forcing of u = e^(−x²)."""
    return (gamma + 2 - 4 * x**2) * jnp.exp(-(x**2))


CASES = {
    "a bump off centre": (lambda x: bump(x + 7), {"gamma": 1.0}, lambda x: np.exp(-((x + 7) ** 2))),
    "a batch of gamma": (
        0.0,
        {"gamma": GAMMAS[:, 0], "point_sources": [(-1.5, 2.0)]},
        lambda x: np.exp(-np.sqrt(GAMMAS) * abs(x + 1.5)) / np.sqrt(GAMMAS),
    ),
    "a complex gamma": (
        0.0,
        {"gamma": 2j, "point_sources": [(0.0, 2 + 2j)]},
        lambda x: np.exp(-(1 + 1j) * abs(x)),
    ),
    "two limits": (
        lambda x: 1 + jnp.tanh(x) * (3 - 2 * jnp.tanh(x) ** 2) * 2,
        {"gamma": 1.0, "far_left": -1.0, "far_field": 3.0},
        lambda x: 1 + 2 * np.tanh(x),
    ),
    "jumps on both sides": (
        lambda x: jnp.where((x > -3) & (x < 0.7), 1.0, 0.0),
        {"gamma": 1.0},
        ON_THE_WHOLE_LINE["a heated stretch"].exact,
    ),
    "slow decay": (
        lambda x: 1 / (1 + x**2) + (2 - 6 * x**2) / (1 + x**2) ** 3,
        {"gamma": 1.0},
        lambda x: 1 / (1 + x**2),
    ),
    "a beam on soil": (
        lambda x: (16 * x**4 - 48 * x**2 + 16) * jnp.exp(-(x**2)),
        {"operator": jl.Elliptic(4, 0, 1)},
        lambda x: np.exp(-(x**2)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_known_solutions_at_three_tolerances(name):
    f, options, exact = CASES[name]
    size = abs(exact(X) - options.get("far_field", 0)).max(-1)
    for tol in [None, 1e-3, 1e-7]:
        u = jl.solve(f, tol=tol, **options | LINE)
        assert u.converged.all()
        assert (abs(u(X) - exact(X)).max(-1) <= u.tol * size).all()


@settings(max_examples=4)
@given(st.floats(-20, 20))
def test_a_shifted_forcing_shifts_the_solution(shift):
    u = jl.solve(lambda x: bump(x - shift), gamma=1.0, **LINE)
    assert_allclose(u(X), np.exp(-((X - shift) ** 2)), atol=1e-10)
    assert_allclose(u.integral(), np.sqrt(np.pi), rtol=1e-10)


def test_samples_on_both_sides():
    x = np.linspace(-9, 7, 801)
    u = jl.solve(jl.Samples(x, bump(x + 1)), gamma=1.0, **LINE)
    assert_allclose(u(X), np.exp(-((X + 1) ** 2)), atol=1e-7)


@pytest.mark.slow
def test_gradients_under_jit():
    def value(shift, position):
        options = {"gamma": 1.0, "point_sources": [(position, 2.0)], "n": 96, "beta": 10.0}
        return jl.solve(lambda x: bump(x - shift), **options | LINE)(-1.0)

    gradient = jax.jit(jax.grad(value, (0, 1)))(0.5, -3.0)
    assert_allclose(gradient, [-3 * np.exp(-2.25), np.exp(-2)], rtol=1e-8)


@pytest.mark.parametrize(
    ("f", "options", "error", "message"),
    [
        (bump, {"gamma": 0.0} | LINE, ValueError, "gamma=0.*no unique solution"),
        (bump, {"gamma": 1.0, "bc": jl.Dirichlet(0.0)} | LINE, ValueError, "pass bc=None"),
        (lambda x: 1.0 * (x < 0), {"gamma": 1.0} | LINE, ValueError, "decay to gamma \\* far_left"),
        (bump, {"gamma": 1.0}, TypeError, "bc=None, but there is a wall"),
    ],
)
def test_bad_input(f, options, error, message):
    with pytest.raises(error, match=message):
        jl.solve(f, **options)
