"""Judged solves for the lowest states, each with its own scan over β."""

from typing import NamedTuple

import numpy as np

from jaxlag._accuracy import search
from jaxlag._accuracy.level_count import levels_below
from jaxlag._accuracy.wide_grid import wide_grid
from jaxlag._base.arrays import Array, matmul, namespace
from jaxlag._base.precision import epsilon
from jaxlag._dense import hamiltonian
from jaxlag._dense.hamiltonian import Hamiltonian
from jaxlag._laguerre import calculus
from jaxlag._problems.potential import Potential

MODES_PER_STATE = 3
"""The least n for each state that is asked for."""

NEAR_ZERO = 1e-3
"""A level's error is relative to its size, or to this fraction of its kinetic energy if larger."""

MARGIN = 0.02
"""Levels are counted up to this fraction of a state's kinetic energy above it. That is well above
the error of the count's finite elements."""

RESOLVED, UNRESOLVED = 0.05, 0.15
"""Below the first score β only needs adjusting. Above the second, a tail is that of noise."""

DENSITY = 128
"""The points in each factor of 2 of the grid on which V is integrated a second time."""

VISIBLE = 1e-3
"""A state is positive where it first reaches this fraction of its peak."""


class States(NamedTuple):
    """The lowest states of one Hamiltonian, whose potential is cut off at `ceiling`."""

    hamiltonian: Hamiltonian
    held: Array
    """The nodes at which the potential is cut off."""
    levels: Array
    vectors: Array

    def coefficients(self) -> Array:
        """The coefficients in l_k of the states, each of unit norm in x."""
        beta = self.hamiltonian.beta[..., None, None]
        return beta**0.5 * matmul(self.vectors, self.hamiltonian.basis.series)


class Trial(NamedTuple):
    """The states at n and at 2n, and the verdict on each."""

    coarse: States
    fine: States
    error: Array
    shape_error: Array
    """The largest error of each function, relative to its peak."""
    floor: Array
    bound: Array
    missed: Array
    """Whether there are more levels up to this one than were found."""
    expected: Array
    """The number of bound states, as the finite elements count them."""
    tol: Array

    @property
    def excess(self) -> float:
        """The worst error over the tolerance. A state that does not exist has no say."""
        exists = self.bound | (np.arange(len(self.bound)) < self.expected)
        levels, shapes = (
            np.nan_to_num(error[exists] / self.tol, nan=np.inf).max(initial=0)
            for error in (self.error, self.shape_error)
        )
        # Among trials whose levels are good, the one with the best functions ranks first.
        return 1 + levels if levels > 1 else min(shapes, 2 - 1 / (1 + shapes))

    @property
    def final(self) -> bool:
        """Whether a larger n is known not to help."""
        tail = search.tail_share(self.coarse.coefficients()).max()
        resolved = tail < max(self.tol / 100, 30 * epsilon(self.tol.dtype))
        return bool(resolved and np.all(self.error < np.maximum(4 * self.floor, self.tol)))


