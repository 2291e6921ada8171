"""Which elements of a mesh hold the error of a judged solution. It runs in NumPy."""

import numpy as np

from jaxlag._adapt.indicators import MARGIN, RATIO, Indicators, upper_half
from jaxlag._adapt.verdict import Verdict
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.error import Roots, ratio
from jaxlag._elements.mesh import field_sizes, masses
from jaxlag._functions import power_law
from jaxlag._problems.equation import BoundaryProblem

NARROW = 0.02
"""A feature is narrow if it ends within this share of its distance from the wall."""

SLOWEST = 1.25
"""Pieces follow the integral of a power law too, if it decays faster than x to minus this."""


def diagnose(problem: BoundaryProblem, verdict: Verdict, roots: Roots) -> Verdict:
    """The verdict with its indicators, and the integral of a slow tail as a secondary error."""
    (c, mesh, _), tol = roots.fine, verdict.tol
    relative = problem.watched[:, None] * c / field_sizes(c, problem)[..., None, :, None]
    found = of_series(problem, relative, roots.unseen.max(-1), roots.grid, tol)
    if not mesh.pieces:
        return verdict._replace(indicators=found)
    shares, slopes = found.shares, np.nan_to_num(verdict.secondary)
    # The gap also holds what a sensitive problem has made of the local errors.
    error, most = verdict.error.max(-1, keepdims=True), shares.max(-1, keepdims=True)
    shares *= np.where((error > tol) & (error < 1) & (most > 0), np.maximum(error / most, 1), 1)
    shares[..., 0] = np.maximum(shares[..., 0], (slopes * (slopes > tol)).max(-1))

    piece, tail = c[..., -2, :, :], c[..., -1, :, :]
    power, next_power = _powers(roots.profile, roots.grid)
    lost_mass = power_law.overhang(piece, tail, mesh.beta)
    # Rounding in far_field adds up along the pieces, so at some length more of them do harm.
    noise = power_law.overhang(piece, 0 * tail, mesh.beta, problem.far_field)
    followed = (
        problem.watched & (np.minimum(power, next_power) > SLOWEST) & (lost_mass > MARGIN * noise)
    )
    overhang = followed * ratio(lost_mass, masses(c, mesh, problem)) / 4
    for_integral = _growth(overhang / tol, power - 1, next_power - 1)
    for_integral = np.minimum(for_integral, np.log(lost_mass / noise) / np.log(RATIO) / power)
    for_values = problem.watched * _growth(shares[..., -1:] / tol, power, next_power)
    growth = np.fmax(for_values, followed * for_integral)
    shares[..., -1] = np.maximum(shares[..., -1], overhang.max(-1))
    found = found._replace(shares=shares, growth=np.maximum(found.growth, growth.max(-1)))
    secondary = np.maximum(slopes, overhang)
    lost = roots.lost | np.isinf(roots.unseen).any((-1, -2))
    return verdict._replace(indicators=found, secondary=secondary, lost=lost)


def of_series(
    problem: BoundaryProblem,
    c: Array,
    unseen: Array,
    grid: CheckGrid,
    tol: Array,
    shares: Array | None = None,
) -> Indicators:
    """The indicators of coefficients of size 1, and of the error at each point that they miss.

    Unless their own `shares` are given, the upper half of them is taken for the error.
    """
    rounding, order = epsilon(problem.dtype), problem.order
    upper, sizes = np.nan_to_num(upper_half(c), nan=1), abs(c).max(-1)
    noise = (sizes < tol / MARGIN) & (sizes <= 100 * abs(upper).max(-1))
    sums = abs(upper).sum(-1)
    upper = np.take_along_axis(upper, sums.argmax(-1)[..., None, None], -2)[..., 0, :]
    if shares is None:
        shares = np.where(abs(upper).max(-1) > 2 * rounding, sums.max(-1), 0)
    missed, places = _worst_points(unseen, grid)
    # A feature that shows in the series too, or that is wide, will be found by halving.
    in_tail, start = grid.element == grid.mesh.pieces, grid.mesh.edges[0]
    apart = abs(np.log((grid.x - start) / (places[..., -1:] - start)))
    around = (unseen * (in_tail & (apart > NARROW) & (apart < 8 * NARROW))).max(-1)
    seen = np.concatenate([shares[..., :-1], around[..., None]], -1)
    hidden = np.where((missed > 1e3 * seen) & (missed > tol / 4), places, np.nan)
    shares = np.maximum(shares, np.where(missed > 16 * rounding, missed, 0))
    beyond = 1.3 * (places[..., -1] - start) / (grid.mesh.edges[-1] - start)
    growth = np.where(missed[..., -1] > tol, np.log(beyond) / np.log(RATIO), 0)
    spent = noise.all(-1) & (missed < tol / MARGIN)
    # A stiff series is mostly the polynomial that vanishes at the nodes.
    top, rest = np.split(abs(upper), [max(upper.shape[-1] - order - 1, 0)], -1)[::-1]
    stiff = top.max(-1) > 3 * rest.max(-1, initial=0)
    brackets = start + (hidden - start)[..., None] * np.array([1 - NARROW / 2, 1 + NARROW / 2])
    return Indicators(shares, upper, stiff, brackets, spent, np.maximum(growth, 1))


def _worst_points(unseen: Array, grid: CheckGrid) -> tuple[Array, Array]:
    """For each element, the largest of these errors and where it is."""
    order = np.argsort(grid.element, kind="stable")
    firsts = np.searchsorted(grid.element[order], np.arange(grid.mesh.pieces + 1))
    worst = np.maximum.reduceat(unseen[..., order], firsts, -1)
    x = np.where(unseen == worst[..., grid.element], grid.x, -np.inf)
    return worst, np.maximum.reduceat(x[..., order], firsts, -1)


def _powers(profile: Array, grid: CheckGrid) -> Array:
    """For each field, the power of x like which it decays up to the last edge, and past it."""
    start, last = grid.mesh.edges[[0, -1]]
    distance = (grid.x[: grid.count] - start) / (last - start)
    shares = np.array([1 / RATIO, 1, 1.5])
    logs = np.log([profile[..., distance >= share].max(-1, initial=0) for share in shares])
    return np.nan_to_num((np.diff(logs.T) / -np.diff(np.log(shares))).T, nan=100, posinf=100)


def _growth(shortfall: Array, power: Array, next_power: Array) -> Array:
    """The factors of `RATIO` by which the last edge has to move for u to fall by `shortfall`.

    A rising power shows an exponential. Until the decay sets in, no power says how far to go.
    """
    folds = np.log(np.maximum(MARGIN * shortfall, 1))
    logs = np.where(power > 0.2, folds / power, np.minimum(folds, 4))
    exponential = (next_power > 2 * power) & (next_power > 2)
    return np.where(exponential, np.log1p(folds / next_power), logs) / np.log(RATIO)
