"""Timing that makes ratios fair: the contenders take turns within one run."""

import os
import platform
import statistics
import time
from collections.abc import Callable

import jax


def race(contenders: dict[str, Callable[[], object]], rounds: int = 40) -> dict[str, float]:
    """The median seconds of each call, after one call to warm it up."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, call in contenders.items():
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def machine() -> str:
    """One line on where the figures come from."""
    device = jax.devices()[0].device_kind
    return f"{device}, {os.cpu_count()} cores, {platform.machine()}, jax {jax.__version__}"
