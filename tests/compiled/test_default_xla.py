"""With XLA's options as users get them, compiled code gives the numbers that plain calls do."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.compiled.programs import POINT, PROGRAMS, value_and_grad
from tests.processes import run

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _default_options_in_new_processes(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")


def under_jit(name, *sizes):
    return json.loads(run("-m", "tests.compiled.programs", name, *map(str, sizes)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PROGRAMS)
def test_jit_changes_no_value_and_no_gradient(name):
    sizes = 248, 264, 512
    outside = [value_and_grad(name, n)(POINT) for n in sizes]
    assert_allclose(under_jit(name, *sizes), outside, rtol=1e-7)


def test_the_gradient_of_evolve_in_a_diffusion_that_varies():
    above, below = (PROGRAMS["evolve"](POINT + step, 256).sum() for step in (1e-6, -1e-6))
    assert_allclose(under_jit("evolve", 256)[0][1], (above - below) / 2e-6, rtol=1e-6)


def test_a_product_of_a_padded_matrix_that_is_then_summed():
    run(
        "-c",
        """
import jax, numpy as np
from jaxlag._base.arrays import matmul

jax.config.update("jax_enable_x64", True)
shapes = (256, 256), (257, 257), (388, 257), (257, 388)
arrays = [np.random.default_rng(0).normal(size=shape) for shape in shapes]

def total(xp, a, b, c, e):
    return (matmul((xp.pad(a + a * a, ((1, 0), (1, 0))) + b) * b, c.T) * e).sum(0)

compiled = jax.jit(total, static_argnums=0)(jax.numpy, *arrays)
np.testing.assert_allclose(compiled, total(np, *arrays), atol=1e-8)
""",
    )


def test_xla_has_no_product_of_tables_to_fold():
    """It would take seconds over one, and print alarms."""
    run(
        "-c",
        """
import jax, jaxlag as jl, os, tempfile

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

def ground(c):
    potential = lambda x: x * x + c * x**4
    return jl.eigensolve(potential, bc=jl.Dirichlet(0.0), k=3, n=256, beta=30.0).values[0]

with tempfile.TemporaryFile() as log:
    kept = os.dup(2)
    os.dup2(log.fileno(), 2)
    jax.jit(jax.grad(ground))(0.1)
    os.dup2(kept, 2)
    log.seek(0)
    assert not (printed := log.read()), printed
""",
    )
