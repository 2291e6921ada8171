"""A first look at the problem on the probe's lattice: what to refuse, and how far u will reach."""

from functools import cached_property

import jax
import numpy as np

from jaxlag._adapt import kinks
from jaxlag._base.arrays import Array, namespace
from jaxlag._base.checks import describe
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, peek
from jaxlag._evolve import start, step
from jaxlag._evolve.drive import Drive
from jaxlag._evolve.model import Model
from jaxlag._functions.samples import Samples
from jaxlag._problems import forcing, overflow, probe
from jaxlag._problems.transport import NAMES

SPARSE, GLANCES = 16, 64
"""The points in each factor of 2 that show the reach, and the times at which the source is read."""


def guarded(model: Model) -> Drive | None:
    """The drive, with the place past which a forcing overflows after it has settled."""
    if model.drive is None or not model.drive.reads("x"):
        return model.drive
    t, wall, far, _ = constant(model.numbers)
    x, drive = wall + probe.lattice(4, model.real)[160:], model.drive.frozen(host=False)
    times, u = t[-1] * np.array([[0.02], [0.5], [1]], model.real), far.mean() + 0.5
    values, slopes = jax.jvp(lambda x: drive.source(times, x, u, 0 * u), (x,), (x,))
    fine = jax.numpy.isfinite(values + slopes)
    return changed(
        model.drive, last=peek(overflow.stop_short(x, overflow.hold(values), fine).max())
    )


def glances(model: Model) -> Array:
    """The times at which the source is read."""
    count = GLANCES if model.drive and model.drive.reads("t") else 1
    return model.numbers.t[-1] * ((np.arange(count) + 0.618) / count).astype(model.numbers.t.dtype)


class Survey:
    """The problem's functions on a lattice of distances. Each is read when it is first needed."""

    def __init__(self, model: Model, tol: Array) -> None:
        self.model, self.tol, self.dtype = model, tol, model.numbers.t.dtype
        most = probe.DENSITY if model.host else probe.TRACED_DENSITY
        self.density = min(most, next(d for m, d in probe.DENSITIES if np.prod(model.shape) <= m))
        self.distance = probe.lattice(self.density if model.host else SPARSE, self.dtype)
        self.x = model.numbers.start + self.distance

    @cached_property
    def excess(self) -> Array:
        """u0 − far_field."""
        return self.read(self.distance) if self.model.host else self.model.excess(self.distance)

    def read(self, distance: Array) -> Array:
        """The same at any distances, on the host, with 0 where it is not finite."""
        return np.nan_to_num(self.model.raw_excess(distance), posinf=0, neginf=0)

    @cached_property
    def noise(self) -> Array:
        """The rounding that the far field leaves in it."""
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
        curve = kinks.Curve(
            self.read,
            self.model.real,
            abs(self.excess).max(-1),
            self.model.rounding,
            self.noise / self.model.rounding / 4,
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
        """About the distance past which u stays below the tolerance, if the forcing is mild."""
        x, span = self.distance, self.model.numbers.t[-1]
        xp, depth = (
            namespace(self.envelope, self.coefficients, span),
            -np.log(self.tol, dtype=x.dtype),
        )

        def most(values: Array) -> Array:
            values = xp.where(xp.isfinite(values), values, 0)
            return values.reshape(-1, values.shape[-1]).max(0) + 0 * x

        def last(reached: Array) -> Array:
            return xp.where(reached, x, 0).max()

        first = xp.minimum(last(self.envelope > self.tol), 4 * last(self.envelope > probe.BULK))
        a, b, c = self.coefficients
        # Where only the wall drives u, a reaction ends its spread.
        damping = xp.maximum(-most(-c.real).max(), 0) * (first == 0)
        crossing = xp.cumsum(probe.cells(x) / xp.sqrt(most(abs(a))) * (x > first / 2))
        spread = last(crossing < 2 * xp.sqrt(depth * span / (1 + 4 * damping * span / depth)))
        near = x < (reach := xp.hypot(first, xp.maximum(spread - first / 2, 0)))
        # Waves travel at 2 Im a times their wave number.
        slopes = abs(xp.diff(self.excess)) / xp.diff(x) * (x[1:] > first / 1e4)
        waves = (
            3
            * most(
                xp.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(1, 0)])
                / abs(self.excess).max(-1, keepdims=True)
            ).max()
        )
        speed = most(b.real) + 2 * most(abs(a.imag) - a.real) * xp.minimum(waves, 300 / reach)
        reach = reach + span * xp.where(near, xp.maximum(speed, 0), 0).max()
        return xp.where(reach > 0, reach, 1).astype(x.dtype)

    def require_sound(self) -> None:
        """Refuse functions that are not numbers, run backwards, or lack their limits."""
        model, x, far = self.model, self.x, self.model.numbers.far
        remedy = "make it finite on the whole domain"
        forcing.require_finite("u0", model.excess(self.distance), x, model.u0, remedy)
        within = self.distance < 2 * self.reach
        for name, values in zip(NAMES, self.coefficients, strict=True):
            values = np.where(within & (self.distance > 1e-6 * self.reach), values, 1)
            forcing.require_finite(name, values, x, getattr(model.operator, name), remedy)
        a = self.coefficients[0] + 0 * x
        for index in map(tuple, np.argwhere(within & (a.real < -model.rounding * abs(a)))[:1]):
            place = f" at x={x[index[-1]]:.6g}" * (self.coefficients[0].shape[-1] > 1)
            raise ValueError(
                f"diffusion={a[index]:.6g}{place} has a negative real part, so the equation runs "
                "backwards in time and has no stable solution: change its sign."
            )
        for name, size, noise, remedy in (
            (
                "u0 does not tend to far_field",
                abs(self.excess),
                abs(far),
                "Pass its limit as far_field",
            ),
            (
                "far_field is not steady, as forcing - reaction * far_field does not tend to 0",
                self.source,
                0,
                "Solve for u less its limit, or balance the two in forcing",
            ),
        ):
            left = size[..., -1]
            if (left > np.maximum(1e-6 * size.max(-1), 4 * model.rounding * noise)).any():
                raise ValueError(
                    f"{name}: with far_field={describe(far)} it is still "
                    f"{left.max():.6g} away near x={x[-1]:.0e}. {remedy}."
                )
