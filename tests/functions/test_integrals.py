import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erf

import jaxlag as jl
from tests.flagging import flagged_if_missed
from tests.functions.kinds import KINDS, WALL, integral, solved

places = st.floats(0, 12)


@pytest.mark.parametrize("name", KINDS)
def test_between_bounds(name):
    a, b = np.array([0, 0.3, 1.7, 2.0]), np.array([0.7, 2.2, 9.0, 2.001])
    right = [integral(KINDS[name].exact, *ends, name) for ends in zip(a, b, strict=True)]
    assert_allclose(solved(name).integral(a, b), right, atol=2e-10)


@pytest.mark.parametrize("name", KINDS)
def test_up_to_infinity(name):
    u, exact = solved(name), KINDS[name].exact
    right = np.inf if abs(exact(1e9)) > 0.1 else integral(exact, 1.5, np.inf, name)
    assert_allclose([u.integral(1.5), u.integral(1.5, np.inf)], right, atol=1e-9)
    assert u.integral(np.inf, np.inf) == 0


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("order", [1, 2])
def test_a_derivative_integrates_back(name, order):
    u = solved(name).derivative(order - 1)
    a, b = (0.3, 2.7) if order == 1 else (1.1, 1.9)
    assert_allclose(u.derivative().integral(a, b), u(b) - u(a), atol=1e-9)


@given(st.sampled_from(sorted(KINDS)), places, places, places)
def test_adjacent_stretches_add_up_and_swapped_bounds_change_the_sign(name, a, b, c):
    u = solved(name)
    assert_allclose(u.integral(a, b) + u.integral(b, c), -u.integral(c, a), atol=1e-12)


def test_the_bounds_broadcast_behind_the_batch():
    rates = np.array([1.0, 2.0, 3.0])
    a, b = np.array([[0.0], [0.5]]), pd.Series([1, 2, np.inf, 0])
    right = np.exp(-rates[:, None, None] * a) - np.exp(-rates[:, None, None] * b.to_numpy())
    solution = jl.solve(0.0, gamma=rates**2, bc=WALL(1.0))
    for u in (solution, jl.Expansion([1.0], beta=2 * rates)):
        assert_allclose(u.integral(a, b), right / rates[:, None, None], atol=1e-14)
        assert_allclose(u.integral(b=1), (1 - np.exp(-rates)) / rates)


@pytest.mark.parametrize("alpha", [0.0, 1.5, -2.0])
def test_an_expansion(alpha):
    u = jl.project(lambda x: np.exp(-x) * np.cos(x), 60, alpha=alpha, beta=3.0)
    rest = np.exp(-2) * (np.cos(2) - np.sin(2)) / 2
    assert_allclose([u.integral(0, 2), u.integral(2)], [0.5 - rest, rest], atol=1e-11)


def test_with_bounds_the_far_field_counts():
    u = solved("far field")
    assert_allclose([u.integral(), u.integral(0, 50)], [-3, 97])
    assert (-u).integral(0) == -np.inf


def test_the_whole_line():
    bell = jl.approximate(lambda x: np.exp(-((x - 1) ** 2)), start=-np.inf)
    a, b = np.array([-np.inf, -2, -1, 0.5, 2]), np.array([np.inf, -1, 3, np.inf, -np.inf])
    assert_allclose(bell.integral(a, b), (erf(b - 1) - erf(a - 1)) * np.pi**0.5 / 2, atol=1e-10)
    assert_allclose(bell.derivative().integral(b=-0.5), np.exp(-2.25))
    front = jl.approximate(np.tanh, start=-np.inf, far_field=1, far_left=-1)
    assert_allclose(front.integral(-2, 3), np.log(np.cosh(3) / np.cosh(2)))
    assert np.isnan(front.integral(-np.inf, np.inf))
    assert front.integral(b=0) == -np.inf


@pytest.mark.parametrize("tol", [1e-2, 1e-10])
@pytest.mark.parametrize(
    "f",
    [lambda x: 1 / (1 + x), lambda x: (1 + x) ** -0.7, lambda x: np.exp(-x) + 1e-12 / (1 + x)],
    ids=["1/x", "slower", "faint"],
)
def test_one_that_diverges_is_infinite(f, tol):
    u = jl.approximate(f, tol=tol)
    assert [u.integral(), u.integral(2.0), -(-u).integral()] == [np.inf] * 3


def sealed(f, **options):
    """With a sealed wall and a unit reaction, ∫ u = ∫ f."""
    return jl.solve(f, bc=jl.Neumann(0.0), **options)


def slowest(x):
    return 1 / ((2 + abs(x)) * jnp.log(2 + abs(x)))


@pytest.mark.parametrize("door", [jl.approximate, functools.partial(sealed, gamma=1.0)])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1 / ((2 + x) * np.log(2 + x)),
        lambda x: 1 / ((3 + x) * np.log(3 + x) * np.log(np.log(9 + x))),
        lambda x: (2 + np.sin(np.log1p(x))) / (1 + x),
        lambda x: np.sin(np.log1p(x)) / (1 + x),
        pytest.param(lambda x: np.sin(x) ** 2 / (1 + x), marks=pytest.mark.slow),
    ],
    ids=["log", "log log", "wavering", "swinging", "aliased"],
)
def test_a_diverging_tail_need_not_be_a_power_law(door, f):
    with pytest.warns(jl.AccuracyWarning, match="integral of f diverges"):
        u = door(f, tol=1e-2)
    assert u.error == np.inf
    assert np.isnan([u.integral(), u.integral(1.0), (2 * u).integral()]).all()


