import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxlag as jl
from jaxlag._evolve import step_control
from tests.evolve.catalogue import (
    EXACT_IN_TIME,
    HOT,
    SEALED,
    STEPPED,
    advect,
    cooling,
    gaussian,
    odd,
    solute,
    step_response,
)

X = np.linspace(0, 12, 25)


def hump(x):
    return np.exp(-x * x)


GRID = np.linspace(0, 6, 400)
ROUGH = jl.Samples(GRID, hump(GRID) * np.random.default_rng(0).uniform(0.9, 1.1, 400))


def heat(u0, t, **options):
    return jl.evolve(u0, t, **{"gamma": 0.0, "bc": SEALED} | options)


def test_batches_lead_and_times_follow():
    gamma, wall, t = (
        np.array([0.0, 2.0, 1 + 3j])[:, None],
        np.array([1.0, -2.0]),
        [0.5, 1.0, 1.0, 2.0],
    )
    u = heat(0.0, t, gamma=gamma, bc=jl.Dirichlet(wall))
    assert u.shape == u.error.shape == u.t.shape == (3, 2, 4)
    assert u.steps is None
    exact = wall[:, None, None] * solute(np.array(t)[:, None], X, 0.0, gamma[..., None, None])
    assert_allclose(u(X), exact, atol=2e-10)
    again = pickle.loads(pickle.dumps(u))[1, :, -1]
    assert again.t.tolist() == [2, 2]
    assert_allclose(again(X), exact[1, :, -1], atol=2e-10)


@pytest.mark.parametrize("bc", [lambda mu: jl.Robin(mu, mu), lambda mu: lambda t: jl.Robin(mu, mu)])
def test_each_member_may_have_a_matrix_of_its_own(bc):
    mu = np.array([0.5, 20.0])
    assert_allclose(heat(0.0, 1.0, bc=bc(mu))(X), cooling(1.0, X, mu[:, None]), atol=1e-10)


def test_a_large_batch_of_starts_with_a_hot_wall():
    widths = np.linspace(1, 2, 300)[:, None]
    u = heat(lambda x: odd(gaussian, 1.0, widths)(0.0, x), [0.0, 1.0], bc=HOT)
    assert_allclose(u[:, 0](X), odd(gaussian, 1.0, widths)(0.0, X), atol=1e-10)
    assert_allclose(
        u[:, 1](X), odd(gaussian, 1.0, widths)(1.0, X) + step_response(1.0, X), atol=1e-10
    )


@pytest.mark.slow
def test_every_kind_of_start():
    x = np.linspace(0, 7, 701)
    table = pd.DataFrame({"x": x + 1, "u": hump(x) + 5}).sample(frac=1, random_state=0)
    u = heat(jl.Samples(table.x, table.u), pd.Series([1]), far_field=5, start=1, tol=1e-7)
    assert_allclose(u(X + 1)[0], 5 + gaussian(1.0, X), atol=1e-8)
    for u0 in jl.project(hump, 90, beta=12.0), heat(hump, 0.0), lambda x: float(np.exp(-x * x)):
        assert_allclose(heat(u0, 1.0)(X), gaussian(1.0, X), atol=1e-10)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.floats(-8, 8), st.floats(-3, 3), st.floats(0.1, 0.9))
def test_scaling_linearity_and_restarts(exponent, height, share):
    length = 10.0**exponent
    first = heat(lambda x: height * (x / length) * hump(x / length), share * length**2, bc=HOT)
    u = heat(first, (1 - share) * length**2, bc=HOT)
    exact = step_response(1.0, X) + height * X * gaussian(1.0, X) / 5
    assert_allclose(u(X * length), exact, atol=1e-9)


