"""Tune β and solve one batch that is spread over two processes.

Run with no arguments, this starts two copies of itself on the loopback address. On a cluster the
job's launcher starts one on each machine, `jax.distributed.initialize()` finds its own arguments,
and `work` stays as it is.
"""

import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl

PROCESSES, COUNT, HOST = 2, 256, "127.0.0.1"


def work() -> None:
    """Solve −u″ + u = f, where f comes from u = e^(−ax) (sin wx + 1). Every process runs this."""
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    by_member = jax.NamedSharding(mesh, jax.P("batch"))

    # Each process draws only its own members.
    rng, size = np.random.default_rng(jax.process_index()), (COUNT // jax.process_count(), 1)
    own_a, own_w = rng.uniform(0.8, 1.5, size), rng.uniform(1.0, 3.0, size)
    a, w = (jax.make_array_from_process_local_data(by_member, own) for own in (own_a, own_w))

    def forcing(x):
        waves = (1 - a**2 + w**2) * jnp.sin(w * x) + 2 * a * w * jnp.cos(w * x)
        return jnp.exp(-a * x) * (waves + 1 - a**2)

    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=96, beta=100.0, num_nodes=97)
    solver = jl.tune_beta(solver, forcing, steps=5).solver
    x = np.linspace(0, 20, 200)
    u = solver.at(x)(forcing)

    own_u = np.concatenate([shard.data for shard in u.addressable_shards])
    error = abs(own_u - np.exp(-own_a * x) * (np.sin(own_w * x) + 1)).max()
    held = f"{len(own_u)} of {len(u)} solutions"
    print(f"process {jax.process_index()}: beta {solver.beta:.6f}, {held}, error {error:.1e}")
    assert error < 1e-10


def join(address: str, index: int) -> None:
    """Become one of the processes, before JAX is first used."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        PROCESSES,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


def launch(*command: str) -> None:
    """Start the processes, and stop them all if one fails, since the rest would wait for it."""
    with socket.create_server((HOST, 0)) as free:
        address = f"{HOST}:{free.getsockname()[1]}"
    workers = [subprocess.Popen([*command, address, str(i)]) for i in range(PROCESSES)]
    try:
        while None in (codes := [worker.poll() for worker in workers]) and not any(codes):
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    if any(codes):
        sys.exit("A process failed.")


if __name__ == "__main__":
    if sys.argv[1:]:
        join(sys.argv[1], int(sys.argv[2]))
        work()
    else:
        launch(sys.executable, __file__)
