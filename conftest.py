"""Settings shared by the tests and the docstring examples.

Most of the time goes into tracing and compiling programs that run once, so these favour that.
`tests/compiled` checks optimized code, as users get it. To run any other test on that, use
`JAX_DISABLE_MOST_OPTIMIZATIONS=0 XLA_FLAGS= pytest`.
"""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# These go through the environment, so that they reach the processes that tests start.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# The workers fill the cores already, so more threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1"
    # The older emitters compile three times as fast. An XLA that lacks them aborts on the flag.
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)

import hypothesis
import jax
import jax.extend.backend
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
# Tracing makes millions of objects that live on, and each collection would walk through them.
gc.set_threshold(200_000)


@pytest.fixture(autouse=True)
def _forget_compiled_programs():
    """Neighbouring tests share many, but all would take gigabytes. The disk keeps them."""
    yield
    if len(jax.extend.backend.get_backend().live_executables()) > 1000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jl=jl, jnp=jnp, np=np)
