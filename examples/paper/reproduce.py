"""Reproduce section 5 of Liu, Wang and Li, arXiv:1609.06098: its 15 figures and its two tables."""

import argparse
from pathlib import Path

import conditioning
import jax
import numpy as np
from errors import NORMS, fitted_slopes, measure
from families import FAMILIES, Family
from figures import save_panels
from tqdm import tqdm

# Each new N compiles, so the two sweeps share degrees where they can.
EXPONENTIAL_DEGREES = (8, 16, 32, 48, 64, 80, 96, 128)
ALGEBRAIC_DEGREES = (16, 32, 64, 128, 256, 512)
QUICK_DEGREES = (16, 32)


def degrees_for(family: Family, quick: bool) -> tuple[int, ...]:
    if quick:
        return QUICK_DEGREES
    return ALGEBRAIC_DEGREES if family.algebraic else EXPONENTIAL_DEGREES


def rate_table(family: Family, degrees: tuple[int, ...], errors: np.ndarray) -> str:
    """The factor by which one more mode cuts the L² error, beside the prediction."""
    # Past N = 64 the best β has reached rounding.
    low, high = 16, min(64, degrees[-1])
    factors = (errors[degrees.index(high), 0] / errors[degrees.index(low), 0]) ** (1 / (high - low))
    rows = zip(family.labels, np.exp(family.predicted_slopes()[0]), factors, strict=True)
    lines = [
        f"Factor a mode, N = {low} to {high}: {family.wall}, u = {family.formula}",
        f"{'':7}{'predicted':>10}{'discrete':>10}",
    ]
    return "\n".join(lines + [f"{label:7}{q:10.3f}{factor:10.3f}" for label, q, factor in rows])


def slope_table(family: Family, degrees: tuple[int, ...], errors: np.ndarray) -> str:
    """The slopes of the discrete errors, beside the predictions and the integrated errors."""
    true = np.array([measure(family, n, discrete=False) for n in degrees])
    columns = [
        family.predicted_slopes(),
        fitted_slopes(degrees, errors),
        fitted_slopes(degrees, true),
        errors[-1] / true[-1],
    ]
    lines = [
        f"Slopes: {family.wall}, u = {family.formula}",
        f"{'':16}{'predicted':>10}{'discrete':>10}{'true':>10}  discrete/true, N = {degrees[-1]}",
    ]
    for curve, label in enumerate(family.labels):
        for norm, name in enumerate(NORMS):
            cells = "".join(f"{column[norm, curve]:10.2f}" for column in columns)
            lines.append(f"{label:7}{name:9}{cells}")
    return "\n".join(lines)


def condition_table(wall: str) -> str:
    """The classical method's condition numbers, beside the paper's and the diagonal method's."""
    lines = [
        f"Condition numbers: {wall}",
        f"{'beta':>4}{'N':>5}{'paper':>13}{'classical':>13}{'deviation':>11}{'diagonal':>19}",
    ]
    for beta, published in zip(conditioning.BETAS, conditioning.PUBLISHED[wall].T, strict=True):
        measured = conditioning.classical(wall, beta), conditioning.diagonal(wall, beta)
        for n, paper, ours, unit in zip(conditioning.DEGREES, published, *measured, strict=True):
            deviation = abs(ours / paper - 1)
            lines.append(f"{beta:4g}{n:5}{paper:13.4e}{ours:13.4e}{deviation:11.1e}{unit:19.15f}")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="for the figures")
    parser.add_argument("--quick", action="store_true", help="plot only N = 16 and 32")
    parser.add_argument(
        "--overviews", action="store_true", help="also put each family's three plots in one file"
    )
    options = parser.parse_args()
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out {options.out} cannot be a directory: {error.strerror}")
    jax.config.update("jax_enable_x64", True)

    tables, count = [], 0
    sweeps = {family: degrees_for(family, options.quick) for family in FAMILIES}
    with tqdm(total=sum(map(len, sweeps.values())) + len(conditioning.PUBLISHED)) as bar:
        for family, degrees in sweeps.items():
            bar.set_description(family.name)
            rows = []
            for n in degrees:
                rows.append(measure(family, n))
                bar.update()
            errors = np.array(rows)
            for norm, name in enumerate(NORMS):
                count += 1
                path = options.out / f"figure_{count:02}_{family.name}_{name}.png"
                save_panels(path, family, degrees, errors, [norm])
            if options.overviews:
                path = options.out / f"paper_{family.name}.png"
                save_panels(path, family, degrees, errors, list(range(len(NORMS))))
            table = slope_table if family.algebraic else rate_table
            tables.append(table(family, degrees, errors))
        bar.set_description("condition numbers")
        for wall in conditioning.PUBLISHED:
            tables.append(condition_table(wall))
            bar.update()
    print(*tables, f"Wrote {count} figures to {options.out}", sep="\n\n")


if __name__ == "__main__":
    main()
