"""The errors of `solve` that come from far out, past the series and past the probe itself."""

import numpy as np

from jaxlag._base.arrays import Array, join, namespace
from jaxlag._base.precision import epsilon
from jaxlag._functions.integrals import slow_tail
from jaxlag._functions.solution import Solution
from jaxlag._problems import probe
from jaxlag._solve.assembly import Task
from jaxlag._solve.green import green
from jaxlag._solve.survey import Evidence

CHANCE = 3.0
"""The lattice aliases an oscillating tail into noise, whose sum is within so many deviations."""

LAST_OCTAVES = 8
"""A tail's sum is taken over so many factors of 2, to even out an oscillation that it has."""


def past_the_probe(task: Task, x: Array, f: Array) -> Array:
    """What f does to u from beyond the lattice x, if it goes on as it ends. It counts at γ = 0."""
    xp, weights = namespace(task, x, f), green(task.problem, x, probe.cells(x))
    last, ratio = _last_octave(weights.weights * abs(f))
    summed = xp.where(ratio < 1, last * ratio / (1 - ratio), np.inf)
    uniform = weights.norm[..., 0] * abs(f[..., -1])
    return xp.where(last == 0, 0, xp.fmin(summed, uniform))


def missed_integral(
    task: Task, u: Solution, evidence: Evidence, held: Array, mass: Array, stray: Array
) -> Array:
    """What `integral` leaves out on each piece and then past them, relative to ∫ |u|.

    On the lattice past the last edge, the series has `held` of the forcing, and ∫ |u| is `mass`.
    `stray` is the integral of what each piece, and then the series, misses of the forcing.
    """
    x, f, a0 = evidence.x, evidence.after, task.problem.a[0]
    xp, cells = namespace(task, u, f), probe.cells(x)
    distance = task.edges[-1] - task.start + x
    response, from_the_wall = _gain(task, distance, cells), _gain(task, x, cells) * evidence.before
    missing, unknowable = xp.where(x > 4 * u.n / u.beta, f - held, 0), xp.zeros(u.shape, bool)
    ratio = _last_octave(abs(from_the_wall))[1]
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
    noise = xp.sqrt((abs(xp.diff(terms, 2)) ** 2).sum(-1) / 6)
    missed = xp.clip(abs(terms.sum(-1)) - CHANCE * noise, 0, 1)
    # However small it is, a tail whose integral diverges has to be followed until u shows that.
    missed = xp.maximum(missed, task.tol * (_diverges(from_the_wall) & (a0 != 0)))
    # A long element may alias an oscillation whose values are too small to matter.
    ends = xp.append(task.breakpoints, task.origin) - task.start
    stray = abs(stray) * _gain(task, ends, xp.ones_like(ends)) / mass[..., None]
    stray = xp.where((a0 == 0)[..., None], 0, xp.minimum(stray, 1))
    if u.pieces is not None:
        missed = xp.where(law.diverges, 1, missed + xp.where(law.holds, 0, stray[..., -1]))
    missed = xp.where(unknowable, 0, xp.nan_to_num(missed, nan=1))
    return xp.where((mass == 0)[..., None], 0, join([stray[..., :-1], missed[..., None]]))


def _gain(task: Task, distance: Array, cells: Array) -> Array:
    """About ∫ u for a unit forcing on each of these cells."""
    if not task.problem.r:
        return cells
    weights = green(task.problem, distance, cells)
    return namespace(weights).minimum(weights.norm * cells, weights.weights * distance)


def _diverges(terms: Array) -> Array:
    """Whether the sum over the lattice's last octaves is no less than that over those before."""
    count = LAST_OCTAVES * terms.shape[-1] // (probe.OCTAVES[1] - probe.OCTAVES[0])
    last, before = terms[..., -count:], terms[..., -2 * count : -count]
    one_way = abs(last.sum(-1)) > abs(last).sum(-1) / 2
    return one_way & (abs(last.sum(-1)) > (1 - epsilon(terms.dtype) ** 0.25) * abs(before.sum(-1)))


def _last_octave(terms: Array) -> tuple[Array, Array]:
    """The sum over the lattice's last octave, and its ratio to the one before."""
    count = terms.shape[-1] // (probe.OCTAVES[1] - probe.OCTAVES[0])
    last, before = terms[..., -count:].sum(-1), terms[..., -2 * count : -count].sum(-1)
    return last, last / namespace(terms).where(last == 0, 1, before)
