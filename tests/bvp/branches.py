"""Branches with closed forms or published values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlag as jl
from tests.modes.catalogue import sech2


class Case(NamedTuple):
    """`miss(s, u)` is 0 along the branch. `last` is the s at which it ends."""

    equation: Callable
    bc: Any
    options: dict
    folds: list
    miss: Callable
    last: float
    end: str = "left the span"

    def follow(self, **options):
        return jl.follow(self.equation, self.bc, **self.options | options)


def decay(x, u, s):
    return u[2] - u[0]


def algebraic(relation, first, span, folds, last, *end):
    """u = a e^(−x), where a and s have this relation."""
    options = {"span": span, "guess": lambda x: first * np.exp(-x)}

    def miss(s, u):
        return relation(np.e * u(1.0), s)

    return Case(decay, lambda u, s: relation(u[0], s), options, folds, miss, last, *end)


def near_crossing(gap):
    """The hyperbola a² − s² = gap², whose other half lies straight ahead."""
    case = algebraic(lambda a, s: (a - 2) ** 2 - s**2 - gap**2, 3.0, (-1, 1), [], 1)
    return case._replace(miss=lambda s, u: u(0.0) - 2 - np.hypot(s, gap))


CUBIC, CUSP = 2 / 27**0.5, 2 * (1e-3 / 3) ** 1.5

CASES = {
    "two folds": algebraic(lambda a, s: a**3 - a - s, -1.5, (-2, 2), [CUBIC, -CUBIC], 2),
    "beside a cusp": algebraic(
        lambda a, s: (a - 3) ** 3 - 1e-3 * (a - 3) - s, 2.0, (-1, 1), [CUSP, -CUSP], 1
    ),
    "closed": algebraic(lambda a, s: a**2 + s**2 - 1, 1.0, (0, 2, -2), [1, -1], 0, "closed"),
    "closed, from its fold": algebraic(
        lambda a, s: (a - 2) ** 2 + s**2 - 1, 2.1, (-1, 2), [-1, 1], -1, "closed"
    ),
    "a gap of 1e-2": near_crossing(1e-2),
    "a gap of 1e-4": near_crossing(1e-4),
    "a crossing": algebraic(lambda a, s: (a - 2) ** 2 - s**2, 3.0, (-1, 1), [], 1)._replace(
        miss=lambda s, u: u(0.0) - 2 + s
    ),
    # u = 3/2 sech²((x + b)/2), and its slope at the wall is −s.
    "a soliton at a wall": Case(
        lambda x, u, s: u[2] - u[0] + u[0] ** 2,
        lambda u, s: u[1] + s,
        {"span": (0, 1e6)},
        [3**-0.5],
        lambda s, u: u(0.0) ** 2 * (1 - 2 * u(0.0) / 3) - s**2,
        0,
    ),
    # With a the largest u, u′² = s u² − u⁴/2 + u⁶/3 vanishes there.
    "a flat-topped soliton on the line": Case(
        lambda x, u, mu, s: u[2] - mu * u[0] + u[0] ** 3 - u[0] ** 5,
        lambda u, mu, s: u[1],
        {
            "span": (1, 12),
            "start": -np.inf,
            "guess": lambda x: 0.35 / np.cosh(x / 4),
            "parameters": 0.06,
            "integrand": lambda x, u, mu, s: u[0] ** 2 / s,
            "integral": 1.0,
        },
        [],
        lambda s, u: u.parameters - 3 / 16 * np.tanh(s / 3**0.5) ** 2,
        12,
    ),
    # u = a sech² x, with a − a² = s.
    "a fold on the line": Case(
        lambda x, u, s: u[2] - (4 - 5 * sech2(x)) * u[0] + u[0] ** 2 + s * sech2(x) ** 2,
        None,
        {"span": (0, 1), "start": -np.inf},
        [0.25],
        lambda s, u: u(0.0) - u(0.0) ** 2 - s,
        0,
    ),
    "a double layer over four decades": Case(
        lambda x, u, s: u[2] - jnp.sinh(u[0]),
        lambda u, s: u[1] + s,
        {"span": (0.01, 100)},
        [],
        lambda s, u: u(0.0) / (2 * np.arcsinh(s / 2)) - 1,
        100,
    ),
    "a front that turns round": Case(
        lambda x, u, c, s: u[2] + c * u[1] + u[0] * (1 - u[0]) * (u[0] - s),
        lambda u, c, s: u[0] - 0.5,
        {"span": (0.1, 0.9), "start": -np.inf, "far_left": 1.0, "parameters": 0.5},
        [],
        lambda s, u: u.parameters - (1 - 2 * s) / 2**0.5,
        0.9,
    ),
}


def falkner_skan(**options):
    return jl.follow(
        lambda x, u, p, b: u[3] + (x + p + u[0]) * u[2] - b * u[1] * (2 + u[1]),
        lambda u, p, b: [p + u[0], 1 + u[1]],
        **{"span": (1.0, -1.0), "order": 3, "parameters": 0.0} | options,
    )


def schrodinger_newton(**options):
    def equation(r, u, mu):
        (psi, phi), laplacian = u[0], u[2] + 2 * u[1] / r
        return -laplacian[0] / 2 + (phi - mu) * psi, laplacian[1] - 4 * np.pi * psi**2

    return jl.solve_bvp(
        equation,
        jl.Neumann(0.0),
        order=(2, 2),
        guess=lambda r: [0.07 * jnp.exp(-(r**2) / 16), -1 / jnp.sqrt(10 + r**2)],
        parameters=-0.15,
        integrand=lambda r, u, mu: 4 * np.pi * (r * u[0, 0]) ** 2,
        **{"integral": 1.0} | options,
    )
