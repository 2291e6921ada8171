"""Making sure of gradients, where the search chooses n.

A basis that resolves u need not resolve its derivative in a parameter, such as the response to a
source whose amplitude is 0. Each front door measures the error of those derivatives, and searches
again with them if it is too large. Only first derivatives are checked.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxlag._adapt import kinks, search
from jaxlag._adapt.verdict import Found, Resolution, Trial
from jaxlag._base.arrays import Array, DType
from jaxlag._base.doubt import warn
from jaxlag._base.precision import epsilon
from jaxlag._problems.closure import MOST_DIRECTIONS, Closure

SLACK = 10.0
"""The estimate for a derivative may be this many times `tol`. The promise is 100 times, which
leaves room for a sum over several directions."""

NOISE = 1000
"""A derivative that is below this many roundings of the function itself is taken for zero."""

MANY_MEMBERS = 64
"""A larger batch gets only two directions. Most of its parameters belong to one member each."""

LADDER = 4.0 ** np.arange(-40, -3)
"""The steps in the parameters by which a jump is made to pass over a point."""

Shifted = Callable[[Array, Array], Array]
"""From steps t in the parameters and points x to a curve's values, as `(t, rows, x)`."""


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

    def report_jumps(self, trial: Trial[Found]) -> bool:
        """Warn if the parameters move a jump that the gradient does not follow."""
        raise NotImplementedError

    def improve(self, trial: Trial[Found]) -> Trial[Found]:
        """Search again, from a trial whose derivatives are not good enough."""

        def attempt(resolution: Resolution) -> Trial[Found]:
            new = self.attempt(resolution)
            verdict, error = new.verdict, _worst(self.kept_errors(new)) / SLACK
            final = verdict.final & (error <= verdict.tol)
            return new._replace(verdict=verdict._replace(secondary=error, final=final))

        sizes = [n for n in self.sizes if n >= trial.resolution.n]
        return search.search(attempt, search.doubling(sizes))


def secure(door: str, derivatives: Derivatives[Found], trial: Trial[Found]) -> Trial[Found]:
    """A trial whose gradients are good too, or else the best one and a warning."""
    errors, tol = derivatives.kept_errors(trial), trial.verdict.tol
    if _worst(errors) > SLACK * tol and (other := derivatives.improve(trial)).verdict.met:
        pairs = (trial, errors), (other, derivatives.kept_errors(other))
        trial, errors = min(pairs, key=lambda pair: _worst(pair[1]))
    poor = [name for name, error in errors.items() if not error <= SLACK * tol]
    if not derivatives.report_jumps(trial) and poor:
        warn(
            f"{door} met tol={float(tol):.3g}, but {poor[0]} may be off by {errors[poor[0]]:.1e} "
            "of its size. The problem's derivative in a parameter is rough, narrow or does not "
            "decay: smooth it, loosen tol, or pass n to take the gradient of a fixed basis."
        )
    return trial


def _worst(errors: dict[str, float]) -> float:
    return max(np.inf if np.isnan(error) else error for error in errors.values())


def most_directions(members: int) -> int:
    """How many derivatives to check for a batch of this size."""
    return MOST_DIRECTIONS if members <= MANY_MEMBERS else 2


def closure(
    door: str, f: Callable[[Array], Array], x: Array, most: int = MOST_DIRECTIONS
) -> Closure | None:
    """The derivatives of f, or None with a warning if JAX cannot stage it."""
    try:
        return Closure(f, x, most)
    except jax.errors.JAXTypeError:
        warn(
            f"{door} cannot check its gradient, as the function uses Python or NumPy on a value "
            "that is being differentiated: use jax.numpy and jnp.where, or pass n."
        )
        return None


def report_jump(door: str, place: Array | float, remedy: str, variable: str = "x") -> None:
    """Warn of a jump whose movement the gradient does not follow."""
    warn(
        f"The gradient of {door} is wrong if it moves the jump at {variable}={place:.6g}: {remedy}."
    )


def report_unfollowed(door: str, place: Array, edges: int, *, mirrored: bool) -> None:
    """Warn of a moving jump that has this many traced edges on it, where it needs one."""
    remedy = "pass its place, as a function of the parameters, in breakpoints"
    if edges:
        remedy = "several breakpoints coincide there, so move them apart"
    if mirrored:
        remedy += " (the line is folded at 0, so a place stands for its mirror image too)"
    report_jump(door, place, remedy)


def at_rest(shifted: Shifted, x: Array) -> Array:
    """The values at x with the parameters where they are. One that is not finite is 0."""
    return np.nan_to_num(shifted(np.zeros(1), x)[0], posinf=0, neginf=0)


def find_jumps(shifted: Shifted, x: Array, known: Array, dtype: DType) -> tuple[Array, Array]:
    """The `known` places and then the breaks that the points x show, and which are moving jumps."""
    read = functools.partial(at_rest, shifted)
    values = read(x)
    curve = kinks.Curve(read, dtype, abs(values).max(-1), epsilon(dtype))
    places = np.append(known, kinks.find(curve, x, members_together(values)))
    return places, moving_jumps(curve, shifted, places)


def moving_jumps(curve: kinks.Curve, shifted: Shifted, places: Array) -> Array:
    """Whether the parameters move a jump across each of these places.

    `shifted(t, x)` gives the curve after a step t in the parameters. As t grows, its second
    difference in t leaps and then stays level where a jump passes. At a kink it grows with t.
    """
    if not len(places):
        return np.zeros(0, bool)
    # Also a little to the side, since `sign` is odd about the place itself.
    beside = places + 4 * epsilon(curve.dtype) * abs(places)
    values = shifted(np.concatenate([-LADDER, LADDER, [0]]), np.append(places, beside))
    (back, forth), still = np.split(values[:-1], 2), values[-1]
    bend = abs(back + forth - 2 * still)
    floor = curve.noise * (abs(still) + curve.peak[..., None] + curve.offset)
    before, at, after = bend[:-2], bend[1:-1], bend[2:]
    jumps = (at > 64 * (before + floor)) & (abs(after - at) < at / 4)
    return jumps.reshape(-1, len(places)).any(0)


def members_together(values: Array) -> Array:
    """One function that is rough wherever some member of a batch is."""
    rows = values.reshape(-1, values.shape[-1])
    peaks = np.maximum(abs(rows).max(-1), np.finfo(float).tiny)
    return np.random.default_rng(0).uniform(1, 2, len(rows)) @ (rows / peaks[:, None])
