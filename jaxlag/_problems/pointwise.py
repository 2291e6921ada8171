"""A user's function of (x, u, p), traced once and then evaluated at many points."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, join, namespace
from jaxlag._base.devices import concretely
from jaxlag._base.programs import Program, compiled
from jaxlag._base.tracing import in_blocks, nth_derivative

BLOCK, WALL_BLOCK = 1024, 32
"""NumPy inputs go through one compiled program, in blocks of this many points. Conditions are read
at one x, for each β of a scan."""

AMPLITUDE = 0.371
"""A size of u that shows every term of an equation, and at which few overflow."""


class Linearization(NamedTuple):
    """A function's values, with shape `(..., outputs)`, and its derivatives in u and in p."""

    value: Array
    by_u: Array
    by_p: Array


class Moves(NamedTuple):
    """Changes in a function's constants, in x, and in u itself. None leaves a constant as it is."""

    constants: list[Array | None]
    x: Array | None
    u: Array


class Pointwise(Program):
    """A function from a scalar x, derivatives u of shape `(order + 1, fields)` and a vector p.

    It returns a vector. All arguments may have leading axes, which broadcast.
    """

    @property
    def dtype(self) -> DType:
        """The dtype of u and p. If it is complex, the function is analytic in both."""
        return self.inputs[-1].dtype

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        if namespace(x, u, p) is np:
            return self.linearize(x, u, p).value
        return self._over_points(jax.vmap(self.at_point), x, u, p)

    def at_point(self, x: Array, u: Array, p: Array) -> Array:
        """The values at one point."""
        return self.run(x, u, p).astype(self.dtype)

    def values(self, x: Array, u: Array, p: Array) -> Array:
        """The values, by a program of their own. That pays if they are read many times."""
        count = math.prod(np.broadcast_shapes(x.shape, u.shape[:-2], p.shape[:-1]))
        return self._over_points(functools.partial(_values, self), x, u, p, block_for(count))

    def linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        """The values and their derivatives."""
        return self._over_points(functools.partial(_linearize, self), x, u, p)

    def slopes(self, x: Array, u: Array, p: Array, moves: Moves) -> Array:
        """The derivatives along several directions, as `(..., directions, outputs)`, in NumPy."""
        return self._over_points(functools.partial(_slopes, self, moves), x, u, p)

    def bends(self, x: Array, u: Array, p: Array, v: Array, q: Array, moves: Moves) -> Array:
        """The second derivatives along one direction, in which u and p change by v and q."""
        both = np.concatenate(np.broadcast_arrays(u, v), -2), join([p, q])
        return self._over_points(functools.partial(_bends, self, moves), x, *both)

    def shifted(self, x: Array, u: jax.Array, p: Array, moves: Moves, t: Array) -> Array:
        """The values after a step t along one direction."""
        x = x if moves.x is None else x + t * moves.x.astype(x.dtype)
        u = u.at[0].add(t * moves.u.astype(self.dtype))
        return self.moved(moves.constants, t).at_point(x, u, p)

    def _over_points(
        self, function: Callable[..., Any], x: Array, u: Array, p: Array, block: int = 0
    ) -> Any:
        xp, shape = namespace(x, u, p), np.broadcast_shapes(x.shape, u.shape[:-2], p.shape[:-1])
        count, rests = math.prod(shape), [(x, ()), (u, u.shape[-2:]), (p, p.shape[-1:])]
        flat = [xp.broadcast_to(a, shape + rest).reshape(count, *rest) for a, rest in rests]
        if xp is np:
            flat = [a.astype(like.dtype) for a, like in zip(flat, self.inputs, strict=True)]
            block = block or (WALL_BLOCK if x.shape == (1,) else BLOCK)
            results = concretely(lambda: in_blocks(function, block, *flat, axis=0))
        else:
            results = function(flat[0], *(a.astype(self.dtype) for a in flat[1:]))
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)


def block_for(count: int) -> int:
    """A block that takes so many points at once, of a few sizes, since each is compiled."""
    return int(np.clip(4 ** math.ceil(math.log(count, 4)), 64, 4**9))


@compiled()
def _values(function: Pointwise, *points: Array) -> Array:
    return jax.vmap(function.at_point)(*points)


@compiled()
def _linearize(function: Pointwise, *points: Array) -> Linearization:
    def twice(*point: Array) -> tuple[Array, Array]:
        return (function.at_point(*point),) * 2

    linear = jax.jacfwd(twice, (1, 2), has_aux=True, holomorphic=function.dtype.kind == "c")
    derivatives, value = jax.vmap(linear)(*points)
    return Linearization(value, *derivatives)


@compiled()
def _slopes(function: Pointwise, moves: Moves, *points: Array) -> Array:
    def along(moves: Moves, x: Array, u: Any, p: Array) -> Array:
        return jax.jacfwd(lambda t: function.shifted(x, u, p, moves, t))(jnp.zeros_like(x))

    return jax.vmap(jax.vmap(along, (0, None, None, None)), (None, 0, 0, 0))(moves, *points)


@compiled()
def _bends(function: Pointwise, moves: Moves, *points: Array) -> Array:
    def at(x: Array, jets: Array, parameters: Array) -> Array:
        (u, v), (p, q) = jnp.split(jets, 2), jnp.split(parameters, 2)
        along = nth_derivative(lambda t: function.shifted(x, u + t * v, p + t * q, moves, t), 2)
        return along(jnp.zeros_like(x))

    return jax.vmap(at)(*points)


def as_vector(values: Any) -> Array:
    """Join a number, an array, or a list of them."""
    parts = [jnp.ravel(leaf) for leaf in jax.tree.leaves(values)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)
