"""Problems in time with closed forms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erf, erfc, erfcx, voigt_profile

import jaxlag as jl

COLD, HOT, SEALED = jl.Dirichlet(0.0), jl.Dirichlet(1.0), jl.Neumann(0.0)


class Case(NamedTuple):
    """`exact` takes t and x. The times broadcast as a column."""

    u0: object
    t: object
    exact: Callable
    options: dict

    def solve(self, **options):
        heat = {} if {"operator", "equation"} & set(self.options) else {"gamma": 0.0}
        return jl.evolve(self.u0, self.t, **heat | self.options | options)

    def errors(self, u):
        """For each member, relative to its own size."""
        x, start = np.append(0, np.geomspace(1e-6, 3e4, 4000)), self.options.get("start", 0.0)
        x = np.append(-x[::-1], x) if start == -np.inf else start + x
        with np.errstate(all="ignore"):
            exact = np.nan_to_num(self.exact(np.asarray(self.t, float)[..., None], x))
        far = np.where(x < 0, exact[..., :1], exact[..., -1:]) if start < -1e9 else exact[..., -1:]
        size = abs(exact - far).max(-1)
        return abs(u(x) - exact).max(-1) / size


def case(u0, t, exact, **options):
    return Case(u0, t, exact, options)


def along(exact, t, **options):
    """A problem that takes its start and its wall value from its solution."""
    wall = options.get("start", 0.0)
    options.setdefault("bc", lambda t: jl.Dirichlet(exact(t, wall)))
    return Case(lambda x: exact(0.0, x), t, exact, options)


def step_response(t, x):
    return (t > 0) * erfc(x / (2 * np.sqrt(np.maximum(t, 1e-300))))


def ramp_response(t, x):
    t = np.maximum(t, 1e-100)
    return (t + x * x / 2) * step_response(t, x) - x * np.sqrt(t / np.pi) * np.exp(-x * x / (4 * t))


def cooling(t, x, mu):
    """−u′ + μu = μ on a cold solid."""
    z = x / (2 * np.sqrt(t))
    return erfc(z) - np.exp(-z * z) * erfcx(z + mu * np.sqrt(t))


def solute(t, x, speed, rate=0.0):
    """Ogata and Banks's solution, with a decay."""
    w, root = np.sqrt(speed**2 + 4 * rate), 2 * np.sqrt(t)
    back = np.exp((speed + w) * x / 2 - ((x + w * t) / root) ** 2) * erfcx((x + w * t) / root)
    return (np.exp((speed - w) * x / 2) * erfc((x - w * t) / root) + back) / 2


def gaussian(t, x, centre=0.0, width=1.0):
    spread = width**2 + 4 * t
    return width / spread**0.5 * np.exp(-((x - centre) ** 2) / spread)


def odd(f, *args):
    return lambda t, x: f(t, x, *args) - f(t, -x, *args)


def box(t, x, left, right):
    return (erf((x - left) / (2 * np.sqrt(t))) - erf((x - right) / (2 * np.sqrt(t)))) / 2


def burgers(t, x):
    return 1 - jnp.tanh(x - t)


def fisher(t, x):
    return (1 + jnp.exp(x / 6**0.5 - 5 * t / 6)) ** -2


def shaken(t, x):
    return jnp.exp(-(1.5**0.5) * x) * jnp.sin(3 * t - 1.5**0.5 * x)


def packet(t, x):
    return x * jnp.exp(-(x**2) / (4 * (1 + 1j * t))) / (1 + 1j * t) ** 1.5


def advect(t, x, u):
    return -u[0] * u[1]


def inflow(t, x):
    """Burgers' u = −2φ′/φ, where −φ′ = φ/2 at the wall and φ starts at 1."""
    z, root = x / (2 * np.sqrt(t)), np.sqrt(t)
    layer = np.exp(-z * z) * erfcx(z - root / 2)
    return layer / (erf(z) + layer)


def made(
    exact, t, a=lambda x: 1.0, b=lambda x: 0.0, c=lambda x: 0.0, term=lambda u: 0.0, **options
):
    """The source that gives this solution, beside a nonlinear term."""
    slope = jax.jacfwd(exact, 1)

    def forcing(t, x, u):
        diffused = jax.jacfwd(lambda x: a(x) * slope(t, x))(x)
        left = jax.jacfwd(exact)(t, x) - diffused + b(x) * slope(t, x) + c(x) * exact(t, x)
        return left + term(u[0]) - term(exact(t, x))

    return along(
        exact,
        t,
        forcing=forcing,
        operator=jl.Transport(diffusion=a, drift=b, reaction=c),
        **options,
    )


VISCOUS, FREE = jl.Transport(diffusion=0.5), jl.Transport(diffusion=1j)

