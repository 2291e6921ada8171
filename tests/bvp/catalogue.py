"""Problems for `solve_bvp` with closed-form solutions or published values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxlag as jl


class Case(NamedTuple):
    """`exact` is u itself. `values` holds (derivative, field, value at the wall, digits).

    `points` maps x to u there, or to a field and its value.
    """

    equation: Callable
    bc: Any
    options: dict
    exact: Callable | None = None
    values: tuple = ()
    scale: float = 1.0
    points: dict | None = None


def sech(x):
    return 2 * np.exp(-abs(x)) / (1 + np.exp(-2 * abs(x)))


def double_layer(psi, length=1.0):
    return Case(
        lambda x, u: length**2 * u[2] - jnp.sinh(u[0]),
        jl.Dirichlet(psi),
        {},
        lambda x: 4 * np.arctanh(np.tanh(psi / 4) * np.exp(-x / length)),
        ((1, None, -2 * np.sinh(psi / 2) / length, 9),),
        length,
    )


def boundary_layer(convection, pressure, shear, digits):
    """f‴ + convection · f f″ + pressure · (1 − f′²) = 0 with f = x + p + u."""
    return Case(
        lambda x, u, p: u[3] + convection * (x + p + u[0]) * u[2] - pressure * u[1] * (2 + u[1]),
        lambda u, p: [p + u[0], 1 + u[1]],
        {"order": 3, "parameters": 0.0},
        values=((2, None, shear, digits),),
    )


def disk(x, u, p):
    (f, g, h), (df, dg, dh) = u[0], u[1]
    return [
        u[2][0] - f**2 + g**2 - (p + h) * df,
        u[2][1] - 2 * f * g - (p + h) * dg,
        dh + 2 * f,
    ]


def convection(x, u, p):
    """Free convection on a vertical plate at Pr = 0.72, with f = p + u."""
    f, theta = u[:, 0], u[:, 1]
    return [
        f[3] + 3 * (p + f[0]) * f[2] - 2 * f[1] ** 2 + theta[0],
        theta[2] + 3 * 0.72 * (p + f[0]) * theta[1],
    ]


def far_source(centre):
    def exact(x):
        return np.exp(-x) + np.exp(-((x - centre) ** 2))

    def equation(x, u):
        return u[0] - u[2] - (3 - 4 * (x - centre) ** 2) * jnp.exp(-((x - centre) ** 2))

    return Case(equation, jl.Dirichlet(1.0), {}, exact, scale=centre / 10)


BLASIUS = 0.3320573362151963
AIRY_ZERO = special.ai_zeros(1)[0][0]

CONVERGENT = {
    "screened cylinder": Case(
        lambda r, u: u[2] + u[1] / r - u[0],
        jl.Dirichlet(1.0),
        {"start": 1.0},
        lambda r: special.k0(r) / special.k0(1),
        ((1, None, -1.4296253982604018, 9),),
    ),
    "double layer": double_layer(4.0),
    "double layer, a nanometre thick": double_layer(4.0, 1e-9),
    "double layer, 100 km thick": double_layer(-1.0, 1e5),
    "double layer, strong": double_layer(8.0),
    "Blasius": boundary_layer(0.5, 0.0, BLASIUS, 9),
    "Hiemenz": boundary_layer(1.0, 1.0, 1.2325876568, 9),
    "Homann": boundary_layer(2.0, 1.0, 1.3119376939, 9),
    "Falkner-Skan, adverse": boundary_layer(1.0, -0.1, 0.3192697598, 9),
    "Blasius at first order": Case(
        lambda x, u, p: u[1] - jnp.array([u[0, 1], u[0, 2], -(x + p + u[0, 0]) * u[0, 2] / 2]),
        lambda u, p: [p + u[0, 0], 1 + u[0, 1]],
        {"order": (1, 1, 1), "parameters": 0.0},
        values=((0, 2, BLASIUS, 9),),
    ),
    "rotating disk": Case(
        disk,
        lambda u, p: [u[0][0], u[0][1] - 1, p + u[0][2]],
        {"order": (2, 2, 1), "parameters": 0.0},
        values=((1, 0, 0.510232618867, 9), (1, 1, -0.615922014399, 9)),
    ),
    "free convection": Case(
        convection,
        lambda u, p: [p + u[0, 0], u[1, 0], u[0, 1] - 1],
        {"order": (3, 2), "parameters": 0.5},
        values=((2, 0, 0.6760, 3), (1, 1, -0.5046, 3)),
    ),
    "Crane's stretching sheet": Case(
        lambda x, u, p: u[3] + (p + u[0]) * u[2] - u[1] ** 2,
        lambda u, p: [p + u[0], u[1] - 1],
        {"order": 3, "parameters": 0.5},
        lambda x: -np.exp(-x),
    ),
    "Sakiadis": Case(
        lambda x, u, p: u[3] + (p + u[0]) * u[2] / 2,
        lambda u, p: [p + u[0], u[1] - 1],
        {"order": 3, "parameters": 1.0},
        values=((2, None, -0.44374831, 7),),
    ),
    "bright soliton": Case(
        lambda x, u: u[2] - u[0] + u[0] ** 3,
        jl.Neumann(0.0),
        {"guess": lambda x: 1.5 * jnp.exp(-(x**2) / 2)},
        lambda x: np.sqrt(2) * sech(x),
    ),
    "Townes soliton": Case(
        lambda r, u: u[2] + u[1] / r - u[0] + u[0] ** 3,
        jl.Neumann(0.0),
        {"guess": lambda x: 2 / jnp.cosh(x)},
        values=((0, None, 2.2062008646, 9),),
    ),
    "spherical soliton": Case(
        lambda r, u: u[2] + 2 * u[1] / r - u[0] + u[0] ** 3,
        jl.Neumann(0.0),
        {"guess": lambda x: 5.6 / jnp.cosh(2 * x)},
        values=((0, None, 4.33738768, 8),),
    ),
    "Allen-Cahn kink": Case(
        lambda x, u: u[2] + u[0] - u[0] ** 3,
        jl.Dirichlet(0.0),
        {"far_field": 1.0},
        lambda x: np.tanh(x / np.sqrt(2)),
    ),
    "sine-Gordon kink": Case(
        lambda x, u: u[2] - jnp.sin(u[0]),
        jl.Dirichlet(np.pi),
        {"far_field": 2 * np.pi},
        lambda x: 2 * np.pi - 4 * np.arctan(np.exp(-x)),
    ),
    "Kidder's gas flow": Case(
        lambda x, u: u[2] + 2 * x * u[1] / jnp.sqrt(1 - u[0] / 2),
        jl.Dirichlet(1.0),
        {},
        values=((1, None, -1.1917906497, 9),),
    ),
    "Hastings-McLeod": Case(
        lambda x, u: u[2] - x * u[0] - 2 * u[0] ** 3,
        jl.Dirichlet(0.3670615515480784),
        {},
        values=((1, None, -0.2953721054475501, 9),),
    ),
    "logistic decay": Case(
        lambda x, u: u[1] + u[0] * (1 - u[0]),
        jl.Dirichlet(0.5),
        {"order": 1},
        lambda x: special.expit(-x),
    ),
    "no condition at all": Case(
        lambda x, u: u[1] - u[0] + 2 * jnp.exp(-x), lambda u: [], {"order": 1}, lambda x: np.exp(-x)
    ),
    "radiating wall": Case(
        lambda x, u: u[2] - u[0], lambda u: u[1] + 18 - u[0] ** 4, {}, lambda x: 2 * np.exp(-x)
    ),
    "Kawahara soliton": Case(
        lambda x, u: u[4] - u[2] + 36 / 169 * u[0] - u[0] ** 2 / 2,
        lambda u: [u[1], u[3]],
        {"order": 4, "guess": lambda x: 0.6 * jnp.exp(-(x**2) / 30)},
        lambda x: 105 / 169 * sech(x / (2 * np.sqrt(13))) ** 4,
        scale=3.0,
    ),
    "beam on soil": Case(
        lambda x, u: u[4] + 4 * u[0],
        jl.LinearConditions([[0, 0, 1, 0], [0, 0, 0, 1]], [0, 1]),
        {"order": 4},
        lambda x: np.exp(-x) * np.cos(x) / 2,
    ),
    "a level as a parameter": Case(
        lambda x, u, level: u[2] - (x - level) * u[0],
        lambda u, level: [u[0], u[1] - 1],
        {"parameters": 2.0, "guess": lambda x: x * jnp.exp(-(x**2) / 3)},
        lambda x: special.airy(np.minimum(x, 99) + AIRY_ZERO)[0] / special.airy(AIRY_ZERO)[1],
    ),
    "a coefficient that overflows": Case(
        lambda x, u: u[2] - jnp.exp(2 * x) * u[0],
        jl.Dirichlet(1.0),
        {},
        lambda x: special.k0(np.exp(np.minimum(x, 20))) / special.k0(1),
    ),
    "two decaying modes": Case(
        lambda x, u: u[2] + 3 * u[1] + 2 * u[0],
        jl.Dirichlet(1.0, 0.0),
        {},
        lambda x: 2 * np.exp(-x) - np.exp(-2 * x),
    ),
    "fields of unlike sizes": Case(
        lambda x, u: [u[2, 0] - u[0, 0] - 3e-22 * u[0, 1], u[2, 1] - 4 * u[0, 1]],
        jl.Dirichlet([1.0, 1e22]),
        {"order": (2, 2)},
        lambda x: np.stack([np.exp(-2 * x), 1e22 * np.exp(-2 * x)]),
    ),
    "all conditions on one field": Case(
        lambda x, u: [
            u[2, 0] - 3 * u[1, 0] + 2 * u[0, 0] - u[0, 1],
            u[2, 1] + 3 * u[1, 1] + 2 * u[0, 1],
        ],
        lambda u: [u[0, 1] - 6, u[1, 1] + 6],
        {"order": (2, 2)},
        lambda x: np.stack([np.exp(-x), 6 * np.exp(-x)]),
    ),
    "a source 30 lengths out": far_source(30.0),
}


def true_error(case, u):
    """The largest error of each field, relative to its largest |u − far_field|."""
    start = case.options.get("start", 0.0)
    distance = np.concatenate([np.linspace(0, 12, 2401), np.geomspace(1e-14, 1e22, 3600)])
    beside = np.asarray(u.breakpoints)[:, None] * (1 + np.array([-1e-6, 1e-6]))
    x = case.scale * distance
    x = np.append(np.append(-x, x) if start == -np.inf else start + x, beside.clip(start))
    with np.errstate(over="ignore"):
        exact = case.exact(x)
    limit = np.asarray(case.options.get("far_field", 0.0))[..., None]
    return abs(u(x) - exact).max(-1) / abs(exact - limit).max(-1)
