"""Timing that makes ratios fair: the contenders take turns within one run."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax


def race(calls: Iterable[Callable[[], object]], rounds: int) -> list[float]:
    """The median seconds of each call, after one call to warm it up."""
    timings: list[tuple[Callable[[], object], list[float]]] = [(call, []) for call in calls]
    for _ in range(rounds + 1):
        for call, seconds in timings:
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds[1:]) for _, seconds in timings]


def machine() -> str:
    """One line on where the figures come from."""
    device = jax.devices()[0].device_kind
    return f"{device}, {os.cpu_count()} cores, {platform.machine()}, jax {jax.__version__}"


class Row(NamedTuple):
    """One comparison, in seconds."""

    work: str
    against: str
    ours: float
    theirs: float


def print_table(rows: Iterable[Row]) -> None:
    """Print the comparisons as Markdown."""
    print(machine(), "", "| Work | ms | Against | ms | Ratio |", "|---" * 5 + "|", sep="\n")
    for work, against, ours, theirs in rows:
        cells = work, f"{ours * 1e3:.3g}", against, f"{theirs * 1e3:.3g}", f"{ours / theirs:.3g}"
        print("|", " | ".join(cells), "|", flush=True)
