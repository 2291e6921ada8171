"""The gradients of `solve` with a `Transport`: the derivatives of its terms, and their errors."""

from typing import Any

import jax
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.gradients import GradientError
from jaxlag._adapt.verdict import Trial, Verdict
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.loops import Members
from jaxlag._elements import tangents
from jaxlag._elements.error import Roots
from jaxlag._reader.closure import Closure
from jaxlag._reader.forcing import SMALL_BLOCK
from jaxlag._solve.flux import Terms
from jaxlag._solve.transport_data import TransportData
from jaxlag._solve.transported import Transported, TwoDegrees, pick


def derivatives(live: TransportData, method: Transported) -> "TransportDerivatives | None":
    """What judges the gradients in all that the `live` data depend on."""
    x = np.resize(method.data.inside(np.ones(1)), SMALL_BLOCK).astype(live.dtype)
    closure = gradients.closure(live.rows, x, gradients.most_directions(live.members))
    return TransportDerivatives(live, method, closure) if closure else None


class TransportDerivatives(gradients.Derivatives[TwoDegrees]):
    """Those along the closure's directions, and then the responses to the wall and the sources."""

    method: Transported

    def __init__(self, live: TransportData, method: Transported, closure: Closure) -> None:
        super().__init__(method)
        data, self.closure = method.data, closure
        self.wall = is_traced(live.start, live.limits, live.condition)
        self.sources = is_traced(live.places, live.strengths)
        terms = data.terms(far := data.inside(np.array([2.0**50])))
        self.counts = np.cumsum([len(a) * data.fold.sides for a in terms[:4]])
        self.limits = np.zeros((1, 1, 1, data.fold.sides))
        if is_traced(live.limits) or data.limits.any():
            # The far field is free to follow the parameters, and takes up a derivative's limit.
            limits = self._slopes(far).excess / terms.reaction
            self.limits = np.nan_to_num(limits, posinf=0, neginf=0)

    def _slopes(self, x: Array, order: int = 1) -> Terms:
        memo, data = self.method.memo, self.method.data
        if (key := ("slopes", order, x.tobytes())) in memo:
            return memo[key]
        rows: Any = np.zeros((0, self.counts[-1], len(x)))
        rows = self.closure.slopes(x, order) if self.closure.count else rows
        rows = np.concatenate([rows, np.zeros((2, *rows.shape[1:]))])
        shape = len(rows), -1, data.fold.sides, len(x)
        values = [a.reshape(shape).mT for a in np.split(rows, self.counts[:-1], 1)]
        weights = np.linspace(1, 2, data.places.shape[-1])
        step = ((x[:, None] < data.places[:, None]) * weights).sum(-1, keepdims=True)
        last = (np.arange(len(rows)) == len(rows) - 1) * (self.sources and order == 1)
        memo[key] = Terms._make([*values, last[:, None, None, None] * step])
        return memo[key]

    def errors(self, trial: Trial[TwoDegrees]) -> list[GradientError]:
        error, seen = self.method.examine(trial.found, self._judge)
        return [GradientError(float(error.max()), seen)]

    def _judge(self, members: Members, verdict: Verdict, roots: Roots) -> Any:
        """The errors and the indicators of some members, whose axis comes first."""
        problem = self.method.of(members, lambda x: self.method.read(x).finite())
        limits, ways = pick(self.limits, members), problem.equation.ways

        def slopes(x: Array, order: int = 1) -> Terms:
            return Terms(*(pick(a, members) for a in self._slopes(x, order)))

        def inner(x: Array, u: Array, p: Array) -> Array:
            excess = slopes(x).excess - limits * problem.equation.read(x).reaction
            return slopes(x)._replace(excess=excess).residual(u, ways, flux=False)

        def wall(x: Array, u: Array, p: Array) -> Array:
            unit = np.eye(self.closure.count + 2)[self.closure.count] * self.wall
            return unit[:, None, None, None] * np.ones((len(u), 1, problem.num_conditions))

        def second(x: Array, u: Array, p: Array, v: Array, q: Array) -> Array:
            of_operator = slopes(x)._replace(excess=np.zeros(()), step=np.zeros(()))
            crossed = of_operator.residual(v.sum(0), ways, flux=False)
            return slopes(x, 2).residual(u, ways, flux=False) + 2 * crossed

        far, twice = np.repeat(limits[..., 0, :], 2, -1), len(self.closure.orders) > 1
        sources = tangents.Sensitivities(wall, inner, far, second if twice else None)
        judged = tangents.judge(problem, roots, sources, verdict.tol)
        return jax.tree.map(lambda a: a.swapaxes(0, 1), judged)
