"""Potentials for `eigensolve` whose levels have closed forms or published values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import optimize, special

import jaxlag as jl

WALL, FREE = jl.Dirichlet(0.0), jl.Neumann(0.0)


class Case(NamedTuple):
    potential: Any
    levels: Any
    bc: Any = WALL
    start: float = 0.0
    diffusion: Any = 1.0
    weight: Any = 1.0
    digits: int = 12


def airy_levels(k, derivative=0):
    return np.array([-float(mpmath.airyaizero(j + 1, derivative)) for j in range(k)])


def exponential_wall_level(near):
    """V = e^(2x) has the states K_iν(eˣ), with λ = ν²."""
    return float(mpmath.findroot(lambda nu: mpmath.besselk(1j * nu, 1).real, near)) ** 2


def exponential_well_level(depth, low, high):
    """V = −depth · e^(−x) has the states J_2κ(2 √depth e^(−x/2)), with λ = −κ²."""
    return -(
        optimize.brentq(lambda k: special.jv(2 * k, 2 * depth**0.5), low, high, xtol=1e-15) ** 2
    )


def square_well_level(depth):
    k = optimize.brentq(lambda k: k / np.tan(k) + np.sqrt(depth - k * k), 1.6, 3.1, xtol=1e-15)
    return k * k - depth


def two_wells(centre):
    """Reflectionless wells, whose lowest levels are −1 at the wall and −4 at `centre`."""
    return lambda x: -6 / jnp.cosh(x) ** 2 - 8 / jnp.cosh(2 * (x - centre)) ** 2


j = np.arange(40)

CONVERGENT = {
    "bouncer": Case(lambda x: x, [2.338107410459767, 4.0879494441309706]),
    "bouncer, 40 levels": Case(lambda x: x, airy_levels(40)),
    "bouncer, free wall": Case(lambda x: x, airy_levels(3, 1), FREE),
    "bouncer in micrometres": Case(lambda x: 1e18 * x, 1e12 * airy_levels(3)),
    "bouncer on a raised floor": Case(lambda x: x, 7 + airy_levels(2), start=7.0),
    "hydrogen": Case(lambda r: -2 / r, -1 / (j[:5] + 1) ** 2),
    "hydrogen, 20 levels": Case(lambda r: -2 / r, -1 / (j[:20] + 1) ** 2),
    "hydrogen, f states": Case(lambda r: 12 / r**2 - 2 / r, -1 / (j[:4] + 4) ** 2),
    "hydrogen in metres": Case(lambda r: -4e10 / r, -4e20 / (j[:3] + 1) ** 2),
    "oscillator, odd": Case(lambda x: x**2, 4 * j[:8] + 3),
    "oscillator, even and wide": Case(lambda x: 1e-16 * x**2, 1e-8 * (4 * j[:3] + 1), FREE),
    "oscillator, far from the wall": Case(lambda x: (x - 30) ** 2, 2 * j[:3] + 1),
    "oscillator on a high floor": Case(lambda x: x**2 + 1e6, 1e6 + 4 * j[:2] + 3),
    "quartic": Case(lambda x: x**4, [1.0603620904841829, 7.4556979379867384], FREE),
    "Poschl-Teller": Case(lambda x: -30 / jnp.cosh(x) ** 2, [-25, -9, -1], FREE),
    "Morse": Case(
        lambda x: 100 * (jnp.exp(-2 * x) - 2 * jnp.exp(-x)), -((9.5 - j[:6]) ** 2), start=-4.0
    ),
    "Hulthen": Case(
        lambda r: -10 / jnp.expm1(r), -(((10 - (j[:3] + 1) ** 2) / (2 * j[:3] + 2)) ** 2)
    ),
    # The ground state is exp(−r²/2 − 20/r⁵).
    "a hard core": Case(lambda r: r**2 - 200 / r**5 - 600 / r**7 + 1e4 / r**12, [1]),
    "exponential wall": Case(lambda x: np.exp(2 * x), [exponential_wall_level(3.0)]),
    "exponential well": Case(lambda x: -2 * np.exp(-x), [exponential_well_level(2, 0.01, 1)]),
    "a formula that overflows": Case(
        lambda x: -24 * np.exp(2 * x) / (1 + np.exp(2 * x)) ** 2, [-1]
    ),
    "an attractive wall alone": Case(0.0, [-9], jl.Robin(-3.0, 0.0)),
    "Robin wall": Case(lambda x: x**2 - 2 * x + 5, [5], jl.Robin(1.0, 0.0)),
    "a deeper well 25 widths out": Case(
        lambda x: -6 / jnp.cosh(x) ** 2 - 6 / jnp.cosh(x - 25) ** 2, [-4]
    ),
}
