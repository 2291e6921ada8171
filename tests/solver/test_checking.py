"""A `Solver` gives the answer, or says that it has none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, gmres

import jaxlag as jl

X, GRID = np.linspace(0, 10, 6), np.linspace(0, 200, 2001)
SOLVER = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
RATES = np.array([[2.0], [0.01]])
GOOD = (np.exp(-X) - np.exp(-2 * X)) / 3


def decays(x, rates=RATES):
    return jnp.exp(-rates * x[None])


def samples(copies=1):
    return np.tile(np.exp(-RATES * np.asarray(SOLVER.nodes)), (copies, 1))


CALLS = {
    "a callable": lambda s: s(decays)(X),
    "at points": lambda s: s.at(X)(decays),
    "a large batch": lambda s: s.at(X)(lambda x: jnp.tile(decays(x), (200, 1)))[:2],
    "values with a tol": lambda s: s.replace(tol=1e-6)(samples())(X),
    "Samples": lambda s: s(jl.Samples(GRID, np.exp(-RATES * GRID)))(X),
    "inputs": lambda s: s.at(X, inputs=GRID)(np.exp(-RATES * GRID)),
    "an Expansion": lambda s: s(jl.project(decays, 32, beta=3.0))(X),
    "a constant": lambda s: s([[0], [1]])(X) + GOOD[None],
    "a gamma each": lambda s: s.replace(gamma=np.ones(2))(decays)(X),
    "a Transport": lambda s: s.replace(operator=jl.Transport(reaction=jnp.ones_like))(decays)(X),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_member_with_no_safe_digit_is_nan_and_the_others_are_not(name):
    with pytest.warns(jl.AccuracyWarning, match="NaN stands for .* unless check=False"):
        plain = CALLS[name](SOLVER)
    for values in plain, jax.jit(CALLS[name])(SOLVER):
        assert_allclose(values, [GOOD, np.full(6, np.nan)], atol=1e-5)
    assert np.isfinite(CALLS[name](SOLVER.replace(check=False))).all()


@pytest.mark.parametrize("copies", [1, 200])
def test_its_gradient_is_nan_too_but_only_where_it_is_used(copies):
    def reading(amounts):
        return SOLVER.at(2.0)(lambda x: jnp.tile(amounts[:, None] * decays(x), (copies, 1)))[:2]

    for mode in jax.jacfwd, jax.jacrev:
        assert_allclose(jax.jit(mode(reading))(jnp.ones(2)), [[GOOD[1], 0], [0, np.nan]], atol=1e-9)


def test_an_array_with_no_tol_stays_a_linear_map_and_only_warns():
    unchecked = np.asarray(SOLVER.replace(check=False).at(X)(samples()))
    with pytest.warns(jl.AccuracyWarning, match="1 of 2 members.*pass check=False"):
        assert_array_equal(SOLVER.at(X)(samples()), unchecked)
    assert_allclose(jax.jit(SOLVER.at(X))(samples()), unchecked, atol=1e-14)
    weights = np.random.default_rng(0).normal(size=(2, 6))
    for solve in SOLVER.at(X), lambda f: SOLVER(f).coefficients[:, :6]:
        with warnings.catch_warnings(action="ignore"):
            forwards = (weights * np.asarray(solve(samples()))).sum()
        (back,) = jax.linear_transpose(solve, samples())(weights)
        assert_allclose((np.asarray(back) * samples()).sum(), forwards, rtol=1e-12)


def test_it_serves_in_a_krylov_loop():
    """−u″ + u + e^(−x) u = f, with u = x e^(−x)."""
    x = np.asarray(SOLVER.nodes)
    solve = jax.jit(SOLVER.at(x))
    operator = LinearOperator(
        (65, 65), lambda u: u + np.asarray(solve(np.exp(-x) * u)), dtype=float
    )
    u, _ = gmres(operator, np.asarray(solve((2 + x * np.exp(-x)) * np.exp(-x))), rtol=1e-13)
    assert_allclose(u, x * np.exp(-x), atol=1e-11)


def test_a_tenfold_miss_of_tol_warns_and_keeps_its_numbers():
    def f(x):
        return np.exp(-0.2 * x)

    exact = (np.exp(-0.2 * X) - np.exp(-X)) / 0.96
    assert_allclose(SOLVER.replace(tol=1e-3)(f)(X), exact, atol=1e-3)
    with pytest.warns(jl.AccuracyWarning, match=r"missed tol=1e-08.*raise n") as caught:
        u = SOLVER.replace(tol=1e-8)(f)
    assert "NaN" not in str(caught[0].message)
    assert_allclose(u(X), exact, atol=1e-3)
    assert_allclose(SOLVER.replace(tol=1e-8, atol=1e-2)(f)(X), exact, atol=1e-3)


def test_a_tail_that_outruns_the_basis():
    solver = jl.Solver(gamma=1e-4, bc=jl.Dirichlet(1.0), n=64, beta=4.0)
    with pytest.warns(jl.AccuracyWarning, match="reaches to x=64, does not resolve u"):
        assert np.isnan(solver(0.0)(50.0))
    assert np.isnan(jax.jit(lambda s: s(0.0)(50.0))(solver))


@pytest.mark.slow
def test_a_chosen_solver_meets_forcings_that_it_was_not_chosen_for():
    def hump(centre):
        return lambda x: np.exp(-((x - centre) ** 2))

    examples = hump(np.linspace(2, 4, 16)[:, None])
    solver = jl.choose_solver(examples, gamma=1.0, bc=jl.Dirichlet(0.0), tol=1e-8)

    def two(x):
        return hump(3)(x) + hump(15)(x)

    for f in hump(8), two:
        with pytest.warns(jl.AccuracyWarning, match=r"f goes on past x=\d.*num_samples"):
            assert np.isnan(solver(f)(3.0))
        assert solver.error(f) > 0.1
    assert np.isnan(jax.jit(solver.at(3.0))(hump(8)(np.asarray(solver.nodes))))


def test_a_hump_that_only_the_nodes_or_the_data_reach():
    def f(x):
        return np.exp(-2 * x) + np.exp(-((x - 70) ** 2) / 9)

    checked = SOLVER.replace(tol=1e-6)
    assert np.isnan(jax.jit(checked.at(1.0))(f(np.asarray(SOLVER.nodes))))
    assert np.isnan(jax.jit(checked.at(1.0, inputs=GRID))(f(GRID)))


def test_a_formula_may_overflow_past_the_samples():
    assert_allclose(SOLVER(lambda x: np.exp(x) * np.exp(-3 * x))(X), GOOD, atol=1e-13)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tol": 2}, "tol=2"),
        ({"atol": -1}, "atol=-1"),
        ({"check": "no"}, "check='no'"),
        ({"start": [0, 1]}, "start has shape"),
        ({"start": np.nan}, "start=nan"),
    ],
)
def test_bad_options(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SOLVER.replace(**change)
