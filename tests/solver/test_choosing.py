"""`choose_solver`, judged by closed forms on members that it has not seen."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.special import iv

import jaxlag as jl
from benchmarks.contenders import jaxlag_grid, workload
from benchmarks.random_fields import GRID, gaussian, matern
from tests.solver.operators import CASES

pytestmark = pytest.mark.slow

X = np.concatenate([[0], np.geomspace(1e-4, 3e3, 600)])
ZERO = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}


def error(solver, f, exact):
    return (abs(np.asarray(solver(f)(X)) - exact).max(-1) / abs(exact).max(-1)).max()


def decays(rates):
    r = np.asarray(rates)[:, None]
    return lambda x: np.exp(-r * x), (np.exp(-X) - np.exp(-r * X)) / (r * r - 1)


@pytest.mark.thorough
def test_four_decades_of_rates_from_24_examples():
    solver = jl.choose_solver(decays(np.geomspace(0.01, 100, 24))[0], **ZERO, tol=1e-7)
    assert error(solver, *decays(10 ** np.random.default_rng(0).uniform(-2, 2, 1000))) < 1e-7


def test_it_spends_little_more_than_the_tolerance_needs():
    f, exact = decays(np.linspace(1.5, 6, 12))
    solver = jl.choose_solver(f, **ZERO, tol=1e-8)
    assert 1e-11 < error(solver, f, exact) < 1e-8
    fewer = int(0.75 * solver.num_samples)
    assert error(solver.replace(num_samples=fewer, check=False), f, exact) > 1e-8 / 3
    # Nor is there a β at which the paper's own nodes are that few.
    for beta in np.geomspace(1, 20, 20):
        assert error(jl.Solver(**ZERO, n=fewer // 2, beta=beta, check=False), f, exact) > 1e-8


def test_one_hard_member_among_hundreds_is_not_overlooked():
    rates = np.linspace(1.5, 3, 300)
    rates[137] = 0.2
    f, exact = decays(rates)
    assert error(jl.choose_solver(f, **ZERO, tol=1e-6), f, exact) < 1e-6


@pytest.mark.parametrize(("centre", "tol"), [(25, 1e-6), (100, 1e-5)])
@pytest.mark.thorough
def test_a_narrow_bump_far_from_the_wall(centre, tol):
    def f(x):
        return (3 - 4 * (x - centre) ** 2) * np.exp(-((x - centre) ** 2))

    x = np.linspace(0, 2 * centre, 4000)
    u = np.asarray(jl.choose_solver(f, **ZERO, tol=tol)(f)(x))
    assert abs(u - np.exp(-((x - centre) ** 2))).max() < tol / 2.5


@pytest.mark.thorough
def test_a_transport_for_each_member():
    case = CASES["soil"].scaled(np.linspace(0, 1, 4))
    solver = jl.choose_solver(case.f, operator=case.operator, bc=jl.Dirichlet(1.0), tol=1e-8)
    assert error(solver, case.f, case.exact(X)) < 1e-8
    other = CASES["soil"].scaled([0.1, 0.5, 0.8, 0.9])
    assert error(solver.replace(operator=other.operator), other.f, other.exact(X)) < 1e-8


@pytest.mark.usefixtures("float32")
def test_a_beam_in_float32_with_a_batch_of_walls():
    walls = np.array([[1.0], [-3.0]], np.float32)
    bc = jl.LinearConditions([[1, 0], [0, 1]], [walls[:, 0], -walls[:, 0]])
    solver = jl.choose_solver(0.0, operator=jl.Elliptic(4.0, 0.0, 1.0), bc=bc)
    assert solver.beta.dtype == np.float32
    assert error(solver, 0.0, walls * np.exp(-X) * np.cos(X)) < 1e-5


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x: 1.0 * (x < 2), r"jump or a kink near x=2,.*jl\.solve"),
        (lambda x: 1 / (1 + x), r"slow decay.*jl\.solve"),
    ],
    ids=["jump", "power law"],
)
@pytest.mark.thorough
def test_a_miss_names_its_cause_and_returns_the_best(f, cause):
    with pytest.warns(jl.AccuracyWarning, match=cause):
        solver = jl.choose_solver(f, **ZERO, check=False)
    exact = np.asarray(jl.solve(f, **ZERO, tol=1e-6)(X[:400]))
    assert abs(np.asarray(solver(f)(X[:400])) - exact).max() < 0.05


@pytest.mark.thorough
def test_it_names_a_singular_wall_and_a_solution_that_does_not_decay():
    with pytest.warns(jl.AccuracyWarning, match=r"singular at the wall.*jl\.solve"):
        jl.choose_solver(lambda x: np.exp(-x) / np.sqrt(x), **ZERO)
    with pytest.warns(jl.AccuracyWarning, match=r"u need not decay.*jl\.solve"):
        jl.choose_solver(lambda x: np.exp(-x), operator=jl.Elliptic(0, 1, 1), bc=jl.Dirichlet(0, 0))


def test_a_faint_thin_layer_does_not_hide_the_rest_of_f():
    def f(x):
        return np.exp(-2 * x) + np.exp(-1e7 * x)

    assert error(jl.choose_solver(f, **ZERO, tol=1e-6), f, decays([2.0, 1e7])[1].sum(0)) < 1e-6


def test_a_diffusion_that_overflows_at_the_nodes_of_a_small_beta():
    def f(x):
        return -np.exp(-x / 2) / 2

    steep = jl.Transport(diffusion=lambda x: np.exp(x / 2))
    solver = jl.choose_solver(f, operator=steep, bc=jl.Dirichlet(1.0), tol=1e-6)
    assert error(solver, f, np.exp(-X)) < 1e-6


@pytest.mark.parametrize("f", [1.0, np.sin, lambda x: x])
def test_a_forcing_that_does_not_decay_is_refused(f):
    with pytest.raises(ValueError, match=r"f does not decay.*(jl\.solve|subtract its asymptote)"):
        jl.choose_solver(f, **ZERO)


def test_other_bad_input():
    with pytest.raises(TypeError, match=r"f is an array.*pass that as inputs"):
        jl.choose_solver(np.ones(9), **ZERO)
    with pytest.raises(ValueError, match="20000 examples"):
        jl.choose_solver(np.zeros((20000, 1)), **ZERO)
    with pytest.raises(ValueError, match="tol=0"):
        jl.choose_solver(0.0, **ZERO, tol=0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda g: jl.choose_solver(0.0, gamma=g, bc=jl.Dirichlet(1.0)))(1.0)
    with pytest.raises(ValueError, match="run over the 256 points"):
        jl.choose_solver(np.ones(9), **ZERO, inputs=GRID)
    with pytest.raises(ValueError, match=r"f is nan at x=16\b"):
        jl.choose_solver(np.where(GRID == 16, np.nan, 0), **ZERO, inputs=GRID)
    with pytest.raises(ValueError, match=r"start=-inf.*jl\.solve"):
        jl.choose_solver(0.0, **ZERO, start=-np.inf)


def test_it_compiles_nothing_and_can_show_its_progress(compilations, capsys):
    f = decays([1.5, 3.0])[0]
    assert compilations(lambda: jl.choose_solver(f, **ZERO, tol=1e-6)) == 0
    assert capsys.readouterr().err == ""
    assert jl.choose_solver(f, **ZERO, tol=1e-6, progress=True).tol == 1e-6
    assert "choose_solver" in capsys.readouterr().err


def test_the_main_job_takes_few_samples():
    """Release 0.2.0 took 62."""
    solver, (a, w) = jaxlag_grid.chosen(1e-10), workload.parameters(500)
    assert solver.num_samples <= 62
    with jax.numpy_rank_promotion("allow"):
        values = solver.at(workload.POINTS)(workload.forcing(a, w, np.asarray(solver.nodes)))
    assert workload.error(a, w, values) < 1e-10


def by_greens_function(f, x):
    """u at the increasing points x, by Gauss's rule on each cell. f has to be smooth in those."""
    s, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(x)[:, None] / 2
    y, weights = (x[:-1, None] + half * (1 + s)).ravel(), (half * weights).ravel()[:, None]
    green = np.exp(-abs(y[:, None] - x)) - np.exp(-y[:, None] - x)
    return f(y) @ (weights * green / 2)


