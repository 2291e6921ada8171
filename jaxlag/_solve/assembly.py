"""From the coefficients of a forcing to a `Solution`."""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import (
    Array,
    DType,
    Shape,
    align,
    kernel,
    namespace,
    pad_last,
    resize_last,
    stack,
)
from jaxlag._base.checks import poison, positive
from jaxlag._base.loops import Members, take
from jaxlag._base.precision import joint_dtype
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import constant
from jaxlag._elements import exact_tail
from jaxlag._elements.piecewise import Sweeps
from jaxlag._functions import solution
from jaxlag._functions.parts import Tail, decay
from jaxlag._functions.pieces import Pieces
from jaxlag._functions.power_law import SETTLED
from jaxlag._functions.solution import Solution
from jaxlag._functions.sources import FreeSources, WallSources
from jaxlag._problems import conditions
from jaxlag._problems.conditions import LinearConditions
from jaxlag._problems.operators import wavenumbers
from jaxlag._problems.problem import Problem, is_well_posed
from jaxlag._solver import galerkin

WallRows = tuple[Array, Array]
"""The two sides of the conditions on u − far_field, for each member."""


class Task(NamedTuple):
    """The numbers in a call of `solve`. Sources lie along a last axis, which may be empty."""

    problem: Problem
    far_field: Array
    start: Array
    breakpoints: Array
    positions: Array
    strengths: Array
    tol: Array
    source_beta: Array | None = None
    """The whole batch's `source_beta`, where its members are solved a few at a time."""

    @property
    def shape(self) -> Shape:
        """The batch shape, apart from the forcing's."""
        sources = self.positions.shape[:-1], self.strengths.shape[:-1]
        return np.broadcast_shapes(self.problem.shape, self.far_field.shape, *sources)

    @property
    def edges(self) -> Array:
        """The wall and the breakpoints."""
        return namespace(self).concatenate([self.start[None], self.breakpoints])

    @property
    def origin(self) -> Array:
        """Where the series starts."""
        return self.breakpoints[-1] if len(self.breakpoints) else self.start

    def modes(self, n: int) -> int:
        """How many coefficients of f make a solution of degree n."""
        return n if self.problem.r else n + 1

    def of(self, members: Members) -> "Task":
        """The task of these members. What they share stays shared."""
        if not members:
            return self
        positions, strengths = (take(a, members, 1) for a in (self.positions, self.strengths))
        problem, far_field = problem_of(self.problem, members), take(self.far_field, members)
        return self._replace(
            problem=problem, far_field=far_field, positions=positions, strengths=strengths
        )


def problem_of(problem: Problem, members: Members) -> Problem:
    """The problem of these members."""
    bc = conditions.map_members(lambda a, trailing: take(a, members, trailing), problem.bc)
    return Problem(tuple(take(a, members) for a in problem.a), bc)


def source_beta(problem: Problem) -> Array:
    """One β for the Green's functions of all members, between their slowest and fastest rates."""
    xp, (slow, fast) = namespace(problem.a), wavenumbers(problem.a)
    return 2 * xp.sqrt(xp.nanmin(slow)) * xp.sqrt(xp.nanmax(fast))


@kernel("rounding")
def assemble(
    task: Task, beta: Array, f: Array, f_pieces: Array | None, *, rounding: float
) -> tuple[Solution, Array]:
    """Solve for f − a₀ · far_field, given as `modes` Laguerre coefficients and as Legendre pieces.

    Returns:
        The solution, and the size of anything that was left out of it.
    """
    xp, batch = namespace(task, beta, f), np.broadcast_shapes(task.shape, f.shape[:-1])
    dtype = joint_dtype(task, f)
    f = _spread(f, batch, dtype, 1)
    f = poison(f, _spread(_is_valid(task), batch, np.dtype(bool))[..., None])
    shared = {"start": task.start, "tol": task.tol, "breakpoints": task.breakpoints}
    lost = xp.zeros(batch, beta.dtype)
    if not task.problem.r:
        parts = {} if f_pieces is None else _as_they_are(_spread(f_pieces, batch, dtype, 2), task)
        return solution.build(f, beta, far_field=task.far_field, **shared, **parts), lost
    rows = _spread(xp.asarray(task.problem.rows), batch, dtype, 2)
    data = _spread(conditions.data(task.problem.bc), batch, dtype, 1)
    data = data - rows[..., 0] * _spread(task.far_field, batch, dtype)[..., None]
    # Through f the NaN of a bad member reaches its values, and through this its data's gradients.
    data = poison(data, xp.isfinite(data) & xp.isfinite(f[..., :1]))
    if task.problem.r == 1:
        c, lost, parts = _second_order(task, positive(beta), f, f_pieces, (rows, data), rounding)
    else:
        c, parts = _higher_order(task, beta, f, rows, data)
    return solution.build(c, beta, far_field=task.far_field, **shared, **parts), lost


