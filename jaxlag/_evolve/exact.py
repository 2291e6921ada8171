"""z′ = −z A + f with a constant f, solved at any times with no steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, is_traced, kernel, matmul, namespace, product
from jaxlag._base.checks import poison
from jaxlag._base.precision import joint_dtype
from jaxlag._base.tracing import constant, peek
from jaxlag._evolve import equations, galerkin, start
from jaxlag._evolve.galerkin import Equations, is_zero
from jaxlag._evolve.model import Model

SHORT, TERMS = 1 / 16, 10
"""So many terms of the exponential's series reach rounding where ‖A t‖ is below this."""

RUNGS = 56
"""The most doublings of that short time."""


def solve(model: Model, n: int, beta: Array, density: int) -> Array:
    """The coefficients as `(*batch, times, n + 1)`.

    If the members share their operator and outnumber the table's rows, the rows are evolved.
    """
    system, first = galerkin.assemble(model, n, beta, density), start.project(model, n, beta)
    assert model.first is not None
    g = galerkin.datum(model, model.settle(equations.stacked(model.first, 2)))[0]
    loads = [] if is_zero(g) else [g[..., None] * system.inflow]
    loads += [] if system.load is None else [system.load]
    load, datum = (sum(loads[1:], loads[0]), g[..., None]) if loads else (None, None)

    def series(c: Array, load: Array | None, g: Array | None) -> Array:
        return system.series(_flow(system, system.modes(c), load, model.t), g)

    shared = system.rates.ndim == 1 and (system.rest is None or system.rest.ndim == 2)
    if not shared or math.prod(first.data.shape[:-1]) <= len(first.table):
        c = series(first.coefficients, load, datum)
    else:
        c = matmul(first.data, series(first.table, None, None))
        c = c if load is None else c + series(0 * first.table[0], load, datum)
    if system.lift is not None and (is_traced(known := peek(model.t)) or known[0] == 0):
        # At time 0 the answer is u0, whatever the wall says.
        gap = matmul(first.data, first.table.sum(-1)) - g
        c = c + (gap[..., None] * (known == 0))[..., None] * system.lift
    return namespace(c).broadcast_to(c, (*model.shape, len(model.t), n + 1))


@kernel()
def _flow(system: Equations, z: Array, f: Array | None, t: Array) -> Array:
    """z at 1-D times, as `(*batch, times, modes)`. None stands for an f of 0."""
    xp = namespace(system, z, f, t)
    if system.rest is not None:
        return _ladder(system.rest, z, xp.zeros_like(system.rates) if f is None else f, t)
    exponent = -t[:, None] * system.rates[..., None, :]
    free = z[..., None, :] * xp.exp(exponent)
    return free if f is None else free - (f / system.rates)[..., None, :] * xp.expm1(exponent)


def _ladder(a: Array, z: Array, f: Array, t: Array) -> Array:
    """Square the propagator of a short time h again and again, and apply the digits of t/h.

    So all times share one matrix exponential. It is held less the identity until it has decayed,
    which keeps the digits of the slow modes.
    """
    xp = namespace(a, z, f, t)
    dtype = joint_dtype(a, z, f)
    identity = np.eye(a.shape[-1], dtype=t.dtype)
    norm = xp.nan_to_num(abs(constant(a)).sum(-1).max(-1), posinf=0).max()
    h = xp.ldexp(xp.ones_like(norm), xp.frexp(SHORT / norm)[1] - 1)
    count = xp.floor(constant(t) / h)

    def briefly(z: Array, f: Array, t: Array) -> Array:
        """The change in rows z, by Taylor's series."""
        slope = change = f - product(z, a)
        for k in range(TERMS, 1, -1):
            change = slope - product(change, a) * (t / k)
        return change * t

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, count, matrix, ones, gain = state
        moved = ones * z + product(z, matrix) + gain
        z = xp.where((count % 2 == 1)[:, None], moved, z)
        gain = (1 + ones) * gain + product(gain, matrix)
        matrix = 2 * ones * matrix + product(matrix, matrix)
        decayed = abs(constant(matrix) + ones * identity).max((-1, -2), keepdims=True) < 0.1
        matrix, ones = matrix + decayed * ones * identity, ones * ~decayed
        # Under `vmap` a member climbs on when it is done, and must not overflow.
        return z, count // 2, matrix * (count > 1).any(), ones, gain

    z, f = z[..., None, :].astype(dtype), f[..., None, :].astype(dtype)
    state: tuple[Array, ...] = (
        z + briefly(z, f, (t - count * h)[:, None]),
        count,
        briefly(identity, 0 * identity, h),
        xp.ones_like(a[..., :1, :1].real),
        briefly(0 * f, f, h),
    )
    if xp is np:
        for _ in range(min(int(np.frexp(count.max())[1]), RUNGS)):
            state = climb(state)
    else:

        @jax.checkpoint
        def rung(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            return jax.lax.cond(jnp.any(state[1] > 0), climb, lambda state: state, state), None

        state = jax.lax.scan(rung, state, length=RUNGS)[0]
    return poison(state[0], (state[1] == 0)[:, None])
