"""The errors of `solve` that come from far out, past the series and past the probe itself."""

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._functions.solution import Solution, slow_tail
from jaxlag._problems import probe
from jaxlag._solve.assembly import Task
from jaxlag._solve.green import green

CHANCE = 3.0
"""The lattice aliases an oscillating tail into noise, whose sum is within so many deviations."""


def past_the_probe(task: Task, x: Array, f: Array) -> Array:
    """What f does to u from beyond the lattice x, if it goes on as it ends. It counts at γ = 0."""
    xp, weights = namespace(task, x, f), green(task.problem, x, probe.cells(x))
    last, ratio = _last_octave(weights.weights * abs(f))
    summed = xp.where(ratio < 1, last * ratio / (1 - ratio), np.inf)
    uniform = weights.norm[..., 0] * abs(f[..., -1])
    return xp.where(last == 0, 0, xp.fmin(summed, uniform))


def missed_integral(task: Task, u: Solution, x: Array, f: Array, held: Array, mass: Array) -> Array:
    """What `integral` leaves out of a slow tail, relative to ∫ |u|.

    On the lattice x past the last edge the forcing is f, of which the series has `held`, and ∫ |u|
    there is `mass`.
    """
    xp, cells, a0 = namespace(task, u, f), probe.cells(x), task.problem.a[0]
    distance = task.edges[-1] - task.start + x
    weights = green(task.problem, distance, cells)
    response = xp.minimum(weights.norm * cells, weights.weights * distance)
    missing, unknowable = xp.where(x > 4 * u.n / u.beta, f - held, 0), xp.zeros(u.shape, bool)
    ratio = _last_octave(response * abs(f))[1]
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
    if u.pieces is not None:
        missed = xp.where(law.diverges, 1, missed)
    return xp.where(unknowable | (mass == 0), 0, xp.nan_to_num(missed, nan=1))


def _last_octave(terms: Array) -> tuple[Array, Array]:
    """The sum over the lattice's last octave, and its ratio to the one before."""
    count = terms.shape[-1] // (probe.OCTAVES[1] - probe.OCTAVES[0])
    last, before = terms[..., -count:].sum(-1), terms[..., -2 * count : -count].sum(-1)
    return last, last / namespace(terms).where(last == 0, 1, before)
