"""Whether a gradient follows the jumps of an equation.

A jump that the parameters move reaches the gradient only through an edge that moves with it. An
edge on a jump that stays has to stay too, or it would carry the jump along.
"""

from collections.abc import Callable

import numpy as np

from jaxlag._adapt import gradients, kinks
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._problems.folding import Fold

Shifted = Callable[[Array, Array], Array]
"""From steps t in the parameters and points x to a curve's values, as `(t, rows, x)`."""


def examine(
    door: str, shifted: Shifted, grid: CheckGrid, traced: Array, fold: Fold, dtype: np.dtype
) -> tuple[bool, Array]:
    """Warn of a jump that moves without one of the `traced` edges.

    Gives whether it did, and the edges that have to stay.
    """

    def read(x: Array) -> Array:
        return np.nan_to_num(shifted(np.zeros(1), x)[0], posinf=0, neginf=0)

    edges, rounding = grid.mesh.edges[1:], epsilon(dtype)
    x = np.unique(
        grid.x[: grid.count][
            ~grid.hugging[: grid.count] & (grid.element == len(edges))[: grid.count]
        ]
    )
    x = np.append(np.unique(grid.x[grid.element < len(edges)])[::8], x)
    values = read(x)
    curve = kinks.Curve(read, dtype, abs(values).max(-1), rounding)
    places = np.append(edges, kinks.find(curve, x, gradients.members_together(values)))
    moving = gradients.moving_jumps(curve, shifted, places)
    before, after = (
        read(np.append(edges + way * rounding * abs(edges), x[0]))[..., :-1] for way in (-4, 4)
    )
    jumps = abs(after - before) > rounding**0.5 * (abs(after) + abs(before))
    pinned = edges[jumps.any(0) & ~moving[: len(edges)]]
    for place in places[moving]:
        if (near := np.isclose(traced, place, rtol=64 * rounding, atol=0).sum()) != 1:
            gradients.report_unfollowed(door, place, near, mirrored=fold.sides == 2)
            return True, pinned
    return False, pinned
