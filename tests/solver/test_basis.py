import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference

pytestmark = pytest.mark.slow

PINNED = jl.LinearConditions([[1, 0, 0], [0, 0, 1]], [0.5, 1.0])
PROBLEMS = [
    ((1.0, 1.0), jl.Dirichlet(0.7)),
    ((0.0, 1.0), jl.Dirichlet(0.7)),
    ((2.25, 1.0), jl.Robin(-0.5, 1.0)),
    ((0.3, 2.0), jl.Robin(2.0, 1.0)),
    ((1.0, 1.0), jl.Neumann(1.0)),
    ((4.0, -1.0, 1.0), jl.Dirichlet(1.0, 2.0)),
    ((1.0, 2.0, 1.0), PINNED),
    ((1.0, 2.0, 3.0, 1.0), jl.Dirichlet(1.0, 2.0, 3.0)),
]


@pytest.mark.parametrize(("a", "bc"), PROBLEMS)
def test_the_gram_matrix_is_diagonal(a, bc):
    n = 64
    solver = jl.Solver(operator=jl.Elliptic(*a), bc=bc, n=n, beta=3.0)
    t, w = reference.gauss(n + 1)
    rows = reference.functions(n, t)
    slopes = 3.0 * (rows / 2 - np.cumsum(rows, 0))
    tables = [np.asarray(solver.basis((t / 3.0).astype(float)), np.longdouble)]
    for _ in a[1:]:
        tables.append((tables[-1] * w) @ rows.T @ slopes)
    w = w / 3.0
    gram = sum(value * (table * w) @ table.T for value, table in zip(a, tables, strict=True))
    if isinstance(bc, jl.Robin):
        wall = np.asarray(solver.basis(0.0))
        gram += a[1] * float(bc.mu) * np.outer(wall, wall)
    root = np.sqrt(np.asarray(solver.norms))
    # At order 6 the recurrence's rounding alone is about 2e-11.
    atol = 1e-10 if len(a) == 4 else 1e-11
    assert_allclose(gram.astype(float) / np.outer(root, root), np.eye(n + 1), atol=atol)


@pytest.mark.parametrize(("a", "bc"), PROBLEMS)
def test_the_coefficients_sum_to_the_solution(a, bc):
    solver = jl.Solver(operator=jl.Elliptic(*a), bc=bc, n=9, beta=3.0, check=False)
    x, f = np.linspace(0, 8, 9), lambda x: np.exp(-np.array([[1.0], [2.0]]) * x)
    coefficients = np.asarray(solver.sobolev_coefficients(f))
    assert_allclose(coefficients @ np.asarray(solver.basis(x)), solver(f)(x), atol=1e-12)


def test_the_papers_recurrence_for_the_norms():
    gamma, mu, beta = np.array([0.5, 2.0]), 1.5, 3.0
    rho = [mu + beta / 4 + gamma / beta]
    for _ in range(6):
        rho.append(beta / 2 + 2 * gamma / beta - (beta / 4 - gamma / beta) ** 2 / rho[-1])
    solver = jl.Solver(gamma=gamma, bc=jl.Robin(mu, 0.0), n=6, beta=beta)
    assert_allclose(solver.norms, np.transpose(rho), rtol=1e-14)
    assert solver.basis(np.ones((4, 5))).shape == (2, 7, 4, 5)


def test_index_zero_of_a_dirichlet_basis_carries_the_wall_value():
    solver = jl.Solver(gamma=4.0, bc=jl.Dirichlet(0.7), n=700, beta=1.0)
    assert_allclose(solver.basis(0.0), np.eye(701)[0])
    assert_allclose(solver.basis(1.0)[0], math.exp(-2), rtol=1e-13)
    assert_allclose(solver.norms[0], 2.0, rtol=1e-13)
    assert_allclose(solver.sobolev_coefficients(0.0)[0], 0.7)
