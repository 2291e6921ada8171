"""The one way to say that an answer missed its tolerance, and the causes that any door may name."""

import numpy as np

from jaxlag._adapt.verdict import Verdict
from jaxlag._base.arrays import Array, DType
from jaxlag._base.checks import ENABLE_X64
from jaxlag._base.warning import warn

NEGATIVE_DIPS = (
    "A series dips below 0 where it has decayed, so take a root or a fractional power of abs(u[0])."
)


def report_miss(caller: str, verdict: Verdict, causes: list[str], check: bool) -> None:
    """Warn that `caller` missed its tolerance. With `check`, a gross miss has become NaN."""
    error = np.where(np.isnan(verdict.error), np.inf, verdict.error)
    missed = error > verdict.tol
    share = f" for {missed.sum()} of {missed.size} members" if missed.size > 1 else ""
    if check and (count := np.count_nonzero(verdict.gross)):
        who = f"{count} member(s)" if missed.size > 1 else "the answer"
        causes = [*causes, f"No digit is safe, so NaN stands for {who} unless check=False."]
    warn(
        f"{caller} missed tol={float(verdict.tol):.3g}: the error may be as large as "
        f"{error.max():.1e}{share}. {' '.join(causes)}"
    )


def rounding_cause(rounding: float) -> str:
    """What to say when rounding, whose unit is given, is most of the error."""
    if rounding > 1e-10:
        return f"Rounding in float32 limits it: loosen tol, or compute in float64 ({ENABLE_X64})."
    return "Rounding limits it, as u is a small difference of large terms: loosen tol."


def range_cause(c: Array, dtype: DType) -> list[str]:
    """What to say if values of these sizes are near the ends of the dtype's range."""
    size, limits = np.nan_to_num(c, nan=0), np.finfo(dtype)
    small = (size > 0) & (size < float(limits.tiny) / float(limits.eps) ** 1.5)
    if not (small | (size > float(limits.max) * 1e-4)).any():
        return []
    return [f"The values are near the ends of the range of {dtype}: change their unit."]


def given_sizes(n: int, beta: Array, given: set[str]) -> list[str]:
    """What to say of an n or a β that the user fixed."""
    fixed = [f"{name}={value:.6g}" for name, value in (("n", n), ("beta", beta)) if name in given]
    advice = f"The given {' and '.join(fixed)} may not resolve the problem: try leaving that out."
    return [advice] if fixed else []
