"""The jumps, kinks and narrow humps of a user's function, found from its own steps.

Each place where a step flips is a *crossing*, and is narrowed to rounding. The function is then
read on a ladder of distances d to both sides. Richardson's elimination removes the first powers of
d, so that what is left of a smooth function grows like the next power. Where it grows much more
slowly, the function is *rough* at that scale and a mesh needs an edge.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon, widen
from jaxlag._base.tracing import peek
from jaxlag._base.warning import warn
from jaxlag._reader import forcing, intermediates, probe
from jaxlag._reader.breaks import HUGE, gap
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import SMALL_BLOCK
from jaxlag._reader.intermediates import Steps
from jaxlag._reader.moving_breaks import functions_among

PER_CROSSING = 8
"""Crossings are narrowed together in one block, with at least so many points for each. Past that
the steps that flip most often, as those of a square wave do, are left to sampling."""

RATIO, WIDEST = 2.0**0.5, 1 / 16
"""The ratio of the ladder's rungs, and its length over the crossing's distance from the wall."""

ELIMINATED, AHEAD = 4, 3
"""The powers of d that are eliminated, and the rungs over which the rest is seen to grow. Fewer
would take a zero of some derivative for roughness."""

RUNGS_PER_PIECE = 4
"""Pieces grow away from a narrow feature by a factor of 4."""

NOISE, NOISE_RUNGS = 30.0, 5
"""What counts is so many times the noise, which is measured on so many of the innermost rungs."""

BEFORE = 2.0 ** -np.arange(1, 6)
"""The function is also read at these shares of the distance, to tell whether it has died away."""

NARROW = 2 ** (1 / probe.DENSITY) - 1
"""A feature is narrow if all its edges lie within this share of their distance from the wall, so
that it fits between two points of the probe's lattice."""

GUARDED = 10 * NARROW
"""The checks of a mesh crowd toward each edge, and see a narrow feature within this share."""

CLAMPED = 1e-7
"""A lone break this near the wall is most often a clamp on a singular term, as in max(x, 1e-12).
An edge there would hide the wall from the refinement, which finds the break if it matters."""


class Formula(NamedTuple):
    """A function of 1-D points: its steps, and its values with the points along the last axis."""

    steps: Steps
    values: Callable[[Array], Array]


def formulas(named: dict[str, Any], fold: Fold, wall: Array) -> list[Formula]:
    """Those of a user's arguments that are functions, on each side of the fold."""

    def on_side(name: str, f: Any, way: float) -> Formula:
        steps = intermediates.of_function(lambda x: f(way * x), _lattice(wall))
        return Formula(steps, lambda x: forcing.sample_raw(f, way * x, name))

    functions = functions_among(named)
    return [on_side(name, f, way) for name, f in functions.items() for way in fold.slopes]


def _lattice(wall: Array) -> np.ndarray:
    distances = probe.OFFSET * np.exp2(np.linspace(*probe.OCTAVES, SMALL_BLOCK))
    return np.add(wall, distances.astype(wall.dtype))


def with_edges(edges: Array, formulas: list[Formula], most: int) -> Array:
    """Concrete edges, which begin with the wall, and up to `most` more that the functions need."""
    each = [_edges_for(formula, edges[0]) for formula in formulas]
    breaks = np.concatenate([edges[:0], *(own for own, _ in each)])
    for places in (np.concatenate([breaks, *(graded for _, graded in each)]), breaks):
        found = _distinct(np.sort(places.astype(edges.dtype)), edges[0])
        found = found[~_is_near(found, edges, gap(found))]
        if 0 < len(found) <= most:
            return np.union1d(edges, found)
    return edges


def crossings(formulas: Sequence[Formula], wall: Array) -> Array:
    """Every place at which a step flips, whether or not the function is rough there."""
    return crossings_on([formula.steps for formula in formulas], wall, _lattice(wall))


