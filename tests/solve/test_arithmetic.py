import operator
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.functions.kinds import KINDS, WALL, heat, integral, solved

X = np.append(np.geomspace(1e-12, 1e12, 300), np.linspace(0, 12, 700))
NAMES = list(KINDS)
PAIRS = [(name, NAMES[(i + 3) % len(NAMES)]) for i, name in enumerate(NAMES)]

numbers = st.floats(-3, 3).filter(lambda c: abs(c) > 0.1)
waves = st.tuples(numbers, st.floats(0.3, 4), st.floats(0, 3))


def decay(rate, **given):
    return jl.solve(0.0, gamma=np.square(rate), bc=WALL(1.0), **given)


def wave(amplitude, rate, frequency):
    return jl.approximate(lambda x: amplitude * np.exp(-rate * x) * np.cos(frequency * x))


@pytest.mark.parametrize("combine", [operator.sub, operator.mul])
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_every_kind_combines_within_its_error(first, second, combine):
    def exact(x):
        return combine(KINDS[first].exact(x), KINDS[second].exact(x))

    w = combine(solved(first), solved(second))
    assert abs(w(X) - exact(X)).max() / abs(exact(X) - w.far_field).max() <= w.error < 1e-8
    assert_allclose(w.far_field, exact(1e15), atol=1e-13)
    assert_allclose(w.integral(0.5, 7), integral(exact, 0.5, 7, first, second), atol=1e-9)


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_takes_numbers(name):
    u, values = solved(name), KINDS[name].exact(X)
    assert_allclose((3 - (+u * 2 + 1) / 4 - -u)(X), 2.75 + values / 2, atol=1e-10)
    assert (2j * u).error == u.error


def test_the_states_of_hydrogen_are_orthonormal():
    states = jl.eigensolve(lambda r: -2 / r, bc=WALL(0.0), k=8).functions
    overlaps = [[(u * v).integral() for v in states[:4]] for u in states[:4]]
    assert_allclose(overlaps, np.eye(4), rtol=0, atol=1e-10)
    assert_allclose((states[:, None] * states).integral(), np.eye(8), rtol=0, atol=1e-10)


@given(waves, waves, numbers)
def test_the_integral_is_linear(p, q, c):
    right = [a * rate / (rate**2 + frequency**2) for a, rate, frequency in (p, q)]
    assert_allclose((wave(*p) + c * wave(*q)).integral(), right[0] + c * right[1], atol=1e-8)


@given(waves, waves, waves, numbers)
def test_products_commute_and_distribute(p, q, r, c):
    u, v, w = wave(*p), wave(*q) + c, wave(*r)
    assert_allclose((u * (v + w))(X), (v * u + w * u)(X), atol=1e-8)
    assert_allclose(((u + v) - v)(X), u(X), atol=1e-9)


@given(waves, waves, st.floats(0, 5))
def test_integration_by_parts(p, q, a):
    u, v = wave(*p), wave(*q)
    both = (u.derivative() * v).integral(a) + (u * v.derivative()).integral(a)
    assert_allclose(both, -u(a) * v(a), atol=1e-8)


def test_the_error_includes_that_of_the_terms():
    def f(x):
        return np.exp(-((x - 3) ** 2))

    rough, fine = jl.approximate(f, tol=1e-3), jl.approximate(f)
    for w, right in [(rough + fine, 2 * f(X)), (fine * rough, f(X) ** 2)]:
        assert 1e-7 < abs(w(X) - right).max() / right.max() <= w.error
        assert w.tol == 1e-3
    # Their difference is all error, and says so.
    assert (rough - fine).error >= 1
    assert abs((fine - fine)(X)).max() == 0
    assert not (fine - fine + fine).converged
    assert not (fine + 1e9).converged


def test_a_slow_tail_is_carried_along():
    slow, slower = (jl.approximate(lambda x, p=p: (1 + x) ** -p) for p in (1.2, 0.6))
    assert_allclose((slow + decay(1.0)).integral(), 6, 1e-9)
    assert_allclose((slow * slower).integral(), 1 / 0.8, 1e-9)
    assert [(slower * (slow + 1)).integral(), (slower - slow).integral()] == [np.inf] * 2


def test_tails_that_diverge_and_may_cancel_give_no_integral():
    u, v = (jl.approximate(lambda x, a=a: 1 / (a + x)) for a in (1, 2))
    for w in (u - v, 1j * u - 1j * v, (1 + u) * (1 - v), (u - v) + decay(1.0)):
        assert np.isnan(w.integral())
    assert_allclose((u - v).integral(0, 2), np.log(1.5))
    assert_allclose(((u - v) * u).integral(), 1 - np.log(2))
    assert (u + v).integral() == (1j * u).integral().imag == np.inf


