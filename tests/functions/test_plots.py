import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.mark.parametrize("length", [1e-9, 1e4])
def test_the_range_follows_the_solution(length, ax):
    gamma = length**-2
    u = jl.solve(5 * gamma, gamma=gamma, bc=jl.Dirichlet([6, 7]), far_field=5, start=length)
    assert u.plot(ax=ax, linewidth=3) is ax
    x, y = ax.lines[1].get_data()
    assert len(ax.lines) == 2
    assert x[0] == length
    assert 5 < x[-1] / length < 12
    assert_allclose(y, 5 + 2 * np.exp(1 - x / length))


def test_a_complex_expansion_on_the_current_axes(ax):
    jl.Expansion([1 + 2j], beta=2.0).plot([0.0, 1.0])
    assert_allclose([line.get_ydata() for line in ax.lines], np.outer([1, 2], [1, 1 / np.e]))


def test_coefficients(ax):
    jl.Expansion([1.0, -0.1], beta=1.0).plot_coefficients(ax=ax)
    assert ax.get_yscale() == "log"
    assert_allclose(ax.lines[0].get_ydata(), [1.0, 0.1])


@pytest.mark.slow
def test_the_history_of_tuning(ax):
    tuning = jl.tune_beta(
        jl.Solver(gamma=1, bc=jl.Dirichlet(1), n=2, beta=1), 0, steps=3, search=False
    )
    assert_allclose(tuning.plot(ax=ax).lines[0].get_ydata(), tuning.history.residual)
    assert "steps=3" in repr(tuning)
