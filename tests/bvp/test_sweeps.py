"""A sweep over Python numbers neither compiles again nor grows in memory."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.processes import run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("term", "wall_slope"),
    [(jnp.sinh, -2 * np.sinh(0.5)), (lambda u: (u + jax.nn.relu(u)) / 2, -1)],
    ids=["sinh", "relu"],
)
def test_new_floats_share_one_program(term, wall_slope, compilations):
    def check(a):
        u = jl.solve_bvp(lambda x, u: u[2] - a * term(u[0]), jl.Dirichlet(1.0), n=48, beta=8.0)
        assert_allclose(u.derivative()(0.0), wall_slope * a**0.5, rtol=1e-8)

    check(1.1)
    assert compilations(lambda: [check(a) for a in (1.2, 1.3, 1.4)]) == 0


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")
def test_the_second_thousand_calls_add_under_50_mb():
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxlag as jl
jax.config.update("jax_enable_x64", True)
for thousand in np.linspace(1, 2, 2000).reshape(2, -1).tolist():
    for a in thousand:
        equation = lambda x, u: u[2] - a * jnp.sinh(u[0])
        assert jl.solve_bvp(equation, jl.Dirichlet(1.0), tol=1e-4).converged
    print(open("/proc/self/status").read().split("VmRSS:")[1].split()[0])
"""
    first, second = map(int, run("-c", program).split())
    assert second - first < 50_000
