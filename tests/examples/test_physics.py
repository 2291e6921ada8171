"""The examples of `solve_bvp`, `evolve` and the eigenproblems, at their quick size."""

import pytest

from tests.examples.running import figures_of

pytestmark = pytest.mark.slow


@pytest.mark.thorough
def test_boundary_layers(tmp_path):
    found = figures_of("boundary_layers", tmp_path)
    assert found["blasius shear"] == pytest.approx(0.3320573362151963 * 2**0.5, abs=1e-10)
    assert found["largest error"] < 1e-9


def test_rotating_disk(tmp_path):
    found = figures_of("rotating_disk", tmp_path)
    assert found["inflow"] == pytest.approx(0.8844741102, abs=1e-9)
    assert found["largest error"] < 1e-9


@pytest.mark.thorough
def test_double_layer(tmp_path):
    found = figures_of("double_layer", tmp_path)
    assert max(found["solution error"], found["gradient error"]) < 1e-9


@pytest.mark.thorough
def test_a_potential_is_fitted_to_its_levels(tmp_path):
    found = figures_of("fit_potential", tmp_path)
    assert found == pytest.approx({"depth": 60.0, "steepness": 0.9}, rel=1e-5)


def test_thomas_fermi(tmp_path):
    found = figures_of("thomas_fermi", tmp_path)
    assert found["slope"] == pytest.approx(-1.588071022611375, abs=1e-10)
    assert found["electrons"] == pytest.approx(1, abs=1e-9)


@pytest.mark.thorough
def test_vacuum_bounce(tmp_path):
    found = figures_of("vacuum_bounce", tmp_path)
    assert found["centre"] == pytest.approx(2.411869295083, abs=1e-9)
    assert max(found["action error"], found["gradient error"]) < 1e-8


@pytest.mark.thorough
def test_travelling_front(tmp_path):
    found = figures_of("travelling_front", tmp_path)
    assert max(found["speed error"], found["shape error"]) < 1e-9


@pytest.mark.thorough
def test_double_well(tmp_path):
    found = figures_of("double_well", tmp_path)
    assert max(found["level error"], found["gradient error"]) < 1e-8


@pytest.mark.thorough
def test_tollmien_schlichting(tmp_path):
    found = figures_of("tollmien_schlichting", tmp_path)
    assert found["critical reynolds number"] == pytest.approx(519.060117, abs=1e-6)
    assert found["critical wave number"] == pytest.approx(0.303771, abs=1e-6)


@pytest.mark.thorough
def test_separation(tmp_path):
    assert figures_of("separation", tmp_path)["separation"] == pytest.approx(-0.198837735047)


@pytest.mark.thorough
def test_helium(tmp_path):
    assert abs(figures_of("helium", tmp_path)["total energy"] + 2.861679995612) < 1e-11


@pytest.mark.thorough
def test_layered_ground(tmp_path):
    found = figures_of("layered_ground", tmp_path)
    assert found["lower diffusivity"] == pytest.approx(0.08, rel=0.01)
    assert found["depth"] == pytest.approx(0.18, rel=0.01)


@pytest.mark.thorough
def test_voltammogram(tmp_path):
    assert figures_of("voltammogram", tmp_path)["difference"] < 1e-4


@pytest.mark.thorough
def test_two_solitons(tmp_path):
    assert figures_of("two_solitons", tmp_path)["largest error"] < 1e-3


@pytest.mark.thorough
def test_neural_reaction(tmp_path):
    assert figures_of("neural_reaction", tmp_path)["reaction error"] < 0.05


@pytest.mark.thorough
def test_burgers_dataset(tmp_path):
    found = figures_of("burgers_dataset", tmp_path)
    assert found["solutions"] == 40
    assert found["largest error"] < 1e-7
