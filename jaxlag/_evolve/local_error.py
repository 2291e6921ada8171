"""The error of one step, from the last terms of its polynomial in time. It runs in NumPy.

The last term, times the rate at which the terms fall, is the error within the step. At its end the
order is about twice as high. An error counts only as far as it lasts until the next of the user's
times, so the steps do not chase the layer that a jump at the wall leaves and diffusion forgets.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, matmul, or_one
from jaxlag._evolve import estimate, march, radau
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.radau import Stepper
from jaxlag._reader.scales import INHERITED

PASSES = 4
"""So many implicit Euler steps show what is left of an error later on."""

SHARES = 0.04, 1.0
"""Errors that last add up. So a step may have four times its share of the span, within these."""

ROUGHEST = 1e-4
"""However soon it is forgotten, a larger error could lead a nonlinear problem astray."""

NOISE = 256
"""No step is held to fewer roundings than this."""


class Step(NamedTuple):
    """A trial step."""

    stepper: Stepper
    z: Array
    scale: Array
    """For each field, what its errors are relative to."""
    ratio: float
    """The worst error in time, over what is allowed. It is infinite if the iteration failed."""
    weights: Array
    """For each element, the share of its error in x that lasts."""


class LocalError:
    """Takes trial steps, and holds their errors against `tol`."""

    def __init__(self, envelope: Envelope, tol: Array) -> None:
        self.envelope, self.model, self.tol = envelope, envelope.model, tol
        self.times = np.unique(self.model.t[self.model.t > 0])
        self.ahead: Array = np.zeros(())
        self.horizon = 0.0
        self.is_wary = False

    def step(self, stepper: Stepper, z: Array, t0: Any, t1: Any) -> Step:
        """From z at t0 to t1. Members that are NaN already have no say."""
        model, h, margin = self.model, t1 - t0, march.SAME * self.model.rounding
        w, later = stepper(z, t0, t1), self.times[self.times > t0 * (1 + margin)]
        inside = later[later < t1 * (1 - margin)]
        wait = max(np.append(later, t1)[len(inside)] - t1, 0)
        memory = self.envelope.waves.memory(wait) / PASSES if wait > h else 0.0
        scale = self._scale(stepper, z + w, t0, t1, inside)

        series = matmul(radau.SERIES[[3, 4, -2, -1]], w)
        error = lasting = stepper.damped(series[-1], h)
        if memory > h and np.isfinite(error).any():
            solve, mass = stepper.resolvent(np.nan_to_num(z + w[-1]), t1, memory)
            for _ in range(PASSES):
                lasting = solve(mass(lasting)[None] / memory)[0]
        c, far = stepper.system.fields(np.stack([*series, error, lasting]))
        heights = estimate.heights(model, c) + model.per_field(abs(far - stepper.system.origin))
        *terms, error, lasting = heights / scale
        fall = np.clip(np.nan_to_num((sum(terms[2:]) / sum(terms[:2])) ** (1 / 3)), 0.02, 1)

        share = np.clip(4 * h / self.envelope.span, *SHARES)
        counted = [np.fmin(lasting, error) * fall**4 / share]
        if len(inside):
            counted.append(terms[-1] * fall)
        elif wait < 2 * h:  # stiff modes that the wall drives lose the higher order
            counted.append(error * fall**2)
        if self.is_wary:
            counted.append(error * fall**2 * min(self.tol / ROUGHEST, 1))
        worst = np.nan_to_num(np.max(counted, (0, -1)), nan=np.inf, posinf=np.inf)
        ratio = (worst[np.isfinite(z).all(-1)] / (self.tol + NOISE * model.rounding)).max(initial=0)
        # An iteration that fails in a step far shorter than the memory shows a strong nonlinearity.
        self.is_wary |= bool(np.isinf(ratio) and h < memory / 1e3)
        weights = self._weights(stepper, h, wait, 0.0 if len(inside) else memory)
        return Step(stepper, z + w[-1], scale, ratio, weights)

    def _scale(self, stepper: Stepper, stages: Array, t0: Any, t1: Any, inside: Array) -> Array:
        """A solution that starts from nothing is measured by what a longer step has shown."""
        model, sizes = self.model, estimate.sizes(self.model, *stepper.system.fields(stages))
        size = sizes[-1]
        if len(inside):
            size = sizes[np.searchsorted(radau.NODES, (inside[0] - t0) / (t1 - t0)) :].min(0)
        elif t0 >= self.horizon and np.isfinite(size).any():
            self.ahead, self.horizon = np.nan_to_num(size, posinf=0), t1
        size = np.fmax(size, self.ahead * (t1 < self.horizon))
        size = self.envelope.scales.raised(size[..., None])[..., 0]
        largest = size.max(-1, keepdims=True)
        size = np.where(size < INHERITED * model.rounding * largest, largest, size)
        return or_one(size + 16 * self.envelope.noise / self.tol)

    def _weights(self, stepper: Stepper, h: float, wait: float, memory: float) -> Array:
        """The shortest waves of each element die away, but nonlinear terms pass some of them on."""
        mesh = stepper.system.mesh
        if memory <= h:
            return np.ones(mesh.pieces + 1)
        k = mesh.scales * np.append(np.full(mesh.pieces, stepper.system.n / 2), 1)
        least = 0 if self.model.linear else min(self.tol / ROUGHEST, 1)
        return np.maximum(self.envelope.waves.damping(k, wait), max((h / memory) ** 2, least))
