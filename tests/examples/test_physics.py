"""The examples of `solve_bvp` and `eigensolve`, at their quick size."""

import pytest

from tests.examples.running import figures_of

pytestmark = pytest.mark.slow


def test_boundary_layers(tmp_path):
    found = figures_of("boundary_layers", tmp_path)
    assert found["blasius shear"] == pytest.approx(0.3320573362151963 * 2**0.5, abs=1e-10)
    assert found["largest error"] < 1e-9


def test_rotating_disk(tmp_path):
    found = figures_of("rotating_disk", tmp_path)
    assert found["inflow"] == pytest.approx(0.8844741102, abs=1e-9)
    assert found["largest error"] < 1e-9


def test_double_layer(tmp_path):
    found = figures_of("double_layer", tmp_path)
    assert max(found["solution error"], found["gradient error"]) < 1e-9


def test_a_potential_is_fitted_to_its_levels(tmp_path):
    found = figures_of("fit_potential", tmp_path)
    assert found == pytest.approx({"depth": 60.0, "steepness": 0.9}, rel=1e-5)
