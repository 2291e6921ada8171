"""−u″ + u = f with u(0) = 1, for forcings made from u = e^(−ax) (sin wx + 1).

The peers' environments have no JAX, so this module needs only NumPy.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

COUNT = 4096
TOLERANCE = 1e-10
WALL_VALUE = 1.0
LOW, HIGH = (0.8, 1.0), (1.5, 3.0)  # The range of a and w.
POINTS = np.linspace(0.0, 20.0, 200)

Array = Any
Settings = dict[str, Any]


class Method(NamedTuple):
    """Where a contender samples f, and its map from a batch of samples to u at `POINTS`."""

    nodes: Array
    solve: Callable[[Array], Array]


def parameters(count: int) -> tuple[Array, Array]:
    """Columns of a and w. A small workload is the start of the full one, so its settings hold."""
    rng = np.random.default_rng(0)
    a, w = (rng.uniform(*ends, (COUNT, 1)) for ends in zip(LOW, HIGH, strict=True))
    return a[:count], w[:count]


def forcing(a: Array, w: Array, x: Array, xp: ModuleType = np) -> Array:
    """f at x, one row a member, computed with the array library `xp`."""
    wave = (1 - a**2 + w**2) * xp.sin(w * x) + 2 * a * w * xp.cos(w * x)
    return xp.exp(-a * x) * (wave + 1 - a**2)


def error(a: Array, w: Array, values: Array) -> float:
    """The largest absolute error over the members and `POINTS`."""
    exact = np.exp(-a * POINTS) * (np.sin(w * POINTS) + 1)
    return float(np.abs(np.asarray(values) - exact).max())
