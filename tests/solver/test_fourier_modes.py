"""γ = 0 and a wall that is not at 0, as problems in two and three dimensions bring them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl

X = np.array([0.0, 1.0, 10.0, 1e3, np.inf])
MEAN = jl.Solver(gamma=0.0, bc=jl.Dirichlet(0.0), n=64, beta=4.0)


def decay(x):
    return jnp.exp(-x)


def test_the_mean_mode_is_the_bounded_solution():
    grid = np.linspace(0, 40, 2001)
    for solve, f, atol in [
        (MEAN.at(X), decay, 1e-13),
        (MEAN.at(X), np.tile(decay(MEAN.nodes), (300, 1)), 1e-13),
        (MEAN.at(X), jl.project(decay, 64, beta=4.0), 1e-12),
        (MEAN.at(X), jl.Samples(grid, decay(grid)), 1e-8),
        (MEAN.at(X, inputs=grid), decay(grid), 1e-8),
    ]:
        assert abs(np.asarray(solve(f)) - (1 - np.exp(-X))).max() < atol
        assert solve.error(f).max() < 1e-7


@pytest.mark.parametrize(
    ("bc", "limit"),
    [
        (jl.Dirichlet(2j), 0.5 + 2j),
        (jl.Robin(2.0, 1.0), 1.25),
        (jl.LinearConditions([[4, 1]], [1]), 0.625),
    ],
)
def test_any_wall_that_holds_u(bc, limit):
    solver = MEAN.replace(operator=jl.Elliptic(0.0, 2.0), bc=bc)
    assert_allclose(solver.at(X)(decay), limit - np.exp(-X) / 2, atol=1e-13)


def test_an_expansion_cannot_hold_the_limit_and_says_what_can():
    with pytest.warns(jl.AccuracyWarning, match=r"gamma=0.*solver\.at\(x\)\(f\) or jl\.solve"):
        u = MEAN.replace(gamma=[0.0, 4.0])(decay)
    assert_allclose(u(1.0), [np.nan, (np.exp(-1) - np.exp(-2)) / 3])


def test_gradients():
    def reading(rate, gamma):
        return MEAN.replace(gamma=gamma).at(10.0)(lambda x: jnp.exp(-rate * x)).sum()

    def exact(rate, gamma):
        return (jnp.exp(-10 * gamma**0.5) - jnp.exp(-10 * rate)) / (rate**2 - gamma)

    by_rate, by_gamma = jax.jit(jax.grad(reading, (0, 1)))(2.0, jnp.array([0.0, 1.0]))
    assert_allclose(by_rate, jax.grad(lambda r: exact(r, 0.0) + exact(r, 1.0))(2.0), rtol=1e-10)
    assert_allclose(by_gamma, [np.nan, jax.grad(exact, 1)(2.0, 1.0)], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda g: g, jax.jit])
def test_poissons_equation_with_modes_that_are_only_rounding(wrap):
    y, x = np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None], np.linspace(0, 12, 25)

    def exact(x):
        return np.exp(np.cos(y) - x * x) + np.tanh(x)

    def modes(x):
        bell = (2 - 4 * x * x + np.cos(y) - np.sin(y) ** 2) * np.exp(np.cos(y) - x * x)
        return np.fft.rfft(bell + 2 * np.tanh(x) * (1 - np.tanh(x) ** 2), axis=0)

    problem = {"gamma": np.arange(33) ** 2, "bc": jl.Dirichlet(np.fft.rfft(exact(0.0)[:, 0]))}
    solver = jl.choose_solver(modes, **problem, tol=1e-9)
    u = wrap(lambda s, f: s.at(x)(f))(solver, modes(np.asarray(solver.nodes)))
    assert_allclose(np.fft.irfft(u, 64, axis=0), exact(x), atol=1e-8)


@given(st.floats(-50, 50))
def test_start_moves_everything_along(start):
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0, start=start)
    x, exact = start + X[:3], X[:3] * np.exp(-X[:3]) / 2
    u = solver(lambda x: np.exp(start - x))
    assert_allclose(u(x), exact, atol=1e-12)
    assert_allclose(solver.at(x)(np.exp(start - np.asarray(solver.nodes))), exact, atol=1e-12)
    assert_allclose([u.integral(), u.integral(start + 1.0)], [0.5, 1 / np.e], rtol=1e-12)
    assert_allclose(solver(u)(x), (X[:3] + X[:3] ** 2) * np.exp(-X[:3]) / 8, atol=1e-12)


@pytest.mark.slow
def test_what_else_knows_where_the_wall_is():
    def f(x):
        return jnp.exp(5 - x)

    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=300.0, start=5.0)
    solver = pickle.loads(pickle.dumps(jl.tune_beta(solver, f, steps=3).solver))
    u = solver(f)
    assert solver.residual(f) < 1e-10
    assert "start=5" in repr(solver)
    assert "start=5" in repr(u)
    assert_allclose(u.derivative().roots(), [6.0])
    assert_allclose(solver.basis(5.0), np.eye(33)[0], atol=1e-14)
    assert_allclose(jl.project(u, 40, beta=2.5)(6.0), 0.5 / np.e)
    assert_allclose((jl.approximate(f, start=5.0) + u)(6.0), 1.5 / np.e)
    with pytest.raises(ValueError, match=r"start=0\.0 differs from start=5"):
        u + jl.Expansion([1.0], beta=u.beta)
    with pytest.raises(TypeError, match="start is traced"):
        jax.jit(lambda start: solver.replace(start=start))(1.0)