def _spread(a: Array, batch: Shape, dtype: DType, trailing: int = 0) -> Array:
    return namespace(a).broadcast_to(a.astype(dtype), batch + a.shape[a.ndim - trailing :])


def _is_valid(task: Task) -> Array:
    xp = namespace(task)
    places = [(x >= task.start) & xp.isfinite(x) for x in (task.breakpoints, task.positions)]
    a0, far_field = align(task.problem.a[0], task.far_field)
    posed = is_well_posed(task.problem) if task.problem.r else a0 != 0
    tests = posed, xp.isfinite(task.start), (a0 != 0) | (far_field == 0)
    return xp.all(stack(align(*tests, *(ok.all(-1) for ok in places))), 0)


def _sources(task: Task, batch: Shape, dtype: DType) -> tuple[Array, Array]:
    distances = _spread(task.positions - task.start, batch, task.start.dtype, 1)
    distances = poison(distances, distances >= 0)
    return distances, _spread(task.strengths, batch, dtype, 1)


def _as_they_are(f_pieces: Array, task: Task) -> dict[str, Any]:
    """Order 0 is the limit of a large κ, whose exponentials are gone before any power law."""
    xp, zeros = namespace(f_pieces, task), namespace(f_pieces).zeros_like(f_pieces[..., 0])
    rate = xp.broadcast_to(2 * SETTLED / constant(task.origin - task.start), zeros.shape[:-1])
    return {
        "pieces": unchecked(Pieces, coefficients=f_pieces, left=zeros, right=zeros),
        "tail": unchecked(Tail, amplitude=zeros[..., 0], rate=rate),
    }


def _second_order(
    task: Task, beta: Array, f: Array, f_pieces: Array | None, wall: WallRows, rounding: float
) -> tuple[Array, Array, dict[str, Any]]:
    xp, batch, dtype = namespace(f), f.shape[:-1], f.dtype
    a0, a1 = (_spread(a, batch, dtype) for a in task.problem.a)
    kappa = poison(xp.sqrt(a0 / a1), xp.isfinite(f[..., 0]))
    beta, parts = beta.astype(dtype), dict[str, Any]()

    y = exact_tail.leftwards(f / a1[..., None], kappa, beta)
    at_wall = y[..., 0]
    if f_pieces is not None:
        sweeps = Sweeps(_spread(f_pieces, batch, dtype, 2) / a1[..., None, None], kappa, task.edges)
        y_pieces, at_wall = sweeps.leftwards(at_wall)
    if task.positions.shape[-1]:
        distances, strengths = _sources(task, batch, dtype)
        strengths = strengths / a1[..., None]
        parts["sources"] = unchecked(WallSources, distances=distances, strengths=strengths, order=0)
        at_wall = at_wall + (strengths * decay(kappa[..., None], distances)).sum(-1)

    # At the wall u′ = y − κu, which turns any one condition into a value.
    on_value, on_slope, datum = wall[0][..., 0, 0], wall[0][..., 0, 1], wall[1][..., 0]
    value = (datum - on_slope * at_wall) / (on_value - on_slope * kappa)
    if f_pieces is not None:
        parts["pieces"], value = sweeps.rightwards(y_pieces, value)
    c, amplitude, lost = exact_tail.rightwards(y, value, kappa, beta, rounding)
    return c, lost, parts | {"tail": unchecked(Tail, amplitude=amplitude, rate=kappa)}


def _higher_order(
    task: Task, beta: Array, f: Array, rows: Array, data: Array
) -> tuple[Array, dict[str, Any]]:
    (a, bc), parts = task.problem, dict[str, Any]()
    f = resize_last(f, f.shape[-1] + 1)
    if task.positions.shape[-1]:
        sources = parts["sources"] = _free_sources(task, f)
        for j in range(rows.shape[-1]):
            data = data - rows[..., j] * sources.behind()[..., None]
            sources = sources.derivative()
    return galerkin.solve(Problem(a, conditions.with_data(bc, data)), beta, f), parts


def _free_sources(task: Task, like: Array) -> FreeSources:
    """The Green's function is even, so its odd derivatives vanish at 0 but for the last's jump."""
    xp, a, r = namespace(like), task.problem.a, task.problem.r
    batch, real = like.shape[:-1], task.start.dtype
    jump = pad_last(((-1) ** r / (2 * a[r]))[..., None], r - 1, 0)
    even = unchecked(LinearConditions, matrix=xp.eye(2 * r, dtype=real)[1::2], values=jump)
    beta = source_beta(task.problem) if task.source_beta is None else task.source_beta
    c = galerkin.solve(Problem(a, even), beta, xp.zeros(like.shape[-1:], real))
    distances, strengths = _sources(task, batch, like.dtype)
    g = {"coefficients": _spread(c, batch, like.dtype, 1), "beta": xp.broadcast_to(beta, batch)}
    return unchecked(FreeSources, distances=distances, strengths=strengths, order=0, **g)
