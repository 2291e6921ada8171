import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import eval_laguerre, roots_genlaguerre, roots_hermite

import jaxlag as jl
from tests.functions.kinds import KINDS, WALL, solved


def same(found, right, atol=1e-10):
    assert found.shape == np.shape(right)
    assert_allclose(found, right, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("n", "alpha"), [(n, 0) for n in (1, 2, 7, 50, 128, 199, 200)] + [(200, -0.5), (200, 20)]
)
def test_a_laguerre_function_has_the_gauss_nodes_and_no_more(n, alpha):
    u = jl.Expansion(np.eye(n + 1)[n], beta=2.0, alpha=alpha)
    same(u.roots(), roots_genlaguerre(n, alpha)[0] / 2)


@pytest.mark.parametrize("n", [5, 40, 200])
def test_so_has_its_approximation(n):
    u = jl.approximate(lambda x: eval_laguerre(n, np.minimum(x, 1500)) * np.exp(-x / 2))
    same(u.roots(), roots_genlaguerre(n, 0)[0])


@pytest.mark.parametrize("n", [20, 60, 300])
def test_the_ripple_of_a_cut_or_rounded_series_has_none(n):
    same(jl.project(lambda x: (x - 1) * np.exp(-x), n).roots(), [1.0], 1e-8)


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_at_a_level(name):
    x, level = np.geomspace(1e-6, 50, 20_000), 0.02

    def f(x):
        return KINDS[name].exact(x) - level

    right = [brentq(f, *x[i : i + 2], xtol=1e-14) for i in np.flatnonzero(np.diff(f(x) > 0))]
    assert right
    same(solved(name).roots(level), right, 1e-8)


@pytest.mark.parametrize("name", ["power tail", "collocated", "time"])
def test_neither_the_wall_nor_a_tail_is_a_root(name):
    same(solved(name).roots(), [])


def test_the_nodes_of_states():
    states = jl.eigensolve(lambda r: -2 / r, bc=WALL(0.0), k=8).functions
    for k in range(1, 8):
        same(states[k].roots(), roots_genlaguerre(k, 1)[0] * (k + 1) / 2, 1e-9)
    states = jl.eigensolve(lambda x: x * x, start=-np.inf, k=6).functions
    same(states[5].roots(), roots_hermite(5)[0])
    same(states[2].derivative().roots(), [-(2.5**0.5), 0, 2.5**0.5])


def test_a_close_pair_counts_and_a_touch_does_not():
    same(jl.approximate(lambda x: ((x - 1) ** 2 - 1e-8) * np.exp(-x)).roots(), [0.9999, 1.0001])
    same(jl.approximate(lambda x: (x - 1) ** 2 * np.exp(-x)).roots(), [])


def test_a_jump_over_the_level_counts():
    same(jl.approximate(lambda x: np.exp(-x) * np.sign(x - np.pi)).roots(), [np.pi], 1e-14)
    same(solved("sources").derivative().roots(), [1, 2.5], 1e-14)


def test_a_damped_wave_has_roots_until_it_sinks_below_its_error():
    u = jl.approximate(lambda x: np.exp(-x) * np.sin(x))
    roots = np.asarray(u.roots())
    right = np.pi * np.arange(1, len(roots) + 1)
    assert len(roots) >= 6
    assert (abs(roots - right) < u.error * np.exp(right)).all()


@pytest.mark.usefixtures("float32")
def test_a_derivative_with_few_digits_keeps_its_clear_roots():
    same(jl.approximate(lambda x: 1 / (1 + x * x)).derivative(2).roots(), [3**-0.5], 1e-3)
    same(jl.solve(lambda x: np.exp(-x), gamma=1.0, bc=WALL(0.0)).derivative(3).roots(), [3], 1e-3)


@pytest.mark.parametrize("n", [8, 16, 24])
def test_the_ripple_of_a_miss_has_none(n):
    with pytest.warns(jl.AccuracyWarning):
        u = jl.approximate(lambda x: (x - 1) * np.exp(-x * x / 4), n=n)
    same(u.roots(), [1.0], 0.05)


def test_a_function_with_no_safe_digit_says_so():
    u = solved("series")
    with pytest.warns(jl.AccuracyWarning, match="cannot tell a crossing from noise"):
        (u - u * (1 + 2.0**-50)).roots()
    same((u - u).roots(), [])


@pytest.mark.slow
@pytest.mark.thorough
def test_a_root_follows_the_parameters():
    def half_way(beta):  # 2 ln 2 / β
        return jl.Expansion([1.0], beta=beta).roots(0.5)[0]

    assert_allclose(jax.grad(half_way)(2.0), -np.log(2) / 2)
    assert_allclose(jax.grad(jax.grad(half_way))(2.0), np.log(2) / 2)
    assert_allclose(jax.grad(lambda level: solved("far field").roots(level)[0])(0.0), 0.5)

    def jump(a):
        return jl.approximate(lambda x: jnp.exp(-x) * jnp.sign(x - a), breakpoints=[a]).roots()[0]

    def peak(s):
        u = jl.solve(0.0, gamma=1.0, bc=jl.Neumann(0.0), point_sources=[(s, 2.0)])
        return u.derivative().roots()[0]

    assert_allclose([jax.grad(jump)(1.0), jax.grad(peak)(1.0)], 1)


@pytest.mark.parametrize("make", [lambda: solved("series"), lambda: jl.Expansion([1, 2], beta=1)])
def test_what_is_refused(make):
    u = make()
    with pytest.raises(ValueError, match=r"batch of shape \(2,\): index it"):
        (u * np.ones(2)).roots()
    with pytest.raises(TypeError, match=r"complex.*u\(x\).real"):
        (1j * u).roots()
    with pytest.raises(TypeError, match=r"under jit.*call it outside"):
        jax.jit(lambda u: u.roots())(u)
    with pytest.raises(ValueError, match=r"level has shape \(2,\)"):
        u.roots([0, 1])


def product(roots):
    return jl.approximate(lambda x: np.prod(x - np.array(roots)[:, None], 0) * np.exp(-x))


def test_three_roots_close_together():
    same(product([1, 1.03, 1.06]).roots(), [1, 1.03, 1.06], 1e-8)


@settings(max_examples=60)
@given(st.floats(0.05, 8), st.lists(st.floats(-3, 0.3), max_size=4))
@example(1.0, [-3.0])
@example(1.0, [-3.0, -3.0])
@example(0.5, [-3.0, 0.0, -3.0, 0.0])
def test_every_crossing_that_stands_out_from_the_error_is_found(first, log_gaps):
    roots = first + np.cumsum([0, *10.0 ** np.array(log_gaps)])

    def exact(x):
        return np.prod(x - roots[:, None], 0) * np.exp(-x)

    u = product(roots)
    found, noise = np.asarray(u.roots()), u.error * abs(exact(np.linspace(0, 30, 3001))).max()
    assert (abs(exact(found)) <= noise).all()
    # Between two places at which the sign is safe lies an odd number of them if it changes.
    x = np.array([0, *(roots[1:] + roots[:-1]) / 2, roots[-1] + 1])
    x = x[abs(exact(x)) > 3 * noise]
    counts, changes = np.histogram(found, x)[0], np.diff(np.sign(exact(x))) != 0
    assert (counts % 2 == changes).all()
    assert len(found) == len(roots) or len(x) <= len(roots)
