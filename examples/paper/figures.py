"""The paper's error plots."""

from pathlib import Path

import numpy as np
from families import Family
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ROUNDING_FLOOR = 1e-17
"""The axis stops here, where a predicted line would run on below what float64 can show."""


def save_panels(
    path: Path, family: Family, degrees: tuple[int, ...], errors: np.ndarray, norms: list[int]
) -> None:
    """One panel for each of these norms, from errors of shape `(N, norm, curve)`."""
    figure = Figure(figsize=(4.2 * len(norms), 3.6), layout="constrained")
    figure.suptitle(f"{family.wall}, u = {family.formula}")
    for axes, norm in zip(figure.subplots(1, len(norms), squeeze=False)[0], norms, strict=True):
        _draw(axes, family, np.array(degrees), errors[:, norm], norm)
    figure.savefig(path, dpi=90 if len(norms) > 1 else 130)


def _draw(axes: Axes, family: Family, n: np.ndarray, errors: np.ndarray, norm: int) -> None:
    x = family.betas[0] * n if family.algebraic else n
    abscissa = np.log(x) if family.algebraic else x
    # A power law holds in the limit, and a geometric rate only until rounding takes over.
    anchor = -1 if family.algebraic else 0
    slopes = family.predicted_slopes()[norm]
    for label, error, slope in zip(family.labels, errors.T, slopes, strict=True):
        rate = f"slope {slope:g}".replace("-", "−") if family.algebraic else f"{np.exp(slope):.2f}ᴺ"
        (points,) = axes.plot(x, error, "o", markersize=4, label=f"{label}, line: {rate}")
        line = error[anchor] * np.exp(slope * (abscissa - abscissa[anchor]))
        axes.plot(x, line, "--", color=points.get_color(), linewidth=1)
    weight = "1/(1 + x)" if family.weight_shift else "1/x"
    axes.set(
        xscale="log" if family.algebraic else "linear",
        yscale="log",
        xlabel=f"βN, with β = {family.betas[0]:g}" if family.algebraic else "N",
        ylabel=("L² error", "H¹ error", f"L² error with weight {weight}")[norm],
    )
    axes.set_ylim(bottom=max(axes.get_ylim()[0], ROUNDING_FLOOR))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="lower left" if family.algebraic else "upper right")
