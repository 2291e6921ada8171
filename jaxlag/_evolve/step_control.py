"""Choosing the steps on the host, and with them the meshes of a solution that moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import aliasing, march, radau
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.lines import Lines
from jaxlag._evolve.local_error import LocalError, Step
from jaxlag._evolve.radau import Stepper, System
from jaxlag._evolve.remeshing import Examined, Remeshing
from jaxlag._evolve.trajectory import Leg

WORK, MOST_WORK = 1000, 12000
"""In steps on a small mesh: the work after which it asks whether the end is within the most."""

JACOBIANS = radau.JACOBIANS // 2
"""The most in a step, which leaves some to spare on another mesh or for a nearby problem."""

RUNAWAY = 1.1
"""A member has blown up if it grew by this factor while its steps were all but nothing."""

STEEPENS = 5.0
"""A solution tends to a shock if its steps have shrunk by this factor when the work runs out."""

CROWDED = 24
"""A mesh of more pieces is coarsened once their number has doubled, or the time has grown so."""

ALIASED = 100.0
"""What the nodes miss of the equation may be so many times a step's error. The check is finer."""


class Failure(NamedTuple):
    """The first step that could not be taken, and the members for which it could not."""

    system: System
    z: Array
    t: Array
    members: Array


class ChosenSteps(NamedTuple):
    """The steps and the meshes that were chosen, and what was met on the way."""

    steps: Array
    legs: tuple[Leg, ...]
    ended: Array
    """For each member, the time past which no step was taken, or ∞."""
    blown: Array = np.zeros((), bool)
    """Whether it was because the member blew up, or became too steep."""
    failure: Failure | None = None
    exhausted: bool = False
    """Whether the work ran out."""


