"""The gradients of `solve`. The problem is linear, so each derivative is one more batch member."""

import jax.numpy as jnp
import numpy as np

from jaxlag._accuracy import gradients, kinks, planning
from jaxlag._accuracy.survey import LIMIT_ROUNDINGS, Survey
from jaxlag._accuracy.trials import Trial, Trials
from jaxlag._base.arrays import Array, is_traced, with_rank
from jaxlag._base.precision import with_precision
from jaxlag._base.tracing import constant, peek
from jaxlag._diagonal.assembly import Task
from jaxlag._problems import forcing
from jaxlag._problems.closure import MOST_DIRECTIONS, Closure

MANY_MEMBERS = 64
"""A larger batch gets only two directions. Most of its parameters belong to one member each."""


def secure(task: Task, trials: Trials, trial: Trial) -> tuple[Task, Trials, Trial]:
    """A discretization that also serves the derivatives in all that is traced, or a warning."""
    survey, few = trials.survey, trials.survey.members <= MANY_MEMBERS
    x = np.resize(survey.points_after(survey.task.start), survey.block).astype(survey.dtype)
    f = gradients.closure(
        "solve", lambda x: forcing.sample_raw(survey.f, x), x, MOST_DIRECTIONS if few else 2
    )
    if f is None:
        return task, trials, trial
    if f.count or (task.problem.r > 1 and is_traced(task)):
        trials, trial = _resolve(_with_derivatives(survey, f, task), trials, trial)
    if f.can_jump or is_traced(task.breakpoints):
        task = _follow_jumps(task, trials, f)
    return task, trials, trial


def _resolve(joint: Survey, trials: Trials, trial: Trial) -> tuple[Trials, Trial]:
    survey, tol, sizes = trials.survey, joint.task.tol, abs(joint.values).max(-1)
    noise = (sizes > 0) & (sizes < gradients.NOISE * joint.noise * sizes[0])

    def error_of(trial: Trial) -> float:
        return float(np.where(noise, 0, trial.verdict.error)[1:].max(initial=0))

    u = trial.solution
    error = error_of(Trials(joint, u.breakpoints, u.beta).attempt(u.n))
    if joint.remainder().any():
        error = np.inf
    elif not error <= gradients.SLACK * tol:
        wider = planning.plan(joint, trials.beta)[1]
        u = wider.solution
        others = Trials(survey, u.breakpoints, u.beta if trials.beta is None else trials.beta)
        if (other := others.attempt(u.n)).excess <= 1 and not error < error_of(wider):
            trials, trial, error = others, other, error_of(wider)
    gradients.report("solve", error, tol)
    return trials, trial


def _with_derivatives(survey: Survey, f: Closure, traced: Task) -> Survey:
    """The survey with a first axis that runs over u itself and then its derivatives.

    At order 2 the responses to the wall data and to point sources are exact. Above it the series
    must hold them too, even where their amplitudes are 0.
    """
    task, rank = survey.task, len(survey.shape)
    (a, bc), unforced = task.problem, task.problem.r > 1
    walls = task.problem.r * (unforced and is_traced(traced.problem.bc, traced.far_field))
    sources = int(unforced and is_traced(traced.positions, traced.strengths))
    count = 1 + f.count + walls + sources

    def per_member(first: Array, units: Array) -> Array:
        """`first` for u, then the rows of `units`, which begin with one for u."""
        units = units.reshape(count, *(1,) * rank, -1)
        return np.concatenate(np.broadcast_arrays(with_rank(first, rank + 2), *units[1:, None]))

    def slopes(x: Array) -> Array:
        values = f.slopes(x)
        return values.reshape(f.count, *with_rank(values[0], rank + 1).shape)

    # Where the far field is free to follow the parameters, it takes up a derivative's limit.
    follows = f.count and (is_traced(traced.far_field) or task.far_field.any())
    limit = slopes(task.start + survey.x[-1:]) if follows else 0.0

    def together(x: Array) -> Array:
        values = np.zeros((count, *survey.shape, len(x)))
        values = values + per_member(survey.read_raw(x), np.zeros(count))
        if f.count:
            excess = slopes(x) - limit
            reached = abs(excess) <= LIMIT_ROUNDINGS * survey.noise * abs(limit)
            values[1 : 1 + f.count] = np.where(reached, 0, excess)
        return values

    data = bc._data() - bc._rows()[..., 0] * task.far_field[..., None]
    data = per_member(data, np.eye(count, bc._count, -1 - f.count) * bool(walls))
    joint = task._replace(
        problem=task.problem._replace(bc=bc._with_data(data)), far_field=0 * a[-1]
    )
    if task.strengths.shape[-1]:
        last = (np.arange(count) == count - 1) * float(sources)
        joint = joint._replace(strengths=per_member(task.strengths, last))
    glimpse = np.zeros((count, *survey.shape, 0), np.float32 if survey.noise > 1e-10 else float)
    joint = with_precision(joint, survey.dtype)
    return Survey(together, joint, glimpse, concrete=True, density=survey.density)


def _follow_jumps(task: Task, trials: Trials, f: Closure) -> Task:
    """A jump's movement reaches the gradient only through one traced breakpoint that moves too."""
    survey, curve = trials.survey, trials.survey.curve()
    given = peek(task.breakpoints).astype(float) if is_traced(task.breakpoints) else np.zeros(0)
    places, moving = given, np.zeros(len(given), bool)
    if f.can_jump:
        x, values = (
            survey.points_after(survey.task.start),
            gradients.members_together(survey.values),
        )
        places = np.concatenate([given, trials.task.breakpoints, kinks.find(curve, x, values)])
        moving = gradients.moving_jumps(curve, f.shifted, places) & (places > survey.task.start)
        for place in np.unique(places[moving]):
            if (near := np.isclose(given, place, rtol=64 * survey.rounding, atol=0).sum()) != 1:
                remedy = "pass its place, as a function of the parameters, in breakpoints"
                apart = "several breakpoints coincide there, so move them apart"
                gradients.report_jump("solve", place, apart if near else remedy)
                break
    if not len(given):
        return task
    # A breakpoint that moves off a jump which stays would carry the jump along.
    sides = (survey.read_raw(given + way * 4 * survey.rounding * abs(given)) for way in (-1, 1))
    jumps = abs(np.subtract(*sides)) > survey.noise**0.5 * curve.peak[..., None]
    stays = jumps.reshape(-1, len(given)).any(0) & ~moving[: len(given)]
    return task._replace(breakpoints=jnp.where(stays, constant(task.breakpoints), task.breakpoints))
