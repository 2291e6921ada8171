"""Whether a gradient follows the jumps of an equation.

A jump that the parameters move reaches the gradient only through an edge that moves with it. An
edge on a jump that stays has to stay too, or it would carry the jump along.
"""

import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.gradients import Shifted
from jaxlag._base.arrays import Array
from jaxlag._base.precision import epsilon
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._problems.folding import Fold


def examine(
    door: str, shifted: Shifted, grid: CheckGrid, traced: Array, fold: Fold, dtype: np.dtype
) -> tuple[bool, Array]:
    """Warn of a jump that moves without one of the `traced` edges.

    Gives whether it did, and the edges that have to stay.
    """

    edges, rounding = grid.mesh.edges[1:], epsilon(dtype)
    in_tail = (~grid.hugging & (grid.element == len(edges)))[: grid.count]
    on_pieces = np.unique(grid.x[grid.element < len(edges)])[::8]
    x = np.append(on_pieces, np.unique(grid.x[: grid.count][in_tail]))
    places, moving = gradients.find_jumps(shifted, x, edges, dtype)
    # With one more point, so that there is one to read even if there are no edges.
    beside = (np.append(edges + way * rounding * abs(edges), x[0]) for way in (-4, 4))
    before, after = (gradients.at_rest(shifted, points)[..., :-1] for points in beside)
    jumps = abs(after - before) > rounding**0.5 * (abs(after) + abs(before))
    pinned = edges[jumps.any(0) & ~moving[: len(edges)]]
    for place in places[moving]:
        if (near := np.isclose(traced, place, rtol=64 * rounding, atol=0).sum()) != 1:
            gradients.report_unfollowed(door, place, near, mirrored=fold.sides == 2)
            return True, pinned
    return False, pinned
