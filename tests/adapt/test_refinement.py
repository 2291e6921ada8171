"""The one refinement, on functions that the reader cannot open, so that it has to hunt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxlag as jl

pytestmark = pytest.mark.slow

X = np.geomspace(1e-7, 1e4, 3001)


def opaque(f):
    return lambda x: f(np.asarray(x))


def staircase(seed, count):
    random = np.random.default_rng(seed)
    places, heights = np.sort(random.uniform(0, 10, count)), random.normal(size=count)
    return places, heights, opaque(lambda x: np.append(heights, 0)[np.searchsorted(places, x)])


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize(
    "f",
    [
        staircase(0, 200)[2],
        lambda x: special.expit((0.3 - x) / 2e-5),
        lambda x: np.exp(-1e6 * x) + np.exp(-x / 100),
        lambda x: np.exp(-x) + ((x > 1.49) & (x < 1.490003)) + (x < 1.49),
    ],
    ids=["200 jumps", "a front", "a layer behind the first node", "a box behind a jump"],
)
def test_it_goes_on_while_the_error_is_cornered_but_does_not_fall(f, tol):
    u = jl.approximate(opaque(f), tol=tol)
    x = np.append(X, 1.490002)
    assert abs(u(x) - f(x)).max() <= tol * abs(f(x)).max()


def test_collocation_finds_many_jumps_too():
    places, heights, f = staircase(1, 60)
    u = jl.solve(f, operator=jl.Transport(reaction=1.0), bc=jl.Neumann(0.0))
    assert_allclose(u(0.0), -np.diff(np.exp(-np.append(0, places))) @ heights, rtol=1e-8)


def box(x):
    return jnp.where(x < 1.3, 1.0, 0.0)


@pytest.mark.parametrize(
    ("value", "slope"),
    [
        (
            lambda a: jl.solve(
                lambda x: a * box(x), operator=jl.Transport(reaction=1.0), bc=jl.Neumann(-1.0)
            )(0.0),
            -np.expm1(-1.3),
        ),
        (
            lambda a: jl.solve_bvp(lambda x, u: u[0] - u[2] - a * box(x), jl.Neumann(-1.0))(0.0),
            -np.expm1(-1.3),
        ),
        (
            lambda a: jl.eigensolve(lambda x: x * x + a * box(x), bc=jl.Neumann(0.0)).values[0],
            special.erf(1.3),
        ),
    ],
    ids=["Transport", "solve_bvp", "eigensolve"],
)
@pytest.mark.thorough
def test_a_gradient_that_jumps_where_the_problem_does_not(value, slope):
    assert_allclose(jax.grad(value)(0.0), slope, rtol=1e-9)
