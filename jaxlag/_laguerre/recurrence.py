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
from scipy.special import comb

from jaxlag._base.arrays import Array, matmul, namespace, scan

FAR = 1e7
"""A t at which every Laguerre function of an allowed degree has underflowed to zero."""


class State(NamedTuple):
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


def run(
    visit: Callable[[Any, State, Array, Any], tuple[Any, Any]],
    carry: Any,
    rows: Any,
    *,
    n: int,
    t: Array,
    alpha: Array | float = 0.0,
    r: int = 0,
    damped: bool = True,
) -> tuple[State, Any, Any]:
    """Scan over the degrees 0 … n of e^(−t/2) L_k^α(t), or of L_k^α(t) if not `damped`.

    At each degree `visit(carry, state, shrink, row)` gives the next carry and an output. `shrink`
    is the factor by which the state is rescaled on its way to the next degree.

    Returns:
        The state at degree n + 1, the last carry, and the stacked outputs.
    """
    xp = namespace(t, alpha, carry, rows)
    # An integer step keeps `−t/2 − exponent` exact. Its size leaves room for one more product.
    leap = 256.0 if t.dtype == np.float64 else 16.0
    ceiling, factor = math.exp(leap), math.exp(-leap)
    zero = xp.zeros_like(t)
    exponent = -leap * xp.floor(t / (2 * leap)) if damped else zero
    first = State(xp.exp(-t / 2 - exponent) if damped else zero + 1, zero, exponent)

    def step(both: tuple[State, Any], inputs: Any) -> tuple[tuple[State, Any], Any]:
        (state, carry), (keep, growth, reciprocal, row) = both, inputs
        large = abs(state.value) > ceiling
        shrink = xp.where(large, factor, 1.0).astype(t.dtype)
        carry, output = visit(carry, state, shrink, row)
        raised = state.value + (keep * state.raised if r > 1 else state.raised)
        value = growth * state.value - reciprocal * t * raised
        exponent = xp.where(large, state.exponent + leap, state.exponent)
        return (State(value * shrink, raised * shrink, exponent), carry), output

    k = xp.arange(1, n + 2, dtype=t.dtype)
    keep = (k > r).astype(t.dtype)
    growth = keep * (1 + alpha / k)
    (last, carry), outputs = scan(step, (first, carry), (keep, growth, 1 / k, rows))
    return last, carry, outputs


def low_degrees(r: int, n: int) -> Array:
    """The matrix M with L_k^(−r) = Σ_j M[k, j] q_j for k < r. All terms have one sign."""
    k, j = np.indices((min(r, n + 1),) * 2)
    return (-1.0) ** (k - j) * comb(r - 1 - j, k - j)


def table(n: int, t: Array, alpha: Array | float = 0.0, r: int = 0, damped: bool = True) -> Array:
    """e^(−t/2) L_k^α(t), or L_k^α(t), for k = 0 … n along a new first axis."""

    def record(carry: None, state: State, shrink: Array, row: None) -> tuple[None, Array]:
        return None, state.unscaled(state.value)

    *_, values = run(record, None, None, n=n, t=t, alpha=alpha, r=r, damped=damped)
    if r <= 1:
        return values
    low = matmul(low_degrees(r, n).astype(t.dtype), values[:r])
    return namespace(values).concatenate([low, values[r:]])
