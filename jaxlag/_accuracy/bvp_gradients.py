"""The gradients of `solve_bvp`, judged as its solution is.

A derivative v solves the linearized equation with the source ∂F/∂θ, by the Jacobian of the root.
Sizes are measured with each field in units of its own size in u.
"""

from typing import Any

import jax
import numpy as np

from jaxlag._accuracy import bvp_error, gradients, search
from jaxlag._accuracy.bvp_error import Series
from jaxlag._accuracy.bvp_trials import Trial, Trials
from jaxlag._accuracy.gradients import Checked
from jaxlag._accuracy.survey import TRACED_DENSITY
from jaxlag._accuracy.wide_grid import wide_grid
from jaxlag._base.arrays import Array, is_traced, resize_last
from jaxlag._base.devices import concretely
from jaxlag._base.precision import epsilon, widen
from jaxlag._dense.collocation import Collocation, field_sizes, with_far_field
from jaxlag._laguerre import synthesis
from jaxlag._problems import closure, probe
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Moves, Pointwise


def secure(traced: BoundaryProblem, start: Array, trials: Trials, trial: Trial) -> Trial:
    """A trial that also serves the derivatives in all that is traced, or a warning.

    `start` is the user's own, which the callables may close over too.
    """
    derivatives = _Derivatives(traced, start, trials.problem, trial.fine.p)
    if not len(derivatives.equation.u) or derivatives.report_jumps(trial.fine, trials.density):
        return trial
    allowed, error = gradients.SLACK * trial.tol, derivatives.error(trial, trials.density)
    if not error <= allowed:
        again = _TrialsWithDerivatives(derivatives, trials, trial)

        def attempt(n: int) -> Checked[Trial]:
            trial = again.attempt(n)
            return Checked(trial, derivatives.error(trial, trials.density) / allowed)

        sizes = [n for n in again.sizes() if n >= trial.coarse.c.shape[-1] - 1]
        best = search.climb(sizes, attempt, patience=sizes[-1])
        if best.trial.excess <= 1 and not error < best.derivatives * allowed:
            trial, error = best.trial, best.derivatives * allowed
    gradients.report("solve_bvp", error, trial.tol)
    return trial


