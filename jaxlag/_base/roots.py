"""The derivatives of a root that is already known, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax

from jaxlag._base.arrays import Array
from jaxlag._base.tracing import constant


def separate_roots(function: Callable[[Array], Array], x: Array) -> Array:
    """`implicit_root`, where each value of the function depends on one entry of x."""

    def divide(apply: Callable[[Array], Array], b: Array) -> Array:
        return b / apply(jax.numpy.ones_like(b))

    return implicit_root(function, x, divide, divide)


def implicit_root(
    function: Callable[[Any], Any],
    z: Any,
    solve: Callable[..., Any],
    transposed: Callable[..., Any],
) -> Any:
    """A known root z, with the derivatives that it implies. `solve(apply, b)` inverts the Jacobian.

    Inside a `scan`, reverse mode forgets the rule of a `custom_root`, and a Hessian then
    differentiates its solver. So that takes a Newton step of length 0, which has the right first
    derivative. The power makes a second one NaN, since it would be wrong.
    """

    def tangent_solve(jacobian: Callable[[Any], Any], b: Any) -> Any:
        return jax.lax.custom_linear_solve(jacobian, b, solve, transposed)

    def stay(function: Callable[[Any], Any], z: Any) -> Any:
        value, jacobian = jax.linearize(function, z)
        step = tangent_solve(jacobian, jax.tree.map(lambda a: constant(a) - a, value))
        return jax.tree.map(lambda z, step: z + step + abs(step) ** 1.5, z, step)

    return _if_differentiated(z, jax.lax.custom_root(function, z, stay, tangent_solve))


@jax.custom_jvp
def _if_differentiated(plain: Any, differentiable: Any) -> Any:
    """Two forms of one value. The compiler drops the second unless a derivative is taken."""
    return plain


_if_differentiated.defjvp(lambda primals, tangents: (primals[1], tangents[1]))
