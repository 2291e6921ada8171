"""Where jaxlag chooses n, a gradient is right to 100 tol or it warns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxlag as jl

pytestmark = pytest.mark.slow

PROMISE = 1e-8
WALL, SEALED = jl.Dirichlet(0.0), jl.Neumann(0.0)


def bell(place, width):
    return lambda x: np.e ** -(((x - place) / width) ** 2)


def integral(function, place, width, *kinks):
    low, high = max(place - 7 * width, 0), place + 7 * width
    return quad(function, low, high, points=[place, *kinks], epsabs=1e-14, epsrel=1e-13)[0]


def response(x, place, width):
    """The bell against the Green's function of −u″ + u with u(0) = 0."""
    source = bell(place, width)
    return integral(lambda s: np.sinh(min(x, s)) * np.exp(-max(x, s)) * source(s), place, width, x)


def linear(f, **options):
    return jl.solve(f, gamma=1.0, bc=WALL, **options)


def general(f, **options):
    return jl.solve_bvp(lambda x, u: u[0] - u[2] - f(x), WALL, **options)


def at_amplitude(door, place, width, **options):
    source = bell(place, width)
    return lambda a: door(lambda x: jnp.exp(-x) + a * source(x), **options)(place)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("door", [linear, general])
def test_a_source_that_starts_at_amplitude_zero(door, mode):
    assert_allclose(mode(at_amplitude(door, 5.0, 0.2))(0.0), response(5, 5, 0.2), rtol=PROMISE)


@settings(max_examples=6)
@given(st.floats(0.5, 40), st.floats(0.01, 1))
@pytest.mark.exhaustive
def test_solve_agrees_with_the_greens_function(place, share):
    gradient = jax.grad(at_amplitude(linear, place, share * place))(0.0)
    assert_allclose(gradient, response(place, place, share * place), rtol=PROMISE)


@settings(max_examples=4)
@given(st.floats(2, 12), st.floats(0.06, 0.5))
@pytest.mark.exhaustive
def test_solve_bvp_agrees_with_the_greens_function(place, share):
    gradient = jax.grad(at_amplitude(general, np.array(place), np.array(share * place)))(0.0)
    assert_allclose(gradient, response(place, place, share * place), rtol=PROMISE)


@pytest.mark.exhaustive
def test_many_amplitudes_share_directions():
    places = np.linspace(1, 20, 20)

    def total(a):
        return linear(lambda x: a @ bell(places[:, None], 0.3)(x))(places).sum()

    exact = [sum(response(x, place, 0.3) for x in places) for place in places]
    assert_allclose(jax.grad(total)(np.zeros(20)), exact, rtol=PROMISE)


def test_a_batch_and_a_forcing_that_uses_numpy():
    rates = np.array([[2.0], [3.0]])

    def total(a):
        f = lambda x: np.exp(-rates * x) + a[:, None] * np.exp(-25 * (x - 5) ** 2)  # noqa: E731
        return linear(f)(5.0).sum()

    assert_allclose(jax.grad(total)(np.zeros(2)), response(5, 5, 0.2), rtol=PROMISE)


@pytest.mark.exhaustive
def test_in_float32(float32):
    for door in (linear, general):
        gradient = jax.grad(at_amplitude(door, 5.0, 0.5))(0.0)
        assert_allclose(gradient, response(5, 5, 0.5), rtol=1e-3)


def test_the_wall_value_of_a_solution_that_is_zero():
    def solved(a):
        return jl.solve_bvp(lambda x, u: u[2] - 1e4 * jnp.sinh(u[0]), jl.Dirichlet(a))(0.01)

    assert_allclose(jax.grad(solved)(0.0), np.exp(-1), rtol=PROMISE)


def test_a_field_that_is_zero_and_has_a_scale_of_its_own():
    def solved(a):
        def equation(x, u):
            return u[2] - jnp.array([1.0, 900.0]) * u[0]

        return jl.solve_bvp(equation, lambda u: u[0] - jnp.array([1, a]), order=(2, 2))(0.1)[1]

    assert_allclose(jax.grad(solved)(0.0), np.exp(-3), rtol=PROMISE)


