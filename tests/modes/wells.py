"""Seeded wells and pairs of wells, whose whole spectra are known."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from tests.eigen.catalogue import FREE, WALL
from tests.modes.catalogue import Case, sech2


def draw(seed):
    """u″ + V u = λu, where the weakest mode has a λ from 1e-6 to 1 in the well's own units."""
    random = np.random.default_rng(seed)
    weak = 10 ** random.uniform(-3, 0)
    potential, rates, bc = [_smooth, _square, _pair][seed % 3](random, weak)
    levels = np.sort(np.square(rates))

    def equation(x, u, lam):
        return u[2] + (potential(x) - lam) * u[0]

    k = random.integers(1, len(levels) + 1)
    if seed % 2:
        return Case(equation, levels[:k], bc)
    return Case(equation, levels[::-1], bc, which="LR")


def _smooth(random, weak):
    """Pöschl and Teller's, on the line or on half of it."""
    count, width = random.integers(0, 4), 10 ** random.uniform(-1, 1)
    depth, bc = count + weak, [None, [FREE, WALL][count % 2]][random.integers(2)]
    centre = 0.0 if bc else width * random.uniform(-30, 30)
    rates = (weak + np.arange(0, count + 1, 2 if bc else 1)) / width
    return lambda x: depth * (depth + 1) / width**2 * sech2((x - centre) / width), rates, bc


def _square(random, weak):
    """At a wall, where k cot k = −κ."""
    count = random.integers(1, 4)
    top = brentq(lambda k: k * np.cos(k) + weak * np.sin(k), (count - 0.5) * np.pi, count * np.pi)
    depth = top**2 + weak**2

    def mismatch(k):
        return k * np.cos(k) + np.sqrt(depth - k * k) * np.sin(k)

    ks = [brentq(mismatch, (j - 0.5) * np.pi, j * np.pi, xtol=1e-15) for j in range(1, count)]
    rates = [weak, *np.sqrt(depth - np.square(ks))]
    return lambda x: depth * (x < 1), np.array(rates), WALL


def _pair(random, weak):
    """Two solitons of KdV, whose levels are exact however far apart they lie."""
    rates, apart = np.array([weak, random.uniform(1.2, 3)]), 10 ** random.uniform(0, 1.5)
    a, b = rates

    def potential(x):
        slow, fast = jnp.tanh(a * (x + apart)), jnp.tanh(b * (x - apart))
        top = b * b * (1 - fast**2) + a * a * fast**2 * (1 - slow**2)
        return 2 * (b * b - a * a) * top / (b - a * slow * fast) ** 2

    return potential, rates, None
