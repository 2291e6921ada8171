"""A derivative has an error of its own."""

import functools

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.functions.kinds import WALL, solved

X = np.append(np.geomspace(1e-9, 0.1, 24), np.linspace(0.2, 20, 60))

FUNCTIONS = {
    "wave": lambda m, x: m.exp(-x) * m.sin(3 * x),
    "bell": lambda m, x: m.exp(-((x - 4) ** 2)),
    "power": lambda m, x: (1 + x) ** -2,
    "two scales": lambda m, x: m.exp(-100 * x) + m.exp(-x / 3),
    "rough wall": lambda m, x: x**2.5 * m.exp(-x),
}


@functools.cache
def right(name, order):
    with mpmath.workdps(40):
        f = functools.partial(FUNCTIONS[name], mpmath)
        return np.array([mpmath.diff(f, mpmath.mpf(x), order) for x in X], float)


def true_error(u, values):
    return abs(u(X) - values).max() / abs(values).max()


@pytest.mark.parametrize("tol", [1e-5, 1e-10])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_estimate_holds_and_is_of_use(name, tol):
    u = jl.approximate(functools.partial(FUNCTIONS[name], np), tol=tol)
    for order in (1, 2):
        slope = u.derivative(order)
        assert true_error(slope, right(name, order)) <= slope.error
    assert u.error < u.derivative().error < 1e5 * u.error


def test_a_derivative_can_miss_the_tolerance_that_u_meets():
    u = jl.approximate(functools.partial(FUNCTIONS["bell"], np), tol=1e-4)
    assert true_error(u.derivative(), right("bell", 1)) > 1e-4
    assert u.converged
    assert not u.derivative().converged


@pytest.mark.parametrize("name", ["power tail", "collocated"])
def test_of_a_solve(name):
    for order in (1, 2):
        slope = solved(name).derivative(order)
        assert true_error(slope, right("power", order)) <= slope.error < 1e-4


def test_the_sides_of_the_whole_line_share_one_error():
    u = jl.approximate(lambda x: np.exp(-((x + 4) ** 2)), start=-np.inf, tol=1e-6).derivative()
    assert abs(u(-X) + right("bell", 1)).max() / abs(right("bell", 1)).max() <= u.error < 1e-2


def test_a_constant_stays_exact():
    assert jl.approximate(2.0, far_field=2.0).derivative().error == 0


@pytest.mark.slow
def test_it_is_the_same_when_traced_or_stacked():
    def solve(gamma):
        return jl.solve(lambda x: jax.numpy.exp(-x * x), gamma=gamma, bc=WALL(1), n=16, beta=6)

    stacked = jax.jit(jax.vmap(solve))(np.array([1.0, 4.0]))
    each = [u.derivative().error for u in stacked]
    assert_allclose(stacked.derivative().error, each)
    assert_allclose(jax.jit(lambda u: u.derivative().error)(stacked[0]), each[0])
