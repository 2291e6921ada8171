"""Taking given steps. The user's times are read from the polynomial of the step that holds each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, is_traced, join, matmul, namespace, or_one
from jaxlag._base.loops import scan
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant, peek
from jaxlag._evolve import radau
from jaxlag._evolve.radau import SAVED, STAGES, Stepper

STORED_STEPS = 64
"""Reverse mode keeps the stages of up to so many steps, and past that of √steps at a time."""

SAME = 32
"""Times that differ by fewer roundings than this are one."""

REPEATS = 8
"""A matrix for each length of step pays if the lengths occur so many times each."""


def with_times(steps: Array, t: Array) -> Array:
    """The ends of these steps, and of one at each of the times t. None lies past the last time."""
    if is_traced(steps, t):
        return jnp.sort(join([jnp.minimum(steps, t[-1]), t]))
    margin = SAME * epsilon(t.dtype)
    after = np.searchsorted(t, steps * (1 - margin))
    ends = np.union1d(steps[np.append(t, 0)[after] > steps * (1 + margin)].astype(t.dtype), t)
    return ends[ends > 0] if ends[-1] > 0 else ends


def starts(ends: Array) -> Array:
    """The times at which the steps begin."""
    return join([0 * ends[:1], ends[:-1]])


def middles(ends: Array) -> Array:
    """The times half way through them."""
    return (starts(ends) + ends) / 2


class Track(NamedTuple):
    """Along a first axis of times: the states, and the last term of their step's polynomial."""

    z: Array
    roughness: Array


def march(
    stepper: Stepper, z: Array, t0: Array, t1: Array, t: Array, tick: Callable[[Array], None]
) -> Track:
    """Take the steps from the constant times t0 to t1. On the host it calls `tick` after each."""
    known, xp = peek(t), namespace(peek((t, t1)))
    index = xp.searchsorted(t1, known * (1 - SAME * stepper.model.rounding))
    index = xp.clip(index, (t1 <= 0).sum(), len(t1) - 1)
    at_ends = xp is np and not is_traced(t) and bool(np.all((t1[index] == t) | (t == 0)))
    if at_ends and (found := _by_propagators(stepper, z, t0, t1)) is not None:
        rows, (kept, roughness) = index, found
    else:
        rows = xp.cumsum(xp.diff(index, prepend=index[:1]) > 0)
        count, every = min(len(t), len(t1)), np.arange(len(t1))
        own = xp.minimum(xp.searchsorted(index, every), len(t) - 1)
        slots = xp.where(index[own] == every, rows[own], count)
        kept, roughness = _in_turn(stepper, z, (t0, t1, slots), count, not at_ends, tick)
    along = (-1, *[1] * z.ndim)
    if at_ends:
        states = namespace(kept).where((t == 0).reshape(along), z, kept[rows, -1])
    else:
        weights = radau.dense_weights((t - t0[index]) / or_one((t1 - t0)[index]))
        states = sum(weights[:, j].reshape(along) * kept[rows, j] for j in range(STAGES + 1))
    return Track(states, roughness[rows] * (known > 0).reshape(along[:-1]))


