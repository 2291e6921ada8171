"""Warning of data that do not cover the domain."""

from jaxlag._base.arrays import Array
from jaxlag._base.tracing import peek
from jaxlag._base.warning import warn
from jaxlag._functions.samples import Samples
from jaxlag._reader.reader import Excess

DIED_AWAY = 1e-4
"""Data that end above this fraction of their peak, and above `tol`, seem to be cut short."""


def check_excess(
    f: Excess, start: Array, tol: Array, factor: str = "gamma * ", name: str = "f"
) -> None:
    """`check`, if the reader's function is data."""
    if isinstance(data := f.f, Samples):
        frozen, knots = f.frozen(host=True), peek(data.x)
        limits = [frozen.limit(side, knots / way) for side, way in enumerate(f.fold.slopes)]
        check(data, limits, start, tol, name, factor)


def check(
    f: Samples,
    limits: list[Array],
    start: Array,
    tol: Array,
    name: str = "f",
    factor: str = "gamma * ",
) -> None:
    """Warn if the data end before f has died away, or begin well after the wall.

    `limits` holds f's limit on the right, and on the whole line that on the left too. A warning
    calls the function `name`, and its limit `factor` followed by "far_field" or "far_left".
    """
    x, values = peek((f.x, f.values))
    for limit, end, far in zip(limits, (-1, 0), ("far_field", "far_left"), strict=False):
        size = abs(values - limit)
        if (size[..., end] > max(DIED_AWAY, tol) * size.max(-1)).any():
            warn(
                f"The samples end at x={x[end]:.6g}, before {name} has died away, and {name} is "
                f"taken to equal {factor}{far} from there on. Extend the data, or set {far}."
            )
    if len(limits) == 1 and x[0] - start > 1.001 * (x[1] - x[0]):
        warn(
            f"The samples begin at x={x[0]:.6g}, well after start={start:.6g}, and {name} is "
            "taken to be constant in between. Add samples near the wall, or move start."
        )
