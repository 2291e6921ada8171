"""Memory at a large n, for a large batch and at many points."""

import jax
import numpy as np
import pytest

import jaxlag as jl
from tests import processes

pytestmark = pytest.mark.slow

LARGE_N = """
import jax, numpy as np, jaxlag as jl
from tests.reference import FIRST_EXAMPLE as exact, error
jax.config.update("jax_enable_x64", True)
solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=10_000, beta=4.0, num_nodes=10_001)
x = np.linspace(0, 30, 1000)
for values in [solver(exact.forcing(1, 1))(x), solver.at(x)(exact.forcing(1, 1))]:
    assert error(values, exact(x)) < 1e-11, error(values, exact(x))
"""


@pytest.mark.thorough
def test_ten_thousand_modes():
    # The transform's table alone would take 0.75 GiB, and forming it twice as much.
    assert processes.peak_memory(LARGE_N) < 2**30


def memory(function, *shapes):
    """The bytes of a compiled program's workspace, and those of its input and output."""
    arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    sizes = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return sizes.temp_size_in_bytes, sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def make(gamma=1.0):
    return jl.Solver(gamma=gamma, bc=jl.Dirichlet(1.0), n=128, beta=4.0)


def evaluate(c, x):
    return jl.Expansion(c, beta=4.0)(x)


def energy(c, x):
    return (evaluate(c, x) ** 2).sum()


WORK = {
    "batch": (lambda f: make()(f), lambda k: [(k, 257)]),
    "grid": (lambda f: make().at(np.linspace(0, 20, 200))(f), lambda k: [(k, 257)]),
    "sweep": (lambda gamma, f: make(gamma)(f), lambda k: [(k,), (k, 257)]),
    "points": (evaluate, lambda k: [(129,), (100 * k,)]),
    "points for a batch": (evaluate, lambda k: [(16, 129), (100 * k,)]),
    "gradient at points": (jax.grad(energy, (0, 1)), lambda k: [(129,), (100 * k,)]),
}


@pytest.mark.parametrize("name", WORK)
def test_memory_is_in_proportion_to_input_and_output(name):
    function, shapes = WORK[name]
    (small, _), (large, ends) = (memory(function, *shapes(k)) for k in (4096, 40960))
    assert large <= 10.5 * small
    # A table of points by modes would be about 64 times the input and output.
    assert large < 4 * ends
