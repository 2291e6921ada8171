"""Choosing the discretization of a linear problem: one series if it will do, and pieces if not."""

import numpy as np

from jaxlag._accuracy import kinks, search
from jaxlag._accuracy.survey import Survey
from jaxlag._accuracy.trials import Trial, Trials
from jaxlag._base.arrays import Array
from jaxlag._problems import probe

SERIES_SIZES = search.doublings(16, 2048)
PIECE_SIZES = search.doublings(16, 128)
PATIENCE = 512
"""A bell 30 widths from the wall shows no progress until n is near this."""

SCREEN_SLACK = 300.0
"""How far the scan's score may lie above the final bound."""

MESH_N = 32
MAX_PIECES = 4096
MAX_LEVELS = 60
WORK = 2**17
"""Pieces times members in one trial. With `MAX_PIECES` it bounds a hopeless problem's cost."""

GROWTH = 3.0 ** np.arange(1, 5)
"""Slow decay is followed by pieces that end at these multiples of the last edge's distance."""

ZOOMS_PER_LEVEL = 32


def plan(survey: Survey, beta: Array | None) -> tuple[Trials, Trial]:
    """The best discretization that was found, and its trial."""
    given = survey.task.breakpoints
    best = _climb(survey, given, beta)
    if best[1].excess <= 1 or best[1].final or survey.task.problem.r > 1:
        return best
    meshed, breaks = _refine(survey, given, beta)
    if breaks and meshed[1].excess <= 1:
        # Often the breaks are all that is needed, and they are what a user wants to see.
        lean = _climb(survey, np.union1d(given, breaks), beta)
        if lean[1].excess <= 1:
            return lean
    return min(best, meshed, key=lambda pair: np.nan_to_num(pair[1].excess, nan=np.inf))


def _climb(survey: Survey, breakpoints: Array, beta: Array | None) -> tuple[Trials, Trial]:
    trials = Trials(survey, breakpoints, beta)
    if len(breakpoints):
        room = MESH_N * _most_pieces(survey) // len(breakpoints)
        sizes = [n for n in PIECE_SIZES if n <= room] or [PIECE_SIZES[0] // 2]
        return trials, search.climb(sizes, trials.attempt, patience=PATIENCE)

    def screen(n: int) -> float:
        return float(trials.choice(n).score / (SCREEN_SLACK * survey.task.tol))

    return trials, search.climb(
        SERIES_SIZES, trials.attempt, patience=PATIENCE, screen=screen if beta is None else None
    )


def _most_pieces(survey: Survey) -> int:
    return int(np.clip(WORK // max(survey.members, 1), MESH_N, MAX_PIECES))


def _refine(
    survey: Survey, breakpoints: Array, beta: Array | None
) -> tuple[tuple[Trials, Trial], list[float]]:
    """Split the pieces that hold too much of the error, and push the series outwards if it does.

    Returns:
        The best mesh, and the jumps and kinks that were found.
    """
    start, tol, most = survey.task.start, survey.task.tol, _most_pieces(survey)
    breaks: list[float] = []
    tried: list[tuple[Trials, Trial]] = []
    work = 0
    for _ in range(MAX_LEVELS):
        trials = Trials(survey, breakpoints, beta)
        trial, edges = trials.attempt(MESH_N), trials.task.edges
        tried = [min([*tried, (trials, trial)], key=lambda pair: pair[1].excess)]
        work += len(edges)
        if trial.excess <= 1 or trial.final or work > 8 * most:
            break
        *shares, beyond = trial.verdict.shares.reshape(-1, len(edges)).max(0)
        splittable = np.diff(edges) > 64 * survey.rounding * abs(edges[1:])
        worst_first = np.argsort(shares)[::-1]
        bad = worst_first[((np.array(shares) > tol / (4 * len(edges))) & splittable)[worst_first]]
        new = _split(survey, edges, bad[: max(most - len(edges), 0)], breaks)
        if beyond > tol / 4 and len(edges) < most:
            ahead = (
                (edges[-1] - start) * GROWTH if len(breakpoints) else 1.3 * survey.extent.bulk[None]
            )
            new = np.append(new, start + ahead[ahead < 2.0 ** probe.OCTAVES[1]])
        new = np.setdiff1d(new.astype(survey.dtype), edges)
        if not len(new):
            break
        breakpoints = np.union1d(breakpoints, new)
    return tried[0], [float(survey.dtype.type(place)) for place in breaks]


def _split(survey: Survey, edges: Array, bad: Array, breaks: list[float]) -> Array:
    """A new edge in each bad piece: at its break, near its rough end, or in its middle."""
    left, right = edges[bad], edges[bad + 1]
    # A little off the middle, to keep the edges off round numbers.
    cuts = left + 0.4993 * (right - left)
    if count := min(len(bad), ZOOMS_PER_LEVEL):
        left, right = left[:count], right[:count]
        place, sharp, at_end = kinks.locate(survey.curve(), left, right)
        near_end = np.where(place - left < right - place, 7 * left + right, left + 7 * right) / 8
        cuts[:count] = np.where(at_end, near_end, np.where(sharp, place, cuts[:count]))
        breaks += place[sharp & ~at_end].tolist()
    return cuts
