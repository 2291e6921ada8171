"""Saying why an answer missed its tolerance."""

import inspect
import warnings

import numpy as np

from jaxlag._accuracy import far_out, kinks
from jaxlag._accuracy.survey import Survey
from jaxlag._accuracy.trials import Trial
from jaxlag._base.arrays import Array, DType
from jaxlag._base.checks import ENABLE_X64

SLOW = 100.0
"""A forcing decays slowly if it still matters this many times past the end of its bulk."""

TURNS_PER_MODE = 1 / 16
"""A forcing oscillates too much if it turns more often than this, and at least a dozen times."""


class AccuracyWarning(UserWarning):
    """An answer missed its tolerance. The message names the likely cause and the remedy.

    It is raised where `error > tol`. Under `jit` and `vmap` nothing can be raised, so check
    `.converged` there.

    Examples:
        To make every miss an exception:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jl.AccuracyWarning)
        ...     jl.solve(lambda x: np.exp(-x) * np.sin(9 * x), gamma=1, bc=jl.Dirichlet(0), n=8)
        Traceback (most recent call last):
        jaxlag.AccuracyWarning: solve missed tol=1e-10: ...
    """

    __module__ = "jaxlag"


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in jaxlag or JAX this is called."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxlag", "jax"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def report_miss(door: str, error: Array, tol: Array, causes: list[str]) -> None:
    """Warn that `door` missed its tolerance."""
    missed = ~(np.asarray(error) <= tol)
    share = f" for {missed.sum()} of {missed.size} members" if missed.ndim else ""
    warn(
        f"{door} missed tol={float(tol):.3g}: the error may be as large as {np.max(error):.1e}"
        f"{share}. {' '.join(causes)}"
    )


def rounding_cause(rounding: float) -> str:
    """What to say when rounding is most of the error."""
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


def given_sizes(n: int, beta: Array, chosen: dict[str, bool]) -> list[str]:
    """What to say of an n or a β that the user fixed."""
    fixed = [f"{name}={value:.6g}" for name, value in (("n", n), ("beta", beta)) if chosen[name]]
    advice = f"The given {' and '.join(fixed)} may not resolve the problem: try leaving that out."
    return [advice] if fixed else []


def explain(survey: Survey, trial: Trial, chosen: dict[str, bool]) -> list[str]:
    """The likely causes of a linear solve's miss. `chosen` says if the user fixed n and β."""
    error, floor, _ = trial.verdict
    u, x, tol = trial.solution, survey.x, survey.task.tol
    with np.errstate(all="ignore"):
        peaks = np.nanmax(abs(u._excess(u.start + x[:: survey.density])), -1, initial=0)
        unprobed = far_out.past_the_probe(survey.task, x, survey.values)
    if ends := range_cause(np.append(abs(survey.values).max(-1), peaks), survey.dtype):
        return ends
    if np.any(unprobed > tol * peaks / 2):
        return [f"f shows slow decay, and still matters past x={x[-1]:.0e}: loosen tol."]
    if np.max(error) < 1e3 * max(np.max(floor), survey.noise):
        near_floor = [rounding_cause(survey.noise)]
        if trial.final or not any(chosen.values()):
            return near_floor
    else:
        near_floor = []
    member = np.unravel_index(np.argmax(np.nan_to_num(error, nan=np.inf)), survey.shape)
    f = np.broadcast_to(survey.values, survey.shape + survey.x.shape)[member]
    can_split = chosen["n"] and survey.task.problem.r == 1
    causes = []
    if (place := _break(survey, f, u.breakpoints)) is not None:
        remedy = f"pass breakpoints=[{place:.10g}]" if can_split else "smooth it, or loosen tol"
        causes.append(f"f has a kink, jump or singularity near x={place:.6g}: {remedy}.")
    if abs(f[x > SLOW * survey.extent.bulk]).max(initial=0) > tol * abs(f).max():
        remedy = "pass breakpoints that grow by factors of 3" if can_split else "loosen tol"
        causes.append(f"f shows slow decay, like a power of x: {remedy}.")
    rises = np.sign(np.diff(f.real))[
        abs(np.diff(f.real)) > max(tol, 1e3 * survey.noise) * abs(f).max()
    ]
    if (turns := np.count_nonzero(np.diff(rises))) > max(12, TURNS_PER_MODE * u.n):
        causes.append(f"f has too much oscillation or noise ({turns} turns or more): loosen tol.")
    return causes + given_sizes(u.n, u.beta, chosen) + near_floor or [
        "The problem has features on scales too far apart for one series: loosen tol."
    ]


def _break(survey: Survey, f: Array, known: Array) -> float | None:
    """A jump or kink that is not a breakpoint yet, looked for where the lattice is roughest."""
    places = kinks.find(survey.curve(), survey.points_after(survey.task.start), f)
    return next((p for p in places if not np.isclose(p, known, rtol=1e-12, atol=0).any()), None)
