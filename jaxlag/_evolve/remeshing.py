"""A mesh that follows the solution: refined where a step needs it, and coarsened behind."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.indicators import RATIO
from jaxlag._adapt.refinement import Refinement
from jaxlag._adapt.scaling import covering
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, or_one
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.mesh import Mesh
from jaxlag._elements.meshing import TAIL_REACH, limits_for
from jaxlag._evolve import aliasing, estimate
from jaxlag._evolve.envelope import DENSITY, Envelope
from jaxlag._spectral.calculus import signs

MERGES = 8
"""Pairs of pieces are joined in at most so many rounds."""


class Examined(NamedTuple):
    """What a mesh shows of a function that has been divided by its size."""

    c: Array
    shares: Array
    unseen: Array
    """The error at each point of the `Remeshing.grid`."""
    found: Any = None


class Remeshing:
    """Meshes that hold the `named` edges. `beta` is the user's, or None."""

    def __init__(self, envelope: Envelope, named: Array, beta: Array | None) -> None:
        self.envelope, self.model, self.named, self.beta = envelope, envelope.model, named, beta
        self.limits = limits_for(self.model.problem, named)
        # A piece costs about the same up to this degree, at which it gains a digit for each term.
        self.n = 6 + self.model.problem.order + round(-math.log10(min(float(envelope.tol), 1e-4)))

    def mesh(self, edges: Array) -> Mesh:
        """With a tail that reaches a few times as far as the pieces."""
        beta = covering(self.n, TAIL_REACH * (edges[-1] - edges[0]))
        return Mesh(edges.astype(float), np.asarray(self.beta or beta, float))

    def resolution(self, edges: Array) -> Resolution:
        """That mesh, as the search sees it."""
        edges, beta = self.mesh(edges)
        return Resolution(self.n, edges[1:], beta)

    def grid(self, mesh: Mesh) -> CheckGrid:
        """Where to read between its nodes."""
        return aliasing.check_grid(self.model, mesh, self.n, DENSITY)

    def shares(self, mesh: Mesh, c: Array, joined: Array) -> tuple[Array, Array]:
        """These coefficients without their echo, and about what each element cuts off them.

        A layer that no node sees leaves a jump between two of those series, in a field that is
        `joined`. That is the fault of the wider element, which is given a spike at that end.
        """
        space, c = Collocation(self.model.problem, self.n, mesh, np.zeros(0)), np.nan_to_num(c)
        seen = space.at_its_nodes(c).reshape(-1, *c.shape[-3:-1], space.nodes)
        spikes = np.where(np.arange(len(mesh.edges)) < mesh.pieces, -1, 1)[:, None, None]
        spikes = spikes ** np.arange(space.nodes)
        wall = (c[..., 0, :, :] * signs(c)).sum(-1).reshape(len(seen), 1, -1)
        jumps = abs((seen * spikes).sum(-1) - np.hstack([wall, seen[:, :-1].sum(-1)]))
        jumps = jumps * joined
        is_wider = (np.diff(mesh.scales, prepend=np.inf) <= 0)[:, None]
        at_left, at_right = jumps * is_wider, np.roll(jumps * ~is_wider, -1, 1)
        last = abs(seen[..., -2:]).max(-1)
        last[:, -1] *= self.n**0.5
        seen = np.where((at_left > 10 * last)[..., None], at_left[..., None] * spikes, seen)
        seen = np.where((at_right > 10 * last + at_left)[..., None], at_right[..., None], seen)
        shares = np.maximum(last, np.maximum(at_left, at_right) / 2).max((0, -1))
        return seen, shares / 2**self.model.problem.order

    def refined(
        self,
        edges: Array,
        examine: Callable[[Mesh], Examined],
        tol: Array,
        ratio: float = RATIO,
    ) -> Trial[Any]:
        """Refine until the errors that `examine` finds on a mesh are below `tol`."""

        def attempt(resolution: Resolution) -> Trial[Any]:
            mesh = self.mesh(np.append(edges[0], resolution.breakpoints))
            c, shares, unseen, found = examine(mesh)
            grid = self.grid(mesh)
            seen = estimate.locate(self.model, c, unseen + 0 * grid.x, grid, tol, shares)
            seen = seen._replace(shares=np.where(seen.shares > tol / 4, seen.shares, 0))
            verdict = Verdict(seen.shares.max(), tol, tol, np.zeros((), bool), seen)
            return Trial(resolution, verdict, found)

        limits = self.limits._replace(ratio=ratio)
        curve = self.envelope.curve
        return search.search(attempt, Refinement(self.resolution, curve, edges, self.named, limits))

    def for_start(self, edges: Array, read: Callable[[Array], Array], tol: Array) -> Array:
        """Edges that resolve the start, or whatever else `read` gives of its shape."""
        peaks = abs(read(self.envelope.x)).max(-1)
        share = self.envelope.scales.share.max() * peaks.max() + self.envelope.scales.absolute
        noise = 16 * self.envelope.noise.max() / tol
        sizes = or_one(np.maximum(self.model.per_field(peaks), share) + noise)
        sizes = np.tile(sizes, self.model.problem.copies)[..., None]

        def examine(mesh: Mesh) -> Examined:
            c = mesh.interpolate(lambda x: (read(x) / sizes).reshape(-1, len(x)), self.n)
            unseen = aliasing.of_start(self.model, self.grid(mesh), self.n, read) / sizes
            return Examined(*self.shares(mesh, c, np.zeros(1)), unseen / 4)

        return np.append(edges[0], self.refined(edges, examine, tol).resolution.breakpoints)

    def coarsened(self, old: Mesh, c: Array, allowed: Array) -> Mesh:
        """Without the edges that c can spare, if each piece is `allowed` this error."""
        edges, c = old.edges, np.nan_to_num(c)
        for turn in range(MERGES):
            spare = np.arange(1 + turn % 2, len(edges) - 1, 2)
            spare = spare[~np.isin(edges[spare], self.named)]
            fewer = old._replace(edges=np.delete(edges, spare))
            miss = abs(fewer.carried(old.carried(c, fewer), old) - c).sum(-1).max(-1)
            is_bad = (miss.reshape(-1, miss.shape[-1]).max(0) > allowed)[:-1]
            merged, spoilt = (
                np.searchsorted(fewer.edges, x) for x in (edges[spare], old.edges[1:][is_bad])
            )
            edges = np.delete(edges, spare[~np.isin(merged, spoilt)])
        return old._replace(edges=edges)