def end_by_differences():
    """When u_t = u″ + u² from 10 e^(−x²) passes 1e6, by finite differences, and 1e-6 more."""
    h, x = 0.005, np.arange(800) * 0.005 + 0.0025
    bend = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(800, 800)).tolil()
    bend[0, 0] = -1
    bend = bend.tocsc() / h**2

    def passes(t, u):
        return u[0] - 1e6

    passes.terminal = True
    options = {"jac": lambda t, u: bend + sparse.diags_array(2 * u), "events": passes, "rtol": 1e-7}
    return (
        solve_ivp(lambda t, u: bend @ u + u * u, (0, 1), 10 * hump(x), "Radau", **options).t[-1]
        + 1e-6
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_blow_up_ends_its_own_member_at_its_time():
    heights = np.array([[0.1], [10.0]])
    with pytest.warns(jl.AccuracyWarning, match=r"blows up near t=.* member \[1\]") as caught:
        u = heat(
            lambda x: heights * hump(x),
            [0.05, 0.2, 1.0],
            forcing=lambda t, x, u: u[0] ** 2,
            tol=1e-7,
        )
    assert u.converged.tolist() == [[True] * 3, [True, False, False]]
    assert np.isnan(u[1, 1:](0.0)).all()
    named = float(str(caught[0].message).split("near t=")[1].split()[0])
    assert named == pytest.approx(end_by_differences(), rel=1e-3)


@pytest.mark.parametrize(
    ("u0", "options", "message"),
    [
        (hump, {"forcing": lambda t, x, u: jnp.log(0.5 - t) * u[0], "tol": 1e-3}, "past t=0.5"),
        (ROUGH, {"t": [0.0, 1.0], "tol": 1e-4}, "1 of 2 .* At t=0 .* rough"),
        (
            hump,
            {"forcing": lambda t, x, u: -900 * u[0], "steps": 2, "n": 32},
            "given steps may be too few",
        ),
        (hump, {"n": 8}, "more detail than one series.* given n=8"),
        (lambda x: 1 + 1e-9 * hump(x), {"far_field": 1.0}, "Rounding"),
        (jl.Samples([0, 1, 2], [1, 1, 1]), {"tol": 0.1}, "before u0 has died away"),
    ],
)
def test_a_warning_names_the_cause(u0, options, message):
    with pytest.warns(jl.AccuracyWarning, match=message):
        heat(u0, **{"t": 1.0} | options)


def test_the_work_has_a_limit(monkeypatch):
    monkeypatch.setattr(step_control, "WORK", 20)
    with pytest.warns(jl.AccuracyWarning, match="steps reach only t="):
        assert not heat(0.0, 1.0, bc=lambda t: jl.Dirichlet(2 + jnp.cos(1e7 * t))).converged


def test_a_start_that_jumps_is_right_at_time_0():
    u = heat(lambda x: 1.0 * (x < 1), [0.0, 1.0], tol=1e-6)
    assert_allclose(u[0](X + 0.1), X + 0.1 < 1, atol=1e-12)


@pytest.mark.slow
def test_a_stiff_reaction_takes_few_steps():
    def pulled(t, x, u):
        return 1e8 * (jnp.exp(-x * x / (1 + 4 * t)) / jnp.sqrt(1 + 4 * t) - u[0])

    u = heat(hump, 1.0, forcing=pulled, tol=1e-8)
    assert_allclose(u(X), gaussian(1.0, X), atol=1e-8)
    assert len(u.steps) < 30


@pytest.mark.slow
def test_times_do_not_force_steps():
    t = np.linspace(0, 1, 5000)
    u = heat(hump, t, forcing=lambda t, x, u: -u[0])
    assert_allclose(u(1.0), gaussian(t, 1.0) * np.exp(-t), atol=1e-10)
    assert len(u.steps) < 40


def test_a_plot_labels_each_time_once():
    ax = heat(0.0, [0.5, 1.0], bc=jl.Dirichlet([1.0, 2j])).plot(ax=plt.subplots()[1])
    assert [text.get_text() for text in ax.get_legend().texts] == ["t = 0.5", "t = 1"]
    assert len(ax.lines) == 8
    assert len({line.get_color() for line in ax.lines}) == 2
    plt.close("all")


def test_progress_shows_a_bar(capsys):
    STEPPED["a ramp"].solve(tol=1e-3)
    assert not capsys.readouterr().err
    STEPPED["a ramp"].solve(tol=1e-3, progress=True)
    assert "evolve: 100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32():
    for case in (EXACT_IN_TIME[k] for k in ("hot wall", "a solute", "a box")):
        assert case.errors(case.solve()).max() < 1e-5
    for case in (STEPPED[k] for k in ("Burgers", "a wall that jumps")):
        assert (u := case.solve())(1.0).dtype == np.float32
        assert case.errors(u).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"t": -1.0}, ValueError, "t=-1.0 is negative"),
        ({"t": [1.0, 0.5]}, ValueError, r"t=0.5 \(at index 1\) .* sort t"),
        ({"t": [[1.0]]}, ValueError, "t has shape"),
        ({"t": []}, ValueError, "t has shape"),
        ({"t": np.inf}, ValueError, "t=inf"),
        ({"t": pd.to_timedelta([1], "h")}, TypeError, "dates or durations"),
        ({"operator": jl.Transport(diffusion=-1 + 1j)}, ValueError, "diffusion=.* negative real"),
        ({"operator": jl.Transport(diffusion=lambda x: 3 - x)}, ValueError, "diffusion=.* at x=3"),
        ({"operator": jl.Transport(drift=lambda x: np.log(x - 1))}, ValueError, "drift is nan"),
        ({"operator": jl.Transport(drift=np.ones(5))}, TypeError, "drift is an array"),
        ({"operator": jl.Elliptic(1, 0, 1)}, ValueError, "has order 4"),
        ({"u0": 1.0}, ValueError, "u0 does not tend to far_field"),
        ({"u0": np.ones(5)}, TypeError, "u0 is an array"),
        ({"u0": lambda x: np.sqrt(x - 1) * hump(x)}, ValueError, "u0 is nan"),
        ({"forcing": lambda t, x, u: x}, ValueError, "grows without bound, so subtract"),
        ({"order": 3}, TypeError, "order=3 is that of an equation"),
        ({"forcing": 1.0}, TypeError, "forcing=1.0 is not callable"),
        ({"forcing": lambda t, x, u: u}, ValueError, "forcing returns shape"),
        ({"forcing": lambda t, x, u: u[2]}, ValueError, "put u'' in the operator"),
        ({"forcing": lambda t, x, u: np.exp(-x)}, TypeError, "forcing .* jax.numpy"),
        ({"bc": None}, TypeError, "there is a wall"),
        ({"bc": jl.Dirichlet(0, 0)}, ValueError, "2 wall condition"),
        ({"bc": lambda t: t}, TypeError, "not a wall condition"),
        ({"bc": lambda t: jl.Dirichlet(np.sin(t))}, TypeError, "bc .* jax.numpy"),
        ({"bc": jl.Dirichlet([1, 2]), "gamma": [1, 2, 3]}, ValueError, "do not broadcast"),
        ({"start": -np.inf}, ValueError, "pass bc=None"),
        ({"forcing": advect, "steps": 0}, ValueError, "steps=0"),
        ({"n": 1001}, ValueError, "n=1001"),
        ({"gamma": np.ones(10**4), "t": np.arange(1e3)}, ValueError, "too large"),
    ],
)
def test_bad_input(options, error, message):
    defaults = {"u0": hump, "t": 1.0, "bc": SEALED} | (
        {} if "operator" in options else {"gamma": 0}
    )
    with pytest.raises(error, match=message):
        jl.evolve(**defaults | options)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_larger_batch_needs_no_larger_basis():
    def cooled(count):
        rates = np.linspace(1, 3, count)[:, None]
        u = jl.evolve(lambda x: np.exp(-rates * x * x), 1.0, gamma=0.0, bc=SEALED)
        assert_allclose(u(0.0), (1 + 4 * rates[:, 0]) ** -0.5, rtol=1e-10)
        return u

    assert cooled(4000).n <= cooled(3000).n


