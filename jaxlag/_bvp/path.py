"""Following a curve of solutions step by step, each on the mesh that it needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlag._adapt.verdict import Trial, Verdict
from jaxlag._base.arrays import Array
from jaxlag._bvp.chart import TURN, Chart, Sample, Units, is_same, units_of
from jaxlag._bvp.corrector import Corrector
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields

FIRST, LONGEST, SHORTEST, GROWTH = 0.1, 0.5, 1e-6, 1.5
"""The lengths of a step, in units of the solution itself, and its most over the one before."""

MEMORY = 0.1
"""A unit is at least this share of its largest value so far, or no step could reach u = 0."""

MISSES = 3
"""A curve ends where so many searches in a row, at ever shorter steps, find no good point."""

NOISE = 100
"""s stands still while its rate is below so many times `tol`."""


class Point(NamedTuple):
    """A solution, and the rest of its `Sample`, on the mesh from which the next step is taken."""

    found: Fields
    tangent: Fields
    shift: Fields
    units: Units
    verdict: Verdict
    s: float
    is_fold: bool = False

    def on(self, chart: Chart) -> Sample:
        """As vectors."""
        z, tangent, shift = map(chart.vector, self[:3])
        return chart.framed(z, tangent, shift, z[:0])


class Path:
    """The curve through a solution, from the first s of `ends` towards the second.

    A third is its other end. `method` has found the first solution. n is the user's, if any, and a
    `lenient` path keeps a point that misses `tol` if it has some safe digits.

    Attributes:
        points: Those that have been reached.
        end: "left", "closed" or "stuck", or "" while it can go on.
        failure: The last search that found no good point.
    """

    turn, fewest = TURN, 16
    """The most that the tangent may turn in a step, and the fewest steps across the span."""

    def __init__(self, method: Nonlinear, ends: Array, n: int | None, lenient: bool) -> None:
        self.method, self.problem, self.tol = method, method.problem, method.tol
        self.n, self.lenient, self.first = n, lenient, float(ends[0])
        self.low, self.high, self.heading = ends.min(), ends.max(), np.sign(ends[1] - ends[0])
        self.points: list[Point] = []
        self.largest = Units(np.zeros(()), 0.0)
        self.leverage: Array = np.zeros(())
        self.failure: tuple[Nonlinear, Trial[Roots]] | None = None
        self.end, self.enough, self.most, self.misses = "", 1.0, 0, 0

    def begin(self, trial: Trial[Roots]) -> bool:
        """Take the first point, if it is good. At a fold that takes a plane across the curve."""
        if trial.found.lost:
            return False
        self._learn(trial)
        found = trial.found.coarse
        forward = self.heading * (np.arange(len(found.p)) == self.problem.own_parameters)
        if not found.c.any():
            # u = 0 suits any mesh, and the tangent needs that of the solutions beside it.
            beside = self._afresh(found.p + forward * (1e-6 * abs(self.first) or 1e-12))
            found = Fields(np.zeros_like(beside.c), beside.mesh, found.p)
        first = self._point(trial, *self._sampled(found, Fields(0 * found.c, found.mesh, forward)))
        sample = first.on(chart := self.chart(first))
        if abs(sample.tangent[chart.s]) < self.tol**0.5 * chart.unit and not trial.verdict.met:
            fold = self._settle(chart, sample, sample.tangent)
            self.points += [fold._replace(is_fold=True)] if fold else []
        elif self._is_good(trial):
            self.points.append(first._replace(s=self.first))
        return bool(self.points)

    def __iter__(self) -> Iterator[Point]:
        """Each point in turn, the first included. After a step fails, the next ones grow slowly."""
        yield self.points[0]
        step, growth = FIRST, GROWTH
        while not self.end:
            chart = self.chart(last := self.points[-1])
            here = last.on(chart)
            speed = abs(here.tangent[chart.s])
            step = min(step, LONGEST, float((self.high - self.low) / self.fewest / speed))
            if (point := self._step(chart, here, step)) is None:
                # From u = 0 the units are a mere guess.
                shorter, shortest = (2, SHORTEST) if last.found.c.any() else (8, SHORTEST**5)
                step, growth = step / shorter, 1.0
                self.end = "" if step >= shortest and self.misses < MISSES else "stuck"
                continue
            if not self.end:
                step = self._next_length(chart, point, step, growth)
            growth, self.failure, self.misses = min(1.1 * growth, GROWTH), None, 0
            self.largest = self._units(point.found, 1)
            self.heading *= -1 if point.is_fold else 1
            self.points.append(point)
            yield point

    def chart(self, *points: Point, times: int = 1) -> Chart:
        """On the largest mesh of some points, at so many times its degree."""
        largest = max((point.tangent for point in points), key=lambda own: own.c.size)
        return Chart(self.problem, times * largest.n, largest.mesh, points[0].units)

    def at(self, index: int, s: float) -> Corrector:
        """The search at an s from that of this point up to that of the next."""
        chart = self.chart(*(pair := self.points[index : index + 2]))
        a, b = pair[0].on(chart), pair[-1].on(chart)
        a.z[chart.s], b.z[chart.s] = pair[0].s, pair[-1].s
        share = scipy.optimize.brentq(lambda t: float(chart.predict(a, b, t)[chart.s]) - s, 0, 1)
        z = chart.predict(a, b, share)
        z[chart.s] = s
        return self.corrector(chart, z, None)

    def corrector(self, chart: Chart, z: Array, way: Array | None) -> Corrector:
        """The search on the plane through z across this way, or with None at its s."""
        method = Corrector(self.method, chart.across(way), chart.fields(z))
        method.enough, method.most = self.enough, self.most
        return method

    def _afresh(self, p: Array) -> Fields:
        like = self.method
        method = Nonlinear(self.problem, like.named, None, p, self.tol, like.fixed_beta, like.fixed)
        return (method.choose() if self.n is None else method.at_degree(self.n)).found.coarse

    def _step(self, chart: Chart, a: Sample, step: float) -> Point | None:
        """The point that this step from a reaches, if any. It stops at a fold or an end."""
        s, end = chart.s, self.high if self.heading > 0 else self.low
        if closing := self._closing(chart, a, step):
            if self._turns_back(chart, closing) and not self.points[0].is_fold:
                return self._fold(self.points[-1], self.points[0])
            self.end = "closed"
            return self.points[0]._replace(is_fold=False)

        to_end = (end - a.z[s]) / a.tangent[s]
        lands = bool(self.heading * a.tangent[s] > 0 and to_end < 1.2 * step)
        z = a.z + to_end * a.tangent if lands else self._ahead(chart, a, step)
        z[s] = end if lands else z[s]
        b = chart.correct(z, a.tangent, lands)
        if b is None or not self._accepts(chart, a, b):
            return None
        if not (self.low <= b.z[s] <= self.high or self._turns_back(chart, b)):
            return None
        new = self._settle(chart, b, None if lands else b.tangent, is_root=True)
        if new is None or not self._confirms(chart, new):
            return None
        if self._turns_back(chart, new.on(chart)):
            fold = self._fold(self.points[-1], new)
            return fold if fold and self.low <= fold.s <= self.high else None
        self.end = "left" if lands else ""
        return new

    def _next_length(self, old: Chart, point: Point, step: float, growth: float) -> float:
        """In the new point's units. If the curvature changes evenly, the last step's angles θ₀ and
        θ₁ show that another like it would turn by 7θ₁ − 5θ₀."""
        a, b = self.points[-1].on(old), point.on(old)
        new, (first, last) = Chart(self.problem, old.n, old.mesh, point.units), old.turns(a, b)
        factor = min(0.45 * self.turn / max(first + last, 7 * last - 5 * first, 1e-3), growth)
        return step * new.norm(b.tangent) * (1 if point.is_fold else factor)

    def _ahead(self, chart: Chart, last: Sample, step: float) -> Array:
        """The predictor: on the cubic of the last step, unless that was short."""
        before = self.points[-2:][0].on(chart)
        length = chart.norm(last.z - before.z)
        if length < step / 2:
            return last.z + step * last.tangent
        return chart.predict(before, last, 1 + step / length)

    def _turns_back(self, chart: Chart, sample: Sample) -> bool:
        return bool(self.heading * sample.tangent[chart.s] < -NOISE * self.tol * chart.unit)

    def _accepts(self, chart: Chart, a: Sample, b: Sample) -> bool:
        speed = max(abs(a.tangent[chart.s]), abs(b.tangent[chart.s])) / chart.unit
        may_hide = speed > NOISE * self.tol and chart.norm(b.z - a.z) > 1e-3 and chart.dips(a, b)
        return sum(chart.turns(a, b)) < self.turn and not may_hide and chart.joins(a, b)

    def _confirms(self, old: Chart, new: Point) -> bool:
        """Whether a step that needed another mesh is good on that, where any next try is made."""
        if _lies_on(old, new.tangent):
            return True
        last, chart = self.points[-1], self.chart(new)
        sample = chart.sample(chart.vector(last.found), chart.vector(last.tangent))
        self.points[-1] = last = last._replace(**self._directions(chart, sample))
        chart = self.chart(last)
        return self._accepts(chart, last.on(chart), new.on(chart))

    def _closing(self, chart: Chart, a: Sample, step: float) -> Sample | None:
        """The first point, if the curve is about to pass through it."""
        if len(self.points) < 4 or abs(self.first - a.z[chart.s]) > 3 * step * chart.unit:
            return None
        first = self.points[0].on(chart)
        ahead = chart.dot(first.z - a.z, a.tangent)
        if not (0 < ahead < 3 * step and self._accepts(chart, a, first)):
            return None
        own = chart.correct(a.z + ahead * a.tangent, a.tangent)
        return first if own and chart.norm(own.z - first.z) < self.tol**0.5 else None

    def _fold(self, *pair: Point) -> Point | None:
        """Between two points. Its place needs the tangent to `tol`, and so twice the degree."""
        for _ in range(2):
            chart, fine = self.chart(*pair), self.chart(*pair, times=2)
            a, b = (fine.correct(*point.on(fine)[:2]) for point in pair[:2])
            if not (a and b and (fold := fine.fold(a, b, self.tol))):
                return None
            z, tangent, shift = (chart.vector(fine.fields(v)) for v in fold[:3])
            new = self._settle(chart, Sample(z, tangent, shift, z[:0]), tangent)
            if new is None or _lies_on(chart, new.tangent):
                break
            pair = (*pair, new)
        return new and new._replace(is_fold=True)

    def _settle(
        self, chart: Chart, sample: Sample, way: Array | None, *, is_root: bool = False
    ) -> Point | None:
        """A sample as a point that meets the tolerance, on the plane of `corrector`.

        One that `is_root` was solved for on this chart, and needs only to be judged.
        """
        method = self.corrector(chart, sample.z, way)
        trial = method.choose(is_root) if self.n is None else method.at_degree(self.n)
        if not self._is_good(trial):
            self.failure, self.misses = (method, trial), self.misses + 1
            return None
        if method.is_fresh:
            self._learn(trial)
        own = chart, sample
        if not (is_root and _lies_on(chart, trial.found.coarse)):
            own = self._sampled(trial.found.coarse, chart.fields(sample.tangent))
        point = self._point(trial, *own)
        return point._replace(s=float(sample.z[chart.s])) if way is None else point

    def _learn(self, fresh: Trial[Roots]) -> None:
        """What a search from scratch could reach, and on how many pieces."""
        secondary = fresh.verdict.shortfall[1]
        self.enough *= 4 * secondary if secondary > 1 else 1
        self.most = 5 + 3 * len(fresh.resolution.breakpoints) // 2

    def _is_good(self, trial: Trial[Roots]) -> bool:
        return trial.verdict.met or (self.lenient and not np.any(trial.verdict.gross))

    def _sampled(self, coarse: Fields, way: Fields) -> tuple[Chart, Sample]:
        """A root on its own mesh, with a tangent that goes about this way."""
        units = self._units(coarse)
        units.sizes[-self.problem.slack - 1] = units.sizes[-self.problem.slack - 1] or 1.0
        chart = Chart(self.problem, coarse.n, coarse.mesh, units)
        return chart, chart.sample(chart.vector(coarse), chart.vector(way))

    def _point(self, trial: Trial[Roots], chart: Chart, sample: Sample) -> Point:
        found = trial.found.best(self.n)
        verdict, s = trial.verdict._replace(indicators=None), found.p[self.problem.own_parameters]
        return Point(found, verdict=verdict, s=float(s), **self._directions(chart, sample))

    def _units(self, found: Fields, memory: float = MEMORY) -> Units:
        sizes, reach = units_of(self.problem, found, self.largest.reach)
        return Units(np.maximum(sizes, memory * self.largest.sizes), reach)

    def _directions(self, chart: Chart, sample: Sample) -> dict[str, Any]:
        """The fields of a `Point` that belong to its mesh.

        A parameter's unit is at least a change that has mattered to u. A field that is 0 is
        measured by how fast it leaves that.
        """
        problem, tangent = self.problem, chart.fields(sample.tangent)
        sizes, reach = self._units(chart.fields(sample.z))
        own = sizes[problem.fields :][: problem.num_parameters]
        self.leverage = np.fmax(self.leverage, sample.leverage[: len(own)])
        own[:] = np.maximum(own, np.nan_to_num(1 / self.leverage, posinf=0))
        own[-1] = min(own[-1] or 1.0, self.high - self.low)
        rates = units_of(problem, tangent, reach).sizes / abs(sample.tangent[chart.s])
        units = Units(np.where(sizes > 0, sizes, np.nan_to_num(rates, posinf=0) * own[-1]), reach)
        return {"tangent": tangent, "shift": chart.fields(sample.shift), "units": units}


def _lies_on(chart: Chart, found: Fields) -> bool:
    return found.n == chart.n and is_same(found.mesh, chart.mesh)
