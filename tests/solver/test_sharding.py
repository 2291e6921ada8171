"""The number of devices is fixed when JAX starts, so the checks run in one process of their own."""

import contextlib
import functools
import multiprocessing
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import processes

pytestmark = pytest.mark.slow

DEVICES, N = 4, 24
X = np.linspace(0, 10, 5)
FEW, MANY = np.linspace(1.1, 1.9, 8)[:, None], np.linspace(1.1, 1.9, 64)[:, None]
COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")


def solver(**changes):
    return jl.Solver(**{"gamma": 1.0, "bc": jl.Dirichlet(1.0), "n": N, "beta": 3.0} | changes)


def forcing(a):
    """With u(0) = 1 and γ = 1, the solution is e^(−ax)."""
    return lambda x: (1 - a**2) * jnp.exp(-a * x)


def through_coefficients(a):
    return solver()(forcing(a))(X)


def on_a_grid(a):
    return solver().at(X)(forcing(a))


def sweep(a):
    return solver(gamma=a[:, 0] ** 2)(0.0)(X)


def shared_transport(a):
    operator = jl.Transport(drift=lambda x: 0 * x, reaction=jnp.ones_like)
    return solver(gamma=None, operator=operator)(forcing(a))(X)


def own_transports(a):
    return solver(gamma=None, operator=jl.Transport(reaction=lambda x: a**2 + 0 * x))(0.0)(X)


def splined(a):
    grid = np.linspace(0, 10, 801)
    return jl.Samples(grid, jnp.exp(-a * grid))(X)


def nonlinear_sweep(a):
    def solve(a):
        def equation(x, u):
            return u[2] - a * a * u[0] - u[0] ** 2 + jnp.exp(-2 * a * x)

        return jl.solve_bvp(equation, jl.Dirichlet(1.0), n=N, beta=3.0)(X)

    return jax.vmap(solve)(a[:, 0])


def wall_values(a):
    return solver()(forcing(a), bc=jl.Robin(1.0, 1 + a[:, 0]))(X)


def gradient(a):
    """The solve is self-adjoint, so the gradient in f of ∫ g u is the solution for g."""
    fixed, (x, weights) = solver(), jl.gauss_laguerre(2 * N + 1, beta=3.0)

    def loss(f):
        return (weights * forcing(a)(x) * fixed(f)(x)).sum()

    return (jax.grad(loss)(jnp.exp(-a * x)) / weights + jnp.exp(-x))[:, :5]


def mesh_of(kind, devices=None):
    devices = devices or jax.devices()
    axis = AxisType.Auto if kind == "auto" else AxisType.Explicit
    return jax.make_mesh((len(devices),), ("batch",), axis_types=(axis,), devices=devices)


def shard(array, mesh):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P("batch")))


def mapped(function, mesh, **options):
    rows = jax.P("batch")
    return jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, **options)


def inside(kind, mesh):
    return jax.set_mesh(mesh) if kind == "set_mesh" else contextlib.nullcontext()


def stays_sharded(function, a, kind, jit):
    mesh = mesh_of(kind)
    x = np.asarray(solver().nodes)[:5] if function is gradient else X
    # Over an Auto axis the devices share one preconditioner.
    talks = function is own_transports and kind == "auto"
    with inside(kind, mesh):
        function = mapped(function, mesh) if kind == "shard_map" else function
        if jit:
            function = jax.jit(function).lower(shard(a, mesh)).compile()
            assert talks or not COLLECTIVE.search(function.as_text())
        values = function(shard(a, mesh))
    assert values.sharding.shard_shape(values.shape) == (len(a) // DEVICES, len(x))
    assert_allclose(values, np.exp(-a * x), atol=1e-11)


def gradient_in_shard_map(function):
    """The derivative in a of e^(−ax) at x = 2.5."""
    mesh, slope = mesh_of("shard_map"), jax.grad(lambda a: function(a)[:, 1].sum())
    options = {"check_vma": function is not nonlinear_sweep}
    values = jax.jit(mapped(slope, mesh, **options))(shard(FEW, mesh))
    assert_allclose(values, -2.5 * np.exp(-2.5 * FEW), atol=1e-7)


def a_collective_would_be_seen():
    total = jax.jit(jnp.sum).lower(shard(FEW, mesh_of("auto"))).compile()
    assert COLLECTIVE.search(total.as_text())


def tuning(kind, search):
    mesh, start = mesh_of(kind), solver(beta=30.0)
    with inside(kind, mesh):
        f = forcing(shard(FEW, mesh))
        before, tuned = start.residual(f), jl.tune_beta(start, f, search=search).solver
    assert before.sharding.shard_shape(before.shape) == (len(FEW) // DEVICES,)
    assert np.min(np.asarray(before)) > 1e-5
    assert_allclose(tuned(forcing(FEW))(X), np.exp(-FEW * X), atol=1e-11)


def front_door(kind, jit):
    def solve(a):
        u = jl.solve(forcing(a), gamma=1.0, bc=jl.Dirichlet(1.0), n=N if jit else None)
        return u(X), u.converged

    mesh = mesh_of(kind)
    with inside(kind, mesh):
        values, converged = (jax.jit(solve) if jit else solve)(shard(FEW, mesh))
    assert np.asarray(converged).all()
    assert_allclose(values, np.exp(-FEW * X), atol=1e-10)


def no_mesh_outlives_its_use(kind, n):
    """Each n is new, so that the shared table is built in the mesh too."""
    first, second = mesh_of("explicit"), mesh_of("explicit", jax.devices()[2:])
    grid = solver(n=n).at(X)
    f = np.asarray(forcing(MANY)(solver(n=n).nodes))
    with inside(kind, first):
        (mapped(grid, first) if kind == "shard_map" else grid)(shard(f, first))
    for again in [grid, solver(n=n).at(X)]:
        assert_allclose(again(shard(f, second)), np.exp(-MANY * X), atol=1e-11)


def cases():
    def case(check, *arguments):
        words = [getattr(a, "__name__", len(a) if np.ndim(a) else a) for a in (check, *arguments)]
        return "-".join(map(str, words)), functools.partial(check, *arguments)

    for kind in ["auto", "explicit", "set_mesh", "shard_map"]:
        for jit in [True, False] if kind in ["auto", "explicit"] else [True]:
            # FEW runs the recurrences on the data, and MANY on the table.
            yield case(stays_sharded, through_coefficients, FEW, kind, jit)
            for function in [on_a_grid, sweep, wall_values, shared_transport, own_transports]:
                yield case(stays_sharded, function, MANY, kind, jit)
            # Over Explicit axes JAX differentiates nothing without `jit` or `set_mesh`.
            if jit or kind != "explicit":
                yield case(stays_sharded, gradient, MANY, kind, jit)
    yield case(stays_sharded, gradient, MANY, "set_mesh", False)
    for function in [shared_transport, own_transports, splined, nonlinear_sweep]:
        yield case(gradient_in_shard_map, function)
    yield case(a_collective_would_be_seen)
    yield case(tuning, "auto", False)
    yield case(tuning, "explicit", True)
    yield case(tuning, "explicit", False)
    yield from (case(front_door, *how) for how in [("auto", False), ("set_mesh", True)])
    yield from (
        case(no_mesh_outlives_its_use, *how) for how in [("set_mesh", 25), ("shard_map", 26)]
    )


CASES = dict(cases())


def start():
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", DEVICES)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="module")
def process():
    with multiprocessing.get_context("spawn").Pool(1, start) as pool:
        yield pool


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_on_four_devices(name, process):
    process.apply_async(CASES[name]).get(processes.TIME_OUT)
