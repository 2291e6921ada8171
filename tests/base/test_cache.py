import gc
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from jaxlag._base import cache


@pytest.fixture(autouse=True)
def _empty_cache(monkeypatch):
    monkeypatch.setattr(cache, "_tables", OrderedDict())
    gc.freeze()  # or each collection below spends seconds on what earlier tests left
    yield
    gc.unfreeze()


@pytest.fixture
def built(monkeypatch):
    """A function that asks for tables by name, and returns the names that it had to build."""
    monkeypatch.setattr(cache, "CAPACITY", 300)
    names = []

    @cache.cached
    def table(name, size):
        names.append(name)
        return np.zeros(size // 2, np.uint8), np.zeros(size // 2, np.uint8)

    def ask(wanted, size=100):
        names.clear()
        for name in wanted:
            assert sum(map(len, table(name, size))) == size
        return "".join(names)

    return ask


def solver(n):
    return jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=n, beta=3.0)


def decay(x):
    return jnp.exp(-x)


def test_the_least_recently_used_goes_first(built):
    assert built("abca") == "abc"
    assert built("d") == "d"
    assert built("acdb") == "b"


def test_a_large_table_displaces_as_many_as_it_must(built):
    built("abc")
    assert built("x", size=200) == "x"
    assert built("cb") == "b"


def test_a_table_beyond_the_capacity_displaces_nothing(built):
    built("abc")
    assert built("xx", size=400) == "xx"
    assert built("abc") == ""


@pytest.mark.slow
def test_solving_at_many_sizes_holds_bounded_memory(monkeypatch):
    def live():
        gc.collect()
        return sum(a.nbytes for a in jax.live_arrays())

    monkeypatch.setattr(cache, "CAPACITY", 2**20)
    before = live()
    for num_nodes in range(500, 510):  # tables of half the capacity, all with one shape
        u = solver(128).replace(num_nodes=num_nodes, num_samples=500, check=False)(decay)
        assert_allclose(u(1.0), 0.5 / np.e, rtol=1e-13)
    assert 2**18 < live() - before < 1.1 * 2**20


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd, jax.checkpoint])
def test_tables_first_built_in_a_transformation_hold_no_tracer(transform):
    grid = solver(32).at(1.0)
    with jax.checking_leaks():
        transform(lambda size: grid(lambda x: size.sum() * decay(x)))(np.ones(1))
    for again in [grid, solver(32).at(1.0)]:
        assert_allclose(again(decay), 0.5 / np.e, rtol=1e-13)


def test_no_float32_table_serves_float64():
    grid = solver(32).at(1.0)

    def values():
        return grid(decay), grid.solver(decay)(1.0), solver(32).at(1.0)(decay)

    with jax.enable_x64(False):
        assert {value.dtype.name for value in values()} == {"float32"}
    assert_allclose(values(), 0.5 / np.e, rtol=1e-14)
