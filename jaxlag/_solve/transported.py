"""How `solve` solves a `Transport` at one resolution, and which it tries."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.explaining import Miss
from jaxlag._adapt.scaling import FIRST_DEGREE
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, kernel, namespace, or_one
from jaxlag._base.loops import Members, over_members, take
from jaxlag._base.precision import joint_dtype
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant
from jaxlag._elements import advice, indicators, jacobian, newton
from jaxlag._elements.check_grid import CheckGrid
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots, judge, ratio
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import Meshing, is_cut_short
from jaxlag._reader import kinks, probe
from jaxlag._reader.scales import Scales
from jaxlag._solve import flux
from jaxlag._solve.flux import FluxProblem, Terms
from jaxlag._solve.transport_data import TransportData

LAST, WORK = 96, 2**17
"""The last n of one series, and the search's limit on the pieces times the members."""

FEW = 6
"""So many members, from all over the batch, stand for it when β and the first edges are chosen."""


class TwoDegrees(NamedTuple):
    """Each member's coefficients at n and at 2n, and how far rounding leaves the latter off."""

    coarse: Array
    fine: Array
    remaining: Array
    mesh: Mesh

    def of(self, members: Members) -> "TwoDegrees":
        """Those of some members."""
        return TwoDegrees._make([*(take(a, members, a.ndim - 1) for a in self[:3]), self.mesh])


