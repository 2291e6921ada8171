"""Judging the gradients of `evolve`, by differentiating both the answer and its check."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, join
from jaxlag._evolve import course, survey
from jaxlag._evolve.course import Pair, Plan
from jaxlag._evolve.method import Evolving, Findings
from jaxlag._evolve.model import Model
from jaxlag._evolve.survey import Survey
from jaxlag._problems import closure, transport
from jaxlag._problems.closure import Closure
from jaxlag._problems.forcing import SMALL_BLOCK
from jaxlag._problems.scales import OWN_SIZES

GRADED = 2.0 ** -np.arange(1, 21)
"""A derivative's start may disagree with its wall, so steps end at these shares of the span too."""


def live_plan(model: Model, plan: Plan) -> Plan:
    """A plan that the search made in NumPy, in the user's precision."""
    return plan._replace(beta=model.settle(plan.beta), settled=model.settle(plan.settled))


def derivatives(live: Model, first: Evolving, trial: Trial[Findings]) -> "Tangents | None":
    """What judges the gradients, unless JAX cannot stage the problem."""
    x = live.frozen(host=True).places(np.geomspace(1e-3, 1e3, SMALL_BLOCK))
    functions = {"u0": partial(_start, live)} | {
        name: partial(transport.read, name, given)
        for name, given in vars(live.operator).items()
        if callable(given)
    }
    if live.drive and live.drive.reads("x"):
        functions["forcing"] = partial(_source, live, survey.glances(first.model)[::4, None])
    closures = {name: gradients.closure("evolve", f, x) for name, f in functions.items()}
    if None in closures.values():
        return None
    return Tangents(live, first, {name: c for name, c in closures.items() if c and c.count})


def _start(live: Model, x: Array) -> Array:
    return jnp.asarray(live.excess_at(x))


def _source(live: Model, t: Array, x: Array, excess: float = 0.0) -> Array:
    assert live.drive is not None
    return live.drive.source(t, x, live.numbers.far.mean() + excess, np.zeros(()))


class WithSlopes(Survey):
    """A survey in which the derivatives of u0 and of the source are more members."""

    def __init__(self, first: Survey, closures: dict[str, Closure]) -> None:
        super().__init__(first.model, first.tol, first.atol)
        self.first, self.closures, self.scales = first, closures, first.scales

    def read(self, distance: Array) -> Array:
        return self._beside(self.first.read(distance), "u0", distance)

    @cached_property
    def source(self) -> Array:
        return abs(self._beside(self.first.source, "forcing", self.distance))

    def _beside(self, values: Array, name: str, distance: Array) -> Array:
        if name not in self.closures:
            return values
        slopes = self.closures[name].slopes(self.model.places(distance))
        slopes = abs(slopes).max(1) if name == "forcing" else slopes
        return np.vstack([a.reshape(-1, len(distance)) for a in (values, slopes)])


class Tangents(Evolving, gradients.Derivatives[Findings]):
    """Solves that refine in space and time for the derivatives too."""

    def __init__(self, live: Model, first: Evolving, closures: dict[str, Closure]) -> None:
        vars(self).update(vars(first))
        self.live, self.closures, self.survey = live, closures, WithSlopes(first.survey, closures)

    def plan(self, n: int, beta: Array) -> Plan:
        plan, span = super().plan(n, beta), self.model.numbers.t[-1]
        if not self.pace or plan.steps is None:
            return plan
        graded = np.append(0, self.pace.breaks[:8])[:, None] + span * GRADED
        more = [(plan.steps[1:] + plan.steps[:-1]) / 2, np.linspace(0, span, n // 8)[1:], graded]
        return plan._replace(steps=np.unique(np.concatenate([plan.steps, *more], axis=None)))

    def errors(self, trial: Trial[Findings]) -> dict[str, float]:
        return {"the gradient": self._error(trial.found)}

    def _error(self, found: Findings) -> float:
        live, plan, n = self.live, live_plan(self.live, found.plan), found.plan.n
        if plan.cuts and "u0" in self.closures and plan.cuts is not self.survey.cuts:
            plan = plan._replace(cuts=plan.cuts._replace(resolved=False))

        def packed() -> Array:
            c, fine, unseen = course.pair(live, plan, self.survey.density)
            return jnp.asarray(join([c, fine, unseen[..., None].astype(c.dtype)]))

        if (slopes := closure.slopes(packed)) is None:
            return 0.0
        both = Pair(slopes[..., : n + 1], slopes[..., n + 1 : -1], abs(slopes[..., -1]))
        size, error, *_ = course.measure(both, np.zeros(()), live.rounding, OWN_SIZES)
        noise = gradients.NOISE * live.rounding * found.errors.size
        excess = np.where(self.model.numbers.t > 0, error * size - noise, 0).max(-1)
        return float(np.where(excess <= 0, 0, excess / size.max(-1)).max())

    def report_jumps(self, trial: Trial[Findings]) -> bool:
        for variable, moved, points, known in self._curves(trial.found):
            if not moved.can_jump:
                continue
            places, moving = gradients.find_jumps(moved.shifted, points, known, self.live.real)
            for place in places[moving]:
                gradients.report_jump("evolve", place, "smooth it, as with jnp.tanh", variable)
                return True
        return False

    def _curves(self, found: Findings) -> Iterator[tuple[str, Closure, Array, Array]]:
        """Each function of x or of t, with points at which to read it, and its known breaks."""
        live, (t, start, *_), cuts = self.live, self.model.numbers, self.survey.cuts
        for moved in self.closures.values():
            yield "x", moved, self.survey.x, start + (cuts.breaks if cuts else np.zeros(0))
        if (drive := live.drive) is None:
            return
        x = self.model.places(self.survey.reach * np.linspace(0, 1, 65)[1:, None] ** 2)
        functions: list[Callable[[Array], Array]] = [
            lambda t: jnp.moveaxis(jnp.stack([a for a in drive.at_wall(t) if a is not None]), 1, -1)
        ]
        functions += [partial(_source, live, x=x, excess=0.5)] * drive.reads("t")
        times = np.linspace(0, t[-1], SMALL_BLOCK).astype(live.real)
        for f in functions:
            moved = Closure(f, times, closure.MOST_DIRECTIONS)
            yield "t", moved, times, found.pace.breaks if found.pace else np.zeros(0)
