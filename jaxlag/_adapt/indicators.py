"""Where on a mesh the error lies. Refinement and the wording of a miss both go by this."""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace

RATIO = 4.0
"""Pieces grow or shrink by this factor, over which a power law takes 21 degrees to reach 1e-10."""

MARGIN = 20.0
"""A refinement aims so far below the tolerance."""

LAST = 3
"""At least so many terms stand for the end of a series, since one or two may fall on a zero."""


class Indicators(NamedTuple):
    """For each member and then each element, of which the tail is the last.

    A default stands for the same value in all of them.
    """

    shares: Array
    """The relative error that is due to the element."""
    upper: Array | float = 0.0
    """The upper half of its coefficients, along a further axis. Only their shape counts."""
    stiff: Array | bool = False
    """Whether those show a layer far too thin for a piece, which may be another one."""
    hidden: Array | float = np.nan
    """Two edges that would expose a feature which its nodes miss, along a further axis, or NaN."""
    spent: Array | bool = False
    """Whether the solution has died away on it and left only noise."""
    growth: Array | float = 1.0
    """For each member alone: how many growing pieces to add if the tail is at fault."""

    def times(self, weights: Array | bool) -> "Indicators":
        """With the shares of each member times its weight."""
        xp = namespace(self.shares, weights)
        weights = xp.asarray(weights)[..., None]
        return self._replace(shares=xp.where(weights == 0, 0, self.shares * weights))

    def of_the_worst(self, tol: Array) -> "Indicators":
        """For each element, those of the member that it serves worst. They have no defaults."""
        shape, count = self.shares.shape, self.shares.shape[-1]

        def rows(a: Array | float, *trailing: int) -> Array:
            return np.broadcast_to(a, shape + trailing).reshape(-1, count, *trailing)

        shares = rows(self.shares)
        worst = shares.argmax(0), np.arange(count)
        growth = np.broadcast_to(self.growth, shape[:-1]).ravel()[shares[:, -1] > tol / 4]
        return Indicators(
            shares[worst],
            rows(self.upper, *np.shape(self.upper)[-1:] or (2,))[worst],
            rows(self.stiff)[worst],
            rows(self.hidden, 2)[worst],
            np.all(rows(self.spent), axis=0),
            np.nan_to_num(growth, nan=1).max(initial=1),
        )


def stacked(each: list[Indicators], tol: Array) -> Indicators:
    """The indicators of several batches on one mesh, as those of one."""
    fields = zip(*(own.of_the_worst(tol) for own in each), strict=True)
    return Indicators(*map(np.stack, fields))


def upper_half(c: Array) -> Array:
    """The coefficients that a series of half the degree lacks."""
    return c[..., c.shape[-1] // 2 + 1 :]


def last_terms(c: Array, share: float = 0.0) -> Array:
    """The sizes of this last share of a series' coefficients, by which its decay is judged."""
    terms = c.shape[-1]
    return abs(c[..., -max(int(share * terms), min(LAST, terms // 2)) :])
