"""The command line that the examples share, and the saving of their figures."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def options(description: str | None) -> argparse.Namespace:
    """The command line's `quick` and `out`, a folder that exists once this returns."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument(
        "--out", type=Path, default="build", metavar="DIR", help="where to write (default: build)"
    )
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def save(figure: Figure, out: Path, name: str) -> None:
    """Write the figure to `name`.png in the folder `out`, and say so."""
    path = out / f"{name}.png"
    figure.savefig(path, dpi=130, bbox_inches="tight")
    print(f"figure: {path}")