def test_wall_data_and_a_point_load_that_are_zero_at_order_four():
    beam, x = jl.Elliptic(4.0, 0.0, 1.0), 0.7

    def solved(a):
        bc, load = jl.Dirichlet(a[0], 0.0), [(30.0, a[1])]
        u = jl.solve(0.0, operator=beam, bc=bc, point_sources=load)
        return u(x) + u(30.0 + x)

    shape = lambda x: np.exp(-x) * (np.cos(x) + np.sin(x))  # noqa: E731
    assert_allclose(jax.grad(solved)(np.zeros(2)), [shape(x), shape(x) / 8], rtol=PROMISE)


@pytest.mark.parametrize("door", ["solve", "solve_bvp"])
@pytest.mark.exhaustive
def test_a_far_field_that_follows_the_parameters(door):
    def solved(p):
        gamma, far = p
        if door == "solve":
            return jl.solve(gamma * far, gamma=gamma, bc=WALL, far_field=far)(1.0)
        return jl.solve_bvp(lambda x, u: u[2] - gamma * (u[0] - far), WALL, far_field=far)(1.0)

    exact = jax.grad(lambda p: p[1] * (1 - jnp.exp(-jnp.sqrt(p[0]))))
    for point in np.array([[4.0, 3.0], [900.0, 0.0]]):
        assert_allclose(jax.grad(solved)(point), exact(point), rtol=PROMISE, atol=1e-12)


@pytest.mark.parametrize("door", [linear, general])
@pytest.mark.exhaustive
def test_a_derivative_that_does_not_decay_warns(door):
    with pytest.warns(jl.AccuracyWarning, match="the gradient may be off"):
        jax.grad(lambda a: door(lambda x: jnp.exp(-x) + a)(1.0))(0.0)


@pytest.mark.parametrize("door", [linear, general])
def test_a_parameter_that_cancels_is_no_cause_for_a_warning(door):
    gradient = jax.grad(lambda a: door(lambda x: a * jnp.exp(-x) / a)(1.0))(3.0)
    assert abs(gradient) < 1e-13


def test_one_solution_as_the_forcing_of_the_next():
    def solved(a):
        first = jl.solve(0.0, gamma=4.0, bc=jl.Dirichlet(a))
        return linear(lambda x: 3 * first(x))(1.0)

    assert_allclose(jax.grad(solved)(2.0), np.exp(-1) - np.exp(-2), rtol=PROMISE)


def step(b):
    return lambda x: jnp.where(x < b, 1.0, 0.0)


def at_wall(f, **options):
    return jl.solve(f, gamma=1.0, bc=SEALED, **options)(0.0)


def test_a_jump_that_coincides_with_another_warns():
    def solved(b):
        return at_wall(lambda x: step(b)(x) + step(1.5)(x), breakpoints=[b, 1.5])

    with pytest.warns(jl.AccuracyWarning, match=r"moves the jump at x=1\.5:"):
        assert np.isnan(jax.jvp(solved, (1.5,), (1.0,))[1])


@pytest.mark.parametrize(
    ("solved", "exact"),
    [
        (lambda b: at_wall(step(b), breakpoints=[b]), np.exp(-1.5)),
        (lambda b: at_wall(lambda x: step(b)(x) + step(2)(x), breakpoints=[2, b]), np.exp(-1.5)),
        (lambda b: at_wall(step(1.5), breakpoints=[b]), 0),
        (lambda b: at_wall(lambda x: b * step(1.5)(x)), 1 - np.exp(-1.5)),
        (lambda b: at_wall(lambda x: jnp.where(x < b, b - x, 0.0)), 1 - np.exp(-1.5)),
        (lambda b: at_wall(step(b), tol=1e-3), np.exp(-1.5)),
        (lambda b: at_wall(step(b), breakpoints=[1.5]), np.exp(-1.5)),
        (lambda b: at_wall(lambda x: jnp.exp(-x) * (1 + 1e-6 * jnp.sign(x - b))), -2e-6 / np.e**3),
    ],
    ids=["given", "beside another", "left behind", "height", "kink", "loose", "fixed", "faint"],
)
@pytest.mark.exhaustive
def test_a_jump_or_kink_that_is_followed(solved, exact):
    assert_allclose(jax.grad(solved)(1.5), exact, rtol=PROMISE, atol=1e-12)


