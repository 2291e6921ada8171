import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import jaxlag as jl
from tests.eigen.catalogue import BEST_EFFORT, CONVERGENT, FREE, HARD, WALL, airy_levels, two_wells
from tests.flagging import flagged_if_missed


def solve(case, **options):
    k = len(case.levels)
    options |= {"bc": case.bc, "k": k, "start": case.start}
    states = flagged_if_missed(jl.eigensolve, case.potential, **options)
    return states, abs(states.values / np.asarray(case.levels) - 1)


@pytest.mark.parametrize("name", CONVERGENT)
def test_levels_with_nothing_given(name):
    states, error = solve(CONVERGENT[name])
    assert states.converged.all()
    assert (error <= np.maximum(states.error, 2e-14)).all()


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize("name", HARD)
def test_a_hard_potential_is_right_or_flagged(name, tol):
    states, error = solve(HARD[name], tol=tol)
    assert (error <= tol)[states.converged].all()
    assert error.max() <= max(tol, BEST_EFFORT[name])


@pytest.mark.slow
def test_the_states_are_normalized_and_start_upwards():
    states = jl.eigensolve(lambda x: x, bc=WALL, k=4)
    x, levels = np.linspace(0, 20, 101), airy_levels(4)[:, None]
    slopes = special.airy(-levels)[1]
    assert states.functions.converged.all()
    assert_allclose(states.functions(x), special.airy(x - levels)[0] / slopes, atol=1e-12)
    assert_allclose(states.functions.derivative()(0.0), 1, rtol=1e-11)
    assert "\n" not in repr(states)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(-8, 8), st.floats(-5, 5))
def test_levels_follow_a_change_of_units_and_of_zero(exponent, shift):
    w = 10.0**exponent
    states = jl.eigensolve(lambda x: (w * x) ** 2 + shift * w, bc=WALL, k=2)
    assert_allclose(states.values / w, np.array([3, 7]) + shift, atol=1e-12)


def test_a_level_at_zero_converges():
    states = jl.eigensolve(lambda x: x**2 - 3, bc=WALL)
    assert states.converged.all()
    assert abs(states.values[0]) < 1e-14


@pytest.mark.parametrize(
    ("potential", "levels"),
    [
        (lambda x: -20 / jnp.cosh(x) ** 2, [-9, -1]),
        (lambda x: 1e9 - 20 / jnp.cosh(x) ** 2, [1e9 - 9, 1e9 - 1]),
        (lambda x: -12 / jnp.cosh(x) ** 2, [-4]),  # and one state exactly at the threshold
        (lambda x: -jnp.exp(-x), []),
        (lambda x: 1 / (1 + x), []),
        (0.0, []),
        (lambda x: x**2 - x**3 / 100, []),  # leaks, if slowly
    ],
)
def test_a_state_that_is_not_bound_is_never_converged(potential, levels):
    with pytest.warns(jl.AccuracyWarning, match=f"Only {len(levels)} of the k=3 states"):
        states = jl.eigensolve(potential, bc=WALL, k=3)
    assert states.converged.tolist() == [True] * len(levels) + [False] * (3 - len(levels))
    assert_allclose(states.values[: len(levels)], levels, rtol=1e-10)


def test_a_well_past_the_reach_is_named():
    with pytest.warns(jl.AccuracyWarning, match="lower level was missed, in a well near x=300"):
        states = jl.eigensolve(two_wells(300.0), bc=WALL, n=64, beta=6.0)
    assert_allclose(states.values, [-1], rtol=1e-9)
    assert not states.converged.any()


@pytest.mark.slow
def test_under_vmap_each_member_is_judged_alone():
    def lowest(depth, centre):
        def potential(x):
            return -depth / jnp.cosh(x) ** 2 - 8 / jnp.cosh(2 * (x - centre)) ** 2 * (centre > 0)

        return jl.eigensolve(potential, bc=WALL, n=64)

    depths, centres = jnp.array([6.0, 20.0, 1.0, 6.0, np.nan]), jnp.array([0, 0, 0, 300.0, 0])
    states = jax.jit(jax.vmap(lowest))(depths, centres)
    assert states.converged[:, 0].tolist() == [True, True, False, False, False]
    assert_allclose(states.values[:2, 0], [-1, -9], rtol=1e-10)
    assert np.isnan(states.values[4, 0])
    assert states.functions(np.ones(3)).shape == (5, 1, 3)


