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


def pytest_configure():
    """The workers that start next fill the cores already, so more threads would only contend."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["XLA_FLAGS"] = f"{ONE_COMPILER_THREAD} {os.environ.get('XLA_FLAGS', '')}"


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jl=jl, jnp=jnp, np=np)
