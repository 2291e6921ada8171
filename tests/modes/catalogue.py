"""Problems for `eigenmodes`, with closed forms or published values, closest to `near` first."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlag as jl
from tests.eigen.catalogue import (
    FREE,
    WALL,
    airy_levels,
    exponential_wall_level,
    square_well_level,
    two_wells,
)

j = np.arange(30)


class Case(NamedTuple):
    equation: Any
    values: Any
    bc: Any = None
    order: Any = 2
    near: complex = 0.0
    digits: int = 13
    which: str = "near"

    def solve(self, **options):
        options = {"k": len(self.values), "near": self.near, "order": self.order} | options
        options = {"which": self.which, "start": 0.0 if self.bc else -np.inf} | options
        return jl.eigenmodes(self.equation, self.bc, **options)


def schrodinger(potential):
    return lambda x, u, lam: -u[2] + (potential(x) - lam) * u[0]


def sech2(x):
    return 1 / jnp.cosh(x) ** 2


def blasius(stretch=0.5):
    """f − x − p, for f‴ + stretch · f f″ = 0."""
    return jl.solve_bvp(
        lambda x, u, p: u[3] + stretch * (x + p + u[0]) * u[2],
        lambda u, p: [p + u[0], 1 + u[1]],
        order=3,
        parameters=0.0,
    )


def orr_sommerfeld(base, alpha=0.179, reynolds=580.0):
    def equation(x, u, c):
        flow, bend = 1 + base.derivative()(x), base.derivative(3)(x)
        viscous = u[4] - 2 * alpha**2 * u[2] + alpha**4 * u[0]
        return viscous - 1j * alpha * reynolds * (
            (flow - c) * (u[2] - alpha**2 * u[0]) - bend * u[0]
        )

    return equation


def nagumo(x, u, lam):
    """About the front 1/(1 + e^(x/√2)). Its drift bends the continuum into two parabolas."""
    front = 1 / (1 + jnp.exp(x / 2**0.5))
    return u[2] + 0.2 * 2**0.5 * u[1] + (-3 * front**2 + 2.6 * front - 0.3 - lam) * u[0]


def dirac(x, u, lam):
    mass = 3 * jnp.tanh(x)
    return u[1, 1] + mass * u[0, 1] - lam * u[0, 0], -u[1, 0] + mass * u[0, 0] - lam * u[0, 1]


def coupled(matrix, units=1.0):
    """Oscillators with the levels 4j + 3, each plus an eigenvalue of the matrix."""
    matrix = np.array(matrix) * np.array([[1, 1 / units], [units, 1]])
    return lambda x, u, lam: -u[2] + (x**2 - lam) * u[0] + matrix @ u[0]


def squared_oscillator(x, u, lam):
    return u[4] - 2 * x**2 * u[2] - 4 * x * u[1] + (x**4 - 2 - lam) * u[0]


def first_order(x, u, lam):
    return u[1, 1] + (lam - x**2) * u[0, 0], u[1, 0] - u[0, 1]


def mixed_orders(x, u, lam):
    """The first field never decays by itself, and takes no condition."""
    return u[1, 0] - u[0, 0] + u[0, 1], -u[2, 1] + (x**2 - lam) * u[0, 1]


def damped_string(x, u, lam):
    """λ² + λ + 4j + 3 = 0."""
    return lam * u[0, 0] - u[0, 1], (lam + 1) * u[0, 1] - u[2, 0] + x**2 * u[0, 0]


LAYER = blasius()

CASES = {
    "oscillator": Case(schrodinger(jnp.square), 4 * j[:3] + 3, WALL),
    "30 levels": Case(schrodinger(jnp.square), 4 * j + 1, FREE),
    "levels near 100": Case(schrodinger(jnp.square), [99, 103, 95], WALL, near=100.0),
    "one level near 300": Case(schrodinger(jnp.square), [299], WALL, near=300.0),
    "a steep wall": Case(
        schrodinger(lambda x: jnp.exp(2 * x)), [exponential_wall_level(3.0)], WALL
    ),
    "near is an eigenvalue": Case(schrodinger(jnp.square), [3, 7], WALL, near=3.0),
    "in micrometres": Case(schrodinger(lambda x: 1e18 * x), 1e12 * airy_levels(2), WALL),
    "hydrogen": Case(schrodinger(lambda r: -2 / r), -1 / (j[:3] + 1) ** 2, WALL, near=-1.0),
    "a regular centre": Case(
        lambda r, u, lam: -u[2] - u[1] / r + (r**2 - lam) * u[0], 4 * j[:2] + 2, FREE
    ),
    "beside the continuum": Case(schrodinger(lambda x: -20 * sech2(x)), [-1, -4, -9, -16]),
    "weakly bound": Case(schrodinger(lambda x: -1.1 * 2.1 * sech2(x)), [-0.01, -1.21]),
    "off centre": Case(schrodinger(lambda x: (x - 8) ** 2), [1, 3]),
    "Morse, which overflows": Case(
        schrodinger(lambda x: 9 * jnp.exp(-2 * x) - 18 * jnp.exp(-x)), [-6.25, -2.25], near=-7.0
    ),
    "complex oscillator": Case(schrodinger(lambda x: 1j * x**2), 1j**0.5 * (2 * j[:5] + 1)),
    "complex Airy": Case(schrodinger(lambda x: 1j * x), 1j ** (2 / 3) * airy_levels(3), WALL),
    # Bender and Boettcher (1998).
    "PT-symmetric cubic": Case(
        schrodinger(lambda x: 1j * x**3),
        [1.156267071988, 4.109228752810, 7.562273854979],
        digits=11,
    ),
    "complex Scarf": Case(
        schrodinger(lambda x: -7 * sech2(x) + 5j * jnp.tanh(x) / jnp.cosh(x)), [-1, -4], near=-2.4
    ),
    "drift": Case(lambda x, u, lam: -u[2] + 4 * u[1] + (x**2 - lam) * u[0], 2 * j[:3] + 5),
    "drift beside a continuum": Case(
        lambda x, u, lam: -u[2] - 2 * u[1] + (-20 * sech2(x) - lam) * u[0], [-3, -8], near=-1.0
    ),
    "Fokker-Planck": Case(lambda x, u, lam: u[2] + x * u[1] + (1 - lam) * u[0], -j[:3]),
    "Nagumo front": Case(nagumo, [0]),
    "a complex near": Case(
        lambda x, u, lam: u[2] + (2 * sech2(x) - lam) * u[0], [1], near=0.8 + 0.3j
    ),
    "the eigenvalue at the wall": Case(
        lambda x, u, lam: u[2] - 4 * u[0], [2j], lambda u, lam: 1j * u[1] + lam * u[0]
    ),
    "order 4": Case(squared_oscillator, (2 * j[:3] + 1) ** 2, order=4),
    "Dirac": Case(dirac, [5**0.5, 8**0.5], order=(1, 1), near=2.0),
    "a conjugate pair": Case(coupled([[0, 1], [-4, 0]]), [3 + 2j, 3 - 2j, 7 + 2j], WALL, (2, 2)),
    "fields in other units": Case(coupled([[0, 1], [1, 0]], 1e7), [2, 4, 6], WALL, (2, 2)),
    "a double eigenvalue": Case(coupled([[0, 0], [0, 0]]), [3, 3, 7, 7], WALL, (2, 2)),
    "as a system of order 1": Case(first_order, [3, 7, 11], lambda u: u[0, 0], (1, 1)),
    "the same on the line": Case(first_order, [1, 3, 5], order=(1, 1)),
    "mixed orders": Case(mixed_orders, [3, 7], lambda u: u[0, 1], (1, 2)),
    "quadratic in the eigenvalue": Case(
        damped_string, -0.5 + 1j * np.sqrt([2.75, 6.75]), lambda u: u[0, 0], (2, 1), 2j
    ),
    "Orr-Sommerfeld": Case(
        orr_sommerfeld(LAYER), [0.36412286 + 0.00795972j], jl.Dirichlet(0, 0), 4, 0.36, digits=7
    ),
}


def well(depth, width=1.0, centre=0.0):
    """Its levels are −(depth − j)² / width², for each j < depth."""
    return lambda x: -depth * (depth + 1) / width**2 * sech2((x - centre) / width)


def sommerfeld(n, charge=92, c=137.035999037):
    """The level n s₁/₂ of Dirac's equation, less the rest energy."""
    defect = 1 - np.sqrt(1 - (charge / c) ** 2)
    return c * c / np.sqrt(1 + (charge / c / (n - defect)) ** 2) - c * c


