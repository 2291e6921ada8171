"""From samples at the Gauss nodes to coefficients.

The transform does not depend on β, so one table for each size serves every solver.
"""

import jax
import numpy as np

from jaxlag._base.arrays import Array, DType, kernel, matmul, namespace, with_rank
from jaxlag._base.cache import cached
from jaxlag._base.devices import to_device
from jaxlag._base.precision import real_dtype
from jaxlag._spectral import quadrature, recurrence

MAX_TABLE_ENTRIES = 2**23 + 2**13
"""Tables are stored up to this size, which is n = 2048 with the paper's 2n + 1 nodes."""


def fits_table(n: int, samples: int) -> bool:
    """Whether the transform of this size is applied as a stored table."""
    return (n + 1) * samples <= MAX_TABLE_ENTRIES


def analyze(samples: Array, n: int, m: int, alpha: float = 0.0) -> Array:
    """The coefficients up to degree n, from samples at the first nodes of the m-point rule."""
    dtype, used = real_dtype(samples.dtype), samples.shape[-1]
    if not fits_table(n, used):
        return analyze_without_table(samples, n, m, alpha)
    if namespace(samples) is np:
        return matmul(samples, host_table(n, m, used, alpha))
    return _product(samples, device_table(n, m, used, dtype, alpha))


_product = jax.jit(matmul)


def analyze_without_table(samples: Array, n: int, m: int, alpha: float = 0.0) -> Array:
    """`analyze` in O(m) memory, by running the recurrence."""
    dtype, used = real_dtype(samples.dtype), samples.shape[-1]
    t, weights = quadrature.rule(m, dtype, alpha)
    norms = quadrature.squared_norms(n, alpha).astype(dtype)
    return _moments(samples, t[:used], weights[:used], norms, alpha=alpha)


@kernel("alpha")
def _moments(samples: Array, t: Array, weights: Array, norms: Array, *, alpha: float) -> Array:
    weighted = samples * with_rank(weights, samples.ndim).astype(samples.dtype)
    moments = recurrence.moments(weighted, len(norms) - 1, t, alpha)
    return moments / with_rank(norms, samples.ndim).astype(samples.dtype)


def _build_table(n: int, m: int, used: int, alpha: float) -> Array:
    t, weights = quadrature.rule(m, np.dtype(np.float64), alpha)
    values = recurrence.table(n, t[:used], alpha)
    values *= weights[:used]
    values /= quadrature.squared_norms(n, alpha)[:, None]
    return values.T


host_table = cached(_build_table)


@cached
def device_table(n: int, m: int, used: int, dtype: DType, alpha: float) -> Array:
    """The matrix T, of shape `(used, n + 1)`, with coefficients = samples @ T."""
    return to_device(np.ascontiguousarray(_build_table(n, m, used, alpha), dtype))
