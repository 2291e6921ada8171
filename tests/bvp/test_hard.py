"""`solve_bvp` on pieces, on the whole line and in complex numbers."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxlag as jl
from tests import processes
from tests.bvp.catalogue import CONVERGENT, sech, true_error
from tests.bvp.hard import LINE, MESHED, ONE, nagumo, thomas_fermi
from tests.flagging import flagged_if_missed

ATOM = -1.588071022611375


def solve(case, **options):
    return jl.solve_bvp(case.equation, case.bc, **case.options | options)


def misses(case, u):
    """The error in each value that is known, relative to the solution's size."""
    found = list(np.atleast_1d(true_error(case, u))) if case.exact else []
    for x, value in (case.points or {}).items():
        field, value = (u[value[0]], value[1]) if isinstance(value, tuple) else (u, value)
        found.append(abs(field(x) - value) / abs(field(np.linspace(0, x, 50))).max())
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", MESHED)
def test_known_solutions_with_nothing_given_and_at_other_tolerances(name):
    case = MESHED[name]
    assert case.exact or case.points or case.values
    for tol in [None, 1e-3, 1e-7]:
        u = solve(case, tol=tol)
        assert u.converged.all()
        assert (misses(case, u) <= u.tol).all()
        for order, _, value, digits in case.values:
            assert_allclose(u.derivative(order)(u.start), value, rtol=max(u.tol, 10.0**-digits))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["charged sphere", "monopole", "a layer of suction", "Fisher's wave"]
)
@pytest.mark.exhaustive
def test_a_tolerance_near_rounding_is_met_or_flagged(name):
    u = flagged_if_missed(solve, MESHED[name], tol=1e-13)
    assert (misses(MESHED[name], u) <= np.where(u.converged, u.tol, 1e-9)).all()


def test_unknown_parameters():
    assert_allclose(solve(MESHED["Nagumo front"]).parameters, 0.2 * np.sqrt(2), rtol=1e-10)
    assert_allclose(solve(MESHED["scattering length"]).parameters, 1 / np.tan(1) - 1, rtol=1e-10)
    u = jl.solve_bvp(
        lambda x, u, k: u[2] - k * u[0], lambda u, k: [u[0] - 1, u[1] + 3], parameters=1.0
    )
    assert_allclose(u.parameters, 9, rtol=1e-10)


def test_a_smooth_problem_stays_one_series():
    u = solve(CONVERGENT["double layer"])
    assert u.breakpoints.shape == (0,)
    assert_allclose(u.series(1.0), 1.1514871517068668, rtol=1e-12)


def test_a_jump_becomes_a_breakpoint_and_given_ones_are_kept():
    case = MESHED["a jump in the source"]
    assert abs(solve(case).breakpoints - 1).min() < 1e-14
    u = solve(case, breakpoints=[2.5, 1.0])
    assert {1.0, 2.5} <= set(np.asarray(u.breakpoints))
    assert true_error(case, u) < 1e-10


def test_an_integral_over_a_power_law_is_right_or_not_finite():
    assert_allclose(solve(MESHED["Emden-Fowler"]).integral(), 1, rtol=1e-8)
    assert not np.isfinite(solve(MESHED["charged sphere"]).integral())


def test_a_solution_on_the_whole_line():
    u, x = solve(MESHED["Nagumo front"]), np.array([-30, -2, 0, 1.5])
    front = special.expit(-x / np.sqrt(2))
    assert (u.start, u.far_left, u.far_field) == (-np.inf, 1, 0)
    assert_allclose(u([-np.inf, np.inf]), [1, 0])
    assert_allclose(u.derivative()(x), -front * (1 - front) / np.sqrt(2), atol=1e-10)
    assert_allclose(u.derivative().integral(), -1, rtol=1e-10)
    assert u.integral() == np.inf
    assert_array_equal(pickle.loads(pickle.dumps(u))(x), u(x))
    drawn = u.plot().lines[-1].get_xdata()
    assert drawn.min() < -5 < 5 < drawn.max()
    assert_allclose(solve(MESHED["sliding soliton"]).integral(), np.pi, rtol=1e-10)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(-6, 6), st.floats(-9, 9))
def test_units_do_not_matter_on_pieces(length, size):
    length, size = 10.0**length, 10.0**size
    u = jl.solve_bvp(
        lambda x, u: thomas_fermi(x / length, u * length ** np.arange(3) / size), jl.Dirichlet(size)
    )
    assert_allclose(u.derivative()(0.0) * length / size, ATOM, rtol=1e-9)


