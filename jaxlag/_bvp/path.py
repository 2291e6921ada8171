"""Following a curve of solutions step by step, each on the mesh that it needs."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxlag._adapt import search
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array
from jaxlag._bvp.chart import TURN, Chart, Curve, Sample, at_fixed_s, sizes
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import jacobian
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields

FIRST, LONGEST, SHORTEST = 0.1, 0.5, 1e-6
"""The lengths of a step, in units of the solution itself."""

MEMORY = 0.1
"""A unit is at least this share of its largest value so far, or no step could reach u = 0."""

MISSES = 3
"""A curve ends where so many searches in a row, at ever shorter steps, find no good point."""


class Point(NamedTuple):
    """A solution, the rest of its `Sample`, and the units in which it is near to others."""

    found: Fields
    tangent: Fields
    shift: Fields
    units: Array
    resolution: Resolution
    verdict: Verdict
    s: float
    is_fold: bool = False


class Corrector(Nonlinear):
    """Solves from a point that is all but known. Only if its mesh will not do is there a search."""

    def __init__(self, like: Nonlinear, problem: Curve, start: Fields, wanted: float) -> None:
        """`wanted` is the secondary error, over `tol`, that is not worth a search."""
        guess, beta = functools.partial(start.mesh.evaluate, start.c), start.mesh.beta
        super().__init__(problem, like.named, guess, start.p, like.tol, beta, like.fixed)
        self.caller, self.formulas = like.caller, like.formulas
        self.begun, self.wanted = start, wanted
        self.start_from(start)

    def choose(self) -> Trial[Roots]:
        _, (edges, beta), _ = self.begun
        trial = self.attempt(Resolution(self.begun.n, edges[1:], beta))
        if trial.verdict.met and trial.verdict.shortfall[1] <= self.wanted:
            return trial
        self.start_from(self.begun)
        return search.best(super().choose(), trial)


class Path:
    """The curve through a solution, from the first s of `ends` towards the second.

    A third is its other end. `method` has found the first solution, and n is the user's, if any.

    Attributes:
        points: Those that have been reached.
        end: Why it has ended, or "" if it has not.
        failure: The last search that found no good point.
    """

    turn, fewest = TURN, 16
    """The most that the tangent may turn in a step, and the fewest steps across the span."""

    def __init__(self, method: Nonlinear, ends: Array, n: int | None, lenient: bool) -> None:
        self.method, self.problem, self.tol = method, method.problem, method.tol
        self.n, self.lenient, self.first = n, lenient, ends[0]
        self.low, self.high, self.heading = ends.min(), ends.max(), np.sign(ends[1] - ends[0])
        self.points: list[Point] = []
        self.largest: Array = np.zeros(())
        self.failure: tuple[Nonlinear, Trial[Roots]] | None = None
        self.end, self.wanted, self.misses = "", 1.0, 0

    def begin(self, trial: Trial[Roots]) -> bool:
        """Take the first point, if it is good. Beside a fold it may be so only across the curve."""
        if trial.found.lost:
            return False
        self.wanted, found = 2 * trial.verdict.shortfall[1], trial.found.coarse
        units = self._units(found)
        chart = Chart(self.problem, found.n, found.mesh, units)
        z = chart.vector(found)
        way = self.heading * (np.arange(len(z)) == chart.s)
        sample = chart.sample(z, way)
        point: Point | None = self._point(trial, chart, sample, units)
        if not trial.verdict.met and abs(sample.tangent[chart.s]) < self.tol**0.5 * chart.unit:
            point = self._settle(chart, sample, False)
            point = point and point._replace(is_fold=True)
        elif not self._is_good(trial):
            return False
        self.points += [point] if point else []
        return bool(point)

    def __iter__(self) -> Iterator[Point]:
        """Each point in turn, the first included."""
        yield self.points[0]
        step = FIRST
        while not self.end:
            point, step = self._step(self.points[-1], step)
            if point:
                self.points.append(point)
                self.largest = np.maximum(self.largest, sizes(self.problem, point.found))
                self.heading *= -1 if point.is_fold else 1
                self.failure, self.misses = None, 0
                yield point
            elif step < SHORTEST or self.misses >= MISSES:
                self.end = "stuck"

    def chart(self, point: Point, other: Point | None = None, times: int = 1) -> Chart:
        """On the larger mesh of two points, at so many times its degree."""
        n, _, _ = (own := max(point, other or point, key=lambda p: p.found.c.size)).resolution
        return Chart(self.problem, times * n, own.found.mesh, point.units)

    def at(self, index: int, s: float) -> Corrector:
        """The search at an s between those of this point and the next."""
        chart = self.chart(*self.points[index : index + 2])
        a, b = (_sample(chart, point) for point in self.points[index : index + 2])
        share = scipy.optimize.brentq(
            lambda t: chart.predict(a, b, t)[chart.s] - s, -1e-9, 1 + 1e-9
        )
        z = np.where(np.arange(len(a.z)) == chart.s, s, chart.predict(a, b, share))
        return self.corrector(chart, z, None)

    def corrector(self, chart: Chart, z: Array, way: Array | None) -> Corrector:
        """The search on the plane through z across this way, or with None at its s."""
        return Corrector(self.method, chart.across(way), chart.fields(z), self.wanted)

    def _step(self, point: Point, step: float) -> tuple[Point | None, float]:
        """The next point, if this step reaches one, and the length to try next."""
        chart = self.chart(point)
        a, s = _sample(chart, point), chart.s
        speed, end = abs(a.tangent[s]), self.high if self.heading > 0 else self.low
        step = min(step, (self.high - self.low) / self.fewest / speed)
        closing = self._closing(chart, a, step)
        lands = not closing and 0 < self.heading * (end - a.z[s]) < 1.2 * step * speed
        z = a.z + (abs(end - a.z[s]) / speed if lands else step) * a.tangent
        z[s] = end if lands else z[s]
        b = closing or chart.correct(z, a.tangent, lands)
        if b is None or not self._accepts(chart, a, b):
            return None, min(step, chart.norm(z - a.z)) / 2

        turn = max(chart.turn(a, b), self.turn / 4)
        later = min(LONGEST, step * min(0.6 * self.turn / turn, 1 if self.misses else 2))
        ends_at_fold = closing and self.points[0].is_fold
        is_back = self.heading * b.tangent[s] < -100 * self.tol * chart.unit and not ends_at_fold
        if closing and not is_back:
            self.end = "closed"
            return self.points[0]._replace(is_fold=False), step
        if not (is_back or self.low <= b.z[s] <= self.high):
            return None, step / 2
        new = self._settle(chart, b, lands and not is_back)
        if new and is_back:
            new, later = self._fold(point, new), step
        if new is None or not (closing or self.low <= new.s <= self.high):
            return None, step / 2
        self.end = "left" if lands and not is_back else ""
        return new, later

    def _accepts(self, chart: Chart, a: Sample, b: Sample) -> bool:
        is_gentle = chart.turn(a, b) < self.turn and chart.joins(a, b)
        noise = max(abs(a.tangent[chart.s]), abs(b.tangent[chart.s])) < 100 * self.tol * chart.unit
        return is_gentle and (noise or chart.norm(b.z - a.z) < 1e-3 or not chart.dips(a, b))

    def _closing(self, chart: Chart, a: Sample, step: float) -> Sample | None:
        """The first point, if this step would pass through it."""
        if len(self.points) < 4 or abs(self.first - a.z[chart.s]) > 1.5 * step * chart.unit:
            return None
        first = _sample(chart, self.points[0])
        ahead = chart.dot(first.z - a.z, a.tangent)
        if not (0 < ahead < 1.2 * step and chart.turn(a, first) < TURN):
            return None
        own = chart.correct(a.z + ahead * a.tangent, a.tangent)
        return first if own and chart.norm(own.z - first.z) < self.tol**0.5 else None

    def _fold(self, before: Point, after: Point) -> Point | None:
        """Between two points. Its place needs the tangent to `tol`, and so twice the degree."""
        for _ in range(2):
            chart, fine = self.chart(before, after), self.chart(before, after, 2)
            ends = [_sample(fine, point) for point in (before, after)]
            a, b = (fine.correct(end.z, end.tangent) for end in ends)
            if not (a and b and (fold := fine.fold(a, b, self.tol))):
                return None
            new = self._settle(chart, Sample(*(chart.vector(fine.fields(v)) for v in fold)), False)
            if new is None or (
                new.resolution.n == chart.n and new.found.mesh.beta == chart.mesh.beta
            ):
                break
            after = after._replace(resolution=new.resolution)
        return new and new._replace(is_fold=True)

    def _settle(self, chart: Chart, sample: Sample, fixed: bool) -> Point | None:
        """A sample as a point that meets the tolerance."""
        method = self.corrector(chart, sample.z, None if fixed else sample.tangent)
        trial = (
            method.attempt(Resolution(self.n, method.breakpoints)) if self.n else method.choose()
        )
        if not self._is_good(trial):
            self.failure, self.misses = (method, trial), self.misses + 1
            return None
        self.wanted = max(self.wanted, 2 * trial.verdict.shortfall[1])
        point = self._point(trial, chart, sample, self._units(trial.found.coarse))
        return point._replace(s=sample.z[chart.s]) if fixed else point

    def _is_good(self, trial: Trial[Roots]) -> bool:
        return trial.verdict.met or (self.lenient and not np.any(trial.verdict.gross))

    def _point(self, trial: Trial[Roots], chart: Chart, sample: Sample, units: Array) -> Point:
        (resolution, verdict, _), found = trial, trial.found.best(self.n)
        tangent, shift = chart.fields(sample.tangent), chart.fields(sample.shift)
        # What is 0 here is measured by how fast it leaves that.
        own = sizes(self.problem, tangent) * chart.unit / abs(sample.tangent[chart.s])
        units = np.where(units > 0, units, np.nan_to_num(own, posinf=0))
        s = found.p[self.problem.num_parameters - 1]
        return Point(found, tangent, shift, units, resolution, verdict._replace(indicators=None), s)

    def _units(self, found: Fields) -> Array:
        """A parameter's is at least the change that would matter to u."""
        problem, count = self.problem, self.problem.num_parameters
        system = Collocation(at_fixed_s(problem), found.n, found.mesh)
        leverage = jacobian.factor(system, system.join(found.c, found.p)).leverage[:count]
        units = np.maximum(sizes(problem, found), MEMORY * self.largest)
        own = units[problem.fields :][:count]
        own[:] = np.maximum(own, np.where(leverage > 0, 1 / leverage, 0))
        own[-1] = min(own[-1] or 1.0, self.high - self.low)
        return units


def _sample(chart: Chart, point: Point) -> Sample:
    z, tangent, shift = map(chart.vector, point[:3])
    return Sample(z, tangent / chart.norm(tangent), shift)
