"""The manual's recipe saves every kind of object with Orbax and with Flax."""

import re

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest

import jaxlag as jl
from tests.examples.test_pipelines import TREES, make_solver
from tests.processes import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recipe():
    page, names = (ROOT / "docs/pipelines.md").read_text("utf-8"), {"jax": jax, "jnp": jnp}
    exec(re.search(r"^def to_dict.*?map_with_path.*?$", page, re.M | re.S)[0], names)
    return names["to_dict"], names["from_dict"]


@pytest.fixture(scope="module")
def objects():
    return {name: make() for name, make in TREES.items()} | {
        "grid to grid": make_solver().at([1.0], inputs=[0, 1, 2]),
        "complex": jl.solve(0.0, gamma=2j, bc=jl.Dirichlet(1.0), breakpoints=[1.0]),
        "levels": jl.eigensolve(lambda r: -2 / r, bc=jl.Dirichlet(0.0)),
        "tuning": jl.tune_beta(make_solver(), 0.0, steps=1, search=False),
    }


def test_orbax(recipe, objects, tmp_path):
    (to_dict, from_dict), like = recipe, jax.tree.map(jnp.zeros_like, objects)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "all", to_dict(objects))
        checkpointer.wait_until_finished()
        saved = checkpointer.restore(tmp_path / "all", to_dict(like))
    assert eqx.tree_equal(from_dict(like, saved), objects)


def test_flax(recipe, objects):
    (to_dict, from_dict), like = recipe, jax.tree.map(jnp.zeros_like, objects)
    data = flax.serialization.to_bytes(to_dict(objects))
    assert eqx.tree_equal(
        from_dict(like, flax.serialization.from_bytes(to_dict(like), data)), objects
    )
