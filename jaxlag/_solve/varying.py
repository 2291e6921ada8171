"""`solve` with a `Transport`: from the checked arguments to a `Solution`, and its gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments, coverage, gradients
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.scan import FIRST_DEGREE
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced, join, namespace
from jaxlag._base.loops import Members
from jaxlag._base.precision import common_dtype, real_dtype, widen, with_precision
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, peek
from jaxlag._elements import domain, tangents
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import Roots, ratio
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.screen import screen
from jaxlag._elements.symptoms import Symptoms
from jaxlag._functions.samples import Samples
from jaxlag._functions.solution import Solution
from jaxlag._functions.spoiling import spoil
from jaxlag._problems import conditions, features, folding, forcing, transport
from jaxlag._problems.closure import Closure
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.moving_breaks import Complaint, MovingBreaks, on_each_side
from jaxlag._problems.problem import require_conditions
from jaxlag._problems.transport import NAMES, Transport
from jaxlag._solve import flux, transported
from jaxlag._solve.flux import Terms
from jaxlag._solve.medium import Medium
from jaxlag._solve.setting import Setting, require_members
from jaxlag._solve.transported import WORK, Transported


def solve(
    f: Forcing,
    operator: Transport,
    bc: Condition | None,
    setting: Setting,
    options: tuple[Any, ...],
) -> Solution:
    """`options` holds the user's tol, n, β, atol and check."""
    transport.require_resampling(operator, "solve")
    tol, n, beta, atol, check = options
    n, beta = arguments.sizes(n, beta, least=2)
    shapes = setting.shapes()
    if bc is not None:
        require_conditions(bc, 1)
        shapes["bc"] = np.broadcast_shapes(*conditions.shapes(bc))
    coefficients = {name: getattr(operator, name) for name in NAMES}
    constants = [a for a in coefficients.values() if not callable(a)]
    given = setting.numbers, bc, beta, constants
    x = arguments.first_points(setting.start, real_dtype(common_dtype(given)))
    glimpses = {name: transport.read(name, a, x) for name, a in coefficients.items()}
    glimpses["f"] = forcing.sample_raw(f, x)
    dtype = real_dtype(common_dtype(given, glimpses))
    shape = require_members(**{name: a.shape[:-1] for name, a in glimpses.items()}, **shapes)

    places = setting.with_knots(f, *coefficients.values())
    fold = folding.whole_line((places, setting.positions)) if setting.whole else folding.Fold()
    medium = Medium(f, operator, bc, setting, fold, shape, dtype)
    problem = flux.pose(medium.terms, medium.wall(), fold, dtype)
    named = domain.named_edges(medium.start, places, problem, n)
    request = arguments.request(tol, n, with_precision(beta, dtype), atol, check, dtype)
    numbers = glimpses, given, named
    functions = coefficients | {"f": f}
    breaks = MovingBreaks(Complaint("solve"), on_each_side(functions, fold), dtype)
    if concrete := not is_traced(peek(numbers)):
        formulas = features.formulas(functions, fold, peek(named)[0])
        planned = features.with_edges("solve", peek(named), formulas, WORK // medium.members, n)
        found, (error, gross) = _search(medium, planned, request)
        edges = domain.moving_edges(named, _kept(found.mesh.edges, planned, medium))
    else:
        found, error = _judge_traced(medium, named, request)
        edges = named
    mesh = Mesh(
        breaks.follow_mesh(edges), found.mesh.beta if request.beta is None else request.beta
    )
    if not concrete or is_traced(numbers, mesh):
        found = _differentiable(medium, found.n, mesh)
    if not concrete:
        gross = _screen(constant(found.c), fold.sides).gross(request)

    c, error = found.c[..., ::2, :], error.reshape(*shape, 1)
    limits = namespace(medium.limits).broadcast_to(medium.limits, (medium.members, fold.sides))
    found = found._replace(c=c.reshape(*shape, *c.shape[1:]))
    u = domain.unfold(fold, found, limits.reshape(*shape, -1), error, request.tol, 0, None)
    u = spoil(u, gross.reshape(shape))
    return breaks.guard(u) if request.check else u


def _search(medium: Medium, named: Array, request: Request) -> tuple[Fields, tuple[Array, Array]]:
    """The solution as a constant, and the verdict's `outcome`."""
    frozen = medium.frozen(concrete=True)
    frozen.require_sound()
    if isinstance(frozen.f, Samples):
        coverage.check(frozen.f, frozen.limits_of(frozen.f), frozen.start, request.tol)
    edges, beta = np.union1d(widen(named), frozen.places), widen(peek(request.beta))
    _require_room(len(edges), frozen, request.n)
    method = Transported(
        frozen, edges, request.tol, beta, request.n is not None, frozen.scales(request)
    )

    def derivatives(_: Trial[Fields]) -> Tangents | None:
        x = np.resize(frozen.inside(np.ones(1)), forcing.SMALL_BLOCK).astype(medium.dtype)
        most = gradients.most_directions(medium.members)
        closure = gradients.closure(lambda x: _rows(medium.functions(x)), x, most)
        return Tangents(medium, method, closure) if closure else None

    with one_thread():
        _, verdict, found = answer(method, request, method.explain, derivatives)
    return found, verdict.outcome(request.check)


def _judge_traced(medium: Medium, named: Array, request: Request) -> tuple[Fields, Array]:
    n, frozen, edges = request.fixed_n("solve"), medium.frozen(concrete=False), peek(named)
    edges, _ = _with_sources(edges, frozen)
    _require_room(len(edges), frozen, n)
    beta = None if request.beta is None else checks.positive(constant(request.beta))
    method = Transported(
        frozen, jnp.asarray(edges), request.tol, beta, True, frozen.scales(request)
    )
    _, verdict, found = constant(method.attempt(Resolution(n, edges[1:])))
    return found, method.stated(verdict, request.tol).error


def _screen(c: Array, sides: int) -> Screen:
    """The flux shows a rough forcing better than u does, but need not decay. So both have a say."""
    xp, (errors, sizes) = namespace(c), screen(c, sides, gain=9.0)
    of_u, of_flux = ratio(errors, sizes).T[:2]
    return Screen(sizes[:, 0] * xp.maximum(of_u, xp.sqrt(of_u * of_flux)), sizes[:, 0])


def _require_room(edges: int, medium: Medium, n: int | None) -> None:
    unknowns = (edges - 1) * medium.members * (n or FIRST_DEGREE)
    if unknowns > 48 * WORK or edges > domain.MAX_BREAKPOINTS + 1:
        raise ValueError(
            f"breakpoints, point_sources and any Samples make {edges - 1} pieces, which is too "
            f"many for {medium.members} member(s): pass fewer, or solve a part of the batch at a "
            "time."
        )


def _kept(edges: Array, named: Array, medium: Medium) -> Array:
    """The edges less those that only a source needs, which `_with_sources` puts back."""
    return edges[~np.isin(edges, widen(peek(medium.places))) | np.isin(edges, named)]


def _with_sources(edges: Array, medium: Medium) -> tuple[Array, Array]:
    """The edges with one for each source, and the index of that. Of equal edges it comes first."""
    places = medium.places
    if not is_traced(edges, places):
        edges = np.union1d(edges, places).astype(edges.dtype)
        return edges, np.searchsorted(edges, places)
    both = jnp.concatenate([edges[:1], places.reshape(-1), edges[1:]])
    order = jnp.argsort(both, stable=True)
    index = jnp.argsort(order)[1 : 1 + places.size].reshape(places.shape)
    return checks.poison(both[order], order[0] == 0), index


def _differentiable(medium: Medium, n: int, mesh: Mesh) -> Fields:
    """The solution as a function of all that is traced."""
    edges, index = _with_sources(mesh.edges, medium)
    mesh = Mesh(edges, mesh.beta if is_traced(mesh.beta) else np.asarray(mesh.beta, medium.dtype))
    problem = flux.pose(medium.terms, medium.wall(), medium.fold, medium.dtype)
    system = Collocation(problem, n, mesh)
    element = np.minimum(np.arange(system.x.shape[-1]) // max(system.nodes, 1), mesh.pieces)
    element = element * bool(mesh.pieces)
    # A piece of no width lies between a source and another edge, and so before any jump there.
    empty = join([system.xp.diff(edges) == 0, np.zeros(1, bool)])[element]
    x = system.x - constant(empty * (4 * medium.rounding * abs(system.x)) * (system.x > edges[0]))
    a, b, c, excess = (values.mT for values in medium.functions(x, guarded=True))
    negative: Any = ((a.real < 0) & (a.imag == 0)).any((-1, -2), keepdims=True)
    a = namespace(a).where(a == 0, np.nan, a)
    terms = Terms(a, b, c, excess, medium.step(element[:, None] < index[:, None]))
    root = transported.differentiable(*with_precision((problem.at(terms), mesh), medium.dtype), n=n)
    return Fields(checks.poison(root, ~negative[..., None]), mesh, np.zeros(0))


def _rows(functions: list[Array]) -> Array:
    return namespace(functions).concatenate([a.reshape(-1, a.shape[-1]) for a in functions])


class Tangents(Transported, gradients.Derivatives[Fields]):
    """Solves that refine for the derivatives too."""

    def __init__(self, traced: Medium, first: Transported, closure: Closure) -> None:
        medium = first.medium
        beta = first.beta if first.fixed else None
        super().__init__(medium, first.named, first.tol, beta, False, first.scales)
        self.first, self.closure, self.beta = first, closure, first.beta
        self.wall = is_traced(traced.start, traced.limits, traced.condition)
        self.sources = is_traced(traced.places, traced.strengths)
        far = medium.inside(np.array([2.0**50]))
        self.counts = np.cumsum([len(a) * medium.fold.sides for a in medium.terms(far)[:3]])
        self.limits = np.zeros((1, 1, 1, medium.fold.sides))
        if is_traced(traced.limits) or medium.limits.any():
            # The far field is free to follow the parameters, and takes up a derivative's limit.
            self.limits = np.nan_to_num(
                self._slopes(far).excess / medium.terms(far).reaction, posinf=0, neginf=0
            )

    def _slopes(self, x: Array, order: int = 1) -> Terms:
        """The derivatives of the terms, with the responses to the wall and the sources last."""
        if (key := ("slopes", order, x.tobytes())) in self.memo:
            return self.memo[key]
        medium, own = self.medium, self._read(x)
        rows: Any = np.zeros((0, self.counts[-1] + own.excess[..., 0, :].size, len(x)))
        rows = self.closure.slopes(x, order) if self.closure.count else rows
        rows = np.concatenate([rows, np.zeros((2, *rows.shape[1:]))])
        values = [
            a.reshape(len(a), -1, medium.fold.sides, len(x)).mT
            for a in np.split(rows, self.counts, 1)
        ]
        weights = np.linspace(1, 2, medium.places.shape[-1])
        step = ((x[:, None] < medium.places[:, None]) * weights).sum(-1, keepdims=True)
        last = (np.arange(len(rows)) == len(rows) - 1) * (self.sources and order == 1)
        self.memo[key] = Terms._make([*values, last[:, None, None, None] * step])
        return self.memo[key]

    def diagnose(
        self, members: Members, verdict: Verdict, roots: Roots
    ) -> tuple[Verdict, Symptoms]:
        verdict, own = super().diagnose(members, verdict, roots)
        problem, limits = (
            self.of(members, lambda x: self._read(x).finite()),
            transported.pick(self.limits, members),
        )

        ways = problem.equation.ways

        def inner(x: Array, u: Array, p: Array) -> Array:
            slopes = Terms(*(transported.pick(a, members) for a in self._slopes(x)))
            slopes = slopes._replace(
                excess=slopes.excess - limits * problem.equation.read(x).reaction
            )
            return slopes.residual(u, ways, flux=False)

        def wall(x: Array, u: Array, p: Array) -> Array:
            unit = np.eye(self.closure.count + 2)[self.closure.count] * self.wall
            return unit[:, None, None, None] * np.ones((len(u), 1, problem.num_conditions))

        def second(x: Array, u: Array, p: Array, v: Array, q: Array) -> Array:
            slopes, bends = (
                Terms(*(transported.pick(a, members) for a in self._slopes(x, order)))
                for order in (1, 2)
            )
            zero = np.zeros(())
            crossed = slopes._replace(excess=zero, step=zero).residual(v.sum(0), ways, flux=False)
            return bends.residual(u, ways, flux=False) + 2 * crossed

        far, twice = np.repeat(limits[..., 0, :], 2, -1), len(self.closure.orders) > 1
        sources = tangents.Sources(wall, inner, far, second if twice else None)
        error, others = tangents.judge(problem, roots, sources, self.tol)
        verdict, found = tangents.together(verdict, own, error, others)
        return verdict._replace(secondary=0 * verdict.error), found

    def errors(self, trial: Trial[Fields]) -> dict[str, float]:
        error = self.attempt(trial.resolution).verdict.error.max()
        return {"the gradient": gradients.SLACK * float(error)}

    def improve(self, trial: Trial[Fields]) -> Trial[Fields]:
        edges = self.edges_for(trial.found._replace(c=trial.found.c[self.few]))
        return self.first.attempt(self.refine(edges).resolution)
