"""Every traced call of LAPACK. On a CPU each takes one matrix at a time.

In jaxlib 0.10 a batched call runs on a thread of XLA's pool and then waits for that same pool, so
two independent ones deadlock two cores. Ordering jaxlag's own calls would not be enough, since a
user may put two solves in one program. A call on a single matrix never waits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxlag._base.arrays import Array, namespace, or_one, pad_last, product
from jaxlag._base.devices import on_each_shard, varying_alike
from jaxlag._base.tracing import constant


def _one_at_a_time(routine: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a routine to matrices that share their leading axes. It cannot be differentiated."""
    call = jax.custom_batching.custom_vmap(lambda *arrays: routine(*arrays))

    @call.def_vmap
    def batched(size: int, has_axis: list[bool], *arrays: Array) -> Any:
        def member(mapped: list[Array], fixed: list[Array]) -> Any:
            sources = iter(fixed), iter(mapped)
            return call(*(next(sources[flag]) for flag in has_axis))

        def in_turn(mapped: list[Array], fixed: list[Array]) -> Any:
            return jax.lax.map(lambda row: member(row, fixed), mapped)

        mapped, fixed = (
            [a for a, flag in zip(arrays, has_axis, strict=True) if flag == wanted]
            for wanted in (True, False)
        )
        together = jax.vmap(routine, [0 if flag else None for flag in has_axis])
        results = jax.lax.platform_dependent(
            cpu=lambda: on_each_shard(in_turn, mapped, fixed), default=lambda: together(*arrays)
        )
        return results, jax.tree.map(lambda _: True, results)

    function: Callable[..., Any] = call
    for _ in range(arrays[0].ndim - 2):
        function = jax.vmap(function)
    return function(*arrays)


def _on_constants(name: str) -> Callable[[Array], Any]:
    """The function of this name in `numpy.linalg` or in JAX, with no derivatives."""
    traced = jax.jit(functools.partial(_one_at_a_time, getattr(jnp.linalg, name)))
    return lambda a: getattr(np.linalg, name)(a) if namespace(a) is np else traced(constant(a))


det, eig, eigh, _eigvals, inv = map(_on_constants, ("det", "eig", "eigh", "eigvals", "inv"))


