"""A call depends on no earlier one, leaves nothing behind, and always returns."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import processes

WALL, GRID = jl.Dirichlet(1.0), np.linspace(0, 40, 129)


def in_a_jit(g):
    values = np.full(129, g)
    return jax.jit(lambda x: jnp.interp(x, GRID, values))


def in_a_branch(g):
    values = jnp.full(4096, g)
    return lambda x: jax.lax.cond(x < 1, lambda: values.mean(), jax.jit(lambda: values.max()))


def in_a_derivative_rule(g):
    function = jax.custom_jvp(lambda x: g + 0 * x)
    function.defjvp(lambda x, dx: (function(*x), 0 * dx[0]))
    return function


@pytest.mark.slow
@pytest.mark.parametrize("coefficient", [in_a_jit, in_a_branch, in_a_derivative_rule])
def test_constants_hidden_in_the_equation(coefficient):
    for g in (1.0, 4.0, 9.0):
        k = coefficient(g)
        u = jl.solve_bvp(lambda x, u, k=k: u[2] - k(x) * u[0], WALL)
        assert_allclose(u(1.0), np.exp(-(g**0.5)), rtol=1e-10)


def test_one_callable_whose_data_change_in_place():
    table = np.ones(129)

    def equation(x, u):
        return u[2] - jnp.interp(x, GRID, table) * u[0]

    for g in (1.0, 4.0):
        table[:] = g
        assert_allclose(jl.solve_bvp(equation, WALL)(1.0), np.exp(-(g**0.5)), rtol=1e-10)


def slope(psi, **options):
    """−2 sinh(ψ/2)"""
    u = jl.solve_bvp(lambda x, u: u[2] - jnp.sinh(u[0]), jl.Dirichlet(psi), **options)
    return u.derivative()(0.0)


@pytest.mark.slow
def test_plain_grad_compiles_once(compilations):
    jax.grad(slope)(2.0)
    assert compilations(lambda: assert_allclose(jax.grad(slope)(2.1), -np.cosh(1.05))) == 0


@pytest.mark.slow
def test_plain_vmap_compiles_once(compilations):
    sweep, psi = jax.vmap(lambda psi: slope(psi, n=48, beta=7.0)), np.array([1.0, 2.0])
    sweep(psi + 0.1)
    assert compilations(lambda: assert_allclose(sweep(psi), -2 * np.sinh(psi / 2))) == 0


def test_threads_change_no_setting(monkeypatch):
    before, changes = dict(jax.config.values), []
    monkeypatch.setattr(jax.config, "update", lambda *change: changes.append(change))
    psi = np.linspace(1, 2, 8)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(slope, psi)), -2 * np.sinh(psi / 2))
    assert (changes, dict(jax.config.values)) == ([], before)


def raises(kind):
    def the_users_own(x, *rest):
        raise kind("my own words")

    return the_users_own


DOORS = {
    "solve": lambda f: jl.solve(f, gamma=1.0, bc=WALL),
    "Solver": lambda f: jl.Solver(gamma=1.0, bc=WALL, n=8, beta=2.0)(f),
    "eigensolve": lambda f: jl.eigensolve(f, bc=jl.Dirichlet(0.0)),
    "equation": lambda f: jl.solve_bvp(f, WALL),
    "guess": lambda f: jl.solve_bvp(lambda x, u: u[2] - u[0], WALL, guess=f),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("kind", [TypeError, ValueError, IndexError, ZeroDivisionError])
def test_an_error_in_a_callable_keeps_its_traceback(door, kind):
    with pytest.raises(kind, match="my own words") as caught:
        DOORS[door](raises(kind))
    assert caught.traceback[-1].name == "the_users_own"


def test_a_bug_after_a_line_that_takes_arrays_is_not_hidden():
    def f(x):
        y = x[:, None]
        return y @ np.ones(3)

    with pytest.raises(ValueError, match="matmul"):
        DOORS["solve"](f)
    assert_allclose(DOORS["solve"](lambda x: math.exp(-x))(1.0), 1.5 / np.e)


SWEEPS = """
import jax, numpy as np, jaxlag as jl
from numpy.testing import assert_allclose
jax.config.update("jax_enable_x64", True)

def states(c):
    found = jl.eigensolve(lambda x: x*x + c*x**4, bc=jl.Dirichlet(0.0), k=3, n=40, beta=24.0)
    return found.values, found.converged

def layer(c):
    u = jl.solve_bvp(lambda x, u: u[2] - (1 + c) ** 2 * u[0], jl.Dirichlet(1.0), n=40, beta=3.0)
    return u(1.0), u.converged

def two_gradients(c):
    return jax.grad(lambda c: states(c)[0][0])(c), jax.grad(layer, has_aux=True)(c)

c = np.linspace(0, 1, 200)
sweep, gradients = jax.jit(jax.vmap(states)), jax.jit(jax.vmap(two_gradients))
for _ in range(50):
    values, converged = jax.block_until_ready(sweep(c))
    assert_allclose(values[0], [3, 7, 11], rtol=1e-7)
for _ in range(3):
    of_level, (of_layer, converged) = jax.block_until_ready(gradients(c))
    assert_allclose([of_level[0], *of_layer], [15 / 4, *-np.exp(-1 - c)], rtol=1e-7)
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_batched_sweeps_return_every_time():
    """Two batched LAPACK calls that may run at once deadlock two cores in jaxlib 0.10."""
    processes.run("-c", SWEEPS)
