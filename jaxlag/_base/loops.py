"""Loops that compile under JAX and run as plain Python under NumPy."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, align, namespace

_State = TypeVar("_State")


def scan(step: Callable[..., Any], carry: Any, rows: Any, *, reverse: bool = False) -> Any:
    """`lax.scan`, or the same loop in Python for NumPy inputs."""
    if namespace(carry, rows) is jnp:

        def trial(carry: Any) -> Any:
            return step(carry, jax.tree.map(lambda a: a.sum(0, dtype=a.dtype), rows))[0]

        return jax.lax.scan(step, _laid_out(carry, trial), rows, reverse=reverse)
    columns, structure = jax.tree.flatten(rows)
    direction = -1 if reverse else 1
    outputs = []
    for row in zip(*(column[::direction] for column in columns), strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *items: np.stack(items), *outputs[::direction])


def loop(first: int, end: int, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop`, for a carry that the steps may spread over devices."""
    carry = _laid_out(carry, lambda carry: step(jnp.asarray(first), carry))
    return jax.lax.fori_loop(first, end, step, carry)


def while_loop(
    go_on: Callable[[_State], Array], body: Callable[[_State], _State], state: _State
) -> _State:
    """`lax.while_loop`, or the same loop in Python for NumPy inputs."""
    if namespace(state) is jnp:
        return jax.lax.while_loop(go_on, body, state)
    while go_on(state):
        state = body(state)
    return state


def _laid_out(carry: Any, step: Callable[[Any], Any]) -> Any:
    """The carry, laid over the devices as the steps will leave it.

    Over Explicit axes and in `shard_map` the layout is part of an array's type, which a loop must
    keep, and a carry that starts as zeros has none. Only the trial steps' types are used, so the
    compiler drops them.
    """
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(carry)]
    if all(mesh.empty for mesh in [jax.sharding.get_abstract_mesh(), *meshes]):
        return carry

    def join(a: Array, stepped: list[Array]) -> Array:
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            return a
        # Leaves of one shape share a layout, since `where` refuses to mix two.
        return sum((jnp.zeros_like(b, a.dtype) for b in stepped if b.shape == a.shape), a)

    carry, types = jax.tree.map(jnp.asarray, carry), None
    while types != (types := jax.tree.map(jax.typeof, carry)):
        carry = jax.tree.map(functools.partial(join, stepped=jax.tree.leaves(step(carry))), carry)
    return carry


def recur(factors: Array, terms: Array, *, reverse: bool = False) -> Array:
    """y_k = terms_k + factors_k y_{k−1} along the last axis, or y_{k+1} if `reverse`."""
    xp = namespace(factors, terms)
    factors, terms = xp.broadcast_arrays(*align(factors, terms))
    if xp is jnp:
        rows = jnp.moveaxis(factors, -1, 0), jnp.moveaxis(terms, -1, 0)
        start = jnp.zeros_like(terms[..., 0])
        _, y = scan(lambda y, row: (row[1] + row[0] * y,) * 2, start, rows, reverse=reverse)
        return jnp.moveaxis(y, 0, -1)
    # Recursive doubling, since NumPy pays for each step and hardly for its length.
    direction = -1 if reverse else 1
    factors, y, reach = factors[..., ::direction].copy(), terms[..., ::direction].copy(), 1
    while reach < y.shape[-1]:
        y[..., reach:] += factors[..., reach:] * y[..., :-reach]
        factors[..., reach:] = factors[..., reach:] * factors[..., :-reach]
        reach *= 2
    return y[..., ::direction]
