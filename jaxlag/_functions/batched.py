"""What every batch of functions on the half line can do: index, iterate, plot and find roots."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, Shape, is_traced
from jaxlag._base.precision import epsilon
from jaxlag._base.pytree import PyTree
from jaxlag._base.tracing import peek
from jaxlag._functions import crossings, plots


class BatchedFunction(PyTree):
    """A batch of functions of x."""

    # NumPy and pandas then leave `array * u` to `__rmul__`.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @property
    def shape(self) -> Shape:
        """The shape of the batch."""
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> jax.Array:
        raise NotImplementedError

    def _take(self, index: tuple[Any, ...]) -> Self:
        raise NotImplementedError

    def _series(self) -> tuple[Array, Array | float]:
        """The Laguerre coefficients, and where the domain starts."""
        raise NotImplementedError

    def _graph(self, level: float) -> crossings.Graph:
        """u − level, for one function in NumPy."""
        raise NotImplementedError

    def _corners(self) -> Array:
        """Where it may jump."""
        return np.zeros(0)

    def roots(self, level: ArrayLike = 0.0) -> jax.Array:
        """The sorted points inside the domain at which one real function crosses a level.

        A jump over the level counts, and a touch does not. Nor does a ripple that is smaller than
        the function's own error, so a tail that has sunk below that has no roots. Their number
        sets a shape, so this works under `grad` but not under `jit` or `vmap`.

        Args:
            level: A real number.

        Returns:
            A 1-D array, which may be empty. It holds one NaN if the function is NaN.
        """
        return crossings.roots(self, level, type(self)._graph, type(self)._corners)

    def _live_range(self) -> Array:
        return plots.live_range(self, np.max(self._series()[1]))

    def plot(self, x: ArrayLike | None = None, *, ax: Any = None, **style: Any) -> Any:
        """Draw each batch member against x, with imaginary parts dashed.

        Args:
            x: The points. By default they cover the range in which the function lives.
            ax: The matplotlib axes to draw on. By default, the current ones.
            **style: Passed on to `ax.plot`.

        Returns:
            The axes.
        """
        x = np.ravel(checks.numbers("x", self._live_range() if x is None else x, real=True))
        return plots.curves(x, np.asarray(self(x)), ax, style)

    def plot_coefficients(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw |cₖ| against k on a logarithmic scale, and return the axes."""
        return plots.spectrum(np.asarray(self._series()[0]), ax, style)

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
        if not is_traced(index):
            # NumPy raises for an index out of range, where JAX would clamp it.
            np.broadcast_to(0, self.shape)[index]
        return self._take(index)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"This {type(self).__name__} is a single function, not a batch.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True


def integral_ends(a: ArrayLike, b: ArrayLike, start: Array) -> tuple[Array | None, Array]:
    """Check the bounds of an integral. None stands for an end of the domain."""

    def check(name: str, value: ArrayLike) -> Array:
        x = checks.numbers(name, value, real=True)
        if is_traced(known := peek((x, start))):
            return x
        points, wall = known[0], known[1].min()
        # In another precision, a bound that was meant to be on the wall may lie just before it.
        least = wall - max(map(epsilon, (points.dtype, wall.dtype))) * abs(wall)
        remedy = f"lies outside the domain [{wall}, inf]: pass bounds within it"
        checks.require(points >= least, name, points, remedy)
        return x if is_traced(x) or (points >= wall).all() else np.maximum(points, wall)

    lower, upper = None if a is None else check("a", a), check("b", np.inf if b is None else b)
    checks.batch_shape(a=() if lower is None else lower.shape, b=upper.shape)
    return lower, upper


def per_member(leaf: jax.Array, shape: Shape) -> jax.Array:
    """Give a leaf that `vmap` or `scan` has stacked the rank of the batch.

    They add leading axes, so the missing axes are the last ones.
    """
    if 0 < getattr(leaf, "ndim", 0) < len(shape):
        return leaf.reshape(leaf.shape + (1,) * (len(shape) - leaf.ndim))
    return leaf
