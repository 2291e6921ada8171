"""A derivative in the place of a jump is right, or NaN. So is a second one in that of a kink."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import erfc

import jaxlag as jl

pytestmark = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

WALL, SEALED = jl.Dirichlet(0.0), jl.Neumann(0.0)
EDGE = 1.3
GREEN = np.sinh(EDGE) * np.exp(-2)
"""The response of u(2) to a source at the edge, for −u″ + u with u(0) = 0."""

STEPS = {
    "where": lambda x, a: jnp.where(x < a, 1.0, 0.0),
    "searchsorted": lambda x, a: 1.0 - jnp.searchsorted(jnp.stack([a]), x),
    "astype": lambda x, a: 1.0 - jnp.minimum(x / a, 1.5).astype(int),
    "signbit": lambda x, a: 1.0 * jnp.signbit(x - a),
    "floor": lambda x, a: jnp.maximum(1 - jnp.floor(x / a), 0),
    "heaviside": lambda x, a: jnp.heaviside(a - x, 0.5),
    "cond": lambda x, a: jax.vmap(lambda x: jax.lax.cond(x < a, lambda: 1.0, lambda: 0.0))(x),
}


def linear(f, bc=WALL, **options):
    return jl.solve(f, gamma=1.0, bc=bc, **options)


def transport(f, bc=WALL, **options):
    return jl.solve(f, operator=jl.Transport(reaction=1.0), bc=bc, **options)


def general(f, bc=WALL, **options):
    return jl.solve_bvp(lambda x, u: u[0] - u[2] - f(x), bc, **options)


def slope(reading, step="where"):
    return jax.grad(lambda a: reading(lambda x: STEPS[step](x, a)))


@pytest.mark.parametrize("step", STEPS)
def test_a_jump_is_followed_whatever_makes_it(step):
    assert_allclose(slope(lambda f: linear(f)(2.0), step)(EDGE), GREEN, rtol=1e-8)


def well_slope(depth=5.0):
    """dE/da is −depth · ψ(a)² in a square well, where k cot ka = −κ."""
    k = brentq(lambda k: k / np.tan(k * EDGE) + np.sqrt(depth - k * k), 1.3, 2.2, xtol=1e-15)
    return -2 * k * k / (EDGE + 1 / np.sqrt(depth - k * k))


@pytest.mark.parametrize(
    ("reading", "exact"),
    [
        pytest.param(lambda f: transport(f)(2.0), GREEN, marks=exhaustive),
        (lambda f: general(f)(2.0), GREEN),
        (lambda f: jl.approximate(f).integral(), 1),
        (lambda f: jl.eigensolve(lambda x: -5 * f(x), bc=WALL).values[0], well_slope()),
        pytest.param(
            lambda f: jl.solve(lambda x: f(x) * (x > -1), gamma=1.0, start=-np.inf)(2.0),
            np.exp(EDGE - 2) / 2,
            marks=exhaustive,
        ),
    ],
    ids=["Transport", "solve_bvp", "approximate", "eigensolve", "whole line"],
)
def test_every_door_with_pieces_follows_it(reading, exact):
    assert_allclose(slope(reading, "searchsorted")(EDGE), exact, rtol=1e-8)


@pytest.mark.thorough
def test_with_n_given_it_needs_a_breakpoint():
    def solved(edge, height, breakpoints=()):
        def f(x):
            return height * STEPS["where"](x, edge)

        return linear(f, n=64, beta=4.0, tol=0.9, breakpoints=breakpoints)(2.0)

    with pytest.warns(jl.AccuracyWarning, match=r"NaN where it moves the jump at x=1\.3: pass"):
        by_edge, by_height = jax.grad(solved, (0, 1))(EDGE, 1.0)
    assert np.isnan(by_edge)
    assert_allclose(by_height, (np.cosh(EDGE) - 1) * np.exp(-2), rtol=0.2)
    assert np.isnan(jax.jit(jax.grad(solved))(EDGE, 1.0))
    assert_allclose(jax.jit(jax.grad(lambda a: solved(a, 1.0, [a])))(EDGE), GREEN, rtol=1e-8)


def layers(depth):
    soil = jl.Transport(diffusion=lambda x: jnp.where(x < depth, 0.03, 0.08))
    return jl.evolve(0.0, 0.5, operator=soil, bc=jl.Dirichlet(1.0), n=128, tol=0.1)(0.12)


def switched_on(time):
    return jl.evolve(0.0, 1.0, gamma=0.0, bc=lambda t: jl.Dirichlet(1.0 * (t > time)), tol=1e-3)(
        1.0
    )


def stepped_trap(edge):
    def equation(x, u, lam):
        return -u[2] + (x * x + 1e-3 * (x < edge) - lam) * u[0]

    return jl.eigenmodes(equation, WALL, tol=1e-2, n=96).values[0].real


def threshold(level):
    def equation(x, u):
        return u[2] - u[0] - 0.1 * (u[0] > level)

    return jl.solve_bvp(equation, jl.Dirichlet(1.0), n=128, tol=0.1)(2.0)


SOLVER = jl.Solver(gamma=1.0, bc=WALL, n=32, beta=4.0)


def batch_forcing(edge):
    return SOLVER.at(2.0)(lambda x: jnp.exp(-x) + 0.01 * STEPS["searchsorted"](x, edge))


def batch_coefficient(edge):
    return SOLVER.replace(operator=jl.Transport(reaction=lambda x: 1.0 + (x < edge)))(
        lambda x: jnp.exp(-x)
    )(2.0)


def projected(edge):
    return jl.project(lambda x: STEPS["where"](x, edge), 32)(2.0)


@pytest.mark.parametrize(
    "reading",
    [
        layers,
        batch_forcing,
        batch_coefficient,
        projected,
        *(pytest.param(f, marks=exhaustive) for f in (switched_on, stepped_trap, threshold)),
    ],
)
def test_a_jump_that_no_edge_can_follow_gives_nan(reading):
    with pytest.warns(
        jl.AccuracyWarning, match="NaN where it moves the jump.*(smooth it|breakpoints)"
    ):
        assert np.isnan(jax.grad(reading)(0.18))


def test_a_switch_with_no_known_level_gives_nan():
    def solved(edge):
        return linear(lambda x: 1.0 * jnp.stack([x, 0 * x + edge]).argmax(0))(2.0)

    with pytest.warns(jl.AccuracyWarning, match=r"NaN where it moves the jump at x=1\.3"):
        assert np.isnan(jax.grad(solved)(EDGE))


@pytest.mark.parametrize("activation", [jax.nn.relu, pytest.param(jax.nn.elu, marks=exhaustive)])
def test_a_network_that_is_continuous_keeps_its_gradient(activation):
    first, shift, last = np.random.default_rng(0).normal(size=(3, 8))

    def solved(a):
        def f(x):
            return activation(a * first * x[:, None] + shift) @ last * jnp.exp(-x)

        return linear(f, n=64, beta=4.0, tol=0.5)(1.0)

    difference = (solved(1 + 1e-6) - solved(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(solved))(1.0), difference, rtol=1e-6)


SECOND = [linear, *(pytest.param(door, marks=exhaustive) for door in (transport, general))]


@pytest.mark.parametrize("door", SECOND)
def test_the_hessian_in_the_place_of_a_kink(door):
    """u(0) is (c + ½) e⁻ᶜ."""
    found = jax.hessian(lambda c: door(lambda x: jnp.exp(-abs(x - c)), SEALED)(0.0))(2.0)
    assert_allclose(found, np.exp(-2) / 2, rtol=1e-8)


@pytest.mark.parametrize("door", SECOND)
def test_the_hessian_in_a_source_that_only_the_second_derivative_sees(door):
    def solved(a):
        return door(lambda x: jnp.exp(-x) + a * a * jnp.exp(-25 * (x - 5) ** 2))(5.0)

    exact = np.sqrt(np.pi) / 5 * np.exp(0.01) * (erfc(0.1) - np.exp(-10))
    assert_allclose(jax.hessian(solved)(0.0), exact, rtol=1e-8)
