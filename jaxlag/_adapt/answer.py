"""The course that every front door takes where its numbers are known."""

from collections.abc import Callable

from jaxlag._adapt import gradients, warning
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.search import Method
from jaxlag._adapt.verdict import Found, Resolution, Trial
from jaxlag._base.tracing import is_transforming


def answer(
    method: Method[Found],
    request: Request,
    explain: Callable[[Trial[Found], set[str]], list[str]],
    derivatives: Callable[[Trial[Found]], gradients.Derivatives[Found] | None],
) -> Trial[Found]:
    """Search unless n is given. Then warn of a miss, or else make sure of any gradient.

    `explain` gives the likely causes of a miss, and is told which sizes the user fixed.
    `derivatives` gives what judges a trial's gradients, or None if nothing needs judging.
    """
    tol, n, beta = request
    trial = method.choose() if n is None else method.attempt(Resolution(n, method.breakpoints))
    # A method may aim lower than tol.
    trial = trial._replace(verdict=trial.verdict._replace(error=trial.verdict.stated, tol=tol))
    if not trial.verdict.met:
        given = {name for name, size in (("n", n), ("beta", beta)) if size is not None}
        warning.report_miss(method.door, trial.verdict, explain(trial, given))
    elif n is None and is_transforming() and (judge := derivatives(trial)):
        trial = gradients.secure(method.door, judge, trial)
    return trial
