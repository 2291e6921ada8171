"""`solve` with a `Transport`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import jaxlag as jl
from tests.bvp.hard import thin_layer, two_layers
from tests.flagging import flagged_if_missed

ZERO, ONE, CLOSED = jl.Dirichlet(0.0), jl.Dirichlet(1.0), jl.Neumann(0.0)
DISTANCES = np.append(np.linspace(0, 12, 601), np.geomspace(1e-10, 1e12, 400))
RATES = np.array([[0.01], [1.0], [400.0]])


def layers(x, depth=1.0):
    return jnp.where(x < depth, 1.0, 4.0)


def transport(diffusion=1.0, reaction=1.0, drift=0.0):
    return jl.Transport(diffusion=diffusion, reaction=reaction, drift=drift)


def heated_interface(x):
    """A unit source where the two layers meet, with u(0) = 0."""
    near = np.minimum(x, 1)
    return np.sinh(near) * np.exp((near - x) / 2) / (np.cosh(1) + 2 * np.sinh(1))


CASES = {
    "two layers": (0.0, transport(layers), {"bc": ONE}, two_layers),
    "regular centre": (
        lambda r: r**2 * (7 - 4 * r**2) * jnp.exp(-(r**2)),
        transport(lambda r: r**2, lambda r: r**2),
        {"bc": CLOSED},
        lambda r: np.exp(-(r**2)),
    ),
    "charged sphere": (
        0.0,
        transport(lambda r: r**2, 0.0),
        {"bc": ONE, "start": 1.0},
        np.reciprocal,
    ),
    "a cylinder with a flux": (
        0.0,
        transport(lambda r: r, lambda r: r),
        {"bc": jl.Neumann(-special.k1(2.0)), "start": 2.0},
        special.k0,
    ),
    "drift": (0.0, transport(1.0, 2.0, lambda x: x / x), {"bc": ONE}, lambda x: np.exp(-x)),
    "drift that grows": (
        0.0,
        transport(1.0, 0.0, lambda x: -2 * x),
        {"bc": ONE},
        special.erfc,
    ),
    "complex": (0.0, transport(1.0, 2j), {"bc": ONE}, lambda x: np.exp(-(1 + 1j) * x)),
    "a far field": (
        25.0,
        transport(layers),
        {"bc": jl.Dirichlet(26.0), "far_field": 25.0},
        lambda x: 25 + two_layers(x),
    ),
    "a source on the jump": (
        0.0,
        transport(layers),
        {"bc": ZERO, "point_sources": [(1.0, 1.0)]},
        heated_interface,
    ),
    "a batch of forcings": (
        lambda x: (1 - RATES**2) * jnp.exp(-RATES * x),
        transport(),
        {"bc": ONE},
        lambda x: np.exp(-RATES * x),
    ),
    "a batch of reactions": (
        0.0,
        transport(1.0, RATES**2),
        {"bc": ONE},
        lambda x: np.exp(-RATES * x),
    ),
    "a batch of sources": (
        0.0,
        transport(),
        {"bc": CLOSED, "point_sources": [(np.array([0.5, 3.0]), 2.0)]},
        lambda x: np.exp(-abs(x - [[0.5], [3.0]])) + np.exp(-x - [[0.5], [3.0]]),
    ),
    "a thin layer": (lambda x: jnp.exp(-x), transport(1e-12), {"bc": ZERO}, thin_layer),
    "two media on the whole line": (
        0.0,
        transport(lambda x: layers(x, -2.0)),
        {"start": -np.inf, "point_sources": [(-2.0, 3.0)]},
        lambda x: np.exp(-abs(x + 2) / np.where(x < -2, 1, 2)),
    ),
    "a shock on the whole line": (
        0.0,
        transport(0.5, 0.0, lambda x: -jnp.tanh(x)),
        {"start": -np.inf, "far_left": -1.0, "far_field": 1.0},
        np.tanh,
    ),
}


def error_of(name, **options):
    f, operator, own, exact = CASES[name]
    u = flagged_if_missed(jl.solve, f, operator=operator, **own | options)
    start = own.get("start", 0.0)
    x = np.append(-DISTANCES, DISTANCES) if start == -np.inf else start + DISTANCES
    size = abs(exact(x) - own.get("far_field", 0)).max(-1)
    return u, abs(u(x) - exact(x)).max(-1) / size


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_known_solutions_at_three_tolerances(name):
    for tol in [None, 1e-3, 1e-7]:
        u, error = error_of(name, tol=tol)
        assert u.converged.all()
        assert (error <= u.tol).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32():
    u = jl.solve(0.0, operator=transport(layers), bc=jl.Dirichlet(1.0))
    assert u(1.0).dtype == np.float32
    assert u.converged
    assert abs(u(DISTANCES) - two_layers(DISTANCES)).max() <= u.tol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "weight"), [(0.0153, 0.0467), (2.4e-4, 3.5e-5), (3.8e-3, 0.76), (6e-6, 0.0186)]
)
def test_a_second_slower_decay_is_not_followed_like_a_power_law(rate, weight):
    def f(x):
        return weight * (1 - rate**2) * jnp.exp(-rate * x)

    u = jl.solve(f, operator=transport(), bc=jl.Dirichlet(1 + weight))
    assert_allclose(
        u(DISTANCES), np.exp(-DISTANCES) + weight * np.exp(-rate * DISTANCES), atol=1e-10
    )
    assert_allclose(u.integral(), 1 + weight / rate, rtol=1e-8)


def test_noise_along_a_faint_power_law_does_not_spoil_the_solution():
    power, weight = 1.7561800981188023, 0.01100962719581481

    def f(x):
        return weight * (1 + x) ** -power * (1 - power * (power + 1) / (1 + x) ** 2)

    u = jl.solve(f, operator=transport(), bc=jl.Dirichlet(1 + weight))
    assert_allclose(
        u(DISTANCES), np.exp(-DISTANCES) + weight * (1 + DISTANCES) ** -power, atol=1e-10
    )


def test_a_wrong_far_field_is_flagged():
    with pytest.warns(jl.AccuracyWarning, match="Correct far_field"):
        assert not jl.solve(1.0, operator=transport(), bc=ONE).converged


def test_the_flux_is_continuous_at_a_jump():
    slope = jl.solve(0.0, operator=transport(layers), bc=ONE).derivative()
    assert_allclose([slope(1 - 1e-12), 4 * slope(1 + 1e-12)], -2 * two_layers(1.0), rtol=1e-9)


def test_a_jump_that_one_series_cannot_hold_is_flagged():
    u, error = error_of("two layers", n=32)
    assert not u.converged
    assert error <= u.error


def test_a_coefficient_may_be_samples():
    x = np.linspace(0, 3, 7)
    u = jl.solve(0.0, operator=transport(jl.Samples(x, np.full(7, 4.0))), bc=ONE)
    assert_allclose(u(5.0), np.exp(-2.5), rtol=1e-10)


@pytest.mark.slow
@settings(max_examples=3)
@given(st.floats(0.1, 5), st.floats(-5, -0.1))
def test_the_wall_and_a_source_add_up(wall, strength):
    options = {"bc": jl.Dirichlet(wall), "point_sources": [(1.0, strength)]}
    u = jl.solve(0.0, operator=transport(layers), **options)
    both = wall * two_layers(DISTANCES) + strength * heated_interface(DISTANCES)
    assert_allclose(u(DISTANCES), both, atol=1e-9)


@pytest.mark.slow
@pytest.mark.thorough
def test_gradients_follow_an_interface_with_or_without_its_breakpoint():
    def slope(depth, **options):  # −(sinh d + 2 cosh d) / (cosh d + 2 sinh d)
        operator = transport(lambda x: layers(x, depth))
        return jl.solve(0.0, operator=operator, bc=ONE, **options).derivative()(0.0)

    exact = 3 / (np.cosh(1) + 2 * np.sinh(1)) ** 2
    named = jax.jit(jax.grad(lambda d: slope(d, breakpoints=[d], n=24, beta=1.0)))
    assert_allclose(named(1.0), exact, rtol=1e-9)
    assert_allclose(jax.grad(slope)(1.0), exact, rtol=1e-9)


@pytest.mark.slow
def test_the_gradient_in_a_limit_on_the_whole_line():
    f, operator, options, _ = CASES["a shock on the whole line"]
    slope = jax.grad(lambda a: jl.solve(f, operator=operator, **options | {"far_left": a})(0.5))
    assert_allclose(slope(-1.0), (1 - np.tanh(0.5)) / 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("f", "operator", "options", "message"),
    [
        (0.0, transport(lambda x: 1 - x), {"bc": ONE}, "diffusion"),
        (0.0, transport(1.0, lambda x: jnp.sqrt(2 - x)), {"bc": ONE}, "reaction"),
        (0.0, transport(), {"bc": ONE, "start": -np.inf}, "bc=.*needs a wall"),
        (0.0, transport(), {"bc": ONE, "far_left": 1.0}, "far_left=1"),
        (0.0, transport(), {"bc": ONE, "breakpoints": [-1.0]}, "breakpoints=-1"),
    ],
)
def test_bad_input(f, operator, options, message):
    with pytest.raises(ValueError, match=message):
        jl.solve(f, operator=operator, **options)


def test_a_thin_film_between_given_breakpoints():
    left, right, inside = 1.0, 1.002, 1e-4

    def back_across(width, a):
        """The transfer matrix of u and the flux, from the far side of a layer to the near one."""
        cosh, sinh = np.cosh(width / a**0.5), np.sinh(width / a**0.5)
        return np.array([[cosh, -sinh / a**0.5], [-sinh * a**0.5, cosh]])

    at_wall = back_across(left, 1.0) @ back_across(right - left, inside) @ [1, -1]
    film = jl.Transport(
        diffusion=lambda x: np.where((x > left) & (x < right), inside, 1), reaction=1
    )
    u = jl.solve(0.0, operator=film, bc=jl.Dirichlet(1.0), breakpoints=[left, right])
    assert_allclose(u(2.0), np.exp(right - 2) / at_wall[0], rtol=1e-9)


def test_two_point_sources_that_nearly_cancel():
    sources = [(1, 500), (1.002, -500)]
    u = jl.solve(
        0.0, operator=jl.Transport(reaction=1), bc=jl.Dirichlet(1.0), point_sources=sources
    )
    assert_allclose(u(2.0), np.exp(-2) * (1 + sum(q * np.sinh(x) for x, q in sources)), rtol=1e-9)
