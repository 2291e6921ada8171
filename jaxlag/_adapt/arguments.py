"""Checks on the arguments that the front doors share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, DType, is_traced
from jaxlag._base.precision import epsilon, real_dtype
from jaxlag._base.tracing import peek
from jaxlag._problems.forcing import SMALL_BLOCK

LEAST_ROUNDINGS = 4
"""No answer can be vouched for to fewer roundings than this."""

MAX_DENSE_DEGREE = 1000
"""The largest n where the matrices are dense. The error estimate solves again at twice that."""


class Request(NamedTuple):
    """The tolerances, the sizes that the user fixed, and whether a gross miss becomes NaN."""

    tol: Array
    n: int | None
    beta: Array | None
    atol: float
    check: bool

    def fixed_n(self, door: str) -> int:
        """Refuse an n that would have to be chosen from traced values."""
        if self.n is None:
            raise TypeError(
                f"n=None asks {door} to choose n, but under jit, vmap or scan the shapes must be "
                "fixed: pass n. A call outside the transformation shows a good one, as .n."
            )
        return self.n


def sizes(n: Any, beta: Any, least: int, most: int = MAX_DENSE_DEGREE) -> tuple[Any, Any]:
    """Check n and β, either of which may be None."""
    n = None if n is None else checks.count("n", n, least=least, most=most)
    return n, None if beta is None else checks.scaling_factor(beta)


def request(
    tol: Any, n: int | None, beta: Array | None, atol: Any, check: Any, dtype: DType
) -> Request:
    """Check the tolerances and `check`. The sizes have been through `sizes`."""
    atol = checks.fixed_number("atol", atol)
    checks.require(atol >= 0, "atol", atol, "is negative: pass the error to allow, or 0")
    if not isinstance(check, bool | np.bool_):
        raise TypeError(f"check={checks.describe(check)} is not a bool: pass True or False.")
    return Request(tolerance(tol, dtype), n, beta, atol, bool(check))


def tolerance(tol: Any, dtype: DType) -> Array:
    """The tolerance, with its default for this dtype."""
    dtype = real_dtype(dtype)
    single = dtype == np.float32
    if tol is None:
        return np.asarray(1e-5 if single else 1e-10, dtype)
    tol = checks.fixed_number("tol", tol)
    checks.require(0 < tol < 1, "tol", tol, "is not a relative error: pass 0 < tol < 1")
    least = LEAST_ROUNDINGS * epsilon(dtype)
    remedy = f"pass tol >= {least:.0e}"
    remedy += f", or use float64 inputs after {checks.ENABLE_X64}" * single
    checks.require(tol >= least, "tol", tol, f"is beyond {dtype}: {remedy}")
    return np.asarray(tol, dtype)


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


def tidy(points: Array, start: Array, dtype: DType) -> Array:
    """Sort the breakpoints. Traced repeats cannot be dropped, and make pieces of no width."""
    if is_traced(points):
        return jnp.sort(points)
    points = np.unique(np.asarray(points, dtype))
    return points if is_traced(start) else points[points > np.asarray(start, dtype)]


def wall_position(start: ArrayLike) -> Array:
    """Check `start`."""
    start = checks.parameter("start", start, real=True)
    if start.ndim:
        raise ValueError(f"start has shape {start.shape}: pass a scalar, or use jax.vmap over it.")
    return start


def first_points(start: Array, dtype: DType) -> Array:
    """Where to glimpse a function, to learn its batch, its precision and whether it is traced."""
    return peek(start).astype(dtype) + np.geomspace(1e-3, 1e3, SMALL_BLOCK, dtype=dtype)
