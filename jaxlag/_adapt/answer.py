"""The course that every entry point takes where its numbers are known."""

from collections.abc import Callable

import numpy as np

from jaxlag._adapt import explaining, gradients
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.search import Method
from jaxlag._adapt.verdict import Found, Trial
from jaxlag._base.arrays import Array
from jaxlag._base.tracing import is_transforming

RETRIES = 2
"""How often the search starts again without the members that seem to have led it astray."""

APART = 4.0
"""Members whose errors are within this factor of one another have failed together."""


def answer(
    method: Method[Found],
    request: Request,
    explain: Callable[[Trial[Found], set[str]], list[str]],
    derivatives: Callable[[Trial[Found]], gradients.Derivatives[Found] | None],
) -> Trial[Found]:
    """Search unless n is given. Then warn of a miss, and make sure of any gradient.

    `explain` gives the likely cause of a miss, and is told which sizes the user fixed.
    `derivatives` gives what judges a trial's gradients, or None if nothing needs judging.
    """
    n = request.n

    def stated(trial: Trial[Found]) -> Trial[Found]:
        return trial._replace(verdict=method.stated(trial.verdict, request.tol))

    trial = stated(_choose(method) if n is None else method.at_degree(n))
    if not trial.verdict.met:
        causes = explain(trial, request.given)
        explaining.report_miss(method.caller, trial.verdict, causes, request.check)
    elif n is None and is_transforming() and (judge := derivatives(trial)):
        trial = stated(gradients.secure(judge, trial))
    return trial


def _choose(method: Method[Found]) -> Trial[Found]:
    """A batch shares one resolution, which a member that cannot be resolved must not dictate."""
    best = latest = method.choose()
    wanted = np.ones(method.members, bool)
    for _ in range(RETRIES if wanted.size > 1 else 0):
        errors = _shortfalls(latest, wanted.shape)
        least, most = errors[wanted].min(), errors[wanted].max()
        wanted = wanted & (errors < np.sqrt(least * most))
        if most < APART * least or errors[wanted].max() == 1:
            break
        latest = method.only_for(wanted).choose()
        if latest.verdict.count_met > best.verdict.count_met:
            best = latest
        elif _shortfalls(latest, wanted.shape).min() > least / APART:
            break
    return best


def _shortfalls(trial: Trial[Found], members: tuple[int, ...]) -> Array:
    """For each member its largest error over the tolerance, and 1 if that is met."""
    errors = np.nan_to_num(trial.verdict.error / trial.verdict.tol, nan=1e30).clip(1, 1e30)
    errors = np.where(trial.verdict.counts, errors, 1)
    return errors.reshape(*members, -1).max(-1)
