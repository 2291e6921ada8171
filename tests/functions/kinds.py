"""One solution of each kind, with its closed form and the points at which that is not smooth."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.special import gamma

import jaxlag as jl

WALL = jl.Dirichlet


class Kind(NamedTuple):
    solve: Callable
    exact: Callable
    corners: tuple = ()


def green(x, s, kappa):
    return (np.exp(-kappa * abs(x - s)) - np.exp(-kappa * (x + s))) / (2 * kappa)


def layers(x):
    """−u″ + κ²u = κ² (x < 2) with u(0) = −1, at κ = 1000."""
    step = np.exp(-1e3 * abs(x - 2)) / 2
    return np.where(x < 2, 1 - step, step) - 2 * np.exp(-1e3 * x)


def beam(x):
    """w⁗ + 4w = δ(x − 2) on a hinged end, by images."""

    def free(d):
        return np.exp(-d) * (np.cos(d) + np.sin(d)) / 8

    return free(abs(x - 2)) - free(x + 2)


def oscillator(r, s=0.75):
    """The second state of r² + s(s − 1)/r²."""
    return r**s * (s + 0.5 - r * r) * np.exp(-r * r / 2) * (2 / gamma(s + 1.5)) ** 0.5


def heat(x, t=1.0):
    return x * np.exp(-x * x / (4 + 4 * t)) / (1 + t) ** 1.5


HINGED = jl.LinearConditions([[1, 0, 0, 0], [0, 0, 1, 0]], [0, 0])

KINDS = {
    "series": Kind(
        lambda: jl.solve(lambda x: np.exp(-x), gamma=0.25, bc=WALL(-1.0)),
        lambda x: (np.exp(-x / 2) - 4 * np.exp(-x)) / 3,
    ),
    "far field": Kind(
        lambda: jl.solve(2.0, gamma=1.0, bc=WALL(-1.0), far_field=2.0),
        lambda x: 2 - 3 * np.exp(-x),
    ),
    "gamma 0": Kind(
        lambda: jl.solve(lambda x: np.exp(-x), gamma=0.0, bc=WALL(-0.5), point_sources=[(1, 0.3)]),
        lambda x: 0.5 - np.exp(-x) + 0.3 * np.minimum(x, 1),
        (1,),
    ),
    "layers": Kind(
        lambda: jl.solve(lambda x: 1e6 * (x < 2), gamma=1e6, bc=WALL(-1.0)),
        layers,
        (0.01, 0.05, 1.95, 1.99, 2, 2.01, 2.05),
    ),
    "sources": Kind(
        lambda: jl.solve(0.0, gamma=4.0, bc=WALL(1.0), point_sources=[(1, -3), (2.5, 2)]),
        lambda x: np.exp(-2 * x) - 3 * green(x, 1, 2) + 2 * green(x, 2.5, 2),
        (1, 2.5),
    ),
    "beam": Kind(
        lambda: jl.solve(0.0, operator=jl.Elliptic(4, 0, 1), bc=HINGED, point_sources=[(2, 1)]),
        beam,
        (2,),
    ),
    "power tail": Kind(
        lambda: jl.solve(lambda x: (1 + x) ** -2 - 6 * (1 + x) ** -4, gamma=1.0, bc=WALL(1.0)),
        lambda x: (1 + x) ** -2,
    ),
    "collocated": Kind(
        lambda: jl.solve_bvp(lambda x, u: u[2] - 6 * u[0] ** 2, WALL(1.0)),
        lambda x: (1 + x) ** -2,
    ),
    "state": Kind(
        lambda: jl.eigensolve(lambda r: r * r - 3 / 16 / r**2, bc=WALL(0.0), k=2).functions[1],
        oscillator,
    ),
    "time": Kind(lambda: jl.evolve(lambda x: heat(x, 0), [0.5, 1], gamma=0, bc=WALL(0))[1], heat),
}


@functools.cache
def solved(name):
    return KINDS[name].solve()


def integral(f, a, b, *names):
    """By QUADPACK, between the corners of these kinds."""
    corners = [c for name in names for c in KINDS[name].corners if a < c < b]
    ends = np.unique([a, b, *corners])
    each = (quad(f, *ends[i : i + 2], epsabs=1e-13, epsrel=1e-12)[0] for i in range(len(ends) - 1))
    return sum(each)
