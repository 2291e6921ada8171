"""Problems with exact solutions, each tagged by what makes it hard."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import mpmath
import numpy as np

import jaxlag as jl


class Exponential:
    """c e^(λx) on [a, b), and zero elsewhere. The forcing is the real part."""

    def __init__(self, c, rate, a=0.0, b=math.inf):
        self.c, self.rate, self.a, self.b = c, rate, a, b

    def __call__(self, x):
        inside = (x >= self.a) & (x < self.b)
        return np.where(inside, self.c * np.exp(self.rate * np.where(inside, x, self.a)), 0).real

    def moment(self, k, low, high):
        """∫ e^(ks) f(s) ds from low to high."""
        low, high = max(low, self.a), min(high, self.b)
        if low >= high:
            return 0

        def part(c, rate):
            p = k + mpmath.mpmathify(rate)
            top = 0 if high == math.inf else mpmath.exp(p * high)
            return c * (top - mpmath.exp(p * low)) / p

        return (part(self.c, self.rate) + part(self.c.conjugate(), self.rate.conjugate())) / 2


class Bell:
    """e^(−(x − centre)²)."""

    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return np.exp(-((x - self.centre) ** 2))

    def moment(self, k, low, high):
        factor = mpmath.sqrt(mpmath.pi) / 2 * mpmath.exp(k * self.centre + k * k / 4)
        low, high = low - self.centre - k / 2, high - self.centre - k / 2
        if low.real > 0:
            return factor * (mpmath.erfc(low) - (0 if mpmath.isinf(high) else mpmath.erfc(high)))
        return factor * ((2 if mpmath.isinf(high) else mpmath.erfc(-high)) - mpmath.erfc(-low))


def green_solution(terms, kappa, mu, value, x):
    """The Green's function applied to the terms. `mu` is None for a Dirichlet wall."""
    with mpmath.workdps(90):
        # A nudge far below rounding turns resonance, and κ = 0, into limits.
        k = mpmath.mpmathify(kappa) + mpmath.mpf(10) ** -25
        whole = sum(term.moment(-k, 0, math.inf) for term in terms)
        wall = value if mu is None else (value + whole) / (k + mu)

        def at(x):
            left = sum(term.moment(k, 0, x) for term in terms)
            right = sum(term.moment(-k, x, math.inf) for term in terms)
            free = mpmath.exp(-k * x) * (left - whole) + mpmath.exp(k * x) * right
            return complex(free / (2 * k) + wall * mpmath.exp(-k * x))

        return np.array([at(mpmath.mpf(float(point))) for point in x])


@dataclass
class Case:
    """−u″ + κ²u = f, written at unit scale and then stretched by `scale`."""

    name: str
    smooth: bool
    f: Callable
    exact: Callable
    kappa: complex
    mu: float | None
    value: float
    scale: float
    terms: tuple = ()

    def solve(self, **options):
        length = self.scale
        if self.mu is None:
            bc = jl.Dirichlet(self.value)
        else:
            bc = jl.Robin(self.mu / length, self.value / length)
        gamma = (self.kappa / length) ** 2
        return jl.solve(lambda x: self.f(x / length) / length**2, gamma=gamma, bc=bc, **options)

    def true_error(self, u):
        if not hasattr(self, "values"):
            self.values = self.exact(POINTS)
        return abs(np.asarray(u(POINTS * self.scale)) - self.values).max() / abs(self.values).max()

    def integral_error(self, u):
        """Integrating the equation gives κ² ∫ u = ∫ f − u′(0)."""
        with mpmath.workdps(40):
            k = mpmath.mpmathify(self.kappa)
            total, whole = (sum(t.moment(-s, 0, math.inf) for t in self.terms) for s in (0 * k, k))
            wall = self.value if self.mu is None else (self.value + whole) / (k + self.mu)
            return abs(u.integral() / self.scale / complex((total - whole + k * wall) / k**2) - 1)


