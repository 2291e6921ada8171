"""Writing any problem as a real one on a half line.

The whole line is folded at 0, so that its left side becomes more fields, and a complex field
becomes its real and imaginary parts. Those *copies* lie in the order (side, part, field).
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._base.arrays import Array, is_traced, namespace
from jaxlag._reader.probe import OFFSET


class Fold(NamedTuple):
    """How many sides and parts there are. On the left, x = −stretch · (the folded x)."""

    sides: int = 1
    parts: int = 1
    stretch: float = 1.0

    @property
    def copies(self) -> int:
        """The fields that stand for one of the user's."""
        return self.sides * self.parts

    @property
    def slopes(self) -> list[float]:
        """For each side, the derivative of the user's x in the folded one."""
        return [1.0, -self.stretch][: self.sides]

    def join(self, sides: list[Array], axis: int = 0) -> Array:
        """The copies along an axis, from each side's fields along that axis."""
        if self.copies == 1:
            return sides[0].real
        xp = namespace(sides)
        return xp.concatenate([b for a in sides for b in (a.real, a.imag)[: self.parts]], axis)

    def split(self, copies: Array) -> Array:
        """The inverse of `join`, with the sides along a new first axis."""
        a = copies.reshape(self.sides, self.parts, -1, *copies.shape[1:])
        return a[:, 0] + 1j * a[:, 1] if self.parts == 2 else a[:, 0]

    def jets(self, u: Array) -> list[Array]:
        """Each side's derivatives in the user's x, from those of shape `(order + 1, copies)`."""
        if self.copies == 1:
            return [u]
        orders, sides = np.arange(len(u))[:, None], zip(self.split(u.T), self.slopes, strict=True)
        return [a.T if way == 1 else a.T * (way**-orders).astype(u.dtype) for a, way in sides]

    def places(self, x: Array) -> Array:
        """The folded x of points on either side."""
        return namespace(x).where(x < 0, -x / self.stretch, x) if self.sides == 2 else x

    def place(self, x: Any, copy: int, fields: int) -> Any:
        """The user's x at which this one of the problem's fields stands."""
        return x * self.slopes[copy * self.sides // fields]


def whole_line(breakpoints: Any) -> Fold:
    """The fold at 0. Its left side is stretched a little if the breakpoints are traced.

    Two at ±x would otherwise share an edge, though each may move by itself.
    """
    return Fold(sides=2, stretch=OFFSET if is_traced(breakpoints) else 1.0)


def real_leaves(tree: Any) -> Any:
    """The tree with the real and imaginary parts stacked in place of each complex leaf."""

    def split(a: Array) -> Array:
        return namespace(a).stack([a.real, a.imag]) if np.iscomplexobj(a) else a

    return jax.tree.map(split, tree)


def restore_leaves(real: Any, like: Any) -> Any:
    """The inverse of `real_leaves(like)`."""
    return jax.tree.map(lambda a, b: a[0] + 1j * a[1] if np.iscomplexobj(b) else a, real, like)