class Trials:
    """Solves for the k lowest states at growing n, in NumPy if the potential is concrete."""

    def __init__(
        self, potential: Potential, mu: Array | None, k: int, tol: Array, beta: Array | None
    ) -> None:
        self.potential, self.mu, self.k, self.tol = potential, mu, k, tol
        self.xp, self.fixed = namespace(potential.values), beta is not None
        self.first = max(search.FIRST_DEGREE, MODES_PER_STATE * k)
        self.beta, self.score = beta, self.xp.ones((), potential.values.dtype)
        if beta is None:
            self._scan(self.first // 2, search.spread(self.score, *search.EVERYWHERE))
            self.score = self.score + RESOLVED

    def sizes(self, most: int) -> list[int]:
        """The values of n to try, up to `most`."""
        return search.doublings(self.first, min(16 * self.first, most))

    def single(self, n: int) -> Trial:
        """Solve at an n that the user chose."""
        if n > self.first:
            self._adjust(self.first)
        return self.attempt(n)

    def attempt(self, n: int) -> Trial:
        """Solve at n, and again at 2n."""
        self._adjust(n)
        xp, potential = self.xp, self.potential
        (coarse, _), (fine, spectrum) = self._solve(n, self.beta), self._solve(2 * n, self.beta)
        _, kinetic, size = fine.hamiltonian.energies(fine.vectors)
        grid = wide_grid(2 * n, DENSITY, fine.levels.dtype)
        (coarse, rough), (fine, u) = (
            _upright(s, grid.near(s.coefficients())) for s in (coarse, fine)
        )

        # The same integral of V on a far denser grid shows a feature that the nodes step over.
        distance, cells = (a[: u.shape[-1]] / self.beta for a in (grid.t, grid.cells))
        least = self._occupied(fine.hamiltonian.potential)
        dense = xp.minimum(
            potential(distance), hamiltonian.ceiling(2 * n, self.beta, distance, least)
        )
        rounded = (distance < potential.valid[0]) & ~xp.isfinite(dense)
        # Where u is only rounding, as it is inside a hard core, a huge V would magnify that.
        noise = abs(u) < n * epsilon(u.dtype) * abs(u).max(-1, keepdims=True)
        dense = xp.where(rounded | (noise & (dense > 0)), 0, dense - fine.levels[:, None])
        weights = matmul(fine.vectors, fine.hamiltonian.basis.samples) ** 2
        by_nodes = ((fine.hamiltonian.potential - fine.levels[:, None]) * weights).sum(-1)
        unseen = abs((dense * cells * u * u).sum(-1) - by_nodes)

        scale = xp.maximum(abs(fine.levels), NEAR_ZERO * kinetic)
        floor = search.FLOOR_ROUNDINGS * epsilon(potential.dtype)
        # Two poor levels may agree by chance, but not with the finer state's tail small too.
        tail = fine.coefficients()[:, -(n // 2 + 1) :]
        energy = self.beta * (calculus.differentiate(tail) ** 2).sum(-1)
        gap = search.SAFETY * abs(coarse.levels - fine.levels)
        error = (gap + energy + unseen + floor * size) / scale
        shape_error = search.SAFETY * abs(rough - u).max(-1) / abs(u).max(-1) + unseen / kinetic
        bound = fine.levels < potential.limit - floor * size
        missed = self._missed(fine.levels, kinetic, spectrum) > 0
        doubtful = missed | ~bound
        error, shape_error = (
            xp.where(doubtful & ~xp.isnan(e), np.inf, e) for e in (error, shape_error + floor)
        )
        expected = levels_below(potential, self.mu, self._threshold())
        floor = floor * size / scale
        return Trial(coarse, fine, error, shape_error, floor, bound, missed, expected, self.tol)

    def _adjust(self, n: int) -> None:
        if not self.fixed:
            octaves = self.xp.where(self.score < RESOLVED, search.BESIDE[0], search.AROUND[0])
            count = search.AROUND[1] if n <= 2 * self.first else search.BESIDE[1]
            self._scan(n, search.spread(self.beta, octaves.astype(self.score.dtype), count))

    def _scan(self, n: int, betas: Array) -> None:
        """Choose the β whose bound states have the smallest tails, and that misses the fewest."""
        xp, (states, spectrum) = self.xp, self._solve(n, betas)
        bound = states.levels < self.potential.limit
        tails = xp.where(bound, self._tails(states), 0).max(-1)
        kinetic = states.hamiltonian.energies(states.vectors)[1]
        # At too small a β the cut-off crowds the higher levels together, so they must not count.
        spectrum = spectrum[:, : self.k + 1]
        missed = self._missed(states.levels[:, -1:], kinetic[:, -1:], spectrum)[:, 0]
        # And a lone node in a well, with its huge weight, makes a level that is far too low.
        above = xp.minimum(states.levels[:, -1:] + kinetic[:, -1:] / 2, self._threshold())
        invented = bound.sum(-1) - levels_below(self.potential, self.mu, above)[:, 0]
        wrong = xp.maximum(missed, 0) + 3 * xp.maximum(invented, 0)
        # A large tail says little, so among those the finest basis that misses nothing wins.
        tails = xp.where(tails < UNRESOLVED, tails, 1 - xp.log2(betas / betas[0]) / 200)
        scores = xp.where(bound.any(-1), tails, 2) + xp.log2(1 + wrong)
        scores = xp.maximum(scores, 1e3 * epsilon(self.potential.dtype)) + 0 * kinetic[:, 0]
        best = search.least(scores)
        self.beta, self.score = betas[best], scores[best].astype(betas.dtype)

    def _tails(self, states: States) -> Array:
        """How much of each state is unresolved, at each β."""
        return search.tail_share(states.coefficients())

    def _solve(self, n: int, beta: Array) -> tuple[States, Array]:
        """The k lowest states, and all the levels."""
        distance = hamiltonian.nodes(n, beta)
        values = self.potential(distance)
        ceiling = hamiltonian.ceiling(n, beta, distance, self._occupied(values))
        energy = Hamiltonian(beta, self.xp.minimum(values, ceiling), self.mu)
        spectrum, vectors = energy.states(self.k)
        return States(energy, values > ceiling, energy.energies(vectors)[0], vectors), spectrum

    def _occupied(self, values: Array) -> Array:
        """A V below which there are nodes enough for all k states."""
        return self.xp.sort(values)[..., 2 * self.k]

    def _threshold(self) -> Array:
        return self.xp.minimum(self.potential.limit, np.finfo(self.potential.dtype).max / 4)

    def _missed(self, levels: Array, kinetic: Array, spectrum: Array) -> Array:
        """How many more levels there are up to each of these than the `spectrum` holds."""
        xp, limit = self.xp, self._threshold()
        margin = xp.minimum(MARGIN * kinetic, (limit - levels) / 2)
        counted, allowed = (xp.minimum(levels + i * margin, limit) for i in (1, 2))
        found = (spectrum[..., None, :] < allowed[..., None]).sum(-1)
        return levels_below(self.potential, self.mu, counted) - found


def _upright(states: States, values: Array) -> tuple[States, Array]:
    xp, size = namespace(values), abs(values)
    first = (size > VISIBLE * size.max(-1, keepdims=True)).argmax(-1)
    sign = xp.sign(xp.take_along_axis(values, first[:, None], -1))
    return states._replace(vectors=sign * states.vectors), sign * values