def bouncer(force, start=0.0, **options):
    return jl.eigensolve(lambda x: force * x, bc=WALL, k=2, start=start, **options)


@pytest.mark.slow
def test_gradient_of_a_level_under_jit():
    # λ = a F^(2/3) + F · start
    gradient = jax.jit(jax.grad(lambda *args: bouncer(*args, n=48).values[1], (0, 1)))(2.0, 0.5)
    assert_allclose(gradient, [airy_levels(2)[1] * 2 / 3 * 2 ** (-1 / 3) + 0.5, 2], rtol=1e-10)


@pytest.mark.slow
def test_plain_grad_chooses_n_and_second_derivatives_are_right():
    def level(force):
        return bouncer(force).values[0]

    assert_allclose(jax.grad(jax.grad(level))(1.0), -2 / 9 * airy_levels(1)[0], rtol=1e-9)


@pytest.mark.slow
def test_gradient_of_a_state():
    def value(charge):  # u = 2 Z^(3/2) r e^(−Zr)
        return jl.eigensolve(lambda r: -2 * charge / r, bc=WALL, n=24, beta=3.0).functions[0](1.0)

    assert_allclose(jax.jacfwd(value)(1.0), np.exp(-1.0), rtol=1e-10)


def test_gradient_in_mu_and_through_overflow_with_numpy():
    def level(mu):
        return jl.eigensolve(lambda x: 0 * np.exp(x), bc=jl.Robin(mu, 0.0)).values[0]

    assert_allclose(jax.grad(level)(-3.0), 6.0, rtol=1e-10)

    def ground(width):  # −1 / width²
        def potential(x):
            return -2 / (width * jnp.cosh(x / width)) ** 2

        return jl.eigensolve(potential, bc=FREE, n=300, beta=1.5).values[0]

    assert_allclose(jax.grad(ground)(1.0), 2.0, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32():
    states = jl.eigensolve(lambda r: -2 / r, bc=WALL, k=3)
    assert states.values.dtype == states.functions(1.0).dtype == np.float32
    assert states.converged.all()
    assert_allclose(states.values, [-1, -1 / 4, -1 / 9], rtol=1e-5)
    states = jax.jit(lambda force: bouncer(force, n=32))(1.0)
    assert states.converged.all()
    assert_allclose(states.values, airy_levels(2), rtol=1e-5)


@pytest.mark.parametrize(
    ("potential", "options", "error", "message"),
    [
        (jnp.square, {"bc": jl.Dirichlet(1.0)}, ValueError, "bc=.* not homogeneous"),
        (jnp.square, {"bc": jl.Robin(1.0, 2.0)}, ValueError, "not homogeneous"),
        (jnp.square, {"bc": jl.Dirichlet(0.0, 0.0)}, TypeError, "not a condition"),
        (jnp.square, {"bc": jl.Robin([1.0, 2.0], 0.0)}, ValueError, "jax.vmap"),
        (jnp.square, {"k": 0}, ValueError, "k=0"),
        (jnp.square, {"k": 5, "n": 4}, ValueError, "n=4"),
        (np.ones(9), {}, TypeError, "potential is an array"),
        (lambda x: 1j * x, {}, TypeError, "potential.* complex"),
        (lambda x: jnp.stack([x, x]), {}, ValueError, "potential has shape"),
        (lambda x: jnp.where(abs(x - 2) < 0.1, np.nan, x), {}, ValueError, "nan at x=1.9"),
        (lambda x: jnp.sqrt(x - 1), {}, ValueError, "not a number before x=1"),
    ],
)
def test_bad_input(potential, options, error, message):
    with pytest.raises(error, match=message):
        jl.eigensolve(potential, **{"bc": WALL} | options)


def test_jit_asks_for_n():
    with pytest.raises(TypeError, match="pass n"):
        jax.jit(bouncer)(1.0)