def test_given_steps_that_pass_over_a_pulse_do_not_converge():
    def bc(t):
        return jl.Neumann(jnp.where(abs(t - 0.4321) < 1e-5, -5e4, 0.0))

    with pytest.warns(jl.AccuracyWarning, match="The given steps may be too few"):
        u = jl.evolve(lambda x: jnp.exp(-x * x), 1.0, gamma=0.0, bc=bc, steps=16, n=48, tol=1e-6)
    assert np.isnan(u(0.0))


def test_a_state_that_relaxes_to_its_far_field_is_that_and_not_nan():
    def relaxing(t, x, u, ut):
        return ut - u[2] - 8 * (u[0] - u[0] ** 3)

    def dip(x):
        return 1 - 0.2 * jnp.exp(-x * x)

    u = jl.evolve(dip, 4.0, equation=relaxing, bc=jl.Neumann(0.0), far_field=1.0, tol=1e-4)
    assert u.converged
    assert_allclose(u(np.array([0.0, 1.0])), 1, rtol=1e-13)


def test_a_signal_of_a_few_hundred_roundings_of_the_far_field_is_judged_by_itself():
    warmer = jl.Dirichlet(300 + 4e-11)
    with pytest.warns(jl.AccuracyWarning):
        u = jl.evolve(300.0, 1.0, gamma=0.0, bc=warmer, far_field=300.0, n=4, beta=40.0)
    assert np.isnan(u(0.5))
