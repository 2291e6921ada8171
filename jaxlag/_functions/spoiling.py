"""Putting NaN in place of the numbers of a result that would be plausible and wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.devices import to_device

_Result = TypeVar("_Result")

NUMBERS = {"coefficients", "parameters", "values"}
"""The fields that hold what was solved for. Every value of a solution depends on them."""


def map_numbers(function: Callable[[Array, str], Array], result: _Result) -> _Result:
    """The result with `function(leaf, name)` in place of each leaf in one of the `NUMBERS`."""

    def each(path: tuple[Any, ...], leaf: Array) -> Array:
        return function(leaf, name) if (name := _field(path)) else leaf

    return jax.tree.map_with_path(each, result)


def numbers_of(result: Any) -> list[Array]:
    """The leaves in its `NUMBERS`."""
    return [leaf for path, leaf in jax.tree.leaves_with_path(result) if _field(path)]


def _field(path: tuple[Any, ...]) -> str | None:
    return next((key.name for key in path if getattr(key, "name", None) in NUMBERS), None)


def spoil(result: _Result, members: Array) -> _Result:
    """The result with NaN for these members, whose axes are the first of its batch."""
    if not is_traced(members) and not np.any(members):
        return result

    def each(leaf: Array, name: str) -> Array:
        own = members.any() if name == "parameters" else members
        own = own.reshape(own.shape + (1,) * (leaf.ndim - own.ndim))
        if is_traced(leaf, own):
            return nan_at(leaf, own)
        return to_device(np.where(own, _nan(leaf), leaf).astype(leaf.dtype))

    return map_numbers(each, result)


def _nan(like: Array) -> complex | float:
    """Both parts are NaN, or a growth rate would still read as 0."""
    return complex(np.nan, np.nan) if like.dtype.kind == "c" else np.nan


@jax.custom_jvp
def nan_at(a: Array, places: Array) -> jax.Array:
    """NaN at these places, in the values and in their derivatives."""
    return jnp.where(places, _nan(a), a)


@nan_at.defjvp
def _nan_at_jvp(primals: Any, tangents: Any) -> Any:
    return nan_at(*primals), spoil_tangent(tangents[0], primals[1])


def spoil_tangent(tangent: Array, places: Array) -> Array:
    """NaN at these places, in forward and in reverse mode, but only in what is asked for.

    A product with NaN would spoil a gradient that makes no use of them, as 0 × NaN is NaN.
    """

    def spoilt(_: Any, a: Array) -> Array:
        return jnp.where(places & (a != 0), _nan(a), a)

    return jax.lax.custom_linear_solve(lambda a: a, tangent, spoilt, symmetric=True)
