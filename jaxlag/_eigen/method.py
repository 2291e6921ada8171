"""How `eigensolve` solves at one resolution, how it measures the error, and how it scores a β."""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE
from jaxlag._adapt.scan import FIRST_DEGREE, Scanning, tail_share
from jaxlag._adapt.verdict import FLOOR_ROUNDINGS, SAFETY, Resolution, Trial, Verdict
from jaxlag._adapt.wide_grid import WideGrid, wide_grid
from jaxlag._base.arrays import Array, matmul, namespace
from jaxlag._base.precision import epsilon
from jaxlag._eigen import hamiltonian
from jaxlag._eigen.count import levels_below
from jaxlag._eigen.hamiltonian import Hamiltonian
from jaxlag._eigen.potential import Potential
from jaxlag._problems.probe import DENSITY
from jaxlag._spectral import calculus

MODES_PER_STATE = 3
"""The least n for each state that is asked for."""

NEAR_ZERO = 1e-3
"""A level's error is relative to its size, or to this fraction of its kinetic energy if larger."""

MARGIN = 0.02
"""Levels are counted up to this fraction of a state's kinetic energy above it. That is well above
the error of the count's finite elements."""

UNRESOLVED = 0.15
"""Above this share of the largest coefficient, a tail is that of noise."""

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


class Pair(NamedTuple):
    """The states at n and at 2n, and what was seen of each."""

    coarse: States
    fine: States
    shape_error: Array
    """The largest error of each function, relative to its peak."""
    trapped: Array
    """Whether the level lies below V(∞)."""
    missed: Array
    """Whether there are more levels up to this one than were found."""
    expected: Array
    """The number of levels below V(∞), as the finite elements count them."""


class Levels(Scanning[Pair]):
    """Solves for the k lowest states at growing n, in NumPy if the potential is concrete."""

    door = "eigensolve"

    def __init__(
        self, potential: Potential, mu: Array | None, k: int, tol: Array, beta: Array | None
    ) -> None:
        first = max(FIRST_DEGREE, MODES_PER_STATE * k)
        super().__init__(beta, beta is not None, like=potential.values, cheap=2 * first)
        self.potential, self.mu, self.k, self.tol = potential, mu, k, tol
        self.sizes = search.doublings(first, min(16 * first, MAX_DENSE_DEGREE))

    def attempt(self, resolution: Resolution) -> Trial[Pair]:
        self.adjust(n := resolution.n)
        xp, potential = self.xp, self.potential
        (coarse, _), (fine, spectrum) = self._solve(n, self.beta), self._solve(2 * n, self.beta)
        _, kinetic, size = fine.hamiltonian.energies(fine.vectors)
        grid = wide_grid(2 * n, DENSITY, fine.levels.dtype)
        (coarse, rough), (fine, u) = _upright(coarse, grid), _upright(fine, grid)

        # The same integral of V on a far denser grid shows a feature that the nodes step over.
        distance, cells = (a[: u.shape[-1]] / self.beta for a in (grid.t, grid.cells))
        least = self._occupied(fine.hamiltonian.potential)
        ceiling = hamiltonian.ceiling(2 * n, self.beta, distance, least)
        dense = xp.minimum(potential(distance), ceiling)
        rounded = (distance < potential.valid[0]) & ~xp.isfinite(dense)
        # Where u is only rounding, as it is inside a hard core, a huge V would magnify that.
        noise = abs(u) < n * epsilon(u.dtype) * abs(u).max(-1, keepdims=True)
        dense = xp.where(rounded | (noise & (dense > 0)), 0, dense - fine.levels[:, None])
        weights = matmul(fine.vectors, fine.hamiltonian.basis.samples) ** 2
        by_nodes = ((fine.hamiltonian.potential - fine.levels[:, None]) * weights).sum(-1)
        unseen = abs((dense * cells * u * u).sum(-1) - by_nodes)

        scale = xp.maximum(abs(fine.levels), NEAR_ZERO * kinetic)
        floor = FLOOR_ROUNDINGS * epsilon(potential.dtype)
        # Two poor levels may agree by chance, but not with the finer state's tail small too.
        tail = fine.coefficients()[:, -(n // 2 + 1) :]
        energy = self.beta * (calculus.differentiate(tail) ** 2).sum(-1)
        gap = SAFETY * abs(coarse.levels - fine.levels)
        error = (gap + energy + unseen + floor * size) / scale
        shape_error = SAFETY * abs(rough - u).max(-1) / abs(u).max(-1) + unseen / kinetic
        trapped = fine.levels < potential.limit - floor * size
        missed = self._missed(fine.levels, kinetic, spectrum) > 0
        doubtful = missed | ~trapped
        error, shape_error = (
            xp.where(doubtful & ~xp.isnan(e), np.inf, e) for e in (error, shape_error + floor)
        )
        expected = levels_below(potential, self.mu, self._threshold())
        floor, exists = floor * size / scale, trapped | (np.arange(self.k) < expected)
        sharp = xp.maximum(self.tol / 100, 30 * epsilon(potential.dtype))
        final = tail_share(coarse.coefficients()).max() < sharp
        final &= (error < xp.maximum(4 * floor, self.tol)).all()
        verdict = Verdict(error, self.tol, floor, final, secondary=shape_error, counts=exists)
        pair = Pair(coarse, fine, shape_error, trapped, missed, expected)
        return Trial(resolution, verdict, pair)

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Array, Array]:
        """The best β leaves the smallest tails in the trapped states, and misses the fewest."""
        xp, (states, spectrum) = self.xp, self._solve(n, betas)
        trapped = states.levels < self.potential.limit
        tails = xp.where(trapped, self.tails(states), 0).max(-1)
        kinetic = states.hamiltonian.energies(states.vectors)[1]
        # At too small a β the cut-off crowds the higher levels together, so they must not count.
        spectrum = spectrum[:, : self.k + 1]
        missed = self._missed(states.levels[:, -1:], kinetic[:, -1:], spectrum)[:, 0]
        # And a lone node in a well, with its huge weight, makes a level that is far too low.
        above = xp.minimum(states.levels[:, -1:] + kinetic[:, -1:] / 2, self._threshold())
        invented = trapped.sum(-1) - levels_below(self.potential, self.mu, above)[:, 0]
        wrong = xp.maximum(missed, 0) + 3 * xp.maximum(invented, 0)
        # A large tail says little, so among those the finest basis that misses nothing wins.
        tails = xp.where(tails < UNRESOLVED, tails, 1 - xp.log2(betas / betas[0]) / 200)
        scores = xp.where(trapped.any(-1), tails, 2) + xp.log2(1 + wrong)
        scores = xp.maximum(scores, 1e3 * epsilon(self.potential.dtype)) + 0 * kinetic[:, 0]
        return betas, scores

    def tails(self, states: States) -> Array:
        """How much of each state is unresolved, at each β."""
        return tail_share(states.coefficients())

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


def _upright(states: States, grid: WideGrid) -> tuple[States, Array]:
    values = grid.near(states.coefficients())
    xp, size = namespace(values), abs(values)
    first = (size > VISIBLE * size.max(-1, keepdims=True)).argmax(-1)
    sign = xp.sign(xp.take_along_axis(values, first[:, None], -1))
    return states._replace(vectors=sign * states.vectors), sign * values
