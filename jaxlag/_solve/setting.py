"""The arguments of `solve` that every operator shares: the domain, its limits and its sources."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, Shape, is_traced, namespace
from jaxlag._base.tracing import peek, untraced_to_host
from jaxlag._functions.samples import Samples
from jaxlag._problems.forcing import Forcing


class Setting(NamedTuple):
    """On the whole line `start` is 0, and `limits` holds `far_left` after `far_field`."""

    start: Array
    limits: list[Array]
    breakpoints: Array
    positions: list[Array]
    strengths: list[Array]
    typed: list[Array]
    """The breakpoints, if the user gave them a precision."""

    @property
    def whole(self) -> bool:
        """Whether the domain is the whole line."""
        return len(self.limits) == 2

    @property
    def numbers(self) -> tuple[Any, ...]:
        """Those that have a say in the precision."""
        return self.start, self.limits, self.positions, self.strengths, self.typed

    def shapes(self) -> dict[str, Shape]:
        """The batch shapes, by the user's names."""
        sources = np.broadcast_shapes(*(a.shape for a in self.positions + self.strengths))
        limits = zip(("far_field", "far_left"), self.limits, strict=False)
        return {name: a.shape for name, a in limits} | {"point_sources": sources}

    def sources(self) -> tuple[Array, Array]:
        """The positions and the strengths, each along a last axis."""
        return _stack(self.positions), _stack(self.strengths)

    def with_knots(self, *functions: Any) -> Array:
        """The breakpoints, and the knots of any `Samples`, between which those are polynomials."""
        places = untraced_to_host(self.breakpoints)
        for data in (f for f in functions if isinstance(f, Samples)):
            start, knots = untraced_to_host((self.start, data.x))
            xp = namespace(places, knots, start)
            knots = xp.concatenate([2 * knots[:1] - knots[1:2], knots])
            places = xp.concatenate([places, knots if self.whole else xp.maximum(knots, start)])
        return places


def check(
    start: ArrayLike,
    far_field: ArrayLike,
    far_left: ArrayLike,
    breakpoints: ArrayLike,
    point_sources: Any = (),
) -> Setting:
    """Check the arguments."""
    whole = arguments.is_whole_line(start, far_left)
    start = arguments.wall_position(0.0 if whole else start)
    wall, limits = None if whole else start, [checks.parameter("far_field", far_field)]
    limits += [checks.parameter("far_left", far_left)] * whole
    places = arguments.places("breakpoints", breakpoints, wall).reshape(-1)
    pairs = list(point_sources) if isinstance(point_sources, Iterator) else point_sources
    try:
        pairs = [(position, strength) for position, strength in pairs]
    except (TypeError, ValueError):
        raise TypeError(
            f"point_sources={checks.describe(pairs)} is not a list of pairs: pass [(position, "
            "strength), ...]."
        ) from None
    named = [(f"point_sources[{i}]", *pair) for i, pair in enumerate(pairs)]
    positions = [arguments.places(f"{name} position", x, wall) for name, x, _ in named]
    strengths = [checks.parameter(f"{name} strength", q) for name, _, q in named]
    typed = arguments.with_a_precision(breakpoints, places)
    return Setting(start, limits, places, positions, strengths, typed)


def require_members(**shapes: Shape) -> Shape:
    """The batch shape, unless it is empty."""
    if 0 in (shape := checks.batch_shape(**shapes)):
        raise ValueError(f"f and the problem make an empty batch, {shape}: pass a member or more.")
    return shape


def past_the_data(f: Forcing, x: Array, whole: bool) -> Array | bool:
    """Where `Samples` have ended, so that f is at its limit."""
    if not isinstance(f, Samples):
        return False
    knots = peek(f.x)
    return (x > knots[-1]) | (whole & (x < knots[0]))


def _stack(entries: list[Array]) -> Array:
    if not entries:
        return np.zeros(0)
    xp = jnp if is_traced(entries) else np
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, entries)), -1)
