"""How `eigenmodes` chooses β and n, and how it measures the error.

Each mode is solved at n and at 2n, and the finer one's residual is read between the nodes. No count
of the eigenvalues exists, so the scan of β stands in: what two other bases agree on must be found.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.scaling import RESOLVED, Scanning
from jaxlag._adapt.verdict import SAFETY, Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, DType, join, namespace, resize_last
from jaxlag._base.precision import epsilon
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.error import response, stiffness
from jaxlag._elements.mesh import Mesh
from jaxlag._modes import discrete, pencil
from jaxlag._modes.discrete import Candidates
from jaxlag._modes.equation import Eigenproblem
from jaxlag._modes.pencil import Mode, Pencil
from jaxlag._reader import probe

FIRST, LAST, MAX_UNKNOWNS = 48, 384, 1600
"""The n that the search tries, and the limit on the fields times the n of a result."""

PATIENCE = 192
"""Up to this n the search goes on looking for modes that it has not seen."""

NEAR_ZERO = 1e-2
"""An error is relative to |λ|, or to this fraction of the size of the equation's terms."""

AGREE = 0.01
"""Two bases see the same eigenvalue if they differ by this share of its distance from `near`."""


class JudgedModes(NamedTuple):
    """The modes at 2n, and what was seen of each."""

    modes: Mode
    shape_error: Array
    discrete: Array
    missed: Array
    """Whether another basis saw more eigenvalues this close to `near`."""
    blind: Array
    """The first distance at which a mode lives and the equation is not a number, or infinity."""
    well: Array
    """The first distance of a well that the basis does not hold, or infinity."""


class Inspection(NamedTuple):
    """A dense grid over the reach of a basis, and the equation's terms on it."""

    grid: CheckGrid
    terms: Array
    dtype: DType

    def jets(self, c: Array) -> tuple[Array, Array]:
        """The derivatives as `(points, order + 1, fields)`, and the rounding that they carry."""
        series = self.grid.mesh.jets(c[None], self.terms.shape[-2] - 1)
        jets = namespace(c).moveaxis(self.grid.near(series), -1, 0)
        return jets, abs(jets) + abs(series[:, 0]).sum(-1)

    def effect(self, lam: Array, residual: Array, sizes: Array, peak: Array) -> Array:
        """The relative change in u that a residual would make, at each point."""
        grid, by_u = self.grid, self.terms[0] - lam * self.terms[1]
        length = grid.x[: grid.count] + 1 / grid.mesh.beta
        resists = stiffness(by_u, peak.reshape(1), length, grid.width[: grid.count])
        return response(residual, sizes, resists, self.dtype).max(-1)