class Transported(Meshing[TwoDegrees]):
    """Solves of one frozen `TransportData`."""

    caller = "solve"
    problem: FluxProblem

    def __init__(
        self,
        data: TransportData,
        named: Array,
        tol: Array,
        beta: Array | None,
        scales: Scales,
    ) -> None:
        self.data, self.memo = data, dict[Any, Any]()
        problem = flux.pose(self.read, data.wall(), data.fold, data.dtype)
        super().__init__(problem, named, tol, beta, beta is not None)
        self.sizes = search.doublings(FIRST_DEGREE, LAST)
        most = min(self.limits.pieces, max(WORK // data.members, 64) + len(named))
        self.limits = self.limits._replace(pieces=most)
        self.members, self.rounding, self.scales = (data.members,), data.rounding, scales
        self.density = probe.density(data.members)

    @functools.cached_property
    def few(self) -> Members:
        """Some of the wanted members. Those that carry the rounding of the largest come last."""
        xp = namespace(self.scales)
        heard = self.wanted & (self.scales.share == 0)
        ranks = np.linspace(0, 1, min(FEW, *self.members)) * xp.maximum(heard.sum() - 1, 0)
        return (xp.argsort(~heard, stable=True)[ranks.astype(int)],)

    def only_for(self, wanted: Array) -> "Transported":
        other = Transported(self.data, self.named, self.tol, self.fixed_beta, self.scales)
        other.wanted = wanted
        return other

    def first_edges(self, trial: Trial[TwoDegrees] | None) -> Array:
        assert trial is not None
        return self.edges_for(Fields(trial.found.fine[self.few], trial.found.mesh, np.zeros(0)))

    def attempt(self, resolution: Resolution) -> Trial[TwoDegrees]:
        self.place(resolution)
        n, mesh = resolution.n, Mesh(self.edges, self.beta)
        self.memo.clear()
        if self.xp is not np:
            found = TwoDegrees(*self._pair((), n, mesh), mesh)
            return Trial(
                resolution, self._weigh(self._judge((), found, self._grid(found))[0]), found
            )

        wall, terms = self.problem.wall, self.read(self.edges[-1:] + 1 / self.beta)
        shared = all(len(a) == 1 for a in (*terms[:3], wall.rows))
        unknowns = (2 * n + 1) * self.problem.fields
        width = len(self.edges) * unknowns * (1 if shared else unknowns // 4)
        pair = over_members(lambda some: self._pair(some, n, mesh), self.members, width)
        found = TwoDegrees._make([*pair, mesh])
        verdict = self._weigh(self.examine(found, self._diagnose))._replace(counts=self.wanted)
        return Trial(resolution._replace(beta=self.beta), verdict, found)

    def examine(self, found: TwoDegrees, function: Callable[[Members, Verdict, Roots], Any]) -> Any:
        """Judge a block of members at a time, and join what `function` makes of each."""
        grid = self._grid(found)

        def block(some: Members) -> Any:
            return function(some, *self._judge(some, found, grid))

        return over_members(block, self.members, len(grid.x) * self.problem.fields)

    def _grid(self, found: TwoDegrees) -> CheckGrid:
        density = self.density if self.xp is np else probe.TRACED_DENSITY
        n, mesh = found.fine.shape[-1] - 1, found.mesh
        return CheckGrid(mesh, n, density, 0 * mesh.beta, self.problem.dtype)

    def _weigh(self, verdict: Verdict) -> Verdict:
        assert verdict.size is not None
        weights = self.scales.weights(verdict.size)
        return verdict.weighted(weights)._replace(size=self.scales.raised(verdict.size))

    def of(self, members: Members, read: Callable[[Array], Terms] | None = None) -> FluxProblem:
        """The problem of some members. An integer picks one, and drops their axis."""

        def own(x: Array) -> Terms:
            return Terms(*(pick(a, members) for a in (read or self.read)(x)))

        wall = self.problem.wall
        wall = changed(wall, rows=take(wall.rows, members, 2), data=take(wall.data, members, 1))
        return flux.pose(own, wall, self.problem.fold, self.problem.dtype)

    def _judge(
        self, members: Members, solved: TwoDegrees, grid: CheckGrid
    ) -> tuple[Verdict, Roots]:
        xp, p = self.xp, np.zeros(0, self.named.dtype)
        coarse, fine, remaining, mesh = solved.of(members)
        found = Fields(coarse, mesh, p), Fields(fine, mesh, p)
        verdict, roots = judge(self.of(members), *found, remaining, self.tol, grid)
        # The user's u carries the rounding of its limit, which these fields leave out.
        size, limit = abs(fine[..., ::2, :]).max((-3, -2, -1)), take(self.data.limits, members, 1)
        rounding = xp.where(size > 0, self.data.rounding * abs(limit).max(-1) / size, 0)[..., None]
        error, floor = verdict.error + rounding, verdict.floor[..., :1] + rounding
        pointwise = (verdict.pointwise + rounding).max(-1)
        verdict = verdict._replace(error=error.max(-1), floor=floor[..., 0], pointwise=pointwise)
        secondary = xp.max(verdict.secondary, -1)
        return verdict._replace(size=xp.asarray(verdict.size)[..., 0], secondary=secondary), roots

    def _diagnose(self, members: Members, verdict: Verdict, roots: Roots) -> Verdict:
        error, secondary = (np.expand_dims(a, -1) for a in (verdict.error, verdict.secondary))
        judged = verdict._replace(error=error, secondary=secondary)
        judged = indicators.diagnose(self.of(members), judged, roots)
        secondary = np.max(judged.secondary, -1) * np.ones(len(verdict.error))
        return verdict._replace(indicators=judged.indicators, secondary=secondary, lost=judged.lost)

    def explain(self, trial: Trial[TwoDegrees], given: set[str]) -> list[str]:
        """The likely causes of the worst member's miss."""
        member, _, roots = self._worst(trial)
        if len(suspects := roots.grid.x[np.isinf(roots.unseen).any(-1)]):
            self.data.require_finite(suspects, member)
        return advice.ill_posed(self.of((member,)), roots, self.tol) or self.unresolved(
            trial, given
        )

    def miss(self, trial: Trial[TwoDegrees]) -> Miss:
        member, verdict, roots = self._worst(trial)
        miss = advice.miss(self.of((member,)), verdict, roots)
        is_noise = self.data.noise > self.rounding and verdict.error < 1e3 * self.data.noise
        return miss._replace(is_rounding=bool(miss.is_rounding or is_noise))

    def _worst(self, trial: Trial[TwoDegrees]) -> tuple[int, Verdict, Roots]:
        member = int(np.nan_to_num(trial.verdict.error, nan=np.inf).argmax())
        return member, *self._judge((member,), trial.found, self._grid(trial.found))

    def score(self, n: int, betas: Array, scouting: bool) -> tuple[Array, Array]:
        xp, problem, mesh = self.xp, self.of(self.few), Mesh(self.edges, betas[:, None])
        c, remaining = solve_at(problem, n, mesh)
        scores = self.rate(problem, Fields(c, mesh, np.zeros(0, betas.dtype)), remaining, scouting)
        live = c.any((0, 2, 3, 4))
        scores = xp.where(live | ~live.any(), scores, 0).max(-1)
        return betas, self.with_faults(scores, 1 * is_cut_short(c, problem).any(-1), scouting)

    def curve(self) -> kinks.Curve:
        def read(x: Array) -> Array:
            return np.concatenate([a.mT.reshape(-1, len(x)) for a in self.data.terms(x)[:4]])

        sizes = abs(np.nan_to_num(read(self.named[0] + 2.0 ** np.arange(-4, 5) / self.beta)))
        peaks, noise = or_one(sizes.max(-1)), self.data.noise
        return kinks.Curve(
            read, self.problem.dtype, peaks, noise, sizes.max() * self.scales.share.any()
        )

    def _pair(self, members: Members, n: int, mesh: Mesh) -> tuple[Array, Array, Array]:
        problem = self.of(members)
        return solve_at(problem, n, mesh)[0], *solve_at(problem, 2 * n, mesh)

    def read(self, x: Array) -> Terms:
        """A callable gives all the members at once, so its values are kept for the next block."""
        if not self.data.f.host:
            return self.data.terms(x)
        if (key := (x.shape, x.tobytes())) not in self.memo:
            self.memo[key] = self.data.terms(x)
        return self.memo[key]


def pick(term: Array, members: Members) -> Array:
    """These members of a term, whose axis comes before those of the points and the sides."""
    if not members or (term.shape[-3] == 1 and not isinstance(members[0], int)):
        return term
    return term[..., members[0] if term.shape[-3] > 1 else 0, :, :]


def solve_at(problem: FluxProblem, n: int, mesh: Mesh) -> tuple[Array, Array]:
    """The coefficients as constants, and about how far rounding leaves them from the root."""
    terms = problem.equation.read(Collocation(problem, n, mesh).x)
    return _solve(problem.at(terms), mesh, n=n)


def _first(problem: FluxProblem, mesh: Mesh, n: int) -> tuple[Collocation, Any, Array]:
    """The equations as constants, their factors, and their root."""
    system = Collocation(constant(problem), n, constant(mesh))
    size = (mesh.pieces + 1) * problem.fields * (n + 1)
    zero = system.xp.zeros(size, joint_dtype(problem, mesh))
    model = jacobian.factor(system, zero)
    return system, model, model.solve(-model.values)


@kernel("n")
def _solve(problem: FluxProblem, mesh: Mesh, *, n: int) -> tuple[Array, Array]:
    system, model, z = _first(problem, mesh, n)
    c, step = (system.split(a)[0] for a in (z, model.solve(-system.residual(z))))
    sizes = (abs(a[..., ::2, :]).max((-3, -2, -1)) for a in (step, c))
    return c + step, ratio(*sizes)


@functools.partial(jax.jit, static_argnames="n")
def differentiable(problem: FluxProblem, mesh: Mesh, *, n: int) -> Array:
    """The coefficients, as a function of the terms at the nodes, the conditions and the mesh."""
    frozen, model, z = _first(problem, mesh, n)
    system = Collocation(problem, n, mesh)
    z = z - model.solve(frozen.residual(z))
    return system.split(newton.differentiable_root(system.residual, model, z))[0]
