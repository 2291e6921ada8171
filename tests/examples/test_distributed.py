import re
import sys

import pytest

from examples import distributed
from tests import processes

pytestmark = pytest.mark.slow

SWEEP = """
import sys, jax, numpy as np, jaxlag as jl
from examples.distributed import join
join(sys.argv[1], int(sys.argv[2]))
mesh, rates = jax.make_mesh((2,), ("batch",)), np.linspace(1, 2, 4)
sharding = jax.NamedSharding(mesh, jax.P("batch"))
gamma = jax.make_array_from_callback((4,), sharding, lambda index: rates[index] ** 2)
bc = jl.Robin(rates, 2 * rates)  # not sharded, unlike gamma
assert jl.Solver(gamma=gamma, bc=bc, n=24, beta=3.0).residual(0.0).max() < 1e-12
np.testing.assert_allclose(jl.solve(0.0, gamma=gamma, bc=bc)(1.0), np.exp(-rates), rtol=1e-10)
print("checked")
"""


@pytest.mark.thorough
def test_two_processes_share_one_batch_and_one_beta():
    output = processes.run("examples/distributed.py")
    reports = re.findall(
        r"process (\d): beta (\S+), 128 of 256 solutions, error (\S+e-\d+)", output
    )
    indices, betas, errors = zip(*sorted(reports), strict=True)
    assert indices == ("0", "1")
    assert betas[0] == betas[1]
    assert max(map(float, errors)) < 1e-10


@pytest.mark.thorough
def test_a_sweep_that_no_process_holds_in_full(capfd, monkeypatch):
    monkeypatch.chdir(processes.ROOT)
    distributed.launch(sys.executable, "-c", SWEEP)
    assert capfd.readouterr().out.count("checked") == 2


def test_a_failed_process_stops_the_other():
    program = "import sys, time; time.sleep(600) if sys.argv[2] == '0' else sys.exit(1)"
    with pytest.raises(SystemExit, match="failed"):
        distributed.launch(sys.executable, "-c", program)
