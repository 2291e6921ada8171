"""The scheme of order 2 in the sine modes, which are the same for every operator.

Past φ_0, the mass and the stiffness in φ_k are tridiagonal Toeplitz matrices. So Σ_k sin(kθ) φ_k,
at θ = jπ / (n + 1), is a mode of both, and a batch of operators needs two products and no scan.
φ_0 meets only φ_1, and its coefficient u(0) follows from one equation for each member.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxlag._base.arrays import Array, DType, kernel, matmul, namespace, relaxed
from jaxlag._base.cache import cached
from jaxlag._base.checks import poison, positive
from jaxlag._base.devices import to_device
from jaxlag._problems.conditions import Dirichlet
from jaxlag._problems.problem import Problem, is_well_posed
from jaxlag._spectral import analysis

MAX_DEGREE = 512
"""Up to here the second product is quicker than the paper's two scans."""


class SineModes(NamedTuple):
    """φ_0, and then the sine modes."""

    functions: Array
    """Their coefficients in l_k, a row for each."""
    loads: Array
    """From the samples of f to its products with them."""
    mass: Array
    stiffness: Array
    """The stiffness over (β/2)². It and the mass are 1 for φ_0."""
    first: Array
    """Their share of φ_1."""


@cached
def tables(n: int, m: int, used: int, dtype: DType) -> SineModes:
    """The modes, for samples at the first `used` nodes of m."""
    k = np.arange(n + 1)
    # Reduced in integers, so that a large angle loses nothing.
    shapes = np.sqrt(2 / (n + 1)) * np.sin(np.pi * (np.outer(k, k) % (2 * n + 2)) / (n + 1))
    shapes[0, 0] = 1
    functions = shapes - np.pad(shapes[:, 1:], [(0, 0), (0, 1)])
    mass, stiffness = (4 * np.sin(np.pi * j / (2 * n + 2)) ** 2 for j in (k, n + 1 - k))
    mass[0] = stiffness[0] = 1
    loads = analysis.host_table(n, m, used, 0.0) @ functions.T
    modes = SineModes(functions, loads, mass, stiffness, shapes[:, 1])
    return jax.tree.map(lambda a: to_device(np.ascontiguousarray(a, dtype)), modes)


@kernel()
@relaxed
def respond(problem: Problem, beta: Array, samples: Array, data: Array, modes: SineModes) -> Array:
    """From the samples of f, and the wall's datum, to the coefficients of u_N in l_k."""
    xp, beta, valid = namespace(problem, samples), positive(beta), is_well_posed(problem)
    a0, a1 = (poison(a, valid)[..., None] for a in problem.a)
    inertia, tension = a0, a1 * (beta / 2) * (beta / 2)
    energies, loads = inertia * modes.mass + tension * modes.stiffness, matmul(samples, modes.loads)
    coupling = (tension - inertia) * modes.first
    if isinstance(problem.bc, Dirichlet):
        wall = poison(data, valid[..., None])
    else:
        # The weak form for φ_0, with the other modes eliminated, gives β a₁ u′(0) = load − k u(0).
        p, q = problem.rows[..., 0, :1], problem.rows[..., 0, 1:]
        load = loads[..., :1] - (coupling / energies * loads).sum(-1, keepdims=True)
        k = energies[..., :1] - (coupling / energies * coupling).sum(-1, keepdims=True)
        wall = (q * load - beta * a1 * data) / (q * k - beta * a1 * p)
    z = xp.where(np.arange(len(modes.mass)) == 0, wall, (loads - coupling * wall) / energies)
    return matmul(z, modes.functions)
