"""What is recorded for one contender at one choice of settings."""

from typing import NamedTuple

from benchmarks.contenders.workload import Settings


class Measurement(NamedTuple):
    """Times are in seconds. Those of `sampling`, `solve` and `total` are for the whole batch."""

    settings: Settings
    version: str
    samples: int
    timed: int  # The number of members that the times were scaled up from.
    setup: float
    compilation: float | None
    sampling: float
    solve: float
    total: float
    error: float
