"""`solver.at(x, inputs=grid)`, against adaptive quadrature of SciPy's own spline."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.interpolate import CubicSpline
from scipy.special import eval_laguerre

import jaxlag as jl

X, GRID = np.linspace(0, 8, 9), np.linspace(0, 30, 301)
SOLVER = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=48, beta=3.0)
ON_GRID = SOLVER.at(X, inputs=GRID)
DECAY, RESPONSE = np.exp(-2 * GRID), (np.exp(-X) - np.exp(-2 * X)) / 3


def test_rough_data_are_integrated_and_not_sampled():
    rng = np.random.default_rng(0)
    knots, values = np.sort(rng.uniform(1, 9, 30)), rng.normal(size=30)
    ends = [
        (1, Polynomial.fit(knots[s], values[s], 3).deriv()(knots[i]))
        for s, i in [(np.s_[:4], 0), (np.s_[-4:], -1)]
    ]
    spline, first = CubicSpline(knots, values, bc_type=ends), 2 * knots[0] - knots[1]

    def moments(x):
        return 3 * spline(max(x, first)) * np.exp(-1.5 * x) * eval_laguerre(np.arange(49), 3 * x)

    c = quad_vec(moments, 0, knots[-1], points=[first, *knots[:-1]], epsrel=1e-13)[0]
    solver = SOLVER.replace(check=False)
    expected = solver(jl.Expansion(c, beta=3.0))(X)
    order = rng.permutation(30)
    shuffled = solver.at(X, inputs=pd.Series(knots[order]))(pd.Series(values[order]))
    assert_allclose(shuffled, expected, rtol=0, atol=1e-11)
    assert_allclose(solver(jl.Samples(knots, values))(X), expected, rtol=0, atol=1e-11)


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_it_is_linear_in_the_data_and_the_wall(amount, wall):
    values = ON_GRID(amount * DECAY, bc=jl.Dirichlet(wall))
    assert_allclose(values, amount * RESPONSE + wall * np.exp(-X), atol=1e-5)


def test_it_survives_pickling_and_takes_a_callable():
    assert_allclose(
        pickle.loads(pickle.dumps(ON_GRID))(lambda x: np.exp(-2 * x)), RESPONSE, atol=1e-6
    )


@pytest.mark.slow
def test_a_batch_of_operators_and_a_solver_that_drops_samples():
    gamma = np.array([[1.0], [9.0]])
    exact = (np.exp(-np.sqrt(gamma) * X) - np.exp(-2 * X)) / (4 - gamma)
    for change in {"gamma": gamma[:, 0]}, {"operator": jl.Transport(reaction=gamma)}:
        solver = SOLVER.replace(num_samples=5, **change)
        assert_allclose(solver.at(X, inputs=GRID)(DECAY), exact, atol=1e-6)
    shared = SOLVER.replace(operator=jl.Transport(reaction=lambda x: 9 + 0 * x), num_samples=5)
    assert_allclose(shared.at(X, inputs=GRID)(DECAY), exact[1], atol=1e-6)


@pytest.mark.slow
def test_gradients_reach_the_data_the_grid_and_the_solver():
    def reading(amount, stretch, gamma, beta):
        on_grid = SOLVER.replace(gamma=gamma, beta=beta).at(1.0, inputs=stretch * GRID)
        return on_grid(amount * DECAY)

    def exact(amount, stretch, gamma, beta):
        rate = 2 / stretch
        return amount * (jnp.exp(-jnp.sqrt(gamma)) - jnp.exp(-rate)) / (rate**2 - gamma)

    found, expected = (
        jax.jit(jax.grad(g, (0, 1, 2, 3)))(1.0, 1.0, 1.0, 3.0) for g in (reading, exact)
    )
    assert_allclose(found, expected, atol=2e-6)


def test_bad_grids_and_data_are_refused_by_name():
    for inputs, message in [
        ([[0, 1]], r"inputs has shape \(1, 2\)"),
        ([0, 1, 1, 2], "inputs holds 1.0 more than once"),
        ([0, np.nan], "inputs=nan"),
        ([0, 0.3, 0.1 + 0.2, 1], "inputs=0.3 and inputs=0.30000000000000004 differ only"),
    ]:
        with pytest.raises(ValueError, match=message):
            SOLVER.at(X, inputs=inputs)
    with pytest.raises(ValueError, match="run over the 301 points"):
        ON_GRID(np.ones(97))
    with pytest.raises(ValueError, match=r"f is nan at x=2 in batch member \[1\]"):
        ON_GRID(np.stack([DECAY, np.where(GRID == 2, np.nan, DECAY)]))
