import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference
from tests.reference import FIRST_EXAMPLE as U

X = np.linspace(0, 40, 801)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "bc"),
    [
        ((1, 1), jl.Dirichlet(1.0)),
        ((0, 1), jl.Dirichlet(1.0)),
        ((2j, 1), jl.Neumann(1.0)),
        ((1, 2, 1), jl.Dirichlet(1.0, 1.0)),
    ],
)
def test_follows_the_error(a, bc):
    for beta in [0.05, 1.0, 4.0, 30.0]:
        solver = jl.Solver(operator=jl.Elliptic(*a), bc=bc, n=32, beta=beta, check=False)
        error = reference.error(solver(U.forcing(*a))(X), U(X))
        assert 0.05 < solver.residual(U.forcing(*a)) / error < 1e4


@pytest.mark.parametrize("beta", [1e-7, 1e9])
@pytest.mark.parametrize(
    ("f", "bc"),
    [
        (lambda x: np.exp(-((x - 9) ** 2)), jl.Dirichlet(0.0)),
        (0.0, jl.Dirichlet(1.0)),
        (0.0, jl.Neumann(1.0)),
    ],
)
def test_a_beta_that_misses_the_problem_does_not_score_well(f, bc, beta):
    assert jl.Solver(gamma=1.0, bc=bc, n=32, beta=beta).residual(f) > 0.1


@pytest.mark.slow
def test_one_value_for_each_member_whatever_its_size():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=16, beta=3.0)
    values = solver.residual(lambda x: np.array([[1], [1e-200], [1e200], [0]]) * np.exp(-x * x))
    assert values[0] > 1e-6
    assert_allclose(values, np.array([1, 1, 1, 0]) * float(values[0]), rtol=1e-9)


@pytest.mark.slow
def test_gradient_in_beta():
    solver = jl.Solver(gamma=1.0, bc=jl.Robin(1.0, 0.0), n=16, beta=3.0)
    residual = jax.jit(lambda beta: solver.replace(beta=beta).residual(lambda x: 1 / jnp.cosh(x)))
    difference = (residual(2.0 + 1e-5) - residual(2.0 - 1e-5)) / 2e-5
    assert_allclose(jax.grad(residual)(2.0), difference, rtol=1e-6)


def test_refuses_samples():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=16, beta=3.0)
    with pytest.raises(TypeError, match="callable"):
        solver.residual(np.ones(33))
