"""What `follow` returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import ArrayLike, is_traced, namespace
from jaxlag._base.devices import to_device
from jaxlag._base.pytree import PyTree, unchecked
from jaxlag._base.tracing import is_known, peek
from jaxlag._functions import part_sum, plots
from jaxlag._functions.solution import Solution
from jaxlag._functions.whole_line import sides


class Branch(PyTree):
    """A curve of solutions, as `follow` returns it.

    Under `grad` its `folds` and `at` have derivatives. Those of the other solutions are NaN, since
    their places along the curve are arbitrary.

    Attributes:
        values: s at each point, in order along the branch. The folds are among them.
        solutions: A tuple with the `Solution` at each point.
        parameters: The unknown parameters, with a first axis over the points, or None.
        end: Why it ended, in words.

    Examples:
        u = a e^(−x) with a² + s² = 1, from a = 1 to a = −1:

        >>> circle = jl.follow(
        ...     lambda x, u, s: u[2] - u[0],
        ...     lambda u, s: u[0] ** 2 + s**2 - 1,
        ...     span=(0, 2),
        ...     guess=lambda x: jnp.exp(-x),
        ... )
        >>> print(circle.folds.values.round(9), [f"{u(0.0):.9f}" for u in circle.at(0.6)])
        [1.] ['0.800000000', '-0.800000000']
        >>> circle.end
        'It left the span at s=0.'
    """

    _children = ("values", "solutions", "parameters")
    _static = ("end", "turns")
    values: jax.Array
    solutions: tuple[Solution, ...]
    parameters: Any
    end: str
    turns: tuple[int, ...]
    _solve: Callable[[Any], tuple[Solution, ...]] | None = None
    """It holds the equation, and so is neither a leaf nor in a pickle."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("A Branch comes from jl.follow.")

    def __len__(self) -> int:
        return len(self.solutions)

    @property
    def converged(self) -> jax.Array:
        """Whether each point meets the tolerance."""
        each = [namespace(u).all(u.converged) for u in map(peek, self.solutions)]
        return jnp.array(each, bool)

    @property
    def folds(self) -> "Branch":
        """The points at which s turns back."""
        index, solutions = np.array(self.turns, int), tuple(self.solutions[i] for i in self.turns)
        values, parameters = jax.tree.map(lambda a: a[index], (self.values, self.parameters))
        return build(values, solutions, parameters, self.end, tuple(range(len(index))))

    def at(self, s: ArrayLike) -> tuple[Solution, ...]:
        """Every solution at this s, in order along the branch. There may be none."""
        s = checks.parameter("s", s, real=True)
        if s.ndim or not is_known(s):
            raise TypeError(
                f"s={checks.describe(s)} is an array or is traced by jit or vmap, but the number "
                "of solutions depends on it: pass one number at a time."
            )
        if self._solve is None:
            raise ValueError(
                "at needs the equation, which only the Branch that follow returned holds: pass "
                "the nearest of solutions to jl.solve_bvp as its guess."
            )
        return self._solve(s)

    def plot(
        self, measure: Callable[..., ArrayLike] | None = None, *, ax: Any = None, **style: Any
    ) -> Any:
        """Draw `measure(u)` or `measure(s, u)` against s, mark the folds, and return the axes.

        The default measure is the largest |u − far_field|.
        """
        function: Any = measure or _largest
        s = np.asarray(self.values)
        if not (is_plain := callable(function) and checks.takes(function, 1)):
            checks.require_function("measure", function, "s", "u")
        pairs = zip(s, self.solutions, strict=True)
        heights = np.array([function(u) if is_plain else function(t, u) for t, u in pairs])
        return plots.diagram(s, heights, list(self.turns), ax, style)

    def __repr__(self) -> str:
        if not isinstance(self.values, jax.Array) or is_traced(self):
            return f"Branch(values={checks.describe(self.values)})"
        folds = np.array2string(np.asarray(self.values)[list(self.turns)], threshold=6)
        good = f"{np.count_nonzero(self.converged)} of {len(self)}"
        return f"Branch(converged={good}, folds={folds}, end={self.end!r})"


def build(
    values: Any,
    solutions: tuple[Solution, ...],
    parameters: Any,
    end: str,
    turns: Any,
    at: Any = None,
) -> Branch:
    """A branch whose folds have the indices `turns`."""
    values, parameters = jax.tree.map(to_device, (values, parameters))
    own = {"values": values, "solutions": solutions, "parameters": parameters}
    return unchecked(Branch, **own, end=end, turns=turns, _solve=at)


def _largest(u: Solution) -> float:
    return max(float(part_sum.size(peek(side)).max()) for side in sides(u))
