"""The figure of error against time."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.contenders.measurement import Measurement
from benchmarks.contenders.workload import TOLERANCE

PANELS = {"total": "Warm, sampling included", "solve": "The solve alone"}


def draw(results: dict[str, list[Measurement]], count: int, path: Path) -> None:
    """One curve a contender, with a ring around the settings of the table."""
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (stage, title) in zip(panels, PANELS.items(), strict=True):
        for name, measurements in results.items():
            curve = sorted((m.error, 1e3 * getattr(m, stage)) for m in measurements)
            errors, times = zip(*curve, strict=True)
            (line,) = axes.loglog(times, errors, ".-", label=name)
            chosen = measurements[0]
            ring = {"color": line.get_color(), "fillstyle": "none", "markersize": 9}
            axes.plot(1e3 * getattr(chosen, stage), chosen.error, "o", **ring)
        axes.axhline(TOLERANCE, color="gray", linestyle=":")
        axes.set(title=title, xlabel=f"milliseconds for {count:,} forcings")
    panels[0].set_ylabel("largest error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
