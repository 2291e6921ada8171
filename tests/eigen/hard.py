"""Sturm–Liouville problems that need pieces, p and w, or the whole line.

Numbered ones are from Pryce's test set (1993). Others have closed forms, or are the roots of a
matching condition in special functions.
"""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxlag as jl
from tests.eigen.catalogue import FREE, Case, airy_levels, j, square_well_level, two_wells

LINE = {"bc": None, "start": -np.inf}


def roots(function, low, high, count):
    x = np.linspace(low, high, 4000)
    changes = np.flatnonzero(np.diff(np.sign(function(x))))[:count]
    return np.array([optimize.brentq(function, x[i], x[i + 1], xtol=1e-15) for i in changes])


def sinc_levels(potential, count, half_width, points=300):
    """By the sinc method on a uniform grid, which is spectral for a smooth, confining V."""
    x, h = np.linspace(-half_width, half_width, points, retstep=True)
    apart = np.subtract.outer(*[np.arange(points)] * 2)
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3) / h**2
    return np.linalg.eigvalsh(kinetic + np.diag(potential(x)))[:count]


def double_well(gap):
    return lambda x: (x**2 - gap**2) ** 2


def hydrogen(c, k):
    return Case(lambda r: c / r**2 - 2 / r, -1 / (j[:k] + 0.5 + np.sqrt(c + 0.25)) ** 2)


def oscillator(c, k=3, start=0.0):
    levels = 4 * j[:k] + 2 + 2 * np.sqrt(c + 0.25)
    return Case(lambda r: (r - start) ** 2 + c / (r - start) ** 2, levels, start=start)


def two_masses(energy):
    """p = 1 and V = −30 up to x = 1, and p = 4 and V = 0 beyond."""
    k = np.sqrt(energy + 30)
    return k * np.cos(k) + 2 * np.sqrt(-energy) * np.sin(k)


def fibre(beta):
    """A core of radius 1 in which V = −40, for the modes of order 0."""
    inside, outside = np.sqrt(40 + beta), np.sqrt(-beta)
    return inside * special.j1(inside) * special.k0(outside) - outside * special.k1(
        outside
    ) * special.j0(inside)


def woods_saxon(r, xp=jnp):
    t = xp.exp((r - 7) / 0.6)
    return -50 * (1 - 5 * t / (3 * (1 + t))) / (1 + t)


def radius(r):
    return r


def gaussian(x):
    return jnp.exp(-(x**2))


