"""A first look at the problem on the probe's lattice, which shows how far u will reach."""

import math
from functools import cached_property

import jax
import numpy as np

from jaxlag._base.arrays import Array, namespace, pad_last
from jaxlag._evolve import start, step
from jaxlag._evolve.model import Model
from jaxlag._functions.samples import Samples
from jaxlag._reader import kinks, probe, scales
from jaxlag._reader.scales import Scales

SPARSE, GLANCES = 16, 64
"""The points in each factor of 2 that show the reach, and the times at which the source is read."""


def glances(model: Model) -> Array:
    """The times at which the source is read."""
    count = GLANCES if model.drive and model.drive.reads("t") else 1
    return model.numbers.t[-1] * ((np.arange(count) + 0.618) / count).astype(model.numbers.t.dtype)


class Envelope:
    """The problem's functions on a lattice of distances. Each is read when it is first needed."""

    def __init__(self, model: Model, tol: Array, atol: float) -> None:
        self.model, self.tol, self.atol, self.dtype = model, tol, atol, model.numbers.t.dtype
        most = probe.DENSITY if model.host else probe.TRACED_DENSITY
        self.density = min(most, probe.density(math.prod(model.shape)))
        self.distance = probe.lattice(self.density if model.host else SPARSE, self.dtype)
        self.x = model.numbers.start + self.distance

    def only_for(self, wanted: Array) -> "Envelope":
        """A survey in which only these members say how far u reaches."""
        other = Envelope(self.model, self.tol, self.atol)
        other.scales, other.cuts = self.scales, self.cuts
        other.excess, other.source = (a * wanted[..., None] for a in (self.excess, self.source))
        return other

    @cached_property
    def excess(self) -> Array:
        """u0 − far_field."""
        return self.read(self.distance) if self.model.host else self.model.excess(self.distance)

    def read(self, distance: Array) -> Array:
        """u0 − far_field at any distances, on the host, with 0 where it is not finite."""
        return np.nan_to_num(self.model.raw_excess(distance), posinf=0, neginf=0)

    @cached_property
    def scales(self) -> Scales:
        """What the members are judged against, with a last axis for the times."""
        model, read = self.model, self.read if self.model.host else self.model.excess
        noisy = scales.are_noisy(read, self.distance, self.excess, self.tol, model.rounding)
        return scales.of(self.tol, self.atol, noisy[..., None], (*model.shape, 1), model.rounding)

    @cached_property
    def noise(self) -> Array:
        """The rounding that the far field leaves in the excess."""
        return 4 * self.model.rounding * abs(self.model.numbers.far).max()

    @cached_property
    def coefficients(self) -> list[Array]:
        """a, b and c."""
        return self.model.coefficients(self.distance)

    @cached_property
    def source(self) -> Array:
        """The largest ∂u/∂t over time, were u at its far field."""
        model, far = self.model, self.model.numbers.far
        sink = step.sink(model, self.distance)
        sink = np.zeros(1, self.dtype) if sink is None else sink
        if model.drive is None or model.drive.forcing is None:
            return abs(sink) + 0 * self.distance
        t = glances(model).reshape(-1, *[1] * sink.ndim)
        x = self.x if model.drive.reads("x") else self.x[:1]
        left = abs(model.drive.source(t, x, far[..., None], np.zeros((), self.dtype)) - sink)
        xp = namespace(left)
        left = xp.where(xp.isfinite(left) & (left > 64 * model.rounding * abs(sink)), left, 0)
        return left.max(0) + 0 * self.distance

    @cached_property
    def cuts(self) -> start.Cuts | None:
        """The pieces of u0. Data are projected exactly without them."""
        if not self.model.host or isinstance(self.model.u0, Samples):
            return None
        model, peak = self.model, abs(self.excess).max(-1)
        if self.scales.share.any():  # their noise is no feature
            peak = np.full(peak.shape, peak.max())
        curve = kinks.Curve(
            self.read, model.real, peak, model.rounding, abs(model.numbers.far).max()
        )
        return start.pieces(curve, self.distance, self.excess)

    @cached_property
    def envelope(self) -> Array:
        """The most that any member's start or source has, of its own peak, past each distance."""
        xp = namespace(self.excess, self.source)
        sizes = xp.maximum(abs(self.excess) - self.noise, 0), self.source
        shares = [
            xp.nan_to_num(a / a.max(-1, keepdims=True)).reshape(-1, a.shape[-1]) for a in sizes
        ]
        most = xp.maximum(*(a.max(0) for a in shares))[::-1]
        return (np.maximum.accumulate(most) if xp is np else jax.lax.cummax(most))[::-1]

    @cached_property
    def reach(self) -> Array:
        """About the distance past which u stays below the tolerance. The scan of β begins there."""
        x, span, (a, b, c) = self.distance, self.model.numbers.t[-1], self.coefficients
        xp, depth = namespace(self.envelope, a, b, c, span), -np.log(self.tol, dtype=x.dtype)

        def most(values: Array) -> Array:
            values = xp.where(xp.isfinite(values), values, 0)
            return values.reshape(-1, values.shape[-1]).max(0) + 0 * x

        def last(reached: Array) -> Array:
            return xp.where(reached, x, 0).max()

        first = xp.minimum(last(self.envelope > self.tol), 4 * last(self.envelope > probe.BULK))
        # Where only the wall drives u, a reaction ends its spread.
        damping = xp.maximum(-most(-c.real).max(), 0) * (first == 0)
        crossing = xp.cumsum(probe.cells(x) / xp.sqrt(most(abs(a))) * (x > first / 2))
        spread = last(crossing < 2 * xp.sqrt(depth * span / (1 + 4 * damping * span / depth)))
        reach = xp.hypot(first, xp.maximum(spread - first / 2, 0))
        # Waves travel at 2 Im a times their wave number.
        shape = self.excess / abs(self.excess).max(-1, keepdims=True)
        slopes = pad_last(abs(xp.diff(shape)) / xp.diff(x), 1, 0) * (x > first / 1e4)
        waves = xp.minimum(3 * most(slopes).max(), 300 / reach)
        speed = most(b.real) + 2 * waves * xp.maximum(most(abs(a.imag) - a.real), 0)
        reach = reach + span * xp.where(x < reach, xp.maximum(speed, 0), 0).max()
        return xp.where(reach > 0, reach, 1).astype(x.dtype)
