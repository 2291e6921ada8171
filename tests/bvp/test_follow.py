import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.bvp.branches import CASES, decay, falkner_skan
from tests.modes.catalogue import sech2

pytestmark = pytest.mark.slow

SOLITON = CASES["a soliton at a wall"]


@pytest.mark.parametrize("name", CASES)
def test_a_branch_with_nothing_given(name):
    branch = (case := CASES[name]).follow()
    assert branch.converged.all()
    assert case.end in branch.end
    assert_allclose(branch.folds.values, case.folds, rtol=1e-10)
    assert_allclose(branch.values[-1], case.last, rtol=1e-10)
    misses = list(map(case.miss, np.asarray(branch.values), branch.solutions))
    assert_allclose(misses, 0, atol=1e-9)


def test_falkner_and_skan():
    branch = falkner_skan(stop=lambda b, u: u.parameters < -5)
    assert "stop was true" in branch.end
    assert branch.parameters[-1] < -5 < branch.parameters[-2]
    assert_allclose(branch.folds.values, [-0.198837735047], atol=1e-12)
    assert abs(branch.folds.solutions[0].derivative(2)(0.0)) < 1e-10
    shears = [u.derivative(2)(0.0) for u in branch.at(-0.1)]
    assert_allclose(shears, [0.319270, -0.140546], atol=1e-6)


def test_at_gives_every_solution_in_order():
    branch = CASES["two folds"].follow()
    fold = float(branch.folds.values[0])
    for s in -2.0, 0.1, fold - 1e-8, 1.0, 2.0:
        roots = np.roots([1, 0, -1, -s])
        exact = np.sort(roots[abs(roots.imag) < 1e-12].real)
        assert_allclose([u(0.0) for u in branch.at(s)], exact, rtol=1e-9)
    assert [len(branch.at(s)) for s in (fold, 2.5)] == [2, 0]
    assert len(CASES["closed"].follow().at(0.0)) == 2


@settings(max_examples=6, phases=[Phase.generate])
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-6, 6))
def test_a_fold_follows_a_change_of_units(a, b, c):
    length, height, unit = 10.0 ** np.array([a, b, c])
    branch = jl.follow(
        lambda x, u, s: length**2 * u[2] - u[0] + u[0] ** 2 / height,
        lambda u, s: length * u[1] / height + s / unit,
        span=(0, np.inf),
    )
    assert_allclose(branch.folds.values, [unit / 3**0.5], rtol=1e-10)


def soliton(k):
    """Its fold is at s = k³/√3, where u(0) = k². Below that u(0)² (k² − 2u(0)/3) = s²."""
    return jl.follow(lambda x, u, s: u[2] - k**2 * u[0] + u[0] ** 2, SOLITON.bc, span=(0, 100))


@pytest.mark.thorough
def test_gradients_of_a_fold_and_at_a_given_s():
    def readings(k, s):
        branch = soliton(k)
        first, second = (u(0.0) for u in branch.at(s))
        tip = branch.folds.solutions[0](0.0)
        return jnp.stack([branch.folds.values[0], tip, first, second, branch.solutions[1](0.0)])

    k, s = 1.2, 0.5
    by_k, by_s = jax.jacrev(readings, (0, 1))(k, s)
    a = np.sort(np.roots([-2 / 3, k * k, 0, -s * s]))[1:]
    assert_allclose(by_k[:4], [3**0.5 * k * k, 2 * k, *(k * a / (a - k * k))], rtol=1e-8)
    assert_allclose(by_s[:4], [0, 0, *(s / a / (k * k - a))], rtol=1e-8)
    assert np.isnan(by_k[4])


@pytest.mark.exhaustive
def test_second_derivative_of_a_fold():
    bend = jax.grad(jax.grad(lambda k: soliton(k).folds.values[0]))(1.2)
    assert_allclose(bend, 12**0.5 * 1.2, rtol=1e-7)


