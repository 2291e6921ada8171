"""Right answers that owe nothing to jaxlag: mpmath, extended precision and closed forms."""

import functools

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.linalg import eigvalsh_tridiagonal


def laguerre(k, alpha, t, damped=False):
    """L_k^α(t) from its power series, with enough digits to survive the cancellation."""
    # The terms add up to about e^(2√(kt)) at most.
    with mpmath.workdps(60 + min(k, int(np.sqrt(k * abs(float(t)))))):
        t, alpha = mpmath.mpf(float(t)), mpmath.mpf(float(alpha))
        term = total = (-t) ** k / mpmath.factorial(k)
        if t == 0:
            return float(mpmath.rf(alpha + 1, k) / mpmath.factorial(k))
        for j in range(k, 0, -1):
            term *= (alpha + j) * j / ((k - j + 1) * -t)
            total += term
        return float(total * mpmath.exp(-t / 2) if damped else total)


def functions(n, t):
    """l_0 … l_n at α = 0 by the three-term recurrence, in extended precision."""
    t = np.asarray(t, np.longdouble)
    rows = [0 * t, np.exp(-t / 2)]
    for k in range(n):
        rows.append(((2 * k + 1 - t) * rows[-1] - k * rows[-2]) / (k + 1))
    return np.array(rows[1:])


@functools.cache
def gauss(m):
    """Gauss–Laguerre nodes and scaled weights, in extended precision."""
    t = eigvalsh_tridiagonal(2.0 * np.arange(m) + 1, np.arange(1.0, m)).astype(np.longdouble)
    for _ in range(2):
        *_, before, last = functions(m, t)
        t = t - t * last / (m * (last - before))
    return t, 1 / (functions(m - 1, t) ** 2).sum(0)


def dense_galerkin(f, gamma, n, beta, *, value=None, mu=None, eta=None):
    """The coefficients in l_k of the Galerkin solution, by quadrature and a dense solve."""
    t, w = gauss(2 * n + 1)
    values = functions(n, t)
    slopes = (beta * (values / 2 - np.cumsum(values, 0))).astype(float)
    values, x, w = values.astype(float), (t / beta).astype(float), (w / beta).astype(float)
    matrix = (slopes * w) @ slopes.T + gamma * (values * w) @ values.T
    load = values @ (w * f(x))
    if value is None:
        return np.linalg.solve(matrix + mu, load + eta)
    ones = np.ones((1, n + 1))
    bordered = np.block([[matrix, ones.T], [ones, np.zeros((1, 1))]])
    return np.linalg.solve(bordered, np.append(load, value))[:-1]


class Waves:
    """u = Re Σ c e^(λx), whose derivatives and forcings are known in closed form."""

    def __init__(self, *terms):
        self.terms = terms

    def __call__(self, x, order=0):
        xp = np if isinstance(x, np.ndarray | float) else jnp
        total = 0
        for c, rate in self.terms:
            c, rate = complex(c * rate**order), complex(rate)
            wave = c.real * xp.cos(rate.imag * x) - c.imag * xp.sin(rate.imag * x)
            total = total + xp.exp(rate.real * x) * wave
        return total

    def forcing(self, *a):
        return lambda x: sum((-1) ** nu * value * self(x, 2 * nu) for nu, value in enumerate(a))


FIRST_EXAMPLE = Waves((-1j, -1 + 2j), (1, -1))
"""e^(−x) (sin 2x + 1), the paper's Dirichlet example."""

FOURTH_EXAMPLE = Waves((1 - 1j, -1 + 2j))
"""e^(−x) (sin 2x + cos 2x), its Robin example."""


def error(computed, exact):
    """The largest error relative to the largest exact value."""
    exact = np.asarray(exact)
    return np.abs(np.asarray(computed) - exact).max() / np.abs(exact).max()
