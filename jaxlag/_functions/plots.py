"""Drawing with matplotlib, which is imported only when a plot is asked for."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlag._base.arrays import Array

VISIBLE = 2e-3
"""A function is drawn for as long as it differs from its limit by this fraction of its range."""

MAX_CURVES, MAX_LABELS = 200, 12
"""A larger batch is thinned evenly to so many members, and a legend to so many entries."""


def live_range(u: Callable[[Array], Array], start: float) -> Array:
    """Points from the wall to a little past the last visible feature of any member."""
    distance = np.geomspace(1e-15, 5e18, 1792)  # every length that a solve can meet
    values = np.asarray(u(np.append(start + distance, np.inf)))
    size = abs(values[..., :-1] - values[..., -1:])
    visible = (size > VISIBLE * size.max(-1, keepdims=True)).reshape(-1, len(distance)).any(0)
    end = 1.1 * distance[visible].max() if visible.any() else 1.0
    # The geometric points show a boundary layer that the even ones would step over.
    return start + end * np.union1d(np.linspace(0, 1, 600), np.geomspace(1e-5, 1, 200))


def curves(x: Array, values: Array, ax: Any, style: dict[str, Any]) -> Any:
    """Draw values of shape `(*batch, len(x))`."""
    ax, rows = axes(ax), _rows(values)
    lines = ax.plot(x, rows.real.T, **style)
    if np.iscomplexobj(rows):
        for line, row in zip(lines, rows, strict=True):
            ax.plot(x, row.imag, color=line.get_color(), linestyle="--")
    ax.set(xlabel="x", ylabel="u")
    return ax


def mark_times(ax: Any, lines: list[Any], t: Array, style: dict[str, Any]) -> None:
    """Colour `curves` by their times and label the first of each, unless `style` has done so."""
    from matplotlib import colormaps

    times, first, rank = np.unique(_rows(t[..., None]), return_index=True, return_inverse=True)
    if not {"color", "c"} & set(style):
        for line, share in zip(lines, itertools.cycle(rank.ravel() / len(times))):
            line.set_color(colormaps["viridis"](share))
    if "label" not in style:
        for time, i in zip(times, first, strict=True):
            lines[i].set_label(f"t = {time:.4g}")
        ax.legend(handles=[lines[i] for i in first[:: -(-len(first) // MAX_LABELS)]])


def spectrum(coefficients: Array, ax: Any, style: dict[str, Any]) -> Any:
    """Draw the sizes of coefficients of shape `(*batch, n + 1)`."""
    ax, sizes = axes(ax), abs(_rows(coefficients))
    ax.plot(sizes.T, **{"marker": "."} | style)
    ax.set(xlabel="degree k", ylabel="|coefficient|", yscale="log" if sizes.any() else "linear")
    return ax


def eigenvalues(values: Array, continuum: Array, ax: Any, style: dict[str, Any]) -> Any:
    """Draw points, and as much of some curves, one in each column, as lies about as near."""
    ax, points = axes(ax), continuum[np.isfinite(continuum)]
    dots = {"marker": "o", "linestyle": "", "label": "eigenvalues", "zorder": 3}
    ax.plot(values.real, values.imag, **dots | style)
    if points.size:
        distance = abs(continuum[..., None] - values[np.isfinite(values)])
        room = np.nanmin(distance, (0, 1)).max(initial=0) or np.median(abs(points)) or 1
        centre = values[np.isfinite(values)].mean() if distance.size else 0
        shown = np.where(abs(continuum - centre) < 3 * room, continuum, np.nan)
        ax.plot(shown.real, shown.imag, color="grey")[0].set_label("continuous spectrum")
        ax.legend()
    ax.set(xlabel="Re λ", ylabel="Im λ")
    return ax


def diagram(s: Array, heights: Array, folds: list[int], ax: Any, style: dict[str, Any]) -> Any:
    """Draw a measure of the solutions along a branch, with a dot at each fold."""
    ax, rows = axes(ax), heights.reshape(len(s), -1).T
    for line, row in zip(ax.plot(s, rows.T, **style), rows, strict=True):
        ax.plot(s[folds], row[folds], "o", color=line.get_color())
    ax.set(xlabel="s")
    return ax


def history(residual: Array, beta: Array, ax: Any, style: dict[str, Any]) -> Any:
    """Draw the residual against the step, with β on a second scale."""
    ax = axes(ax)
    ax.semilogy(_rows(residual).T, **style)
    ax.set(xlabel="step", ylabel="residual")
    twin = ax.twinx()
    twin.plot(_rows(beta).T, color="grey", linestyle="--")
    twin.set(ylabel="β (dashed)")
    return ax


def _rows(values: Array) -> Array:
    rows = values.reshape(-1, values.shape[-1])
    return rows[:: -(-len(rows) // MAX_CURVES)]


def axes(ax: Any) -> Any:
    """These axes, or else the current ones."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error
    return plt.gca()
