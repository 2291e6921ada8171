"""The arguments that say where a problem lives: its wall, limits, breakpoints and sources."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, DType, Shape, is_traced, namespace, stack
from jaxlag._base.tracing import peek, untraced_to_host
from jaxlag._functions.samples import Samples
from jaxlag._reader.folding import Fold, whole_line
from jaxlag._reader.forcing import SMALL_BLOCK


class Domain(NamedTuple):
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

    def fold(self, *functions: Any) -> Fold:
        """The fold for a mesh with an edge at each breakpoint, source and knot of the functions."""
        return whole_line((self._with_knots(functions), self.positions)) if self.whole else Fold()

    def edges(self, fold: Fold, dtype: DType, *functions: Any) -> Array:
        """The wall, and then the breakpoints and the knots of any `Samples`, sorted and folded.

        Traced repeats cannot be dropped, and make pieces of no width.
        """
        given = self.start, self._with_knots(functions)
        start, points = (a.astype(dtype) for a in untraced_to_host(given))
        points = fold.places(points)
        points = jnp.sort(points) if is_traced(points) else np.unique(points)
        if not is_traced(start, points):
            points = points[points > start]
        return namespace(start, points).concatenate([start[None], points])

    def shapes(self) -> dict[str, Shape]:
        """The batch shapes, by the user's names."""
        sources = np.broadcast_shapes(*(a.shape for a in self.positions + self.strengths))
        limits = zip(("far_field", "far_left"), self.limits, strict=False)
        return {name: a.shape for name, a in limits} | {"point_sources": sources}

    def sources(self) -> tuple[Array, Array]:
        """The positions and the strengths, each along a last axis."""
        return _stack(self.positions), _stack(self.strengths)

    def _with_knots(self, functions: tuple[Any, ...]) -> Array:
        places = untraced_to_host(self.breakpoints)
        for data in (f for f in functions if isinstance(f, Samples)):
            start, knots = untraced_to_host((self.start, data.x))
            xp = namespace(places, knots, start)
            knots = xp.concatenate([2 * knots[:1] - knots[1:2], knots])
            places = xp.concatenate([places, knots if self.whole else xp.maximum(knots, start)])
        return places


def check(
    start: ArrayLike,
    breakpoints: ArrayLike,
    far_field: ArrayLike = 0.0,
    far_left: ArrayLike = 0.0,
    point_sources: Any = (),
) -> Domain:
    """Check the arguments."""
    whole = is_whole_line(start, far_left)
    start = wall_position(0.0 if whole else start)
    wall, limits = None if whole else start, [checks.parameter("far_field", far_field)]
    if whole:
        limits.append(checks.parameter("far_left", far_left))
    points = places("breakpoints", breakpoints, wall).reshape(-1)
    pairs = list(point_sources) if isinstance(point_sources, Iterator) else point_sources
    try:
        pairs = [(position, strength) for position, strength in pairs]
    except (TypeError, ValueError):
        raise TypeError(
            f"point_sources={checks.describe(pairs)} is not a list of pairs: pass [(position, "
            "strength), ...]."
        ) from None
    named = [(f"point_sources[{i}]", *pair) for i, pair in enumerate(pairs)]
    positions = [places(f"{name} position", x, wall) for name, x, _ in named]
    strengths = [checks.parameter(f"{name} strength", q) for name, _, q in named]
    typed = with_a_precision(breakpoints, points)
    return Domain(start, limits, points, positions, strengths, typed)


def is_whole_line(start: ArrayLike, far_left: ArrayLike) -> bool:
    """Whether `start` is −∞. If not, `far_left` has to be left as it is."""
    start = checks.numbers("start", start, real=True)
    if not is_traced(start) and not start.ndim and np.asarray(start) == -np.inf:
        return True
    if is_traced(far_left) or np.asarray(checks.numbers("far_left", far_left)).any():
        raise ValueError(
            f"far_left={checks.describe(far_left)} is the limit at -inf, but the domain begins at "
            f"start={checks.describe(start)}: pass start=-jnp.inf, or leave far_left out."
        )
    return False


def require_wall(bc: Any, start: ArrayLike) -> None:
    """Refuse a half line with no conditions."""
    if bc is None:
        raise TypeError(
            f"bc=None, but there is a wall at start={checks.describe(start)}: pass a condition "
            "such as jl.Dirichlet, or start=-jnp.inf for the whole line."
        )


def require_wall_or_none(bc: Any, start: ArrayLike, whole: bool) -> None:
    """Refuse a half line with no conditions, and the whole line with some."""
    if not whole:
        require_wall(bc, start)
    elif bc is not None:
        raise ValueError(
            f"bc={checks.describe(bc)} needs a wall, but start=-inf has none: pass bc=None."
        )


def places(name: str, value: ArrayLike, start: Array | None) -> Array:
    """Check points of the domain. `start` is None on the whole line."""
    points = checks.parameter(name, value, real=True)
    if start is not None and not is_traced(points, start):
        host = np.asarray(points)
        # Compared in the coarser precision, where a point that was meant to be on the wall is.
        coarse = min(host.dtype, start.dtype, key=lambda dtype: dtype.itemsize)
        inside = host.astype(coarse) >= np.asarray(start, coarse)
        remedy = f"lies before start={np.asarray(start)}: move or drop it"
        checks.require(inside, name, host, remedy)
    return points


def with_a_precision(given: ArrayLike, checked: Array) -> list[Array]:
    """`[checked]` if the user gave it a dtype, and `[]` for Python numbers or lists of them."""
    return [checked] if hasattr(given, "dtype") or is_traced(given) else []


def wall_position(start: ArrayLike) -> Array:
    """Check `start`."""
    start = checks.parameter("start", start, real=True)
    if start.ndim:
        raise ValueError(f"start has shape {start.shape}: pass a scalar, or use jax.vmap over it.")
    return start


def first_points(start: Array, dtype: DType) -> Array:
    """Where to probe a function, to learn its batch, its precision and whether it is traced."""
    return peek(start).astype(dtype) + np.geomspace(1e-3, 1e3, SMALL_BLOCK, dtype=dtype)


def _stack(entries: list[Array]) -> Array:
    return stack(untraced_to_host(entries), -1) if entries else np.zeros(0)