class Control:
    """One pass, in steps whose errors are below `tol`. With a `remeshing`, so are those in x."""

    def __init__(
        self,
        envelope: Envelope,
        system: System,
        tol: Array,
        settled: Array,
        remeshing: Remeshing | None,
    ) -> None:
        self.model, self.span, self.error = envelope.model, envelope.span, LocalError(envelope, tol)
        self.settled, self.remeshing, self.in_space = settled, remeshing, tol
        self.stops = march.with_times(envelope.breaks, self.model.t[-1:])
        self.stepper, self.z = Stepper(system, settled, JACOBIANS), system.start()
        self.ends: list[Any] = [np.float64(0)]
        self.legs: list[Leg] = []
        self.pieces = system.mesh.pieces
        # Data with many knots make the first mesh large, which is no reason to give up.
        self.work, self.unit = 0.0, max(_cost(system) / 2, 1)
        self.ended: Array = np.full(self.model.shape, np.inf)
        self.blown: Array = np.zeros(self.model.shape, bool)
        self.calm: Array = np.zeros(())
        self.failure: Failure | None = None

    def choose(
        self, longest: Callable[[Array], Array], tick: Callable[[Array], None]
    ) -> ChosenSteps:
        """Go as far as one can, in steps that are at most the `longest` at their time."""
        h, ceiling, exhausted = self.span, np.inf, False
        while (t := self.ends[-1]) < self.span and (self.ended == np.inf).any():
            if exhausted := self._is_hopeless():
                lengths = np.diff(self.ends[len(self.ends) // 3 :])
                is_steep = len(lengths) > 9 and lengths[:9].mean() > STEEPENS * lengths[-9:].mean()
                self.blown, self.ended = self.blown | is_steep, np.minimum(self.ended, t)
                break
            shortest = radau.shortest(self.model, t)
            end = self._end(t, max(min(h, longest(t)), shortest))
            step = self._try(self.stepper, self.z, t, end)
            if step.ratio <= 1 and self.remeshing:
                step = self._refined(self.remeshing, step, t, end)
            factor = np.clip(0.85 * step.ratio ** (-1 / (radau.STAGES + 2)), 0.2, 4)
            # Past a length at which the iteration failed, the steps grow only slowly.
            ceiling = (end - t) / 3 if np.isinf(step.ratio) else 1.3 * ceiling
            h = min((end - t) * (1.0001 if 1 < factor < 1.2 else factor), ceiling)
            if step.ratio <= 1 or end - t <= 1.5 * shortest:
                self._accept(step, end, is_calm=end - t > 1e3 * shortest)
                tick(end)
        legs = *self.legs, Leg(self.span, self.stepper.system.mesh)
        return ChosenSteps(
            np.array(self.ends[1:]), legs, self.ended, self.blown, self.failure, exhausted
        )

    def _is_hopeless(self) -> bool:
        """Whether the steps would take too much, if they kept growing as they have since t/4."""
        if self.work < WORK or len(self.ends) < 20:
            return self.work > 2 * WORK
        lengths, t = np.diff(self.ends), self.ends[-1]
        h, earlier = lengths[-9:], lengths[np.searchsorted(self.ends[1:], t / 4) :][:9]
        left = t * np.log(self.span / t) if h.mean() > 2 * earlier.mean() else self.span - t
        return bool(
            self.work + left / h.mean() * _cost(self.stepper.system) / self.unit > MOST_WORK
        )

    def _end(self, t: Any, h: Any) -> Any:
        """Equal steps to the next break, or to the next time unless a step would hold several."""
        after, times = t * (1 + march.SAME * self.model.rounding), self.error.times
        stop = self.stops[self.stops > after].min(initial=self.stops[-1])
        first, second = np.append(times[times > after][:2], [np.inf, np.inf])[:2]
        # After a jump at the wall, the state from which a step starts is not on its polynomial.
        if second > t + h or t == 0 or t in self.stops:
            stop = min(stop, first)
        count = np.ceil((stop - t) / h - 1e-9)
        return np.float64(stop if count <= 1 else self.model.real.type(t + (stop - t) / count))

    def _try(self, stepper: Stepper, z: Array, t0: Any, t1: Any) -> Step:
        self.work += _cost(stepper.system) / self.unit
        return self.error.step(stepper, z, t0, t1)

    def _accept(self, step: Step, end: Any, is_calm: bool) -> None:
        system, t = self.stepper.system, self.ends[-1]
        size = np.nan_to_num(system.peaks(self.z), posinf=np.inf).max(-1)
        self.calm = np.fmax(self.calm, size) if is_calm else self.calm
        if (failed := (self.ended == np.inf) & ~np.isfinite(step.z).all(-1)).any():
            self.failure = self.failure or Failure(
                system, self.z, self.stepper.inside(t, end), failed
            )
            self.ended = np.where(failed, t, self.ended)
            is_huge = size > np.finfo(self.model.real).max ** 0.9
            self.blown = self.blown | (failed & (is_huge | (size > RUNAWAY * self.calm)))
        self.z = np.where((self.ended < np.inf)[..., None], np.nan, step.z)
        self.ends.append(end)
        if self.remeshing and system.mesh.pieces > CROWDED and end < self.span:
            self._coarsen(self.remeshing, step)

    def _coarsen(self, remeshing: Remeshing, step: Step) -> None:
        """End a leg, if the mesh has grown and can spare a good share of its edges."""
        old, t = self.stepper.system, self.ends[-1]
        began = self.legs[-1].end if self.legs else self.ends[1]
        if old.mesh.pieces < 2 * self.pieces and t < CROWDED * began:
            return
        mesh = remeshing.coarsened(old.mesh, _relative(step), self.in_space / step.weights / 4)
        if mesh.pieces < 0.8 * old.mesh.pieces:
            self.legs.append(Leg(t, old.mesh))
            self.stepper, self.z = self._moved(mesh)
        self.pieces = mesh.pieces

    def _moved(self, mesh: Mesh) -> tuple[Stepper, Array]:
        """The present state on another mesh, and what steps it there."""
        old = self.stepper.system
        assert isinstance(old, Lines)
        system = Lines(self.model, old.n, mesh)
        z = system.adopt(old, self.z) if self.ends[-1] else system.start()
        return Stepper(system, self.settled, JACOBIANS), z

    def _refined(self, remeshing: Remeshing, step: Step, t0: Any, t1: Any) -> Step:
        """The step on a mesh that resolves it, to which the present state has then moved."""
        model, edges = self.model, self.stepper.system.mesh.edges
        joined = np.array(model.problem.orders[:: model.stride]) > 0

        def examine(mesh: Mesh) -> Examined:
            own, z = step, self.z
            if not np.array_equal(mesh.edges, edges):
                stepper, z = self._moved(mesh)
                own = self._try(stepper, z, t0, t1)
            c, shares = remeshing.shares(mesh, _relative(own), joined)
            unseen: Array = np.zeros(1)
            if model.varies:
                grid, (series, far) = remeshing.grid(mesh), own.stepper.system.fields(own.z)
                unseen = aliasing.of_equation(model, grid, (t0 + t1) / 2, series, far, own.scale)
            return Examined(c, shares * own.weights, unseen / ALIASED, (own, z))

        first = examine(self.stepper.system.mesh)
        if max(first.shares.max(), np.nan_to_num(first.unseen).max()) <= self.in_space:
            return step
        _, verdict, (step, self.z) = remeshing.refined(edges, examine, self.in_space, ratio=2.0)
        if not verdict.met:  # what no mesh can mend is not tried again at every step
            self.in_space = 2 * verdict.error
        self.stepper = step.stepper
        return step


def _relative(step: Step) -> Array:
    """The coefficients after a step on pieces, with their echo, over the sizes of their fields."""
    system = step.stepper.system
    assert isinstance(system, Lines)
    return system.model.relative(
        system.space.split(step.z)[0][..., :: system.model.stride, :], step.scale
    )


def _cost(system: System) -> float:
    """About the time of a step, over that of one on a few small pieces."""
    unknowns = system.model.problem.fields * (system.n + 1)
    return 0.5 + (system.mesh.pieces + 1) * (1 + (unknowns / 48) ** 2.5) / 16
