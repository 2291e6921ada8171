"""What users stored with an earlier release still opens, and gives the right numbers."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.stored.objects import OBJECTS, named_leaves

FOLDER = Path(__file__).parent / "format_1"


def check(name, thing):
    _, read, right = OBJECTS[name]
    assert_allclose(np.array(read(thing)), right, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_opens(name):
    check(name, pickle.loads((FOLDER / f"{name}.pickle").read_bytes()))


@pytest.mark.parametrize("name", OBJECTS)
def test_a_checkpoint_restores(name):
    like = OBJECTS[name].build()
    with np.load(FOLDER / f"{name}.npz") as file:
        leaves = {key: jnp.asarray(leaf) for key, leaf in file.items()}
    stored, built = (
        [(key, leaf.shape, leaf.dtype) for key, leaf in named.items()]
        for named in (leaves, named_leaves(like))
    )
    assert stored == built
    check(name, jax.tree.unflatten(jax.tree.structure(like), leaves.values()))