POINTS = np.concatenate([np.linspace(0, 40, 161), np.geomspace(1e-5, 1e7, 90)])


def forced(name, terms, kappa, mu=None, value=0.0, scale=1.0, smooth=True):
    def exact(x):
        return green_solution(terms, kappa, mu, value, x)

    return Case(
        name, smooth, lambda x: sum(t(x) for t in terms), exact, kappa, mu, value, scale, terms
    )


def power(h, kappa, mu=None, scale=1.0, wave=0.0):
    """u = cos(wave · x) (1 + x)^(−h)."""

    def f(x):
        y, turn = 1 + x, np.exp(1j * wave * x)
        return ((kappa**2 + wave**2 + 2j * wave * h / y - h * (h + 1) / y**2) * turn).real * y**-h

    def exact(x):
        return np.cos(wave * x) * (1 + x) ** -h

    name = f"power {h}" + " with waves" * bool(wave)
    return Case(name, False, f, exact, kappa, mu, 1.0 if mu is None else h + mu, scale)


DECAY, BELL = [Exponential(1.0, -1.0)], [Bell(0)]
WAVES = [Exponential(-1j, -1 + 3j)]
TENT = [Exponential(math.exp(-2), 1.0, 0, 2), Exponential(math.exp(2), -1.0, 2)]
STEP = [Exponential(1.0, 0.0, 1, 2)]

CASES = [
    *(forced("decay", DECAY, kappa) for kappa in [0, 1e-3, 0.03, 1, 30, 1e3]),
    *(forced("bell", BELL, kappa, mu=0.0) for kappa in [1e-3, 1, 1e3]),
    *(forced("bell", BELL, 0.5, value=0.2, scale=scale) for scale in [1e-9, 1e-4, 1e5]),
    *(forced("waves", WAVES, kappa, scale=scale) for kappa, scale in [(1e-3, 1e-9), (1e3, 1e5)]),
    *(forced("waves", WAVES, kappa, mu=2.0, value=1.0) for kappa in [0, 1e-3, 1, 1e3]),
    forced("waves", WAVES, 1e-3, mu=0.0, scale=1e5),
    forced("fast waves", [Exponential(1.0, -1 + 12j)], 1),
    forced("long waves", [Exponential(1.0, -0.1 + 2j)], 0.3, mu=1.0),
    forced("two scales", [*DECAY, Exponential(100.0, -100.0)], 2),
    *(forced("soft wall", DECAY, 2, mu=mu, value=1.0) for mu in [-1.0, -1.9, -1.999]),
    forced("soft wall", BELL, 1e-3, mu=-9e-4, scale=1e-6),
    *(forced("complex", BELL, kappa, mu=1.0) for kappa in [1 + 1j, 0.05 + 2j, 300 - 400j]),
    *(forced("second hump", [Bell(0), Bell(30)], kappa) for kappa in [1e-3, 1, 1e3]),
    forced("second hump", [Bell(0), Bell(30)], 0.1, mu=-0.05, scale=1e-9),
    forced("unforced", [Exponential(0.0, -1.0)], 1, mu=3.0, value=1.0, scale=1e-7),
    *(forced("kink", TENT, kappa, smooth=False) for kappa in [1e-3, 1, 1e3]),
    forced("kink", TENT, 2, mu=-1.0, scale=3e-9, smooth=False),
    *(forced("step", STEP, kappa, mu=1.0, smooth=False) for kappa in [0, 1, 100]),
    forced("step", STEP, 1 + 2j, scale=math.pi * 1e4, smooth=False),
    forced("cut waves", [Exponential(1.0, -0.1 + 5j, 0, 17.3)], 1, smooth=False),
    *(power(h, 1) for h in [0.75, 1, 2, 4]),
    power(2, 1e-3, scale=1e-9),
    power(1.5, 1e3, mu=-1.0, scale=1e5),
    power(4, 1, wave=2.0),
    power(1, 1, wave=2.0),
]