def uranium(r, u, energy, charge=92, c=137.035999037):
    (p, q), (dp, dq), kinetic = *u, (energy + charge / r) / c
    return dp - p / r - (kinetic + 2 * c) * q, dq + q / r + kinetic * p


def spatial_wave(x, u, alpha, reynolds=998.0, omega=0.1122):
    flow, bend = 1 + THIN_LAYER.derivative()(x), THIN_LAYER.derivative(3)(x)
    inviscid = (alpha * flow - omega) * (u[2] - alpha**2 * u[0]) - alpha * bend * u[0]
    return u[4] - 2 * alpha**2 * u[2] + alpha**4 * u[0] - 1j * reynolds * inviscid


RAY = np.exp(2j)


def black_hole(x, u, omega):
    """For ψ = f^(−iω) u, on r = 1 + x · RAY."""
    r = 1 + x * RAY
    f, slope, bend = 1 - 1 / r, u[1] / RAY, u[2] / RAY**2
    potential = omega**2 * (1 + 1 / r) * (1 + 1 / r**2) + (2j * omega - 1) / r**3
    return f * bend + (1 - 2j * omega) / r**2 * slope + potential * u[0]


def horizon(u, omega):
    return (1 - 2j * omega) * u[1] / RAY + (4 * omega**2 + 2j * omega - 1) * u[0]


