"""Judging the gradients of `evolve`, by differentiating both the answer and its check."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, join
from jaxlag._base.pytree import fields
from jaxlag._base.tracing import SMOOTH_SCOPE, constant, peek
from jaxlag._evolve import trajectory
from jaxlag._evolve.envelope import Envelope, glances
from jaxlag._evolve.inputs import Inputs
from jaxlag._evolve.method import Evolving, JudgedRun
from jaxlag._evolve.model import Model
from jaxlag._evolve.trajectory import Pair, Plan
from jaxlag._functions.derivatives import slope
from jaxlag._functions.evolution import Evolution
from jaxlag._reader import closure, forcing
from jaxlag._reader.closure import Closure
from jaxlag._reader.folding import Fold
from jaxlag._reader.forcing import SMALL_BLOCK
from jaxlag._reader.moving_breaks import SMOOTH_IT, Complaint, MovingBreaks, on_each_side
from jaxlag._reader.scales import OWN_SIZES
from jaxlag._reader.switches import has_switches

GRADED = 2.0 ** -np.arange(1, 21)
"""A derivative's start may disagree with its wall, so steps end at these shares of the span too."""

TIMES, PLACES = np.linspace(1e-9, 1 - 1e-9, 512), np.linspace(0, 1, 65)[1:] ** 2
"""The shares of the span between which a moving break is looked for, and those of the reach."""


def live_plan(model: Model, plan: Plan) -> Plan:
    """A plan that the search made in NumPy, in the user's precision."""
    return plan._replace(beta=model.settle(plan.beta), settled=model.settle(plan.settled))


def derivatives(
    live: Model, first: Evolving, trial: Trial[JudgedRun]
) -> "EvolutionDerivatives | None":
    """What judges the gradients, unless JAX cannot stage the problem."""
    x = live.frozen(host=True).places(np.geomspace(1e-3, 1e3, SMALL_BLOCK))
    functions = {"u0": partial(_start, live)} | {
        name: partial(forcing.sample_held, name, given)
        for name, given in vars(live.operator).items()
        if callable(given)
    }
    if live.drive and live.drive.reads("x"):
        functions["forcing"] = partial(_source, live, glances(first.model)[::4, None])
    closures = {name: gradients.closure(f, x) for name, f in functions.items()}
    if None in closures.values():
        return None
    return EvolutionDerivatives(
        live, first, {name: c for name, c in closures.items() if c and c.count}
    )


def _start(live: Model, x: Array) -> Array:
    return jnp.asarray(live.excess_at(x))


def _source(live: Model, t: Array, x: Array, excess: float = 0.0) -> Array:
    assert live.drive is not None
    return live.drive.source(t, x, live.numbers.far.mean() + excess, np.zeros(()))


class WithSlopes(Envelope):
    """A survey in which the derivatives of u0 and of the source are more members."""

    def __init__(self, first: Envelope, closures: dict[str, Closure]) -> None:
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


class FinerSteps(Evolving):
    """Solves whose β and steps suit the derivatives too."""

    def __init__(self, first: Evolving, closures: dict[str, Closure]) -> None:
        vars(self).update(vars(first))
        self.survey = WithSlopes(first.survey, closures)

    def plan(self, n: int, beta: Array) -> Plan:
        plan, span = super().plan(n, beta), self.model.numbers.t[-1]
        if not self.pace or plan.steps is None:
            return plan
        graded = np.append(0, self.pace.breaks[:8])[:, None] + span * GRADED
        more = [(plan.steps[1:] + plan.steps[:-1]) / 2, np.linspace(0, span, n // 8)[1:], graded]
        return plan._replace(steps=np.unique(np.concatenate([plan.steps, *more], axis=None)))


class EvolutionDerivatives(gradients.Derivatives[JudgedRun]):
    """The derivatives in all that the `live` model depends on."""

    def __init__(self, live: Model, first: Evolving, closures: dict[str, Closure]) -> None:
        super().__init__(method := FinerSteps(first, closures))
        self.live, self.closures, self.survey = live, closures, method.survey

    def errors(self, trial: Trial[JudgedRun]) -> list[gradients.GradientError]:
        return [gradients.GradientError(self._error(trial.found))]

    def _error(self, found: JudgedRun) -> float:
        live, plan, n = self.live, live_plan(self.live, found.plan), found.plan.n
        if plan.cuts and "u0" in self.closures and plan.cuts is not self.survey.cuts:
            plan = plan._replace(cuts=plan.cuts._replace(resolved=False))

        def packed() -> Array:
            c, fine, unseen = trajectory.pair(live, plan, self.survey.density)
            return jnp.asarray(join([c, fine, unseen[..., None].astype(c.dtype)]))

        if (slopes := closure.slopes(packed)) is None:
            return 0.0
        both = Pair(slopes[..., : n + 1], slopes[..., n + 1 : -1], abs(slopes[..., -1]))
        size, error, *_ = trajectory.measure(both, np.zeros(()), live.rounding, OWN_SIZES)
        noise = gradients.NOISE * live.rounding * found.errors.size
        excess = np.where(self.survey.model.numbers.t > 0, error * size - noise, 0).max(-1)
        return float(np.where(excess <= 0, 0, excess / size.max(-1)).max())


def guard(u: Evolution, live: Model) -> Evolution:
    """Spoil the derivatives that move a break in x or in t, which no edge or step follows."""
    complaint, drive = Complaint("evolve", SMOOTH_IT), live.drive
    of_x = on_each_side({"u0": live.u0, **fields(live.operator)}, Fold())
    of_t: list[Callable[[Array], Array]] = []
    if drive and has_switches(drive.wall.code.jaxpr):
        of_t.append(lambda t: jnp.moveaxis(jax.vmap(drive.wall.run)(t), 0, -1))
    if drive and drive.forcing and has_switches(drive.forcing.code.jaxpr):
        of_x.append(partial(_source_along, u, drive))
        x = live.numbers.start + peek(2 * u.n / u.beta) * PLACES.astype(live.real)[:, None]
        of_t.append(partial(_source, live, x=constant(x), excess=0.5))
    u = MovingBreaks(complaint, of_x, live.real).guard(u)
    times = peek(live.numbers.t[-1]) * TIMES.astype(live.real)
    return MovingBreaks(complaint._replace(variable="t"), of_t, live.real).guard(u, times)


def _source_along(u: Evolution, drive: Inputs, x: Array) -> Array:
    with jax.named_scope(SMOOTH_SCOPE):
        jets = u(x), slope(u)(x)
    return drive.source(u.t[..., None], x, *jets)
