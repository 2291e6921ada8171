"""A task of `solve` with its forcing, as constants for the search."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, Shape, namespace
from jaxlag._base.devices import replicated
from jaxlag._base.precision import widen
from jaxlag._base.tracing import constant, peek
from jaxlag._functions.part_sum import excess
from jaxlag._functions.solution import Solution
from jaxlag._reader import probe, scales
from jaxlag._reader.kinks import Curve
from jaxlag._reader.profile import Profile
from jaxlag._reader.reader import Excess
from jaxlag._solve.assembly import Task

JUMP_ROUNDINGS = 16
"""A jump is located to within so many roundings, and at order 0 no solve smooths what is left."""

CANCELLED = 4.0
"""At order 0, f is often a sum of terms so many times its size, whose noise is no break."""


class Evidence(NamedTuple):
    """The excess forcing, as the solve saw it and as it is.

    `f` holds the 2n + 1 coefficients of the interpolant, `before` the values on the lattice `x`
    from the wall, and `after` those on the lattice moved to the last edge. With pieces, `f_pieces`
    holds their coefficients, and `checks` the values at `check_points`. No member counts as
    smaller than `least`.
    """

    x: Array
    f: Array
    before: Array
    after: Array
    least: Array
    f_pieces: Array | None = None
    checks: Array | None = None


class Sampled(Profile):
    """The excess f − a₀ · far_field of one call, for a batch of this `shape`.

    On the whole line the batch begins with the sides and their parities.

    Attributes:
        task: The task's numbers as constants, in NumPy on the `host`.
        live: The reader whose values have derivatives.
        least: At order 0, the size that a member is judged by if it is smaller itself.
        combines: Whether f is made of solutions, so that its corners are all breakpoints.
        scales: What the user's members are judged against.
    """

    def __init__(
        self,
        f: Excess,
        task: Task,
        shape: Shape,
        *,
        host: bool,
        density: int = 0,
        least: Array | None = None,
        atol: float = 0.0,
    ) -> None:
        self.live, self.shape, self.members = f, shape, math.prod(shape)
        self.task = widen(peek(task)) if host else replicated(constant(task))
        self.folded = f.fold.sides == 2
        density = density or probe.density(self.members)
        density = density if host else min(density, probe.TRACED_DENSITY)
        roundings = 1 if task.problem.r else JUMP_ROUNDINGS
        super().__init__(f.frozen(host), self.task.start, density, roundings)
        self.least: Array = np.asarray(0 if least is None else least, self.x.dtype)
        self.combines = least is not None
        if self.folded and not task.problem.r:  # one side may hold nothing but the other's rounding
            self.least = namespace(self.peak).maximum(self.least, self.peak.max(0))
        noisy = self.are_noisy(self.task.tol) & (not self.combines)
        noisy = namespace(noisy).broadcast_to(noisy, shape)
        noisy = noisy.any((0, 1)) if self.folded else noisy
        self.scales = scales.of(self.task.tol, atol, noisy, noisy.shape, f.rounding)

    def unfold(self, x: Any, member: tuple[Any, ...]) -> tuple[float, list[int]]:
        """The user's x and batch index, for a point of this member."""
        index = [int(i) for i in member]
        return (float(x) * (-1) ** index[0], index[2:]) if self.folded else (float(x), index)

    def peaks_of(self, u: Solution) -> Array:
        """About the largest |u − far_field| of each member."""
        return np.nanmax(abs(excess(u, u.start + self.x[:: self.density])), -1, initial=0)

    def curve(self) -> Curve:
        limit = abs(self.task.problem.a[0] * self.task.far_field).max()
        inherited = self.peak.max() * self.scales.share.any()
        peak = np.maximum(self.peak, self.least)
        cancelled = 0.0 if self.task.problem.r else CANCELLED
        return Curve(self.f, self.f.dtype, peak, self.f.rounding, limit + inherited, cancelled)