def certifies(true, estimate, tol):
    assert (true < tol / 3).mean() > 0.8
    assert (estimate[true < tol / 3] <= tol).mean() >= 0.95
    assert (estimate[true > 10 * tol] > tol).all()


@pytest.mark.parametrize("length", [0.5, pytest.param(0.2, marks=pytest.mark.thorough)])
def test_its_error_certifies_a_data_set_of_smooth_fields(length):
    solver, x = jl.choose_solver(gaussian(length, 32), **ZERO, tol=1e-8), np.linspace(0, 24, 601)
    usual, rougher = gaussian(length, 2000, 1), gaussian(0.7 * length, 200, 2)

    def f(x):
        return np.vstack([usual(x), rougher(x)])

    samples, exact = f(np.asarray(solver.nodes)), by_greens_function(f, x)
    values = np.asarray(solver.replace(check=False).at(x)(samples))
    true = abs(values - exact).max(-1) / abs(exact).max(-1)
    assert (true > 1e-7).sum() > 100
    certifies(true, np.asarray(solver.error(samples)), 1e-8)
    solver.at(x)(usual)  # which warns of none of them


@pytest.mark.parametrize(
    ("tol", "outliers"), [(1e-6, 100), pytest.param(1e-8, 0, marks=pytest.mark.thorough)]
)
def test_its_error_certifies_a_data_set_of_rough_fields(tol, outliers):
    order = np.random.default_rng(0).permutation(len(GRID))
    solver = jl.choose_solver(matern(32)[:, order], **ZERO, tol=tol, inputs=pd.Series(GRID[order]))
    noise = np.random.default_rng(2).normal(size=(outliers, len(GRID))) * (GRID < 12)
    rows, x = np.vstack([matern(1000, 1), noise]), np.linspace(0, 32, 1021)
    spline = CubicSpline(GRID, rows, axis=1, bc_type=[(1, slope(rows, end)) for end in (0, -1)])
    exact = by_greens_function(lambda y: spline(y) * (y < GRID[-1]), x)
    on_grid = solver.replace(check=False).at(x, inputs=GRID)
    true = abs(np.asarray(on_grid(rows)) - exact).max(-1) / abs(exact).max(-1)
    assert (true > 10 * tol).sum() >= outliers / 2
    certifies(true, np.asarray(on_grid.error(rows)), tol)
    certifies(true, np.asarray(solver.error(jl.Samples(GRID, rows))), tol)