def crossings_on(functions: Sequence[Steps], wall: Array, x: np.ndarray) -> Array:
    """`crossings`, among the increasing points x."""
    each = [_crossings(steps, wall, x) for steps in functions]
    return _distinct(np.sort(np.concatenate([np.zeros(0, wall.dtype), *each])), wall)


def warn_of_narrow(caller: str, edges: Array, formulas: list[Formula], remedy: str) -> None:
    """Warn of a feature that may lie between all the points at which a fixed mesh is checked."""
    for formula in formulas:
        found = np.sort(np.concatenate(_edges_for(formula, edges[0])))
        distances = found - edges[0]
        firsts = np.flatnonzero(np.diff(distances) > NARROW * distances[1:]) + 1
        for group in np.split(distances, firsts):
            if len(group) < 2 or np.ptp(group) > NARROW * group[0]:
                continue
            if not _is_near(group, edges - edges[0], GUARDED * group).any():
                warn(
                    f"{caller} may have missed a narrow feature near "
                    f"|x|={abs(edges[0] + group[0]):.6g}, which its error does not count: {remedy}."
                )
                return


def _is_near(points: Array, others: Array, distances: Array) -> Any:
    return (abs(points[:, None] - others) <= distances[:, None]).any(-1)


def _distinct(places: Array, wall: Array) -> Array:
    return places[np.diff(places, prepend=wall) > gap(places)]


def _edges_for(formula: Formula, wall: Array) -> tuple[Array, Array]:
    """The crossings at which the function is rough, and the edges that close in on them."""
    if not len(places := crossings([formula], wall)):
        return places, places
    apart = np.diff(widen(places), prepend=-np.inf, append=np.inf)
    rooms = np.stack([apart[:-1], apart[1:]], -1)
    ladders = _ladders(widen(places), wall)
    breaks, graded = [places[:0]], [places[:0]]
    at_once = SMALL_BLOCK // (2 * ladders.shape[-1] + len(BEFORE))
    for some in (slice(i, i + at_once) for i in range(0, len(places), at_once)):
        centres, sides = _examine(formula, wall, places[some], ladders[some], rooms[some])
        breaks.append(places[some][centres])
        graded.append(sides)
    at_breaks, beside = np.concatenate(breaks), np.concatenate(graded)
    distances, every = at_breaks - wall, np.append(at_breaks, beside) - wall
    is_alone = (abs(distances[:, None] - every) < GUARDED * every).sum(-1) == 1
    return at_breaks[~is_alone | (distances > CLAMPED)], beside


def _crossings(steps: Steps, wall: Array, x: np.ndarray) -> Array:
    """Each round spreads one block of points over the cells in which something flips.

    So a flip that needs a close look to be seen at all, such as |x − c| < w, is met on the way. Of
    the two floats beside a flip, the one at which the step is nearer to zero is its place.
    """
    dtype, size, ignored = wall.dtype, len(x), set[int]()

    def flips(x: Any, per_cell: int, test: Callable[[Array, Array], Array]) -> dict[int, Array]:
        block = x.take(np.arange(size), mode="clip")
        inside = np.arange(1, size) % per_cell > 0
        each = intermediates.flips(steps, block, test)
        return {i: a & inside for i, a in enumerate(each) if i not in ignored and a.any()}

    # At first a zero is no sign, or each underflow would be a crossing.
    found = flips(x, size, lambda a, b: np.sign(a) * np.sign(b) < 0)
    while len(cells := _cells(found, ignored)):
        left, right = x[cells], x[cells + 1]
        is_zero = np.maximum(abs(left), abs(right)) < epsilon(dtype) * (right - wall)
        if np.all(is_zero | (np.nextafter(left, right) == right)):
            ends = np.stack([left, right], -1).ravel()
            nearer = flips(ends, 2, lambda a, b: _changes_sign(a, b) & (abs(a) < abs(b)))
            is_left = np.isin(2 * np.arange(len(cells)), _cells(nearer, ignored))
            return np.where(is_zero, 0, np.where(is_left, left, right))
        per_cell = size // len(cells)
        x = np.linspace(widen(left), widen(right), per_cell, axis=-1).ravel().astype(dtype)
        found = flips(x, per_cell, _changes_sign)
    return x[:0]