def test_such_a_tail_spoils_neither_the_values_nor_the_other_members():
    with pytest.warns(jl.AccuracyWarning, match="1 of 2 members"):
        u = jl.approximate(lambda x: jnp.stack([slowest(x), jnp.exp(-abs(x))]), start=-np.inf)
    assert_allclose(u.integral(), [np.nan, 2])
    assert_allclose(u[0].integral(0, 5), np.log(np.log(7) / np.log(2)), 1e-9)


@pytest.mark.slow
def test_with_n_given_a_diverging_tail_gives_no_number():
    def mass(power):
        return jl.approximate(lambda x: (1 + x) ** -power, n=32).integral()

    assert_allclose(
        jax.jit(jax.vmap(mass))(jnp.array([0.8, 1.0, 11.0])), [np.nan, np.nan, 0.1], 1e-5
    )


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize(
    ("f", "right"),
    [
        (lambda x: 1 / ((2 + x) * np.log(2 + x) ** 2), 1 / np.log(2)),
        (lambda x: 1 / ((2 + x) * np.log(2 + x) ** 5), 1 / (4 * np.log(2) ** 4)),
        (lambda x: (1 + x) ** -1.1 + (1 + x) ** -1.2, 15),
        (lambda x: np.log1p(x) * (1 + x) ** -1.3, 1 / 0.09),
    ],
    ids=["log²", "log⁵", "two powers", "log times a power"],
)
def test_error_covers_what_lies_past_the_last_sample(f, right, tol):
    u = flagged_if_missed(jl.approximate, f, tol=tol)
    assert abs(u.integral() / right - 1) <= u.error < 0.05


def test_a_tail_that_changes_sign_far_out_may_be_harmless():
    assert_allclose(jl.approximate(lambda x: np.sin(np.log1p(x)) / (1 + x) ** 2).integral(), 0.5)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("decay", [1, 3, 6])
def test_aliasing_does_not_decide_whether_a_tail_diverges(power, decay):
    k = np.random.default_rng(0).uniform(0.3, 5, (1000, 1))
    u = flagged_if_missed(
        jl.approximate, lambda x: np.sin(k * x) ** power / (1 + x) ** decay, n=32, check=False
    )
    assert (np.isnan(u.integral()) == (power == 2 and decay == 1)).all()


def test_a_tail_of_rounding_errors_does_not_diverge():
    with pytest.warns(jl.AccuracyWarning):
        u = jl.approximate(lambda x: np.exp(-x) + ((1 + x) * (1 / (1 + x)) - 1), check=False)
    assert_allclose(u.integral(), 1)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize("power", [0.7, 0.8, 1.0])
def test_a_collocated_tail_diverges_at_any_tolerance(power, tol):
    soil = jl.Transport(diffusion=lambda x: 1 + np.exp(-x), reaction=1.0)
    assert sealed(lambda x: (1 + x) ** -power, operator=soil, tol=tol).integral() == np.inf


def test_a_finite_stretch_of_a_slow_tail_reaches_past_the_mesh():
    assert_allclose(jl.approximate(lambda x: 1 / (1 + x)).integral(0, 1e30), np.log(1e30), 1e-7)
    assert_allclose(jl.approximate(lambda x: (1 + x) ** -1.1).integral(), 10, 1e-10)


def test_a_collocated_slow_tail_gives_no_number_that_it_cannot_vouch_for():
    u = jl.solve_bvp(lambda x, u: u[2] + 2 * u[1] / (1 + x), WALL(1.0))  # 1 / (1 + x)
    assert_allclose(u.integral(0, 100), np.log(101))
    for w in (u, u + solved("series"), u * solved("far field")):
        assert not np.isfinite([w.integral(), w.integral(1.0), w.integral(0, 1e30)]).any()
    assert_allclose((u * u).integral(), 1, 1e-8)


def test_a_derivative_at_gamma_0_integrates_to_the_limit():
    u = jl.solve(lambda x: (1 + x) ** -4, gamma=0.0, bc=WALL(0.0))  # (1 − (1 + x)⁻²) / 6
    assert_allclose(u.derivative().integral(), 1 / 6)


def test_a_singular_wall_diverges_too():
    curvature = solved("state").derivative(2)  # like −r^(−5/4)
    assert [curvature.integral(), curvature.integral(0, 1)] == [-np.inf] * 2


@pytest.mark.slow
def test_under_jit_and_grad():
    u, exact = solved("sources"), KINDS["sources"].exact
    slopes = jax.jit(jax.grad(lambda u, a, b: u.integral(a, b), (1, 2)))(u, 0.5, 2.0)
    assert_allclose(slopes, [-exact(0.5), exact(2.0)])
    values = jax.jit(lambda u, a: u.integral(a))(u, jnp.array([-1.0, np.inf]))
    assert_allclose(values, [np.nan, 0])

    def beyond_one(gamma):
        return jl.solve(0.0, gamma=gamma, bc=WALL(1.0), n=8).integral(1.0)

    assert_allclose(jax.jit(jax.grad(beyond_one))(1.0), -np.exp(-1))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((-1, 2), r"a=-1.0 lies outside the domain \[0.0, inf\]"),
        ((0, [1, -np.inf]), r"b=-inf \(at index 1\) lies outside"),
        ((0, np.nan), "b=nan lies outside"),
        ((np.zeros(2), np.ones(3)), r"a has \(2,\), b has \(3,\)"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    for u in (solved("series"), jl.Expansion([1.0], beta=1.0)):
        with pytest.raises(ValueError, match=message):
            u.integral(*bounds)


def test_a_bound_on_the_wall_may_have_another_precision():
    u = jl.solve(0.0, gamma=1.0, bc=WALL(1.0), start=0.7)
    assert_allclose(u.integral(np.float32(0.7)), 1)
