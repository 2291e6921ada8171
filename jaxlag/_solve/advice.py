"""Saying why `solve` missed its tolerance."""

import numpy as np

from jaxlag._adapt.explaining import given_sizes, range_cause, rounding_cause
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array
from jaxlag._base.loops import Members, over_members, take
from jaxlag._functions.part_sum import excess
from jaxlag._functions.solution import Solution
from jaxlag._reader import kinks, probe
from jaxlag._solve import far_out
from jaxlag._solve.sampling import Sampled

SLOW = 100.0
"""A forcing decays slowly if it still matters this many times past the end of its bulk."""

TURNS_PER_MODE = 1 / 16
"""A forcing oscillates too much if it turns more often than this."""


def explain(sampled: Sampled, trial: Trial[Solution], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    error, tol = np.max(trial.found.error), trial.verdict.tol
    if not np.max(trial.verdict.beyond) > max(error, tol):
        return _unresolved(sampled, trial, given)
    far = (
        f"The integral of f diverges, or lies in part past x={sampled.x[-1]:.0e}. If you need only "
        f"values, they are good to {np.max(trial.verdict.of_values):.1e}."
    )
    return [far, *_unresolved(sampled, trial, given)] if error > tol else [far]


def _unresolved(sampled: Sampled, trial: Trial[Solution], given: set[str]) -> list[str]:
    _, tol, floor, final, *_ = trial.verdict
    u, x = trial.found, sampled.x
    error = np.where(trial.verdict.error <= tol, 0, u.error)
    peaks = np.nanmax(abs(excess(u, u.start + x[:: sampled.density])), -1, initial=0)

    def past_the_probe(members: Members) -> Array:
        return far_out.past_the_probe(sampled.task.of(members), x, take(sampled.values, members, 1))

    if ends := range_cause(np.append(sampled.peak, peaks), sampled.f.dtype):
        return ends
    if np.any(over_members(past_the_probe, sampled.shape, len(x)) > tol * peaks / 2):
        return [f"f shows slow decay, and still matters past x={x[-1]:.0e}: loosen tol."]
    rounded = bool(np.max(error) < 1e3 * max(np.max(floor), sampled.f.rounding))
    if (near_floor := [rounding_cause(sampled.f.rounding)] * rounded) and (final or not given):
        return near_floor
    member = np.unravel_index(np.argmax(np.nan_to_num(error, nan=np.inf)), sampled.shape)
    f = np.broadcast_to(sampled.values, sampled.shape + sampled.x.shape)[member]
    can_split = "n" in given and sampled.task.problem.r <= 1
    causes = []
    if (place := _break(sampled, f, u.breakpoints)) is not None:
        if not sampled.task.problem.r and place - u.start < sampled.f.rounding**0.75 * sampled.bulk:
            return [
                "f loses its digits next to the wall, as a formula that is 0/0 there does: rewrite "
                "it, or move start a little way in and loosen tol."
            ]
        place = sampled.unfold(place, member)[0]
        remedy = f"pass breakpoints=[{place:.10g}]" if can_split else "smooth it, or loosen tol"
        causes.append(f"f has a kink, jump or singularity near x={place:.6g}: {remedy}.")
    if abs(f[x > SLOW * sampled.bulk]).max(initial=0) > tol * abs(f).max():
        remedy = "pass breakpoints that grow by factors of 3" if can_split else "loosen tol"
        causes.append(f"f shows slow decay, like a power of x: {remedy}.")
    turns = probe.turns(f, max(tol, 1e3 * sampled.f.rounding))
    if turns > max(probe.MANY_TURNS, TURNS_PER_MODE * u.n):
        causes.append(f"f has too much oscillation or noise ({turns} turns or more): loosen tol.")
    otherwise = "The problem has features on scales too far apart for one series: loosen tol."
    if u.pieces and "n" not in given:  # the search has closed in on the trouble
        edges = np.append(u.start, u.breakpoints)
        place = sampled.unfold(edges[np.diff(edges).argmin()], member)[0]
        otherwise = (
            f"f is not resolved near x={place:.6g}. It may be singular there, or lose its digits "
            "to cancellation: rewrite it, or loosen tol."
        )
    return causes + given_sizes(u.n, u.beta, given) + near_floor or [otherwise]


def _break(sampled: Sampled, f: Array, known: Array) -> float | None:
    """A jump or kink that is not a breakpoint yet, looked for where the lattice is roughest."""
    places = kinks.find(sampled.curve(), sampled.points_after(sampled.task.start), f)
    return next((p for p in places if not np.isclose(p, known, rtol=1e-12, atol=0).any()), None)