THIN_LAYER = blasius(1.7207876575205**2 / 2)

CASES |= {
    "a pulse": Case(
        lambda x, u, lam: u[2] - u[0] + 3 * sech2(x / 2) * u[0] - lam * u[0],
        [1.25, 0, -0.75],
        which="LR",
    ),
    "barely bound": Case(
        lambda x, u, lam: u[2] + (6.1 * sech2(x) - lam) * u[0], [(6.35**0.5 - 2.5) ** 2], FREE
    ),
    "bound by 1e-6": Case(schrodinger(well(2.001)), [-1e-6, -(1.001**2)]),
    "a jump": Case(schrodinger(lambda x: -10.0 * (x < 1)), [square_well_level(10)], WALL, near=-5),
    "a far well": Case(schrodinger(two_wells(25.0)), [-4], WALL, near=-5.0),
    "a very far well": Case(schrodinger(two_wells(300.0)), [-4], WALL, near=-5.0),
    "a narrow well, far out": Case(schrodinger(well(1, 0.01, 40.0)), [-1e4], WALL, near=-1.0),
    "a thin mode at the wall": Case(
        lambda x, u, lam: u[2] + (1e-20 * sech2(x) - lam) * u[0],
        [1e8],
        jl.Robin(-1e4, 0),
        which="LR",
    ),
    "a singular wall": Case(schrodinger(lambda r: r**2 + 0.39 / r**2), [3.6, 7.6], WALL),
    "Fokker-Planck, off centre": Case(
        lambda x, u, lam: u[2] + (x - 6) * u[1] + (1 - lam) * u[0], -j[:3], which="LR"
    ),
    "Fokker-Planck at a wall": Case(
        lambda x, u, lam: u[2] + x * u[1] + (1 - lam) * u[0], -2 * j[:3], FREE, which="LR"
    ),
    "the highest of a complex well": Case(
        schrodinger(lambda x: -1j * x**2), 1j**-0.5 * (2 * j[:2] + 1), which="LI"
    ),
    "a damped string": Case(
        lambda x, u, lam: (lam**2 + lam + x**2) * u[0] - u[2],
        -0.5 + 1j * np.sqrt([2.75, 6.75]),
        WALL,
        near=2j,
    ),
    "uranium": Case(uranium, sommerfeld(j[1:3]), lambda u: u[0, 0], (1, 1), -5000.0),
    "spatial Orr-Sommerfeld": Case(
        spatial_wave, [0.3085914424 - 0.0057084207j], jl.Dirichlet(0, 0), 4, 0.3, digits=9
    ),
    # By Leaver's continued fraction.
    "Schwarzschild": Case(
        black_hole, [0.220909878161 - 0.209791434174j], horizon, near=0.2 - 0.2j, digits=11
    ),
}
