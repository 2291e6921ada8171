"""Race jaxlag against its peers on 4,096 forcings: `python -m benchmarks.peers`.

It prints Markdown tables and draws error against time. It exits with 1 if a contender's error is
above the tolerance.
"""

import argparse
import multiprocessing
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from benchmarks.contenders import figure, jaxlag_grid, report, run_jax, run_worker
from benchmarks.contenders.catalogue import CONTENDERS, JAXLAG, Contender
from benchmarks.contenders.workload import COUNT, TOLERANCE, Settings
from benchmarks.timing import machine

ROUNDS = 100
TINY_COUNT = 8
JAX_LIBRARIES = ("jaxlag", "jax")


def interpreter(path: str) -> str:
    """A mistyped path is an error, or it would pass for a peer that is not installed."""
    if shutil.which(path) is None:
        raise argparse.ArgumentTypeError(f"{path} is not an executable")
    return path


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    for peer in ("shenfun", "dedalus"):
        parser.add_argument(
            f"--{peer}-python",
            type=interpreter,
            default=sys.executable,
            metavar="PATH",
            help=f"an interpreter that has {peer} (default: this one)",
        )
    parser.add_argument(
        "--out", type=Path, default="build/peers.png", help="the figure (default: %(default)s)"
    )
    parser.add_argument(
        "--tiny", action="store_true", help=f"check the errors on {TINY_COUNT} forcings"
    )
    return parser.parse_args(arguments)


def timed_choice(tol: float) -> tuple[Settings, float]:
    start = time.perf_counter()
    return jaxlag_grid.choose(tol), time.perf_counter() - start


def with_chosen_settings(contenders: list[Contender]) -> tuple[list[Contender], float]:
    """With jaxlag's settings chosen, and the seconds that the first choice took.

    It runs in another process, so that this one's tables and programs are still to be made.
    """
    tolerances = [own["tol"] for c in contenders if c.name == JAXLAG.name for own in c.settings]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        choices = list(pool.map(timed_choice, tolerances))
    settings, seconds = [own for own, _ in choices], sum(seconds for _, seconds in choices[:1])
    chosen = [c._replace(settings=settings) if c.name == JAXLAG.name else c for c in contenders]
    return chosen, seconds


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    jax.config.update("jax_enable_x64", True)
    count, rounds = (TINY_COUNT, 1) if options.tiny else (COUNT, ROUNDS)
    contenders = [c._replace(settings=c.settings[:1]) if options.tiny else c for c in CONTENDERS]
    contenders, choosing = with_chosen_settings(contenders)
    pythons = {"shenfun": options.shenfun_python, "dedalus": options.dedalus_python}

    results = run_jax.measure([c for c in contenders if c.library in JAX_LIBRARIES], count, rounds)
    skipped = {}
    for peer in (c for c in contenders if c.library not in JAX_LIBRARIES):
        print(f"Measuring {peer.name}", file=sys.stderr)
        outcome = run_worker.measure(peer, pythons.get(peer.library, sys.executable), count, rounds)
        if isinstance(outcome, str):
            skipped[peer.name] = outcome
        else:
            results[peer.name] = outcome

    chosen = {name: measurements[0] for name, measurements in results.items()}
    versions = dict.fromkeys(m.version for m in chosen.values() if not m.version.startswith("jax "))
    print(f"{count:,} forcings in float64. {machine()}, {', '.join(versions)}.\n")
    print(report.times(chosen, skipped, count))
    if not options.tiny:  # The ratios mean something only for the full batch.
        print(f"\n{report.ratios(chosen)}\n\n{report.cold_starts(chosen, choosing)}")
    figure.draw(results, count, options.out)
    print(f"Drew {options.out}", file=sys.stderr)

    inaccurate = [name for name, m in chosen.items() if not m.error <= TOLERANCE]
    for name in inaccurate:
        error = chosen[name].error
        print(f"{name} does not reach {TOLERANCE:g}: its error is {error:.1e}", file=sys.stderr)
    return 1 if inaccurate else 0


if __name__ == "__main__":
    sys.exit(main())