HARD = {
    "hydrogen in the plane": hydrogen(-0.25, 3),
    "hydrogen in the plane, m = 1": hydrogen(0.75, 3),
    "hydrogen just above the critical c": hydrogen(-0.2499, 2),
    "Kratzer": hydrogen(30.7, 4),
    "oscillator in the plane": oscillator(-0.25),
    "the same at a wall that has moved": oscillator(-0.25, start=0.7),
    "spiked oscillator": oscillator(0.1),
    "a step": Case(
        lambda x: jnp.where(x < 1, 0.0, 1000.0),
        [2.318395959214, 20.86156907944, 57.92605716857, 113.4652969624, 187.4013408782],
        FREE,
    ),
    "Pryce 33": Case(
        lambda x: x**4 + x**3 / 2 - 7 * x**2,
        [
            -12.25879885358,
            -6.045687523772,
            -5.286858859182,
            -0.6469218409762,
            0.6903906926225,
            4.052353847135,
        ],
        **LINE,
    ),
    "Pryce 35": Case(
        lambda x: 9 * jnp.exp(-2 * x) - 18 * jnp.exp(-x), [-6.25, -2.25, -0.25], **LINE
    ),
    "a radial oscillator": Case(lambda r: r**3, [2, 6, 10], FREE, diffusion=radius, weight=radius),
    "the same with m = 2": Case(
        lambda r: r**3 + 4 / r, [6, 10, 14], diffusion=radius, weight=radius
    ),
    "hydrogen's R(r)": Case(
        lambda r: -2 * r, -1 / (j[:3] + 1) ** 2, FREE, diffusion=jnp.square, weight=jnp.square
    ),
    "a deep Morse well": Case(
        lambda x: 3906.25 * (1 - jnp.exp(2.3237 - x)) ** 2, 3906.25 - (62 - np.arange(60)) ** 2
    ),
    "a level at -1e-8": Case(
        lambda x: 3.5001**2 * (jnp.exp(-2 * (x - 5)) - 2 * jnp.exp(-(x - 5))),
        -((3.0001 - j[:4]) ** 2),
        digits=9,
    ),
    "square well": Case(lambda x: jnp.where(x < 1, -10.0, 0.0), [square_well_level(10)]),
    "hard wall": Case(lambda x: jnp.where(x < 1, 0.0, np.inf), (np.pi * (j[:3] + 1)) ** 2),
    "a box away from the wall": Case(
        lambda x: jnp.where((x > 2) & (x < 3), 0.0, np.inf), (np.pi * (j[:2] + 1)) ** 2
    ),
    "a box with walls of 1e14": Case(
        lambda x: jnp.where((x > 2) & (x < 3), 0.0, 1e14), (np.pi * (j[:2] + 1) / (1 + 2e-7)) ** 2
    ),
    "barely bound": Case(lambda x: -1.001 * 2.001 / jnp.cosh(x) ** 2, [-1e-6]),
    "a sharper well 25 widths out": Case(two_wells(25.0), [-4, -1]),
    "a deeper well 300 widths out": Case(two_wells(300.0), [-4, -1]),
    "a narrow well between the nodes": Case(
        lambda x: -6 / jnp.cosh(x) ** 2 - 2e4 / jnp.cosh(100 * (x - 20)) ** 2, [-1e4]
    ),
    "an oscillator 3,000 widths out": Case(lambda x: (x - 3000) ** 2, 2 * j[:3] + 1),
    "a kink": Case(lambda x: abs(x - 1.7), np.sort([*airy_levels(2), *airy_levels(2, 1)]), **LINE),
    "oscillator on the line": Case(lambda x: (x + 3) ** 2, 2 * j[:10] + 1, **LINE),
    "Poschl-Teller on the line": Case(
        lambda x: -20 / jnp.cosh(x - 1) ** 2, [-16, -9, -4, -1], **LINE
    ),
    "Rosen-Morse": Case(
        lambda x: -20 / jnp.cosh(x) ** 2 + 4 * jnp.tanh(x),
        -((4 - j[:3]) ** 2) - 4 / (4 - j[:3]) ** 2,
        **LINE,
    ),
    "double well": Case(double_well(2.0), sinc_levels(double_well(2.0), 4, 5), **LINE),
    "deep double well": Case(double_well(4.0), sinc_levels(double_well(4.0), 4, 7), **LINE),
    "a well on the line with jumps": Case(
        lambda x: jnp.where(abs(x + 0.3) < 1, -10.0, 0.0),
        roots(
            lambda e: (
                (2 * e + 10) * np.sin(2 * np.sqrt(e + 10))
                - 2 * np.sqrt(-e * (e + 10)) * np.cos(2 * np.sqrt(e + 10))
            ),
            -9.9,
            -1e-6,
            3,
        ),
        **LINE,
    ),
    "a jump in the mass": Case(
        lambda x: jnp.where(x < 1, -30.0, 0.0),
        roots(two_masses, -29.9, -1e-3, 2),
        diffusion=lambda x: jnp.where(x < 1, 1.0, 4.0),
    ),
    "an optical fibre": Case(
        lambda r: jnp.where(r < 1, -40 * r, 0.0),
        roots(fibre, -39.9, -1e-3, 2),
        FREE,
        diffusion=radius,
        weight=radius,
    ),
    "Woods-Saxon": Case(woods_saxon, [-49.457788728, -48.148430420, -46.290753954], digits=10),
    "Eckart": Case(
        lambda r: 0.3125 / jnp.sinh(r) ** 2 - 20 / jnp.tanh(r),
        -((1.25 + j[:2]) ** 2) - 100 / (1.25 + j[:2]) ** 2,
    ),
    "a formula that cancels at the wall": Case(
        lambda r: 1.25 * jnp.exp(-2 * r) / (1 - jnp.exp(-2 * r)) ** 2 - 42 / jnp.cosh(r) ** 2,
        -((4.75 - 2 * j[:3]) ** 2),
    ),
    "Sturmians": Case(1.0, 2 * j[:3] + 2, weight=lambda r: 1 / r),
    "a weight that decays": Case(
        1.0, (j[:3] + 1) * (j[:3] + 2), **LINE, weight=lambda x: jnp.cosh(x) ** -2.0
    ),
    "a string that thins out": Case(
        0.0, special.jn_zeros(0, 3) ** 2 / 4, weight=lambda x: jnp.exp(-x)
    ),
    "Hermite's equation": Case(0.0, [2, 6, 10], diffusion=gaussian, weight=gaussian),
    "a stiffening rod": Case(
        lambda x: jnp.exp(2 * x) * (x**2 - 1),
        [3, 7],
        diffusion=lambda x: jnp.exp(2 * x),
        weight=lambda x: jnp.exp(2 * x),
    ),
    "a diffusion like a root": Case(
        lambda x: x**2.5, [2.5, 6.5], diffusion=jnp.sqrt, weight=jnp.sqrt
    ),
    # The ground state is x exp(−2x^(3/2)/3).
    "a root in the potential": Case(lambda x: x - 2.5 / jnp.sqrt(x) + 1, [1]),
    "heavy and stiff": Case(lambda x: 8 * x**2, 4 / 5 * (4 * j[:2] + 3), diffusion=2.0, weight=5.0),
    "a Robin wall on a stiff rod": Case(0.0, [-18], jl.Robin(-3.0, 0.0), diffusion=2.0),
    "170 levels": Case(jnp.square, 4 * np.arange(170) + 3),
}