def test_the_whole_line():
    u, x = jl.approximate(np.tanh, start=-np.inf, far_field=1, far_left=-1), np.linspace(-9, 9, 19)
    slope = u.derivative()
    assert_allclose((1 - u * u).integral(), 2)
    assert_allclose((slope * u + u)(x), np.tanh(x) * (1 + np.cosh(x) ** -2), atol=1e-8)
    assert_allclose((2 - slope / 2)(x), 2 - np.cosh(x) ** -2 / 2)
    assert ((3 * u + 1).far_left, (u * u).far_left) == (-2, 1)


def test_batches_broadcast():
    rates, column = np.array([1.0, 2.0, 3.0]), np.array([[1.0], [2.0]])
    u = decay(rates)
    assert_allclose((u * decay(column)).integral(), 1 / (rates + column))
    assert_allclose((column * u + rates)(1.0), column * np.exp(-rates) + rates)
    assert_allclose((pd.Series([1, 2, 3]) * u).integral(), 1)
    assert_allclose(sum(u).integral(), (1 / rates).sum())


def test_times_are_kept_where_they_agree():
    t = np.array([0.5, 1.0])
    u = jl.evolve(lambda x: heat(x, 0), t, gamma=0, bc=WALL(0))
    for w in (u * u, u - decay(1.0), 2 * u + 1):
        assert_allclose(w.t, t)
    assert not hasattr(u[1] - u[0], "t")
    assert_allclose(pickle.loads(pickle.dumps(u * u))(1.0), heat(1.0, t) ** 2)


def test_an_expansion_may_be_a_term():
    series = jl.Expansion([1.0, -1.0], beta=2.0)  # 2x e^(−x)
    assert_allclose([(series * decay(1.0)).integral(), (series - decay(1.0)).integral()], [0.5, 1])


@pytest.mark.usefixtures("float32")
def test_float32():
    u = jl.approximate(lambda x: np.exp(-x) * (x < 2))
    total = (u * u + u / 2).integral()
    assert total.dtype == np.float32
    assert_allclose(total, 1 - (np.exp(-4) + np.exp(-2)) / 2, 1e-5)


@pytest.mark.slow
def test_numbers_work_under_jit_and_vmap():
    def value(u, c):
        w = (c * u + c) / (c - 1)
        return w(1.0), w.converged

    values, converged = jax.jit(jax.vmap(value, (None, 0)))(decay(1.0), np.array([2.0, 1.0]))
    assert_allclose(values[0], 2 * np.exp(-1) + 2)
    assert converged.tolist() == [True, False]


@pytest.mark.slow
def test_solutions_that_vmap_stacked():
    rates = np.array([1.0, 3.0])
    u = jax.jit(jax.vmap(lambda k: jl.approximate(lambda x: jnp.exp(-k * x), n=16)))(rates)
    assert_allclose((u * u).integral(), 1 / (2 * rates))
    assert_allclose((u + np.ones((3, 1))).integral(b=1)[2], 1 + (1 - np.exp(-rates)) / rates)


@pytest.mark.slow
def test_the_gradient_of_an_overlap():
    other = decay(1.0)

    def overlap(gamma):  # 1 / (1 + √γ)
        return (jl.solve(0.0, gamma=gamma, bc=WALL(1.0)) * other).integral()

    assert_allclose(jax.grad(overlap)(4.0), -1 / 36)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_gradient_of_a_term_that_is_zero_or_nearly_cancels():
    u, wide = decay(1.0), decay(0.1)
    assert_allclose(jax.grad(lambda c: (u + c * wide).integral())(0.0), 10)
    assert_allclose(jax.grad(lambda c: (c * u - u).integral())(1.0001), 1)


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        (lambda u: u + decay(1.0, start=1.0), ValueError, r"start=0.0 and start=1.0: use jl.appr"),
        (lambda u: u * jl.approximate(0.0, start=-np.inf), ValueError, "different domains"),
        (lambda u: jax.jit(lambda u: u * u)(u), TypeError, r"under jit.*n=\.\.\."),
        (lambda u: u / u, TypeError, "divisor=Solution.*jl.approximate"),
        (lambda u: 1 / u, TypeError, "divisor=Solution.*jl.approximate"),
        (lambda u: u * np.exp, TypeError, "factor=.*is a function"),
        (lambda u: u**2, TypeError, "base=Solution.*jl.approximate"),
        (lambda u: jl.approximate(lambda x: x * u), TypeError, r"its values u\(x\)"),
        (lambda u: u.series * u.series, TypeError, "two expansions.*jl.approximate"),
        (lambda u: u / 0, ValueError, "divisor=0.0"),
        (lambda u: u + np.nan, ValueError, "term=nan is not finite"),
        (lambda u: decay(np.ones(2)) * decay(np.ones(3)), ValueError, "do not broadcast"),
        (
            lambda u: u * decay(1.0, point_sources=[(np.linspace(1, 2, 600), 1.0)]),
            ValueError,
            "600 different breakpoints.*the limit is 436",
        ),
    ],
)
def test_what_is_refused(act, error, message):
    with pytest.raises(error, match=message):
        act(decay(1.0))
