"""Taking given steps, and keeping the states at the user's times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, is_traced, join, namespace, relaxed
from jaxlag._base.precision import epsilon
from jaxlag._base.programs import compiled
from jaxlag._base.tracing import constant, peek
from jaxlag._evolve import aliasing
from jaxlag._evolve.aliasing import AliasingCheck
from jaxlag._evolve.step import SAVED, Stepper

STORED_STEPS = 64
"""Reverse mode keeps the stages of up to so many steps, and past that of √steps at a time."""


class Schedule(NamedTuple):
    """When each step ends, and the index of that among the user's times, or else their count."""

    ends: Array
    slots: Array

    def halved(self, count: int) -> "Schedule":
        """With twice the steps. `count` is the number of the user's times."""
        xp, ends = namespace(self), self.ends
        middles = (ends + _starts(ends)) / 2
        pairs = (middles, ends), (xp.full_like(self.slots, count), self.slots)
        return Schedule(*(xp.stack(pair, -1).reshape(-1) for pair in pairs))


def schedule(steps: Array, t: Array) -> Schedule:
    """Steps that end at the times `steps`, which are constants, and at each of the times t."""
    steps, known = peek((steps, t))
    if is_traced(steps, known):
        steps = jnp.minimum(steps, known[-1])
    else:
        after = np.searchsorted(known, steps * (1 - 8 * epsilon(t.dtype)))
        steps = steps[np.append(known, 0)[after] > steps * (1 + 8 * epsilon(t.dtype))]
    order = namespace(steps, known).argsort(join([steps, known]), stable=True)
    slots = namespace(order).where(order < len(steps), len(t), order - len(steps))
    return Schedule(join([steps.astype(t.dtype), t])[order], slots)


def _starts(ends: Array) -> Array:
    return join([np.zeros(1, ends.dtype), ends[:-1]])


class Track(NamedTuple):
    """z, g, and a bound on what the forcing has done out of reach."""

    z: Array
    g: Array
    beyond: Array


def march(
    stepper: Stepper,
    z: Array,
    schedule: Schedule,
    count: int,
    check: tuple[int, AliasingCheck | None] | None,
    tick: Callable[[Array], None],
) -> Track:
    """The track at each of `count` times, along a new first axis.

    To `check`, give the readings in each step, and the lookout. On the host it calls `tick`.
    """
    moments, aliasing_check = check or (0, None)
    if not stepper.drive.host:
        return _scan(
            stepper, aliasing_check, jnp.asarray(z), schedule, count=count, moments=moments
        )
    track, kept = _first(z), []
    for t0, t1, slot in zip(_starts(schedule.ends), *schedule, strict=True):
        own = moments and aliasing.moments((t1 - t0) / (schedule.ends[-1] or 1))
        if not np.isnan(track.z).all():
            track = _advance(stepper, aliasing_check, own, track, t0, t1)
        kept += [track] * int(slot < count)
        tick(t1)
    return Track(*map(np.stack, zip(*kept, strict=True)))


def _first(z: Array) -> Track:
    zero = namespace(z).zeros_like(z[..., 0])
    return Track(z, zero, zero.real)


def _advance(
    stepper: Stepper,
    aliasing_check: AliasingCheck | None,
    moments: int,
    track: Track,
    t0: Array,
    t1: Array,
) -> Track:
    state, beyond = stepper(track.z, t0, t1), track.beyond
    z = state.z
    if moments:
        z = z + state.response * aliasing.between_stages(stepper, state, t0, t1, moments)
    if aliasing_check is not None:
        load, size = aliasing_check.between_nodes(stepper, state, t0, t1)
        z, beyond = z + state.response * load, beyond + (t1 - t0) * size
    return Track(z, state.g + _first(z).g, beyond)


@compiled("count", "moments")
@relaxed
def _scan(
    stepper: Stepper,
    aliasing_check: AliasingCheck | None,
    z: Array,
    schedule: Schedule,
    *,
    count: int,
    moments: int,
) -> Track:
    advance = jax.checkpoint(
        lambda track, t0, t1: _advance(stepper, aliasing_check, moments, track, t0, t1),
        prevent_cse=False,
        policy=jax.checkpoint_policies.save_only_these_names(SAVED),
    )

    def step(carry: tuple[Track, Any], row: tuple[Array, ...]) -> tuple[tuple[Track, Any], None]:
        (track, kept), (t0, t1, slot) = carry, row
        track = advance(track, t0, t1)
        return (track, jax.tree.map(lambda all, a: all.at[slot].set(a), kept, track)), None

    def run(carry: Any, rows: Any) -> tuple[Any, None]:
        return jax.lax.scan(step, carry, rows)[0], None

    first, rows = _first(z), (_starts(schedule.ends), *schedule)
    carry = first, jax.tree.map(lambda a: jnp.zeros_like(a, shape=(count + 1, *a.shape)), first)
    if (steps := len(schedule.ends)) <= STORED_STEPS:
        carry, _ = run(carry, rows)
    else:
        side, end = math.isqrt(steps - 1) + 1, constant(schedule.ends[-1])
        chunks = [
            jnp.pad(a, (0, -steps % side), constant_values=idle).reshape(-1, side)
            for a, idle in zip(rows, (end, end, count), strict=True)
        ]
        carry, _ = jax.lax.scan(jax.checkpoint(run, prevent_cse=False), carry, tuple(chunks))
    return jax.tree.map(lambda a: a[:-1], carry[1])
