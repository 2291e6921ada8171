"""A solution on the whole line, as two on half lines that meet at 0."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, relaxed
from jaxlag._base.pytree import changed, unchecked
from jaxlag._functions import plots
from jaxlag._functions.solution import Solution


class WholeLine(Solution):
    """u(x) is right(x) from 0 on, and sign · left(−x) before it.

    Each side holds the error of the whole, and its own limit as its far field.
    """

    _children = ("left", "right")
    _static = ("sign",)
    left: Solution
    right: Solution
    sign: int

    def __getattr__(self, name: str) -> Any:
        if name in ("series", "far_field", "error", "tol", "parameters"):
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

    def derivative(self, order: int = 1) -> Self:
        left, right = self.left.derivative(order), self.right.derivative(order)
        return changed(self, left=left, right=right, sign=self.sign * (-1) ** order)

    @relaxed
    def integral(self) -> jax.Array:
        step = jax.lax.stop_gradient(self.far_left - self.far_field)
        endless = jnp.where(step == 0, 0, jnp.where(step.real < 0, -np.inf, np.inf))
        return self.sign * self.left.integral() + self.right.integral() + endless

    def _take(self, index: tuple[Any, ...]) -> Self:
        return changed(self, left=self.left[index], right=self.right[index])

    def _live_range(self) -> Array:
        left, right = (plots.live_range(side, 0.0) for side in (self.left, self.right))
        return np.union1d(-left, right)


def whole(left: Solution, right: Solution) -> Solution:
    """The solution with these two sides, of which the left one is mirrored."""
    return unchecked(WholeLine, left=left, right=right, sign=1)


@jax.jit
@relaxed
def _evaluate(u: WholeLine, x: Array) -> jax.Array:
    left, right = u.left(jnp.where(x < 0, -x, 0)), u.right(jnp.where(x < 0, 0, x))
    return jnp.where(x < 0, u.sign * left, right)