def slope(rows, end):
    """That of the cubic through the four points at one end of the grid."""
    near = np.s_[:4] if end == 0 else np.s_[-4:]
    return np.polyfit(GRID[near] - GRID[end], rows[:, near].T, 3)[2]


@pytest.mark.thorough
def test_it_tells_rough_data_from_scales_that_are_far_apart():
    noise = np.random.default_rng(0).normal(size=(4, len(GRID)))
    with pytest.warns(jl.AccuracyWarning, match="data are too rough"):
        jl.choose_solver(jl.Samples(GRID, noise), **ZERO)
    with pytest.warns(jl.AccuracyWarning, match="scales are too far apart"):
        jl.choose_solver(decays([1e-4, 1e3])[0], **ZERO)


def test_a_wall_that_is_not_at_0():
    """−(r²u′)′ + r²u = 0 outside a sphere of radius 2, and a forcing from a grid."""
    r, sphere = 2 + X[:400], jl.Transport(diffusion=np.square, reaction=np.square)
    solver = jl.choose_solver(0.0, operator=sphere, bc=jl.Dirichlet(1.0), start=2.0, tol=1e-8)
    assert_allclose(solver(0.0)(r), 2 * np.exp(2 - r) / r, atol=1e-8)
    grid = np.linspace(2, 14, 601)
    solver = jl.choose_solver(np.exp(4 - 2 * grid), **ZERO, inputs=grid, start=2.0, tol=1e-7)
    values = solver.at(r, inputs=grid)(np.exp(4 - 2 * grid))
    assert_allclose(values, decays([2.0])[1][0, :400], atol=1e-7)


def test_a_diffusion_that_grows_for_ever():
    """With a = e^(x/10), u is a multiple of z I₁(z), for z = 20 e^(−x/20)."""
    operator = jl.Transport(diffusion=lambda x: np.exp(x / 10), reaction=1.0)
    solver = jl.choose_solver(0.0, operator=operator, bc=jl.Dirichlet(1.0), tol=1e-4)
    z = 20 * np.exp(-(x := np.linspace(0, 20, 41)) / 20)
    assert abs(solver(0.0)(x) - z * iv(1, z) / (20 * iv(1, 20))).max() < 1e-4


def test_it_warns_of_a_feature_too_narrow_for_its_samples():
    with pytest.warns(jl.AccuracyWarning, match=r"narrow feature near \|x\|=7.*jl\.solve"):
        jl.choose_solver(lambda x: np.exp(-x) + 1e3 * ((x > 7) & (x < 7.00001)), **ZERO)


def test_a_coefficient_at_the_nodes_of_a_chosen_solver_is_not_cut_short():
    """u is e^(−x). An f of 0 needs no samples, but the coefficients do."""

    def operator(decay):
        return jl.Transport(diffusion=decay(1, 1), reaction=decay(1, 2))

    varying = operator(lambda a, b: lambda x: a + b * np.exp(-x))
    solver = jl.choose_solver(0.0, operator=varying, bc=jl.Neumann(-1.0), tol=1e-8)
    at_nodes = operator(lambda a, b: a + b * np.exp(-np.asarray(solver.nodes)))
    assert abs(solver.replace(operator=at_nodes)(0.0)(1.0) - np.exp(-1)) < 1e-8
