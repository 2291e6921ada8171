"""The examples at their quick size, and jaxlag's pytrees inside optax and Equinox."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import make_interp_spline

import jaxlag as jl
from tests import processes
from tests.examples.running import figures_of


@pytest.mark.slow
def test_a_buried_source_is_located(tmp_path):
    found = figures_of("locate_source", tmp_path)
    assert found == pytest.approx({"position": 2.3, "strength": 1.7}, rel=0.015)


@pytest.mark.slow
def test_an_equinox_layer_learns_beta_and_is_restored(tmp_path):
    found = figures_of("equinox_layer", tmp_path)
    assert 4 < found["beta"] < 7
    assert found["test error"] < 1e-5
    assert found["change on restoring"] == 0
    assert (tmp_path / "rod.eqx").is_file()


@pytest.mark.slow
@pytest.mark.thorough
def test_every_triple_of_the_data_set_obeys_the_equation(tmp_path):
    found = figures_of("operator_dataset", tmp_path)
    assert found["largest error"] < 1e-7
    names = "x", "diffusions", "forcings", "solutions"
    x, a, f, u = (np.load(tmp_path / f"{name}.npy") for name in names)
    assert a.shape == f.shape == u.shape == (found["triples"], len(x))
    assert len(np.unique(a, axis=0)) == len(np.unique(f, axis=0)) == 1000
    # Splines of high degree tie the three files together row by row.
    flux = a * make_interp_spline(x, u, 9, axis=1)(x, 1)
    applied = u - make_interp_spline(x, flux, 9, axis=1)(x, 1)
    np.testing.assert_allclose(applied, f, atol=1e-4)
    np.testing.assert_allclose(u[:, 0], 0, atol=1e-12)


@pytest.mark.slow
def test_a_flax_network_learns_the_diffusion(tmp_path):
    assert figures_of("learn_diffusion", tmp_path)["diffusion error"] < 0.03


@pytest.mark.slow
def test_the_heat_equation_and_its_gradient_match_the_closed_form(tmp_path):
    found = figures_of("heat_equation", tmp_path)
    assert found["solution error"] < 1e-6
    assert found["gradient error"] < 1e-6


@pytest.mark.slow
def test_the_half_plane_matches_the_closed_form_in_a_process_of_its_own(tmp_path):
    assert figures_of("half_plane", tmp_path / "new", processes.run)["largest error"] < 1e-9


def decay(x):
    return jnp.exp(-x)


def make_solver():
    return jl.Solver(gamma=4.0, bc=jl.Dirichlet(0.5), n=24, beta=3.0)


# That solver's u = e^(−κx)/2 + (e^(−x) − e^(−κx))/(γ − 1) at x = 1, and its derivatives.
VALUE = np.exp(-2) / 2 + (np.exp(-1) - np.exp(-2)) / 3
BY_GAMMA = -np.exp(-2) / 24 - (np.exp(-1) - np.exp(-2)) / 9
BY_WALL = np.exp(-2)

TREES = {
    "Solver": make_solver,
    "Solver.at": lambda: make_solver().at([0.5, 1.0]),
    "Expansion": lambda: jl.Expansion([1.0, -0.5], beta=2.0, alpha=-1),
    "Solution": lambda: jl.solve(decay, gamma=4.0, bc=jl.Neumann(1.0), point_sources=[(1, 2)]),
    "Samples": lambda: jl.Samples([0, 1, 2, 3], [1.0, 0.5, 0.1, 0.0]),
    "Elliptic": lambda: jl.Elliptic(1, 2, 1),
    "Transport": lambda: jl.Transport(diffusion=decay, reaction=jl.Samples([0, 1], [2, 1])),
    "Robin": lambda: jl.Robin(1.0, 2.0),
    "LinearConditions": lambda: jl.LinearConditions([[1, 0], [1, 1]], [0, 1]),
}


@pytest.fixture(scope="module", params=TREES)
def tree(request):
    return TREES[request.param]()


def test_adam_steps_every_leaf(tree):
    # Adam's state holds zeros, and its updates are negative: no constructor would accept either.
    optimizer = optax.adam(0.01)
    slopes = jax.tree.map(jnp.ones_like, tree)
    moved = jax.jit(
        lambda t: optax.apply_updates(t, optimizer.update(slopes, optimizer.init(t))[0])
    )
    result = moved(tree)
    assert jax.tree.structure(result) == jax.tree.structure(tree)
    assert jax.tree.leaves(tree)
    for new, old in zip(jax.tree.leaves(result), jax.tree.leaves(tree), strict=True):
        np.testing.assert_allclose(new, old - 0.01, atol=1e-9)


def test_pickle_keeps_the_structure_and_the_leaves(tree):
    assert eqx.tree_equal(pickle.loads(pickle.dumps(tree)), tree)


def test_a_used_solver_is_pickled_without_its_tables_and_still_solves():
    on_grid = make_solver().at(1.0)
    unused = len(pickle.dumps(on_grid))
    on_grid(decay)
    assert len(pickle.dumps(on_grid)) == unused
    assert pickle.loads(pickle.dumps(on_grid))(decay) == pytest.approx(VALUE, abs=1e-12)


@pytest.mark.slow
def test_equinox_filters_compile_and_differentiate_a_solver():
    value_and_grad = eqx.filter_jit(eqx.filter_value_and_grad(lambda solver, f: solver(f)(1.0)))
    value, slopes = value_and_grad(make_solver(), decay)
    found = value, slopes.gamma, slopes.bc.value, slopes.beta
    np.testing.assert_allclose(found, [VALUE, BY_GAMMA, BY_WALL, 0], atol=1e-11)
