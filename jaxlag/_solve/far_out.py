"""The errors of `solve` that come from far out, past the series and past the probe itself."""

import numpy as np

from jaxlag._base.arrays import Array, join, namespace, or_one
from jaxlag._base.precision import epsilon
from jaxlag._functions.integrals import slow_tail
from jaxlag._functions.solution import Solution
from jaxlag._reader import probe
from jaxlag._solve.assembly import Task
from jaxlag._solve.green import green
from jaxlag._solve.sampling import Evidence

CHANCE = 3.0
"""The lattice aliases an oscillating tail into noise, whose sum is within so many deviations."""


MOST_DRIFT = 0.75
"""The s of `_drift` from which a tail may diverge. That of 1 / (x log x log log x) is about 0.8."""

FAST = 0.25
"""A tail falls fast if its sum over the last octaves is below this share of the one before."""

FLAT = 2.0 ** (probe.LAST_OCTAVES - 1)
"""If that ratio is above this, f has stopped falling, and what is left of it is rounding."""


def past_the_probe(task: Task, x: Array, f: Array) -> Array:
    """What f does to u from beyond the lattice x, if it goes on as it ends. It counts at γ = 0."""
    xp, weights = namespace(task, x, f), green(task.problem, x, probe.cells(x))
    last, ratio = _fall(weights.weights * abs(f))
    summed = xp.where(ratio < 1, last * ratio / (1 - ratio), np.inf)
    uniform = weights.norm[..., 0] * abs(f[..., -1])
    return xp.where(last == 0, 0, xp.fmin(summed, uniform))


def missed_integral(
    task: Task,
    u: Solution,
    evidence: Evidence,
    held: Array,
    mass: Array,
    stray: Array,
    noise: float,
) -> tuple[Array, Array]:
    """What `integral` leaves out on each piece and past them, and its error past the lattice.

    Both are relative to ∫ |u|. On the lattice past the last edge that is `mass`, and the series
    has `held` of the forcing. `stray` is the integral of what each piece, and then the series,
    misses of the forcing, whose rounding unit is `noise`.
    """
    x, f, a0 = evidence.x, evidence.after, task.problem.a[0]
    xp, cells = namespace(task, u, f), probe.cells(x)
    distance = task.edges[-1] - task.start + x
    response, from_the_wall = _gain(task, distance, cells), _gain(task, x, cells) * evidence.before
    missing, unknowable = xp.where(x > 4 * u.n / u.beta, f - held, 0), xp.zeros(u.shape, bool)
    sizes = abs(from_the_wall)
    ratio = _fall(sizes)[1]
    diverges = ratio > 1 - epsilon(f.dtype) ** 0.25
    if u.pieces is not None:
        law = slow_tail(u)
        missing = xp.where(law.holds[..., None], f - a0[..., None] * law.values(distance), missing)
        mass = mass + abs(u.pieces.coefficients[..., 0] * xp.diff(task.edges)).sum(-1)
        # `integral` then gives an infinity, or at γ = 0 judges the mesh's length for itself.
        unknowable = (law.diverges & diverges) | (a0 == 0)
    # The last octave stands for all those that follow it.
    onwards = xp.where(x > x[-1] / 2, 1 / (1 - xp.where(diverges, 0, ratio))[..., None], 1)
    terms = onwards * response * missing / mass[..., None]
    missed = xp.clip(abs(terms.sum(-1)) - _chance(terms), 0, 1)
    # However small it is, a tail whose integral diverges has to be followed until u shows that.
    endless = _diverges(from_the_wall) & (a0 != 0)
    missed = xp.maximum(missed, task.tol * endless)
    # A long element may alias an oscillation whose values are too small to matter.
    ends = xp.append(task.breakpoints, task.origin) - task.start
    stray = abs(stray) * _gain(task, ends, xp.ones_like(ends)) / mass[..., None]
    stray = xp.where((a0 == 0)[..., None], 0, xp.minimum(stray, 1))
    if u.pieces is not None:
        missed = xp.where(law.diverges, 1, missed + xp.where(law.holds, 0, stray[..., -1]))
    missed = xp.where(unknowable, 0, xp.nan_to_num(missed, nan=1))
    missed = xp.where((mass == 0)[..., None], 0, join([stray[..., :-1], missed[..., None]]))
    last, fall = _fall(sizes, probe.LAST_OCTAVES)
    # Near a change of sign the drift says nothing, but a tail that falls fast has little to lose.
    rest = xp.where(fall < FAST, last * fall / (1 - fall), np.inf)
    drift = xp.minimum(_drift(from_the_wall, noise), rest)
    beyond = xp.where(endless, np.inf, drift / or_one(mass))
    return missed, xp.where(unknowable | (a0 == 0) | (fall > FLAT), 0, beyond)


def _gain(task: Task, distance: Array, cells: Array) -> Array:
    """About ∫ u for a unit forcing on each of these cells."""
    if not task.problem.r:
        return cells
    weights = green(task.problem, distance, cells)
    return namespace(weights).minimum(weights.norm * cells, weights.weights * distance)


def _diverges(terms: Array) -> Array:
    """Whether the lattice's last terms do not clearly shrink, and clearly do not cancel."""
    signed = _stretches(terms, 2, probe.LAST_OCTAVES)
    before, last = (sizes := abs(signed)).sum(-1)
    level = last + 2 * _chance(sizes[1]) > (1 - epsilon(terms.dtype) ** 0.25) * before
    return level & (abs(signed[1].sum(-1)) > 2 * _chance(signed[1]))


def _drift(terms: Array, rounding: float) -> Array:
    """How far the sum past the lattice may lie from that of the power law with which it ends.

    If the sums over octaves fall by e^(−p), and 1/p grows by s in each, then the rest is
    1 / (1 − s) times that of the law. A power law has s = 0, and 1 / (x logᵠ x) has s = 1/q.
    """
    xp, octaves = namespace(terms), _stretches(terms, 3)
    sums = abs(octaves.sum(-1))
    before, p = xp.log(sums[:-1] / sums[1:])
    bend = abs(before - p) - 2 * (_chance(octaves) / sums + rounding).sum(0)
    s = bend / abs(before * p)
    drift = sums[-1] / abs(xp.expm1(p)) * s / xp.maximum(MOST_DRIFT - s, 0)
    return xp.where(bend > 0, drift, 0)


def _fall(terms: Array, octaves: int = 1) -> tuple[Array, Array]:
    """The sum over the lattice's last octaves, and its ratio to the one before."""
    before, last = _stretches(terms, 2, octaves).sum(-1)
    return last, last / namespace(terms).where(last == 0, 1, before)


def _stretches(terms: Array, count: int, octaves: int = 1) -> Array:
    """The lattice's last `count` stretches of so many octaves, along a new first axis."""
    length = octaves * terms.shape[-1] // (probe.OCTAVES[1] - probe.OCTAVES[0])
    stretches = terms[..., -count * length :].reshape(*terms.shape[:-1], count, length)
    return namespace(terms).moveaxis(stretches, -2, 0)


def _chance(terms: Array) -> Array:
    """How much of a sum over the lattice may be aliasing."""
    xp = namespace(terms)
    return CHANCE * xp.sqrt((abs(xp.diff(terms, 2)) ** 2).sum(-1) / 6)
