"""Measure the JAX contenders, all by the same code and taking turns."""

import importlib
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.contenders import workload
from benchmarks.contenders.catalogue import Contender
from benchmarks.contenders.measurement import Measurement
from benchmarks.contenders.workload import Array, Method, Settings
from benchmarks.timing import race

STAGES = ("sampling", "solve", "total")


class CompileClock:
    """The seconds that JAX spends tracing, lowering and compiling inside a `with` block."""

    def __enter__(self) -> "CompileClock":
        self.spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self.record)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self.record)

    def record(self, event: str, start: float, end: float, **_: object) -> None:
        if "/compile/" in event:
            self.spans.append((start, end))

    @property
    def seconds(self) -> float:
        """The length of the spans' union, since one trace can hold another."""
        total = reached = 0.0
        for start, end in sorted(self.spans):
            total += max(0.0, end - max(start, reached))
            reached = max(reached, end)
        return total


class Entry:
    """One contender at one choice of settings, set up and compiled."""

    def __init__(self, contender: Contender, settings: Settings, count: int) -> None:
        build: Callable[..., Method] = importlib.import_module(contender.module).build
        library = importlib.import_module(contender.library)
        self.settings, self.version = settings, f"{contender.library} {library.__version__}"
        self.parameters = workload.parameters(count)
        # As arguments, a and w cannot be folded into constants along with the sampling.
        a, w = jax.block_until_ready(jax.device_put(self.parameters))

        with CompileClock() as clock:
            start = time.perf_counter()
            nodes, solve = build(**settings)
            self.setup = time.perf_counter() - start - clock.seconds

            def sample(a: Array, w: Array) -> Array:
                return workload.forcing(a, w, nodes[None], jnp)

            total = jax.jit(lambda a, w: solve(sample(a, w)))
            jax.block_until_ready(total(a, w))
        self.compilation, self.samples = clock.seconds, len(nodes)

        sampling = partial(jax.jit(sample), a, w)
        product = partial(jax.jit(lambda samples: solve(samples)), sampling())
        self.calls = {"sampling": sampling, "solve": product, "total": partial(total, a, w)}

    def measurement(self, seconds: list[float]) -> Measurement:
        """The record, given the time of each stage. The error is that of the timed call."""
        error = workload.error(*self.parameters, self.calls["total"]())
        sizes = self.samples, len(self.parameters[0])
        cold = self.setup, self.compilation
        return Measurement(self.settings, self.version, *sizes, *cold, *seconds, error)


def measure(contenders: list[Contender], count: int, rounds: int) -> dict[str, list[Measurement]]:
    """A measurement for each of the settings of each contender."""
    jax.block_until_ready(jnp.ones(2) + 1)  # Starting the backend is no contender's set-up.
    entries = [
        (contender.name, Entry(contender, settings, count))
        for contender in contenders
        for settings in contender.settings
    ]
    stages = [race((entry.calls[stage] for _, entry in entries), rounds) for stage in STAGES]
    results: dict[str, list[Measurement]] = {contender.name: [] for contender in contenders}
    for (name, entry), *seconds in zip(entries, *stages, strict=True):
        results[name].append(entry.measurement(seconds))
    return results