EXACT_IN_TIME = {
    "hot wall": case(0.0, [0.1, 1.0], step_response, bc=HOT),
    "free packet": case(lambda x: packet(0.0, x), [0.0, 0.5, 2.0], packet, operator=FREE, bc=COLD),
    "a flux": case(
        0.0,
        2.0,
        lambda t, x: 2 * np.sqrt(t / np.pi) * np.exp(-x * x / 4 / t) - x * step_response(t, x),
        bc=jl.Neumann(-1.0),
    ),
    "convection": case(0.0, [0.2, 3.0], lambda t, x: cooling(t, x, 2.0), bc=jl.Robin(2.0, 2.0)),
    "fierce convection": case(0.0, 1.0, lambda t, x: cooling(t, x, 1e5), bc=jl.Robin(1e5, 1e5)),
    "general condition": case(
        0.0, 1.0, lambda t, x: cooling(t, x, 2.0), bc=jl.LinearConditions([[4, -2]], [4])
    ),
    "a solute": case(
        0.0,
        [0.5, 2.0],
        lambda t, x: solute(t, x, 3.0, 0.4),
        operator=jl.Transport(drift=3.0, reaction=0.4),
        bc=HOT,
    ),
    "a fast solute": case(
        0.0, 1.0, lambda t, x: solute(t, x, 30.0), operator=jl.Transport(drift=30.0), bc=HOT
    ),
    "a steady fin": case(0.0, 1e4, lambda t, x: np.exp(-2 * x) + 0 * t, gamma=4.0, bc=HOT),
    "frost in SI units": case(
        283.0,
        [3600.0, 86400.0],
        lambda t, x: 283 - 20 * step_response(7e-7 * t, x - 2),
        operator=jl.Elliptic(0.0, 7e-7),
        bc=jl.Dirichlet(263.0),
        far_field=283.0,
        start=2.0,
    ),
    "five decades": case(0.0, [1e-4, 1e-2, 1.0, 10.0], step_response, bc=HOT),
    "a box": case(lambda x: 1.0 * (x > 1) * (x < np.e), [0.1, 1.0], odd(box, 1.0, np.e), bc=COLD),
    "a spike": case(lambda x: gaussian(0, x, 2.0, 0.02), 1.0, odd(gaussian, 2.0, 0.02), bc=COLD),
    "a far hump": case(lambda x: gaussian(0, x, 30.0), [0.0, 5.0], odd(gaussian, 30.0), bc=COLD),
    "a deep decay": case(
        lambda x: np.exp(-x * x),
        10.0,
        lambda t, x: gaussian(t, x) * np.exp(-9 * t),
        gamma=9.0,
        bc=SEALED,
    ),
    "growth": case(
        lambda x: np.exp(-x * x),
        4.0,
        lambda t, x: gaussian(t, x) * np.exp(2 * t),
        gamma=-2.0,
        bc=SEALED,
    ),
    "a moving packet": case(
        lambda x: np.exp(-((x - 12) ** 2) / 4 - 2j * x),
        [1.0, 5.0],
        odd(lambda t, x: np.exp(-2j * x - 4j * t) * gaussian(1j * t, x + 4 * t, 12.0, 2.0)),
        operator=FREE,
        bc=COLD,
    ),
    "a trapped packet": case(
        lambda x: (x + x**3) * np.exp(-x * x / 2),
        [1.0, 10.0],
        lambda t, x: (
            (2.5 * x * np.exp(-3j * t) + (x**3 - 1.5 * x) * np.exp(-7j * t)) * np.exp(-x * x / 2)
        ),
        operator=jl.Transport(diffusion=1j, reaction=lambda x: 1j * x * x),
        bc=COLD,
    ),
    "a diffusion that vanishes": case(
        lambda x: np.exp(-x),
        [0.5, 2.0],
        lambda t, x: np.exp(-x / (1 + t)) / (1 + t),
        operator=jl.Transport(diffusion=lambda x: x),
        bc=SEALED,
    ),
    "a well with a far field": case(
        lambda x: 1 + np.exp(-x * x),
        3.0,
        lambda t, x: 1 + np.exp(-x * x) + 0 * t,
        far_field=1.0,
        operator=jl.Transport(reaction=lambda x: (4 * x * x - 2) / (1 + jnp.exp(x * x))),
        bc=SEALED,
    ),
}

