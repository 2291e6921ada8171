"""Run a peer in a process of its own: the peers' environments and thread pools stay apart."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks.contenders.catalogue import Contender
from benchmarks.contenders.measurement import Measurement

ROOT = Path(__file__).parents[2]


def measure(contender: Contender, python: str, count: int, rounds: int) -> list[Measurement] | str:
    """A measurement for each of the contender's settings, or the reason why it is skipped."""
    request = {
        "library": contender.library,
        "module": contender.module,
        "settings": contender.settings,
        "count": count,
        "timed": min(count, contender.timed),
        "rounds": rounds,
    }
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    if contender.one_thread:
        environment["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reply.json")
        command = [python, "-m", "benchmarks.contenders.worker", str(path)]
        run = subprocess.run(
            command, input=json.dumps(request), env=environment, capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(f"{contender.name} failed under {python}:\n{run.stderr}")
        reply = json.loads(path.read_text())
    return reply.get("skipped") or [Measurement(*fields) for fields in reply["measurements"]]
