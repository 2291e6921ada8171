"""The error bound of `solve`.

At order 2 the solution is exact for the projected forcing Pf, so its error is the Green's function
applied to f − Pf. Taking sizes inside that integral is safe but pessimistic where f − Pf
oscillates. The same samples also give the interpolant If of twice the degree, and with it

    error ≤ max |u[If] − u[Pf]| + |G| applied to |f − If|,

in which the large part is exact. Above order 2 only this second form is used, and its first term
then also measures what the series misses of the unforced solutions. At order 0, G is the identity.
"""

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxlag._adapt.indicators import Indicators
from jaxlag._adapt.verdict import SAFETY, Verdict
from jaxlag._base.arrays import (
    Array,
    DType,
    join,
    kernel,
    matmul,
    namespace,
    or_one,
    resize_last,
    stack,
)
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon, range_error
from jaxlag._functions import part_sum
from jaxlag._functions.parts import Roundings
from jaxlag._functions.pieces import locate
from jaxlag._functions.solution import Solution
from jaxlag._reader import probe
from jaxlag._solve import far_out
from jaxlag._solve.assembly import Task
from jaxlag._solve.green import Effect, green, wall_gain
from jaxlag._solve.lattice_table import on_lattice
from jaxlag._solve.sampling import JUMP_ROUNDINGS, Evidence
from jaxlag._spectral import calculus, legendre, synthesis

OFF_THE_LATTICE = "series", "pieces"
"""The series is summed with the forcing's, and the pieces lie before the lattice begins."""

MAX_PEAKS = 1024
"""The most extra points at which the size of u is looked for."""


