import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference
from tests.reference import FIRST_EXAMPLE as U

X = np.linspace(0, 30, 301)
FREE = [[0, 0, 1, 0], [0, 0, 0, 1]]


def clamped(r):
    return jl.Dirichlet(*(U(0.0, j) for j in range(r)))


def conditions(matrix):
    return jl.LinearConditions(
        matrix, np.array(matrix) @ [U(0.0, j) for j in range(len(matrix[0]))]
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [64, 400])
@pytest.mark.parametrize(
    ("a", "bc"),
    [
        ((1, 1), conditions([[-3, -1]])),
        ((1, 2, 1), clamped(2)),
        ((4, -3, 1), clamped(2)),
        ((0, 0, 1), clamped(2)),
        ((2j, 0, 1), clamped(2)),
        ((4, 0, 1), conditions(FREE)),
        ((1, 3, 2), conditions([[1, 0, 0], [0, 0, 1]])),
        ((1, 3, 2), conditions([[1, 2, 0, -1], [0, 1, 3, 1]])),
        ((1, 3, 3, 1), clamped(3)),
        ((2, 0, 1, 0.5), conditions(np.eye(6)[3:].tolist())),
    ],
)
def test_manufactured_solutions(a, bc, n):
    u = jl.Solver(operator=jl.Elliptic(*a), bc=bc, n=n, beta=4.0)(U.forcing(*a))
    assert reference.error(u(X), U(X)) < 1e-10


@pytest.mark.slow
def test_refinement_restores_digits_far_from_the_operators_scale():
    a = (1, 3, 3, 1)
    u = jl.Solver(operator=jl.Elliptic(*a), bc=clamped(3), n=3000, beta=300.0)(U.forcing(*a))
    assert reference.error(u(X), U(X)) < 1e-9


def test_beam_on_soil():
    bc = jl.LinearConditions(FREE, [0, 1])
    w = jl.Solver(operator=jl.Elliptic(4, 0, 1), bc=bc, n=64, beta=3.0)(0.0)
    assert_allclose(w([0.0, 1.0]), [0.5, 0.09938305517320647], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 140])
def test_batches(size):
    loads = np.linspace(1, 2, size)
    bc = jl.LinearConditions(FREE, [0, loads])
    for k in [np.float64(1), np.array([[1.0], [1.5]])]:
        solver = jl.Solver(operator=jl.Elliptic(4 * k**4, 0, 1), bc=bc, n=64, beta=3.0)
        exact = loads * np.exp(-k) * np.cos(k) / (2 * k**3)
        assert_allclose(solver(np.zeros((size, 129)))(1.0), exact, rtol=1e-11)


@pytest.mark.slow
def test_gradient_in_every_coefficient():
    def deflection(operator):
        return jl.Solver(operator=operator, bc=jl.LinearConditions(FREE, [0, 1]), n=64, beta=3.0)(
            0
        )(0)

    def exact(a0, a1, a2):
        # The decaying solutions obey w″ + p w′ + q w = 0, and then w(0) = p / q².
        q = (a0 / a2) ** 0.5
        return (a1 / a2 + 2 * q) ** 0.5 / q**2

    gradient = jax.jit(jax.grad(deflection))(jl.Elliptic(4.0, 0.5, 2.0))
    assert_allclose(gradient.coefficients, jax.grad(exact, (0, 1, 2))(4.0, 0.5, 2.0), rtol=1e-10)


@pytest.mark.parametrize(
    ("a", "message"),
    [
        ((-1, 1), "a0=-1"),
        ((1, 0), "a1=0"),
        ((1, 1, -1), "a2=-1"),
        ((1, -2, 1), "a1=-2"),
        ((0, -1, 1), "a1=-1"),
        ((1e-8, 1, -2.1, 1), "a2=-2.1"),
        ((1, [-1, -3], 1), "a1=-3.*index 1"),
    ],
)
def test_an_operator_that_is_not_positive(a, message):
    with pytest.raises(ValueError, match=f"{message}.*not positive"):
        jl.Elliptic(*a)


@pytest.mark.parametrize(
    ("a", "bc", "message"),
    [
        ((1, 0, 1), jl.Dirichlet(0), "1 wall condition.*order 4 needs 2"),
        ((1, 0, 1), jl.Robin(1, 0), "1 wall condition.*order 4 needs 2"),
        ((1, 1), jl.Dirichlet(0, 0), "2 wall condition.*order 2 needs 1"),
        ((1, 1), jl.LinearConditions([[0, 0, 1]], [0]), "3 columns"),
        ((2, 1), jl.LinearConditions([[2**0.5, 1]], [0]), "singular"),
        ((1, 0, 1), jl.LinearConditions([[1, 2], [2, 4]], [0, 0]), "singular"),
        ((1, 0, 1), jl.LinearConditions([[1, 2], [0, 0]], [0, 0]), "singular"),
        ((4, 0, 1), jl.LinearConditions([[2, 2, 1], [1, 0, 0]], [0, 0]), "singular"),
        ((1, 2, 1), jl.LinearConditions([[1, 1, 0], [1, 0, -1]], [0, 0]), "singular"),
        ((0, 0, 1), jl.LinearConditions(FREE, [0, 0]), "singular"),
    ],
)
def test_bad_conditions(a, bc, message):
    with pytest.raises(ValueError, match=message):
        jl.Solver(operator=jl.Elliptic(*a), bc=bc, n=8, beta=1.0)


@pytest.mark.slow
def test_traced_bad_values_spoil_only_their_member():
    @jax.jit
    def wall_value(a1, entry):
        bc = jl.LinearConditions([[entry, 2.0, 1.0], [1.0, 0.0, 0.0]], [0.0, 3.0])
        return jl.Solver(operator=jl.Elliptic(4.0, a1, 1.0), bc=bc, n=8, beta=2.0)(0.0)(0.0)

    values = jax.vmap(wall_value)(np.array([1.0, -4.5, 0.0]), np.array([1.0, 1.0, 2.0]))
    assert_allclose(values, [3.0, np.nan, np.nan])
