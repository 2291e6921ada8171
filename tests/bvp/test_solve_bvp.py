import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.bvp.catalogue import BLASIUS, CONVERGENT, far_source, true_error
from tests.flagging import flagged_if_missed

ONE = jl.Dirichlet(1.0)


def solve(case, **options):
    return jl.solve_bvp(case.equation, case.bc, **case.options | options)


def decays(x, u):
    return u[2] - u[0]


@pytest.mark.parametrize("name", CONVERGENT)
def test_known_solutions_with_nothing_given(name):
    case = CONVERGENT[name]
    u = solve(case)
    assert u.converged.all()
    assert case.exact or case.values
    if case.exact:
        assert (true_error(case, u) <= np.maximum(u.error, 1e-14)).all()
    for order, field, value, digits in case.values:
        wall = (u if field is None else u[field]).derivative(order)(u.start)
        assert_allclose(wall, value, rtol=10.0**-digits)


@pytest.mark.parametrize("n", [6, 12, 20, 32])
@pytest.mark.parametrize("name", ["double layer", "screened cylinder", "beam on soil"])
@pytest.mark.filterwarnings("ignore::jaxlag.AccuracyWarning")
def test_the_error_is_close_above_the_truth_at_a_given_n(name, n):
    u = solve(CONVERGENT[name], n=n)
    error = true_error(CONVERGENT[name], u)
    assert u.n == n
    assert error <= u.error <= 30 * error


def test_reference_values_away_from_the_wall():
    assert_allclose(solve(CONVERGENT["screened cylinder"])(2.0), 0.27051606131332919, rtol=1e-12)
    assert_allclose(solve(CONVERGENT["double layer"])(1.0), 1.1514871517068668, rtol=1e-12)


@settings(max_examples=4)
@given(st.floats(-9, 6), st.floats(-12, 12))
def test_units_do_not_matter(length, size):
    length, size = 10.0**length, 10.0**size
    u = jl.solve_bvp(
        lambda x, u: length * u[1] + u[0] * (1 - u[0] / size), jl.Dirichlet(size / 2), order=1
    )
    assert_allclose(u(length) / size, 1 / (1 + np.e), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "bc", "options", "cause"),
    [
        (lambda x, u: u[2] + 3 * u[1] + 2 * u[0], ONE, {}, "not unique: far out 2 .* gives 1"),
        (lambda x, u: u[2] + (1 + x) * u[1] + x * u[0], ONE, {}, "not unique"),
        (decays, lambda u: [], {}, "not unique: far out 1 .* gives 0"),
        (lambda x, u: u[4] + 4 * u[0], ONE, {"order": 4}, "not unique"),
        (lambda x, u: u[2] + u[0], ONE, {}, "no decaying solution: far out 0 .* gives 1"),
        (decays, jl.Dirichlet(1.0, 0.0), {}, "no decaying solution: far out 1 .* gives 2"),
        (lambda x, u: u[2] - u[0] + 1, ONE, {}, "far_field does not solve the equation"),
        # The energy u′² = u² − u⁴/2 forbids u > √2.
        (lambda x, u: u[2] - u[0] + u[0] ** 3, jl.Dirichlet(2.0), {}, "Newton's method did not"),
        (lambda r, u: u[2] + 1.1 * u[1] / r, ONE, {"start": 1.0}, "slow decay"),
        (far_source(90.0).equation, ONE, {"n": 16, "beta": 2.0}, "past the basis's reach"),
        (lambda x, u: u[2] - jnp.sinh(u[0]), ONE, {"n": 8}, "given n=8"),
    ],
)
def test_a_miss_names_its_cause(equation, bc, options, cause):
    with pytest.warns(jl.AccuracyWarning, match=cause):
        assert not jl.solve_bvp(equation, bc, **options).converged


@pytest.mark.slow
def test_a_boundary_layer_past_separation_has_no_solution():
    with pytest.warns(jl.AccuracyWarning):
        u = jl.solve_bvp(
            lambda x, u, p: u[3] + (x + p + u[0]) * u[2] + 0.25 * u[1] * (2 + u[1]),
            lambda u, p: [p + u[0], 1 + u[1]],
            order=3,
            parameters=0.0,
        )
    assert not u.converged


