"""Telling the discrete eigenvalues from those that only stand for the continuum."""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt.scaling import RESOLVED
from jaxlag._base import linalg
from jaxlag._base.arrays import Array, matmul, namespace, or_one, product
from jaxlag._base.precision import epsilon
from jaxlag._modes.equation import Eigenproblem
from jaxlag._modes.pencil import ASIDE, Mode, Pencil, values
from jaxlag._problems.equation import lower
from jaxlag._reader import probe

LATE = 0.1
"""A resolved mode is discrete if it is below this share of its peak on the outer nodes."""

CLEAR = 20.0
"""A mode is discrete too if each solution far out changes by this exponent over the reach."""

FAR = 2.0 ** np.array([10, 5, 0, -1, -2])
"""The equation's limit is read at the first of these multiples of the reach where it is finite."""

SPARE = 8
"""A basis reports this many more than k eigenvalues, for the other bases to agree with."""

WELLS = -6, 10
"""The octaves about the reach in which wells are looked for."""


class Candidates(NamedTuple):
    """The k closest modes. Those that are not `discrete` only fill the list, at its end."""

    modes: Mode
    discrete: Array
    distance: Array
    """From `near`, and infinite for one that is not discrete."""
    tail: Array
    """About the error of each."""
    smoothest: Array
    """The least of that among all the discrete modes, however far from `near`."""
    resolved: Array
    """The closest eigenvalues of resolved modes, a few more than k of them, and then NaN."""


def closest(problem: Eigenproblem, pencil: Pencil, far: Array, near: Array, k: int) -> Candidates:
    """The k discrete modes closest to `near`. `far` holds the terms at the `FAR` points."""
    xp, rounding = namespace(pencil, near), epsilon(problem.dtype)
    lam, z = pencil.spectrum(near, rounding)
    c = pencil.series(z)
    u = abs(matmul(c, values(pencil.n, pencil.beta.dtype)[1:].T)).max(-2)
    local = u[:, -(pencil.n // 4 + 1) :].max(-1) < LATE * u.max(-1)
    (splits, clear), tail = _limit(problem, far, lam, pencil), _tail_share(abs(c).max(-2))
    isolated = xp.isfinite(lam) & ~_are_crowded(problem, lam, near)
    discrete = ((local & (tail < RESOLVED)) | clear) & splits & isolated
    distance, tail = (xp.where(discrete, a, np.inf) for a in (abs(lam - near), tail))
    best = xp.lexsort((rank(lam, near, rounding), ~discrete))[:k]
    modes, resolved = Mode(lam[best], z[best]), xp.where(tail < RESOLVED, lam, np.nan)
    resolved = resolved[xp.argsort(abs(resolved - near))[: k + SPARE]]
    return Candidates(modes, discrete[best], distance[best], tail[best], tail.min(), resolved)


def _are_crowded(problem: Eigenproblem, lam: Array, near: Array) -> Array:
    """Whether more eigenvalues coincide than the equation has solutions.

    A basis whose scale is far from the problem's sees only a point of the continuum. Rounding then
    picks the eigenvectors, and may pick smooth ones.
    """
    blur = epsilon(problem.dtype) ** 0.75 * (abs(lam) + abs(near))
    return (abs(lam[:, None] - lam) <= blur[:, None]).sum(-1) > sum(problem.orders)


def _tail_share(c: Array) -> Array:
    """The largest of the last quarter of the coefficients, over the largest of all."""
    return abs(c[..., -max(c.shape[-1] // 4, 2) :]).max(-1) / abs(c).max(-1)


def rank(lam: Array, near: Array, rounding: float) -> Array:
    """The distance, less a little for the upper one of a conjugate pair, which so comes first."""
    return abs(lam - near) - rounding**0.5 * ((lam - near) * np.conj(ASIDE)).real


def unseen_well(problem: Eigenproblem, lams: Array, n: int, beta: Array) -> Array:
    """The first distance at which a solution oscillates where the basis cannot, or infinity.

    Modes of their own may live there. A λ for which it oscillates all the way out is left aside.
    """
    xp = namespace(lams, beta)
    density = probe.DENSITY if xp is np else probe.TRACED_DENSITY // 2
    t = (4 * n * np.exp2(np.arange(*WELLS, 1 / density))).astype(beta.dtype)
    a, b = problem.inside(t / beta)
    s = _exponents(problem, a - lams[:, None, None, None, None] * b, beta)
    waves = xp.where((abs(s.real) < abs(s.imag) / 100) & (abs(s) < n * n), abs(s), 0).max(-1)
    lost = xp.where(t < 3 * n, waves * np.sqrt(t / n) > 0.8, waves * t > 1)
    return xp.where(lost & ~lost[:, -1:], t / beta, np.inf).min()


def _limit(problem: Eigenproblem, far: Array, lam: Array, pencil: Pencil) -> tuple[Array, Array]:
    """Whether as many of the limit's solutions may decay as there are conditions, and are `CLEAR`.

    If the counts differ, every λ nearby is an eigenvalue or none is, however well a mode decays.
    """
    a, b = far[:, (abs(far) < np.finfo(problem.dtype).max ** 0.5).all((0, 2, 3, 4)).argmax()]
    s = _exponents(problem, a - lam[:, None, None, None] * b, pencil.beta)
    # Very slow and very fast solutions have no sure sign.
    sure = abs(s.real) > 8 * epsilon(problem.dtype) ** 0.25 * (0.25 + abs(s) ** 2)
    decaying, growing = ((sure & (sign * s.real > 0)).sum(-1) for sign in (-1, 1))
    splits = (decaying <= problem.conditions) & (growing <= s.shape[-1] - problem.conditions)
    return splits, (4 * pencil.n * abs(s.real) > CLEAR).all(-1)


def _exponents(problem: Eigenproblem, terms: Array, beta: Array) -> Array:
    """The s of the solutions e^(sβx) of the equation with these terms frozen, or else 0.

    In first order it is E v′ = G v. The values 1/(s − `ASIDE`) exist even if E is singular.
    """
    xp, orders, (ks, fields) = namespace(terms), np.array(problem.orders), lower(problem.orders)
    top, rounding = ks == orders[fields] - 1, epsilon(problem.dtype)
    terms = terms * xp.stack([beta**k for k in range(terms.shape[-2])])[:, None]
    rows = (terms / or_one(abs(terms).max((-1, -2), keepdims=True)))[..., fields, :, :]
    known = xp.isfinite(rows).all((-1, -2, -3))[..., None]
    rows = xp.where(known[..., None, None], rows, 0)
    shift, identity = (np.eye(len(ks), k=k, dtype=beta.dtype) for k in (1, 0))
    g = xp.where(top[:, None], -rows[..., ks, fields], shift)
    e = xp.where(top[:, None], rows[..., ks + 1, fields] * top, identity)
    inverses = linalg.eigvals(product(linalg.inv(g - ASIDE * e + rounding**2 * identity), e))
    return xp.where(known, ASIDE + 1 / xp.where(inverses == 0, rounding, inverses), 0)
