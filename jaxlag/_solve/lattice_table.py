"""Series on the probe's lattice, for any β that the scan may choose, from one cached table."""

import math

import numpy as np

from jaxlag._base.arrays import Array, DType, matmul, namespace, pad_last, with_rank
from jaxlag._base.cache import cached
from jaxlag._base.precision import real_dtype
from jaxlag._reader import probe
from jaxlag._spectral import recurrence

STEPS_PER_OCTAVE = 16
"""A scanned β is a whole power of 2^(1/16), so that it maps the probe's lattice onto itself."""

_FIRST_OCTAVE, _MAX_TABLE_ENTRIES = -58, 5_000_000
"""The table of l_k starts where each is 1 to rounding, and takes at most 40 MB."""


def beta_of(steps: Array, like: Array) -> Array:
    """2^(steps/16), in the dtype of `like`."""
    xp = namespace(steps)
    octaves, rest = xp.divmod(steps, STEPS_PER_OCTAVE)
    fractions = np.exp2(np.arange(STEPS_PER_OCTAVE) / STEPS_PER_OCTAVE).astype(like.dtype)
    return xp.ldexp(xp.asarray(fractions)[rest], octaves)


def on_lattice(c: Array, steps: Array, density: int) -> Array:
    """Σ c_k l_k(βx) on the lattice, for β = 2^(steps/16) broadcast against c's batch.

    Such a β only shifts the lattice, so one cached table of l_k serves them all.
    """
    xp = namespace(c, steps)
    table = _lattice_table(c.shape[-1] - 1, density, real_dtype(c.dtype))
    points = np.arange((probe.OCTAVES[1] - probe.OCTAVES[0]) * density, dtype=np.int32)
    shift = steps * (density // STEPS_PER_OCTAVE) + (probe.OCTAVES[0] - _FIRST_OCTAVE) * density
    index = xp.clip(points + shift[..., None], 0, table.shape[-1] - 1)
    values = matmul(c, table)
    if index.ndim == 1:
        return xp.take(values, index, -1)
    return xp.take_along_axis(values, with_rank(index, values.ndim), -1)


def fits_lattice_table(n: int, density: int) -> bool:
    """Whether the table behind `on_lattice` is small enough to be worth building."""
    return (n + 1) * _table_points(n, density) <= _MAX_TABLE_ENTRIES


def _table_points(n: int, density: int) -> int:
    return math.ceil((math.log2(recurrence.extinction(n)) - _FIRST_OCTAVE) * density)


@cached
def _lattice_table(n: int, density: int, dtype: DType) -> Array:
    t = probe.OFFSET * np.exp2(_FIRST_OCTAVE + np.arange(_table_points(n, density)) / density)
    return pad_last(recurrence.table(n, t), 0, 1).astype(dtype)
