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

from jaxlag._base.arrays import Array, or_one
from jaxlag._base.precision import epsilon, widen
from jaxlag._base.tracing import peek
from jaxlag._base.warning import warn
from jaxlag._reader import forcing, intermediates, probe
from jaxlag._reader.breaks import HUGE, gap
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import SMALL_BLOCK
from jaxlag._reader.intermediates import StepFlips, Steps
from jaxlag._reader.moving_breaks import functions_among

PER_CROSSING, ENTRIES = 8, 2**16
"""Crossings are narrowed with at least so many points each, or more within so many results."""

FEW, MANY = 64, 4096
"""The most crossings that are followed at first, and once a sample of the rest proves narrow."""

CROWDED_STEPS, SAMPLED = 6, 2 ** np.arange(7) - 1
"""So many of the steps that flip too often for that are sampled, at first at these flips."""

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

NARROW = 100.0
"""A feature is narrow if it stands out so many times more than it does on the last rungs. Those
begin at 0.5% of the distance from the wall, which is the spacing of the probe's lattice."""

GUARDED, WIDTHS = 0.05, 32
"""The checks of a mesh crowd toward each edge. They see a narrow feature that lies within this
share of its distance from the wall, and within so many of its own widths."""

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


class Features(NamedTuple):
    """Where a function needs edges."""

    breaks: Array
    """The crossings at which it is rough."""
    graded: Array
    """The edges that close in on those."""
    narrow: Array
    """The crossings at features that the probe's lattice could step over."""
    widths: Array
    """The widths of those."""
    masses: Array
    """Their shares of the function's area in one cell of that lattice."""
    unfinished: Array
    """The narrow ones past which more may follow that were not looked for."""


class Missed(NamedTuple):
    """The narrow features that the checks of a mesh may step over."""

    places: Array
    error: float
    """How much of the answer they may hold."""

    def warn(self, caller: str, consequence: str) -> None:
        """Warn of them, if there are any."""
        if len(self.places):
            place = abs(self.places.min())
            warn(f"{caller} may have missed a narrow feature near |x|={place:.6g}, {consequence}.")


def with_edges(edges: Array, formulas: list[Formula], most: int) -> tuple[Array, Missed]:
    """Concrete edges, which begin with the wall, and up to `most` more that the functions need."""
    wall, each = edges[0], [Features(*[edges[:0]] * 6)]
    for formula in formulas:
        own = _features(formula, wall, FEW)
        if len(own.unfinished) and most > FEW:
            own = _features(formula, wall, min(most, MANY))
        each.append(own)
    together = map(np.concatenate, zip(*each, strict=True))
    breaks, graded, narrow, widths, masses, unfinished = together

    for places in (np.append(breaks, graded), breaks):
        found = _distinct(np.sort(places.astype(edges.dtype)), wall)
        found = found[_count_near(found, edges, gap(found)) == 0]
        if len(found) <= most:
            edges = np.union1d(edges, found)
            break
    reach = np.minimum(GUARDED * (narrow - wall), WIDTHS * widths + gap(narrow))
    is_missed = _count_near(narrow, edges, reach) == 0
    error = np.inf if len(unfinished) else float(masses[is_missed].sum())
    return edges, Missed(np.append(narrow[is_missed], unfinished), error)


def crossings(formulas: Sequence[Formula], wall: Array) -> Array:
    """Every place at which a step flips, whether or not the function is rough there."""
    return crossings_on([formula.steps for formula in formulas], wall, _lattice(wall), FEW)


def crossings_on(functions: Sequence[Steps], wall: Array, x: np.ndarray, most: int) -> Array:
    """`crossings` among the increasing points x, less the steps that would make them too many."""
    each = [_crossings(steps, wall, x, most, sample=0)[0] for steps in functions]
    return _distinct(np.sort(np.concatenate([np.zeros(0, wall.dtype), *each])), wall)


def _count_near(points: Array, others: Array, distances: Array) -> Array:
    others = np.sort(others)
    ends = others.searchsorted(points - distances), others.searchsorted(points + distances, "right")
    return ends[1] - ends[0]


def _distinct(places: Array, wall: Array) -> Array:
    return places[np.diff(places, prepend=wall) > gap(places)]


def _features(formula: Formula, wall: Array, most: int) -> Features:
    """From `most` crossings, and a sample of each step that has more."""
    sample = most // 2 if most > FEW else len(SAMPLED)
    places, last = _crossings(formula.steps, wall, _lattice(wall), most, sample)
    if not len(places := _distinct(places, wall)):
        return Features(*[places] * 6)
    apart = np.diff(widen(places), prepend=-np.inf, append=np.inf)
    rooms = np.stack([apart[:-1], apart[1:]], -1)
    ladders = _ladders(widen(places), wall)

    at_once = SMALL_BLOCK // (2 * ladders.shape[-1] + len(BEFORE))
    blocks = (slice(i, i + at_once) for i in range(0, len(places), at_once))
    each = [_examine(formula, wall, places[some], ladders[some], rooms[some]) for some in blocks]
    breaks, graded, narrow, widths, masses = map(np.concatenate, zip(*each, strict=True))

    is_alone = _count_near(breaks, np.append(breaks, graded), GUARDED * (breaks - wall)) == 1
    breaks = breaks[~is_alone | (breaks - wall > CLAMPED)]
    unfinished = narrow[_count_near(narrow, last, gap(narrow)) > 0]
    return Features(breaks, graded, narrow, widths, masses, unfinished)


