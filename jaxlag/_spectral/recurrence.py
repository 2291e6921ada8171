"""The Laguerre recurrence, from which every table, sum and quadrature rule is computed.

The three-term form loses digits near t = 0 as k grows. This is the coupled two-term form

    L_k^(α+1) = L_{k−1}^(α+1) + L_k^α,    (k + 1) L_{k+1}^α = (k + 1 + α) L_k^α − t L_k^(α+1),

which keeps them. Far out e^(−t/2) underflows while L_k overflows, so the state carries its scale
as a separate exponent.

At α = −r the values of degree k ≥ r hold the factor t^r, which the recurrence could only find by
cancellation. So its first r steps form the powers q_k = (−t)^k / k! instead, which lead to the
exact state (L_r^(−r), L_{r−1}^(1−r)) = (q_r, q_{r−1}). `low_degrees` turns those powers into the
polynomials of degree below r.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlag._base.arrays import Array, matmul, namespace, pad_last
from jaxlag._base.loops import scan

FAR = 1e7
"""A t at which every Laguerre function of an allowed degree has underflowed to zero."""


class Scaled(NamedTuple):
    """L_k^α and L_{k−1}^(α+1), each divided by e^exponent."""

    value: Array
    raised: Array
    exponent: Array

    def unscaled(self, scaled: Array) -> Array:
        """Multiply by e^exponent, in two halves that are in range whenever the product is."""
        half = namespace(self).exp(self.exponent / 2).astype(scaled.dtype)
        return scaled * half * half


def wall_order(alpha: float) -> int:
    """r if α = −r is a negative integer, and 0 otherwise."""
    return int(-alpha) if alpha < 0 and alpha == int(alpha) else 0


def argument(x: Array, beta: Array) -> Array:
    """t = βx, held at `FAR` so that x = ∞ gives zeros and not ∞ × 0, in gradients too."""
    xp = namespace(x, beta)
    far = beta * x > FAR
    return xp.where(far, FAR, beta * xp.where(far, 0, x))


def _steps(size: int, t: Array, alpha: Array | float, r: int) -> tuple[Array, Array, Array]:
    """For each step to degree k: whether L^(α+1) is carried on, (k + α) / k, and 1 / k."""
    k = np.arange(1, size + 1, dtype=t.dtype)
    keep = (k > r).astype(t.dtype)
    return keep, keep * (1 + alpha / k), 1 / k


def _rescaling(t: Array) -> tuple[float, int]:
    """The exponent's step, and how many degrees can pass before the state must be rescaled.

    A whole number keeps `exponent ± t/2` exact. One degree grows the state by at most `FAR`.
    """
    return (256.0, 8) if t.dtype == np.float64 else (32.0, 2)


def run(
    visit: Callable[[Scaled], Any],
    n: int,
    t: Array,
    alpha: Array | float = 0.0,
    r: int = 0,
    damped: bool = True,
) -> tuple[Scaled, Any]:
    """Scan over the degrees 0 … n of e^(−t/2) L_k^α(t), or of L_k^α(t) if not `damped`.

    Under NumPy `visit` gets several degrees at once, along a new first axis of the state's value.

    Returns:
        The state at degree n + 1, and the stacked results of `visit` at the degrees before.
    """
    xp, (leap, group) = namespace(t, alpha), _rescaling(t)
    zero = xp.zeros_like(t)
    exponent = -leap * xp.floor(t / (2 * leap)) if damped else zero
    state = Scaled(xp.exp(-t / 2 - exponent) if damped else zero + 1, zero, exponent)

    def advance(state: Scaled, keep: Array, growth: Array, reciprocal: Array) -> Scaled:
        raised = state.value + (keep * state.raised if r > 1 else state.raised)
        return Scaled(growth * state.value - reciprocal * t * raised, raised, state.exponent)

    def rescaled(state: Scaled, judged_by: Array) -> Scaled:
        large = abs(judged_by) > math.exp(leap)
        shrink = xp.where(large, math.exp(-leap), 1.0).astype(t.dtype)
        exponent = xp.where(large, state.exponent + leap, state.exponent)
        return Scaled(state.value * shrink, state.raised * shrink, exponent)

    def step(state: Scaled, row: tuple[Array, Array, Array]) -> tuple[Scaled, Any]:
        return rescaled(advance(state, *row), state.value), visit(state)

    steps = _steps(n + 1, t, alpha, r)
    if xp is not np:
        return scan(step, state, steps)
    # NumPy pays for each call, so a group of degrees shares one rescaling and one visit.
    rows, visits = list(zip(*steps, strict=True)), []
    for first in range(0, n + 1, group):
        values = []
        for row in rows[first : first + group]:
            values.append(state.value)
            state = advance(state, *row)
        visits.append(visit(state._replace(value=np.array(values))))
        state = rescaled(state, state.value)
    return state, None if visits[0] is None else np.concatenate(visits)


def clenshaw(c: Array, t: Array, alpha: float = 0.0) -> Array:
    """Σ_k c[..., k] l_k^α(t), by the transpose of `run`'s steps. t has the rank of c.

    It carries two arrays where summing forwards would carry three, and takes several degrees in
    each pass over them, which makes it three times as fast.
    """
    xp, (leap, group), r = namespace(c, t), _rescaling(t), wall_order(alpha)
    if r > 1:
        low = matmul(c[..., :r], low_degrees(r, c.shape[-1] - 1).astype(c.dtype))
        c = xp.concatenate([low, c[..., r:]], -1)
    # Scaled by a power of 2, so that the state has the same room however large the series is.
    most = np.finfo(t.dtype).maxexp - 2
    size = xp.clip(xp.frexp(abs(c).max(-1, keepdims=True))[1], -most, most)
    size = xp.ldexp(xp.ones_like(size, t.dtype), size).astype(c.dtype)
    c = xp.moveaxis(pad_last(c / size, 0, -c.shape[-1] % group), -1, 0)[..., None]
    columns = c, *(a.astype(c.dtype) for a in _steps(len(c), t, alpha, r))
    points = t.astype(c.dtype)

    def steps(carry: tuple[Scaled, Array], rows: Any) -> tuple[tuple[Scaled, Array], None]:
        (value, raised, exponent), unit = carry
        large = abs(value) > math.exp(leap)
        shrink = xp.where(large, math.exp(-leap), 1.0).astype(c.dtype)
        value, raised, unit = value * shrink, raised * shrink, unit * shrink
        for j in reversed(range(group)):
            c_k, keep, growth, reciprocal = (row[j] for row in rows)
            raised = raised - reciprocal * points * value
            value = (growth * value if alpha else value) + c_k * unit + raised
            raised = keep * raised if r > 1 else raised
        return (Scaled(value, raised, xp.where(large, exponent + leap, exponent)), unit), None

    zero = xp.zeros(np.broadcast_shapes(c.shape[1:], t.shape), c.dtype)
    rows = [a.reshape(len(c) // group, group, *a.shape[1:]) for a in columns]
    (last, _), _ = scan(steps, (Scaled(zero, zero, zero.real), zero + 1), rows, reverse=True)
    return last._replace(exponent=last.exponent - t / 2).unscaled(last.value) * size


def low_degrees(r: int, n: int) -> Array:
    """The matrix M with L_k^(−r) = Σ_j M[k, j] q_j for k < r. All terms have one sign."""
    k, j = np.indices((min(r, n + 1),) * 2)
    return (-1.0) ** (k - j) * scipy.special.comb(r - 1 - j, k - j)


def table(n: int, t: Array, alpha: Array | float = 0.0, r: int = 0, damped: bool = True) -> Array:
    """e^(−t/2) L_k^α(t), or L_k^α(t), for k = 0 … n along a new first axis."""
    _, values = run(lambda state: state.unscaled(state.value), n, t, alpha, r, damped)
    if r <= 1:
        return values
    low = matmul(low_degrees(r, n).astype(t.dtype), values[:r])
    return namespace(values).concatenate([low, values[r:]])


def moments(weights: Array, n: int, t: Array, alpha: float = 0.0) -> Array:
    """Σ_j weights[..., j] l_k^α(t_j) for k = 0 … n, with no memory spent on the table."""
    xp = namespace(weights, t)
    columns = xp.moveaxis(weights, -1, 0)
    _, sums = run(lambda state: matmul(state.unscaled(state.value), columns), n, t, alpha)
    return xp.moveaxis(sums, 0, -1)


def combinations(c: Array, t: Array) -> Array:
    """c @ `table` at NumPy points, for a matrix c, with no memory spent on the table."""
    total, first = np.zeros((len(c), len(t))), 0

    def add(state: Scaled) -> None:
        nonlocal first
        if (columns := c[:, first : first + len(state.value)]).any():
            total[...] += columns @ state.unscaled(state.value)
        first += len(state.value)

    run(add, c.shape[-1] - 1, t)
    return total


def envelope(n: int, t: Array, alpha: float) -> Array:
    """Σ_k |l_k^α(t)| up to degree n, at NumPy points."""
    total = np.zeros(t.shape)

    def add(state: Scaled) -> None:
        total[...] += abs(state.unscaled(state.value)).sum(0)

    run(add, n, t, alpha, wall_order(alpha))
    return total


def extinction(n: int) -> float:
    """A t past which every function up to degree n is below 1e-20."""
    return 4 * n + 30 * n ** (1 / 3) + 200


def landmarks(n: int) -> Array:
    """Values of t from 0 to `extinction`, with about one between two zeros of l_n."""
    return extinction(n) * np.linspace(0, 1, n + 32) ** 2
