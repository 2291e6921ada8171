"""The gradients of `eigenmodes`: attaching them, and judging them as the modes are."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import gradients
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.devices import concretely
from jaxlag._base.precision import epsilon
from jaxlag._base.programs import compiled
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, in_blocks, nth_derivative, peek
from jaxlag._elements import newton
from jaxlag._functions.spectrum import Spectrum
from jaxlag._modes import pencil
from jaxlag._modes.equation import BLOCK, Eigenproblem
from jaxlag._modes.method import Inspection, JudgedModes, Modes
from jaxlag._modes.pencil import Mode, Pencil
from jaxlag._reader import closure, overflow
from jaxlag._reader.moving_breaks import SMOOTH_IT, Complaint, MovingBreaks
from jaxlag._reader.switches import has_switches


@compiled("n")
def follow(problem: Eigenproblem, modes: Mode, beta: Array, *, n: int) -> Mode:
    """Known modes of degree n, with the derivatives that the implicit function theorem gives."""
    x, frozen, rounding = pencil.nodes(n, beta), constant(problem), epsilon(problem.dtype)
    terms, slopes = jax.jvp(frozen.inside, (constant(x),), (jnp.ones_like(x),))
    fine = jnp.isfinite(terms + slopes).all((0, 2, 3, 4))
    live = problem.inside(overflow.sidestep(x, ~fine, fine.argmax()))
    terms = jnp.where(fine[:, None, None, None], live, terms)
    own = pencil.build(problem, terms, problem.at_wall(jnp), beta)

    def root(mode: Mode) -> Mode:
        model = constant(own).newton(mode, rounding)
        return newton.root_of_correction(
            lambda new: model.correction(own.residual(new)), mode, sweeps=2
        )

    return jax.vmap(root)(modes)


def guard(result: Spectrum, problem: Eigenproblem) -> Spectrum:
    """Spoil the derivatives that move a break, since one series has no edge to follow it."""

    def terms(x: Array) -> Array:
        return jnp.moveaxis(problem.inside(x - problem.start), 1, -1)

    functions = [terms] if has_switches(problem.equation.code.jaxpr) else []
    complaint = Complaint("eigenmodes", f"{SMOOTH_IT}, or use jl.eigensolve")
    return MovingBreaks(complaint, functions, problem.dtype).guard(result)


def tangents(
    problem: Eigenproblem, start: Array, first: Modes, trial: Trial[JudgedModes]
) -> "ModeDerivatives | None":
    """What judges the gradients. `start` is the user's own, which the callables may close over."""
    leaves = [start, *problem.equation.constants, *problem.wall.constants]
    moves = closure.directions([peek(a) if is_traced(a) and _is_series(a) else a for a in leaves])
    return (
        ModeDerivatives(first, moves, closure.orders(leaves))
        if any(a is not None for a in moves)
        else None
    )


def _is_series(a: Array) -> bool:
    """Whether these look like the coefficients of a base flow.

    A random change of those is far rougher than the true one, which `solve_bvp` has checked.
    """
    size = abs(np.atleast_1d(peek(a)))
    return size.shape[-1] >= 8 and size[..., -1].max() < 1e-4 * size.max()


class ModeDerivatives(gradients.Derivatives[JudgedModes]):
    """The derivatives along some directions in the problem's leaves."""

    method: Modes

    def __init__(self, first: Modes, moves: list[Array | None], orders: range) -> None:
        super().__init__(first)
        self.problem, self.rounding = first.problem, first.rounding
        count = len(next(a for a in moves if a is not None))
        self.directions = [[a if a is None else a[i] for a in moves] for i in range(count)]
        self.orders = orders

    def errors(self, trial: Trial[JudgedModes]) -> list[gradients.GradientError]:
        n, beta = 2 * trial.resolution.n, np.asarray(trial.resolution.beta)
        (own, _), inspection = self.method.pencil(n, beta), self.method.inspection(n, beta)
        x, errors = np.append(pencil.nodes(n, beta), inspection.grid.x[: inspection.grid.count]), []
        models = [(mode, own.newton(mode, self.rounding)) for mode in map(Mode, *trial.found.modes)]
        for moves, order in itertools.product(self.directions, self.orders):
            terms, wall = self._slopes(moves, order, x)
            moved = own._replace(terms=terms[:, : n + 1], wall=wall, columns=0 * own.columns)
            for mode, model in models:
                change = model.correction(source := moved.residual(mode))
                rest = own.residual(mode._replace(z=change.z)) - change.lam * model.mass + source
                change = Mode(*map(np.add, change, model.correction(rest)))
                errors.append(self._error(own, inspection, terms[:, n + 1 :], mode, change))
        return [gradients.GradientError(float(np.max(errors)))]

    def _error(
        self, own: Pencil, inspection: Inspection, slopes: Array, mode: Mode, change: Mode
    ) -> Array:
        """The relative error of a mode's derivative, by its residual and its last coefficients."""
        (u, u_size), (v, v_size) = (inspection.jets(own.series(a.z)) for a in (mode, change))
        (a, b), (da, db), lam = inspection.terms, slopes, mode.lam
        terms = [(a, v, v_size), (-lam * b, v, v_size)]
        terms += [(factor, u, u_size) for factor in (da, -lam * db, -change.lam * b)]
        residual: Any = sum((factor * jets[:, None]).sum((-1, -2)) for factor, jets, _ in terms)
        sizes: Any = sum((abs(f) * (size + u_size)[:, None]).sum((-1, -2)) for f, _, size in terms)
        peak = abs(u[:, 0]).max()
        unseen = np.nan_to_num(inspection.effect(lam, residual, sizes, peak), posinf=0).max()
        c = abs(own.series(change.z)).max(0)
        error = unseen + c[-(len(c) // 8) :].sum() / peak - gradients.NOISE * self.rounding
        size = abs(v[:, 0]).max() / peak + abs(change.lam) / own.scale(mode.z)
        return error / max(size, error) if error > 0 else np.zeros(())

    def _slopes(self, moves: list[Array | None], order: int, x: Array) -> tuple[Array, Array]:
        """The derivatives of the equation's terms at x, 0 where not finite, and of the wall's."""

        def read(x: Array) -> Array:
            return _inside(self.problem, moves, x, order=order)

        x = x.astype(self.problem.dtype)
        terms = concretely(lambda: in_blocks(read, BLOCK, x, axis=0)).swapaxes(0, 1)
        wall = peek(concretely(lambda: _at_wall(self.problem, moves, order=order)))
        return np.where(np.isfinite(terms), terms, 0), wall


def _along(problem: Eigenproblem, moves: list[Any], order: int, read: Any) -> Array:
    def moved(t: Array) -> Array:
        start, count = moves[0], 1 + len(problem.equation.constants)
        equation = problem.equation.moved(moves[1:count], t)
        wall = problem.wall.moved(moves[count:], t)
        start = problem.start if start is None else problem.start + t * start.astype(t.dtype)
        return read(changed(problem, equation=equation, wall=wall, start=start))

    return nth_derivative(moved, order)(jnp.zeros((), problem.dtype))


@compiled("order")
def _inside(problem: Eigenproblem, moves: list[Any], x: Array, *, order: int) -> Array:
    return _along(problem, moves, order, lambda moved: moved.inside(x).swapaxes(0, 1))


@compiled("order")
def _at_wall(problem: Eigenproblem, moves: list[Any], *, order: int) -> Array:
    return _along(problem, moves, order, lambda moved: moved.at_wall(jnp))
