"""What the steps and the nodes cannot see: a jump, a brief pulse, a narrow or a distant source.

The wall and the forcing are read on far finer grids. Whatever a polynomial misses there is added to
the checking solve, by its size, so that it shows as a difference from the answer.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxlag._adapt.wide_grid import WideGrid, wide_grid
from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._base.precision import epsilon
from jaxlag._evolve import radau, step
from jaxlag._evolve.model import Model
from jaxlag._evolve.step import State, Stepper
from jaxlag._evolve.system import apply
from jaxlag._spectral import analysis, calculus

MOMENTS, LEAST_MOMENTS = 2048, 32
"""The whole span is read at about so many times, and each step at no fewer than so many."""

NOISE = 64
"""A miss below this many roundings of the values is none."""

GLANCES = np.array([0.2113, 0.7887])
"""When in each step the forcing is read between the nodes."""


@jax.custom_jvp
def _traced_size(miss: Array, noise: Array) -> Array:
    return jax.numpy.maximum(abs(miss) - noise, 0)


# Not a derivative, but what the derivatives' own check has to add.
_traced_size.defjvp(lambda primals, tangents: (_traced_size(*primals), abs(tangents[0])))


def above(miss: Array, noise: Array) -> Array:
    """By how much a miss exceeds the noise."""
    on_host = namespace(miss, noise) is np
    return np.maximum(abs(miss) - noise, 0) if on_host else _traced_size(miss, noise)


def moments(share: Array | float) -> int:
    """The number of readings in a step that is this share of the span."""
    return max(2 ** int(np.log2(MOMENTS * np.clip(share, 1e-9, 1)) + 0.999), LEAST_MOMENTS)


@cached
def _fit(count: int, dtype: DType) -> tuple[Array, Array, Array]:
    """Chebyshev's points and weights on a step, and orthonormal polynomials at them."""
    s = chebyshev.chebpts2(count)
    weights = np.gradient(s) / np.gradient(s).sum()
    basis = np.linalg.qr(chebyshev.chebvander(s, 2 * radau.STAGES))[0]
    return ((1 + s) / 2).astype(dtype), weights.astype(dtype), basis.astype(dtype)


def readings(stepper: Stepper, state: State, t: Array) -> tuple[Array, Array | None]:
    """The wall's load, and the forcing on the largest member, at these times in a fixed state."""
    xp, wall = namespace(state), stepper.wall(t, state.z.ndim - 1)
    flux = wall.datum
    if wall.mu is not None:
        flux = flux - wall.mu * (state.z * stepper.system.functions.sum(-1)).sum(-1)
    if not stepper.drive.reads("t"):
        return flux, None
    member = xp.nan_to_num(abs(state.z).max(-1), nan=-1).argmax()
    u, slope = (a.reshape(-1, a.shape[-1])[member] for a in stepper.jets(state.z, state.g))
    return flux, stepper.drive.source(t[:, None], stepper.nodes.x, u, slope)


def between_stages(stepper: Stepper, state: State, t0: Array, t1: Array, count: int) -> Array:
    """A load as large as the part of the drive that is not smooth over this step."""
    fractions, weights, basis = _fit(count, t0.dtype)
    rounding = NOISE * epsilon(stepper.drive.real)

    def rough(values: Array) -> Array:
        miss = values - matmul(basis, matmul(basis.T, values))
        return matmul(weights, above(miss, rounding * abs(values).max(0)))

    flux, source = readings(stepper, state, stepper.inside(t0, t1, fractions))
    load = rough(flux)[..., None] * stepper.system.inflow
    return load if source is None else load + apply(rough(source), stepper.nodes.loads)


class AliasingCheck(NamedTuple):
    """A wide grid, its places, and the sink there. `transform` takes the nodes to a series."""

    grid: WideGrid
    x: Array
    beta: Array
    sink: Array | None
    transform: Array

    def between_nodes(
        self, stepper: Stepper, state: State, t0: Array, t1: Array
    ) -> tuple[Array, Array]:
        """A load as large as what the nodes miss of the forcing, and its size out of reach."""
        xp, grid, t = namespace(state), self.grid, stepper.inside(t0, t1, GLANCES)
        c, n = stepper.system.series(state.z, state.g), len(self.transform) - 1
        u, slope = grid.values(c), self.beta * grid.values(calculus.differentiate(c))
        times = t.reshape(-1, *[1] * c.ndim)
        f = stepper.drive.source(times, self.x, u + stepper.far[..., None], slope)
        seen = stepper.source(t, *(a[None] for a in stepper.jets(state.z, state.g)))
        sink = xp.zeros(1, self.x.dtype) if self.sink is None else self.sink
        miss, beyond = f - sink - grid.values(matmul(seen, self.transform)), grid.t > 2 * n
        miss = xp.where(xp.isfinite(miss) | ~(beyond | (grid.t < 1e-6)), miss, 0)
        rounding = NOISE * epsilon(stepper.drive.real)
        size = above(miss, rounding * (abs(seen).max(-1, keepdims=True) + abs(sink))).mean(0)
        near = (size * grid.cells)[..., : grid.table.shape[-1]]
        return stepper.system.modes(matmul(near, grid.table.T)), (size * beyond).max(-1)


def aliasing_check(model: Model, n: int, beta: Array, density: int) -> AliasingCheck | None:
    """What reads the forcing between the nodes, or None if it is the same at every x."""
    assert model.drive is not None
    grid = wide_grid(n, density, beta.dtype)
    sink = step.sink(model, grid.t / beta)
    if not model.drive.reads("x") and (sink is None or sink.shape[-1] == 1):
        return None
    transform = analysis.host_table(n, n + 1, n + 1, 0.0).astype(beta.dtype)
    return AliasingCheck(grid, model.numbers.start + grid.t / beta, beta, sink, transform)
