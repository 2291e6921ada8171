"""Where a function crosses a level. The search runs in NumPy, on a grid that resolves it.

The grid is completed by the function's turning points, so two roots are told apart however close
they are. Only values that stand out from the noise have a sign.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize.elementwise import find_root

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, with_precision
from jaxlag._base.tracing import constant, peek

STEPS = 8
"""The points of the grid for each gap between landmarks."""

JUMP = 1e-6
"""A root is on a jump if this share of the change across its bracket is left at the end."""


class Graph(NamedTuple):
    """One real function: its values and slopes at 1-D points, and how far off the values may be."""

    values: Callable[[Array], Array]
    slopes: Callable[[Array], Array]
    noise: Callable[[Array], Array | float]
    landmarks: Array


@relaxed
def roots(u: Any, level: ArrayLike, graph: Callable[[Any, float], Graph], corners: Any) -> Any:
    """`u.roots(level)`. `graph` gives u − level from a copy of u in NumPy.

    A root on a jump moves with the nearest of the `corners`.
    """
    level = checks.parameter("level", level, real=True)
    known, height = peek((u, level))
    _require_one_real_function(known, height)
    x, jumps = _crossings(graph(known, float(height)))
    x = with_precision(x, common_dtype(u, level))
    if not is_traced(u, level):
        return x
    edges = jnp.append(corners(u), 0).astype(x.dtype)  # the whole line is joined at 0
    nearest = edges[abs(constant(edges) - x[:, None]).argmin(-1)]

    def miss(x: Array) -> Array:
        return jnp.where(jumps, x - nearest, u(x) - level)

    return jax.lax.custom_root(miss, x, lambda _, x: x, lambda g, y: y / g(jnp.ones_like(y)))


def _require_one_real_function(u: Any, level: Array) -> None:
    if u.shape:
        raise ValueError(
            f"roots needs one function, as their number varies, but u is a batch of shape "
            f"{u.shape}: index it, as in [member.roots() for member in u]."
        )
    if level.ndim:
        raise ValueError(f"level has shape {level.shape}: pass one number, and loop over levels.")
    if (dtype := common_dtype(u)).kind == "c":
        raise TypeError(
            f"roots needs a real function, but u is complex ({dtype}): take the roots of "
            "jl.approximate(lambda x: u(x).real), or of its imaginary part."
        )
    if is_traced(u, level):
        raise TypeError(
            "roots cannot run under jit, vmap or scan, as their number sets a shape: return u and "
            "call it outside. Inside, follow a known root by Newton's steps, "
            "x - (u(x) - level) / u.derivative()(x)."
        )


def _crossings(graph: Graph) -> tuple[Array, Array]:
    """The sorted points at which the function changes its sign, and which of them are jumps."""
    marks = np.unique(graph.landmarks)
    inner = marks[:-1, None] + np.diff(marks)[:, None] * np.arange(STEPS) / STEPS
    x = np.unique(np.append(inner, marks[-1]))
    values, slopes = graph.values(x), np.sign(graph.slopes(x))
    # Only a turn toward zero can hide a pair of roots.
    turns = np.flatnonzero((slopes[:-1] * slopes[1:] < 0) & (slopes[:-1] * values[:-1] <= 0))
    more, _ = _zeros(graph.slopes, x[turns], x[turns + 1])
    x, values = np.insert(x, turns + 1, more), np.insert(values, turns + 1, graph.values(more))
    clear = abs(values) > graph.noise(x)
    x, values = x[clear], values[clear]
    changes = np.flatnonzero(np.diff(np.sign(values)))
    found, left = _zeros(graph.values, x[changes], x[changes + 1])
    return found, left > JUMP * abs(np.diff(values)[changes])


def _zeros(function: Callable[[Array], Array], left: Array, right: Array) -> tuple[Array, Array]:
    """One in each bracket, and the size of the function there.

    It is sought as 1 + a share of the bracket, so that a root at 0 takes no extra steps.
    """

    def place(share: Array, left: Array, right: Array) -> Array:
        return np.where(share < 2, left + (share - 1) * (right - left), right)

    def finite(*where: Any) -> Any:
        return np.clip(function(place(*where)), -1e300, 1e300)

    if not len(left):
        return left, left
    found = find_root(finite, (1.0, 2.0), args=(left, right), tolerances={"fatol": 0})
    return place(np.where(found.success, found.x, 1.5), left, right), abs(found.f_x)
