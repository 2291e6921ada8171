"""Problems in time whose right values are published or come from another method, and bad input."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_bvp

import jaxlag as jl
from jaxlag._evolve import step_control
from tests.evolve.catalogue import HOT, SEALED, gaussian, ramp_response
from tests.evolve.equations import EQUATIONS, WHOLE, heat

pytestmark = pytest.mark.slow


def hump(x):
    return np.exp(-x * x)


def test_a_pumping_test():
    u = jl.evolve(
        0.0,
        [10.0, 1000.0],
        equation=lambda t, r, s, st: st - s[2] - s[1] / r,
        bc=lambda t, s: 0.001 * s[1] + 1 / (2 * np.pi),
        start=0.001,
    )
    assert_allclose(u(0.1), [0.614106080215, 0.980554135163], rtol=1e-10)


@pytest.mark.exhaustive
def test_a_voltammogram():
    def electrode(t, u):
        push = jnp.exp((abs(t - 1) - 0.5) * 0.5 / 0.0257)
        return u[1] - jnp.array([1, -1]) * (u[0, 0] / push - u[0, 1] * push)

    u = jl.evolve(
        [1e-3, 0.0],
        np.arange(1, 101) / 50,
        equation=lambda t, x, u, ut: ut - 1e-5 * u[2],
        order=(2, 2),
        bc=electrode,
        far_field=[1e-3, 0.0],
        tol=1e-8,
    )
    assert u.shape == (2, 100)
    assert_allclose(1e-5 * u[0].derivative()(0.0).max(), 6.88837709e-6, rtol=1e-8)


@pytest.mark.exhaustive
def test_a_packet_on_a_barrier():
    u = jl.evolve(
        lambda x: (8 * np.pi) ** -0.25 * np.exp(-((x + 15) ** 2) / 16 + 2j * x),
        8.0,
        equation=lambda t, x, u, ut: 1j * ut + u[2] - 4 / jnp.cosh(x) ** 2 * u[0],
        tol=1e-6,
        **WHOLE,
    )
    x = np.linspace(0, 100, 20001)
    assert_allclose(np.trapezoid(abs(u(x)) ** 2, x), 0.568598, atol=1e-6)


def soil(rate, **options):
    def equation(t, x, u, ut):
        return ut - jnp.exp(rate * u[0]) * (u[2] + rate * u[1] ** 2) / 2

    return jl.evolve(0.0, 3.0, equation=equation, bc=HOT, tol=1e-5, **options)


@pytest.mark.exhaustive
def test_a_wet_wall_on_a_soil_whose_diffusion_grows_with_u():
    def similar(z, y):
        slope = y[1] * np.exp(-2 * y[0])
        return [slope, -z * slope]

    z = np.linspace(0, 12, 200)
    first = np.array([np.exp(-z), -np.exp(-z)])
    reference = solve_bvp(
        similar, lambda a, b: [a[0] - 1, b[0]], z, first, tol=1e-8, max_nodes=10**5
    )
    assert_allclose(soil(2)(z * 3**0.5), reference.sol(z)[0], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.timeout(1200)
def test_dry_soil():
    assert_allclose(soil(7)(10.0), 0.91694904771, atol=1e-7)


@pytest.mark.exhaustive
def test_a_kink_that_travels_under_a_far_field_that_decays():
    u = jl.evolve(
        80.0,
        20.0,
        equation=lambda t, x, u, ut: ut + u[1] / 2 + 0.002 * u[0],
        order=1,
        bc=jl.Dirichlet(80.0),
        far_field=80.0,
        atol=80 * 1e-5,
    )
    x = np.linspace(0, 30, 30001)
    assert_allclose(u(x), 80 * np.exp(-0.002 * np.minimum(20, 2 * x)), rtol=1e-5)
    assert_allclose(u.far_field, 80 * np.exp(-0.04), rtol=1e-10)


def test_an_answer_stands_if_the_work_runs_out_on_a_closer_one(monkeypatch):
    def is_hopeless(control):
        return control.error.tol < 1e-4

    def advected(t, x, u, ut):
        return ut + u[1]

    monkeypatch.setattr(step_control.Control, "_is_hopeless", is_hopeless)
    ramp = {"order": 1, "bc": lambda t: jl.Dirichlet(t), "tol": 1e-3}
    with pytest.warns(jl.AccuracyWarning, match="missed tol"):
        u = jl.evolve(0.0, 1.0, equation=advected, **ramp)
    x = np.linspace(0, 2, 2001)
    assert abs(u(x) - np.maximum(1 - x, 0)).max() <= u.error < 0.05


def test_a_brief_source_far_away():
    def source(t, x, u):
        return jnp.exp(-((x - 40) ** 2)) * (t > 0.41) * (t < 0.415)

    u = jl.evolve(hump, 1.0, gamma=0.0, bc=SEALED, forcing=source)
    assert_allclose(u(40.0), quad(lambda s: gaussian(1 - s, 0.0), 0.41, 0.415)[0], rtol=1e-8)


def test_a_measured_history_over_two_layers():
    days, random = np.arange(505) / 24, np.random.default_rng(0)
    surface = 5 * np.sin(2 * np.pi * days) + np.append(0, random.normal(0, 0.3, 504)).cumsum()
    u = jl.evolve(
        10.0,
        days[1:],
        operator=jl.Transport(diffusion=lambda x: jnp.where(x < 0.18, 0.03, 0.08)),
        bc=lambda t: jl.Dirichlet(10 + jnp.interp(t, days, surface)),
        far_field=10.0,
        tol=1e-8,
    )
    k, echo = np.arange(60)[:, None], (0.08**0.5 - 0.03**0.5) / (0.08**0.5 + 0.03**0.5)
    images = (ramp_response(days[1:], x / 0.03**0.5) for x in (0.36 * k + 0.12, 0.36 * k + 0.24))
    ramp = (echo**k * (next(images) - echo * next(images))).sum(0)
    bends = np.diff(24 * np.diff(surface), prepend=0)
    assert_allclose(u(0.12), 10 + np.convolve(bends, ramp)[:504], atol=1e-8)


def test_a_uniform_start_follows_the_reaction():
    t = np.array([1.0, 3.0])
    u = jl.evolve(
        0.1, t, gamma=0.0, bc=SEALED, forcing=lambda t, x, u: u[0] * (1 - u[0]), far_field=0.1
    )
    assert_allclose([u(0.0), u.far_field], 2 * [1 / (1 + 9 * np.exp(-t))], rtol=1e-10)


def test_a_constraint_with_a_slow_tail_is_solved_at_time_0_too():
    def gravity(t, r, u, ut):
        laplacian = u[2] + 2 * u[1] / r
        return [ut[0] - laplacian[0], laplacian[1] + u[0, 0]]

    u = jl.evolve([hump, 0.0], [0.0, 1.0], equation=gravity, order=(2, 2), bc=SEALED, tol=1e-6)
    assert_allclose(u[1](0.0), [1 / 2, 1 / 20**0.5], rtol=1e-6)


def test_a_result_on_the_whole_line_is_a_solution_with_times():
    gamma, t = np.array([0.0, 2j]), np.array([0.5, 1.0])
    u = pickle.loads(pickle.dumps(jl.evolve(hump, t, gamma=gamma, **WHOLE)))
    assert_allclose(u.integral(), np.pi**0.5 * np.exp(-np.outer(gamma, t)), rtol=1e-10)
    assert u[1].t.tolist() == (2 * u)[0].t.tolist() == [0.5, 1]
    later = jl.evolve(u[0, 0], 1.5, equation=heat, **WHOLE)
    assert_allclose(later(-1.0), gaussian(2.0, -1.0), rtol=1e-10)


@settings(max_examples=3)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-9, 9))
def test_the_units_of_x_of_t_and_of_each_field_do_not_matter(of_x, of_t, of_v):
    length, time, speed = 10.0 ** np.array([of_x, of_t, of_v])

    def string(t, x, u, ut):
        return [time * ut[0] - u[0, 1] / speed, time * ut[1] / speed - length**2 * u[2, 0]]

    u = jl.evolve(
        [lambda x: hump(x / length), 0.0],
        2 * time,
        equation=string,
        order=(2, 0),
        bc=SEALED,
        tol=1e-7,
    )
    x = np.linspace(0, 6, 25)
    assert_allclose(u[0](x * length), (hump(x - 2) + hump(x + 2)) / 2, atol=1e-7)


@pytest.mark.usefixtures("float32")
def test_float32():
    for case in (EQUATIONS[name] for name in ("a breather", "a constraint")):
        assert (u := case.solve(tol=1e-4)).error.dtype == np.float32
        assert case.errors(u).max() < 1e-4


@pytest.mark.exhaustive
def test_a_shock_is_nan_from_its_time_on():
    def burgers(t, x, u, ut):
        return ut + u[0] * u[1]

    with pytest.warns(jl.AccuracyWarning, match="steepens into a shock") as caught:
        u = jl.evolve(hump, [0.5, 2.0], equation=burgers, order=1, tol=1e-6, **WHOLE)
    named = float(str(caught[0].message).split("near t=")[1].split(":")[0])
    assert named == pytest.approx((np.e / 2) ** 0.5, rel=1e-2)
    assert_allclose(u(0.5), [1, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gamma": 0.0}, TypeError, "equation and gamma are both given"),
        ({"operator": jl.Transport()}, TypeError, "equation and operator are both given"),
        ({"bc": None}, ValueError, "bc gives 0 wall condition.* needs 1"),
        ({"bc": jl.Dirichlet(0, 0)}, ValueError, "bc gives 2 wall condition.* needs 1"),
        ({"equation": lambda t, x, u, ut: ut - u[1], "order": 1}, ValueError, "needs 0"),
        ({"equation": lambda t, x, u, ut: ut - u[3], "order": 3}, ValueError, "needs 2"),
        ({"equation": lambda t, x, u, ut: ut + u[2]}, ValueError, "ill posed forward in time"),
        (
            {"equation": lambda t, x, u, ut: [ut[0] - u[0, 1], ut[1] + u[2, 0]]}
            | {"order": (2, 0), "u0": [hump, 0.0]},
            ValueError,
            "ill posed forward in time",
        ),
        ({"equation": lambda t, x, u, ut: u[2]}, ValueError, "does not use ut"),
        ({"equation": lambda x, u: u[2]}, TypeError, r"called with \(t, x, u, ut\)"),
        ({"equation": lambda t, x, u, ut: ut + u[3]}, ValueError, "pass the true order"),
        ({"equation": lambda t, x, u, ut: ut + u[1]}, ValueError, "does not use the last"),
        ({"u0": lambda x: np.ones((600, 1)) * hump(x)}, ValueError, "too large .* on pieces"),
        ({"order": 5}, ValueError, "order=5"),
        ({"order": (2, 2)}, ValueError, "u0 gives 1 field"),
        ({"order": (2, 2), "u0": [0, 0], "far_field": [0] * 3}, ValueError, "far_field has shape"),
        ({"u0": lambda x: x}, ValueError, "subtract its asymptote"),
        ({"u0": np.tanh, "far_field": 1, "bc": None} | WHOLE, ValueError, "its limit as far_left"),
        ({"bc": lambda t, u, v: u[0]}, TypeError, r"called with \(t, u\)"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        jl.evolve(**{"u0": hump, "t": 1.0, "equation": heat, "bc": SEALED} | options)
