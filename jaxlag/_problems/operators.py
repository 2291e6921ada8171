"""Operators with constant coefficients."""

import functools
from typing import Any

import jax
import numpy as np

from jaxlag._base import checks, linalg
from jaxlag._base.arrays import Array, ArrayLike, align, is_traced, namespace
from jaxlag._base.precision import epsilon
from jaxlag._base.pytree import PyTree
from jaxlag._base.tracing import constant

_ZOOMS, _ZOOM_POINTS = 5, 65
"""Each zoom narrows the window 32 times, so the last finds a smooth minimum to rounding."""


class Elliptic(PyTree):
    """The operator a₀u − a₁u″ + a₂u⁗ − … of order 2r, at most 32.

    It has to be positive: a₀ + a₁ξ² + … + aᵣξ²ʳ > 0 for every real ξ ≠ 0, with aᵣ > 0. So a middle
    coefficient may be negative, as in a compressed beam short of buckling. a₀ may be complex.

    Args:
        a0: a₀. Like the others, a number or an array that broadcasts against the batch.
        a1: a₁.
        *higher: a₂ up to aᵣ.

    Examples:
        u⁗ − 2u″ + u = 0 with u(0) = 0 and u′(0) = 1 is solved by x e^(−x):

        >>> operator = jl.Elliptic(1.0, 2.0, 1.0)
        >>> solver = jl.Solver(operator=operator, bc=jl.Dirichlet(0.0, 1.0), n=32, beta=3.0)
        >>> print(f"{solver(0.0)(1.0):.6f}")
        0.367879
    """

    _children = ("coefficients",)
    coefficients: tuple[jax.Array, ...]

    def __init__(self, a0: ArrayLike, a1: ArrayLike, *higher: ArrayLike) -> None:
        if (order := 2 * len(higher) + 2) > checks.MAX_ORDER:
            raise ValueError(
                f"Elliptic was given {order // 2 + 1} coefficients, for an order of {order}, but "
                f"the limit is order {checks.MAX_ORDER}: pass fewer. A batch is one array for each."
            )
        named = {f"a{i}": a for i, a in enumerate((a0, a1, *higher))}
        leaves = {name: checks.parameter(name, a, real=name != "a0") for name, a in named.items()}
        checks.batch_shape(**{name: a.shape for name, a in leaves.items()})
        self._assign(coefficients=tuple(leaves.values()))
        require_positive(self.coefficients, "a0")

    def __repr__(self) -> str:
        return f"Elliptic({', '.join(map(checks.describe, self.coefficients))})"


def require_positive(a: tuple[Array, ...], name: str) -> None:
    """Raise unless the operator is positive, as far as its concrete coefficients can tell."""
    r = len(a) - 1
    host: list[Any] = [None if is_traced(value) else checks.local_values(value) for value in a]
    if (a0 := host[0]) is not None:
        remedy = f"is negative, so the operator is not positive: pass {name} >= 0"
        checks.require(_off_negative_axis(a0), name, a0, remedy)
    if (top := host[r]) is not None:
        remedy = f"makes the operator not positive: pass a{r} > 0, or drop a zero leading term"
        checks.require(top > 0, f"a{r}", top, remedy)
    if not is_traced(a):
        ok = is_positive(tuple(host))
        for i, value in enumerate(map(np.asarray, host[1:r]), 1):
            remedy = "makes the operator not positive: a0 + a1 k^2 + ... must be > 0 for all k > 0"
            checks.require(ok | (value >= 0), f"a{i}", value, remedy)


def is_positive(a: tuple[Array, ...]) -> Array:
    """Whether the symbol Σ a_ν ξ^(2ν) stays off the negative axis and off zero for ξ > 0."""
    xp = namespace(a)
    a0, *rest = constant(a)
    ok, *rest = xp.broadcast_arrays(_off_negative_axis(a0) & xp.isfinite(a0), *rest)
    ok = ok & (rest[-1] > 0) & xp.isfinite(xp.stack(rest)).all(0)
    if len(rest) == 1 or (xp is np and all((value >= 0).all() for value in rest)):
        return ok
    a0 = xp.broadcast_to(a0, ok.shape)
    return ok & ((a0.imag != 0) | (_least_symbol([a0.real, *rest]) > 8 * epsilon(a0.dtype)))


def _off_negative_axis(a0: Array) -> Array:
    return (a0.real >= 0) | (a0.imag != 0)


def _least_symbol(a: list[Array]) -> Array:
    """The minimum over s > 0 of Σ a_ν s^ν / Σ |a_ν| s^ν, by zooming in on log s."""
    xp = namespace(a)
    terms = xp.stack(align(*a))[..., None]
    powers = np.arange(len(a), dtype=terms.dtype).reshape((-1,) + (1,) * (terms.ndim - 1))
    with np.errstate(all="ignore"):
        logs = xp.log(abs(terms))
        # The symbol can only dip where two of its terms are of a size.
        ties = xp.stack([(logs[i] - logs[j]) / (j - i) for j in range(len(a)) for i in range(j)])
        low = xp.where(xp.isfinite(ties), ties, 0).min(0) - 2
        high = xp.where(xp.isfinite(ties), ties, 0).max(0) + 2
        fraction = np.linspace(0, 1, _ZOOM_POINTS, dtype=terms.dtype)
        for _ in range(_ZOOMS):
            log_s = low + (high - low) * fraction.reshape((1,) * (low.ndim - 1) + (-1,))
            exponents = logs + powers * log_s[None]
            sizes = xp.exp(exponents - exponents.max(0, keepdims=True))
            symbol = (xp.sign(terms) * sizes).sum(0) / sizes.sum(0)
            best = xp.take_along_axis(log_s, symbol.argmin(-1)[..., None], -1)
            step = (high - low) / (_ZOOM_POINTS - 1)
            low, high = best - step, best + step
    return symbol.min(-1)


def wavenumbers(a: tuple[Array, ...]) -> tuple[Array, Array]:
    """About the least and the greatest |λ| among the solutions e^(λx). Both are √|γ| at order 2."""
    xp = namespace(a)
    sizes = xp.broadcast_arrays(*(abs(value) for value in constant(a)))
    r = len(a) - 1
    with np.errstate(all="ignore"):
        least = [(sizes[0] / sizes[i]) ** (0.5 / i) for i in range(1, r + 1)]
        greatest = [(sizes[i] / sizes[r]) ** (0.5 / (r - i)) for i in range(r)]
    return functools.reduce(xp.fmin, least), functools.reduce(xp.fmax, greatest)


def decay_rates(a: tuple[Array, ...]) -> Array:
    """The r rates κ with Re κ ≥ 0 for which e^(−κx) solves the unforced equation, as `(..., r)`."""
    xp, r = namespace(a), len(a) - 1
    terms = xp.broadcast_arrays(*align(*constant(a), np.zeros((), np.complex64)))[:-1]
    zero = xp.zeros_like(terms[0])
    # The roots of Σ a_ν s^ν are s = −κ².
    companion = [[zero + float(j == i + 1) for j in range(r)] for i in range(r - 1)]
    companion.append([-value / terms[r] for value in terms[:r]])
    return xp.sqrt(-linalg.eigvals(xp.stack([xp.stack(row, -1) for row in companion], -2)))
