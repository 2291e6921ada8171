"""What every batch of functions on the half line can do: index, iterate and plot."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxlag._base.arrays import Array, ArrayLike, Shape, is_traced
from jaxlag._base.pytree import PyTree


class BatchedFunction(PyTree):
    """A batch of functions of x."""

    @property
    def shape(self) -> Shape:
        """The shape of the batch."""
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> jax.Array:
        raise NotImplementedError

    def _take(self, index: tuple[Any, ...]) -> Self:
        raise NotImplementedError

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


def per_member(leaf: Array, shape: Shape) -> Array:
    """Give a leaf that `vmap` or `scan` has stacked the rank of the batch.

    They add leading axes, so the missing axes are the last ones.
    """
    if 0 < getattr(leaf, "ndim", 0) < len(shape):
        return leaf.reshape(leaf.shape + (1,) * (len(shape) - leaf.ndim))
    return leaf


def take_members(leaf: Array, shape: Shape, index: tuple[Any, ...]) -> Array:
    """Index a leaf that holds one number for each member, or one for all."""
    return jax.numpy.broadcast_to(per_member(leaf, shape), shape)[index] if leaf.ndim else leaf