class _Derivatives:
    """The directions in which a problem may change, and how its solutions then do."""

    def __init__(
        self, traced: BoundaryProblem, start: Array, problem: BoundaryProblem, p: Array
    ) -> None:
        inner = traced.equation.constants
        moves = closure.directions([start, traced.far_field, *inner, *traced.wall.constants])
        count = max((len(a) for a in moves if a is not None), default=0)
        x, u, *constants = moves
        u = np.zeros((count, problem.fields), problem.dtype) if u is None else u
        self.problem, self.equation = problem, Moves(constants[: len(inner)], x, u)
        if count and (is_traced(traced.far_field) or problem.far_field.any()):
            self.equation = self.equation._replace(u=u + self._far_field_change(p))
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

    def of(self, found: Series) -> tuple[Array, Array]:
        """The derivatives of c and of p, with a first axis over the directions."""
        system = Collocation(self.problem, found.c.shape[-1] - 1, found.beta)
        tangents = system.tangents(system.join(found.c, found.p), self.wall, self.equation)
        c, p = zip(*map(system.split, tangents), strict=True)
        return np.stack(c), np.stack(p)

    def error(self, trial: Trial, density: int) -> float:
        """The relative error of the worst derivative."""
        (rough, _), (c, p) = (
            self.of(jax.tree.map(lambda a: a[None], s)) for s in (trial.coarse, trial.fine)
        )
        c, p, units = c[:, 0], p[:, 0], field_sizes(trial.fine.c)[:, None]
        grid = wide_grid(c.shape[-1] - 1, density, c.dtype)
        size, gap = (
            abs(grid.near(a / units)).max((-1, -2))
            for a in (c, c - resize_last(rough[:, 0], c.shape[-1]))
        )
        error = search.SAFETY * gap + self.unseen(trial.fine, c, p, density)
        error = np.maximum(error - self.noise(trial.fine.c), 0)
        return float(np.where(error == 0, 0, error / np.maximum(size, error)).max())

    def noise(self, c: Array) -> Array:
        """The size below which a derivative of these series is rounding."""
        return gradients.NOISE * epsilon(self.problem.dtype) * c.any((-1, -2))

    def unseen(self, found: Series, c: Array, p: Array, density: int) -> Array:
        """The change in each derivative that its residual on the wide grid would make."""
        problem, beta, n = self.problem, found.beta, c.shape[-1] - 1
        grid, units = wide_grid(n, density, c.dtype), field_sizes(found.c)
        series = bvp_error.derivatives(np.concatenate([found.c[None], c]), beta, problem.order)
        jets = grid.values(np.stack(series)).transpose(1, 3, 0, 2)
        u, v = with_far_field(jets[0], problem.far_field), jets[1:]
        distance, width = grid.t / beta, bvp_error.node_spacing(grid.t, n) / beta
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
        stiffness = bvp_error.stiffness(by_u, units, distance + 1 / beta, width)
        value = apply(by_u, by_p, v, p) + source
        residual = bvp_error.Residual(value, terms, stiffness, epsilon(problem.dtype))
        return np.nan_to_num(residual.response(typical), posinf=np.inf).max(-1)

    def report_jumps(self, found: Series, density: int) -> bool:
        """Warn if the parameters move a jump of the equation."""
        problem, n = self.problem, found.c.shape[-1] - 1
        if not problem.equation.can_jump():
            return False
        series = np.stack(bvp_error.derivatives(found.c, found.beta, problem.order))
        # Unbalanced, so that the values are as large as the terms whose rounding they carry.
        series *= np.arange(1.0, len(series) + 1)[:, None, None]
        together = jax.tree.map(lambda a: a.sum(0), self.equation)

        def shifted(t: Array, distance: Array) -> Array:
            jets = np.moveaxis(synthesis.evaluate(series, found.beta, distance), -1, 0)
            inputs = t, problem.start + distance, with_far_field(jets, problem.far_field), found.p
            inputs = jax.tree.map(lambda a: a.astype(problem.dtype), inputs)
            return widen(
                np.asarray(concretely(lambda: _shifted(problem.equation, together, *inputs)))
            )

        t = wide_grid(n, density, found.c.dtype).t
        distance = t[(t > 1 / n) & (t < 4 * n)] / found.beta
        return gradients.report_moving_jumps("solve_bvp", shifted, distance, problem.start)


@jax.jit
def _shifted(equation: Pointwise, moves: Moves, t: Array, x: Array, u: Array, p: Array) -> Array:
    def at(t: Array, x: Array, u: Array) -> Any:
        return equation.shifted(x, u, p, moves, t)

    return jax.vmap(jax.vmap(at, (None, 0, 0), -1), (0, None, None))(t, x, u)


class _TrialsWithDerivatives(Trials):
    """Solves that start from a known solution, and choose β for its derivatives too."""

    near = search.AROUND

    def __init__(self, derivatives: _Derivatives, first: Trials, trial: Trial) -> None:
        self.derivatives, (c, beta, p) = derivatives, trial.fine
        # The β of u = far_field says nothing, so then the problem's scale is looked for again.
        known = first.fixed or c.any()
        guess = (lambda x: synthesis.evaluate(c, beta, x)) if c.any() else None
        options: Any = {"fixed": first.fixed, "density": first.density}
        super().__init__(
            first.problem, guess, p, first.tol, beta=beta if known else None, **options
        )
        self.last = Series(c, self.beta, p), np.zeros(())

    def _to_resolve(self, found: Series) -> tuple[Array, Array]:
        derivatives, (c, p) = self.derivatives, self.derivatives.of(found)
        candidates = zip(map(Series, *found), c.swapaxes(0, 1), p.swapaxes(0, 1), strict=True)
        unseen = np.stack([derivatives.unseen(*each, TRACED_DENSITY) for each in candidates], -1)
        units = field_sizes(found.c)
        sizes = abs(c).max(-1) / units
        size, noise = sizes.max(-1), derivatives.noise(found.c)
        # One scale for every β, so that a finer basis scores better even before it resolves.
        scale = np.nanmedian(size + unseen, -1, keepdims=True)
        unseen = np.where(unseen <= noise, 0, unseen / scale).max(0)
        counts = sizes > (noise + size * self.tol)[..., None]
        own, missed = super()._to_resolve(found)
        return np.concatenate([own, *np.where(counts[..., None], c, 0)], 1), missed + unseen
