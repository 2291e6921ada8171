import contextlib
from pathlib import Path

import jax
import pytest

CORE = {"base", "spectral", "functions", "problems", "solver"}

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _compilations.append(1)
)


@pytest.fixture(autouse=True)
def _strict_promotion(request):
    """The core's tests forbid implicit changes of rank and dtype."""
    with contextlib.ExitStack() as stack:
        if Path(request.path).parent.name in CORE:
            stack.enter_context(jax.numpy_rank_promotion("raise"))
            stack.enter_context(jax.numpy_dtype_promotion("strict"))
        yield


@pytest.fixture
def compilations():
    """A function that counts the programs that a call compiles."""

    def count(call):
        before = len(_compilations)
        call()
        return len(_compilations) - before

    assert count(lambda: jax.jit(lambda x: x + 1)(1.0)) == 1
    return count


@pytest.fixture
def float32():
    """JAX's default mode."""
    with jax.enable_x64(False):
        yield
