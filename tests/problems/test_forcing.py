import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxlag as jl

SOLVER = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=300, beta=2.5)
VALUE = 0.5 * math.exp(-1)  # u(1) for f = e^(−x)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(-x),
        lambda x: math.exp(-x),
        lambda x: special.gammaincc(1, x),
        lambda x: 1.0 if x == 0 else 1 / math.exp(x),
        lambda x: np.exp(x) / np.exp(2 * x),
        lambda x: jnp.exp(-x.at[0].add(0)),
    ],
)
def test_any_callable(f):
    assert_allclose(SOLVER(f)(1.0), VALUE, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [lambda y: jnp.exp(y) / jnp.exp(2 * y), lambda y: (1 + jnp.exp(-2 * y)) / jnp.cosh(y) / 2],
)
@pytest.mark.parametrize("wrap", [lambda g: g, jax.jit])
def test_overflow_stays_out_of_gradients(form, wrap):
    def value(rate, beta):
        return SOLVER.replace(beta=beta)(lambda x: form(rate * x))(1.0)

    # u = (e^(−x) − e^(−ax)) / (a² − 1), whose derivative in a at a = 1 and x = 1 is −1/2e.
    assert_allclose(wrap(jax.grad(value, (0, 1)))(1.0, 2.5), [-VALUE, 0], atol=1e-11)


def test_a_term_of_zero_amplitude_has_its_gradient():
    def value(amplitude):
        solver = SOLVER.replace(check=False)
        return solver(lambda x: jnp.where(x < 0.1, x, 0) + amplitude * jnp.exp(-x))(1.0)

    assert_allclose(jax.jit(jax.grad(value))(0.0), VALUE, rtol=1e-12)


def test_a_nan_that_matters_is_located():
    with pytest.raises(ValueError, match=r"f is nan at x=5\.\d+"):
        SOLVER(lambda x: np.sqrt(5 - x))
    samples = np.zeros((700, 601))
    samples[7, 600] = np.inf
    with pytest.raises(ValueError, match=r"f is inf .* member \[7\]"):
        SOLVER(samples)


def test_a_traced_nan_spoils_only_its_member():
    def values(shift):
        return SOLVER(lambda x: jnp.exp(-x)[None] * jnp.sqrt(shift[:, None]))(1.0)

    assert_allclose(jax.jit(values)(np.array([1.0, -1.0])), [VALUE, np.nan])


def test_the_users_own_error_comes_through():
    def broken(x):
        raise ValueError("my own")

    with pytest.raises(ValueError, match="my own"):
        SOLVER(broken)


def test_numpy_at_traced_points_names_the_remedy():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jax.grad(lambda beta: SOLVER.replace(beta=beta)(lambda x: np.exp(-x))(1.0))(2.0)


def test_a_column_of_values_is_not_taken_for_a_batch_of_constants():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=4, beta=2.0)
    with pytest.raises(ValueError, match=r"shape \(9, 1\) at 9 points"):
        solver(lambda x: jnp.exp(-x[:, None]))
    assert solver(lambda x: np.zeros((9, 1))).shape == (9,)