def _crossings(
    steps: Steps, wall: Array, x: np.ndarray, most: int, sample: int
) -> tuple[Array, Array]:
    """The places, and those of them after which a sample passes over others.

    Each round spreads points over the cells in which something flips. So a flip that needs a close
    look to be seen at all, such as |x − c| < w, is met on the way. Of the two floats beside a
    flip, the one at which the step is nearer to zero is its place.
    """
    dtype, size, crowded = wall.dtype, len(x), dict[int, int]()

    def flips(x: Any, per_cell: int, test: Callable[..., Array]) -> dict[int, StepFlips]:
        inside = np.arange(1, len(x)) % per_cell > 0
        each = enumerate(intermediates.flips(steps, x, test))
        return {i: own._replace(cells=own.cells & inside) for i, own in each if own.cells.any()}

    def followed(found: dict[int, StepFlips]) -> Array:
        """A step that would make the cells too many keeps only `crowded[step]` of them."""
        union = np.zeros(0, int)
        for step in sorted(found, key=lambda step: found[step].cells.sum()):
            cells = np.flatnonzero(found[step].cells)
            if step not in crowded and len(np.union1d(union, cells)) > most:
                has_room = np.count_nonzero(list(crowded.values())) < CROWDED_STEPS
                is_suspect = most > FEW or not found[step].oscillates
                crowded[step] = sample if has_room and is_suspect else 0
                cells = cells if most > FEW else cells[SAMPLED[len(cells) > SAMPLED]]
            union = np.union1d(union, cells[: crowded.get(step)])
        return union

    # At first a zero is no sign, or each underflow would be a crossing.
    found = flips(x, size, lambda a, b: np.sign(a) * np.sign(b) < 0)
    while len(cells := followed(found)):
        left, right = x[cells], x[cells + 1]
        is_zero = np.maximum(abs(left), abs(right)) < epsilon(dtype) * (right - wall)
        if np.all(is_zero | (np.nextafter(left, right) == right)):
            ends = np.stack([left, right], -1).ravel()
            nearer = flips(ends, 2, lambda a, b: _changes_sign(a, b) & (abs(a) < abs(b)))
            is_left = np.isin(2 * np.arange(len(cells)), followed(nearer))
            own = (np.flatnonzero(found[i].cells)[: crowded[i]] for i in crowded.keys() & found)
            last = x[np.concatenate([cells[:0], *(a[-1:] if most > FEW else a for a in own)])]
            return np.where(is_zero, 0, np.where(is_left, left, right)), last
        points = min(size, ENTRIES // max(own.rows for own in found.values()))
        per_cell = max(points // len(cells), PER_CROSSING)
        x = np.linspace(widen(left), widen(right), per_cell, axis=-1).ravel().astype(dtype)
        found = flips(x, per_cell, _changes_sign)
    return x[:0], x[:0]


def _changes_sign(a: Array, b: Array) -> Array:
    return (a < 0) != (b < 0)


def _ladders(places: Array, wall: Array) -> Array:
    """The rungs for each crossing, from a little above rounding outwards."""
    count = np.log(WIDEST / epsilon(wall.dtype) ** 0.85) // np.log(RATIO)
    return WIDEST * (places - wall)[:, None] * RATIO ** np.arange(-count, 1)


def _examine(
    formula: Formula, wall: Array, places: Array, ladders: Array, rooms: Array
) -> tuple[Array, ...]:
    """The `Features` of some crossings, but for `unfinished`.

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
    before = np.nan_to_num(abs(values[..., -len(BEFORE) :])).max(-1)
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

    around = across[..., -1 - AHEAD : 1 - AHEAD].max(-1, keepdims=True)
    heights = np.where(across > least + NARROW * around, across, 0)[..., : -1 - AHEAD]
    distances = inner[:, : -1 - AHEAD]
    widths = (distances * heights.any(0)).max(-1)
    ground = np.maximum(before, np.nan_to_num(abs(values[..., -1])).max(-1)) * distances[:, -1]
    areas = (heights * distances).max(-1)
    masses = (areas / or_one(ground + areas)).max(0)
    narrow = (a[widths > 0] for a in (places, widths, masses))
    return places[is_felt & is_rough], rungs[..., : needed.shape[-1]][needed], *narrow


def _remainder(values: Array, powers: Array) -> Array:
    """The size of what these powers of d do not explain, in each window of rungs."""
    for power in powers:
        values = (values[..., 1:] - RATIO**power * values[..., :-1]) / (1 + RATIO**power)
    return abs(values)


def _is_rough(remainder: Array, least: Array, power: int) -> Array:
    """Where it grows less in `AHEAD` rungs than a smooth function's, like d^power, does in one."""
    own, *later = np.moveaxis(sliding_window_view(remainder, 1 + AHEAD, -1), -1, 0)
    return (own > least[..., :-AHEAD]) & (np.max(later, 0) < RATIO**power * own)
