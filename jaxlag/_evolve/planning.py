"""Where the steps of a plan come from: the user, a rule, or the step-size control."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.tracing import peek
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve import march, trajectory
from jaxlag._evolve.estimate import Errors
from jaxlag._evolve.model import first_time
from jaxlag._evolve.remeshing import Remeshing
from jaxlag._evolve.step_control import ChosenSteps, Control
from jaxlag._evolve.trajectory import Leg, Plan

LOCAL, TIGHTER = 1 / 8, (8, 1e3)
"""The share of `tol` for one step, and its least and greatest divisor if that proves too much."""

LOOSEST = 1e-5
"""The error of a step while the series is still far from enough."""

LOOSER = 1, 1e3, 1e6
"""If the work runs out, the steps are chosen again for errors that are so many times larger."""

MANY_BREAKS = 16
"""A linear problem with more breaks in t is a measured history, and its steps follow a rule."""

GRADED = 48
"""The steps of a linear problem on pieces under `jit`, if none are given."""

EARLY = 2.0 ** -np.arange(1, 21)
"""A derivative's start may disagree with its wall, so its steps end at these shares of the span."""


class Steps(NamedTuple):
    """The user's own: the times at which they end, and whether one ends at each t too."""

    ends: Array
    at_times: bool


class Planner:
    """Makes the plans of one search. `tick` is told the degree and the time of each step."""

    def __init__(
        self,
        remeshing: Remeshing,
        given: Steps | None,
        tick: Callable[[int, Array], None] = lambda n, t: None,
        for_derivatives: bool = False,
    ) -> None:
        self.remeshing, self.envelope, self.model = remeshing, remeshing.envelope, remeshing.model
        self.given, self.tick, self.for_derivatives = given, tick, for_derivatives
        self.local = self.step_tol = LOCAL * self.envelope.tol
        self.chosen: ChosenSteps | None = None
        self.has_given_up = False
        self.longest: Callable[[Array], Any] = lambda t: np.inf

    def afresh(self, for_derivatives: bool = False) -> "Planner":
        """One that has chosen nothing yet."""
        return Planner(self.remeshing, self.given, self.tick, for_derivatives)

    @property
    def reached(self) -> Array:
        """For each member, the times that the steps have reached."""
        return (
            self.model.t <= self.chosen.ended[..., None, None] if self.chosen else np.ones((), bool)
        )

    @property
    def unplaced(self) -> Array | None:
        """If the user gave the steps, the breaks in time as far as they are known."""
        if self.given is None:
            return None
        return self.envelope.breaks if self.model.host else np.zeros(0)

    @property
    def _is_history(self) -> bool:
        return self.model.linear and len(self.envelope.breaks) > MANY_BREAKS

    @property
    def _settled(self) -> Array:
        """The step-size control needs an iteration's noise to lie well below a step's error."""
        settled = self.step_tol / (4 if self.given else 64)
        return np.maximum(settled, 8 * self.model.rounding).astype(self.envelope.dtype)

    def choose(self, n: int, mesh: Mesh, expected: Any, moves: bool) -> Mesh:
        """Choose steps that need not be much better than the mesh is `expected` to be.

        If the mesh `moves`, the result has every edge that it takes on the way.
        """
        model = self.model
        if (
            self.given
            or not model.host
            or not model.t[-1]
            or trajectory.is_exact(model, mesh.pieces)
        ):
            return mesh
        tol = self.step_tol = np.maximum(self.local, np.minimum(expected / 10, LOOSEST))
        if self._is_history:
            self.chosen = ChosenSteps(
                self._for_history(), (Leg(np.inf, mesh),), np.full(model.shape, np.inf)
            )
            return mesh
        earlier, remeshing = (self.chosen, self.remeshing) if moves else (None, None)
        first = self._legs(earlier, mesh)[0].mesh if earlier else mesh
        for looser in LOOSER:
            self.step_tol = np.minimum(looser * tol, max(tol, 1e-3))
            system = trajectory.discretized(model, n, first)
            control = Control(self.envelope, system, self.step_tol, self._settled, remeshing)
            chosen = control.choose(self.longest, partial(self.tick, n))
            self.has_given_up = chosen.exhausted or looser > 1
            if earlier and chosen.exhausted:  # the earlier steps stand
                return mesh
            self.chosen = chosen
            if not (moves and chosen.exhausted) or chosen.blown.any():
                break
        return self.remeshing.mesh(_every_edge(chosen)) if moves else mesh

    def _for_history(self) -> Array:
        """One step between breaks, or shortly before one of the user's times several equal ones.

        Each of those leaves about a thirtieth of the short waves that a kink has made.
        """
        t, tol = self.model.t, self.envelope.tol
        stops = march.with_times(self.envelope.breaks, t)
        lengths, waits = np.diff(stops, prepend=0), t[np.searchsorted(t, stops)] - stops
        most = max(int(np.ceil(np.log(30 * tol) / np.log(1 / 30))), 1)
        counts = np.where(waits < most * lengths, most, 1) * round(
            float(LOCAL * tol / self.local) ** 0.25
        )
        left = np.repeat(np.cumsum(counts), counts) - np.arange(1, 1 + counts.sum())
        return np.repeat(stops, counts) - left * np.repeat(lengths / counts, counts)

    def _legs(self, chosen: ChosenSteps, mesh: Mesh) -> tuple[Leg, ...]:
        """Each gets the edges that the search has added since."""
        added = np.setdiff1d(mesh.edges, _every_edge(chosen))
        return tuple(
            Leg(end, self.remeshing.mesh(np.union1d(own.edges, added))) for end, own in chosen.legs
        )

    def plan(self, n: int, mesh: Mesh) -> Plan:
        """The plan on this mesh, with the user's steps or those that were last chosen."""
        t, plan = peek(self.model.t), Plan(n, mesh, None, self._settled, tick=partial(self.tick, n))
        if self.chosen:
            ends = march.with_times(
                self.chosen.steps, np.append(0, t[t <= self.chosen.ended.max()])[-1:]
            )
            if self.for_derivatives:
                early = np.append(0, self.envelope.breaks[:8])[:, None] + t[-1] * EARLY
                ends = march.with_times(np.append(march.middles(ends), early), ends)
            return plan._replace(
                ends=ends, legs=self._legs(self.chosen, mesh) if self.chosen.legs[1:] else ()
            )
        if trajectory.is_exact(self.model, mesh.pieces):
            return plan
        if self.given:
            return plan._replace(
                ends=march.with_times(self.given.ends, t if self.given.at_times else t[-1:])
            )
        xp, shares = namespace(t), np.linspace(1, 0, GRADED, dtype=t.dtype)
        first = first_time(t) / 256
        return plan._replace(
            ends=march.with_times(xp.nan_to_num(t[-1] * (first / t[-1]) ** shares), t[-1:])
        )

    def tightens(self, errors: Errors, counts: Array, moves: bool) -> bool:
        """Whether closer control of the steps would mend a miss. If so, the next choice has it.

        Where the mesh `moves`, that control covers the error in x too.
        """
        if not self.chosen or self.has_given_up or self.local < 4 * self.model.rounding:
            return False
        tol, follows = self.envelope.tol, moves and not self._is_history
        missed = ~(errors.total <= tol) & counts & (follows | np.isfinite(errors.total))
        others = errors.unseen + errors.floor + (0 if follows else errors.cut)
        if not missed.any() or (10 * others > np.maximum(tol, errors.total * moves))[missed].any():
            return False
        if self.step_tol <= self.local:
            excess = np.nan_to_num(errors.total[missed], nan=1).max() / tol
            self.local = self.local / np.clip(4 * excess, *TIGHTER)
            if follows:  # faint fast waves hide behind a step's last terms, and have a low order
                ends, share = self.chosen.steps, np.clip((4 * excess) ** (-1 / 6), 0.5, 0.8)
                self.longest = partial(
                    np.interp, xp=march.starts(ends), fp=share * np.diff(ends, prepend=0)
                )
        return True


def _every_edge(chosen: ChosenSteps) -> Array:
    return np.unique(np.concatenate([leg.mesh.edges for leg in chosen.legs]))