def test_a_forcing_that_branches_in_python_on_a_parameter_warns():
    with pytest.warns(jl.AccuracyWarning, match="cannot check its gradient"):
        jax.grad(lambda b: at_wall(lambda x: np.exp(-x) * (1 if b > 0 else 2)))(1.5)


def oscillator(a, place, width):
    return jl.eigensolve(lambda x: x * x + a * bell(place, width)(x), bc=SEALED)


@pytest.mark.parametrize(
    ("place", "width", "mode"),
    [(1.0, 0.15, jax.grad), (2.5, 0.2, jax.jacfwd), (1.0, 0.003, jax.grad)],
)
@pytest.mark.exhaustive
def test_a_level_under_a_bump_of_height_zero(place, width, mode):
    bump = bell(place, width)
    exact = integral(lambda x: bump(x) * 2 * np.exp(-x * x) / np.pi**0.5, place, width)
    assert_allclose(mode(lambda a: oscillator(a, place, width).values[0])(0.0), exact, rtol=PROMISE)


@pytest.mark.exhaustive
def test_a_state_under_a_bump_of_height_zero():
    """With u = u₀ (1 + a w), (u₀² w′)′ = (bump − dλ) u₀², so w′ is one integral."""
    bump, x = bell(1.0, 0.2), 1.2
    density = lambda x: 2 * np.exp(-x * x) / np.pi**0.5  # noqa: E731
    shift = integral(lambda x: bump(x) * density(x), 1.0, 0.2)
    exact = quad(lambda s: (bump(s) - shift) * density(s), 0, x, epsabs=1e-14)[0] / density(x)

    def logarithmic_slope(a):
        u = oscillator(a, 1.0, 0.2).functions[0]
        return u.derivative()(x) / u(x)

    assert_allclose(jax.grad(logarithmic_slope)(0.0), exact, rtol=PROMISE)


@pytest.mark.parametrize("door", ["solve_bvp", "eigensolve"])
@pytest.mark.exhaustive
def test_a_singular_coefficient_that_moves_with_the_wall(door):
    def solved(s):
        if door == "eigensolve":
            return jl.eigensolve(lambda x: s - 2 / (x - s), bc=WALL, start=s).values[0] - s
        u = jl.solve_bvp(
            lambda x, u: u[2] + 2 * u[1] / (x - s) - u[0] + 2 * jnp.exp(s - x) / (x - s),
            lambda u: u[1] + u[0],
            start=s,
        )
        return u(s + 1.0)

    assert abs(jax.grad(solved)(0.5)) < PROMISE


SIZES = {"n": 48, "beta": 6.0}
SQUARE_ROOTS = {
    "solve_bvp": lambda r: (
        -jl.solve_bvp(lambda x, u: u[2] - r * u[0], jl.Dirichlet(1.0), **SIZES).derivative()(0.0)
    ),
    "solve": lambda r: (
        1
        / jl.solve(
            lambda x: (1 - r) * jnp.exp(-jnp.sqrt(r) * x), gamma=1.0, bc=jl.Dirichlet(1.0), **SIZES
        ).integral()
    ),
    "eigensolve": lambda r: (
        jl.eigensolve(lambda x: r * x * x, bc=jl.Dirichlet(0.0), **SIZES).values[0] / 3
    ),
    "evolve": lambda r: (
        1
        / jl.evolve(
            lambda x: jnp.exp(-(r - 1) * x * x), 0.25, gamma=0.0, bc=jl.Neumann(0.0), **SIZES
        )(0.0)
    ),
}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("door", SQUARE_ROOTS)
def test_a_hessian_through_a_scan_over_solves(door):
    def twice(r):
        return jax.lax.scan(lambda r, _: (SQUARE_ROOTS[door](r), None), r, length=2)[0]

    assert_allclose(jax.jit(jax.hessian(twice))(3.0), -3 / 16 * 3**-1.75, rtol=1e-6)
