"""Large batches and many points go in blocks, which bound the memory and change no answer."""

import gc
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from jaxlag._base import loops
from tests import processes

X = np.array([0.0, 0.3, 1.0, 2.5, 6.0])
WALL = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}
BEAM = {"operator": jl.Elliptic(4.0, 0.0, 1.0), "bc": jl.Dirichlet(0.0, 0.0)}

START = """
import warnings, jax, numpy as np, jaxlag as jl
jax.config.update("jax_enable_x64", True)
wall = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}
"""

CALLABLES = """
rates = np.linspace(0.5, 3, 20_000)[:, None]
assert jl.solve(lambda x: np.exp(-rates * x), **wall).converged.all()
"""

DATA = """
rates, x = np.linspace(0.5, 3, 4000)[:, None], np.linspace(0, 40, 256)
u = jl.solve(jl.Samples(x, rates * (1 - x / 40) ** 3), **wall)
x = np.array([0.5, 1.0, 2.0])
exact = (1 - x / 40) ** 3 + 6 * (1 - x / 40) / 1600 - (1 + 6 / 1600) * np.exp(-x)
assert u.converged.all() and abs(u(x) - rates * exact).max() < 1e-12
"""

MISS = """
gamma = np.linspace(1, 2, 10_000)
with warnings.catch_warnings(record=True, action="always") as caught:
    jl.solve(lambda x: 1.0 * (x < 2), gamma=gamma, bc=jl.Dirichlet(gamma), n=8)
assert "10000 of 10000 members" in (said := str(caught[0].message)) and "near x=2," in said
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "gibibytes"),
    # The data's result takes 0.32 GiB. In one block these take 3.5, 3.8 and 2 GiB.
    [(CALLABLES, 1.25), (DATA, 1.0), (MISS, 0.75)],
    ids=["callables", "data", "miss"],
)
@pytest.mark.thorough
def test_peak_memory_of_a_large_batch(program, gibibytes):
    assert processes.peak_memory(START + program) < gibibytes * 2**30


def energy(u, x):
    return (u(x) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("function", [jl.Solution.__call__, jax.grad(energy, (0, 1))])
@pytest.mark.parametrize("problem", [WALL | {"breakpoints": [1, 2]}, BEAM], ids=["2", "4"])
@pytest.mark.thorough
def test_a_million_points_hold_no_table_of_sources_or_modes(problem, function):
    u = jl.solve(0.0, **problem, point_sources=[(s, 1.0) for s in np.linspace(1, 9, 100)], n=64)
    compiled = jax.jit(function).lower(u, jax.ShapeDtypeStruct((10**6,), float)).compile()
    # A table of points by sources takes 800 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6


@pytest.mark.slow
def test_sources_and_their_gradients_at_many_points():
    s, x = np.linspace(1, 9, 100)[:, None], np.linspace(0, 12, 12_001)
    u = jl.solve(0.0, **WALL, point_sources=[(place, 1.0) for place in s[:, 0]])
    green = (np.exp(-abs(x - s)) - np.exp(-x - s)) / 2
    assert_allclose(u(x), green.sum(0), atol=1e-12)
    assert_allclose(jax.grad(lambda u: u(x).sum())(u).sources.strengths, green.sum(1), rtol=1e-12)


def exponential(rate, kappa, value, x):
    """The solution for f = e^(−rate x) with this value at the wall."""
    forced = (np.exp(-rate * x) - np.exp(-kappa * x)) / (kappa**2 - rate**2)
    return forced + value * np.exp(-kappa * x)


@pytest.mark.parametrize("shape", [(2, 3, 70), (70, 2, 3)])
def test_each_argument_may_bring_its_own_axis(shape):
    rate, kappa, value = np.ix_(*map(np.linspace, (2, 0.5, -1), (3, 1.5, 1), shape))
    s = 1 + rate + value
    u = jl.solve(
        lambda x: np.exp(-rate[..., None] * x) + (kappa**2 * value)[..., None],
        gamma=kappa**2,
        bc=jl.Dirichlet(2 * value),
        far_field=value,
        point_sources=[(s, kappa)],
    )
    rate, kappa, value, s = (a[..., None] for a in (rate, kappa, value, s))
    source = (np.exp(-kappa * abs(X - s)) - np.exp(-kappa * (X + s))) / 2
    assert u.converged.all()
    assert_allclose(u(X), exponential(rate, kappa, value, X) + value + source, atol=1e-10)
    assert u.error.shape == u.tail.rate.shape == shape
    assert u.beta.shape == u.start.shape == u.tol.shape == ()


@pytest.mark.slow
def test_a_jump_that_only_the_last_member_has_is_found():
    height = np.append(np.zeros(599), 1.0)[:, None]
    u = jl.solve(lambda x: np.exp(-2 * x) + height * (x < 2), **WALL)
    step = np.where(X < 2, 1 - np.exp(-X) - np.exp(-2) * np.sinh(X), (np.cosh(2) - 1) * np.exp(-X))
    assert u.breakpoints.tolist() == [2.0]
    assert_allclose(u(X), exponential(2, 1, 0, X) + height * step, atol=1e-10)


@pytest.mark.slow
def test_beams_with_their_own_soil_and_conditions():
    k = np.linspace(0.8, 1.2, 400)
    free = jl.LinearConditions(k[:, None, None] * np.eye(4)[2:], [0, k])
    u = jl.solve(0.0, operator=jl.Elliptic(4 * k**4, 0, 1), bc=free, point_sources=[(0.0, k)])
    k = k[:, None]
    assert_allclose(u(X), (1 + k) * np.exp(-k * X) * np.cos(k * X) / (2 * k**3), atol=1e-9)
    assert np.ptp(u.sources.beta) == 0


def test_overflow_is_forgiven_or_refused_member_by_member():
    last = np.append(np.zeros(399), 1.0)[:, None]
    u = jl.solve(lambda x: (1 + last) * np.exp(x) / np.exp(3 * x), **WALL)
    assert_allclose(u(X), (1 + last) * exponential(2, 1, 0, X), atol=1e-10)
    with pytest.raises(ValueError, match=r"nan at x=.* in batch member \[399\]"):
        jl.solve(lambda x: np.exp(-x) * np.sqrt(1 - last * x), **WALL)


def test_a_function_may_be_complex_in_some_blocks_only():
    def f(x):
        return np.real_if_close(np.where(x < 1, 1 + 0j, 1j * np.exp(-x)), 1e-300)

    u = jl.solve(f, gamma=1.0, bc=jl.Neumann(0.0), breakpoints=[1.0])
    assert_allclose(u(0.0), 1 - np.exp(-1) + 0.5j * np.exp(-2), rtol=1e-10)


def test_a_solve_leaves_nothing_for_the_garbage_collector():
    def f(x):
        return np.exp(-2 * x) * (x < 2)

    gc.disable()
    try:
        jl.solve(f, **WALL)
        held, f = weakref.ref(f), None
        assert held() is None
    finally:
        gc.enable()


def test_the_cpu_takes_over_a_stitched_result():
    rows = np.arange(6.0).reshape(3, 2)
    whole = loops.over_members(lambda members: rows[members], (3,), loops.ENTRIES)
    assert_allclose(whole, rows)
    shared = jax.device_put(whole, jax.devices("cpu")[0])
    assert shared.unsafe_buffer_pointer() == whole.ctypes.data
