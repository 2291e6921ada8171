"""Constant coefficients on the whole line, by the method of images.

Each side of f is solved on a half line twice: as half of an even function, and of an odd one. So
the batch gains two axes in front, for the side and the parity. Taking f's own even and odd parts
would halve the work, but one of those is often all rounding, which no search can resolve. At
order 0 the sides do not feel each other, and there is one parity.
"""

from typing import Any

import numpy as np

from jaxlag._adapt.verdict import Verdict
from jaxlag._base.arrays import Array, join, namespace, stack, with_rank
from jaxlag._base.pytree import changed, unchecked
from jaxlag._base.tracing import untraced_to_host
from jaxlag._functions import part_sum
from jaxlag._functions.solution import Solution
from jaxlag._functions.whole_line import whole
from jaxlag._problems.conditions import LinearConditions
from jaxlag._reader import probe
from jaxlag._reader.folding import Fold
from jaxlag._solve.assembly import Task
from jaxlag._solve.method import Linear

WEIGHTS = np.array([[1, -1, 1, 1], [1, 1, 1, -1]]) / 2
"""The left and the right side of u, from the members (right, even), (right, odd), (left, even) …"""

DENSITY = 8
"""The points in each factor of 2 at which the sizes of those are compared."""


def fold(task: Task, limits: list[Array], rank: int) -> Task:
    """The task on the half line, for u with these `limits` and a batch of this rank."""
    task, r = task._replace(far_field=by_side(limits, rank)), task.problem.r
    if not r:
        return task
    unit = np.eye(2 * r)
    matrix = np.stack([unit[1::2], unit[::2]]).reshape(2, *[1] * rank, r, 2 * r)
    problem = task.problem._replace(
        bc=unchecked(LinearConditions, matrix=matrix, values=np.zeros(r))
    )
    x, strengths = untraced_to_host((task.positions, task.strengths))
    xp, left = namespace(x, strengths), x < 0
    strengths = by_side([xp.where(left, 0, strengths), xp.where(left, strengths, 0)], rank + 1)
    return task._replace(problem=problem, positions=Fold(2).places(x), strengths=strengths)


def by_side(sides: list[Array], rank: int) -> Array:
    """The sides' arrays of up to this rank, with the axes for the side and the parity."""
    return stack(with_rank(a, rank + 1) for a in untraced_to_host(sides))


class Mirrored(Linear):
    """Solves that are judged by the error of the whole. `found` holds each part's own."""

    def weigh(self, u: Solution, verdict: Verdict) -> Verdict:
        (error, pointwise), size = _joint_errors(u, verdict)
        beyond = namespace(verdict.beyond).max(verdict.beyond, (0, 1))
        whole = verdict._replace(error=error, pointwise=pointwise, beyond=beyond, size=size)
        return super().weigh(u, whole)


def _joint_errors(u: Solution, verdict: Verdict) -> tuple[Array, Array]:
    """The error of the whole and that of its values, and its size. Its parts may cancel."""
    xp = namespace(u, verdict)
    errors = xp.stack([verdict.error, verdict.pointwise], 2)
    if u.shape[1] == 1:
        return errors.max((0, 1)), xp.max(verdict.size, (0, 1))
    x = join([probe.lattice(DENSITY, u.start.dtype), u.breakpoints])
    values, errors = (a.reshape(4, *a.shape[2:]) for a in (part_sum.excess(u, x), errors))
    size = abs(xp.stack([sum(map(xp.multiply, w.tolist(), values)) for w in WEIGHTS])).max((0, -1))
    own = abs(values).max(-1)[:, None]
    total = xp.where(own == 0, xp.where(errors < 1, 0, errors), own * errors).sum(0) / 2
    return xp.where(size > 0, total / size, errors.max(0)).astype(errors.dtype), size


def unfolded(u: Solution, error: Array) -> Solution:
    """The solution on the whole line."""
    if u.shape[1] == 1:
        return whole(*(changed(u[side, 0], error=error) for side in (1, 0)))
    members: Any = [u[side, parity] for side in (0, 1) for parity in (0, 1)]
    sides = (part_sum.combination(members, weights.tolist()) for weights in WEIGHTS)
    return whole(*(changed(side, error=error) for side in sides))