def eigvals(matrix: Array) -> Array:
    """The eigenvalues of constant matrices. Up to size 2 they need no LAPACK, which a GPU lacks."""
    if matrix.shape[-1] > 2:
        return _eigvals(matrix)
    xp, matrix = namespace(matrix), constant(matrix).astype(np.result_type(matrix, np.complex64))
    if matrix.shape[-1] == 1:
        return matrix[..., 0]
    a, b, c, d = (matrix[..., i, j] for i in (0, 1) for j in (0, 1))
    # In these units no square overflows.
    coupling = xp.sqrt(b) * xp.sqrt(c)
    unit = or_one(abs(a) + abs(d) + abs(coupling)).astype(a.dtype)
    a, d, coupling = a / unit, d / unit, coupling / unit
    mean, root = (a + d) / 2, xp.sqrt(((a - d) / 2) ** 2 + coupling**2)
    larger = mean + xp.where((mean.conj() * root).real < 0, -root, root)
    return unit[..., None] * xp.stack([larger, (a * d - coupling**2) / or_one(larger)], -1)


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ for one constant matrix L Lᵀ. It is NaN unless that is positive definite."""
    if namespace(matrix) is not np:
        return _inverse_cholesky(constant(matrix))
    lapack = scipy.linalg.lapack
    factor, failed = lapack.dpotrf(matrix.T, lower=False)
    return np.full_like(matrix, np.nan) if failed else lapack.dtrtri(factor, overwrite_c=True)[0].T


@jax.jit
def _inverse_cholesky(matrix: Array) -> Array:
    def invert(a: jax.Array) -> Array:
        factor, identity = jax.lax.linalg.cholesky(a), jnp.eye(len(a), dtype=a.dtype)
        return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    return _one_at_a_time(invert, matrix)


@jax.jit
def lu(matrix: Array) -> tuple[Array, Array]:
    """The LU factors of constant matrices, and the order of their rows."""
    return _one_at_a_time(_square_lu, constant(matrix))


def _square_lu(a: Array) -> tuple[Array, Array]:
    """A tall matrix is made square by zeros, since on a GPU JAX batches only square ones."""
    factors, _, rows = jax.lax.linalg.lu(pad_last(a, 0, len(a) - a.shape[1]))
    return factors[:, : a.shape[1]], rows


@jax.jit
def completed_inverse(matrix: Array) -> Array:
    """The inverse of tall constant matrices, made square by unit columns at their spare rows."""

    def invert(a: Array) -> Array:
        (factors, rows), identity = _square_lu(a), jnp.eye(len(a), dtype=a.dtype)
        factors = jnp.concatenate([factors, identity[:, a.shape[1] :]], 1)
        solve = functools.partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
        return solve(solve(identity[rows], lower=True, unit_diagonal=True))

    return _one_at_a_time(invert, constant(matrix))


@functools.partial(jax.jit, static_argnames=("lower", "transpose"))
def solve_triangular(factors: Array, b: Array, *, lower: bool, transpose: bool = False) -> Array:
    """Solve with the L of `lu`, whose diagonal is 1, or with its U. b has columns."""
    factors, b = varying_alike((factors, b))

    def apply(x: Array) -> Array:
        part = jnp.tril(factors, -1) if lower else jnp.triu(factors)
        return product(part.mT if transpose else part, x) + lower * x

    def substitute(flip: bool, _: Any, b: Array) -> Array:
        options = {"lower": lower, "unit_diagonal": lower, "transpose_a": transpose != flip}
        routine = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, **options)
        return _one_at_a_time(routine, constant(factors), b)

    return linear_solve(apply, b, substitute)


def solve(matrix: Array, b: Array) -> Array:
    """x with matrix @ x = b, for vectors b. The leading axes broadcast."""
    xp, batch = namespace(matrix, b), np.broadcast_shapes(matrix.shape[:-2], b.shape[:-1])
    if xp is np:
        return np.linalg.solve(matrix, b[..., None])[..., 0]
    matrix, b = varying_alike((jnp.broadcast_to(matrix, batch + matrix.shape[-2:]), b))
    # The zeros give b the matrix's layout over the devices.
    b = jnp.broadcast_to(b, batch + b.shape[-1:]) + jnp.zeros_like(matrix[..., 0])

    def eliminate(flip: bool, _: Any, b: Array) -> Array:
        return _one_at_a_time(jnp.linalg.solve, constant(matrix.mT if flip else matrix), b)

    return linear_solve(lambda x: (matrix * x[..., None, :]).sum(-1), b, eliminate)


def solve_tridiagonal(below: Array, diagonal: Array, above: Array, b: Array) -> Array:
    """Solve along b's last axis. Row i of the matrix is below[i], diagonal[i], above[i]."""
    if namespace(diagonal, b) is np:
        bands = np.stack([np.roll(above, 1), diagonal, np.roll(below, -1)])
        return scipy.linalg.solve_banded((1, 1), bands, b.T).T
    below, diagonal, above, b = varying_alike((below, diagonal, above, b))

    def earlier(a: Array) -> Array:
        return pad_last(a[..., :-1], 1, 0)

    def later(a: Array) -> Array:
        return pad_last(a[..., 1:], 0, 1)

    def apply(x: Array) -> Array:
        return below[None] * earlier(x) + diagonal[None] * x + above[None] * later(x)

    def eliminate(flip: bool, _: Any, b: Array) -> Array:
        bands = (earlier(above), diagonal, later(below)) if flip else (below, diagonal, above)
        return _one_at_a_time(jax.lax.linalg.tridiagonal_solve, *constant(bands), b.T).T

    return linear_solve(apply, b, eliminate)


def linear_solve(apply: Callable[[Array], Array], b: Array, invert: Callable[..., Array]) -> Array:
    """`invert(False, apply, b)`, with the derivatives of the solution of apply(x) = b.

    Pass b, and every array that the functions close over, through `varying_alike` first. JAX casts
    them too, but only after it has traced the functions, and then fails on its own types.
    """
    both = functools.partial(invert, False), functools.partial(invert, True)
    return jax.lax.custom_linear_solve(apply, b, *both)
