"""Operators that vary in x, each with a solution from which its forcing is derived by autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl


def slope(function):
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def wave(x):
    return jnp.exp(-x) * (1 + jnp.sin(2 * x))


def bell(x):
    return jnp.exp(-x * x)


def relaxed(function):
    """As a user would write it, with no care for ranks and dtypes."""

    @jax.jit
    def call(x):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(x)

    return call


class Case(NamedTuple):
    a: Callable = lambda x: 1 + 0 * x
    b: Callable = lambda x: 0 * x
    c: Callable = lambda x: 1 + 0 * x
    u: Callable = wave
    beta: float = 5.0
    regular: bool = False

    @property
    def operator(self):
        return jl.Transport(
            diffusion=relaxed(self.a), drift=relaxed(self.b), reaction=relaxed(self.c)
        )

    @property
    def f(self):
        flux = slope(lambda x: self.a(x) * slope(self.u)(x))
        return relaxed(lambda x: -flux(x) + self.b(x) * slope(self.u)(x) + self.c(x) * self.u(x))

    def exact(self, x):
        return np.asarray(relaxed(self.u)(x))

    def walls(self):
        value, rise = (np.asarray(relaxed(g)(np.zeros(1)))[..., 0] for g in (self.u, slope(self.u)))
        if self.regular:
            return [jl.Neumann(0.0)]
        return [
            jl.Dirichlet(value),
            jl.Neumann(rise),
            jl.Robin(2.0, 2 * value - rise),
            jl.LinearConditions([[-3.0, 0.5]], (0.5 * rise - 3 * value)[..., None]),
        ]

    def scaled(self, factors):
        """A batch whose members have the same solution, and coefficients that differ in shape."""
        k = np.asarray(factors)[:, None]
        return self._replace(
            a=lambda x: self.a(x) * (1 + k * jnp.exp(-x)),
            b=lambda x: self.b(x) * (1 + k),
            c=lambda x: self.c(x) * (1 + k / (1 + x)),
        )


CASES = {
    "soil": Case(a=lambda x: 1 + 0.5 * jnp.exp(-x), c=lambda x: 1 + 3 * jnp.exp(-x)),
    "strong drift outwards": Case(b=lambda x: 100 + 0 * x),
    "strong drift inwards": Case(b=lambda x: -100 + 0 * x, c=lambda x: 20 + 0 * x),
    "growing drift": Case(b=lambda x: -x),
    "contrast, stiff at the wall": Case(a=lambda x: 1 + 1e4 * jnp.exp(-x), c=lambda x: 5 + 0 * x),
    "contrast, stiff far out": Case(a=lambda x: 1 + 1e4 * jnp.tanh(x / 4) ** 4),
    "contrast in the reaction": Case(c=lambda x: 1 + 1e4 * jnp.exp(-((x - 2) ** 2))),
    "growing reaction": Case(c=lambda x: 1 + x**2, u=bell, beta=12.0),
    "quartic reaction": Case(c=lambda x: x**4, u=bell, beta=16.0),
    "growing diffusion": Case(a=lambda x: (1 + x) ** 2),
    "decaying reaction": Case(c=lambda x: 4 / (1 + x) ** 2),
    "a well": Case(c=lambda x: 1 - 1.5 / jnp.cosh(x) ** 2),
    "periodic": Case(a=lambda x: 2 + jnp.sin(x), b=jnp.cos, c=lambda x: 2 + jnp.cos(2 * x)),
    "complex reaction": Case(c=lambda x: 2j + jnp.exp(-x), u=lambda x: jnp.exp(-(1 + 1j) * x)),
    "complex throughout": Case(
        a=lambda x: 1 + 1j * jnp.exp(-x), b=lambda x: 1j / (1 + x), c=lambda x: 1 - 1j + 0 * x
    ),
    "regular centre": Case(a=jnp.square, c=jnp.square, u=bell, beta=12.0, regular=True),
    "regular axis": Case(a=lambda r: r, c=lambda r: 1 + r, regular=True),
}
