"""The Markdown tables."""

from collections.abc import Iterable

from benchmarks.contenders.catalogue import JAXLAG
from benchmarks.contenders.measurement import Measurement


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def number(value: float) -> str:
    """Three significant digits, with no exponent for a large value."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 99.95 else f"{value:#.3g}"


def milliseconds(seconds: float | None) -> str:
    return "none" if seconds is None else number(1e3 * seconds)


def times(chosen: dict[str, Measurement], skipped: dict[str, str], count: int) -> str:
    """Each contender's settings, error and times, with the skipped ones last."""
    stages = ["Set-up", "Compilation", "Sampling f", "Solve", "Warm total"]
    header = ["Contender", "Settings", "Samples", "Error", *(f"{stage}, ms" for stage in stages)]
    rows = []
    for name, m in chosen.items():
        label = name if m.timed == count else f"{name} (timed on {m.timed}, scaled)"
        settings = ", ".join(f"{key}={value}" for key, value in m.settings.items())
        seconds = m.setup, m.compilation, m.sampling, m.solve, m.total
        cells = [f"`{settings}`", f"{m.samples:,}", f"{m.error:.1e}"]
        rows.append([label, *cells, *map(milliseconds, seconds)])
    blank = [""] * (len(header) - 2)
    rows += [[name, f"skipped: {reason}", *blank] for name, reason in skipped.items()]
    return table(header, rows)


def ratios(chosen: dict[str, Measurement]) -> str:
    """Each peer's time over jaxlag's."""
    ours = chosen[JAXLAG.name]
    rows = [
        [name, number(m.solve / ours.solve), number(m.total / ours.total)]
        for name, m in chosen.items()
        if not name.startswith(JAXLAG.name)
    ]
    return table(["Peer's time ÷ jaxlag's", "Solve", "Warm total"], rows)


def cold_starts(chosen: dict[str, Measurement], choosing: float) -> str:
    """The first batch after the imports. jaxlag's includes `choosing` its settings."""
    first = {name: m.setup + (m.compilation or 0) + m.total for name, m in chosen.items()}
    first[JAXLAG.name] += choosing
    rows = [[name, number(t), number(t / first[JAXLAG.name])] for name, t in first.items()]
    return table(["Contender", "Cold start, s", "÷ jaxlag's"], rows)
