"""An eigenproblem with its coefficients frozen at a point.

Given λ that shows which solutions decay, and given a wave e^(ikx) it shows which λ it has. Far out
those λ are the continuous spectrum. The sides of the whole line have an axis of their own here.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, namespace, or_one, product
from jaxlag._base.precision import epsilon
from jaxlag._elements import exponentials
from jaxlag._elements.exponentials import ASIDE
from jaxlag._modes.equation import Eigenproblem
from jaxlag._problems.equation import lower

CLEAR = 3.0
"""A solution decays over some length if it falls by this many factors of e."""

FAR = 2.0 ** np.arange(-40.0, 7, 2)
"""The equation's limit is read at the last of these multiples of a reach where it is finite."""


class Symbol(NamedTuple):
    """The terms of a problem about `shift`, at some points."""

    problem: Eigenproblem
    terms: Array
    shift: Array
    reach: Array | float = np.inf
    """For a `limit`, the length of the mesh that it lies past."""

    def at(self, lam: Array) -> Array:
        """T(λ), for values that broadcast against the points."""
        total = self.terms[-1]
        for term in self.terms[-2::-1]:
            total = term + total * (lam - self.shift)[..., None, None, None]
        return total

    def exponents(self, lam: Array, length: Array) -> Array:
        """The s of the solutions e^(sx), for each side. One that is infinite is NaN.

        In first order the equation is E v′ = G v, and the 1/(s − `ASIDE`) exist for any E. They are
        found in a unit that balances the terms, but is not far below 1/`length`.
        """
        problem, rows = self.problem, self._by_side(self.at(lam))
        xp, orders = namespace(rows), problem.orders[: rows.shape[-1]]
        sizes, powers = abs(rows).max(-1), np.arange(rows.shape[-2], dtype=problem.dtype)
        highest = xp.where(sizes > 0, powers, 0).max(-1)
        lead = xp.where(powers == highest[..., None], sizes, 0).sum(-1)
        logs = xp.log(sizes[..., 0] / or_one(lead) + length[..., None, None] ** -highest)
        unit = xp.exp(xp.where(highest > 0, logs, 0).sum(-1) / or_one(highest.sum(-1)))[..., None]

        ks, fields = lower(orders)
        rows = rows * (unit**powers)[..., None, :, None]
        rows = xp.nan_to_num(rows / abs(rows).max((-1, -2), keepdims=True))[..., fields, :, :]
        top = ks == np.array(orders)[fields] - 1
        above, identity = (np.eye(len(ks), k=k, dtype=problem.dtype) for k in (1, 0))
        g = xp.where(top[:, None], -rows[..., ks, fields], above)
        e = xp.where(top[:, None], rows[..., ks + 1, fields] * top, identity)
        inverses = linalg.eigvals(product(exponentials.inverse(g - ASIDE * e), e))
        least = epsilon(problem.dtype) ** 0.4
        is_regular = abs(linalg.det(e / or_one(abs(e).max(-1, keepdims=True)))) > least
        is_finite = is_regular[..., None] | (abs(inverses) > least)
        return xp.where(is_finite, unit * (ASIDE + 1 / inverses), np.nan)

    def allows(self, lam: Array) -> Array:
        """Whether as many solutions decay within the reach as there are conditions.

        Otherwise every λ nearby is an eigenvalue, or none is.
        """
        rates = self.exponents(lam, namespace(lam).asarray(self.reach)).real
        return (rates * self.reach < -CLEAR).sum((-1, -2)) == self.problem.net

    def traps(self, lam: Array, length: Array) -> Array:
        """Whether they decay over this length too, and all the others grow."""
        length = namespace(length).minimum(length, self.reach)
        change = self.exponents(lam, length).real * length[..., None, None]
        is_split = (change < 0).sum((-1, -2)) == self.problem.net
        return is_split & ~(abs(change) < CLEAR).any((-1, -2))

    def decay(self, lam: Array, length: Array) -> Array:
        """For each side, the rate at which a mode falls there and parts from what it leaves out."""
        s = self.exponents(lam, length).real
        xp, flat = namespace(s), s.reshape(*s.shape[:-2], -1)
        kept = (xp.argsort(xp.argsort(flat)) < self.problem.net).reshape(s.shape)
        slowest = xp.where(kept, s, -np.inf).max(-1)
        nearest = xp.where(kept | xp.isnan(s), np.inf, s).min(-1)
        return xp.minimum(-slowest, (nearest - slowest) / 2)

    def waves(self, k: Array) -> Array:
        """The λ of e^(ikx), as `(*points, k, sides, branches)`. k has one axis more than x."""
        terms, least = self._by_side(self.terms), epsilon(self.problem.dtype) ** 0.75
        return exponentials.waves(terms[..., None, :, :, :, :], self.shift, k[..., None], least)

    def _by_side(self, a: Array) -> Array:
        each = self.problem.fields // self.problem.fold.sides
        blocks = [a[..., i : i + each, :, i : i + each] for i in range(0, a.shape[-1], each)]
        return namespace(a).stack(blocks, -4)


def read(problem: Eigenproblem, x: Array, shift: Array) -> Symbol:
    """At points that increase in C order. An equation that overflows keeps its last terms."""
    terms = problem.terms(problem.equation, x.ravel(), shift)
    xp, huge = namespace(terms), np.finfo(problem.dtype).max ** 0.25
    good = (abs(terms) < huge).all((0, -1, -2))
    last = xp.maximum.accumulate(xp.where(good, np.arange(x.size)[:, None], good.argmax(0)))
    terms = terms[:, last, np.arange(problem.fields)]
    return Symbol(problem, terms.reshape(-1, *x.shape, *terms.shape[2:]), shift)


def limit(problem: Eigenproblem, wall: Array, reach: Array, shift: Array) -> Symbol:
    """At one point, well past this reach."""
    far = read(problem, wall + reach * FAR.astype(reach.dtype), shift)
    return far._replace(terms=far.terms[:, -1], reach=reach)