@pytest.mark.slow
def test_a_fractional_power_needs_abs_and_the_message_says_so():
    with pytest.raises(ValueError, match=r"abs\(u\[0\]\)"):
        jl.solve_bvp(lambda x, u: u[2] - u[0] - u[0] ** 0.5, ONE)
    with pytest.warns(jl.AccuracyWarning, match=r"abs\(u\[0\]\)"):
        jl.solve_bvp(lambda x, u: u[2] - u[0] ** 1.5 / jnp.sqrt(x), ONE, n=8)  # Thomas and Fermi
    u = jl.solve_bvp(lambda x, u: u[2] - u[0] - abs(u[0]) ** 1.5, ONE)
    assert_allclose(u.derivative()(0.0), -np.sqrt(1.8), rtol=1e-9)  # u′² = u² + 4u^2.5 / 5


def test_zero_is_a_solution():
    for guess in [None, lambda x: 0.1 * np.exp(-x)]:
        u = jl.solve_bvp(lambda x, u: u[2] - u[0] + u[0] ** 3, jl.Neumann(0.0), guess=guess)
        assert u.converged
        assert not u(np.linspace(0, 5, 9)).any()
    pair = jl.solve_bvp(decays, jl.Dirichlet([0.0, 2.0]), order=(2, 2))
    assert pair.converged.all()
    assert_allclose(pair(1.0), [0, 2 / np.e], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("width", [2.0, 3.0])
def test_a_guess_that_fails_is_flagged_and_not_traded_for_zero(width):
    u = flagged_if_missed(
        jl.solve_bvp,
        lambda x, u: u[2] - u[0] + u[0] ** 3,
        jl.Neumann(0.0),
        guess=lambda x: 1.84 * np.exp(-((x / width) ** 2)),
    )
    assert not u.converged or np.isclose(abs(u(0.0)), np.sqrt(2))


def test_a_guess_at_the_wrong_scale_does_not_hide_a_source():
    def equation(x, u):
        return u[0] - 1e-12 * u[2] - 2 * jnp.exp(-1e6 * x)

    u = jl.solve_bvp(equation, jl.Dirichlet(0.0), guess=lambda x: np.exp(-x))
    assert_allclose(u(1e-6), 1 / np.e, rtol=1e-10)


@pytest.mark.slow
def test_the_guess_picks_the_branch_and_a_solution_continues_it():
    def solution(wall, guess):
        return jl.solve_bvp(lambda x, u: u[2] - u[0] + u[0] ** 3, jl.Dirichlet(wall), guess=guess)

    humped = solution(1.0, lambda x: 1.4 / np.cosh(x - 1))
    for wall in [0.8, 0.6]:
        humped = solution(wall, humped)
    slope = np.sqrt(0.6**2 - 0.6**4 / 2)
    assert_allclose(humped.derivative()(0.0), slope, rtol=1e-10)
    assert_allclose(solution(0.6, None).derivative()(0.0), -slope, rtol=1e-10)


def test_parameters_keep_their_structure():
    u = jl.solve_bvp(
        lambda x, u, p: u[3] + (x + p["shift"] + u[0]) * u[2] / 2,
        lambda u, p: [p["shift"] + u[0], 1 + u[1], p["wall"] - u[1:3]],
        order=3,
        parameters={"shift": 0, "wall": [0, 1]},
    )
    assert_allclose(u.parameters["wall"], [-1, BLASIUS], rtol=1e-10)
    assert_allclose(u.parameters["shift"], -1.7207876575205, rtol=1e-10)


def test_a_parameter_may_be_the_unknown_limit():
    u = jl.solve_bvp(
        lambda x, u, p: u[2] - (p + u[0]) + 3, lambda u, p: p + u[0] - 1, parameters=0.0
    )
    assert u.converged
    assert_allclose([u.parameters, u(1.0)], [3, -2 / np.e], rtol=1e-10)


def test_a_callable_is_read_afresh_and_compiled_once(compilations):
    setting = {"rate": 1.0}

    def equation(x, u):
        return u[2] - setting["rate"] ** 2 * u[0]

    jl.solve_bvp(equation, jl.Dirichlet(np.float64(1)))
    setting["rate"] = 2.0
    assert_allclose(jl.solve_bvp(equation, ONE)(1.0), np.exp(-2), rtol=1e-12)
    assert compilations(lambda: jl.solve_bvp(equation, jl.Dirichlet(3.0))) == 0


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", ["double layer", "Blasius", "rotating disk", "Allen-Cahn kink"])
def test_float32(name):
    case = CONVERGENT[name]
    u = solve(case)
    assert u(1.0).dtype == np.float32
    assert u.converged.all()
    assert not case.exact or true_error(case, u) <= u.error
    for order, field, value, _ in case.values:
        assert_allclose((u if field is None else u[field]).derivative(order)(0.0), value, rtol=1e-3)


@pytest.mark.parametrize(
    ("equation", "bc", "options", "error", "message"),
    [
        (decays, lambda u: [u[0], u[1], u[2]], {}, ValueError, "from 0 to 2 .* bc gives 3"),
        (decays, jl.Dirichlet(1, 2, 3), {}, ValueError, "from 0 to 2 .* bc gives 3"),
        (
            lambda x, u, p: u[2],
            lambda u, p: u[0],
            {"parameters": [1, 2]},
            ValueError,
            "from 2 to 4 .* gives 1",
        ),
        (lambda x, u: [u[2], u[0]], ONE, {}, ValueError, r"returns 2 value\(s\), but .* 1 field"),
        (lambda x, u: u[2][0], ONE, {"order": (2, 2)}, ValueError, r"returns 1 .* 2 field"),
        (lambda x, u: u[3] + u[0], ONE, {}, ValueError, "pass the true order"),
        (lambda x, u: u[2] - np.sinh(u[0]), ONE, {}, TypeError, "jax.numpy"),
        (decays, None, {}, TypeError, "bc=None, but there is a wall at start=0"),
        (decays, ONE, {"far_left": 1.0}, ValueError, "far_left=1.*start=-jnp.inf"),
        (decays, ONE, {"breakpoints": [1, -2]}, ValueError, "breakpoints=-2.*before start"),
        (decays, ONE, {"breakpoints": np.arange(5000.0)}, ValueError, "4999 pieces.*4096"),
        (decays, ONE, {"start": np.inf}, ValueError, "start=inf"),
        (lambda x, u: u[2] - np.nan * u[0], ONE, {}, ValueError, "equation at x=.* not finite"),
        (decays, jl.Dirichlet([1.0, 2.0]), {}, ValueError, "jax.vmap"),
        (decays, 1.0, {}, TypeError, "bc=1.0"),
        (1.0, ONE, {}, TypeError, "equation=1.0"),
        (decays, ONE, {"order": 5}, ValueError, "order=5"),
        (decays, ONE, {"n": 5000}, ValueError, "n=5000"),
        (decays, ONE, {"beta": -1}, ValueError, "beta=-1"),
        (decays, ONE, {"far_field": [0, 0]}, ValueError, "far_field has shape"),
        (lambda x, u, p: u[2], ONE, {"parameters": np.nan}, ValueError, "parameters=nan"),
        (decays, ONE, {"guess": np.ones(3)}, TypeError, "guess="),
        (decays, ONE, {"guess": lambda x: [x, x]}, ValueError, "guess gives shape"),
    ],
)
def test_bad_input(equation, bc, options, error, message):
    with pytest.raises(error, match=message):
        jl.solve_bvp(equation, bc, **options)


def meissner(field, **options):
    """Ginzburg and Landau's superconductor at κ = 1, which has no such state past 0.9023."""

    def equation(x, u):
        f, q = u[0]
        return [u[2][0] - q * q * f + f - f**3, u[2][1] - f * f * q]

    bc = jl.Neumann(np.array([0.0, field]))
    return jl.solve_bvp(equation, bc, order=(2, 2), far_field=[1.0, 0.0], **options)


def test_a_guess_may_list_its_fields():
    f, q = meissner(0.5, guess=[1.0, lambda x: -np.exp(-x) / 2])(0.0)
    assert_allclose((1 - f * f) ** 2 / 2 + f * f * q * q, 0.25, rtol=1e-9)  # the first integral


@pytest.mark.slow
@pytest.mark.thorough
def test_the_rounding_of_a_far_field_is_not_taken_for_a_kink():
    with pytest.warns(jl.AccuracyWarning, match="no solution, as past a fold"):
        assert not meissner(1.0).converged.any()


def test_a_callable_bc_may_return_a_condition():
    def decay(x, u, *s):
        return u[2] - u[0]

    assert_allclose(jl.solve_bvp(decay, lambda u: jl.Dirichlet(2.0))(1.0), 2 / np.e)
    branch = jl.follow(decay, lambda u, s: jl.Neumann(s), span=(1, 2))
    assert_allclose([u(0.0) for u in branch.solutions], -branch.values)
    with pytest.raises(TypeError, match="return one condition for all the fields"):
        jl.solve_bvp(decay, lambda u: [jl.Dirichlet(2.0)])
