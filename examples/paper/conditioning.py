"""Condition numbers of the classical and the diagonal method, and the paper's tables of them."""

from collections.abc import Callable

import numpy as np
from families import GAMMA, MU, condition

import jaxlag as jl

DEGREES = (10, 30, 50, 70, 90, 110, 130, 150)
BETAS = (1.0, 2.0, 3.0)

# Tables 5.1 and 5.2 of Liu, Wang and Li, arXiv:1609.06098, as printed: a row for each N.
PUBLISHED = {
    "Dirichlet": np.array(
        [
            [1.5899e3, 5.1603e2, 2.8771e2],
            [2.3557e4, 6.8162e3, 3.5015e3],
            [7.5948e4, 2.1307e4, 1.0654e4],
            [1.6112e5, 4.4494e4, 2.1921e4],
            [2.8034e5, 7.6647e4, 3.7394e4],
            [4.3446e5, 1.1795e5, 5.7137e4],
            [6.2409e5, 1.6853e5, 8.1197e4],
            [8.4971e5, 2.2850e5, 1.0961e5],
        ]
    ),
    "Robin": np.array(
        [
            [5.8863e1, 2.1075e2, 4.4972e2],
            [4.1557e2, 1.6049e3, 3.5610e3],
            [1.0965e3, 4.2960e3, 9.5913e3],
            [2.1016e3, 8.2840e3, 1.8540e4],
            [3.4309e3, 1.3569e4, 3.0407e4],
            [5.0845e3, 2.0151e4, 4.5191e4],
            [7.0623e3, 2.8029e4, 6.2894e4],
            [9.3643e3, 3.7205e4, 8.3515e4],
        ]
    ),
}

Basis = Callable[[np.ndarray], np.ndarray]


def classical(wall: str, beta: float) -> np.ndarray:
    """For each N, the condition number in x lₖ, k < N (Dirichlet) or in lₖ, k ≤ N (Robin)."""

    def basis(x: np.ndarray) -> np.ndarray:
        functions = np.asarray(jl.laguerre_functions(DEGREES[-1], x, beta=beta))
        return x * functions[:-1] if wall == "Dirichlet" else functions

    return _condition_numbers(basis, beta)


def diagonal(wall: str, beta: float) -> np.ndarray:
    """For each N, the condition number in Sₖ/√ϱₖ, 1 ≤ k ≤ N (Dirichlet) or Rₖ/√ρₖ, k ≤ N."""
    first = 1 if wall == "Dirichlet" else 0
    solver = jl.Solver(gamma=GAMMA, bc=condition(wall), n=DEGREES[-1], beta=beta)
    roots = np.sqrt(solver.norms)[:, None]
    return _condition_numbers(lambda x: (np.asarray(solver.basis(x)) / roots)[first:], beta)


def _condition_numbers(basis: Basis, beta: float) -> np.ndarray:
    """2-norm condition numbers of μ u(0) v(0) + (u′, v′) + γ (u, v), by an exact Gauss rule."""
    x, weights = map(np.asarray, jl.gauss_laguerre(DEGREES[-1] + 1, beta=beta))
    values = np.asarray(basis(x))
    # Every basis function is a Laguerre series, which the same rule recovers exactly.
    functions = np.asarray(jl.laguerre_functions(DEGREES[-1], x, beta=beta))
    series = jl.Expansion(beta * (values * weights) @ functions.T, beta=beta)
    slopes = np.asarray(series.derivative().coefficients) @ functions
    at_wall = np.asarray(series.coefficients).sum(-1)  # lₖ(0) = 1
    gram = (slopes * weights) @ slopes.T + GAMMA * (values * weights) @ values.T
    gram += MU * np.outer(at_wall, at_wall)  # zero in a Dirichlet basis
    # No basis function depends on N, so each smaller matrix is a leading block of the largest.
    sizes = len(gram) - DEGREES[-1] + np.array(DEGREES)
    return np.array([np.linalg.cond(gram[:size, :size]) for size in sizes])
