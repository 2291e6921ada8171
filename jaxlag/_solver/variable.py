"""The Galerkin scheme for coefficients that vary in x, in φ_k = l_k − l_{k−1}.

In t = βx, with the products taken by the Gauss rule, the weak form is K z + β a(0) u′(0) e₀ = F:

    K_kj = β² (a φ_j′, φ_k′) + β (b φ_j′, φ_k) + (c φ_j, φ_k),    F_k = (f, φ_k).

Only φ_0 is not zero at the wall, so the condition p u(0) + q u′(0) = d changes just the first row,
which it turns into q (K z − F)₀ + β a(0) (d − p z₀) = 0.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import (
    Array,
    DType,
    Shape,
    at_run_time,
    kernel,
    matmul,
    namespace,
    pad_last,
    relaxed,
    stack,
    tail_sums,
)
from jaxlag._base.cache import cached
from jaxlag._base.checks import poison, positive
from jaxlag._base.devices import on_each_shard, to_device, varying_alike
from jaxlag._base.precision import joint_dtype
from jaxlag._base.tracing import constant
from jaxlag._problems.varying import Varying, is_well_posed
from jaxlag._solver import iteration
from jaxlag._spectral import quadrature, recurrence

MAX_DEGREE = 2048
"""The matrices are dense, and take seconds to form and invert at this size."""

SHAPES = ("slopes", "slopes"), ("values", "slopes"), ("values", "values")
"""The tables of the test and of the trial functions, for a, b and c."""


class Tables(NamedTuple):
    """φ_k and φ_k′ at the nodes, times the roots of the weights, with shape `(n + 1, m)`."""

    values: Array
    slopes: Array


def _build_tables(n: int, m: int) -> Tables:
    t, weights = quadrature.rule(m, np.dtype(np.float64))
    functions = recurrence.table(n, t) * np.sqrt(weights)
    previous = np.pad(functions[:-1], [(1, 0), (0, 0)])
    return Tables(functions - previous, -(functions + previous) / 2)


_host_tables = cached(_build_tables)


@cached
def _device_tables(n: int, m: int, dtype: DType) -> Tables:
    return Tables(*(to_device(table.astype(dtype)) for table in _build_tables(n, m)))


class _WeakForm(NamedTuple):
    """The matrix diag(scale) K + pin e₀e₀ᵀ, whose rows are all of about size 1.

    Each array lies along a last axis, and has a first one for the members unless they share it.
    """

    a: Array
    b: Array
    c: Array
    scale: Array
    pin: Array

    def matrix(self, tables: Tables) -> Array:
        """The dense matrix of a single member."""
        size = len(self.scale)
        corner = pad_last(pad_last(self.pin, 0, size - 1)[:, None], 0, size - 1)
        return self.scale[:, None] * self.shared_part(tables) + corner

    def shared_part(self, tables: Tables) -> Array:
        """The part of K that comes from the coefficients that all members share."""
        zero = namespace(self).zeros((len(tables.values),) * 2, self.scale.dtype)
        terms = (term for term in _terms(tables, self[:3]) if term[1].ndim == 1)
        return sum((matmul(test * at_run_time(a), trial.T) for test, a, trial in terms), zero)

    def product(self, tables: Tables) -> iteration.Operator:
        """Each member's matrix times its row of z."""
        shared = self.shared_part(tables).T
        own = [term for term in _terms(tables, self[:3]) if term[1].ndim > 1]
        return lambda z: self._rows(matmul(z, shared) + _apply(own, z), z[:, :1])

    def preconditioned(
        self, tables: Tables, mean: "_WeakForm", inverse: Array
    ) -> iteration.Operator:
        """`product` after the inverse of the `mean` matrix. Only the differences take work."""
        pairs = zip(_terms(tables, self[:3]), mean, strict=False)
        own = [(v, w - usual, matmul(inverse.T, u)) for (v, w, u), usual in pairs if w.ndim > 1]
        # The wall has taken the place of the first row, so the inverse does not undo that one.
        ends = jnp.stack([matmul(mean.shared_part(tables)[0], inverse), inverse[0]], -1)
        first = jnp.arange(len(inverse)) == 0
        units = jnp.where(first, 0, 1 / mean.scale)

        def apply(y: Array) -> Array:
            row, wall = jnp.split(matmul(y, ends), 2, -1)
            return self._rows(jnp.where(first, row, units * y) + _apply(own, y), wall)

        return apply

    def _rows(self, products: Array, wall: Array) -> Array:
        first = jnp.arange(products.shape[-1]) == 0
        return self.scale * products + jnp.where(first, self.pin * wall, 0)

    def take(self, member: Array | int) -> "_WeakForm":
        """The system of one member."""
        return _WeakForm(*(a if a.ndim == 1 else a[member] for a in self))


def _terms(tables: Tables, weights: tuple[Array, ...]) -> list[tuple[Array, Array, Array]]:
    pairs = zip(SHAPES, weights, strict=True)
    return [(getattr(tables, test), w, getattr(tables, trial)) for (test, trial), w in pairs]


def _apply(terms: list[tuple[Array, Array, Array]], z: Array) -> Any:
    return sum(matmul(matmul(z, trial) * weight, test.T) for test, weight, trial in terms)


def _tables_for(problem: Varying, n: int) -> Tables:
    """The tables of this problem's rule, where its arrays are."""
    m = len(problem.x)
    return _host_tables(n, m) if namespace(problem) is np else _device_tables(n, m, problem.x.dtype)


def respond(problem: Varying, beta: Array, f: Array, data: Array) -> Array:
    """From the coefficients of f in l_k, and the wall's datum, to the coefficients of u_N."""
    return _respond(problem, beta, f, data, _tables_for(problem, f.shape[-1] - 1))


