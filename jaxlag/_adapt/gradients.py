"""Making sure of gradients, where the search chooses n.

A basis that resolves u need not resolve its derivative in a parameter, such as the response to a
source whose amplitude is 0. So those derivatives go through the method's own estimate, and
its search resumes with them if their error is too large. In a Hessian so do the second ones.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxlag._adapt.indicators import Indicators, stacked
from jaxlag._adapt.search import Method
from jaxlag._adapt.verdict import Found, Resolution, Trial, Verdict
from jaxlag._base.arrays import Array
from jaxlag._base.warning import warn
from jaxlag._reader.closure import MOST_DIRECTIONS, Closure

SLACK = 10.0
"""The estimate for a derivative may be this many times `tol`. The promise is 100 times, which
leaves room for a sum over several directions."""

NOISE = 1000
"""A derivative that is below this many roundings of the function itself is taken for zero."""

MANY_MEMBERS = 64
"""A larger batch gets only two directions. Most of its parameters belong to one member each."""


class GradientError(NamedTuple):
    """The largest relative error of some derivatives, where it lies, and their name."""

    error: float
    indicators: Indicators | None = None
    name: str = "the gradient"


Judged: TypeAlias = tuple[Trial[Found], list[GradientError]]


class Derivatives(Generic[Found]):
    """The derivatives of a method's solves, in all that is traced."""

    def __init__(self, method: Method[Found]) -> None:
        self.method = method

    def errors(self, trial: Trial[Found]) -> list[GradientError]:
        """Estimate their errors at a trial's resolution, as the method does its own."""
        raise NotImplementedError

    def improve(self, trial: Trial[Found]) -> Judged[Found]:
        """Resume the method's search, with the derivatives as more members."""

        def attempt(resolution: Resolution) -> Trial[Judged[Found]]:
            new = self.method.attempt(resolution)
            errors = self.errors(new)
            return Trial(new.resolution, _together(new.verdict, errors), (new, errors))

        return self.method.resume(attempt, trial).found


def secure(derivatives: Derivatives[Found], trial: Trial[Found]) -> Trial[Found]:
    """A trial whose gradients are good too, or else the best one and a warning."""
    errors, tol = derivatives.errors(trial), trial.verdict.tol
    if _worst(errors) > SLACK * tol:
        other, others = derivatives.improve(trial)
        if other.verdict.met and _worst(others) < _worst(errors):
            trial, errors = other, others
    if poor := [own for own in errors if not own.error <= SLACK * tol]:
        warn(
            f"{derivatives.method.caller} met tol={float(tol):.3g}, but {poor[0].name} may be off "
            f"by {poor[0].error:.1e} of its size. The problem's derivative in a parameter is "
            "rough, narrow or does not decay: smooth it, loosen tol, or pass n to take the "
            "gradient of a fixed basis."
        )
    return trial


def _together(verdict: Verdict, errors: list[GradientError]) -> Verdict:
    error, seen = _worst(errors) / SLACK, verdict.indicators
    if seen:
        theirs = [own.indicators.times(np.asarray(1 / SLACK)) for own in errors if own.indicators]
        worst = stacked([seen.times(verdict.counts), *theirs], verdict.tol)
        seen = worst.of_the_worst(verdict.tol)
    final = verdict.final & (error <= verdict.tol)
    return verdict._replace(error=np.maximum(verdict.error, error), final=final, indicators=seen)


def _worst(errors: list[GradientError]) -> float:
    return max(np.inf if np.isnan(own.error) else own.error for own in errors)


def most_directions(members: int) -> int:
    """How many derivatives to check for a batch of this size."""
    return MOST_DIRECTIONS if members <= MANY_MEMBERS else 2


def closure(f: Callable[[Array], Array], x: Array, most: int = MOST_DIRECTIONS) -> Closure | None:
    """The derivatives of f, or None if JAX cannot stage it. `MovingBreaks` has warned of that."""
    try:
        return Closure(f, x, most)
    except jax.errors.JAXTypeError:
        return None
