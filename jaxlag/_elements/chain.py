"""Eliminating a chain of pieces, which carries the wall conditions out to the tail.

A piece has as many equations as coefficients, and the last few of them join it to the next
element. With the conditions on top, pivoting over all those rows eliminates its coefficients, and
leaves as many conditions on the next element. This is a banded LU factorization, so its cost is
linear in the number of pieces, and unlike shooting it is stable.

Rows run over an element's coefficients and then the parameters. The pieces lie along the axis
after the batch.

One condition may be a *border*, a sum over all the elements. What is left of that sum is then a
last parameter, from which each piece takes its own term. So the border can be a pivot, as it has
to be where the other rows are singular.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, join, namespace, or_one, pad_last, product
from jaxlag._base.loops import scan
from jaxlag._elements import linear


class Chain(NamedTuple):
    """The factors, with a first axis over the pieces."""

    eliminators: Array
    """From the right-hand sides of the conditions and of a piece, to its coefficients and the
    right-hand sides of the next conditions."""
    by_joins: Array
    """How the coefficients depend on the next element's side of the joins, and the parameters."""
    joins: Array
    border: Array | None
    """The border's factors on each element, the tail included."""

    def outwards(self, conditions: Array, own: Array) -> tuple[Array, Array]:
        """Right-hand sides for the tail's conditions, and what `inwards` needs."""
        size = own.shape[-1]

        def step(carried: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            both = product(piece[0], join([carried, piece[1]], 2))
            return both[..., size:, :], both[..., :size, :]

        pieces = self.eliminators, namespace(own).moveaxis(own, -2, 0)[..., None]
        conditions, partial = scan(step, conditions[..., None], pieces)
        return conditions[..., 0], partial

    def inwards(self, partial: Array, tail: Array) -> Array:
        """The coefficients of all the pieces, from the tail's and the parameters."""
        size = partial.shape[-2]
        last, p = tail[..., :size, None], tail[..., size:, None]

        def step(state: tuple[Array, list[Array]], piece: tuple[Any, ...]) -> Any:
            (outer, sums), (partial, by_joins, joins, border) = state, piece
            sums = [total + product(border, outer) for total in sums]
            c = partial - product(by_joins, join([product(joins, outer), p, *sums], 2))
            return (c, sums), c

        sums: list[Array] = []
        border: Array = np.zeros(len(partial))
        if self.border is not None:
            sums, border = [0 * last[..., :1, :]], self.border[1:]
        pieces = partial, self.by_joins, self.joins, border
        c = scan(step, (last, sums), pieces, reverse=True)[1]
        return namespace(c).moveaxis(c[..., 0], 0, -2)


def eliminate(
    conditions: Array, own: Array, joins: Array, units: Array, border: Array | None
) -> tuple[Chain, Array]:
    """The factors, and the conditions on the tail. A `border` adds to the last condition.

    `joins` holds the next element's side of a piece's last rows, and `units` the sizes of that
    element's unknowns. By those each new condition is made a little heavier than the other rows,
    or it could fade until the pivoting passes it over, which would be shooting.
    """
    xp, (count, size) = namespace(conditions, own), joins.shape[-2:]

    def with_term(rows: Array, border: Array) -> Array:
        return join([rows[..., :size] + rows[..., -1:] * border, rows[..., size:]])

    def step(carried: Array, piece: list[Array]) -> Any:
        own, joins, units, *border = piece
        rows = join([carried, own], 2)
        inverse = linear.eliminator(rows[..., :size])
        rest = join([inverse[..., inverse.shape[-1] - count :], product(inverse, rows[..., size:])])
        carried = join([product(rest[..., size:, :count], joins), rest[..., size:, count:]])
        carried = with_term(carried, *border) if border else carried
        scale = or_one((abs(carried) * units.mT).max(-1, keepdims=True) / 4)
        inverse = join([inverse[..., :size, :], inverse[..., size:, :] / scale], 2)
        return carried / scale, (inverse, rest[..., :size, :])

    pieces = [xp.moveaxis(a, -3, 0) for a in (own, joins, units[..., None])]
    if border is not None:
        border = xp.moveaxis(border, -2, 0)[..., None, :]
        last = np.eye(conditions.shape[-2], dtype=units.dtype)[:, -1:]
        conditions = with_term(join([conditions, last]), border[0])
        own, units = pad_last(pieces[0], 0, 1), join([pieces[2], last[-1:]], 2)
        pieces = [own, pieces[1], units, border[1:]]
    conditions, (eliminators, by_joins) = scan(step, conditions, pieces)
    conditions = conditions if border is None else conditions[..., :-1]
    return Chain(eliminators, by_joins, pieces[1], border), conditions
