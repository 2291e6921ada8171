"""Differential equations on a half line, by the fully diagonalized Laguerre spectral method.

The method is that of Fu-jun Liu, Zhong-qing Wang and Hui-yuan Li, arXiv:1609.06098. The names
listed here are the whole public API.
"""

from jaxlag._accuracy.diagnosis import AccuracyWarning
from jaxlag._accuracy.tuning import tune_beta
from jaxlag._diagonal.solver import Solver
from jaxlag._front.eigensolve import eigensolve
from jaxlag._front.solve import solve
from jaxlag._front.solve_bvp import solve_bvp
from jaxlag._laguerre.functions import laguerre_functions, laguerre_polynomials
from jaxlag._laguerre.quadrature import gauss_laguerre
from jaxlag._problems.conditions import Dirichlet, LinearConditions, Neumann, Robin
from jaxlag._problems.expansion import Expansion
from jaxlag._problems.norms import sobolev_norm
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.projection import project
from jaxlag._problems.samples import Samples
from jaxlag._problems.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Dirichlet",
    "Elliptic",
    "Expansion",
    "LinearConditions",
    "Neumann",
    "Robin",
    "Samples",
    "Solution",
    "Solver",
    "eigensolve",
    "gauss_laguerre",
    "laguerre_functions",
    "laguerre_polynomials",
    "project",
    "sobolev_norm",
    "solve",
    "solve_bvp",
    "tune_beta",
]
