"""Forcings from data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks, linalg
from jaxlag._base.arrays import Array, ArrayLike, is_traced, kernel, namespace, with_rank
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, epsilon, with_precision
from jaxlag._base.pytree import PyTree, remember

SAME_POINT_ROUNDINGS, CROWDED = 1024, 1e-3
"""Two points are one if a long sum could round them this far apart, and their gap is also this
small beside the next one."""


class Samples(PyTree):
    """A forcing given by data: the cubic spline through the points.

    Past the last point it equals its limit, which is 0, or γ · `far_field` in `solve`. Before the
    first point the spline goes on for one spacing and is constant from there.

    Args:
        x: At least two positions, in any order. A position may repeat if its value does too.
            Lists, arrays and pandas columns all work.
        values: Shape `(*batch, len(x))`, real or complex.

    Examples:
        >>> x = np.linspace(0, 30, 601)
        >>> u = jl.solve(jl.Samples(x, np.exp(-x)), gamma=1.0, bc=jl.Dirichlet(0.0))
        >>> print(f"{u(1.0):.6f}")  # x e^(−x) / 2
        0.183940
    """

    _children = ("x", "values")
    x: jax.Array
    values: jax.Array

    def __init__(self, x: ArrayLike, values: ArrayLike) -> None:
        x, values = checks.numbers("x", x, real=True), checks.numbers("values", values)
        if x.ndim != 1 or values.shape[-1:] != x.shape:
            raise ValueError(
                f"x has shape {x.shape} and values has shape {values.shape}: pass a 1-D x, and "
                "values whose last axis has the same length."
            )
        x = checks.parameter("x", x)
        if is_traced(x):
            order = jnp.argsort(x)
            x, values = x[order], jnp.asarray(values)[..., order]
        else:
            x, values = _tidy(np.asarray(x), values if is_traced(values) else np.asarray(values))
        if len(x) < 2:
            raise ValueError(f"x holds {len(x)} distinct point(s): pass at least two.")
        self._assign(x=to_device(x), values=to_device(values))

    def __call__(self, x: ArrayLike) -> jax.Array:
        """The spline at x, with shape `(*batch, *x.shape)`."""
        x = checks.numbers("x", x, real=True)
        dtype = common_dtype(self, x)

        def fit() -> Any:
            knots, values = with_precision((self.x, self.values), dtype)
            return knots, values, _slopes(knots, values)

        knots, values, slopes = remember(self, dtype, fit)
        return to_device(_interpolate(knots, values, slopes, with_precision(x, dtype)))

    def __repr__(self) -> str:
        return f"Samples(x={checks.describe(self.x)}, values={checks.describe(self.values)})"


def spline(knots: Array, values: Array, x: Array) -> Array:
    """What `Samples(knots, values)(x)` is for sorted knots, as a function of arrays."""
    return _interpolate(knots, values, _slopes(knots, values), x)


def require_grid(name: str, x: Array) -> None:
    """Refuse points that cannot each carry a value of their own."""
    if x.ndim != 1 or len(x) < 2:
        raise ValueError(f"{name} has shape {x.shape}: pass a 1-D grid of at least two points.")
    if not is_traced(x):
        knots, counts = np.unique(np.asarray(x), return_counts=True)
        if (repeats := knots[counts > 1]).size:
            raise ValueError(
                f"{name} holds {repeats[0]!s} more than once: keep one, with its value."
            )
        _require_apart(name, knots)


def _tidy(x: Array, values: Array) -> tuple[Array, Array]:
    """Sort the points, and drop those that repeat."""
    knots, first, knot_of = np.unique(x, return_index=True, return_inverse=True)
    _require_apart("x", knots)
    if len(x) and not is_traced(values):
        gaps = ~np.isfinite(values).reshape(-1, len(x)).all(0)
        checks.require(~gaps, "x", x, "has a value that is NaN or infinite: drop or fill that gap")
        clash = (values != values[..., first[knot_of]]).reshape(-1, len(x)).any(0)
        checks.require(~clash, "x", x, "has two different values: keep one, or average them")
    return knots, values[..., first]


def _require_apart(name: str, knots: Array) -> None:
    """Refuse two points that were meant to be one. Their chord would wreck the spline."""
    if len(knots) < 3:
        return
    left, right, gaps = knots[:-1], knots[1:], np.diff(knots)
    beside = np.maximum(np.append(0, gaps[:-1]), np.append(gaps[1:], 0))
    rounded = gaps <= SAME_POINT_ROUNDINGS * epsilon(knots.dtype) * np.maximum(abs(left), beside)
    # One of them may also have passed through float32.
    rounded |= (left.astype(np.float32) == right) | (right.astype(np.float32) == left)
    if (twins := np.flatnonzero(rounded & (gaps < CROWDED * beside))).size:
        raise ValueError(
            f"{name}={left[twins[0]]!s} and {name}={right[twins[0]]!s} differ only by rounding: "
            f"round {name}, and then keep one value for each point, or average them."
        )


@kernel()
def _slopes(x: Array, values: Array) -> Array:
    """The spline's slopes. At each end it takes the slope of the cubic through four points."""
    xp = namespace(x, values)
    x, y = x.astype(values.dtype), values.reshape(-1, len(x)).T
    h = xp.diff(x)
    chords = xp.diff(y, axis=0) / h[:, None]
    share = h[1:] / (h[1:] + h[:-1])
    inner = 3 * (share[:, None] * chords[:-1] + (1 - share[:, None]) * chords[1:])
    sides = xp.concatenate([_end_slope(x, y), inner, _end_slope(x[::-1], y[::-1])])
    diagonal = xp.pad(xp.full_like(share, 2), 1, constant_values=1)
    slopes = linalg.solve_tridiagonal(xp.pad(share, 1), diagonal, xp.pad(1 - share, 1), sides.T)
    return slopes.reshape(values.shape)


def _end_slope(x: Array, y: Array) -> Array:
    """By divided differences."""
    xp, x, y = namespace(x, y), x[:4, None], y[:4]
    slope, product = xp.zeros_like(y[:1]), xp.ones_like(x[:1])
    for j in range(1, len(x)):
        y = (y[1:] - y[:-1]) / (x[j:] - x[:-j])
        slope, product = slope + product * y[:1], product * (x[:1] - x[j : j + 1])
    return slope


@kernel()
def _interpolate(knots: Array, values: Array, slopes: Array, x: Array) -> Array:
    xp = namespace(knots, values, x)
    i = xp.clip(xp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    past, h = x > knots[-1], knots[i + 1] - knots[i]
    place = xp.maximum((xp.where(past, knots[-1], x) - knots[i]) / h, -1)
    rank = values.ndim - 1 + x.ndim
    s, h = (with_rank(a, rank).astype(values.dtype) for a in (place, h))
    left, rise = values[..., i], values[..., i + 1] - values[..., i]
    bend = (1 - s) * (h * slopes[..., i] - rise) - s * (h * slopes[..., i + 1] - rise)
    return xp.where(with_rank(past, rank), 0, left + s * rise + s * (1 - s) * bend)
