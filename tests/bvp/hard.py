"""Problems that one series cannot hold, or that lie on the whole line or are complex.

The bounces' values come from shooting with Taylor series in mpmath, at 45 digits.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxlag as jl
from tests.bvp.catalogue import Case, double_layer, far_source, sech

ONE, LINE = jl.Dirichlet(1.0), {"start": -np.inf}
RADIUS_42 = {38.0: 0.953826333213367, 42.0: 0.5533342929488322, 46.0: 0.06902073655897887}
RADIUS_106 = {102.0: 0.9447217669349959, 106.0: 0.5030610152352052, 110.0: 0.05656682961392542}


def thomas_fermi(x, u):
    return u[2] - abs(u[0]) ** 1.5 / jnp.sqrt(x)


def skyrmion(r, u):
    bend = jnp.sin(u[0]) ** 2
    twist = jnp.sin(2 * u[0]) * (u[1] ** 2 - 1 - bend / r**2)
    return (r**2 + 2 * bend) * u[2] + 2 * r * u[1] + twist


def bounce(barrier, radius, points, **options):
    return Case(
        lambda r, u: u[2] + 3 * u[1] / r - u[0] * (u[0] - barrier) * (u[0] - 1),
        jl.Neumann(0.0),
        {"guess": lambda r: (1 - np.tanh((r - radius) / np.sqrt(8))) / 2} | options,
        points=points,
    )


def nagumo(threshold):
    return lambda x, u, c: u[2] + c * u[1] + u[0] * (1 - u[0]) * (u[0] - threshold)


def monopole(r, u):
    """'t Hooft and Polyakov's, in the limit of Prasad and Sommerfield."""
    (k, h), (_, dh) = u[0], u[1]
    return [u[2, 0] - k * (k**2 - 1) / r**2 - h**2 * k, u[2, 1] + 2 * dh / r - 2 * k**2 * h / r**2]


def monopole_fields(r):
    r = np.maximum(r, 1e-300)
    small = np.minimum(r, 0.01)
    series = small / 3 - small**3 / 45 + 2 * small**5 / 945
    return np.stack([r * sech(r) / np.tanh(r), np.where(r < 0.01, series, 1 / np.tanh(r) - 1 / r)])


def two_layers(x):
    near = np.minimum(x, 1)
    inside = np.cosh(1 - near) + 2 * np.sinh(1 - near)
    return inside * np.exp((near - x) / 2) / (np.cosh(1) + 2 * np.sinh(1))


def thin_layer(x):
    return (np.exp(-x) - np.exp(-1e6 * x)) / (1 - 1e-12)


ON_A_HALF_LINE = {
    "Thomas-Fermi atom": Case(thomas_fermi, ONE, {}, values=((1, None, -1.588071022611375, 9),)),
    "Skyrmion": Case(skyrmion, jl.Dirichlet(np.pi), {}, values=((1, None, -2.0075282227, 9),)),
    "charged sphere": Case(lambda r, u: u[2] + 2 * u[1] / r, ONE, {"start": 1.0}, lambda r: 1 / r),
    "vacuum bounce": Case(
        lambda r, u: u[2] + 3 * u[1] / r - u[0] + 1.5 * u[0] ** 2 - 0.45 * u[0] ** 3,
        jl.Neumann(0.0),
        {"guess": lambda r: 1.206 * (1 - np.tanh((r - 10) / 2))},
        points={0.0: 2.411869295083, 10.0: 1.778023097479},
    ),
    "Ekman layer": Case(lambda x, u: 2j * u[0] - u[2], ONE, {}, lambda x: np.exp(-(1 + 1j) * x)),
    "bounce of radius 42": bounce(0.45, 42.3, RADIUS_42),
    "bounce of radius 42, at a given beta": bounce(0.45, 42.3, RADIUS_42, beta=8.0),
    "bounce of radius 106": bounce(0.48, 106.0, RADIUS_106),
    "Lane-Emden, index 5": Case(
        lambda r, u: u[2] + 2 * u[1] / r + u[0] ** 5,
        jl.Dirichlet(1.0, 0.0),
        {},
        lambda r: (1 + r**2 / 3) ** -0.5,
    ),
    "Ginzburg-Landau vortex": Case(
        lambda r, u: u[2] + u[1] / r - u[0] / r**2 + u[0] * (1 - u[0] ** 2),
        jl.Dirichlet(0.0),
        {"far_field": 1.0},
        values=((1, None, 0.5831894958603, 10),),
    ),
    "monopole": Case(
        monopole,
        jl.Dirichlet([1.0, 0.0]),
        {"order": (2, 2), "far_field": np.array([0.0, 1.0])},
        monopole_fields,
    ),
    "Belavin-Polyakov texture": Case(
        lambda r, u: u[2] + u[1] / r - jnp.sin(2 * u[0]) / (2 * r**2),
        jl.Dirichlet(np.pi / 3),
        {"start": 1.0},
        lambda r: 2 * np.arctan(3**-0.5 / r),
    ),
    "Emden-Fowler": Case(lambda x, u: u[2] - 6 * u[0] ** 2, ONE, {}, lambda x: (1 + x) ** -2.0),
    "second-order kinetics": Case(
        lambda x, u: u[1] + u[0] ** 2, ONE, {"order": 1}, lambda x: 1 / (1 + x)
    ),
    "scattering length": Case(
        lambda r, u, a: u[2] + (r - a + u[0]) / (1 + r) ** 4,
        lambda u, a: u[0] - a,
        {"parameters": 0.0},
        lambda r: (
            (1 + r) * -2 * np.sin(0.5 / (1 + r)) ** 2
            + (1 - np.sinc(1 / np.pi / (1 + r))) / np.tan(1)
        ),
    ),
    "Stokes flow past a sphere": Case(
        lambda r, u: u[4] + 8 * u[3] / r + 8 * u[2] / r**2 - 8 * u[1] / r**3,
        jl.Dirichlet(1.0, 0.0),
        {"order": 4, "start": 1.0},
        lambda r: 1.5 / r - 0.5 / r**3,
    ),
    "a sphere's field and its slope": Case(
        lambda r, u: [u[1, 0] - u[0, 1], u[1, 1] + 2 * u[0, 1] / r],
        lambda u: u[0, 0] - 1,
        {"order": (1, 1), "start": 1.0},
        lambda r: np.stack([1 / r, -1 / r**2]),
    ),
    "decay like a square root": Case(
        lambda r, u: u[2] + 1.5 * u[1] / r, ONE, {"start": 1.0}, lambda r: r**-0.5
    ),
    "a source that decays like a power": Case(
        lambda x, u: u[0] - u[2] - (1 + x) ** -2.0 + 6 * (1 + x) ** -4.0,
        ONE,
        {},
        lambda x: (1 + x) ** -2.0,
    ),
    "a wall layer a million times thinner": Case(
        lambda x, u: 1e-12 * u[2] - u[0] + jnp.exp(-x), jl.Dirichlet(0.0), {}, thin_layer
    ),
    "the same as a system of first order": Case(
        lambda x, u: [1e-6 * u[1, 0] - u[0, 1], 1e-6 * u[1, 1] - u[0, 0] + jnp.exp(-x)],
        lambda u: u[0, 0],
        {"order": (1, 1)},
        lambda x: np.stack([thin_layer(x), (np.exp(-1e6 * x) - 1e-6 * np.exp(-x)) / (1 - 1e-12)]),
    ),
    "a layer of suction": Case(
        lambda x, u: 1e-6 * u[2] + u[1] + (1 - 1e-6) * jnp.exp(-x),
        jl.Dirichlet(0.0),
        {},
        lambda x: np.exp(-x) - np.exp(-1e6 * x),
    ),
    "double layer at 28 thermal volts": double_layer(28.0)._replace(
        exact=lambda x: 2 * np.log1p(2 / np.expm1(x + 2 * np.arctanh(np.exp(-14))))
    ),
    "two layers": Case(
        lambda x, u: [jnp.where(x < 1, 1, 4) * u[1, 0] - u[0, 1], u[1, 1] - u[0, 0]],
        lambda u: u[0, 0] - 1,
        {"order": (1, 1)},
        points={1.0: (0, two_layers(1.0)), 3.0: (0, two_layers(3.0))},
    ),
    "a jump in the source": Case(
        lambda x, u: u[0] - u[2] - jnp.where(x < 1, 1.0, 0.0),
        jl.Neumann(0.0),
        {},
        lambda x: np.where(x < 1, 1 - np.cosh(np.minimum(x, 1)) / np.e, np.sinh(1) * np.exp(-x)),
    ),
    "a jump with a layer on each side": Case(
        lambda x, u: u[0] - 1e-10 * u[2] - jnp.where(x < np.pi, 1.0, 0.0),
        ONE,
        {},
        lambda x: (x < np.pi) + np.where(x < np.pi, -0.5, 0.5) * np.exp(-1e5 * abs(x - np.pi)),
    ),
    "a root at the wall": Case(
        lambda x, u: u[1] + u[0] - jnp.exp(-x) / (2 * jnp.sqrt(x)),
        jl.Dirichlet(0.0),
        {"order": 1},
        lambda x: np.sqrt(x) * np.exp(-x),
    ),
    "a Bessel function of order one third": Case(
        lambda x, u: u[2] + u[1] / (3 * x) - u[0],
        ONE,
        {},
        lambda x: special.kv(1 / 3, x + 1e-300) * np.cbrt(4 * (x + 1e-300)) / special.gamma(1 / 3),
    ),
    "a faint hump": Case(
        lambda x, u: (
            133 * u[0]
            - u[2]
            - 133 * (jnp.exp(-3 * x) * jnp.cos(3 * x) + 0.006 * jnp.exp(-((x - 25) ** 2)))
        ),
        ONE,
        {},
        points={25.0: 0.006 * np.sqrt(133 * np.pi) / 2 * special.erfcx(np.sqrt(133) / 2)},
    ),
    "a fainter hump farther out": Case(
        lambda x, u: u[2] - u[0] - 3e-6 * (4 * (x - 117) ** 2 - 3) * jnp.exp(-((x - 117) ** 2)),
        ONE,
        {},
        points={117.0: 3e-6, 1.0: np.exp(-1)},
    ),
    "a source 3,000 lengths out": far_source(3000.0),
    "a moving soliton": Case(
        lambda x, u: u[2] - 2j * u[1] - 2 * u[0] + 2 * abs(u[0]) ** 2 * u[0],
        jl.Dirichlet(np.exp(1j) * sech(1.0)),
        {"start": 1.0},
        lambda x: np.exp(1j * x) * sech(x),
    ),
}

ON_THE_WHOLE_LINE = {
    "Nagumo front": Case(
        nagumo(0.3),
        lambda u, c: u[0] - 0.5,
        LINE | {"far_left": 1.0, "parameters": 0.0},
        lambda x: special.expit(-x / np.sqrt(2)),
    ),
    "sliding soliton": Case(
        lambda x, u: u[2] - u[0] + 2 * u[0] ** 3,
        jl.Neumann(0.0),
        LINE | {"guess": lambda x: np.exp(-(x**2))},
        sech,
    ),
    "soliton pinned by its flank": Case(
        lambda x, u: u[2] - u[0] + 2 * u[0] ** 3,
        jl.Dirichlet(sech(3.0)),
        LINE | {"guess": lambda x: sech(x - 3.1)},
        lambda x: sech(x - 3),
    ),
    "Gardner's algebraic soliton": Case(
        lambda x, u: u[2] - 6 * u[0] ** 2 + 8 * u[0] ** 3,
        jl.Neumann(0.0),
        LINE | {"guess": lambda x: 1.1 / (1 + x**2)},
        lambda x: 1 / (1 + x**2),
    ),
    "Burgers' shock": Case(
        lambda x, u: u[2] / 2 - u[0] * u[1],
        jl.Dirichlet(0.0),
        LINE | {"far_left": 1.0, "far_field": -1.0},
        lambda x: -np.tanh(x),
    ),
    "Fisher's wave": Case(
        lambda x, u: u[2] + 5 / np.sqrt(6) * u[1] + u[0] * (1 - u[0]),
        jl.Dirichlet(0.25),
        LINE | {"far_left": 1.0},
        lambda x: special.expit(-x / np.sqrt(6)) ** 2,
    ),
    "Bickley's jet": Case(
        lambda x, u: u[3] + u[0] * u[2] + u[1] ** 2,
        jl.Dirichlet(0.0),
        LINE | {"order": 3, "far_left": -1.0, "far_field": 1.0},
        lambda x: np.tanh(x / 2),
    ),
    "a heated stretch": Case(
        lambda x, u: u[0] - u[2] - jnp.where((x > -3) & (x < 0.7), 1.0, 0.0),
        None,
        LINE,
        lambda x: (
            (np.sign(x + 3) * -np.expm1(-abs(x + 3)) + np.sign(x - 0.7) * np.expm1(-abs(x - 0.7)))
            / 2
        ),
    ),
    "a chirped pulse": Case(
        lambda x, u: u[2] - (1 + 1j) ** 2 * u[0] + (1 + 1j) * (2 + 1j) * abs(u[0]) ** 2 * u[0],
        jl.Dirichlet(1.0 + 0j, 0.0),
        LINE | {"guess": lambda x: np.exp(-(1 + 1j) * x**2 / (1 + abs(x)))},
        lambda x: (sech(x) + 1e-300) ** (1 + 1j),
    ),
}

MESHED = ON_A_HALF_LINE | ON_THE_WHOLE_LINE
