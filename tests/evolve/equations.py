"""Problems with closed forms that are written as an `equation`, or lie on the whole line."""

import jax.numpy as jnp
import numpy as np
from scipy.special import airy, erfc, voigt_profile

import jaxlag as jl
from tests.evolve.catalogue import COLD, HOT, SEALED, case, gaussian, step_response

WHOLE = {"start": -np.inf}


def sech(x):
    return 2 * jnp.exp(-abs(x)) / (1 + jnp.exp(-2 * abs(x)))


def rows(*fields):
    """The solution of a system, from that of each field."""
    return lambda t, x: np.stack(np.broadcast_arrays(*(f(t, x) for f in fields)))


def posed(exact, t, equation, **options):
    """A problem that takes its start from its solution."""
    return case(lambda x: exact(0.0, x), t, exact, equation=equation, **options)


def breather(t, x):
    x = np.clip(x, -100, 100)
    top = np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x)
    return 4 * np.exp(0.5j * t) * top / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))


def solitons(t, x):
    """Two of them, which meet at t = 0.4."""
    t, x = t - 0.4, np.clip(x, -80, 80)
    top = 3 + 4 * np.cosh(2 * x - 8 * t) + np.cosh(4 * x - 64 * t)
    return 12 * top / (3 * np.cosh(x - 28 * t) + np.cosh(3 * x - 36 * t)) ** 2


def pluck(x):
    return np.exp(-2 * (x - 5) ** 2) - np.exp(-2 * (x + 5) ** 2)


def pluck_slope(x):
    return 4 * (x + 5) * np.exp(-2 * (x + 5) ** 2) - 4 * (x - 5) * np.exp(-2 * (x - 5) ** 2)


def dispersed(t, x):
    """u_t + u_xxx = 0 from e^(−x²/4)."""
    x = np.clip(x, -150, 30)
    z = (x + 1 / (3 * t)) / (3 * t) ** (1 / 3)
    scale = 2 * np.sqrt(np.pi) / (3 * t) ** (1 / 3)
    return scale * np.exp(x / (3 * t) + 2 / (27 * t * t)) * airy(z)[0]


def beam(t, x):
    """A damped wave of u_t + u_xxxx = 0, with the frequency 2."""
    return np.exp(2j * t + (-2j) ** 0.25 * -x).real


def beam_speed(t, x):
    spread = 4 + 4j * t
    return (1j * (4 * x * x / spread**2 - 2 / spread) * gaussian(1j * t, x, 0.0, 2.0)).real


def exchange(t, x, sign):
    """Two species that trade at the rate 1e6."""
    return gaussian(t, x) * (1 + sign * np.exp(-2e6 * t)) / 2


def logistic(t, start):
    return start / (start + (1 - start) * np.exp(-t))


def kdv(t, x, u, ut):
    return ut + 6 * u[0] * u[1] + u[3]


def nls(t, x, u, ut):
    return 1j * ut + u[2] / 2 + abs(u[0]) ** 2 * u[0]


def string(t, x, u, ut):
    return [ut[0] - u[0, 1], ut[1] - u[2, 0]]


def heat(t, x, u, ut):
    return ut - u[2]


def clamped(t):
    rate = -((-2j) ** 0.25)
    return jl.Dirichlet(jnp.cos(2 * t), (rate * jnp.exp(2j * t)).real)