@cached
def _pattern(n: int, dtype: DType) -> tuple[Array, Array, Array]:
    """Distances from an end of a piece of width 1, up to its middle; the cells; and P_k there.

    They crowd geometrically into the ends, to see a jump that a breakpoint just misses.
    """
    even = np.sin(np.pi * (np.arange(n) + 0.5) / (4 * n)) ** 2
    crowded = even[0] * 4.0 ** -np.arange(np.log(even[0] / np.finfo(dtype).eps) // np.log(4), 0, -1)
    half = np.concatenate([crowded, even])
    cells = np.diff(np.concatenate([[0], (half[1:] + half[:-1]) / 2, [0.5]]))
    values = legvander(np.concatenate([2 * half - 1, 1 - 2 * half]), n - 1).T
    return half.astype(dtype), np.tile(cells, 2).astype(dtype), values.astype(dtype)


def check_points(edges: Array, n: int, rounding: float) -> Array:
    """The points of each piece at which the forcing is checked, none of them on an edge."""
    xp, left, right = namespace(edges), edges[:-1, None], edges[1:, None]
    inward = _pattern(n, edges.dtype)[0] * (right - left)
    near = [xp.maximum(inward, rounding * abs(end)) for end in (left, right)]
    near = [xp.minimum(distance, (right - left) / 2) for distance in near]
    return xp.concatenate([left + near[0], right - near[1]], -1)


@kernel("dtype", "noise")
def judge(
    task: Task,
    u: Solution,
    finer: Solution | None,
    lost: Array,
    evidence: Evidence,
    steps: Array | None,
    *,
    dtype: DType,
    noise: float,
) -> Verdict:
    """Bound the error of u, which leaves out `lost` and is to be stored in `dtype`.

    `finer` solves for the interpolant, and is None if there are pieces. `steps` is 16 log₂ β if the
    lattice's table is to be used. `noise` is the rounding unit of the forcing's values. The
    verdict says for each member whether it is `final`.
    """
    rounding = epsilon(dtype)
    xp, x, offset = namespace(task, u, evidence), evidence.x, task.edges[-1] - task.start
    size = (finer or u).n + 1

    def series(*rows: Array) -> Array:
        c = stack(resize_last(row, size) for row in rows)
        if steps is None:
            return synthesis.evaluate(c, u.beta, x)
        return on_lattice(c, steps, len(x) // (probe.OCTAVES[1] - probe.OCTAVES[0]))

    def rest(u: Solution) -> Array:
        """The other parts on the lattice, with x measured so that it is not rounded to the edge."""
        frame = part_sum.frame(u)
        shifted = frame._replace(edges=frame.edges - frame.edges[-1])
        others = [part for name, part in part_sum.parts(u).items() if name not in OFF_THE_LATTICE]
        return part_sum.add_up(others, shifted, x, u.shape) if others else xp.zeros_like(x)

    cells = probe.cells(x) * _is_clear(task, x, task.origin, rounding)
    weights, c = green(task.problem, offset + x, cells), u.series.coefficients
    kept = evidence.f[..., : task.modes(u.n)]
    more = () if finer is None else (evidence.f, finer.series.coefficients - resize_last(c, size))
    own, projected, *others = series(c, kept, *more)
    outside = rest(u)
    largest = xp.maximum(abs(own + outside).max(-1), size_at_features(task, u))
    scale = xp.maximum(largest, evidence.least)
    effect, response = weights.split(evidence.after - projected), weights.split(evidence.after)
    shares, stray = effect.total[..., None], xp.zeros(1, x.dtype)
    if u.pieces is not None:
        on_pieces, signal, share, stray = _judge_pieces(task, evidence, dtype, noise)
        effect, response = effect.plus(on_pieces), response.plus(signal)
        both = [xp.broadcast_to(s, u.shape + s.shape[-1:]) for s in (share, shares)]
        shares = xp.concatenate(both, -1)
        dropped = calculus.integrate(evidence.f) - calculus.integrate(kept)
        stray = join([stray, dropped[..., None] / u.beta])
    error = SAFETY * effect.total
    if finer is not None:
        change = abs(others[1] + rest(finer) - outside).max(-1)
        sharper = SAFETY * (change + weights.bound(evidence.after - others[0]))
        error = xp.minimum(error, sharper) if task.problem.r == 1 else sharper

    floor, summation = _roundings(task, u, response.total, scale, rounding)
    floor = floor + far_out.past_the_probe(task, x, evidence.before)
    mass = (xp.maximum(abs(own + outside) - error[..., None], 0) * probe.cells(x)).sum(-1)
    missed, beyond = far_out.missed_integral(task, u, evidence, projected, mass, stray, noise)
    missed = SAFETY * missed * xp.where(largest < scale, largest / scale, 1)[..., None]
    peak = xp.maximum(abs(evidence.before).max(-1), evidence.least)
    scale = xp.where((scale == 0) & (error == 0) & (peak == 0), np.inf, scale)
    ends = range_error(scale, summation / rounding, u.n, dtype)
    ends = ends + range_error(peak, 0 * peak, u.n, dtype) * (response.total / scale)
    shares = SAFETY * shares / scale[..., None]
    if not task.problem.r:  # the errors of the pieces do not add up
        shares = xp.where(shares > task.tol / 4, shares, 0)
    pointwise = (error + lost + floor + summation) / scale + ends
    error = xp.maximum(pointwise, missed.sum(-1))
    floor = floor / scale + ends
    shares = shares + missed
    # Final if every miss is mostly rounding.
    final = (error <= task.tol) | ((floor > 0.8 * task.tol) & (error < 4 * floor))
    verdict = Verdict(error, task.tol, floor, final, Indicators(shares), beyond=SAFETY * beyond)
    return verdict._replace(pointwise=pointwise, size=xp.where(scale == np.inf, 0, scale))


def size_at_features(task: Task, u: Solution) -> Array:
    """The largest |u − far_field| at the places that the lattice from the last edge passes over."""
    xp, edges = namespace(task, u), task.edges
    if u.pieces is None and u.sources is None:
        return xp.zeros((), edges.dtype)
    inner = edges[:-1, None] + xp.diff(edges)[:, None] * np.array([0, 0.2, 0.5, 0.8], edges.dtype)
    groups = [a.reshape(-1) for a in (inner, task.positions)]
    points = xp.concatenate([a[:: 1 + len(a) // MAX_PEAKS] for a in groups])
    return abs(part_sum.excess(u, xp.where(points >= task.start, points, task.start))).max(-1)


def _judge_pieces(
    task: Task, evidence: Evidence, dtype: DType, noise: float
) -> tuple[Effect, Effect, Array, Array]:
    """The effects of the pieces' defect and forcing. For each piece, its share and ∫ defect."""
    xp, edges, x = namespace(task, evidence), task.edges, evidence.x
    c, checks, rounding = evidence.f_pieces, evidence.checks, epsilon(dtype)
    assert c is not None
    assert checks is not None
    n, widths = c.shape[-1], xp.diff(edges)
    half, cells, values = _pattern(n, edges.dtype)
    points = check_points(edges, n, rounding)
    weights = green(task.problem, points - task.start, cells * widths[:, None])
    clear = _is_clear(
        task, np.tile(half, 2) * widths[:, None], abs(edges[:-1, None]) + widths[:, None], rounding
    )
    places = np.concatenate([2 * half - 1, 1 - 2 * half])
    moved = legendre.rounding_effect(c, edges, points.astype(dtype), places, values)
    defect = xp.where(clear, checks - matmul(c, values) - moved, 0)
    effect = weights.split(defect)

    # The lattice sees narrow features inside a long piece.
    piece, s, _, _ = locate(edges, task.start + x)
    inside = (task.start + x < edges[-1]) & (abs(s) < 1) & _is_clear(task, x, task.start, rounding)
    missed = xp.where(inside, evidence.before - legendre.evaluate(c, piece, s), 0)
    sparse = green(task.problem, x, xp.minimum(probe.cells(x), widths[piece]))

    level = abs(checks).max(-1) + abs(task.problem.a[0] * task.far_field)[..., None]
    rounded = n * noise * level
    if not task.problem.r:  # rounding x moves a value by its slope, and no solve smooths that
        slopes = abs(legendre.differentiate(c)).sum(-1) / or_one(widths / 2)
        rounded = noise * (8 * level + 2 * slopes * abs(edges[1:]))
    stray = xp.where(abs(defect).max(-1) > rounded, (defect * cells).sum(-1) * widths, 0)
    share: Any = effect.total
    if xp is np:
        share, worst = share.copy(), np.broadcast_to(abs(defect).max(-1), share.shape).copy()
        index: Any = (..., piece)
        np.add.at(share, index, np.minimum(sparse.weights, sparse.norm) * abs(missed))
        np.maximum.at(worst, index, abs(missed))
        share = np.where(worst > rounded, share if task.problem.r else worst, 0)
    return effect.merged().plus(sparse.split(missed)), weights.split(checks).merged(), share, stray


def _is_clear(task: Task, gap: Array, edge: Array, rounding: float) -> Array | bool:
    """Whether points at these gaps from an edge were read in their places, as order 0 needs."""
    return bool(task.problem.r) or gap > JUMP_ROUNDINGS * rounding * abs(edge)


def _roundings(
    task: Task, u: Solution, response: Array, scale: Array, rounding: float
) -> tuple[Array, Array]:
    """Rounding that belongs to the problem, and rounding in the terms that sum to u.

    The host solves in double precision even for a float32 result, so the two units may differ.
    """
    units, frame = Roundings(rounding, epsilon(scale.dtype), u.n), part_sum.frame(u)
    floor = rounding * (6 * abs(u.far_field) + 2 * scale) + 2 * units.arithmetic * response
    if task.problem.r == 1:
        kappa, _, magnified = wall_gain(task.problem)
        turns = namespace(kappa).where(kappa.imag == 0, 0, abs(kappa) / kappa.real)
        floor = floor + rounding * (magnified + turns) * scale
    sums = {True: floor, False: 0 * floor}
    for part in part_sum.parts(u).values():
        sums[part.exact] = sums[part.exact] + part.rounding(frame, units)
    return sums[True], sums[False]
