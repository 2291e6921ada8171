"""How `evolve` chooses n, β and the steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.scaling import Scanning
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, namespace
from jaxlag._evolve import start, step_control, trajectory
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.step_control import Pace
from jaxlag._evolve.trajectory import Errors, Plan
from jaxlag._functions.samples import Samples

FIRST, LAST = 32, 512
"""The degrees of the search."""

PATIENCE = 256
"""With steps, the search goes past this degree only while it gains."""

LOCAL, TIGHTER = 1 / 8, 30
"""The share of `tol` for one step, and its divisor each time that their errors add up to more."""

LOOSEST = 1e-5
"""The error of a step while the series is still far from enough."""


class JudgedRun(NamedTuple):
    """The answer's coefficients, how they were found, and their errors."""

    c: Array
    plan: Plan
    errors: Errors
    pace: Pace | None


class Evolving(Scanning[JudgedRun]):
    """Solves of one problem in time.

    `steps` are the user's own, if any. `tick` is told the degree and the time of each step.
    """

    caller = "evolve"

    def __init__(
        self,
        survey: Envelope,
        sizes: list[int],
        beta: Array | None,
        steps: Array | None,
        tick: Callable[[int, Array], None],
    ) -> None:
        self.survey, self.model, self.tol = survey, survey.model, survey.tol
        host = self.model.host
        like = np.zeros((), survey.dtype) if host else jax.numpy.zeros((), survey.dtype)
        super().__init__(beta, beta is not None, like, cheap=FIRST if host else 0)
        self.octaves = 1.5, (3.0 if host else 1.5)
        self.sizes, self.steps, self.tick, self.local = sizes, steps, tick, LOCAL * self.tol
        self.step_tol: Array = self.local
        self.paced = steps is None and self.model.drive is not None
        self.pace: Pace | None = None
        t, cuts = self.model.numbers.t, survey.cuts
        rough = isinstance(self.model.u0, Samples) or bool(cuts and len(cuts.breaks))
        self.counts = ~((t == 0) & rough)
        self.members, self.rounding = self.model.shape, self.model.rounding

    def only_for(self, wanted: Array) -> "Evolving":
        beta, steps = self.beta if self.fixed else None, None if self.paced else self.steps
        other = Evolving(self.survey.only_for(wanted), self.sizes, beta, steps, self.tick)
        other.counts = other.counts & wanted[..., None]
        return other

    def choose(self) -> Trial[JudgedRun]:
        patience = np.inf if self.model.drive is None else PATIENCE
        return search.search(self.attempt, search.doubling(self.sizes, patience=patience))

    def attempt(self, resolution: Resolution) -> Trial[JudgedRun]:
        n, before = resolution.n, self.pace
        if not self.fixed:
            self.home = 2 * n / self.survey.reach
            self.beta = self.home if self.last is None else self.beta * 2**0.5
            self._pace(n, self.last_score**2)
            if not self._exhausted:
                self.adjust(n)
        expected = 0 if self.fixed else self.last_score
        for _ in range(4):
            self._pace(n, expected)
            plan = self.plan(n, self.beta)
            both = trajectory.pair(self.model, plan, self.survey.density)
            errors = trajectory.measure(
                both, self.model.numbers.far, self.rounding, self.survey.scales
            )
            if not self.pace or self._exhausted or not self._steps_are_to_blame(errors):
                break
            self.local, expected = self.local / (1 if self.step_tol > self.local else TIGHTER), 0
        c, error, counts = both.c, errors.total, self.counts
        final = error <= namespace(error).maximum(self.tol, 4 * errors.floor)
        if self.pace:
            over = self.model.numbers.t > self.pace.ended[..., None]
            c, error = np.where(over[..., None], np.nan, c), np.where(over, np.inf, error)
            if before:  # too few modes can blow up too, but not twice at one time
                again = np.isclose(self.pace.ended, before.ended, rtol=1e-3, atol=0)
                counts = counts & ~(over & again[..., None])
            final = final | self.pace.exhausted
        verdict = Verdict(error, self.tol, errors.floor, final, counts=counts, size=errors.size)
        return Trial(Resolution(n, beta=self.beta), verdict, JudgedRun(c, plan, errors, self.pace))

    def plan(self, n: int, beta: Array) -> Plan:
        """The plan at this n and β, with the steps that were last chosen."""
        settled = np.maximum(self.step_tol / 4, 8 * self.model.rounding).astype(self.survey.dtype)
        return Plan(n, beta, self.steps, self.survey.cuts, settled, lambda t: self.tick(n, t))

    @property
    def _exhausted(self) -> bool:
        return bool(self.pace and self.pace.exhausted)

    def _pace(self, n: int, expected: Array | float) -> None:
        """Choose the steps. They need not be much better than the series is `expected` to be."""
        if self.paced and not self._exhausted:
            self.step_tol = np.maximum(self.local, np.minimum(expected / 10, LOOSEST))
            plan = self.plan(n, self.beta)
            launched = trajectory.launch(self.model, plan, *trajectory.prepare(self.model, plan))
            limits = float(self.step_tol), self.survey.scales
            self.pace = step_control.pace(*launched, self.model.numbers.t, *limits, plan.tick)
            self.steps = self.pace.steps

    def _steps_are_to_blame(self, errors: Errors) -> bool:
        missed = (errors.total > self.tol) & np.isfinite(errors.total) & self.counts
        others = 10 * (errors.cut + errors.unseen + errors.floor)
        tightest = self.local < self.model.rounding * TIGHTER
        return bool(missed.any() and (others < self.tol)[missed].all() and not tightest)

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Any, Array]:
        """The last coefficients at the user's times, and what lies out of reach at the start."""
        survey, t, k = self.survey, self.model.numbers.t, np.arange(n + 1)
        counts = self.counts & (t <= self.pace.ended[..., None] if self.pace else True)

        def score_of(beta: Array) -> Array:
            c, first, _ = trajectory.follow(self.model, self.plan(n, beta))
            xp, size = namespace(c), survey.scales.raised(abs(c).max(-1))
            top = n - start.taper_width(n) * (first.taper[-1] < 1)
            tail = xp.where(size == 0, 0, (abs(c) * (k > 0.85 * top)).max(-1) / size)
            outside = xp.interp(4 * top / beta, survey.distance, survey.envelope)
            return xp.where(counts, xp.nan_to_num(tail, nan=1), 0).max() + outside

        scores = (
            np.array(list(map(score_of, betas)))
            if self.model.host
            else jax.lax.map(score_of, betas)
        )
        # Of those that are good enough, the largest best holds a layer at the first times.
        enough = np.maximum(self.tol / 1e3, 10 * self.model.rounding)
        return betas, self.xp.maximum(scores, enough * (2 - betas / betas.max()))