EQUATIONS = {
    "a slow start": case(
        lambda x: 1 / (1 + x * x),
        [0.1, 1.0],
        lambda t, x: np.pi * voigt_profile(x, np.sqrt(2 * t), 1),
        **WHOLE,
    ),
    "a breather": posed(breather, [np.pi / 4, np.pi / 2], nls, **WHOLE),
    "two solitons": posed(solitons, [0.4, 0.8], kdv, order=3, **WHOLE),
    "a string": case(
        [pluck, 0.0],
        [3.0, 7.0],
        rows(
            lambda t, x: (pluck(x + t) + pluck(x - t)) / 2,
            lambda t, x: (pluck_slope(x + t) - pluck_slope(x - t)) / 2,
        ),
        equation=string,
        order=(2, 0),
        bc=COLD,
    ),
    "a wall that is hot": case(0.0, [0.1, 1.0], step_response, equation=heat, bc=HOT),
    "a constraint": case(
        [lambda x: gaussian(0, x), 0.0],
        [0.0, 0.5, 2.0],
        rows(gaussian, lambda t, x: gaussian(t, x) ** 2),
        equation=lambda t, x, u, ut: [
            ut[0] - u[2, 0] + u[0, 1] - u[0, 0] ** 2,
            u[0, 1] - u[0, 0] ** 2,
        ],
        order=(2, 0),
        bc=SEALED,
    ),
    "a long wave": case(
        [lambda x: 1.5 * sech(x / 12**0.5) ** 2, 0.0],
        [1.0, 3.0],
        rows(
            lambda t, x: 1.5 * sech((x - 1.5 * t) / 12**0.5) ** 2,
            lambda t, x: (
                4.5
                / 12**0.5
                * sech((x - 1.5 * t) / 12**0.5) ** 2
                * np.tanh((x - 1.5 * t) / 12**0.5)
            ),
        ),
        equation=lambda t, x, u, ut: [ut[0] - u[0, 1], u[0, 1] - u[2, 1] + (1 + u[0, 0]) * u[1, 0]],
        order=(1, 2),
        **WHOLE,
    ),
    "a fourth order": posed(beam, [0.5, 2.0], lambda t, x, u, ut: ut + u[4], order=4, bc=clamped),
    "a struck beam": posed(
        rows(lambda t, x: gaussian(1j * t, x, 0.0, 2.0).real, beam_speed),
        [0.5, 1.5],
        lambda t, x, u, ut: [ut[0] - u[0, 1], ut[1] + u[4, 0]],
        order=(4, 0),
        **WHOLE,
    ),
    "a stiff system": case(
        [lambda x: gaussian(0, x), 0.0],
        [1e-6, 1.0],
        rows(lambda t, x: exchange(t, x, 1), lambda t, x: exchange(t, x, -1)),
        equation=lambda t, x, u, ut: ut - u[2] + 1e6 * (u[0] - u[0, ::-1]),
        order=(2, 2),
        bc=SEALED,
    ),
    "dispersion": case(
        lambda x: np.exp(-x * x / 4),
        [0.3, 0.6],
        dispersed,
        equation=lambda t, x, u, ut: ut + u[3],
        order=3,
        **WHOLE,
    ),
    "no derivative": posed(
        lambda t, x: logistic(t, 0.2 + 0.5 * np.exp(-x * x)),
        [1.0, 3.0],
        lambda t, x, u, ut: ut - u[0] * (1 - u[0]),
        order=0,
        far_field=0.2,
    ),
    "an outflow": posed(
        lambda t, x: np.exp(-((x + t - 3) ** 2)), [1.0, 3.0], lambda t, x, u, ut: ut - u[1], order=1
    ),
    "an inflow": posed(
        lambda t, x: np.exp(-((x - t + 2) ** 2)),
        [2.0, 6.0],
        lambda t, x, u, ut: ut + u[1],
        order=1,
        bc=lambda t: jl.Dirichlet(jnp.exp(-((2 - t) ** 2))),
    ),
    "sound": posed(
        rows(
            lambda t, x: gaussian(0, x - t) + gaussian(0, x + t, 1.0),
            lambda t, x: gaussian(0, x - t) - gaussian(0, x + t, 1.0),
        ),
        4.0,
        lambda t, x, u, ut: ut + u[1, ::-1],
        order=(1, 1),
        **WHOLE,
    ),
    "a front on the whole line": posed(
        lambda t, x: 1 - np.tanh(x - t),
        [1.0, 5.0],
        lambda t, x, u, ut: ut + u[0] * u[1] - u[2] / 2,
        far_left=2.0,
        **WHOLE,
    ),
    "a wall that radiates": posed(
        lambda t, x: np.exp(t - x),
        1.0,
        heat,
        bc=lambda t, u: u[1] - u[0] ** 4 * jnp.exp(-3 * t) + 2 * jnp.exp(t),
    ),
    "a sphere's centre": posed(
        lambda t, x: gaussian(t, x) / (1 + 4 * t),
        [0.5, 10.0],
        lambda t, x, u, ut: ut - u[2] - 2 * u[1] / x,
        bc=SEALED,
    ),
    "a diffusion that depends on u": posed(
        lambda t, x: np.log1p(3 * gaussian(t, x)),
        [0.2, 2.0],
        lambda t, x, u, ut: jnp.exp(u[0]) * (ut - u[2] - u[1] ** 2),
        bc=SEALED,
    ),
    "a far field that decays": case(
        1.0,
        [0.5, 2.0],
        lambda t, x: np.exp(-2 * t) * (1 - erfc(x / (2 * np.sqrt(t)))),
        gamma=2.0,
        bc=COLD,
        far_field=1.0,
    ),
    "a late pulse": case(
        0.0,
        3600.0,
        lambda t, x: (
            step_response(t, x) + 100 * (step_response(t - 2000, x) - step_response(t - 2001, x))
        ),
        bc=lambda t: jl.Dirichlet(1 + 100.0 * (t > 2000) * (t < 2001)),
    ),
}
