"""Eliminating a chain of pieces, which carries the wall conditions out to the tail.

A piece has as many equations as coefficients, and the last few of them join it to the next
element. With the conditions on top, pivoting over all those rows eliminates its coefficients, and
leaves as many conditions on the next element. This is a banded LU factorization, so its cost is
linear in the number of pieces, and unlike shooting it is stable.

Rows run over an element's coefficients and then the parameters. The pieces lie along the axis
after the batch.
"""

from typing import Any, NamedTuple

from jaxlag._base.arrays import Array, join, namespace, or_one, product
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
        p = tail[..., size:, None]

        def step(outer: Array, piece: tuple[Array, ...]) -> tuple[Array, Array]:
            partial, by_joins, joins = piece
            c = partial - product(by_joins, join([product(joins, outer), p], 2))
            return c, c

        pieces = partial, self.by_joins, self.joins
        c = scan(step, tail[..., :size, None], pieces, reverse=True)[1]
        return namespace(c).moveaxis(c[..., 0], 0, -2)


def eliminate(conditions: Array, own: Array, joins: Array, units: Array) -> tuple[Chain, Array]:
    """The factors, and the conditions on the tail.

    `joins` holds the next element's side of a piece's last rows, and `units` the sizes of that
    element's unknowns. By those each new condition is made a little heavier than the other rows,
    or it could fade until the pivoting passes it over, which would be shooting.
    """
    xp, (count, size) = namespace(conditions, own), joins.shape[-2:]

    def step(carried: Array, piece: tuple[Array, ...]) -> Any:
        own, joins, units = piece
        rows = join([carried, own], 2)
        inverse = linear.eliminator(rows[..., :size])
        rest = join([inverse[..., inverse.shape[-1] - count :], product(inverse, rows[..., size:])])
        carried = join([product(rest[..., size:, :count], joins), rest[..., size:, count:]])
        scale = or_one((abs(carried) * units.mT).max(-1, keepdims=True) / 4)
        inverse = join([inverse[..., :size, :], inverse[..., size:, :] / scale], 2)
        return carried / scale, (inverse, rest[..., :size, :])

    pieces = [xp.moveaxis(a, -3, 0) for a in (own, joins, units[..., None])]
    conditions, (eliminators, by_joins) = scan(step, conditions, tuple(pieces))
    return Chain(eliminators, by_joins, pieces[1]), conditions
