"""The course of u by one plan: exactly, or in steps on one mesh or on one after another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.tracing import peek
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import exact, march, start
from jaxlag._evolve.galerkin import Galerkin
from jaxlag._evolve.lines import Lines
from jaxlag._evolve.model import Model
from jaxlag._evolve.radau import Stepper, System


class Leg(NamedTuple):
    """A mesh that serves until this time."""

    end: Any
    mesh: Mesh


class Plan(NamedTuple):
    """A resolution in space and time."""

    n: int
    mesh: Mesh
    ends: Array | None
    """The times at which the steps end. None makes it exact."""
    settled: Array
    """The relative change at which an iteration stops."""
    legs: tuple[Leg, ...] = ()
    """On the host, smaller meshes that follow the solution. `mesh` has the edges of them all."""
    tick: Callable[[Array], None] = lambda t: None

    def finer(self, rounding: float) -> "Plan":
        """With twice the degree and twice the steps."""
        ends = self.ends
        if ends is not None:
            ends = namespace(ends).stack([march.middles(ends), ends], -1).reshape(-1)
        settled = np.maximum(self.settled / 32, 4 * rounding)
        return self._replace(n=2 * self.n, ends=ends, settled=settled)


class Trajectory(NamedTuple):
    """The user's fields, with an axis of times after the batch."""

    c: Array
    far: Array
    roughness: Array
    """The last term of the polynomial in time, relative to u."""
    last: Array = np.zeros(())
    """The state at the last time, if there is one mesh and there are steps."""


def is_exact(model: Model, pieces: int) -> bool:
    """Whether it needs no steps."""
    return model.in_modes and not pieces and model.source is None and model.autonomous


def discretized(model: Model, n: int, mesh: Mesh, density: int = 0) -> System:
    """The problem on a mesh. With a `density`, Galerkin's integrals see narrow features."""
    if model.in_modes and not mesh.pieces:
        return Galerkin(model, n, mesh, density)
    return Lines(model, n, mesh)


def follow(model: Model, plan: Plan, density: int = 0) -> Trajectory:
    """Solve by a plan. Times past the end of its steps get the last state."""
    if plan.ends is None:
        c, far = start.folded(model, exact.solve(model, plan.n, plan.mesh.beta, density))
        return Trajectory(c, far[..., None, :], np.zeros(1, model.real))
    t0, t1 = march.starts(plan.ends), plan.ends
    t = namespace(model.t, t1).where(peek(model.t) > t1[-1], t1[-1], model.t)
    if len(plan.legs) > 1 and model.host:
        return _leg_by_leg(model, plan, t0, t1, t)
    system = discretized(model, plan.n, plan.mesh, density)
    track = march.march(Stepper(system, plan.settled), system.start(), t0, t1, t, plan.tick)
    z = model.xp.moveaxis(track.z, 0, -2)
    c, far = system.fields(z)
    far = far if far.ndim == z.ndim else far[..., None, :]
    return Trajectory(c, far, model.xp.moveaxis(track.roughness, 0, -1), track.z[-1])


def _leg_by_leg(model: Model, plan: Plan, t0: Array, t1: Array, t: Array) -> Trajectory:
    system = Lines(model, plan.n, plan.legs[0].mesh)
    z, begin, parts = system.start(), -1.0, []
    for end, mesh in plan.legs:
        if not (own := (t1 > begin) & (t1 <= end)).any():
            break
        before, system = system, Lines(model, plan.n, mesh)
        times = np.append(t[(t > begin) & (t <= end)], t1[own][-1])
        stepper = Stepper(system, plan.settled)
        track = march.march(stepper, system.adopt(before, z), t0[own], t1[own], times, plan.tick)
        if len(times) > 1:
            c, far = system.fields(model.xp.moveaxis(track.z[:-1], 0, -2))
            parts.append((mesh.carried(c, plan.mesh), far))
        z, begin = track.z[-1], end
    series, limits = zip(*parts, strict=True)
    return Trajectory(np.concatenate(series, -4), np.concatenate(limits, -2), np.zeros(1))
