"""−u″ + κ²u = f solved exactly for a forcing that is a finite series.

On the whole sequence φ_k = l_k^(−1,β) the energy matrix factors as

    (2κ + β)² / 4β · (1 − zS)(1 − zSᵀ),    z = (2κ − β) / (2κ + β),

with S the shift. The factors are the equations (κ − D) y = f, solved leftwards, and (κ + D) u = y,
solved rightwards. Past the forcing's degree the coefficients are A z^k, and Σ z^k φ_k = e^(−κx).
So only f has to be resolved, whatever κ is.

κ has the batch's shape, and coefficients lie along one more axis.
"""

from jaxlag._base.arrays import Array, namespace, pad_last
from jaxlag._base.loops import recur


def _ratio(kappa: Array, beta: Array) -> Array:
    return ((2 * kappa - beta) / (2 * kappa + beta))[..., None]


def leftwards(f: Array, kappa: Array, beta: Array) -> Array:
    """y_k from n coefficients of f in l_k. y_0 = ∫ e^(−κx) f dx is y at the wall."""
    # Sweeping the differences of f would cancel, and lose a factor of κ/β in y_0.
    swept = recur(_ratio(kappa, beta), pad_last(f, 0, 1), reverse=True)
    return (2 / (2 * kappa + beta))[..., None] * swept - pad_last(f, 1, 0) / beta


def rightwards(
    y: Array, first: Array, kappa: Array, beta: Array, rounding: float
) -> tuple[Array, Array, Array]:
    """The solution whose value at the wall is `first`.

    Where |z|ⁿ is below `rounding`, splitting the tail off would cancel away more than it holds.

    Returns:
        n + 1 coefficients in l_k, the amplitude of e^(−κx), and the size of a tail left out.
    """
    xp, z = namespace(y, first), _ratio(kappa, beta)
    gain = (2 / (2 * kappa + beta) * (2 * beta / (2 * kappa + beta)))[..., None]
    c = recur(z, xp.concatenate([first[..., None], gain * y[..., 1:]], -1))
    powers = recur(z, pad_last(xp.ones_like(z), 0, y.shape[-1] - 1))
    split = abs(powers[..., -1:]) > rounding
    amplitude = xp.where(split, c[..., -1:] / xp.where(split, powers[..., -1:], 1), 0)
    lost = xp.where(split, 0, 2 * abs(c[..., -1:] * z) / xp.where(split, 1, 1 - abs(z)))
    c = c - amplitude * powers
    return c - pad_last(c[..., 1:], 0, 1), amplitude[..., 0], lost[..., 0]
