"""Integral conditions, fields of order 0, and the problems that need a homotopy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.bvp.branches import schrodinger_newton
from tests.bvp.hard import RADIUS_106, bounce

pytestmark = pytest.mark.slow

X = np.linspace(0, 10, 21)


def test_schrodinger_and_newton():
    assert_allclose(schrodinger_newton().parameters, -0.162769207842, atol=1e-12)


def soliton(mass, **options):
    """u = √(2μ) sech(√μ x) has the mass 4√μ."""
    return jl.solve_bvp(
        lambda x, u, mu: u[2] - mu * u[0] + u[0] ** 3,
        lambda u, mu: u[1],
        start=-np.inf,
        guess=lambda x: 1.2 / jnp.cosh(x),
        parameters=0.8,
        integrand=lambda x, u, mu: u[0] ** 2,
        integral=mass,
        **options,
    )


def test_a_mass_on_the_whole_line_and_its_gradient():
    assert_allclose(jax.value_and_grad(lambda m: soliton(m).parameters)(4.0), [1, 0.5], rtol=1e-9)


@pytest.mark.thorough
def test_masses_under_vmap():
    masses = np.array([3.5, 4.5])
    found = jax.vmap(lambda mass: soliton(mass, n=64, beta=8.0).parameters)(masses)
    assert_allclose(found, masses**2 / 16, rtol=1e-7)


def test_an_integral_can_pin_a_soliton():
    u = jl.solve_bvp(
        lambda x, u: u[2] - u[0] + 2 * u[0] ** 3,
        start=-np.inf,
        guess=lambda x: 1 / jnp.cosh(x - 0.3),
        integrand=lambda x, u: (x - 0.5) * u[0] ** 2,
    )
    assert_allclose(u(X - 5), 1 / np.cosh(X - 5.5), atol=1e-10)


def test_integrals_in_place_of_the_wall_conditions():
    u = jl.solve_bvp(
        lambda x, u: u[4] - 5 * u[2] + 4 * u[0],
        order=4,
        integrand=lambda x, u: [u[0], x * u[0]],
        integral=[2.0, 1.5],
    )
    assert_allclose(u(X), np.exp(-X) + 2 * np.exp(-2 * X), atol=1e-10)


def test_a_real_integral_of_a_complex_field_is_one_condition():
    u = jl.solve_bvp(
        lambda x, u: u[2] - 2j * u[0],
        lambda u: u[0].imag,
        guess=lambda x: np.exp(-x) + 0j,
        integrand=lambda x, u: (u[0] * u[0].conj()).real,
        integral=2.0,
    )
    assert_allclose(u(X), 2 * np.exp(-(1 + 1j) * X), atol=1e-10)


@pytest.mark.parametrize("breakpoints", [(), (1.0, 2.5)])
def test_a_field_of_order_0(breakpoints):
    u, v = jl.solve_bvp(
        lambda x, u: [u[2, 0] - u[0, 1], jnp.arcsinh(u[0, 1]) - u[0, 0]],
        jl.Dirichlet(2.0),
        order=(2, 0),
        breakpoints=breakpoints,
    )
    exact = 4 * np.arctanh(np.tanh(0.5) * np.exp(-X))
    assert_allclose([u(X), v(X)], [exact, np.sinh(exact)], atol=1e-9)


def test_a_field_of_order_0_may_jump():
    """The flux is continuous across two layers, and the gradient is not."""

    def equation(x, u):
        (value, flux, gradient), slopes = u
        return slopes[0] - gradient, slopes[1] - value, flux - jnp.where(x < 1, 1, 4) * gradient

    gradient = jl.solve_bvp(equation, lambda u: u[0, 0] - 1, order=(1, 1, 0))[2]
    at_the_step = -2 / (np.cosh(1) + 2 * np.sinh(1))
    assert_allclose(gradient(np.array([1 - 1e-12, 1 + 1e-12])), at_the_step / np.array([1, 4]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"integral": 1.0}, ValueError, "integral=1 needs an integrand"),
        ({"integrand": lambda x, u: u[0], "integral": [1, 2]}, ValueError, "integral has shape"),
        ({"integrand": lambda u: u[0]}, TypeError, r"integrand.*\(x, u\)"),
        ({"integrand": lambda x, u: u[:2]}, ValueError, "bc and integrand give 3"),
        ({"integrand": lambda x, u: np.exp(x)}, TypeError, "integrand is differentiated"),
        ({"order": (0, 0)}, ValueError, "has no derivative"),
        ({"order": (2, 0)}, ValueError, r"too low, since equation reads u\[2\] of field 1"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        jl.solve_bvp(lambda x, u: u[2] - u[0], jl.Dirichlet(1.0), **options)


def test_an_integrand_that_does_not_decay_is_named():
    with pytest.warns(jl.AccuracyWarning, match="integrand"):
        jl.solve_bvp(lambda x, u: u[2] - u[0], integrand=lambda x, u: u[0] + 1, integral=1.0)


def test_dry_soil_needs_no_guess():
    u = jl.solve_bvp(
        lambda z, u: jnp.exp(7 * u[0]) * (u[2] + 7 * u[1] ** 2) + z * u[1], jl.Dirichlet(1.0)
    )
    assert_allclose(u(10 / 3**0.5), 0.91694904771, atol=1e-11)


@pytest.mark.parametrize("radius", [100.0, 120.0])
def test_a_thin_wall_slides_to_its_place(radius):
    case = bounce(0.48, radius, RADIUS_106)
    u = jl.solve_bvp(case.equation, case.bc, **case.options)
    assert_allclose(u(np.array(list(RADIUS_106))), list(RADIUS_106.values()), atol=1e-9)


def test_a_branch_can_begin_with_a_homotopy():
    branch = jl.follow(
        lambda r, u, s: u[2] + 3 * u[1] / r - u[0] * (u[0] - s) * (u[0] - 1),
        jl.Neumann(0.0),
        span=(0.48, 0.479),
        stop=lambda s, u: True,
        guess=bounce(0.48, 100.0, {}).options["guess"],
    )
    assert_allclose(branch.solutions[0](106.0), RADIUS_106[106.0], atol=1e-9)
