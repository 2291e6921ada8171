"""What users stored with an earlier release still opens, and gives the right numbers."""

import pickle
import pickletools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlag as jl
from tests import processes
from tests.stored.objects import FORMATS, named_leaves

HERE = Path(__file__).parent
OBJECTS = FORMATS["format_2"] | FORMATS["format_2_later"]
STORED = [f"{folder}/{name}" for folder, objects in FORMATS.items() for name in objects]


def check(name, thing):
    _, read, right = OBJECTS[Path(name).name]
    assert_allclose(np.array(read(thing)), right, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens(name):
    check(name, pickle.loads((HERE / f"{name}.pickle").read_bytes()))


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
def test_a_checkpoint_restores(name):
    like = OBJECTS[Path(name).name].build()
    with np.load(HERE / f"{name}.npz") as file:
        leaves = {key: jnp.asarray(leaf) for key, leaf in file.items()}
    stored, built = (
        [(key, leaf.shape, leaf.dtype) for key, leaf in named.items()]
        for named in (leaves, named_leaves(like))
    )
    assert stored == built
    check(name, jax.tree.unflatten(jax.tree.structure(like), leaves.values()))


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["format_1", "format_2"])
@pytest.mark.parametrize("name", ["tuning", "spectrum"])
def test_a_pickle_opens_before_jaxlag_is_imported(folder, name):
    program = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))).__name__)"
    assert processes.run("-c", program, HERE / folder / f"{name}.pickle").strip().lower() == name


@pytest.mark.parametrize("name", STORED)
def test_a_new_pickle_names_no_private_module(name):
    thing = pickle.loads((HERE / f"{name}.pickle").read_bytes())
    stored = pickle.dumps(thing)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in words if "jaxlag" in word} == {"jaxlag"}
    jax.tree.map(assert_array_equal, pickle.loads(stored), thing)


class Insulated(jl.Neumann):
    def __init__(self):
        super().__init__(0.0)


def test_a_users_subclass_is_pickled_as_itself():
    bc = pickle.loads(pickle.dumps(Insulated()))
    assert (type(bc), bc.slope) == (Insulated, 0)