@settings(max_examples=4)
@given(st.floats(-3, 3))
def test_a_phase_at_the_wall_turns_the_solution(phase):
    turn = np.exp(1j * phase)
    u = jl.solve_bvp(
        lambda x, u: u[2] - u[0] - 2 * abs(u[0]) ** 2 * u[0], jl.Dirichlet(turn / np.sinh(1))
    )
    assert_allclose(u(0.5), turn / np.sinh(1.5), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "name", ["Emden-Fowler", "a jump in the source", "Ekman layer", "Fisher's wave"]
)
def test_float32(name):
    u = solve(MESHED[name])
    assert u(1.0).real.dtype == np.float32
    assert u.converged
    assert true_error(MESHED[name], u) <= u.tol


def soliton(x, u):
    return u[2] - u[0] + 2 * u[0] ** 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "bc", "options", "cause", "not_the_cause"),
    [
        (
            lambda x, u: u[2] - u[0] - u[0] ** 3,
            jl.Neumann(0.0),
            {"guess": lambda x: 3 * sech(x - 20)},
            "ended at u = far_field, far from the guess",
            "slow",
        ),
        (*MESHED["a faint hump"][:2], {"n": 48}, "given n=48", "slow decay|guess"),
        (*MESHED["scattering length"][:2], {"parameters": 0.0, "n": 48}, "given n=48", "wall"),
        (*MESHED["a layer of suction"][:2], {"n": 24}, "not resolved near", "guess"),
        (lambda x, u: u[2] - u[0] + 1.0 * (x < 0), None, LINE, "far_left does not solve", "guess"),
        (soliton, jl.Dirichlet(1.5), LINE | {"guess": sech}, "pin a solution|closer guess", "slow"),
    ],
)
def test_a_miss_names_its_own_cause(equation, bc, options, cause, not_the_cause):
    with pytest.warns(jl.AccuracyWarning, match=cause) as caught:
        assert not jl.solve_bvp(equation, bc, **options).converged
    assert not re.search(not_the_cause, str(caught[0].message))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_endless_oscillation_stops_at_the_limit_of_the_mesh():
    program = """
import re, warnings, jax, jax.numpy as jnp, jaxlag as jl
jax.config.update("jax_enable_x64", True)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    u = jl.solve_bvp(lambda x, u: u[2] - u[0] + jnp.sin(x) / (1 + x), jl.Dirichlet(0.0))
assert not u.converged
assert re.search(r"near x=\\d.*by 20\\d\\d pieces", str(caught[0].message), re.DOTALL)
"""
    assert processes.peak_memory(program) < 2 * 2**30


def again(u):
    return {"n": u.n, "breakpoints": u.breakpoints, "guess": u}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mesh_runs_again_under_jit_vmap_and_grad():
    def slope(k, **options):  # ATOM · k^(2/3)
        u = jl.solve_bvp(lambda x, u: u[2] - k * abs(u[0]) ** 1.5 / jnp.sqrt(x), ONE, **options)
        return u.derivative()(0.0), u

    k, sizes = np.array([0.8, 1.3]), again(slope(1.0)[1])
    both = jax.vmap(jax.value_and_grad(lambda k: slope(k, **sizes), has_aux=True))
    (values, u), gradients = jax.jit(both)(k)
    assert u.converged.all()
    assert_allclose(values, ATOM * k ** (2 / 3), rtol=1e-9)
    assert_allclose(gradients, 2 / 3 * ATOM * k ** (-1 / 3), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_front_runs_again_under_jit_and_grad():
    def speed(threshold, **options):  # √2 (1/2 − threshold)
        pin, line = MESHED["Nagumo front"][1:3]
        u = jl.solve_bvp(nagumo(threshold), pin, **line | options)
        return u.parameters, u

    sizes = again(speed(0.3)[1])
    (c, u), slope = jax.jit(jax.value_and_grad(lambda a: speed(a, **sizes), has_aux=True))(0.2)
    assert u.converged
    assert_allclose([c, slope], [0.3 * np.sqrt(2), -np.sqrt(2)], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_gradient_follows_a_jump_with_or_without_its_breakpoint():
    def centre(b, named):  # 1 − e^(−b)
        def equation(x, u):
            return u[0] - u[2] - jnp.where(x < b, 1.0, 0.0)

        return jl.solve_bvp(equation, jl.Neumann(0.0), breakpoints=[b] * named)(0.0)

    assert_allclose(jax.grad(centre)(1.5, named=True), np.exp(-1.5), rtol=1e-9)
    assert_allclose(jax.grad(centre)(1.5, named=False), np.exp(-1.5), rtol=1e-9)


@pytest.mark.slow
def test_the_gradient_of_a_complex_problem():
    def power(rate):  # e^(−2 √rate)
        return abs(jl.solve_bvp(lambda x, u: 2j * rate * u[0] - u[2], ONE)(1.0)) ** 2

    assert_allclose(jax.grad(power)(4.0), -np.exp(-4) / 2, rtol=1e-9)
