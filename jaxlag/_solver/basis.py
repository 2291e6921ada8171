"""The Sobolev-orthogonal basis itself: its values, its energies and a solution's coordinates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxlag._base.arrays import Array, matmul, with_rank
from jaxlag._base.checks import positive
from jaxlag._base.devices import concatenate
from jaxlag._base.precision import joint_dtype
from jaxlag._problems import conditions
from jaxlag._problems.problem import Problem
from jaxlag._solver import recurrences
from jaxlag._solver.galerkin import Scheme, finite_data, scheme_for
from jaxlag._spectral import recurrence


def _scheme(problem: Problem, beta: Array, n: int) -> Scheme:
    dtype = joint_dtype(problem.a, conditions.form(problem.bc))
    return Scheme(problem, beta, n, len(problem.form_shape), dtype)


def _wall_functions(scheme: Scheme) -> tuple[list[Array], list[Array], dict[Any, Array]]:
    """The basis functions of index i < r, which carry the wall's jet, in φ_k.

    Function i has u^(j)(0) = δ_ij for j ≤ i. It is the i-th lift, less its parts along the later
    functions.

    Returns:
        The functions, their energies, and the parts (i, j) that were taken away.
    """
    if not scheme.held:
        return [], [], {}
    functions = [lift / (scheme.beta / 2) ** i for i, lift in enumerate(scheme.lifts())]
    norms, parts = functions.copy(), {}
    for j in reversed(range(scheme.r)):
        norms[j] = scheme.product(functions[j], functions[j])
        for i in range(j):
            parts[i, j] = scheme.product(functions[i], functions[j]) / norms[j]
            functions[i] = functions[i] - parts[i, j][None] * functions[j]
    return functions, norms, parts


@functools.partial(jax.jit, static_argnames="n")
def values(problem: Problem, beta: Array, x: Array, *, n: int) -> Array:
    """R_k(x) or S_k(x), with shape `(*batch, n + 1, *x.shape)`."""
    scheme, r = _scheme(problem, beta, n), problem.r
    t = recurrence.argument(x.reshape(-1), positive(beta))
    phi = recurrence.table(n, t, -float(r), r).astype(scheme.dtype)
    basis = jax.tree.map(lambda a: a[..., None], scheme.basis())
    inner = jnp.moveaxis(with_rank(phi, scheme.rank + 2), -2, 0)[scheme.held :]
    wall = [matmul(jnp.moveaxis(c, 0, -1), phi)[None] for c in _wall_functions(scheme)[0]]
    table = jnp.moveaxis(jnp.concatenate([*wall, recurrences.to_orthogonal(basis, inner)]), 0, -2)
    return table.reshape(table.shape[:-1] + x.shape)


@functools.partial(jax.jit, static_argnames="n")
def norms(problem: Problem, beta: Array, *, n: int) -> Array:
    """ρ_k, with shape `(*batch, n + 1)`."""
    scheme = _scheme(problem, beta, n)
    wall = [norm[None] for norm in _wall_functions(scheme)[1]]
    return jnp.moveaxis(jnp.concatenate([*wall, scheme.basis().norms]), 0, -1) / scheme.beta


@jax.jit
def coordinates(problem: Problem, beta: Array, f: Array) -> Array:
    """û_k, from the coefficients of f in l_k."""
    scheme, f, data = scheme_for(problem, beta, f, finite_data(problem.bc))
    inner = scheme.orthogonal_coefficients(f, data)
    wall = []
    if scheme.held:
        jet = [value * (scheme.beta / 2) ** j for j, value in enumerate(scheme.wall_jet(f, data))]
        parts = _wall_functions(scheme)[2]
        wall = [
            (jet[j] + sum(parts[i, j] * jet[i] for i in range(j)))[None] for j in range(scheme.r)
        ]
    return jnp.moveaxis(concatenate([*wall, inner]), 0, -1)
