"""What `evolve` returns."""

from typing import Any, ClassVar

import jax
import numpy as np

from jaxlag._base.arrays import Array, ArrayLike, namespace
from jaxlag._base.pytree import fields, unchecked
from jaxlag._functions import plots
from jaxlag._functions.solution import Solution
from jaxlag._functions.whole_line import WholeLine


class Evolution(Solution):
    """A `Solution` whose members are taken at several times.

    Attributes:
        t: The time of each member, with the shape of the batch.
        steps: The times at which the steps ended, or None if there were none. Pass them as `steps`
            to take the same ones under `jit`.
    """

    _children: ClassVar[tuple[str, ...]] = (*Solution._children, "t", "steps")
    _for_each_member = (*Solution._for_each_member, "t")
    t: jax.Array
    steps: jax.Array | None

    def plot(self, x: ArrayLike | None = None, *, ax: Any = None, **style: Any) -> Any:
        """Draw each member against x, coloured and labelled by its time, and return the axes."""
        ax = plots.axes(ax)
        before = len(ax.lines)
        Solution.plot(self, x, ax=ax, **style)
        plots.mark_times(ax, ax.lines[before:], np.asarray(self.t), style)
        return ax


class WholeLineEvolution(WholeLine):
    """One on the whole line. Each side is an `Evolution`."""

    _of_both_sides = (*WholeLine._of_both_sides, "t", "steps")
    plot = Evolution.plot


def evolution(u: Solution, t: Array, steps: Array | None) -> Solution:
    """The solution with its times, which broadcast against its batch."""
    if isinstance(u, WholeLine):
        left, right = (evolution(side, t, steps) for side in (u.left, u.right))
        return unchecked(WholeLineEvolution, left=left, right=right, sign=u.sign)
    return unchecked(Evolution, **fields(u), t=namespace(t).broadcast_to(t, u.shape), steps=steps)
