"""The gradients of `solve_bvp`, judged as its solution is.

A derivative v solves the linearized equation with the source ∂F/∂θ, by the Jacobian of the root.
Sizes are measured with each field in units of its own size in u.
"""

from typing import Any

import jax
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.verdict import SAFETY, Trial
from jaxlag._adapt.wide_grid import wide_grid
from jaxlag._base.arrays import Array, is_traced, resize_last
from jaxlag._base.devices import concretely
from jaxlag._base.precision import epsilon, widen
from jaxlag._base.tracing import peek
from jaxlag._bvp.error import Fields, Roots, jet_series, node_spacing, response, stiffness
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements.collocation import Collocation, field_sizes, with_far_field
from jaxlag._problems import closure, probe
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Moves, Pointwise
from jaxlag._spectral import synthesis


class Tangents(Nonlinear, gradients.Derivatives[Roots]):
    """Solves that start from a known solution, and choose β for its derivatives too.

    `start` is the user's own, which the callables may close over as well.
    """

    octaves = 3.0, 3.0

    def __init__(
        self, traced: BoundaryProblem, start: Array, first: Nonlinear, found: Fields
    ) -> None:
        problem, (c, beta, p) = first.problem, found
        # The β of u = far_field says nothing, so then the problem's scale is looked for again.
        known, guess = c.any(), lambda x: synthesis.evaluate(c, beta, x)
        scale = beta if known or first.fixed else None
        super().__init__(problem, guess if known else None, p, first.tol, scale, first.fixed)
        self.last, self.doubt, self.cheap = found if known else None, np.zeros(()), np.inf

        inner = traced.equation.constants
        moves = closure.directions([start, traced.far_field, *inner, *traced.wall.constants])
        x, u, *constants = moves
        if u is None:
            u = np.zeros((max(len(a) for a in moves if a is not None), problem.fields))
        self.equation = Moves(constants[: len(inner)], x, u.astype(problem.dtype))
        if is_traced(traced.far_field) or problem.far_field.any():
            self.equation = self.equation._replace(u=self.equation.u + self._far_field_change(p))
        self.wall = Moves(constants[len(inner) :], x, self.equation.u)

    def _far_field_change(self, p: Array) -> Array:
        """What keeps u = far_field a solution far out, along each direction."""
        problem = self.problem
        x = problem.start + probe.lattice(1, np.dtype(float))
        u = with_far_field(np.zeros((problem.order + 1, problem.fields)), problem.far_field)
        by_u = problem.equation.linearize(x, u, p).by_u[:, :, 0]
        sources = problem.equation.slopes(x, u, p, self.equation)
        last = np.where(np.isfinite(by_u.sum((1, 2)) + sources.sum((1, 2))), x, -np.inf).argmax()
        change = np.linalg.lstsq(np.nan_to_num(by_u[last]), np.nan_to_num(sources[last].T))[0]
        return -change.T.astype(problem.dtype)

    def of(self, found: Fields) -> tuple[Array, Array]:
        """The derivatives of c and of p, with a first axis over the directions."""
        system = Collocation(self.problem, found.c.shape[-1] - 1, found.beta)
        tangents = system.tangents(system.join(found.c, found.p), self.wall, self.equation)
        c, p = zip(*map(system.split, tangents), strict=True)
        return np.stack(c), np.stack(p)

    def errors(self, trial: Trial[Roots]) -> dict[str, float]:
        fine, density = trial.found.fine, probe.DENSITY
        (rough, _), (c, p) = (self.of(Fields(*(a[None] for a in s))) for s in trial.found[:2])
        c, p, units = c[:, 0], p[:, 0], field_sizes(fine.c)[:, None]
        grid = wide_grid(c.shape[-1] - 1, density, c.dtype)
        apart = c - resize_last(rough[:, 0], c.shape[-1])
        size, gap = (abs(grid.near(a / units)).max((-1, -2)) for a in (c, apart))
        error = SAFETY * gap + self.unseen(fine, c, p, density)
        error = np.maximum(error - self.noise(fine.c), 0)
        return {"the gradient": np.where(error == 0, 0, error / np.maximum(size, error)).max()}

    def noise(self, c: Array) -> Any:
        """The size below which a derivative of these series is rounding."""
        return gradients.NOISE * epsilon(self.problem.dtype) * c.any((-1, -2))

    def unseen(self, found: Fields, c: Array, p: Array, density: int) -> Array:
        """The change in each derivative that its residual on the wide grid would make."""
        problem, beta, n = self.problem, found.beta, c.shape[-1] - 1
        grid, units = wide_grid(n, density, c.dtype), field_sizes(found.c)
        series = jet_series(np.concatenate([found.c[None], c]), beta, problem.order)
        jets = grid.values(np.stack(series)).transpose(1, 3, 0, 2)
        u, v = with_far_field(jets[0], problem.far_field), jets[1:]
        distance, width = grid.t / beta, node_spacing(grid.t, n) / beta
        point = problem.start + distance, u, found.p
        _, by_u, by_p = problem.equation.linearize(*point)
        source = problem.equation.slopes(*point, self.equation).swapaxes(0, 1)

        def apply(by_u: Array, by_p: Array, v: Array, p: Array) -> Array:
            return np.einsum("xekf,dxkf->dxe", by_u, v) + np.einsum("xeq,dq->dxe", by_p, p)

        sizes = abs(u) + abs(with_far_field(v, self.equation.u[:, None, None]))
        terms = apply(abs(by_u), abs(by_p), sizes, abs(p) + abs(found.p)) + abs(source)
        weight = ((abs(jets[:, :, 0]) / units).max(-1) * width)[..., None]
        weight = weight[0] + weight[1:]
        typical = np.nan_to_num(np.nansum(weight * terms, 1) / weight.sum(1))[:, None]
        strength = stiffness(by_u, units, distance + 1 / beta, width)
        value = apply(by_u, by_p, v, p) + source
        effect = response(value, terms + typical, strength, problem.dtype)
        return np.nan_to_num(effect, posinf=np.inf).max(-1)

    def to_resolve(self, found: Fields) -> tuple[Array, Array]:
        c, p = self.of(found)
        candidates = zip(map(Fields, *found), c.swapaxes(0, 1), p.swapaxes(0, 1), strict=True)
        unseen = np.stack([self.unseen(*each, probe.TRACED_DENSITY) for each in candidates], -1)
        units = field_sizes(found.c)
        sizes = abs(c).max(-1) / units
        size, noise = sizes.max(-1), self.noise(found.c)
        # One scale for every β, so that a finer basis scores better even before it resolves.
        scale = np.nanmedian(size + unseen, -1, keepdims=True)
        unseen = np.where(unseen <= noise, 0, unseen / scale).max(0)
        counts = sizes > (noise + size * self.tol)[..., None]
        own, missed = super().to_resolve(found)
        return np.concatenate([own, *np.where(counts[..., None], c, 0)], 1), missed + unseen

    def report_jumps(self, trial: Trial[Roots]) -> bool:
        problem, found = self.problem, trial.found.fine
        if not problem.equation.can_jump():
            return False
        series = np.stack(jet_series(found.c, found.beta, problem.order))
        # Unbalanced, so that the values are as large as the terms whose rounding they carry.
        series *= np.arange(1.0, len(series) + 1)[:, None, None]
        together = jax.tree.map(lambda a: a.sum(0), self.equation)

        def shifted(t: Array, distance: Array) -> Array:
            jets = synthesis.evaluate(series, found.beta, distance).transpose(2, 0, 1)
            inputs = t, problem.start + distance, with_far_field(jets, problem.far_field), found.p
            inputs = jax.tree.map(lambda a: a.astype(problem.dtype), inputs)
            return widen(peek(concretely(lambda: _shifted(problem.equation, together, *inputs))))

        n = 2 * trial.resolution.n
        return gradients.report_moving_jumps(self.door, shifted, n, found.beta, problem.start)


@jax.jit
def _shifted(equation: Pointwise, moves: Moves, t: Array, x: Array, u: Array, p: Array) -> Array:
    def at(t: Array, x: Array, u: Any) -> Any:
        return equation.shifted(x, u, p, moves, t)

    return jax.vmap(jax.vmap(at, (None, 0, 0), -1), (0, None, None))(t, x, u)
