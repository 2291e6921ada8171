import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxlag as jl

X = np.linspace(0, 25, 501)
WALL = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}


@pytest.mark.slow
def test_unsorted_and_repeated_pandas_columns():
    table = pd.DataFrame({"x": X, "f": np.exp(-X)})
    table = pd.concat([table, table[:5]]).sample(frac=1, random_state=0)
    u = jl.solve(jl.Samples(table["x"], table["f"]), **WALL)
    assert u.converged
    assert_allclose(u(X), X * np.exp(-X) / 2, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("points", [2, 3, 4, 9])
def test_the_spline_reproduces_polynomials(points):
    polynomial = np.polynomial.Polynomial([1, -2, 0.5, 3][:points])
    knots, x = np.linspace(0, 1, points) ** 2, np.linspace(-0.01, 1, 30)
    f = jl.Samples(list(knots), [list(polynomial(knots)), list(1j * polynomial(knots))])
    assert_allclose(f(x), [polynomial(x), 1j * polynomial(x)], atol=1e-12)
    assert_allclose(f([1.001, np.inf]), 0)


@pytest.mark.slow
def test_noisy_data_are_solved_to_the_tolerance():
    x = np.linspace(0, 6, 25)
    f = jl.Samples(x, np.append(np.random.default_rng(0).normal(size=24), 0))
    u = jl.solve(f, gamma=4.0, bc=jl.Neumann(0))
    integral = quad(lambda s: np.exp(-2 * s) * float(f(s)), 0, 6, points=x, limit=99)[0]
    assert u.converged
    assert_allclose(u(0.0), integral / 2, rtol=1e-10)


def test_data_tend_to_the_far_field():
    u = jl.solve(
        jl.Samples(X + 2, 3 + np.exp(-X)), gamma=1, bc=jl.Dirichlet(3), far_field=3, start=2
    )
    assert_allclose(u([3.0, 100.0]), [3 + 0.5 / np.e, 3], rtol=1e-7)


@pytest.mark.slow
def test_with_a_solver_and_under_grad():
    def by_solver(scale):
        return jl.Solver(**WALL, n=32, beta=3.0)(jl.Samples(X, scale * np.exp(-X)))(1.0)

    def by_solve(scale):
        return jl.solve(jl.Samples(X, scale * np.exp(-X)), **WALL, n=4)(1.0)

    for function in [by_solver, by_solve]:
        assert_allclose(jax.jit(jax.value_and_grad(function))(1.0), 0.5 / np.e, rtol=1e-6)


@pytest.mark.slow
def test_data_that_do_not_cover_the_forcing_warn():
    with pytest.warns(jl.AccuracyWarning, match="end at x=2,"):
        jl.solve(jl.Samples(X[:41], np.exp(-X[:41])), **WALL)
    with pytest.warns(jl.AccuracyWarning, match="begin at x=2,"):
        jl.solve(jl.Samples(X[40:], np.exp(-X[40:])), **WALL)


@pytest.mark.parametrize(
    ("x", "values", "message"),
    [
        ([0, 1, 2], [1, np.nan, 0], "x=1.0.*NaN"),
        ([0, np.nan, 2], [1, 1, 0], "x=nan"),
        ([0, 1, 1], [1, 2, 3], "x=1.0.*two different values"),
        ([0, 1, 2], [1, 0], r"\(3,\).*\(2,\)"),
        ([1, 1], [2, 2], "at least two"),
        ([], [], "at least two"),
    ],
)
def test_bad_input(x, values, message):
    with pytest.raises(ValueError, match=message):
        jl.Samples(x, values)
