"""What the equation does to waves e^(ikx + st), where its coefficients are frozen."""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, matmul, namespace
from jaxlag._base.loops import scan
from jaxlag._base.tracing import constant
from jaxlag._elements import exponentials, linear
from jaxlag._evolve.model import Model

SIGN_ITERATIONS = 64
"""Each halves an eigenvalue that is far from ±1."""

OCTAVES = np.arange(-8.0, 31)
"""The wave numbers that are examined, over that of the solution's reach."""

SURVIVES = 3.0
"""A wave is forgotten once it has fallen behind the others by this many factors of e."""


def decaying(model: Model, by_u: Array, by_ut: Array) -> Array:
    """How many solutions of an implicit step decay outwards, as each field's share of them.

    The shares are the diagonal of the projector on those, which Newton's iteration for the sign of
    a matrix gives. They are NaN where the highest derivatives drop out.
    """
    xp, problem, real = namespace(by_u), model.problem, by_u.dtype
    inertia = abs(by_ut).max(-1)
    growth = xp.where(inertia > 0, abs(by_u[..., 0, :]).max(-1) / inertia, 0).max(-1)
    shift = (4 * growth + 1 / constant(model.t[-1]))[..., None, None, None]
    by_u = by_u + shift * np.eye(problem.order + 1, 1, dtype=real) * by_ut[..., None, :]
    matrix = exponentials.first_order(by_u, problem.orders)

    def halve(a: Array, _: Array) -> tuple[Array, None]:
        return (a + linear.eliminator(a)) / 2, None

    sign = scan(halve, matrix, xp.zeros(SIGN_ITERATIONS))[0]
    shares = (1 - xp.diagonal(sign, axis1=-2, axis2=-1)) / 2
    return matmul(shares, np.eye(problem.fields, dtype=real)[problem.lower[1]])


def given_up(model: Model, n: int, x: Array) -> Array:
    """Rows that pick the last coefficients of a tail at x, less one for each decaying solution.

    With any other count it is unstable: u_t = −u_xxx has one on the right and two on the left.
    """
    problem, real = model.problem, x.dtype
    orders, order = np.array(problem.orders), problem.order
    shares: Array = orders / 2
    if (orders % 2).any() and not model.coefficients:
        slopes = model.slopes(model.at_rest(constant(model.t[-1]) / 2, x))
        found = decaying(model, *slopes).reshape(-1, len(orders))[0]
        shares = namespace(found).where(abs(found).max() <= 2 * order, found, shares)
    xp = namespace(shares)
    counts = xp.diff(xp.floor(xp.cumsum(shares) + 0.501), prepend=0)
    surplus = np.arange(order) - counts[:, None] + order * (np.arange(order) >= orders[:, None])
    places = np.arange(len(orders))[:, None] * (n + 1) + np.arange(n + 1 - order, n + 1)
    chosen = xp.asarray(places.ravel())[xp.argsort(surplus.ravel())[problem.net :]]
    return (chosen[:, None] == np.arange(len(orders) * (n + 1))).astype(real)


class Dispersion(NamedTuple):
    """The rates s for each wave number k and each place x. It runs in NumPy."""

    k: Array
    x: Array
    rates: Array
    """With the axes (k, members, x, fields), and NaN for a constraint."""

    @property
    def growth(self) -> Array:
        """For each k, the largest growth rate."""
        return np.nan_to_num(self.rates.real, nan=-np.inf).max((1, 2, 3))

    def memory(self, wait: float) -> float:
        """The shortest time in which a wave changes that is not forgotten after this wait."""
        least = min(self.growth.max(), 0) - SURVIVES / wait
        return 1 / np.where(self.rates.real > least, abs(self.rates), 0).max(
            initial=SURVIVES / wait
        )

    def damping(self, k: Array, wait: float) -> Array:
        """The share of waves with these numbers that is left after this wait."""
        behind = np.clip((self.growth - min(self.growth.max(), 0)) * wait, -100, 0)
        return np.exp(np.interp(np.log(k), np.log(self.k), behind))

    def unstable(self, span: Array) -> Array:
        """The places at which ever shorter waves grow ever faster."""
        rates = np.nan_to_num(self.rates[np.searchsorted(OCTAVES, [16, 20])])
        earlier, last = np.where(rates.real > 1e-3 * abs(rates), rates.real, 0).max((1, 3))
        return self.x[(last * span > 100) & (last > 3 * earlier)]


def relation(x: Array, by_u: Array, by_ut: Array, length: Array, span: Array) -> Dispersion:
    """From the equation's slopes at the places x, for a few members along a first axis."""
    k, shift = 2.0**OCTAVES / length, (1 + 0.37j) / span
    inertia = np.eye(by_u.shape[-2], 1) * by_ut[..., None, :]
    terms = np.stack([by_u + shift * inertia, inertia])[:, None]
    return Dispersion(k, x, exponentials.waves(terms, shift, k[:, None, None], 1e-13))
