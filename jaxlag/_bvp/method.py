"""How `solve_bvp` solves at one resolution, and which it tries: one series if that will do."""

import functools
from typing import Any

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.explaining import Miss
from jaxlag._adapt.scaling import FIRST_DEGREE, RESOLVED
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base.arrays import Array, resize_last
from jaxlag._bvp import guesses
from jaxlag._elements import advice, newton, reading
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import RAMP, Meshing, is_cut_short, tail_shares
from jaxlag._elements.outline import Outline
from jaxlag._problems.equation import BoundaryProblem, far_terms
from jaxlag._reader import kinks

LAST, MAX_UNKNOWNS = 384, 2400
"""The last n at which one series replaces the pieces. The finer solve has twice that, within this
many unknowns."""

SCOUT_STEPS, MAX_STEPS = 6, 50
"""Newton steps in the first scan, which only has to find the problem's scale, and after it."""

STEP_WORK = 2**15
"""On a large mesh the steps times the pieces are about this, which bounds a hopeless one's cost."""

GUESS_SHAPE, GUESS_DETAIL = 3e-3, 1e-7
"""One series starts from a guess only if it holds it this well. Pieces hold it far better, as a
front that is nearly free to slide needs."""


class Nonlinear(Meshing[Roots]):
    """Solves that each start from the one before, if that was resolved.

    `guess` maps 1-D points to u − far_field, with a row for each field.
    """

    caller = "solve_bvp"

    def __init__(
        self,
        problem: BoundaryProblem,
        named: Array,
        guess: guesses.Excess | None,
        p: Array,
        tol: Array,
        beta: Any,
        fixed: bool,
    ) -> None:
        super().__init__(problem, named, tol, beta, fixed)
        self.guess, self.p = guess, p
        most = min(LAST, MAX_UNKNOWNS // (2 * problem.fields))
        self.sizes = search.doublings(FIRST_DEGREE, max(most, FIRST_DEGREE))

    @functools.cached_property
    def sketch(self) -> Outline | None:
        """The outline of the guess, if there is one and it decays."""
        found = self.guess and Outline(self.guess, self.named[0], self.problem)
        return found if found and found.decays else None

    def choose(self) -> Trial[Roots]:
        best = super().choose()
        if best.verdict.settled or best.found.lost or best.found.fine.mesh.pieces:
            return best
        return search.best(best, self._go_on_from(best))

    def unrefined(self) -> Trial[Roots] | None:
        if self.sketch and len(self.breakpoints):
            return None
        if self.sketch and self.sketch.fit(FIRST_DEGREE, GUESS_SHAPE, self.fixed_beta) is None:
            return None
        return super().unrefined()

    def first_edges(self, trial: Trial[Roots] | None) -> Array:
        """Pieces start from a good solution, from the guess, or else as the series did."""
        if trial is None or (self.sketch and not trial.verdict.met):
            assert self.sketch
            self.last = None
            return self.without_slivers(self.sketch.edges(GUESS_DETAIL))
        found = trial.found.fine
        if trial.found.lost:
            beta: Any = self.beta if self.fixed else self.home
            found = guesses.simplest(self.problem, Mesh(self.named[:1], beta), self.p)
        self.start_from(found)
        return self.edges_for(found)

    def miss(self, trial: Trial[Roots]) -> Miss:
        return advice.miss(self.problem, trial.verdict, trial.found)

    def start_from(self, found: Fields) -> None:
        """Have the next solve start from this solution, as though it were resolved."""
        self.last, self.last_score = found, np.zeros(())

    def _go_on_from(self, plain: Trial[Roots]) -> Trial[Roots]:
        """Go back to one series and raise its n, after pieces have done no better.

        Pieces carry the wall conditions outwards, which is unstable if there are too many.
        """
        self.start_from(plain.found.fine)
        self.beta = plain.found.fine.mesh.beta
        sizes = [n for n in self.sizes if n >= plain.resolution.n]
        return search.search(self.attempt, search.doubling(sizes, patience=0))

    def simplified(self, trial: Trial[Roots], breaks: Array) -> Trial[Roots]:
        self.start_from(trial.found.fine)
        return self.as_one_series(trial, trial.found.fine, self.sizes)

    def attempt(self, resolution: Resolution) -> Trial[Roots]:
        self.place(resolution)
        n, mesh = resolution.n, Mesh(self.edges, self.beta[None])
        coarse, unsettled = self.last, self.last_score
        if self.fixed or resolution.beta is not None:
            system = Collocation(self.problem, n, mesh)
            coarse, unsettled = _one_root(system, self._first_iterate(system))
        return self.judged(resolution, coarse, unsettled)

    def judged(self, resolution: Resolution, coarse: Fields, unsettled: Array) -> Trial[Roots]:
        """A root on the present mesh, against one of twice the degree."""
        n, mesh = resolution.n, Mesh(self.edges, self.beta[None])
        system = Collocation(self.problem, 2 * n, mesh)
        fine, remaining = _one_root(
            system, system.join(resize_last(coarse.c, 2 * n + 1)[None], coarse.p)
        )
        coarse = coarse._replace(mesh=fine.mesh)
        self.last, self.last_score = fine, remaining + tail_shares(fine.c, fine.c, self.problem)
        verdict, roots = self.assess(coarse, fine, remaining)
        if self.xp is np and not fine.c.any() and self.far_from_guess:
            error = verdict.error + np.inf
            final = np.array(mesh.pieces > 0)
            verdict = verdict._replace(error=error, pointwise=error, final=final)
        error, pointwise = map(self._for_the_user, (verdict.error, verdict.pointwise))
        verdict = verdict._replace(error=error, pointwise=pointwise)
        return Trial(
            resolution._replace(beta=self.beta), verdict, roots._replace(unsettled=unsettled)
        )

    def _for_the_user(self, errors: Any) -> Array:
        """The largest error among each field's copies and the integrals."""
        each = errors.reshape(self.problem.copies, -1).max(0)
        own, integrals = self.xp.split(each, [len(each) - self.problem.integrals])
        return self.xp.maximum(own, integrals.max(initial=0))

    @functools.cached_property
    def far_from_guess(self) -> bool:
        """Whether u = far_field is a solution that the user cannot have meant by the guess."""
        return bool(self.sketch and guesses.is_far(self.problem, self.sketch, self.p))

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Fields, Array]:
        system = Collocation(self.problem, n, Mesh(self.edges, betas))
        first = self._first_iterate(system)
        root = newton.find_root(system, first, SCOUT_STEPS if scouting else MAX_STEPS)
        c, p = system.split(root.z)
        scores = self.rate(self.problem, Fields(c, system.mesh, p), root.remaining, scouting)
        misses = bool(self.guess) and _misses_guess(system, first)
        faults = 1 * is_cut_short(c, self.problem) + misses
        each = Mesh(self.xp.broadcast_to(self.edges, betas.shape + self.edges.shape), betas)
        return Fields(c, each, p), self.with_faults(scores, faults, scouting)

    def curve(self) -> kinks.Curve:
        """The terms of the far field cancel, and leave their rounding in the values."""
        problem, x = self.problem, self.edges[-1:] + 1.0

        def state(x: Array) -> tuple[Array, Array]:
            return reading.unbalanced(problem, self.last, x), self.last.p

        by_u = problem.equation.linearize(x, problem.at_rest(), self.p).by_u
        terms = np.nan_to_num(far_terms(by_u, problem.far_field), posinf=0)
        return reading.curve(problem, state)._replace(offset=terms.max())

    def _first_iterate(self, system: Collocation) -> Array:
        def cold() -> Array:
            return guesses.first_iterate(system, self.guess, self.p)

        if self.last is None:
            return cold()
        warm = guesses.first_iterate(system, guesses.continued(self.last, self.edges), self.last.p)
        if self.xp is np:
            return (
                warm
                if self.last_score < RESOLVED or (system.mesh.pieces and not self.guess)
                else cold()
            )
        return self.xp.where(self.last_score < RESOLVED, warm, cold())


def _one_root(system: Collocation, z: Array) -> tuple[Fields, Array]:
    pieces = system.mesh.pieces * system.problem.fields**2
    root = newton.find_root(system, z, int(np.clip(STEP_WORK / (1 + pieces), 10, MAX_STEPS)))
    c, p = system.split(root.z)
    return Fields(c[0], system.mesh._replace(beta=system.mesh.beta[0]), p[0]), root.remaining[0]


def _misses_guess(system: Collocation, first: Array) -> Array:
    """For each β, whether u = 0 solves the problem and the basis cannot see the guess.

    Only the guess then says what else is wanted. A basis that ends before it does, or steps over
    it, would find zero and report success.
    """
    c, p = system.split(first)
    unforced = ~(abs(system.residual(system.join(0 * c, p))) > 0).any()
    seen = abs(c).max((-3, -2, -1))
    return unforced & (is_cut_short(c, system.problem) | (seen < RAMP * seen.max()))
