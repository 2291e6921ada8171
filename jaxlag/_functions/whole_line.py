"""A solution on the whole line, as two on half lines that meet at 0."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, relaxed
from jaxlag._base.pytree import changed, unchecked
from jaxlag._functions import graphs, integrals, plots, power_law, scalars
from jaxlag._functions.crossings import Graph
from jaxlag._functions.derivatives import differentiate
from jaxlag._functions.part_sum import combination, corners
from jaxlag._functions.solution import Solution


class WholeLine(Solution):
    """u(x) is right(x) from 0 on, and sign · left(−x) before it.

    Each side holds the error of the whole, and its own limit as its far field.
    """

    _children = ("left", "right")
    _static = ("sign",)
    _of_both_sides: ClassVar[tuple[str, ...]] = (
        "series",
        "far_field",
        "error",
        "tol",
        "parameters",
    )
    left: Solution
    right: Solution
    sign: int

    def __getattr__(self, name: str) -> Any:
        if name in self._of_both_sides:
            return getattr(self.right, name)
        raise AttributeError(f"A Solution on the whole line has no attribute {name!r}.")

    @property
    def start(self) -> Array:  # type: ignore[override]
        """−∞."""
        return np.full(self.right.start.shape, -np.inf, self.right.start.dtype)

    @property
    def breakpoints(self) -> Array:  # type: ignore[override]
        """Those of both sides. The two always meet at 0, which is not listed."""
        return jnp.concatenate([-self.left.breakpoints[..., ::-1], self.right.breakpoints], -1)

    @property
    def far_left(self) -> Array:
        """The limit at −∞."""
        return self.sign * self.left.far_field

    @property
    def n(self) -> int:
        return max(self.left.n, self.right.n)

    def __call__(self, x: ArrayLike) -> jax.Array:
        return _evaluate(self, checks.numbers("x", x, real=True))

    def _slope(self) -> Self:
        left, right = differentiate(self.left, self.right)
        return changed(self, left=left, right=right, sign=-self.sign)

    @relaxed
    def _total(self) -> jax.Array:
        step = power_law.endless(self.far_left - self.far_field)
        return self.sign * self.left.integral() + self.right.integral() + step

    @relaxed
    def _between(self, a: Array | None, b: Array) -> jax.Array:
        ends = np.asarray(-np.inf, b.dtype) if a is None else a, b
        left = integrals.between(self.left, *(jnp.where(x < 0, -x, 0) for x in ends[::-1]))
        right = integrals.between(self.right, *(jnp.where(x < 0, 0, x) for x in ends))
        return self.sign * left + right

    def _scaled(self, c: Array) -> Self:
        return changed(self, left=scalars.scale(self.left, c), right=scalars.scale(self.right, c))

    @relaxed
    def _shifted(self, c: Array) -> Self:
        right = scalars.shift(self.right, c, sides(self)[1:])
        left = changed(self.left, far_field=self.left.far_field + self.sign * c, error=right.error)
        return changed(self, left=left, right=right)

    def _graph(self, level: float) -> Graph:
        return graphs.graph(sides(self), level)

    def _corners(self) -> Array:
        return jnp.append(-corners(self.left), corners(self.right))

    def _take(self, index: tuple[Any, ...]) -> Self:
        return changed(self, left=self.left[index], right=self.right[index])

    def _live_range(self) -> Array:
        left, right = (plots.live_range(side, 0.0) for side in (self.left, self.right))
        return np.union1d(-left, right)


def whole(left: Solution, right: Solution) -> Solution:
    """The solution with these two sides, of which the left one is mirrored."""
    return unchecked(WholeLine, left=left, right=right, sign=1)


@relaxed
def sides(u: Solution) -> list[Any]:
    """The half line itself, or the right one and then the left one mirrored."""
    if not isinstance(u, WholeLine):
        return [u]
    return [u.right, u.left if u.sign > 0 else combination([u.left], [-1.0])]


@jax.jit
@relaxed
def _evaluate(u: WholeLine, x: Array) -> jax.Array:
    left, right = u.left(jnp.where(x < 0, -x, 0)), u.right(jnp.where(x < 0, 0, x))
    return jnp.where(x < 0, u.sign * left, right)