def _in_turn(
    stepper: Stepper, z: Array, rows: Any, count: int, dense: bool, tick: Callable[[Array], None]
) -> list[Array]:
    """The end of each step that has a slot, or if they are to be `dense` its start and stages."""
    xp, system, span = stepper.model.xp, stepper.system, rows[1][-1]

    def advance(z: Array, t0: Array, t1: Array) -> tuple[Array, Array]:
        # Traced times may repeat, and a step needs some length.
        w = stepper(z, t0, xp.where(t1 > t0, t1, t0 + or_one(span) * stepper.model.rounding**0.5))
        w = xp.where(t1 > t0, w, 0)
        top = system.peaks(matmul(radau.LAST_TERM.astype(t0.dtype), w))
        size = xp.maximum(system.peaks(z), system.peaks(z + w[-1]))
        own = slice(0, stepper.model.problem.fields, stepper.model.stride)
        roughness = constant(top[..., own].max(-1) / or_one(size[..., own].max(-1)))
        return xp.concatenate([z[None], z + w]) if dense else z + w[-1:], roughness

    shapes = (STAGES + 1 if dense else 1, *z.shape), z.shape[:-1]
    kept = [xp.zeros((count + 1, *own), a.dtype) for own, a in zip(shapes, (z, span), strict=True)]
    if xp is np:
        for t0, t1, slot in zip(*rows, strict=True):
            stages, kept[1][slot] = advance(z, t0, t1)
            kept[0][slot], z = stages, stages[-1]
            tick(t1)
        return kept

    policy = jax.checkpoint_policies.save_only_these_names(SAVED)
    recomputed = jax.checkpoint(advance, prevent_cse=False, policy=policy)

    def step(carry: Any, row: tuple[Array, ...]) -> tuple[Any, None]:
        found = recomputed(carry[0], *row[:2])
        return (
            found[0][-1],
            [a.at[row[2]].set(b) for a, b in zip(carry[1], found, strict=True)],
        ), None

    def run(carry: Any, rows: Any) -> tuple[Any, None]:
        return jax.lax.scan(step, carry, rows)[0], None

    if (steps := len(rows[0])) <= STORED_STEPS:
        (z, kept), _ = run((z, kept), rows)
    else:
        side = math.isqrt(steps // STAGES) + 1
        chunks = [
            jnp.pad(a, (0, -steps % side), constant_values=idle).reshape(-1, side)
            for a, idle in zip(rows, (span, span, count), strict=True)
        ]
        (z, kept), _ = jax.lax.scan(
            jax.checkpoint(run, prevent_cse=False), (z, kept), tuple(chunks)
        )
    return kept


def _by_propagators(stepper: Stepper, z: Array, t0: Array, t1: Array) -> tuple[Array, ...] | None:
    """`_in_turn` for every step, if the members share a real linear operator and lengths repeat.

    A step is then affine in the state and in the wall's values at the stages. Its matrix is found
    once for each length, by a step of a batch of unit vectors.
    """
    model, xp, size = stepper.model, stepper.model.xp, z.shape[-1]
    if not (model.shares_jacobian and model.first) or model.dtype.kind == "c" or model.far.ndim > 1:
        return None
    lengths = np.sort(t1 - t0)
    lengths = lengths[np.diff(lengths, prepend=-np.inf) > SAME * epsilon(t1.dtype) * t1[-1]]
    if REPEATS * len(lengths) > len(t1):
        return None
    group = np.searchsorted(lengths, t1 - t0, "right") - 1
    wall = model.wall_data(stepper.inside(t0, t1).T.ravel(), z.ndim - 1)
    values = xp.moveaxis(wall[..., -1].reshape(len(t1), STAGES, *wall.shape[1:-1]), 1, -1)
    units = np.eye(size + STAGES + 1, dtype=t1.dtype)
    data = join([wall.reshape(-1, wall.shape[-1])[0, :-1], units[size:-1, :, None]])

    def propagator(_: None, length: Array) -> tuple[None, Array]:
        w = stepper(xp.asarray(units[:, :size]), 0 * length, length, data)[-1]
        return None, xp.concatenate([w[:-1] - w[-1], w[-1:]])

    def step(z: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        given = join([z, row[1], np.ones(1, z.dtype)])
        return (z + matmul(given, matrices[row[0]]),) * 2

    matrices = scan(propagator, None, xp.asarray(lengths))[1]
    # Without the checkpoint, reverse mode would store a matrix for each step.
    step = step if xp is np else jax.checkpoint(step, prevent_cse=False)
    states = scan(step, z, (group, values))[1]
    top = matmul(values, radau.LAST_TERM.astype(t1.dtype))
    return states[:, None], constant(abs(top) / or_one(abs(values).max((0, -1))))