@kernel()
@relaxed
def _respond(problem: Varying, beta: Array, f: Array, data: Array, tables: Tables) -> Array:
    xp, beta, (p, q) = namespace(problem, f), positive(beta), problem.wall
    a, b, c = problem.coefficients
    weights, flux = (beta * (beta * a), beta * b, c), beta * problem.wall_diffusion
    first = np.arange(f.shape[-1]) == 0
    sizes: Any = sum(matmul(abs(constant(w)), abs(v * u).T) for v, w, u in _terms(tables, weights))
    wall = constant(abs(q) * sizes[..., 0] + abs(flux * p))
    scale = xp.where(first, (q / wall)[..., None], 1 / sizes).astype(joint_dtype(weights, q))
    loads = scale * (f - pad_last(f[..., :-1], 1, 0))
    loads = loads - xp.where(first, (flux / wall)[..., None] * data, 0)
    loads = poison(loads, is_well_posed(problem)[..., None])

    def flat(a: Array, batch: Shape = loads.shape[:-1]) -> Array:
        return xp.broadcast_to(a, batch + a.shape[-1:]).reshape(math.prod(batch), a.shape[-1])

    system = _WeakForm(*weights, scale, (-flux * p / wall)[..., None])
    if math.prod(problem.form_shape) == 1:
        z = _solve_shared(_WeakForm(*(a.reshape(-1) for a in system)).matrix(tables), loads)
    elif loads.size:
        system = _WeakForm(*(a if a.ndim == 1 else flat(a) for a in system))
        z = _solve_each(system, tables, flat(loads)).reshape(loads.shape)
    else:
        z = loads
    return z - pad_last(z[..., 1:], 0, 1)


def _solve_shared(matrix: Array, loads: Array) -> Array:
    if namespace(matrix, loads) is np:
        try:
            return np.linalg.solve(matrix, loads.reshape(-1, len(matrix)).T).T.reshape(loads.shape)
        except np.linalg.LinAlgError:  # as under JAX, so that a search can go on to another β
            return loads * np.nan
    matrix, inverse, loads = varying_alike((matrix, linalg.inv(matrix), loads))

    def invert(flip: bool, apply: iteration.Operator, b: Array) -> Array:
        """Products keep the batch's sharding. The second wins back the digits an inverse loses."""
        z = matmul(b, inverse if flip else inverse.T)
        return z + matmul(b - apply(z), inverse if flip else inverse.T)

    return linalg.linear_solve(lambda z: matmul(z, matrix.T), loads, invert)


def _solve_each(system: _WeakForm, tables: Tables, loads: Array) -> Array:
    if namespace(system, loads) is np:
        each = (_solve_shared(system.take(i).matrix(tables), b) for i, b in enumerate(loads))
        return np.stack(list(each))
    system, tables, loads = varying_alike((system, tables, loads))

    def invert(flip: bool, _: iteration.Operator, b: Array) -> Array:
        def locally(mapped: list[Array], fixed: list[Array]) -> Array:
            sources = iter(fixed[2:]), iter(mapped[1:])
            local = _WeakForm(*(next(sources[a.ndim - 1]) for a in system))
            return _iterate(local, Tables(*fixed[:2]), mapped[0], flip)

        own, shared = ([a for a in constant(system) if a.ndim == rank] for rank in (2, 1))
        return on_each_shard(locally, [b, *own], [*tables, *shared])

    return linalg.linear_solve(system.product(tables), loads, invert)


def _iterate(system: _WeakForm, tables: Tables, b: Array, flip: bool) -> Array:
    """Solve with each matrix or its transpose, preconditioned by the matrix of the mean member."""
    sound = jnp.isfinite(b).all(-1, keepdims=True)
    for a in system:
        sound &= jnp.isfinite(a).all(-1, keepdims=True)

    def mean(a: Array) -> Array:
        return a if a.ndim == 1 else jnp.where(sound, a, 0).sum(0) / sound.sum().astype(a.dtype)

    usual = _WeakForm(*map(mean, system))
    inverse = iteration.rough_inverse(usual.matrix(tables))
    apply, preconditioned = system.product(tables), system.preconditioned(tables, usual, inverse)
    if flip:
        apply, preconditioned = (partial(_transposed, f) for f in (apply, preconditioned))
        z = iteration.bicgstab(preconditioned, matmul(b, inverse))
    else:
        z = matmul(iteration.bicgstab(preconditioned, b), inverse.T)

    def directly(member: Array, b: Array) -> Array:
        matrix = system.take(member).matrix(tables).astype(b.dtype)
        return linalg.solve(matrix.T if flip else matrix, b)

    return iteration.mend(apply, directly, b, z, sound[:, 0])


def _transposed(apply: iteration.Operator, y: Array) -> Array:
    return jax.vjp(apply, y)[1](y)[0]


def terms_at_nodes(problem: Varying, beta: Array, c: Array) -> Array:
    """a u′, b u′ and c u at the nodes, along a first axis, for the coefficients c of u in l_k."""
    return _terms_at_nodes(problem, beta, c, _tables_for(problem, c.shape[-1] - 1))


@kernel()
@relaxed
def _terms_at_nodes(problem: Varying, beta: Array, c: Array, tables: Tables) -> Array:
    roots = np.sqrt(quadrature.rule(len(problem.x), beta.dtype)[1])
    values, slopes = (matmul(tail_sums(c), table) / roots for table in tables)
    flux, drift = problem.diffusion * beta * slopes, problem.drift * beta * slopes
    return stack([flux, drift, problem.reaction * values])
