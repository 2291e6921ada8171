"""The gradients of `solve`. The problem is linear, so each derivative is one more batch member."""

import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, is_traced, with_rank
from jaxlag._base.precision import with_precision
from jaxlag._functions.solution import Solution
from jaxlag._problems import conditions, forcing
from jaxlag._problems.closure import Closure
from jaxlag._solve.assembly import Task
from jaxlag._solve.method import Linear
from jaxlag._solve.survey import LIMIT_ROUNDINGS, Survey


def derivatives(traced: Task, method: Linear) -> "JointSolve | None":
    """What judges the gradients in all that f and the task depend on."""
    survey = method.survey
    x = np.resize(survey.points_after(survey.task.start), survey.block).astype(survey.dtype)
    most = gradients.most_directions(survey.members)
    f = gradients.closure(lambda x: forcing.sample_raw(survey.f, x), x, most)
    return JointSolve(traced, method, f) if f else None


class JointSolve(gradients.Derivatives[Solution]):
    """Solves for u and its derivatives as one batch."""

    def __init__(self, traced: Task, method: Linear, f: Closure) -> None:
        self.traced, self.method, self.f = traced, method, f
        needed = f.count or (traced.problem.r > 1 and is_traced(traced))
        self.joint = needed and Linear(_with_derivatives(method.survey, f, traced), method.beta)

    def errors(self, trial: Trial[Solution]) -> dict[str, float]:
        if not self.joint:
            return {"the gradient": 0.0}
        joint, error = self.joint.survey, self.joint.attempt(trial.resolution).verdict.error
        sizes = joint.peak
        noise = (sizes > 0) & (sizes < gradients.NOISE * joint.noise * sizes[0])
        error = np.where(joint.remainder() != 0, np.inf, error)
        return {"the gradient": np.where(noise, 0, error)[1:].max(initial=0)}

    def improve(self, trial: Trial[Solution]) -> Trial[Solution]:
        if not self.joint or self.joint.survey.remainder().any():
            return trial
        return self.method.attempt(self.joint.choose().resolution)


def _with_derivatives(survey: Survey, f: Closure, traced: Task) -> Survey:
    """The survey with a first axis that runs over u itself and then its derivatives.

    At order 2 the responses to the wall data and to point sources are exact. Above it the series
    must hold them too, even where their amplitudes are 0.
    """
    task, rank = survey.task, len(survey.shape)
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
    limit = slopes(task.start + survey.x[-1:]) if follows else 0.0

    def together(x: Array) -> Array:
        values = np.zeros((count, *survey.shape, len(x)))
        values = values + per_member(survey.read_raw(x), np.zeros(count))
        if f.count:
            excess = slopes(x) - limit
            reached = abs(excess) <= LIMIT_ROUNDINGS * survey.noise * abs(limit)
            values[1 : 1 + rows] = np.where(reached, 0, excess)
        return values

    data = conditions.data(bc) - conditions.rows(bc)[..., 0] * task.far_field[..., None]
    data = per_member(data, np.eye(count, conditions.count(bc), -1 - rows) * bool(walls))
    problem = task.problem._replace(bc=conditions.with_data(bc, data))
    joint = task._replace(problem=problem, far_field=0 * a[-1])
    if task.strengths.shape[-1]:
        last = (np.arange(count) == count - 1) * float(sources)
        joint = joint._replace(strengths=per_member(task.strengths, last))
    glimpse = np.zeros((count, *survey.shape, 0), np.float32 if survey.noise > 1e-10 else float)
    joint = with_precision(joint, survey.dtype)
    return Survey(together, joint, glimpse, concrete=True, density=survey.density)
