"""Making sure of gradients, where the search chooses n.

A basis that resolves u need not resolve its derivative in a parameter, such as the response to a
source whose amplitude is 0. Each front door measures the error of those derivatives, and searches
again with them if it is too large. In a Hessian the second derivatives are checked too.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.verdict import Found, Resolution, Trial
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


class Derivatives(search.Method[Found]):
    """A method whose solves also serve the derivatives in all that is traced."""

    def errors(self, trial: Trial[Found]) -> dict[str, float]:
        """The relative errors of a trial's gradients, by their names in a warning."""
        raise NotImplementedError

    def kept_errors(self, trial: Trial[Found]) -> dict[str, float]:
        """`errors`, measured once for each solve, since that may cost as much as the solve did."""
        kept = vars(self).setdefault("_kept_errors", [])
        if not any(found is trial.found for found, _ in kept):
            kept.append((trial.found, self.errors(trial)))
        return next(errors for found, errors in kept if found is trial.found)

    def improve(self, trial: Trial[Found]) -> Trial[Found]:
        """Search again, from a trial whose derivatives are not good enough."""

        def attempt(resolution: Resolution) -> Trial[Found]:
            new = self.attempt(resolution)
            verdict, error = new.verdict, _worst(self.kept_errors(new)) / SLACK
            final = verdict.final & (error <= verdict.tol)
            return new._replace(verdict=verdict._replace(secondary=error, final=final))

        sizes = [n for n in self.sizes if n >= trial.resolution.n]
        return search.search(attempt, search.doubling(sizes))


def secure(caller: str, derivatives: Derivatives[Found], trial: Trial[Found]) -> Trial[Found]:
    """A trial whose gradients are good too, or else the best one and a warning."""
    errors, tol = derivatives.kept_errors(trial), trial.verdict.tol
    if _worst(errors) > SLACK * tol and (other := derivatives.improve(trial)).verdict.met:
        pairs = (trial, errors), (other, derivatives.kept_errors(other))
        trial, errors = min(pairs, key=lambda pair: _worst(pair[1]))
    poor = [name for name, error in errors.items() if not error <= SLACK * tol]
    if poor:
        warn(
            f"{caller} met tol={float(tol):.3g}, but {poor[0]} may be off by {errors[poor[0]]:.1e} "
            "of its size. The problem's derivative in a parameter is rough, narrow or does not "
            "decay: smooth it, loosen tol, or pass n to take the gradient of a fixed basis."
        )
    return trial


def _worst(errors: dict[str, float]) -> float:
    return max(np.inf if np.isnan(error) else error for error in errors.values())


def most_directions(members: int) -> int:
    """How many derivatives to check for a batch of this size."""
    return MOST_DIRECTIONS if members <= MANY_MEMBERS else 2


def closure(f: Callable[[Array], Array], x: Array, most: int = MOST_DIRECTIONS) -> Closure | None:
    """The derivatives of f, or None if JAX cannot stage it. `MovingBreaks` has warned of that."""
    try:
        return Closure(f, x, most)
    except jax.errors.JAXTypeError:
        return None
