"""The search of a method that can split its domain: one series if that will do, and else pieces."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jaxlag._adapt import explaining, search
from jaxlag._adapt.refinement import Limits, Refinement
from jaxlag._adapt.search import Attempt, Method
from jaxlag._adapt.verdict import Found, Resolution, Trial, Verdict
from jaxlag._base.arrays import Array
from jaxlag._reader import features
from jaxlag._reader.kinks import Curve

_Other = TypeVar("_Other")


class PiecewiseMethod(Method[Found]):
    """A method whose verdicts have indicators."""

    named: Array
    """The wall and the user's breakpoints."""
    limits: Limits
    formulas: Sequence[features.Formula] = ()
    """The user's functions, as the reader has opened them."""

    def curve(self) -> Curve:
        """What jumps or kinks where the problem does."""
        raise NotImplementedError

    def unrefined(self) -> Trial[Found] | None:
        """The best trial on the user's own mesh or on none, unless that would be in vain."""
        return search.search(self.attempt, search.doubling(self.sizes, self.breakpoints))

    def suffices(self, trial: Trial[Found]) -> bool:
        """Whether such a trial ends the search."""
        return trial.verdict.settled and self._is_whole(trial)

    def first_edges(self, trial: Trial[Found] | None) -> Array:
        """Where to begin the refinement, after this trial."""
        raise NotImplementedError

    def on_pieces(self, edges: Array) -> Resolution:
        """The resolution for a mesh of the refinement."""
        raise NotImplementedError

    def simplified(self, trial: Trial[Found], breaks: Array) -> Trial[Found]:
        """A trial with fewer pieces in place of one that met the tolerance, if there is one."""
        return trial

    def miss(self, trial: Trial[Found]) -> explaining.Miss:
        """What is known of the member that misses by most."""
        (error, tol, floor, *_), edges = trial.verdict, self.named[:1]
        is_rounding = bool(np.all((error <= tol) | (error < 10 * floor)))
        place, seen = np.nan, trial.verdict.indicators
        if seen and len(edges := np.append(edges, trial.resolution.breakpoints)) > 1:
            shares = np.nan_to_num(seen.of_the_worst(tol).shares)
            # If no element is to blame, the search has closed in as far as rounding allows.
            worst = shares.argmax() if shares.max() > tol else np.diff(edges).argmin()
            place = float(edges[worst : worst + 2].mean())
        return explaining.Miss("A coefficient", np.ones(1), is_rounding, edges[0], place)

    def choose(self) -> Trial[Found]:
        plain = self.unrefined()
        if plain and self.suffices(plain):
            return plain
        refinement = self._refinement(plain)
        meshed = search.search(self.attempt, refinement)
        if meshed.verdict.met:
            return self.simplified(meshed, np.array(refinement.breaks))
        trials = [meshed, plain] if plain and self._is_whole(plain) else [meshed]
        return min(trials, key=lambda trial: _rank(trial.verdict))

    def resume(self, attempt: Attempt[_Other], trial: Trial[Found]) -> Trial[_Other]:
        # A derivative may jump where the function does not, as it does in an amplitude that is 0.
        return search.search(attempt, self._refinement(trial, self.formulas))

    def unresolved(self, trial: Trial[Found], given: set[str]) -> list[str]:
        """The likeliest cause of a miss. `given` says which of n and β the user fixed."""
        return explaining.unresolved(self.miss(trial), self.curve(), trial.resolution, given)

    def _is_whole(self, trial: Trial[Found]) -> bool:
        """One series across the user's breakpoints only shows where the solution lives."""
        return len(trial.resolution.breakpoints) >= len(self.breakpoints)

    def _refinement(
        self, trial: Trial[Found] | None, formulas: Sequence[features.Formula] = ()
    ) -> Refinement:
        """Each crossing of the `formulas` gets an edge."""
        edges, named = self.first_edges(trial), self.named
        if trial and trial.verdict.indicators:
            hidden = np.ravel(trial.verdict.indicators.of_the_worst(trial.verdict.tol).hidden)
            edges = np.append(edges, hidden[~np.isnan(hidden)])
        curve = self.curve()
        edges = np.append(edges, features.crossings(formulas, named[0].astype(curve.dtype)))
        edges = np.union1d(named, edges.astype(curve.dtype))
        return Refinement(self.on_pieces, curve, edges, named, self.limits)


def _rank(verdict: Verdict) -> tuple[float, ...]:
    """The better verdict has more members that meet the tolerance, or else fewer that are lost."""
    return -verdict.count_met, int(verdict.gross.sum()), *verdict.shortfall