def layers(seed):
    """Random layers of constant p, V and w. Prüfer's angle counts the levels below an energy."""
    rng = np.random.default_rng(seed)
    widths = 10 ** rng.uniform(-1.3, 0.7, rng.integers(1, 5))
    v = rng.choice([-1, -1, 1], len(widths)) * 10 ** rng.uniform(0, 3, len(widths))
    v, mu = np.append(v, rng.choice([1e4, 1e6])), rng.choice([0, -1.5, 2])
    p, w = np.exp(rng.normal(size=(2, len(v))) / 2)

    def below(energy):
        u, flux, count, squares = 1.0, mu * p[0], 0, (v - energy * w) / p
        for width, square, own in zip(widths, squares, p, strict=False):
            rate = np.sqrt(abs(square))
            pair = np.array([u, flux / own / rate]) / np.hypot(u, flux / own / rate)
            if square < 0:
                turns, angle = divmod(np.arctan2(*pair) % np.pi + rate * width, np.pi)
                pair = np.sin(angle), np.cos(angle)
            else:
                pair = pair + np.tanh(rate * width) * pair[::-1]
                turns = pair[0] * u < 0
            u, flux, count = pair[0], pair[1] * own * rate, count + turns
        return count + (u * (flux + p[-1] * np.sqrt(squares[-1]) * u) < 0)

    def stepped(values):
        return lambda x: values[np.searchsorted(np.cumsum(widths), x)]

    top = 0.999 * v[-1] / w[-1]
    levels = [
        optimize.bisect(lambda e, i: below(e) - i - 0.5, -1e6, top, i, xtol=1e-15)
        for i in range(int(min(below(top), 1 + seed % 4)))
    ]
    return Case(stepped(v), levels, jl.Robin(mu, 0.0), diffusion=stepped(p), weight=stepped(w))
