"""An equation with its coefficients frozen at a point, so that its solutions are exponentials.

The count of decaying solutions, the dispersion relation of `evolve` and the continuous spectrum of
`eigenmodes` all come from here. Coefficients have the shape `(..., outputs, order + 1, fields)`.
"""

import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, join, namespace, or_one, product
from jaxlag._base.precision import epsilon
from jaxlag._elements import linear
from jaxlag._problems.equation import lower

ASIDE = 0.6 + 0.8j
"""A direction off both axes, in which a shift leaves an eigenvalue and ties are broken."""


def first_order(by_u: Array, orders: tuple[int, ...]) -> Array:
    """The M of v′ = Mv, where v holds each field's derivatives below its order.

    It is not finite where the highest derivatives drop out.
    """
    ks, fields = lower(orders)
    highest = linear.eliminator(by_u[..., np.array(orders), np.arange(len(orders))])
    top = -product(highest, by_u[..., ks, fields])[..., fields, :]
    is_top = ks == np.array(orders)[fields] - 1
    return namespace(top).where(is_top[:, None], top, np.eye(len(ks), k=1, dtype=top.dtype))


def waves(terms: Array, shift: Array, k: Array, least: float) -> Array:
    """The λ at which e^(ikx) solves Σ (λ − shift)ʲ terms[j] u = 0, along a new last axis.

    k broadcasts against the points. A λ is NaN if it lies 1/`least` times as far from the shift as
    the nearest does, as the infinite one of a constraint seems to.
    """
    xp = namespace(terms, k)
    powers = xp.stack([(1j * k) ** j for j in range(terms.shape[-2])], -1)
    symbols = (terms * powers[..., None, :, None]).sum(-2)
    symbols = symbols / or_one(abs(symbols[0]).max(-1, keepdims=True))
    ratios = product(inverse(symbols[0]), symbols[1:])
    inverses = linalg.eigvals(xp.nan_to_num(companion(ratios)))
    is_finite = abs(inverses) > least * abs(inverses).max(-1, keepdims=True)
    return xp.where(is_finite, shift + 1 / inverses, np.nan)


def companion(ratios: Array) -> Array:
    """From the T₀⁻¹Tⱼ along the first axis, a matrix whose eigenvalues are the 1/(λ − shift)."""
    size, degree = ratios.shape[-1], len(ratios)
    below = np.eye(size * (degree - 1), size * degree, dtype=ratios.dtype)
    return join([-join(list(ratios)), below], 2)


def inverse(a: Array) -> Array:
    """Of matrices whose rows have the size 1. A singular one gives huge values."""
    tiny = epsilon(a.dtype) ** 2 * np.eye(a.shape[-1], dtype=a.dtype)
    return 1 / (a + tiny) if a.shape[-1] == 1 else linalg.inv(a + ASIDE * tiny)
