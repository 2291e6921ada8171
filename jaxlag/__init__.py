"""Differential equations on a half line, by the fully diagonalized Laguerre spectral method.

The method is that of Fu-jun Liu, Zhong-qing Wang and Hui-yuan Li, arXiv:1609.06098. The names
listed here are the whole public API.
"""

from jaxlag import _aliases  # noqa: F401
from jaxlag._base.pytree import restore as _restore  # noqa: F401
from jaxlag._base.warning import AccuracyWarning
from jaxlag._bvp.entry import solve_bvp
from jaxlag._bvp.following import follow
from jaxlag._eigen.entry import eigensolve
from jaxlag._evolve.entry import evolve
from jaxlag._functions.branch import Branch
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.norms import sobolev_norm
from jaxlag._functions.samples import Samples
from jaxlag._functions.solution import Solution
from jaxlag._modes.entry import eigenmodes
from jaxlag._problems.conditions import Dirichlet, LinearConditions, Neumann, Robin
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.project import project
from jaxlag._problems.transport import Transport
from jaxlag._solve import arithmetic as _arithmetic  # noqa: F401
from jaxlag._solve.entry import approximate, solve
from jaxlag._solver.choosing import choose_solver
from jaxlag._solver.solver import Solver
from jaxlag._solver.tuning import tune_beta
from jaxlag._spectral.functions import laguerre_functions, laguerre_polynomials
from jaxlag._spectral.quadrature import gauss_laguerre

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "Branch",
    "Dirichlet",
    "Elliptic",
    "Expansion",
    "LinearConditions",
    "Neumann",
    "Robin",
    "Samples",
    "Solution",
    "Solver",
    "Transport",
    "approximate",
    "choose_solver",
    "eigenmodes",
    "eigensolve",
    "evolve",
    "follow",
    "gauss_laguerre",
    "laguerre_functions",
    "laguerre_polynomials",
    "project",
    "sobolev_norm",
    "solve",
    "solve_bvp",
    "tune_beta",
]