@pytest.mark.exhaustive
def test_gradient_of_a_fold_on_the_whole_line_with_pieces():
    """u = a sech² x, with a − k a² = s."""

    def fold(k):
        def equation(x, u, s):
            return u[2] - (4 - 5 * sech2(x)) * u[0] + k * u[0] ** 2 + s * sech2(x) ** 2

        options = {"start": -np.inf, "breakpoints": [1.0, 3.0], "stop": lambda s, u: u(0.0) > 0.6}
        tip = jl.follow(equation, span=(0, 1), **options).folds
        return jnp.stack([tip.values[0], tip.solutions[0](0.0)])

    assert_allclose(jax.jacfwd(fold)(1.0), [-1 / 4, -1 / 2], rtol=1e-8)


def test_a_branch_pickles_and_plots():
    branch = pickle.loads(pickle.dumps(SOLITON.follow()))
    assert "converged=" in repr(branch)
    curve, dots = branch.plot(lambda u: u(0.0), ax=Figure().subplots()).lines
    assert_allclose(curve.get_ydata()[[0, -1]], [0, 1.5], atol=1e-9)
    assert_allclose(dots.get_xydata(), [[3**-0.5, 1]], rtol=1e-9)
    for measure in None, lambda s, u: s + u(0.0):
        assert_allclose(branch.plot(measure, ax=Figure().subplots()).lines[0].get_ydata()[-1], 1.5)
    with pytest.raises(ValueError, match="at needs the equation"):
        branch.at(0.1)


def test_a_film_that_the_first_s_hides():
    def equation(x, u, s):
        return u[0] - u[2] - s * ((x > 300) & (x < 301))

    branch = jl.follow(equation, jl.Dirichlet(1.0), span=(0, 1))
    assert_allclose(branch.solutions[-1](300.5), 1 - np.exp(-0.5), rtol=1e-9)


def test_a_branch_that_vanishes_ends_there():
    with pytest.warns(jl.AccuracyWarning, match="could not go on"):
        branch = jl.follow(decay, lambda u, s: u[0] - 1 - jnp.sqrt(s), span=(1, -1))
    assert "could not go on" in branch.end
    assert branch.converged.all()
    assert 0 <= branch.values[-1] < 1e-3


def test_max_points_warns():
    with pytest.warns(jl.AccuracyWarning, match="max_points=3"):
        assert len(SOLITON.follow(max_points=3)) == 3


def test_a_given_n_is_kept_and_its_misses_are_flagged():
    with pytest.warns(jl.AccuracyWarning, match="missed tol=1e-10 at"):
        branch = SOLITON.follow(n=24)
    assert {u.n for u in branch.solutions} == {24}
    assert not branch.converged.all()
    assert_allclose(branch.folds.values, [3**-0.5], rtol=1e-5)


@pytest.mark.usefixtures("float32")
def test_float32():
    branch = SOLITON.follow()
    assert branch.values.dtype == branch.at(0.3)[1](0.0).dtype == np.float32
    assert_allclose(branch.folds.values, [3**-0.5], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"span": (0, 0)}, ValueError, r"span=\(0, 0\)"),
        ({"span": 1.0}, ValueError, "span=1.0"),
        ({"span": (0, np.nan)}, ValueError, "span="),
        ({"span": (0, 1, 2)}, ValueError, "both ends on one side"),
        ({"span": (1, 2)}, ValueError, "span begins at s=1, where no solution.*Newton"),
        ({"bc": jl.Dirichlet(1.0)}, ValueError, "do not depend on s"),
        ({"bc": lambda u: u[0]}, TypeError, r"bc.*\(u, s\)"),
        ({"equation": lambda x, u: u[2]}, TypeError, r"\(x, u, s\)"),
        ({"stop": 3.0}, TypeError, "stop=3.0"),
        ({"max_points": 0}, ValueError, "max_points=0"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        jl.follow(**{"equation": SOLITON.equation, "bc": SOLITON.bc, "span": (0, 1)} | options)


def test_jit_is_refused():
    with pytest.raises(TypeError, match="follow cannot run under jit"):
        jax.jit(lambda k: soliton(k).values)(1.0)
