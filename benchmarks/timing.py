"""Timing that makes ratios fair: the contenders take turns within one run."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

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


def duel(calls: Iterable[Callable[[], object]], rounds: int) -> list[float]:
    """`race`, for calls that need no names."""
    return list(race({str(i): call for i, call in enumerate(calls)}, rounds).values())


class Row(NamedTuple):
    """One comparison, in seconds, with the largest ratio that meets its target."""

    work: str
    against: str
    ours: float
    theirs: float
    target: float | None = None


def print_table(rows: Iterable[Row]) -> None:
    """Print the comparisons as Markdown."""
    print(
        machine(), "", "| Work | ms | Against | ms | Ratio | Target |", "|---" * 6 + "|", sep="\n"
    )
    for work, against, ours, theirs, target in rows:
        verdict = f"{target:g}" + ", missed" * (ours / theirs > target) if target else "none"
        cells = work, f"{ours * 1e3:.3g}", against, f"{theirs * 1e3:.3g}", f"{ours / theirs:.3g}"
        print("|", " | ".join((*cells, verdict)), "|", flush=True)
