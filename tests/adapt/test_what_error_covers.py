"""`error` covers all that is returned: cancellation, range, the limit and the integral."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.flagging import flagged_if_missed

X = np.array([0.0, 0.3, 0.99, 1.01, 2.0, 5.0])


def relative(found, exact):
    return abs(np.asarray(found, float) - exact).max() / abs(exact).max()


@pytest.mark.parametrize(
    "sources",
    [
        [(1.0, 1.0), (1 + 1e-8, -1.0)],
        [(1.0, 1e6), (1 + 1e-12, -1e6)],
        [(1 - 1e-4, 1.0), (1.0, -2.0), (1 + 1e-4, 1.0)],
    ],
    ids=["dipole", "close dipole", "quadrupole"],
)
def test_point_sources_that_cancel(sources):
    def exact(x):
        with mpmath.workdps(40):
            x = mpmath.mpf(x)
            return float(
                sum(q * mpmath.cosh(min(x, s)) / mpmath.exp(max(x, s)) for s, q in sources)
            )

    u = flagged_if_missed(jl.solve, 0.0, gamma=1.0, bc=jl.Neumann(0.0), point_sources=sources)
    values = np.array([exact(x) for x in np.append(X, 1.0)])
    assert relative(u(np.append(X, 1.0)), values) <= u.error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("door", ["solve", "solve_bvp"])
@pytest.mark.parametrize(
    ("double", "amplitude"), [(False, 1e-36), (False, 1e-28), (False, 1e37), (True, 1e-305)]
)
def test_amplitudes_near_the_ends_of_the_dtype(door, double, amplitude):
    def f(x):
        return amplitude * jnp.exp(-x)

    with jax.enable_x64(double):
        if door == "solve":
            u = flagged_if_missed(jl.solve, f, gamma=1.0, bc=jl.Dirichlet(0.0), check=False)
        else:
            u = flagged_if_missed(
                jl.solve_bvp, lambda x, u: u[0] - u[2] - f(x), jl.Dirichlet(0.0), check=False
            )
        error = relative(u(X), amplitude * X * np.exp(-X) / 2)
    assert u.converged or amplitude != 1e-28
    assert error < 0.5
    assert error <= u.error


def test_a_solution_that_overflows_is_flagged(float32):
    with pytest.warns(jl.AccuracyWarning, match="range of float32: change their unit"):
        u = jl.solve(lambda x: 1e30 * np.exp(-x / 1e6), gamma=1e-12, bc=jl.Dirichlet(0.0))
    assert not u.converged


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.2, 0.4, 0.6, 1.5])
def test_the_limit_at_gamma_zero(power):
    def f(x):  # u = 1 − (1 + x)^(−power)
        return power * (power + 1) * (1 + x) ** (-2 - power)

    u = flagged_if_missed(jl.solve, f, gamma=0.0, bc=jl.Dirichlet(0.0))
    assert abs(u(np.inf) - 1) <= u.error < 1e-2
    assert u.converged or power < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("power", [2.0, 1.5, 1.1, 3.0])
def test_the_integral_of_a_power_law(power):
    """With a sealed wall and γ = 1, ∫ u = ∫ f."""
    u = jl.solve(lambda x: x**-power, gamma=1.0, bc=jl.Neumann(0.0), start=1.0)
    assert abs(u.integral() * (power - 1) - 1) <= u.error <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.0, 0.75])
def test_an_integral_that_diverges_is_infinite(power):
    u = jl.solve(lambda x: -(x**-power), gamma=1.0, bc=jl.Neumann(0.0), start=1.0)
    assert u.integral() == -np.inf


def test_the_integral_of_a_slow_tail_in_one_series():
    def equation(x, u):  # u = (1 + x)^(−3)
        return u[2] - 12 * u[0] / (1 + x) ** 2

    u = flagged_if_missed(jl.solve_bvp, equation, jl.Dirichlet(1.0), tol=1e-4)
    assert abs(2 * u.integral() - 1) <= u.error < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "solved",
    [
        lambda: jl.solve(lambda x: 1 / (1 + x), gamma=1.0, bc=jl.Dirichlet(0.0)),
        lambda: jl.solve(lambda x: np.exp(-x / 1e4), gamma=1e4, bc=jl.Dirichlet(0.0)),
        lambda: jl.solve(lambda x: np.exp(-x / 1e4), gamma=1e-8, bc=jl.Dirichlet(0), breakpoints=1),
    ],
    ids=["slow tail", "thin layer", "short piece"],
)
def test_nothing_is_evaluated_far_behind_the_wall(solved):
    u = solved()
    with pytest.raises(ValueError, match=r"x=-5\.0 lies before start"):
        u(-5.0)
    assert np.isnan(jax.jit(lambda u: u(-5.0))(u))
    assert_allclose(u(-1e-9), -1e-9 * u.derivative()(0.0), rtol=1e-3)


@pytest.mark.parametrize("wall", [jl.Dirichlet, jl.Neumann, lambda eta: jl.Robin(0.0, eta)])
def test_a_traced_wall_value_other_than_zero_has_no_states(wall):
    def level(value):
        states = jl.eigensolve(lambda x: x * x, bc=wall(value), n=24, beta=12.0)
        return states.values[0], states.converged[0]

    levels, converged = jax.jit(jax.vmap(level))(np.array([0.0, 1.0]))
    assert_allclose(levels, [3 if wall is jl.Dirichlet else 1, np.nan], rtol=1e-6)
    assert not converged[1]
