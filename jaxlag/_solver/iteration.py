"""A batch of linear systems, solved together by iteration and then checked one by one.

Rows are members, and the operators have rows of about size 1. JAX's own `bicgstab` would take the
batch for one long vector, in which a bad member spoils the rest.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxlag._base import linalg
from jaxlag._base.arrays import Array
from jaxlag._base.loops import while_loop
from jaxlag._base.precision import epsilon

Operator: TypeAlias = Callable[[Array], Array]

MAX_STEPS = 32
"""A direct solve costs about as much as this many steps. So the iteration also ends once fewer
than one member in this many is left."""

GOAL, ACCEPTED = 32, 128
"""The relative residual at which a member stops, and the backward error at which its answer is
kept, in roundings. A direct solve leaves a few."""

MAX_ELIMINATION = 257
"""Past this size the elimination loses more time than LAPACK's spinning threads do."""


class _State(NamedTuple):
    z: Array
    residual: Array
    direction: Array
    rho: Array
    steps: Array


def _size(a: Array) -> Array:
    return abs(a).max(-1, keepdims=True)


def _dot(a: Array, b: Array) -> Array:
    return (a.conj() * b).sum(-1, keepdims=True)


def rough_inverse(matrix: Array) -> Array:
    """An inverse that is good enough to precondition with: Gauss–Jordan's, with no pivoting.

    After a call of LAPACK its threads spin for a while, which halves the speed of the iteration.
    """
    if len(matrix) > MAX_ELIMINATION:
        return linalg.inv(matrix)

    def eliminate(k: Array, a: Array) -> Array:
        own = jnp.arange(len(a)) == k
        row = jnp.where(own, 1, a[k]) / a[k, k]
        return jnp.where(own[:, None], row, jnp.where(own, 0, a) - a[:, k, None] * row)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)


def bicgstab(apply: Operator, b: Array) -> Array:
    """Van der Vorst's method. A member that breaks down or runs out of steps is left as it is."""
    unit = jnp.where(_size(b) > 0, _size(b), 1)
    b, goal = b / unit, GOAL * epsilon(b.dtype)

    def is_open(residual: Array) -> Array:
        return _dot(residual, residual).real > goal**2

    def go_on(state: _State) -> Array:
        return (state.steps < MAX_STEPS) & (MAX_STEPS * is_open(state.residual).sum() > len(b))

    def step(state: _State) -> _State:
        z, residual, direction, rho, steps = state
        moved = apply(direction)
        alpha = jnp.where(is_open(residual), rho / _dot(b, moved), 0)
        half = residual - alpha * moved
        turned, going = apply(half), is_open(half)
        omega = jnp.where(going, _dot(turned, half) / _dot(turned, turned), 0)
        z, residual = z + alpha * direction + omega * half, half - omega * turned
        following = _dot(b, residual)
        memory = jnp.where(going, following / rho * (alpha / omega), 0)
        return _State(
            z, residual, residual + memory * (direction - omega * moved), following, steps + 1
        )

    start = _State(jnp.zeros_like(b), b, b, _dot(b, b), jnp.zeros((), int))
    return while_loop(go_on, step, start).z * unit


def mend(
    apply: Operator, directly: Callable[[Array, Array], Array], b: Array, z: Array, sound: Array
) -> Array:
    """z, with `directly(member, b)` wherever it fails its equation, and NaN where not `sound`."""
    allowed = ACCEPTED * epsilon(b.dtype) * (_size(b) + _size(z))
    passed = (abs(b - apply(z)) <= allowed).all(-1) & jnp.isfinite(z).all(-1)
    failed = sound & ~passed
    members = jnp.flatnonzero(failed, size=len(b))

    def redo(i: Array, z: jax.Array) -> Array:
        return z.at[members[i]].set(directly(members[i], b[members[i]]))

    return jax.lax.fori_loop(0, failed.sum(), redo, jnp.where(sound[:, None], z, jnp.nan))