class Modes(Scanning[JudgedModes]):
    """Solves for the k modes closest to `near`. They run in NumPy if `near` is there."""

    caller, octaves = "eigenmodes", (1.5, 4.5)

    def __init__(self, problem: Eigenproblem, k: int, near: Array, tol: Array, beta: Any) -> None:
        super().__init__(beta, beta is not None, like=near.real, cheap=FIRST)
        self.problem, self.k, self.near, self.tol = problem, k, near, tol
        self.wall, self.rounding = problem.at_wall(self.xp), epsilon(problem.dtype)
        last = min(LAST, MAX_UNKNOWNS // (2 * len(problem.orders)))
        first = min(max(FIRST, 16 * -(-3 * k // 16)), last)
        self.sizes = sorted({*search.doublings(first, last // 3 * 2), first, last})
        # The least distance from `near` at which two bases have agreed on a first, a second, … λ.
        self.radii = self.xp.full(k, np.inf, near.real.dtype)

    def pencil(self, n: int, beta: Array) -> tuple[Pencil, Array]:
        """The pencil, and the terms far out."""
        x = pencil.nodes(n, beta)
        terms = self.problem.inside(join([x, discrete.FAR.astype(x.dtype) * x[-1]]))
        return pencil.build(self.problem, terms[:, : n + 1], self.wall, beta), terms[:, n + 1 :]

    def candidates(self, n: int, beta: Array) -> Candidates:
        """The closest modes of one basis."""
        return discrete.closest(self.problem, *self.pencil(n, beta), self.near, self.k)

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Candidates, Array]:
        xp, found = self.xp, pencil.each(lambda beta: self.candidates(n, beta), betas)
        if scouting:
            return found, found.smoothest
        sharp, lam = found.tail < RESOLVED, found.resolved
        distance, others = abs(lam - self.near), ~np.eye(len(betas), dtype=bool)[:, None, :, None]
        alike = others & (abs(lam[..., None, None] - lam) < AGREE * distance[..., None, None])
        agreed = xp.sort(xp.where(alike.any((-1, -2)), distance, np.inf))[:, : self.k]
        self.radii = xp.minimum(self.radii, agreed.min(0))
        tails = xp.where(sharp, xp.maximum(found.tail, 100 * self.rounding), 0).max(-1)
        faults = ((found.discrete & ~sharp) | self._lacks(found.distance)).sum(-1)
        return found, faults + xp.where(sharp.any(-1), tails, xp.minimum(found.tail.min(-1), 1))

    def _lacks(self, distance: Array) -> Array:
        return distance > (1 + 4 * AGREE) * self.radii + self.rounding**0.25 * abs(self.near)

    def inspection(self, n: int, beta: Array) -> Inspection:
        """The dense grid for series of degree n."""
        density = probe.DENSITY if self.xp is np else probe.TRACED_DENSITY
        grid = CheckGrid(Mesh(0 * beta[None], beta), n, density, 1 / beta, self.problem.dtype)
        return Inspection(grid, self.problem.inside(grid.x[: grid.count]), self.problem.dtype)

    def attempt(self, resolution: Resolution) -> Trial[JudgedModes]:
        xp, n = self.xp, resolution.n
        self.adjust(n)
        beta = xp.asarray(self.beta)
        found = self.candidates(n, beta) if self.fixed else self.last
        (coarse, _), (fine, _) = self.pencil(n, beta), self.pencil(2 * n, beta)
        inspection = self.inspection(2 * n, beta)
        judged = pencil.each(lambda mode: self._judge(coarse, fine, inspection, mode), found.modes)
        best = xp.lexsort((discrete.rank(judged[0].lam, self.near, self.rounding), ~found.discrete))
        modes, error, floor, shape_error, blind = jax.tree.map(lambda a: a[best], judged)
        distance = xp.where(found.discrete, abs(modes.lam - self.near), np.inf)
        well = self._well(xp.where(error < 1, distance, np.inf), n, beta)
        missed = self._lacks(distance) | (found.discrete & (well < np.inf))
        error, shape_error = (
            xp.where(found.discrete & ~missed, e, np.inf) for e in (error, shape_error)
        )
        counts = found.discrete | missed | (n < min(PATIENCE, self.sizes[-1]))
        final = ~counts | (error <= self.tol) | (error < 8 * floor)
        verdict = Verdict(error, self.tol, floor, final, counts=counts)
        findings = JudgedModes(modes, shape_error, found.discrete, missed, blind, well)
        return Trial(Resolution(n, beta=beta), verdict, findings)

    def _well(self, distance: Array, n: int, beta: Array) -> Array:
        radius = self.xp.where(distance < np.inf, distance, 0).max()
        lams = self.near + radius * np.linspace(-1, 1, 5, dtype=self.problem.dtype)
        return discrete.unseen_well(self.problem, lams, n, beta)

    def _judge(self, coarse: Pencil, fine: Pencil, inspection: Inspection, rough: Mode) -> Any:
        """The finer mode, the error of its λ and the floor of that, `shape_error` and `blind`."""
        xp, rounding = self.xp, self.rounding
        first, _ = coarse.polish(rough, rounding)
        before = coarse.series(first.z)
        mode, newton = fine.polish(Mode(first.lam, fine.vector(before)), rounding)
        c, scale = fine.series(mode.z), fine.scale(mode.z)
        jets, carried = inspection.jets(c)
        peak, (a, b) = abs(jets[:, 0]).max(), inspection.terms
        residual = ((a - mode.lam * b) * jets[:, None]).sum((-1, -2))
        sizes = ((abs(a) + abs(mode.lam * b)) * carried[:, None]).sum((-1, -2))
        unseen, grid = inspection.effect(mode.lam, residual, sizes, peak), inspection.grid
        lives = (abs(jets[:, 0]).max(-1) > self.tol * peak) & ~grid.hugging[: grid.count]
        blind = xp.where(lives & xp.isnan(unseen), grid.x[: grid.count], np.inf).min()
        unseen = xp.where(blind < np.inf, np.inf, xp.where(xp.isnan(unseen), 0, unseen).max())

        floor = rounding * fine.noise(mode, newton)
        size = xp.maximum(abs(mode.lam), NEAR_ZERO * scale)
        error = (SAFETY * abs(mode.lam - first.lam) + floor + unseen * scale) / size
        gap = abs(grid.near((c - resize_last(before, c.shape[-1]))[None])).max() / peak
        shape_error = SAFETY * gap + unseen + 8 * rounding
        # Near the edge of a continuum λ hardly moves, whether or not there is a mode.
        error = xp.where(shape_error <= self.tol, error, xp.maximum(error, shape_error))
        return mode, error, floor / size, shape_error, blind
