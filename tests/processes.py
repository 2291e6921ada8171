"""Running programs in a process of their own."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

WARNINGS = "-W", "error", "-W", "ignore:Error reading persistent compilation cache"

TIME_OUT = 380
"""Just under pytest's own, which would leave the process running."""


def run(*arguments):
    """The output of a Python command, which must succeed with warnings as errors."""
    done = subprocess.run(
        [sys.executable, *WARNINGS, *arguments],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=TIME_OUT,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def peak_memory(program):
    """The most bytes that the program held. `getrusage` would count its parent's too."""
    if sys.platform != "linux":
        pytest.skip("reads the peak from /proc")
    status = run("-c", program + "\nprint(open('/proc/self/status').read())")
    return 1024 * int(status.split("VmHWM:")[1].split()[0])
