"""Settings shared by the tests and the docstring examples."""

import hypothesis
import jax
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


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jl=jl, jnp=jnp, np=np)
