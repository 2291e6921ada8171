"""Every eigenvalue of the collocation on one mesh, and those of them that stand for modes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt.indicators import last_terms
from jaxlag._adapt.scaling import RESOLVED, Scanning
from jaxlag._base import linalg
from jaxlag._base.arrays import Array, namespace
from jaxlag._base.precision import epsilon
from jaxlag._elements import exponentials, jacobian
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.exponentials import ASIDE
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import late_values
from jaxlag._modes import symbol
from jaxlag._modes.equation import Eigenproblem
from jaxlag._problems.pointwise import Linearization

WHICH = {"near": 0, "LR": 1, "LI": 1j}
"""The direction in which each choice looks."""

ROUGH = 0.2
"""A vector is no mode if its last coefficients, or its values far out, have this share of it. It
then samples the continuous spectrum, or is an artefact of the mesh."""

SAME = 0.04
"""Two bases have seen the same eigenvalue if its rank differs by less than this share of it."""

APART = 1e-3
"""The shift lies this share of a typical λ from `near`, which may be an eigenvalue itself."""


class Target(NamedTuple):
    """Which eigenvalues are wanted."""

    near: Array
    direction: Array

    def rank(self, lam: Array) -> Array:
        """It is least for the best."""
        apart = lam - self.near
        return namespace(apart).where(
            self.direction == 0, abs(apart), -(apart * self.direction.conj()).real
        )

    def order(self, lam: Array, last: Array) -> Array:
        """The best first, but these `last`. Of a conjugate pair, the upper one leads."""
        nudge = epsilon(lam.dtype) ** 0.5 * ((lam - self.near) * np.conj(ASIDE)).real
        return namespace(lam).lexsort((self.rank(lam) - nudge, last))

    def shift(self, problem: Eigenproblem, wall: Array, length: Array) -> Array:
        """A point beside `near`, for a problem with this length."""
        own = symbol.read(problem, wall + length[None], self.near)
        apart = abs(own.waves(ASIDE / length[None, None]) - self.near)
        xp = namespace(apart)
        typical = xp.where(apart > 0, apart, np.inf).min()
        return self.near + APART * xp.where(typical < np.inf, typical, 1 + abs(self.near))


class Candidates(NamedTuple):
    """The k best modes. Those that are not `discrete` only fill the list, at its end."""

    modes: Fields
    discrete: Array
    multiple: Array
    roughness: Array
    """For each mode and element, about its relative error there."""
    smoothest: Array
    """The least of that among all the discrete modes."""
    hoped: Array
    """The k-th nearest eigenvalue that the far field allows, however rough. It is NaN if none."""


def find(
    problem: Eigenproblem, n: int, mesh: Mesh, target: Target, shift: Array, k: int
) -> Candidates:
    """By one dense eigenproblem."""
    xp, rounding = namespace(mesh), epsilon(problem.dtype)
    lam, c = _spectrum(problem, n, mesh, shift)
    c = c / abs(c).max((-3, -2, -1), keepdims=True)
    late = abs(late_values(c)).max(-1, keepdims=True) * (np.arange(mesh.pieces + 1) == mesh.pieces)
    roughness = xp.maximum(last_terms(c, 1 / 8).max((-1, -2)), late)

    reach = mesh.edges[-1] - mesh.edges[0] + 4 * n / mesh.beta
    allowed = symbol.limit(problem, mesh.edges[0], reach, shift).allows(lam)
    # Where a basis sees only one point of the continuum, rounding may pick smooth vectors there.
    copies = count_copies(lam, rounding**0.75 * (abs(lam) + abs(shift - lam)))
    allowed &= xp.isfinite(lam) & (copies <= sum(problem.orders))
    worst = xp.where(allowed, roughness.max(-1), np.inf)
    best = target.order(lam, ~(worst < ROUGH))[:k]
    nearest = xp.lexsort((abs(lam - shift), ~allowed))[:k]
    hoped = xp.where(allowed.any(), lam[nearest[allowed[nearest].sum() - 1]], np.nan)
    modes, discrete = Fields(c[best], mesh, lam[best, None]), worst[best] < ROUGH
    return Candidates(modes, discrete, copies[best] > 1, roughness[best], worst.min(), hoped)


def count_copies(lam: Array, blur: Array) -> Array:
    """For each eigenvalue, how many lie within its `blur`, itself included."""
    return (abs(lam[:, None] - lam) <= blur[:, None]).sum(-1)


def _spectrum(problem: Eigenproblem, n: int, mesh: Mesh, shift: Array) -> tuple[Array, Array]:
    """The eigenvalues and their coefficients. The nearer to the shift, the more accurate."""
    xp, system = namespace(mesh), Collocation(problem, n, mesh._replace(beta=mesh.beta[None]))
    inner = symbol.read(problem, system.x[0], shift).terms
    wall = problem.terms(problem.wall, mesh.edges[:1], shift)
    if xp is np and not (inner.imag.any() or wall.imag.any()):
        inner, wall = inner.real, wall.real

    # The border holds λ at the shift, so that the factors are those of T₀.
    size = (mesh.pieces + 1) * problem.fields * (n + 1)
    units = xp.eye(size + 1, dtype=inner.dtype)
    first, rest = (Linearization(a, a[:1], 0 * a[:1, ..., 0, :1]) for a in (wall, inner))
    ones = system.split(units.sum(0, keepdims=True))[0]
    model = jacobian.factorize(system, ones, units[None, :1, :1], first, rest, units[-1:])
    basis, still = system.state(units[:-1]), system.state(0 * units[:-1])

    def ratio(inner: Array, wall: Array) -> Array:
        pairs = (inner, basis.u), (wall, basis.wall)
        rows = (xp.einsum("pokf,bpkf->bpo", *pair) for pair in pairs)
        return model.solve(system.values(still, *rows))[:, :-1].T

    matrix = exponentials.companion(xp.stack(list(map(ratio, inner[1:], wall[1:]))))
    inverses, vectors = linalg.eig(xp.where(xp.isfinite(matrix).all(), matrix, 0))
    c = vectors[:size].T.reshape(-1, *ones.shape[1:]) + 0j
    return shift + 1 / xp.where(inverses == 0, np.nan, inverses), c


class OnOneBasis(Scanning[Candidates]):
    """The search under `jit`, where the mesh is given and only β may be chosen."""

    octaves = 1.5, 4.5

    def __init__(
        self, problem: Eigenproblem, edges: Array, target: Target, k: int, beta: Any
    ) -> None:
        super().__init__(beta, beta is not None, like=edges, cheap=48)
        self.problem, self.edges, self.target, self.k = problem, edges, target, k
        self.sizes = [max(48, 3 * k)]

    def at(self, n: int, beta: Array) -> Candidates:
        """The candidates of one basis."""
        shift = self.target.shift(self.problem, self.edges[0], self.length(beta))
        return find(self.problem, n, Mesh(self.edges, beta), self.target, shift, self.k)

    def length(self, beta: Array) -> Array:
        """About that of the modes which suit this β."""
        return (self.edges[-1] - self.edges[0]) / 8 + 4 / beta

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Candidates, Array]:
        """A basis loses if another has resolved a better mode, however well it holds its own."""
        xp, found = self.xp, jax.vmap(lambda beta: self.at(n, beta))(betas)
        if scouting:
            return found, found.smoothest
        lam, worst = found.modes.p[..., 0], found.roughness.max(-1)
        ranks = xp.where(found.discrete & (worst < RESOLVED), self.target.rank(lam), np.inf)
        lacks = ranks > ranks.min(0) + SAME * abs(lam - self.target.near)
        tails = xp.where(ranks < np.inf, xp.maximum(worst, 100 * epsilon(betas.dtype)), 0).max(-1)
        return found, lacks.sum(-1) + xp.where(tails > 0, tails, xp.minimum(found.smoothest, 1))
