"""How `evolve` chooses its resolution: one series if that will do, and else pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.piecewise import PiecewiseMethod
from jaxlag._adapt.scaling import Scanning
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, join, namespace
from jaxlag._base.loops import scan
from jaxlag._base.tracing import peek
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import estimate, start, trajectory
from jaxlag._evolve.estimate import Errors
from jaxlag._evolve.planning import Planner
from jaxlag._evolve.remeshing import Remeshing
from jaxlag._evolve.step_control import ChosenSteps
from jaxlag._evolve.trajectory import Plan, Trajectory
from jaxlag._functions.samples import Samples
from jaxlag._reader import kinks

FIRST, LAST = 32, 512
"""The degrees of one series."""

TRIES = 3
"""How often the steps are chosen for one resolution, at most."""

MANY_STEPS = 512
"""With more, a larger n costs less than a scan of β."""

MANY_KNOTS = 1024
"""Data with more knots get no edges at them."""


class Run(NamedTuple):
    """An answer, how it was found, and its errors."""

    found: Trajectory
    plan: Plan
    errors: Errors
    chosen: ChosenSteps | None


class Evolving(Scanning[Run], PiecewiseMethod[Run]):
    """Solves of one problem in time. The first mesh also resolves what `slopes` gives, if any."""

    caller = "evolve"

    def __init__(
        self, planner: Planner, sizes: list[int], slopes: Callable[[Array], Array] | None = None
    ) -> None:
        self.planner, self.sizes, self.slopes = planner, sizes, slopes
        self.remeshing = planner.remeshing
        self.envelope, self.model, self.tol = planner.envelope, planner.model, planner.envelope.tol
        beta, host = self.remeshing.beta, self.model.host
        like = self.model.xp.zeros((), self.envelope.dtype)
        super().__init__(beta, beta is not None, like, cheap=FIRST if host else 0)
        self.octaves = 1.5, (3.0 if host else 1.5)
        self.named = self.edges = self.remeshing.named
        self.breakpoints, self.limits = self.named[1:], self.remeshing.limits
        self.members, self.rounding = self.model.shape, self.model.rounding
        self.is_rough = any(isinstance(reader.f, Samples) for reader in self.model.starts)
        self.counts = ~((self.model.t == 0) & self.is_rough)

    def only_for(self, wanted: Array) -> "Evolving":
        remeshing = Remeshing(self.envelope.only_for(wanted), self.named, self.remeshing.beta)
        other = Evolving(Planner(remeshing, self.planner.given, self.planner.tick), self.sizes)
        other.counts = other.counts & wanted[..., None, None]
        return other

    def curve(self) -> kinks.Curve:
        return self.envelope.curve

    def on_pieces(self, edges: Array) -> Resolution:
        return self.remeshing.resolution(edges)

    def unrefined(self) -> Trial[Run] | None:
        if len(self.breakpoints) or not self.model.in_modes:
            return None
        patience = 8 * FIRST if self.model.linear else 2 * FIRST
        schedule = search.while_promising(self.sizes, self.tol, LAST, patience)
        return search.search(self.attempt, schedule)

    def suffices(self, trial: Trial[Run]) -> bool:
        return super().suffices(trial) or not self.model.fits_on_pieces

    def first_edges(self, trial: Trial[Run] | None) -> Array:
        """Pieces that resolve u0, with an edge at each knot of the user's data."""
        model, wall = self.model, self.named[0]
        self.planner = self.planner.afresh(self.planner.for_derivatives)
        data = [r.f for r in (*model.starts, *model.coefficients) if isinstance(r.f, Samples)]
        known = [peek(f.x) for f in data if len(f.x) < MANY_KNOTS]
        known += [self.named, trial.resolution.breakpoints] if trial else [self.named]
        edges = model.problem.fold.places(np.concatenate(known))
        bulk = self.envelope.distance[self.envelope.envelope > 1e-2].max(initial=0)
        own = (bulk or self.envelope.reach / 4) * np.array([0.25, 1])
        is_apart = (abs(np.log(own[:, None] / (edges[edges > wall] - wall))) > 0.3).all(-1)
        edges = np.union1d(edges[edges >= wall], wall + own[is_apart]).astype(model.real)
        for read in filter(None, (model.excess, self.slopes)):
            edges = self.remeshing.for_start(edges, read, self.planner.local)
        return edges

    def attempt(self, resolution: Resolution) -> Trial[Run]:
        (n, breakpoints, beta), planner, model = resolution, self.planner, self.model
        moves = beta is not None and len(breakpoints) > 0  # as only a mesh of the search does
        self.edges = join([self.named[:1], breakpoints])
        if beta is None and not self.fixed:
            self._scan_beta(n)
        mesh = Mesh(self.edges, self.beta if beta is None else beta)
        for tries in range(TRIES):
            if tries or not (moves and planner.chosen):
                expected = 0 if tries or moves or self.fixed else self.last_score
                mesh = planner.choose(n, mesh, expected, moves)
            if tries and moves and planner.has_given_up:
                break
            plan, counts = planner.plan(n, mesh), self.counts & planner.reached
            both = estimate.compare(model, plan, planner.unplaced)
            errors = estimate.measure(self.envelope, both)
            if not planner.tightens(errors, counts, moves):
                break
        xp = namespace(errors)
        error = xp.where(planner.reached, errors.total, np.inf)
        final = error <= xp.maximum(self.tol, 4 * errors.floor)
        verdict = Verdict(
            error, self.tol, errors.floor, final, counts=self.counts, size=errors.size
        )
        if moves:
            c = model.relative(both.fine.c, np.where(counts, errors.size, np.inf).mT)
            seen = estimate.locate(model, c, both.unseen[..., 1, :], both.grid, self.tol)
            final = final | ~counts | planner.has_given_up
            verdict = verdict._replace(indicators=seen, counts=counts, final=final)
        run = Run(both.coarse, plan, errors, planner.chosen)
        return Trial(Resolution(n, mesh.edges[1:], mesh.beta), verdict, run)

    def _scan_beta(self, n: int) -> None:
        length = self.edges[-1] - self.edges[0]
        self.home = 2 * n / self.xp.maximum(self.envelope.reach - length, length / 2)
        self.beta = self.home if self.last is None else self.beta * 2**0.5
        self.planner.choose(
            n, Mesh(self.edges, self.xp.asarray(self.beta)), self.last_score**2, False
        )
        chosen = self.planner.chosen
        if not (chosen and (chosen.exhausted or len(chosen.steps) > MANY_STEPS)):
            self.adjust(n)

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Any, Array]:
        """The last coefficients at the user's times, and what lies out of reach at the start."""
        model, xp, counts = self.model, self.xp, self.counts & self.planner.reached
        top = n - start.taper_width(n) if self.is_rough else n
        scales = self.envelope.scales

        def tail_at(_: None, beta: Array) -> tuple[None, Array]:
            c = trajectory.follow(model, self.planner.plan(n, Mesh(self.edges, beta))).c
            last = model.per_field(abs(c[..., -1, :, int(0.85 * top) + 1 :]).max(-1)).mT
            size = scales.raised(model.per_field(abs(c).max((-1, -3))).mT)
            return None, xp.where(counts & (size != 0), xp.nan_to_num(last / size, nan=1), 0).max()

        ends = self.edges[-1] - self.edges[0] + 4 * top / betas
        outside = xp.interp(ends, self.envelope.distance, self.envelope.envelope)
        # Of those that are good enough, the largest best holds a layer at the first times.
        enough = np.maximum(self.tol / 1e3, 10 * self.rounding) * (2 - betas / betas.max())
        return betas, xp.maximum(scan(tail_at, None, betas)[1] + outside, enough)
