"""What a GPU would be asked to run. Exporting for CUDA needs no GPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlag as jl

BATCH, N = 4099, 16
"""The batch is a prime, so that no other size in a program can be taken for it."""

X = np.linspace(0, 10, 7, dtype=np.float32)
SOIL = jl.Transport(diffusion=lambda x: 1 + np.exp(-x), reaction=np.ones_like)

pytestmark = pytest.mark.usefixtures("float32")


def make(gamma=1.0):
    return jl.Solver(gamma=gamma, bc=jl.Robin(1.0, 0.5), n=N, beta=3.0)


def forcing(a):
    return lambda x: jnp.exp(-a[:, None] * x[None])


FIXED = {
    "solver": lambda a: make()(forcing(a))(X),
    "grid": lambda a: make().at(X)(forcing(a)),
    "wall values": lambda a: make()(0.0, bc=jl.Robin(1.0, a))(X),
    "traced gamma": lambda a: make(a[0]).at(X)(forcing(a)),
    "sweep": lambda a: make(a)(forcing(a))(X),
    "transport": lambda a: make().replace(operator=SOIL).at(X)(forcing(a)),
    "vmap": jax.vmap(lambda a: make().at(X)(lambda x: jnp.exp(-a * x), bc=jl.Robin(1.0, a))),
}
OTHERS = {
    "solve": lambda a: jl.solve(forcing(a), gamma=1.0, bc=jl.Dirichlet(0.0), n=N)(X),
}


def export(function):
    """The StableHLO of the values and their gradient."""

    def both(a):
        values, pullback = jax.vjp(function, a)
        return values, pullback(values)

    a = jax.ShapeDtypeStruct((BATCH,), np.float32)
    return jax.export.export(jax.jit(both), platforms=["cuda"])(a).mlir_module()


def loops_over_the_batch(program):
    return any(str(BATCH) in line for line in re.findall(r"stablehlo\.while.*", program))


@pytest.mark.slow
@pytest.mark.parametrize("name", FIXED | OTHERS)
def test_export_for_cuda(name):
    program = export((FIXED | OTHERS)[name])
    assert "custom_call" not in program  # which a callback, or a library of the host's, would be
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", program)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    # The others have a recurrence for each member.
    assert loops_over_the_batch(program) == (name in OTHERS)


WEIGHTS = np.linspace(0.1, 0.3, 6, dtype=np.float32).reshape(2, 3)


def network(a, x):
    """About a·e^(−x), through a product of the user's own."""
    return a * jnp.exp(-x) * jnp.tanh(jnp.stack([x, x], -1) @ WEIGHTS).mean(-1)


SIZES, HOT = {"n": N, "beta": 3.0}, jl.Dirichlet(1.0)
NETWORKS = {
    "Solver": lambda a: make()(partial(network, a))(X),
    "Solver with a Transport": lambda a: make().replace(
        operator=jl.Transport(reaction=lambda x: 1 + network(a, x))
    )(0.0)(X),
    "project": lambda a: jl.project(partial(network, a), N)(X),
    "solve": lambda a: jl.solve(partial(network, a), gamma=1.0, bc=HOT, **SIZES)(X),
    "solve_bvp": lambda a: jl.solve_bvp(lambda x, u: u[2] - u[0] + network(a, x), HOT, **SIZES)(X),
    "eigensolve": lambda a: (
        jl.eigensolve(
            lambda x: x * x + network(a, x), bc=jl.Dirichlet(0.0), breakpoints=[1.0], **SIZES
        ).error
    ),
    "evolve": lambda a: jl.evolve(
        0.0, 1.0, gamma=1.0, bc=HOT, forcing=lambda t, x, u: network(a, x), steps=2, **SIZES
    )(X),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_no_product_has_the_default_precision_not_even_the_users(name):
    with jax.numpy_rank_promotion("allow"):
        a = jax.ShapeDtypeStruct((), np.float32)
        program = jax.export.export(jax.jit(NETWORKS[name]), platforms=["cuda"])(a).mlir_module()
    products = re.findall(r"stablehlo\.dot.*", program)
    assert any("x3xf32" in product for product in products)
    assert [p for p in products if "precision = [HIGHEST, HIGHEST]" not in p] == []


def test_a_search_calls_the_users_function_at_that_precision_too():
    seen = set()

    def f(x):
        seen.add(jax.config.jax_default_matmul_precision)
        return np.exp(-x)

    jl.choose_solver(f, gamma=1.0, bc=HOT)
    jl.solve(f, gamma=1.0, bc=HOT)
    assert seen == {"highest"}


@pytest.mark.slow
def test_a_transport_for_each_member_calls_only_the_libraries_of_the_gpu():
    program = export(lambda a: make().replace(operator=jl.Transport(reaction=forcing(a)))(0.0)(X))
    calls = set(re.findall(r"custom_call @(\w+)", program))
    assert calls
    assert all(name.startswith("cu") for name in calls)
    products = re.findall(r"stablehlo\.dot.*", program)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
