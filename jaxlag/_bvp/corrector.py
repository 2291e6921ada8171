"""The search at one point of a curve of solutions."""

import functools

from jaxlag._adapt import search
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array
from jaxlag._bvp.chart import Bordered
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields

SERIES = 192
"""Past so many coefficients in one series, the steps are cheaper on pieces."""


class Corrector(Nonlinear):
    """Solves from a point that is all but known. Only if its mesh will not do is there a search.

    Attributes:
        enough: A secondary error, over `tol`, that is not worth one.
        most: A mesh with fewer edges is refined first. Only a fresh search drops any.
        is_fresh: Whether there has been such a search.
    """

    enough, most, is_fresh = 1.0, 0, False
    problem: Bordered

    def __init__(self, like: Nonlinear, problem: Bordered, begun: Fields) -> None:
        guess, beta = functools.partial(begun.mesh.evaluate, begun.c), begun.mesh.beta
        super().__init__(problem, like.named, guess, begun.p, like.tol, beta, like.fixed)
        self.caller, self.formulas = like.caller, like.formulas
        self.begun = begun
        self.sizes = short_series(self)
        self.start_from(begun)

    def choose(self, is_root: bool = False) -> Trial[Roots]:
        edges, beta = self.begun.mesh
        self.place(own := Resolution(self.begun.n, edges[1:], beta))
        trial = self.judged(own, self.begun, self.last_score) if is_root else self.attempt(own)
        if trial.verdict.shortfall > (1, 1) and 1 < len(edges) < self.most and not trial.found.lost:
            trial = search.best(trial, self.resume(self.attempt, trial))
        if trial.verdict.shortfall == (1, 1):
            return trial
        self.start_from(self.begun)
        self.is_fresh = True
        return search.best(super().choose(), trial)

    def judged(self, resolution: Resolution, coarse: Fields, unsettled: Array) -> Trial[Roots]:
        resolution, verdict, roots = super().judged(resolution, coarse, unsettled)
        return Trial(resolution, verdict._replace(secondary=verdict.secondary / self.enough), roots)


def short_series(method: Nonlinear) -> list[int]:
    """Those of its degrees at which one series is worth trying on a path."""
    return [n for n in method.sizes if n * method.problem.fields <= SERIES] or method.sizes[:1]
