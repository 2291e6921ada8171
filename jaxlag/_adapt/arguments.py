"""Checks on the arguments that the entry points share."""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType
from jaxlag._base.precision import epsilon, real_dtype

LEAST_ROUNDINGS = 4
"""No answer can be vouched for to fewer roundings than this."""

MAX_DENSE_DEGREE = 1000
"""The largest n where the matrices are dense. The error estimate solves again at twice that."""


class Options(NamedTuple):
    """The arguments that every entry point takes, as the user gave them."""

    tol: Any
    n: Any
    beta: Any
    atol: Any
    check: Any


class Request(NamedTuple):
    """The tolerances, the sizes that the user fixed, and whether a gross miss becomes NaN."""

    tol: Array
    n: int | None
    beta: Array | None
    atol: float
    check: bool

    @property
    def given(self) -> set[str]:
        """Which of n and β the user fixed."""
        return {name for name, size in (("n", self.n), ("beta", self.beta)) if size is not None}

    def fixed_n(self, caller: str) -> int:
        """Refuse an n that would have to be chosen from traced values."""
        if self.n is None:
            raise TypeError(
                f"n=None asks {caller} to choose n, but under jit, vmap or scan the shapes must be "
                "fixed: pass n. A call outside the transformation shows a good one, as .n."
            )
        return self.n


def request(options: Options, dtype: DType) -> Request:
    """Check the tolerances and `check`. The sizes have been checked already."""
    tol, n, beta, atol, check = options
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
    if single:
        remedy += f", or use float64 inputs after {checks.ENABLE_X64}"
    checks.require(tol >= least, "tol", tol, f"is beyond {dtype}: {remedy}")
    return np.asarray(tol, dtype)
