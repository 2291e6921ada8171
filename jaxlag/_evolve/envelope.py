"""A first look at the problem on the probe's lattice, which shows how far u will reach."""

import copy
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxlag._base.arrays import Array, join, namespace, pad_last
from jaxlag._base.tracing import peek
from jaxlag._evolve import dispersion
from jaxlag._evolve.model import Model, after_first
from jaxlag._problems.equation import far_terms
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader import features, intermediates, kinks, probe, scales
from jaxlag._reader.scales import Scales

DENSITY, SAMPLE_TIMES = 16, 32
"""The points in each factor of 2 that show the reach, and the times at which the source is read."""

MOMENTS = 2**15
"""The reader opens the functions of t at so many times."""


class Envelope:
    """The problem's functions on a lattice of distances. Each is read when it is first needed."""

    def __init__(self, model: Model, tol: Array, atol: float) -> None:
        self.model, self.tol, self.atol, self.dtype = model, tol, atol, model.t.dtype
        self.distance = probe.lattice(DENSITY, self.dtype)
        self.x, self.span = model.wall + self.distance, model.t[-1]

    def only_for(self, wanted: Array) -> "Envelope":
        """One in which only these members say how far u reaches."""
        other = copy.copy(self)
        other.excess, other.source = (
            a * wanted[..., None, None] for a in (self.excess, self.source)
        )
        vars(other).pop("envelope", None)
        vars(other).pop("reach", None)
        return other

    @cached_property
    def excess(self) -> Array:
        """u0 − far_field."""
        return self.model.excess(self.x)

    @cached_property
    def scales(self) -> Scales:
        """What the members are judged against, with last axes for the fields and the times."""
        model, rounding = self.model, self.model.rounding
        noisy = scales.are_noisy(
            lambda x: model.excess(model.wall + x), self.distance, self.excess, self.tol, rounding
        )
        shape = *model.shape, len(model.starts), 1
        return scales.of(self.tol, self.atol, model.per_field(noisy)[..., None], shape, rounding)

    @cached_property
    def noise(self) -> Array:
        """For each field, the rounding that its limit leaves in u0 or in a reaction."""
        model = self.model
        reacts = (self.slopes[0][..., 0, :: model.stride] != 0).any((-2, -3))
        felt = reacts | (self.excess != 0).any(-1)
        return model.rounding * model.per_field(abs(model.limits) * felt)

    @cached_property
    def breaks(self) -> Array:
        """The times at which a step of the user's functions flips, as at a jump or a kink."""
        model, real = self.model, self.model.real
        steps = [intermediates.of_program(p) for p in (model.bc, model.source) if p and p.reads(0)]
        times = np.linspace(0, float(self.span), MOMENTS, dtype=real).clip(self.span * 2.0**-60)
        found = features.crossings_on(steps, np.zeros((), real), times, features.MANY).astype(float)
        return found[found < self.span]

    @cached_property
    def sample_times(self) -> Array:
        """The times at which the source is read. On the host some lie between its breaks."""
        count = SAMPLE_TIMES if self.model.source and self.model.source.reads(0) else 1
        times = self.model.sample_times(count)
        if count == 1 or not self.model.host:
            return times
        between = (self.breaks[1:] + self.breaks[:-1]) / 2
        return np.union1d(times, between[:: len(between) // SAMPLE_TIMES + 1])

    def at_rest(self, x: Array, amplitude: float = 0.0) -> Array:
        """The equation where u is this far from its limit, with a first axis of `sample_times`."""
        model = self.model
        t = after_first(self.sample_times, len(model.shape) + 1)
        return model.problem.equation.values(*model.at_rest(t, x, amplitude)).mT

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """The equation's, at rest. If it is the same at every x, they are at one."""
        x = self.x if self.model.varies else self.x[-1:]
        return self.model.slopes(self.model.at_rest(self.sample_times[0], x))

    @cached_property
    def imbalance(self) -> Array:
        """The equation at rest, with 0 for its rounding and for what is not finite."""
        model = self.model
        if not model.drifts:
            return np.zeros((1, 1, 1), self.dtype)
        values = self.at_rest(self.x if model.varies else self.x[-1:])
        terms = far_terms(self.slopes[0], model.far)
        xp = namespace(values)
        return xp.where(
            xp.isfinite(values) & ~(abs(values) < 64 * model.rounding * terms), values, 0
        )

    @cached_property
    def source(self) -> Array:
        """The largest source over time, less its limit."""
        return abs(self.imbalance - self.imbalance[..., -1:]).max(0) + 0 * self.distance

    @property
    def is_steady(self) -> bool:
        """Whether the far field stays as it is."""
        size = abs(self.imbalance).max(0)
        return bool(np.all(size[..., -1] <= self.model.rounding * size.max(-1)))

    @cached_property
    def envelope(self) -> Array:
        """The most that any member's start or source has, of its own peak, past each distance."""
        xp = namespace(self.excess, self.source)
        shares = [
            xp.nan_to_num(abs(a) / abs(a).max(-1, keepdims=True)).reshape(-1, a.shape[-1])
            for a in (self.excess, self.source)
        ]
        most = xp.maximum(*(a.max(0) for a in shares))[::-1]
        return (np.maximum.accumulate(most) if xp is np else jax.lax.cummax(most))[::-1]

    def _terms(self) -> list[Array]:
        """The factors of u and of its derivatives in ∂u/∂t, or for a system their sizes."""
        if self.model.coefficients:
            return [self.model.coefficient(c, self.x) for c in self.model.coefficients[::-1]]
        by_u, by_ut = self.slopes
        terms = abs(by_u).max(-1) / abs(by_ut).max(-1, keepdims=True)
        return [0 * self.distance, *terms.swapaxes(-1, -3).swapaxes(0, -2)[1:], 0 * self.distance]

    @cached_property
    def reach(self) -> Array:
        """About the distance past which u stays below the tolerance. The scan of β begins there."""
        x, span, (c, b, *higher) = self.distance, self.span, self._terms()
        xp = namespace(self.envelope, c, b, higher, span)
        depth = -np.log(self.tol, dtype=x.dtype)

        def most(values: Array) -> Array:
            values = xp.where(xp.isfinite(values), values, 0)
            return values.reshape(-1, values.shape[-1]).max(0) + 0 * x

        def last(reached: Array) -> Array:
            return xp.where(reached, x, 0).max()

        first = xp.minimum(last(self.envelope > self.tol), 4 * last(self.envelope > probe.BULK))
        # Where only the wall drives u, a reaction ends its spread.
        damping = xp.maximum(-most(-c.real).max(), 0) * (first == 0)
        time, spread = span / (1 + 4 * damping * span / depth), first / 2
        for order, a in enumerate(higher, 2):
            crossing = xp.where(x > first / 2, probe.cells(x) / most(abs(a)) ** (1 / order), 0)
            spread = xp.maximum(
                spread, last(xp.cumsum(crossing) < 2 * depth**0.5 * time ** (1 / order))
            )
        reach = xp.hypot(first, spread - first / 2)
        # Waves travel at 2 Im a times their wave number.
        shape = self.excess / abs(self.excess).max(-1, keepdims=True)
        slopes = pad_last(abs(xp.diff(shape)) / xp.diff(x), 1, 0) * (x > first / 1e4)
        waves = xp.minimum(3 * most(slopes).max(), 300 / reach)
        a = higher[0] if higher else 0 * x
        speed = most(b.real) + 2 * waves * xp.maximum(most(abs(a.imag) - a.real), 0)
        reach = reach + span * xp.where(x <= xp.maximum(reach, x[0]), xp.maximum(speed, 0), 0).max()
        return xp.where(reach > 0, reach, 1).astype(x.dtype)

    @cached_property
    def frozen_slopes(self) -> tuple[Any, ...]:
        """Some places within reach, and there the equation's slopes at u0 for a few members."""
        model, sizes = self.model, abs(self.excess).reshape(-1, len(self.x)).max(0)
        x = model.wall + self.reach * 2.0 ** np.arange(-9, 1) * probe.OFFSET
        x = np.union1d(x, self.x[sizes > sizes.max() / 2][-1:])
        place, rest, p = model.at_rest(self.sample_times[0], x)
        u = model.with_flux(model.excess(x), -2).mT[..., None, :]
        slopes = model.slopes([place, rest + u * np.eye(rest.shape[-2], 1), p])
        flat = [a.reshape(-1, *a.shape[-rank:]) for a, rank in zip(slopes, (4, 3), strict=True)]
        return x, *(np.nan_to_num(a[:: len(a) // 4 + 1], posinf=0, neginf=0) for a in flat)

    @cached_property
    def waves(self) -> dispersion.Dispersion:
        """The dispersion relation at those places."""
        x, by_u, by_ut = self.frozen_slopes
        return dispersion.relation(x, by_u, by_ut, self.reach, self.span or np.ones(()))

    def functions(self, x: Array) -> Array:
        """A row for each function of x in the problem."""
        each = [self.model.excess(x)]
        if self.model.varies:
            each.append(self.at_rest(x, AMPLITUDE)[:: SAMPLE_TIMES // 4])
        return np.nan_to_num(join([a.reshape(-1, len(x)) for a in each], 2), posinf=0, neginf=0)

    @cached_property
    def curve(self) -> kinks.Curve:
        """What jumps or kinks where the problem does."""
        peaks = abs(self.functions(self.x[self.distance < self.reach])).max(-1)
        model = self.model
        return kinks.Curve(
            self.functions, model.real, peaks, model.rounding, peek(model.offset).max()
        )
