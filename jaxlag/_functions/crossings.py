"""Where a function crosses a level. The search runs in NumPy, on a grid that resolves it.

Between two landmarks the function is a short Chebyshev series, whose turning points are all
eigenvalues of one matrix. With those on the grid, any number of roots are told apart however close
they are. Only values that stand out from the noise have a sign.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, with_precision
from jaxlag._base.roots import separate_roots
from jaxlag._base.tracing import constant, peek
from jaxlag._functions.spoiling import numbers_of

DEGREE = 24
"""That of the series between two landmarks, which resolves the two waves that may lie there."""

JUMP = 1e-6
"""A root is on a jump if this share of the change across its bracket is left at the end."""


class Graph(NamedTuple):
    """One real function: its values at 1-D points, and how far off the values may be."""

    values: Callable[[Array], Array]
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
    if any(np.isnan(leaf).any() for leaf in numbers_of(known)):
        return jnp.full(1, np.nan, common_dtype(u, level))
    x, jumps = _crossings(graph(known, float(height)))
    x = with_precision(x, common_dtype(u, level))
    if not is_traced(u, level):
        return x
    edges = jnp.append(corners(u), 0).astype(x.dtype)  # the whole line is joined at 0
    nearest = edges[abs(constant(edges) - x[:, None]).argmin(-1)]

    def miss(x: Array) -> Array:
        return jnp.where(jumps, x - nearest, u(x) - level)

    return separate_roots(miss, x)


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
    marks, s = np.unique(graph.landmarks), chebyshev.chebpts1(DEGREE + 1)
    middles, halves = (marks[1:] + marks[:-1]) / 2, np.diff(marks) / 2
    inner = middles[:, None] + halves[:, None] * s
    samples = graph.values(inner.ravel()).reshape(inner.shape)
    series = chebyshev.chebfit(s, np.nan_to_num(samples, posinf=0, neginf=0).T, DEGREE).T
    turns = [middles[i] + halves[i] * _turning_points(series[i]) for i in _may_hide_roots(series)]
    more = np.concatenate([marks, *turns])
    x, order = np.unique(np.append(inner, more), return_index=True)
    values = np.append(samples, graph.values(more))[order]
    clear = abs(values) > graph.noise(x)
    x, values = x[clear], values[clear]
    changes = np.flatnonzero(np.diff(np.sign(values)))
    found, left = _zeros(graph.values, x[changes], x[changes + 1])
    return found, left > JUMP * abs(np.diff(values)[changes])


def _may_hide_roots(series: Array) -> Array:
    """Which Chebyshev series may both reach zero and turn, as |T_k| ≤ 1 and |T_k′| ≤ k²."""
    sizes = abs(series)
    reach_zero = sizes[:, 0] < sizes[:, 1:].sum(-1)
    turn = sizes[:, 1] < (sizes * np.arange(DEGREE + 1) ** 2)[:, 2:].sum(-1)
    return np.flatnonzero(reach_zero & turn)


def _turning_points(series: Array) -> Array:
    """Those in (−1, 1). A pair that rounding has made complex counts by its real part."""
    slope = chebyshev.chebder(series / abs(series).max())
    places = chebyshev.chebroots(chebyshev.chebtrim(slope, np.finfo(float).eps)).real
    return places[abs(places) < 1]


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
    from scipy.optimize.elementwise import find_root

    found = find_root(finite, (1.0, 2.0), args=(left, right), tolerances={"fatol": 0})
    return place(np.where(found.success, found.x, 1.5), left, right), abs(found.f_x)