STEPPED = {
    "oscillating wall": along(shaken, [0.5, 1.0, 7.0]),
    "Burgers": along(burgers, [0.5, 1.0], operator=VISCOUS, forcing=advect),
    "Fisher": along(fisher, [1.0, 4.0], forcing=lambda t, x, u: u[0] * (1 - u[0])),
    "Burgers from rest": case(0.0, 1.0, inflow, bc=HOT, forcing=advect),
    "a wall that jumps": case(
        0.0,
        [0.3, 1.0],
        lambda t, x: step_response(t, x) - step_response(t - 1 / np.pi, x),
        bc=lambda t: jl.Dirichlet(1.0 * (t < 1 / np.pi)),
    ),
    "a brief pulse": case(
        0.0,
        1.0,
        lambda t, x: step_response(t - 0.61, x) - step_response(t - 0.613, x),
        bc=lambda t: jl.Dirichlet(1.0 * (t > 0.61) * (t < 0.613)),
    ),
    "a ramp": case(
        0.0,
        2.0,
        lambda t, x: ramp_response(t, x) - ramp_response(t - 0.7, x),
        bc=lambda t: jl.Dirichlet(jnp.minimum(t, 0.7)),
    ),
    "a root in time": case(
        0.0,
        2.0,
        lambda t, x: (
            np.sqrt(t) * np.exp(-x * x / 4 / t) - x * np.sqrt(np.pi) / 2 * step_response(t, x)
        ),
        bc=lambda t: jl.Dirichlet(jnp.sqrt(t)),
    ),
    "a soliton": along(
        lambda t, x: jnp.exp(1j * t) / jnp.cosh(x),
        [1.0, 3.0],
        operator=FREE,
        bc=SEALED,
        forcing=lambda t, x, u: 2j * abs(u[0]) ** 2 * u[0],
    ),
    "Nagumo's front": along(
        lambda t, x: 1 - 1 / (1 + jnp.exp((x + 0.2 * 2**0.5 * t) / 2**0.5)),
        2.0,
        far_field=1.0,
        start=-3.0,
        forcing=lambda t, x, u: u[0] * (1 - u[0]) * (u[0] - 0.3),
    ),
    "a tracer in a flow": along(
        lambda t, x: jnp.exp(5j * t + (1 - (1 + 5j) ** 0.5) * x).real,
        2.0,
        operator=jl.Transport(drift=2.0),
    ),
    "a coefficient at the wall that moves": along(
        lambda t, x: jnp.exp(4 * t - 2 * x),
        1.0,
        bc=lambda t: jl.Robin(1 + jnp.sin(3 * t), (3 + jnp.sin(3 * t)) * jnp.exp(4 * t)),
    ),
    "a stiff forcing": made(
        lambda t, x: (2 + jnp.sin(t)) / jnp.cosh(x - 1), 0.05, term=lambda u: -30 * u**3
    ),
    "a medium that varies": made(
        lambda t, x: jnp.cos(t + x) * jnp.exp(-x * x / 4),
        [0.5, 2.0],
        lambda x: 1 + jnp.exp(-x),
        jnp.tanh,
        lambda x: 1j / (1 + x),
        jnp.square,
    ),
    "a far source": case(
        0.0,
        1.0,
        lambda t, x: t * gaussian(t, x, 20.0),
        bc=COLD,
        forcing=lambda t, x, u: jnp.exp(-((x - 20) ** 2) / (1 + 4 * t)) / jnp.sqrt(1 + 4 * t),
    ),
    "a source that is switched off": case(
        0.0,
        1.0,
        lambda t, x: 0.37 * gaussian(t, x),
        bc=SEALED,
        forcing=lambda t, x, u: (t < 0.37) * jnp.exp(-x * x / (1 + 4 * t)) / jnp.sqrt(1 + 4 * t),
    ),
}


def layers(t, x):
    """A hot wall on a layer of diffusion 1 and depth 1, with a diffusion of 4 beyond: by images."""
    k = np.arange(40)[:, None, None]
    r = (1 / 3) ** k
    inside = r * (step_response(t, 2 * k + x) - step_response(t, 2 * k + 2 - x) / 3)
    return np.where(x < 1, inside, r * 2 / 3 * step_response(t, 2 * k + 1 + (x - 1) / 2)).sum(0)


ON_PIECES = {
    "a power law": case(
        lambda x: 1 / (1 + x * x),
        [0.1, 1.0],
        lambda t, x: np.pi * voigt_profile(x, np.sqrt(2 * t), 1),
        bc=SEALED,
    ),
    "two layers": case(
        0.0,
        [0.5, 1.0],
        layers,
        bc=HOT,
        operator=jl.Transport(diffusion=lambda x: 1 + 3.0 * (x > 1)),
    ),
    "fourteen decades": case(0.0, [1e-10, 1.0, 1e4], step_response, bc=HOT),
    "a faint hump far out": case(
        lambda x: np.exp(-x * x) + 0.03 * gaussian(0, x, 5e3, 30.0),
        1.0,
        lambda t, x: gaussian(t, x) + 0.03 * gaussian(t, x, 5e3, 30.0),
        bc=SEALED,
    ),
    "a front that runs far": along(burgers, [1.0, 30.0], operator=VISCOUS, forcing=advect),
    "a heated slab": case(
        0.0,
        1.0,
        lambda t, x: np.where(
            x < 1,
            t - (ramp_response(t, abs(1 - x)) + ramp_response(t, 1 + x)) / 2,
            (ramp_response(t, abs(x - 1)) - ramp_response(t, x + 1)) / 2,
        ),
        bc=SEALED,
        forcing=lambda t, x, u: 1.0 * (x < 1),
    ),
}

HARD = {
    "a pulse that is carried away": case(
        lambda x: gaussian(0, x, 8.0),
        [0.01, 1.0],
        lambda t, x: gaussian(t, x - 3000 * t, 8.0),
        bc=COLD,
        operator=jl.Transport(drift=3000.0),
    ),
    "a box of waves": case(
        lambda x: 1.0 * (x < 1),
        0.5,
        lambda t, x: (
            (erf((x + 1) / (2 * np.sqrt(1j * t))) - erf((x - 1) / (2 * np.sqrt(1j * t)))) / 2
        ),
        bc=SEALED,
        operator=FREE,
    ),
}
