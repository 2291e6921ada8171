"""The gradients of `solve`. The problem is linear, so each derivative is one more batch member."""

import dataclasses

import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.gradients import GradientError
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, is_traced, with_rank
from jaxlag._base.precision import with_precision
from jaxlag._functions.solution import Solution
from jaxlag._problems import conditions
from jaxlag._reader.closure import Closure
from jaxlag._reader.forcing import block_for
from jaxlag._reader.reader import LIMIT_ROUNDINGS, Excess
from jaxlag._solve.assembly import Task
from jaxlag._solve.method import Linear
from jaxlag._solve.sampling import Sampled


def derivatives(traced: Task, method: Linear) -> "JointSolve | None":
    """What judges the gradients in all that f and the task depend on."""
    sampled = method.sampled
    x = np.resize(sampled.points_after(sampled.start), sampled.f.block).astype(sampled.f.dtype)
    function = dataclasses.replace(sampled.live, limits=()).live
    f = gradients.closure(function, x, gradients.most_directions(sampled.members))
    return JointSolve(traced, method, f) if f else None


class JointSolve(gradients.Derivatives[Solution]):
    """Solves for u and its derivatives as one batch."""

    def __init__(self, traced: Task, method: Linear, f: Closure) -> None:
        super().__init__(method)
        needed = f.count or (traced.problem.r > 1 and is_traced(traced))
        self.joint = needed and Linear(_with_derivatives(method.sampled, f, traced), method.beta)

    def errors(self, trial: Trial[Solution]) -> list[GradientError]:
        if not self.joint:
            return [GradientError(0.0)]
        joint, error = self.joint.sampled, self.joint.attempt(trial.resolution).verdict.error
        sizes = joint.peak
        noise = (sizes > 0) & (sizes < gradients.NOISE * joint.f.rounding * sizes[0])
        error = np.where(joint.remainder(joint.task.tol) != 0, np.inf, error)
        return [GradientError(np.where(noise, 0, error)[1:].max(initial=0))]

    def improve(self, trial: Trial[Solution]) -> gradients.Judged[Solution]:
        """The joint solve searches by itself, so that the derivatives have a say in β too."""
        if self.joint and not self.joint.sampled.remainder(trial.verdict.tol).any():
            trial = self.method.attempt(self.joint.choose().resolution)
        return trial, self.errors(trial)


def _with_derivatives(sampled: Sampled, f: Closure, traced: Task) -> Sampled:
    """The sampled forcing with a first axis that runs over u itself and then its derivatives.

    At order 2 the responses to the wall data and to point sources are exact. Above it the series
    must hold them too, even where their amplitudes are 0.
    """
    task, rank = sampled.task, len(sampled.shape)
    (a, bc), unforced = task.problem, task.problem.r > 1
    walls = task.problem.r * (unforced and is_traced(traced.problem.bc, traced.far_field))
    sources = int(unforced and is_traced(traced.positions, traced.strengths))
    rows = f.count * len(f.orders)
    count = 1 + rows + walls + sources

    def per_member(first: Array, units: Array) -> Array:
        """`first` for u, then the rows of `units`, which begin with one for u."""
        units = units.reshape(count, *(1,) * rank, -1)
        return np.concatenate(np.broadcast_arrays(with_rank(first, rank + 2), *units[1:, None]))

    def slopes(x: Array) -> Array:
        values = f.slopes(x)
        return values.reshape(rows, *with_rank(values[0], rank + 1).shape)

    # Where the far field is free to follow the parameters, it takes up a derivative's limit.
    follows = f.count and (is_traced(traced.far_field) or task.far_field.any())
    limit = slopes(task.start + sampled.x[-1:]) if follows else 0.0

    def together(x: Array) -> Array:
        values = np.zeros((count, *sampled.shape, len(x)))
        values = values + per_member(sampled.f(x), np.zeros(count))
        if f.count:
            excess = slopes(x) - limit
            reached = abs(excess) <= LIMIT_ROUNDINGS * sampled.f.rounding * abs(limit)
            values[1 : 1 + rows] = np.where(reached, 0, excess)
        return values

    data = conditions.data(bc) - conditions.rows(bc)[..., 0] * task.far_field[..., None]
    data = per_member(data, np.eye(count, conditions.count(bc), -1 - rows) * bool(walls))
    problem = task.problem._replace(bc=conditions.with_data(bc, data))
    joint = task._replace(problem=problem, far_field=0 * a[-1])
    if task.strengths.shape[-1]:
        last = (np.arange(count) == count - 1) * float(sources)
        joint = joint._replace(strengths=per_member(task.strengths, last))
    dtype, shape = sampled.f.dtype, (count, *sampled.shape)
    block = block_for(count * sampled.members)
    excess = Excess("f", together, dtype, block=block, noise=sampled.f.rounding)
    return Sampled(excess, with_precision(joint, dtype), shape, host=True, density=sampled.density)
