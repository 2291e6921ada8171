"""From the user's domain to the mesh: breakpoints on the way in, a `Solution` on the way out."""

from typing import Any

import numpy as np

from jaxlag._adapt.scaling import FIRST_DEGREE
from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import peek
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._functions import part_sum
from jaxlag._functions.solution import Solution
from jaxlag._functions.whole_line import WholeLine, whole
from jaxlag._reader.folding import Fold

MAX_BREAKPOINTS, MAX_ENTRIES = 4096, 2**26 + 2**22
"""The limits on a given mesh: its breakpoints, and the entries of all its pieces' matrices."""


def require_room(named: Array, fields: int, n: int | None) -> None:
    """Refuse more breakpoints than a mesh for so many fields can have."""
    unknowns = (2 * (n or FIRST_DEGREE) + 1) * fields
    if (count := len(named) - 1) > (most := min(MAX_BREAKPOINTS, MAX_ENTRIES // unknowns**2)):
        raise ValueError(
            f"breakpoints makes {count} pieces, but this problem can have {most}"
            + (f" at n={n}: pass fewer, or a smaller n." if n else ": pass fewer.")
        )


def lent_beta(guess: Any, pieces: bool) -> Array | None:
    """The β of a guess, if it is a solution on the same kind of mesh."""
    u = guess.right if isinstance(guess, WholeLine) else guess
    if not isinstance(u, Solution) or np.ndim(u.beta):
        return None
    wanted = {"series", "pieces"} if pieces else {"series"}
    return peek(u.beta) if set(part_sum.parts(u)) == wanted else None


def unfold(
    fold: Fold, found: Fields, limits: Array, error: Array, tol: Array, index: Any, parameters: Any
) -> Solution:
    """The `Solution` of those of the user's fields that `index` picks.

    `limits` has the problem's fields along its last axis, and `error` the user's.
    """

    def by_side(a: Array, axis: int) -> Array:
        xp = namespace(a)
        picked = fold.split(xp.moveaxis(a, axis, 0))[:, index]
        return picked if isinstance(index, int) else xp.moveaxis(picked, 1, axis - (axis == -2))

    (c, mesh, _), sides = found, list[Solution]()
    for own, limit, way in zip(by_side(c, -2), by_side(limits, -1), fold.slopes, strict=True):
        side = Mesh(mesh.edges * abs(way), mesh.beta / abs(way))
        u = side.solution(own, far_field=limit, tol=tol, error=error[..., index])
        sides.append(changed(u, parameters=None if sides else parameters))
    return with_precision(whole(*sides[::-1]) if len(sides) == 2 else sides[0], tol.dtype)