def _changes_sign(a: Array, b: Array) -> Array:
    return (a < 0) != (b < 0)


def _cells(flips: dict[int, Array], ignored: set[int]) -> Array:
    """Those in which a step flips. A step that would make them too many joins the `ignored`."""
    union = np.zeros((), bool)
    for step in sorted(flips, key=lambda step: flips[step].sum()):
        if (union | flips[step]).sum() > (len(flips[step]) + 1) // PER_CROSSING:
            ignored.add(step)
        else:
            union = union | flips[step]
    return np.flatnonzero(union)


def _ladders(places: Array, wall: Array) -> Array:
    """The rungs for each crossing, from a little above rounding outwards."""
    count = np.log(WIDEST / epsilon(wall.dtype) ** 0.85) // np.log(RATIO)
    return WIDEST * (places - wall)[:, None] * RATIO ** np.arange(-count, 1)


def _examine(
    formula: Formula, wall: Array, places: Array, ladders: Array, rooms: Array
) -> tuple[Array, Array]:
    """Which crossings need an edge, and the edges beside them.

    `rooms` holds the distances to the crossings on the left and on the right. What lies past those
    is theirs to account for.
    """
    rungs = places[:, None, None] + np.array([[-1], [1]]) * ladders[:, None]
    points = np.hstack([rungs.reshape(len(places), -1), wall + np.outer(places - wall, BEFORE)])
    block = np.resize(points, SMALL_BLOCK).astype(wall.dtype)
    values = peek(formula.values(block))
    rounding = max(epsilon(values.dtype), epsilon(wall.dtype))
    values = np.nan_to_num(widen(values), nan=np.nan, posinf=HUGE, neginf=-HUGE)
    values = values[..., : points.size].reshape(-1, *points.shape)
    size = np.nan_to_num(abs(values)).max(-1)
    values = values[..., : -len(BEFORE)].reshape(-1, *rungs.shape)

    powers = np.arange(ELIMINATED)
    beside = _remainder(values, powers)
    noise = np.nan_to_num(beside[..., :NOISE_RUNGS]).max((-1, -2))
    inner = ladders[:, :-ELIMINATED]
    # A formula that is 0/0 at the crossing loses the digits that x − c has lost.
    cancelled = 2 * abs(places[:, None]) / inner
    least = NOISE * noise[..., None] + (NOISE + cancelled) * rounding * size[..., None]
    left, right = np.moveaxis(values, -2, 0)
    across = _remainder(right + left, 2 * powers) + _remainder(right - left, 2 * powers + 1)

    within = ladders[:, None, ELIMINATED:] < rooms[..., None]
    is_felt = ((across > least) & within.all(1)).any((0, -1))
    is_rough = _is_rough(across, least, 2 * ELIMINATED).any((0, -1))
    needed: Any = (_is_rough(beside, least[..., None, :], ELIMINATED) & within[..., AHEAD:]).any(0)
    outermost_first = needed[..., ::-1].cumsum(-1)[..., ::-1] - 1
    needed &= outermost_first % RUNGS_PER_PIECE == 0
    return is_felt & is_rough, rungs[..., : needed.shape[-1]][needed]


def _remainder(values: Array, powers: Array) -> Array:
    """The size of what these powers of d do not explain, in each window of rungs."""
    for power in powers:
        values = (values[..., 1:] - RATIO**power * values[..., :-1]) / (1 + RATIO**power)
    return abs(values)


def _is_rough(remainder: Array, least: Array, power: int) -> Array:
    """Where it grows less in `AHEAD` rungs than a smooth function's, like d^power, does in one."""
    own, *later = np.moveaxis(sliding_window_view(remainder, 1 + AHEAD, -1), -1, 0)
    return (own > least[..., :-AHEAD]) & (np.max(later, 0) < RATIO**power * own)
