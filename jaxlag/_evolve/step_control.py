"""Choosing the steps, on the host, by comparing each with two of half its length."""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.explaining import NEGATIVE_DIPS
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._evolve import aliasing, radau
from jaxlag._evolve.step import State, Stepper
from jaxlag._evolve.system import apply
from jaxlag._reader import kinks
from jaxlag._reader.scales import Scales

MAX_STEPS = 4096
"""The most steps that the search takes, besides those that end at the user's times."""

RUNAWAY = 1.1
"""A member has blown up if it grew by this factor while its steps were all but nothing."""


class Pace(NamedTuple):
    """The steps that were chosen, and what was met on the way."""

    steps: Array
    breaks: Array
    """The times at which the drive jumps or kinks."""
    ended: Array
    """For each member, the time past which no step could be taken, or ∞."""
    blown: Array
    """Whether it was because the member blew up."""
    exhausted: bool
    """Whether the steps ran out."""
    undefined: str
    """Which of the user's functions was NaN in the first step that failed, and where."""


def pace(
    stepper: Stepper,
    z: Array,
    times: Array,
    tol: float,
    scales: Scales,
    tick: Callable[[Array], None],
) -> Pace:
    """Steps whose errors, as far as they last until the next of the `times`, are below `tol`."""
    dtype, span, batch = stepper.drive.real, times[-1], z.shape[:-1]
    t: Any = np.float64(0)
    h, rounding, ends = span, epsilon(dtype), list[float]()
    stops, breaks = np.unique(times[times > 0]).tolist(), []
    ended, blown, calm = np.full(batch, np.inf), np.zeros(batch, bool), np.zeros(batch)
    ahead, horizon, undefined = calm, t, ""
    while stops and len(ends) < MAX_STEPS + len(times) and (ended == np.inf).any():
        shortest = rounding**0.6 * max(t, 1e-6 * stops[0])
        pieces = np.ceil((stops[0] - t) / max(h, shortest) - 1e-9)
        end: Any = np.float64(stops[0] if pieces <= 1 else dtype.type(t + (stops[0] - t) / pieces))
        state, size, error, unseen = _judge(stepper, z, t, end, times)
        # A solution that starts from nothing is measured by what a longer step showed.
        scale = scales.raised(np.fmax(size, ahead * (t < horizon))[..., None])[..., 0]
        allowed = tol * scale + 16 * rounding * (scale + abs(stepper.far)) + np.finfo(float).tiny
        ratios = (np.where(ended < np.inf, 0, e / allowed) for e in (error + unseen, unseen))
        ratio, rough = (np.nan_to_num(r, nan=np.inf, posinf=np.inf).max() for r in ratios)
        h = (end - t) * np.clip(0.8 * ratio ** (-1 / (radau.STAGES + 1)), 0.2, 4)
        if ratio > 1 and end - t > 1.5 * shortest:
            if t >= horizon and np.isfinite(size).any():
                ahead, horizon = np.asarray(size), end
            if 1 < rough < np.inf and (place := _break(stepper, state, t, end)) is not None:
                bisect.insort(stops, place)
                breaks.append(place)
                h = end - t
            continue
        failed = (ended == np.inf) & ~np.isfinite(error + size)
        if end - t > 1e3 * shortest:
            calm = np.fmax(calm, size)
        if failed.any():
            undefined = undefined or _undefined(stepper, z, t, end, failed)
            ended = np.where(failed, t, ended)
            size = _size(stepper, z)
            blown |= failed & ((size > RUNAWAY * calm) | (size > np.finfo(dtype).max ** 0.9))
        if end == stops[0]:
            h = max(h, span / 8 * (stops.pop(0) in breaks))
        t, z = end, np.where(failed[..., None], np.nan, state.z)
        ends.append(t)
        tick(t)
    exhausted = bool(stops) and bool((ended == np.inf).any())
    return Pace(np.array(ends), np.array(breaks), ended, blown, exhausted, undefined)


def _undefined(stepper: Stepper, z: Array, t0: Array, t1: Array, failed: Array) -> str:
    """Where bc or the forcing is NaN in a step, for the state of a member that failed in it."""
    t = stepper.inside(t0, t1, radau.NODES)
    wall = stepper.wall(t, z.ndim - 1)
    if any((np.isnan(a) & failed).any() for a in wall if a is not None):
        return f"bc is nan at t={t0:.4g}: make it a number there."
    if stepper.drive.forcing is None:
        return ""
    u, slope = stepper.jets(z[None], wall.datum)
    values = stepper.source(t, u, slope)
    for *index, node in np.argwhere(np.isnan(values) & np.isfinite(u) & failed[..., None])[:1]:
        x, value = stepper.nodes.x[node], np.broadcast_to(u, values.shape)[(*index, node)]
        hint = f" {NEGATIVE_DIPS}" if value.real < 0 else ""
        place = f"t={t0:.4g}, x={x:.4g} and u={value:.4g}"
        return f"forcing is nan at {place}: make it a number there.{hint}"
    return ""


def _size(stepper: Stepper, z: Array) -> Array:
    return abs(apply(z, stepper.nodes.values)).max(-1)


def _judge(
    stepper: Stepper, z: Array, t0: Array, t1: Array, times: Array
) -> tuple[State, Array, Array, Array]:
    """A step, the size of u after it, its error, and the effect of what its stages do not see."""
    whole, middle = stepper(z, t0, t1), (t0 + t1) / 2
    halves = stepper(stepper(z, t0, middle).z, middle, t1)
    load = aliasing.between_stages(stepper, whole, t0, t1, aliasing.moments((t1 - t0) / times[-1]))
    # Slower than the modes' own decay, since the forcing passes some of it on to slow ones.
    wait = times[np.searchsorted(times, t1)] - t1
    fading = 1 / (1 + np.maximum(stepper.system.rates.real, 0) * wait)
    error, unseen = (
        _size(stepper, fading * e) for e in (whole.z - halves.z, whole.response * load)
    )
    size = abs(stepper.jets(whole.z, whole.g)[0] - stepper.far[..., None]).max(-1)
    return whole, size, error, unseen


def _break(stepper: Stepper, state: State, t0: Array, t1: Array) -> float | None:
    """A time within the step at which the drive jumps or kinks."""

    def read(t: Array) -> Array:
        flux, source = aliasing.readings(stepper, state, t)
        rows = np.nan_to_num(flux.reshape(len(t), -1).T)
        if source is None:
            return rows
        return np.vstack([rows, source @ np.random.default_rng(0).uniform(1, 2, source.shape[1])])

    dtype = stepper.drive.real
    curve = kinks.Curve(read, dtype, abs(read(np.linspace(t0, t1, 256))).max(-1), epsilon(dtype))
    (place,), (sharp,), (at_end,) = kinks.locate(curve, np.array([t0]), np.array([t1]))
    place = float(dtype.type(place))
    return place if sharp and not at_end and t0 < place < t1 else None
