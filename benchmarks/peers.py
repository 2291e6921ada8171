"""Race jaxlag against its peers on 4,096 forcings: `python -m benchmarks.peers`.

It prints Markdown tables and draws error against time. It exits with 1 if a contender's error is
above the tolerance.
"""

import argparse
import multiprocessing
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from benchmarks.contenders import figure, jaxlag_grid, report, run_jax, run_worker
from benchmarks.contenders.catalogue import CONTENDERS, JAXLAG, Contender
from benchmarks.contenders.workload import COUNT, TOLERANCE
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


def with_chosen_settings(contender: Contender) -> Contender:
    """Chosen in another process, so that this one's tables and programs are still to be made."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        tolerances = (settings["tol"] for settings in contender.settings)
        return contender._replace(settings=list(pool.map(jaxlag_grid.choose, tolerances)))


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    jax.config.update("jax_enable_x64", True)
    count, rounds = (TINY_COUNT, 1) if options.tiny else (COUNT, ROUNDS)
    contenders = [c._replace(settings=c.settings[:1]) if options.tiny else c for c in CONTENDERS]
    contenders = [with_chosen_settings(c) if c.name == JAXLAG.name else c for c in contenders]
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
        print(f"\n{report.ratios(chosen)}\n\n{report.first_calls(chosen)}")
    figure.draw(results, count, options.out)
    print(f"Drew {options.out}", file=sys.stderr)

    inaccurate = [name for name, m in chosen.items() if not m.error <= TOLERANCE]
    for name in inaccurate:
        error = chosen[name].error
        print(f"{name} does not reach {TOLERANCE:g}: its error is {error:.1e}", file=sys.stderr)
    return 1 if inaccurate else 0


if __name__ == "__main__":
    sys.exit(main())
