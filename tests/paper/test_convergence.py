import errors
import numpy as np
import pytest
from families import FAMILIES, POWERS
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import jaxlag as jl

BY_NAME = {family.name: family for family in FAMILIES}
DEGREES = (128, 256, 512)
H = np.array(POWERS)

# The exponents of βN that section 5 states, for the L², H¹ and weighted L² errors.
PREDICTED = {
    "dirichlet_algebraic": [1.5 - H, 1.5 - H, 1 - H],
    "dirichlet_oscillating": [0.5 - H, 0.5 - H, -H],
    "robin_oscillating": [0.5 - H, 0.5 - H, -H],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PREDICTED)
def test_algebraic_slopes_are_those_that_the_paper_predicts(name):
    family = BY_NAME[name]
    measured = np.array([errors.measure(family, n) for n in DEGREES])
    # Two-sided, since a slope far better than the sharp rate would mean a wrong norm.
    assert_allclose(errors.fitted_slopes(DEGREES, measured), PREDICTED[name], atol=0.3, rtol=0)
    assert_allclose(family.predicted_slopes(), PREDICTED[name])


@pytest.mark.parametrize("family", FAMILIES, ids=BY_NAME)
def test_exact_solutions_meet_the_papers_wall_conditions(family):
    u, slope, _ = errors.sample(family, np.zeros(1))
    if family.wall == "Dirichlet":
        assert_allclose(u, 1, rtol=1e-14)
    else:
        assert_allclose(slope, u, rtol=1e-14)


def test_the_fine_rule_integrates_slow_decay_and_oscillation():
    x, weights = errors.fine_rule()
    assert_allclose(weights @ (1 + x) ** -2, 1, rtol=1e-12)
    assert_allclose(weights @ (np.exp(-x / 20) * np.sin(4 * x)), 4 / (16 + 1 / 400), rtol=1e-10)


@pytest.mark.slow
def test_the_three_norms_against_a_closed_form_forcing_and_simpsons_rule():
    """The slopes cannot tell the H¹ norm from the L² norm, nor one weight from the other."""
    z = -1 + 2j  # u = Re (1 − i) e^(zx) = e^(−x) (sin 2x + cos 2x)
    solver = jl.Solver(gamma=1.0, bc=jl.Robin(1.0, 0.0), n=16, beta=4.0)
    u_n = solver(lambda x: ((1 - 1j) * (1 - z**2) * np.exp(z * x)).real)
    x = np.linspace(0, 40, 40_001)
    wave = (1 - 1j) * np.exp(z * x)
    error, slope = wave.real - u_n(x), (z * wave).real - u_n.derivative()(x)
    expected = np.sqrt(simpson([error**2, error**2 + slope**2, error**2 / (1 + x)], x=x))
    for discrete in (True, False):
        measured = errors.measure(BY_NAME["robin_exponential"], 16, discrete=discrete)
        assert_allclose(measured[:, -1], expected, rtol=1e-5)
