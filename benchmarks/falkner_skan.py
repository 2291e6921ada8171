"""The wall shear f″(0) of f‴ + f f″ + b (1 − f′²) = 0 for many pressure gradients b, three ways."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import integrate, optimize

import jaxlag as jl

CUT = 7.5
"""The shortest half-integer cut-off at which SciPy's f″(0) can reach 1e-9 for b = 0."""

DEGREE = 32


def jaxlag_sweep() -> Callable[[Any], jax.Array]:
    """One solve, and then all the problems at once with that solution as their guess."""

    def layer(b: Any, **options: Any) -> jl.Solution:
        return jl.solve_bvp(
            lambda x, u, p: u[3] + (x + p + u[0]) * u[2] - b * u[1] * (2 + u[1]),
            lambda u, p: [p + u[0], 1 + u[1]],
            order=3,
            n=DEGREE,
            tol=1e-9,
            **options,
        )

    first = layer(0.5, parameters=0.0)

    def shear(b: jax.Array) -> jax.Array:
        u = layer(b, guess=first, parameters=first.parameters)
        return jax.numpy.where(u.converged, u.derivative(2)(0.0), np.nan)

    return jax.jit(jax.vmap(shear))


def _rates(y: np.ndarray, b: float) -> np.ndarray:
    return np.stack([y[1], y[2], -y[0] * y[2] - b * (1 - y[1] ** 2)])


def by_scipy(gradients: np.ndarray, tol: float) -> np.ndarray:
    """Each problem starts from the mesh and the solution of the last, with exact Jacobians."""
    x = np.linspace(0, CUT, 40)
    y = np.stack([x - 1 + np.exp(-x), 1 - np.exp(-x), np.exp(-x)])
    at_wall, at_cut = np.diag([1.0, 1, 0]), np.array([[0, 0, 0], [0, 0, 0], [0, 1.0, 0]])

    def jacobian(y: np.ndarray, b: float) -> np.ndarray:
        matrix = np.zeros((3, *y.shape))
        matrix[0, 1] = matrix[1, 2] = 1
        matrix[2] = -y[2], 2 * b * y[1], -y[0]
        return matrix

    shears = []
    for b in gradients:
        result = integrate.solve_bvp(
            lambda x, y, b=b: _rates(y, b),
            lambda left, right: np.array([left[0], left[1], right[1] - 1]),
            x,
            y,
            fun_jac=lambda x, y, b=b: jacobian(y, b),
            bc_jac=lambda left, right: (at_wall, at_cut),
            tol=tol,
            max_nodes=10**5,
        )
        x, y = result.x, result.y
        shears.append(y[2, 0])
    return np.array(shears)


def by_shooting(gradients: np.ndarray) -> np.ndarray:
    """The reference, good to about 1e-12."""

    def miss(shear: float, b: float) -> float:
        options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
        path = integrate.solve_ivp(lambda x, y: _rates(y, b), (0, 8), [0, 0, shear], **options)
        return path.y[1, -1] - 1

    starts = by_scipy(gradients, 1e-6)
    return np.array(
        [
            optimize.newton(miss, s, args=(b,), x1=s + 1e-9, tol=1e-13)
            for s, b in zip(starts, gradients, strict=True)
        ]
    )
