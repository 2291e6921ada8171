"""Settings shared by the tests and the docstring examples."""

import os

import hypothesis
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxlag as jl

ONE_COMPILER_THREAD = "--xla_cpu_parallel_codegen_split_count=1"

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    """Settings for the workers that start next, and for the processes that tests start."""
    cache = config.rootpath / ".pytest_cache" / "jax"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # The workers fill the cores already, so more threads would only contend.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["XLA_FLAGS"] = f"{ONE_COMPILER_THREAD} {os.environ.get('XLA_FLAGS', '')}"


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """They would add up to gigabytes in one worker. The cache on disk keeps them."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jl=jl, jnp=jnp, np=np)
