"""Measure one NumPy-based peer, under an interpreter that need not have JAX.

It reads a JSON request on its input and writes a JSON reply to the file named as its argument,
since the peers log to the standard output.
"""

import importlib
import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.contenders import workload
from benchmarks.contenders.measurement import Measurement
from benchmarks.contenders.workload import Method, Settings

MOST_SECONDS = 1.0  # Slow calls stop early, once there are enough for a median.
FEWEST_ROUNDS = 3
CHECK_BLOCK = 512  # Bounds the memory for `solve_bvp`'s thousands of samples a member.


def median_seconds(call: Callable[[], object], rounds: int) -> float:
    """The median time of a call, after one call to warm it up."""
    call()
    seconds: list[float] = []
    while len(seconds) < rounds and (len(seconds) < FEWEST_ROUNDS or sum(seconds) < MOST_SECONDS):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def largest_error(method: Method, count: int) -> float:
    """The error over the first `count` members."""
    edges = range(CHECK_BLOCK, count, CHECK_BLOCK)
    blocks = zip(*(np.split(column, edges) for column in workload.parameters(count)), strict=True)
    errors = [
        workload.error(a, w, method.solve(workload.forcing(a, w, method.nodes))) for a, w in blocks
    ]
    return float(np.max(errors))  # Unlike the built-in, it keeps a NaN.


def measure(request: dict[str, Any], settings: Settings, checked: int, version: str) -> Measurement:
    """Time one choice of settings, and take its error over `checked` members."""
    build = importlib.import_module(request["module"]).build
    start = time.perf_counter()
    method = build(**settings)
    setup = time.perf_counter() - start

    timed = request["timed"]
    a, w = workload.parameters(timed)
    samples = workload.forcing(a, w, method.nodes)
    calls = (
        lambda: workload.forcing(a, w, method.nodes),
        lambda: method.solve(samples),
        lambda: method.solve(workload.forcing(a, w, method.nodes)),
    )
    times = [median_seconds(call, request["rounds"]) * request["count"] / timed for call in calls]
    error = largest_error(method, checked)
    return Measurement(settings, version, len(method.nodes), timed, setup, None, *times, error)


def answer(request: dict[str, Any]) -> dict[str, Any]:
    """The measurements, or why the peer is skipped. Any other failure is left to be a crash."""
    name = request["library"]
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        return {"skipped": f"cannot import {name} ({error})"}
    version = f"{name} {library.__version__}"
    chosen, *others = request["settings"]
    # The other settings only draw the curve, which does not justify a slow loop over all members.
    runs = [(chosen, request["count"]), *((settings, request["timed"]) for settings in others)]
    return {"measurements": [measure(request, *run, version) for run in runs]}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(answer(json.load(sys.stdin))))
