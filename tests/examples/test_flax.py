"""jaxlag inside Flax. These are skipped while Flax itself fails to import on a new JAX."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests.examples.running import figures_of
from tests.examples.test_pipelines import BY_GAMMA, BY_WALL, VALUE, decay, make_solver

pytestmark = pytest.mark.slow

nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)


def test_a_network_learns_the_source_and_gamma(tmp_path):
    found = figures_of("inverse_source", tmp_path)
    assert found["gamma"] == pytest.approx(2.0, rel=0.05)
    assert found["source error"] < 0.1


class Layer(nnx.Module):
    def __init__(self, solver):
        self.solver = solver
        self.scale = nnx.Param(jnp.ones(()))


def test_nnx_holds_a_fixed_solver_as_data():
    value_and_grad = nnx.jit(nnx.value_and_grad(lambda m: m.scale[...] * m.solver(decay)(1.0)))
    value, slopes = value_and_grad(Layer(nnx.data(make_solver())))
    assert list(slopes) == ["scale"]
    np.testing.assert_allclose([value, slopes["scale"][...]], VALUE, atol=1e-12)


def test_nnx_trains_a_solver_held_as_a_parameter():
    layer = Layer(nnx.Param(make_solver()))
    slopes = nnx.jit(nnx.grad(lambda m: m.solver.get_value()(decay)(1.0)))(layer)
    nnx.Optimizer(layer, optax.sgd(1.0), wrt=nnx.Param).update(layer, slopes)
    solver = layer.solver.get_value()
    found = solver.gamma, solver.bc.value
    np.testing.assert_allclose(found, [4 - BY_GAMMA, 0.5 - BY_WALL], atol=1e-11)
