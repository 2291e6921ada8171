"""The gradients of `eigensolve`, by first-order perturbation theory, judged as the states are."""

from typing import Any

import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.gradients import GradientError
from jaxlag._adapt.indicators import Indicators
from jaxlag._adapt.verdict import SAFETY, Trial
from jaxlag._base.arrays import Array, is_traced, join
from jaxlag._base.precision import epsilon
from jaxlag._eigen import form
from jaxlag._eigen import wall as walls
from jaxlag._eigen.coefficients import Coefficients, SturmLiouville
from jaxlag._eigen.form import Form, Quadrature
from jaxlag._eigen.levels import Levels
from jaxlag._eigen.method import JudgedStates, finer, form_on
from jaxlag._reader.closure import Closure
from jaxlag._reader.forcing import LARGE_BLOCK

NAMES = "the gradient", "the gradient of the states, unlike that of the levels,"


def derivatives(
    live: SturmLiouville, first: Levels, trial: Trial[JudgedStates]
) -> "Perturbed | None":
    """What judges the gradients. `live` has the user's own `start`, which V may close over too."""
    live = live if is_traced(live.start) else live._replace(start=first.lattice.operator.start)
    distance = np.resize(first.lattice.x, LARGE_BLOCK).astype(live.dtype)
    closure = gradients.closure(lambda x: join(list(live.raw(x)), 2), distance)
    return Perturbed(closure, first, trial) if closure and closure.count else None


class Perturbed(gradients.Derivatives[JudgedStates]):
    """The derivatives of the levels and of the states, along the directions of a closure."""

    def __init__(self, closure: Closure, method: Levels, trial: Trial[JudgedStates]) -> None:
        super().__init__(method)
        self.closure, self.lattice = closure, method.lattice
        # The other states say already that they miss.
        self.sharp = trial.found.shape_error <= method.tol

    def errors(self, trial: Trial[JudgedStates]) -> list[GradientError]:
        (mesh, _, untamed, pencil, rows), layout, forms, levels, *_ = trial.found
        n = finer(trial.resolution.n)
        level = levels[:, None]
        noise = gradients.NOISE * epsilon(self.closure.dtype)
        local = layout.gather(vectors := rows @ pencil.inverse)
        peak = abs(forms[1].values(local)).max((-1, -2))
        floor = noise * forms[0].energies(local).quotients()[2][:, None]
        nodes, dense = form.grid(mesh, n), form.grid(mesh, n, self.lattice.density)
        of_levels: list[GradientError] = []
        of_states: list[GradientError] = []
        for change, between in zip(
            self._changes(nodes, untamed),
            self._changes(dense, self._felt(forms[1], local)),
            strict=True,
        ):
            own, checked = change.energies(local), between.energies(local)
            slopes = own.total - level * own.mass
            size = (checked.size + abs(level * checked.mass)).sum(-1, keepdims=True)
            miss = abs(checked.total - level * checked.mass - slopes)
            unseen = np.maximum(miss - floor, 0) / (size + floor / noise**0.5)
            at_rest = forms[0].defect(layout, vectors, levels)
            by_mass = at_rest - forms[0].defect(layout, vectors, levels + slopes.sum(-1))
            source = change.defect(layout, vectors, levels) - by_mass
            moved = layout.gather(pencil.resolve(source) @ pencil.inverse)
            rough = forms[0].roughness(moved) - noise * peak[:, None]
            reached = np.maximum(abs(forms[1].values(moved)).max((-1, -2)), noise * peak)[:, None]
            upper = forms[0].upper(moved)
            shares = SAFETY * unseen + forms[0].roughness(local) / peak[:, None] / 30
            of_levels.append(_error(shares, upper, NAMES[0]))
            shares = np.where(self.sharp[:, None], np.maximum(rough, 0) / reached + unseen, 0)
            of_states.append(_error(shares, upper, NAMES[1]))
        return of_levels + of_states

    def _felt(self, dense: Form, local: Array) -> Array:
        """Where a state is above its rounding, which a huge derivative of V would magnify."""
        u = abs(dense.values(local))
        return np.any(u > 1e3 * epsilon(u.dtype) * u.max((-1, -2), keepdims=True), axis=0)

    def _changes(self, points: Quadrature, usable: Array) -> list[Form]:
        """The derivative of the form along each direction, less what the wall's power takes up."""
        lattice, x, sides = self.lattice, points.distance, self.lattice.operator.fold.sides
        forms = []
        measured = points.mesh.pieces and lattice.rungs and lattice.rungs[2] < np.inf
        rungs: Any = lattice.rungs if measured else None
        slopes = self.closure.slopes(np.append(x, rungs[0]) if rungs else x)
        for rows in slopes.reshape(len(slopes), 3, sides, -1):
            p, v, w = rows[..., : len(x)] * usable
            if rungs:
                (dp, dv, _), (own, _, _) = rows[..., len(x) :], rungs[1]
                change = walls.measure(rungs[0], Coefficients(own, dv, own), rungs[2], None).c
                first = (x < points.mesh.edges[1]) & usable & (lattice.wall.power > 0)
                v = v - first * change * lattice.wall.p * x ** (lattice.wall.a - 2)
                ratio = (dp / own)[0, 0]
                p = p - first * ratio * lattice.wall.p * x**lattice.wall.a
            forms.append(
                form_on(lattice, points, Coefficients(p, v, w))._replace(wall=np.zeros(()))
            )
        return forms


def _error(shares: Array, upper: Array, name: str) -> GradientError:
    seen = Indicators(np.nan_to_num(shares, nan=1), upper)
    return GradientError(float(shares.sum(-1).max()), seen, name)
