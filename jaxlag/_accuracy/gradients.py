"""Making sure of gradients, where the search chooses n.

A basis that resolves u need not resolve its derivative in a parameter, such as the response to a
source whose amplitude is 0. Each front door measures the error of those derivatives, and searches
again with them if it is too large. Only first derivatives are checked.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxlag._accuracy import diagnosis, kinks
from jaxlag._accuracy.search import Judged
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._problems.closure import MOST_DIRECTIONS, Closure

SLACK = 10.0
"""The estimate for a derivative may be this many times `tol`. The promise is 100 times, which
leaves room for a sum over several directions."""

NOISE = 1000
"""A derivative that is below this many roundings of the function itself is taken for zero."""

LADDER = 4.0 ** np.arange(-40, -3)
"""The steps in the parameters by which a jump is made to pass over a point."""

_Trial = TypeVar("_Trial", bound=Judged)


class Checked(NamedTuple, Generic[_Trial]):
    """A trial, and the error of its derivatives over what is allowed."""

    trial: _Trial
    derivatives: float

    @property
    def excess(self) -> float:
        """The worse of the two."""
        return float(np.maximum(self.trial.excess, self.derivatives))

    @property
    def final(self) -> bool:
        """Whether a larger n is known not to help."""
        return self.derivatives <= 1 and self.trial.final


def closure(
    door: str, f: Callable[[Array], Array], x: Array, most: int = MOST_DIRECTIONS
) -> Closure | None:
    """The derivatives of f, or None with a warning if JAX cannot stage it."""
    try:
        return Closure(f, x, most)
    except jax.errors.JAXTypeError:
        diagnosis.warn(
            f"{door} cannot check its gradient, as the function uses Python or NumPy on a value "
            "that is being differentiated: use jax.numpy and jnp.where, or pass n."
        )
        return None


def report(door: str, error: float, tol: Array, what: str = "the gradient") -> None:
    """Warn if derivatives with this error may break the promise."""
    if not error <= SLACK * tol:
        diagnosis.warn(
            f"{door} met tol={float(tol):.3g}, but {what} may be off by {error:.1e} of its size. "
            "The problem's derivative in a parameter is rough, narrow or does not decay: smooth "
            "it, loosen tol, or pass n to take the gradient of a fixed basis."
        )


def report_jump(door: str, place: float, remedy: str) -> None:
    """Warn of a jump whose movement the gradient does not follow."""
    diagnosis.warn(
        f"The gradient of {door} is wrong if it moves the jump at x={place:.6g}: {remedy}."
    )


def moving_jumps(
    curve: kinks.Curve, shifted: Callable[[Array, Array], Array], places: Array
) -> Array:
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
    with np.errstate(all="ignore"):
        bend = abs(back + forth - 2 * still)
        floor = curve.noise * (abs(still) + curve.peak[..., None] + curve.offset)
        before, at, after = bend[:-2], bend[1:-1], bend[2:]
        jumps = (at > 64 * (before + floor)) & (abs(after - at) < at / 4)
    return jumps.reshape(-1, len(places)).any(0)


def report_moving_jumps(
    door: str, shifted: Callable[[Array, Array], Array], distance: Array, start: Array
) -> bool:
    """Look for a jump that one series cannot follow, on a lattice of distances from the wall."""

    def read(x: Array) -> Array:
        return np.nan_to_num(shifted(np.zeros(1), x)[0], posinf=0, neginf=0)

    values = read(distance)
    peak = abs(values).max(-1)
    curve = kinks.Curve(read, start.dtype, peak, epsilon(start.dtype))
    places = kinks.find(curve, distance, members_together(values))
    if moving := len(places := places[moving_jumps(curve, shifted, places)]):
        report_jump(door, start + places[0], "smooth the jump, or fix its place")
    return bool(moving)


def members_together(values: Array) -> Array:
    """One function that is rough wherever some member of a batch is."""
    rows = values.reshape(-1, values.shape[-1])
    peaks = np.maximum(abs(rows).max(-1), np.finfo(float).tiny)
    return np.random.default_rng(0).uniform(1, 2, len(rows)) @ (rows / peaks[:, None])
