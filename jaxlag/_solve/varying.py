"""`solve` with a `Transport`: from the checked arguments to a `Solution`, and its gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE, Options, Request
from jaxlag._adapt.call import Call
from jaxlag._adapt.scaling import FIRST_DEGREE
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced, join, namespace
from jaxlag._base.precision import widen, with_precision
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, peek
from jaxlag._elements import unfolding
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import ratio
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.screen import screen
from jaxlag._functions.solution import Solution
from jaxlag._problems import conditions, transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.domain import Domain
from jaxlag._problems.problem import require_conditions
from jaxlag._problems.transport import NAMES, Transport
from jaxlag._reader import coverage
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import Complaint
from jaxlag._solve import flux, transported
from jaxlag._solve.flux import Terms
from jaxlag._solve.transport_data import TransportData
from jaxlag._solve.transport_derivatives import derivatives
from jaxlag._solve.transported import WORK, Transported


def solve(
    f: Forcing, operator: Transport, bc: Condition | None, where: Domain, options: Options
) -> Solution:
    """The domain has been checked."""
    transport.require_resampling(operator, "solve")
    if bc is not None:
        require_conditions(bc, 1)
    functions = {name: getattr(operator, name) for name in NAMES} | {"f": f}
    fold = where.fold(*functions.values())
    call = Call(Complaint("solve"), functions, where, fold, bc, options, (2, MAX_DENSE_DEGREE))
    shape = call.batch(bc=() if bc is None else np.broadcast_shapes(*conditions.shapes(bc)))
    data, request = TransportData(call, bc, shape), call.request
    named = where.edges(fold, call.dtype, *functions.values())
    unfolding.require_room(named, 2 * fold.sides, request.n)
    if call.host:
        planned = call.planned(named, WORK // data.members)
        found, (error, gross) = _search(call, data, planned)
        edges = _kept(found.mesh.edges, planned, data)
    else:
        found, error = _judge_traced(data, named, request)
        edges = named
    mesh = Mesh(
        call.moving(named, edges), found.mesh.beta if request.beta is None else request.beta
    )
    if call.traced or is_traced(mesh):
        found = _differentiable(data, found.n, mesh)
    if not call.host:
        gross = _screen(data.frozen(host=False), constant(found)).gross(request)

    c, error = found.c[..., ::2, :], error.reshape(*shape, 1)
    limits = namespace(data.limits).broadcast_to(data.limits, (data.members, fold.sides))
    found = found._replace(c=c.reshape(*shape, *c.shape[1:]))
    u = unfolding.unfold(fold, found, limits.reshape(*shape, -1), error, request.tol, 0, None)
    return call.checked(u, gross.reshape(shape))


def _search(call: Call, data: TransportData, named: Array) -> tuple[Fields, tuple[Array, Array]]:
    """The solution as a constant, and the verdict's `outcome`."""
    frozen, request = data.frozen(host=True), call.request
    frozen.require_sound()
    coverage.check_excess(frozen.f, frozen.start, request.tol)
    edges, beta = np.union1d(widen(named), frozen.places), widen(peek(request.beta))
    _require_room(len(edges), frozen, request.n)
    method = Transported(frozen, edges, request.tol, beta, frozen.scales(request))
    method.formulas = call.formulas
    with one_thread():
        _, verdict, found = answer(
            method, request, method.explain, lambda _: derivatives(data, method)
        )
    c = found.fine if request.n is None else found.coarse
    return Fields(c, found.mesh, np.zeros(0)), call.outcome(verdict)


def _judge_traced(data: TransportData, named: Array, request: Request) -> tuple[Fields, Array]:
    n, frozen = request.fixed_n("solve"), data.frozen(host=False)
    edges, _ = _with_sources(peek(named), frozen)
    _require_room(len(edges), frozen, n)
    beta = None if request.beta is None else checks.positive(constant(request.beta))
    method = Transported(frozen, jnp.asarray(edges), request.tol, beta, frozen.scales(request))
    _, verdict, found = constant(method.attempt(Resolution(n, edges[1:])))
    return Fields(found.coarse, found.mesh, np.zeros(0)), method.stated(verdict, request.tol).error


def _screen(data: TransportData, found: Fields) -> Screen:
    """The flux shows a rough forcing better than u does, but need not decay. So both have a say."""
    problem = flux.pose(data.terms, data.wall(), data.fold, data.dtype)
    xp, (errors, sizes) = namespace(found), screen(problem, found)
    of_u, of_flux = ratio(errors, sizes).T[:2]
    return Screen(sizes[:, 0] * xp.maximum(of_u, xp.sqrt(of_u * of_flux)), sizes[:, 0])


def _require_room(edges: int, data: TransportData, n: int | None) -> None:
    unknowns = (edges - 1) * data.members * (n or FIRST_DEGREE)
    if unknowns > 48 * WORK or edges > unfolding.MAX_BREAKPOINTS + 1:
        raise ValueError(
            f"breakpoints, point_sources and any Samples make {edges - 1} pieces, which is too "
            f"many for {data.members} member(s): pass fewer, or solve a part of the batch at a "
            "time."
        )


def _kept(edges: Array, named: Array, data: TransportData) -> Array:
    """The edges less those that only a source needs, which `_with_sources` puts back."""
    return edges[~np.isin(edges, widen(peek(data.places))) | np.isin(edges, named)]


def _with_sources(edges: Array, data: TransportData) -> tuple[Array, Array]:
    """The edges with one for each source, and the index of that. Of equal edges it comes first."""
    places = data.places
    if not is_traced(edges, places):
        edges = np.union1d(edges, places).astype(edges.dtype)
        return edges, np.searchsorted(edges, places)
    both = jnp.concatenate([edges[:1], places.reshape(-1), edges[1:]])
    order = jnp.argsort(both, stable=True)
    index = jnp.argsort(order)[1 : 1 + places.size].reshape(places.shape)
    return checks.poison(both[order], order[0] == 0), index


def _differentiable(data: TransportData, n: int, mesh: Mesh) -> Fields:
    """The solution as a function of all that is traced."""
    edges, index = _with_sources(mesh.edges, data)
    mesh = Mesh(edges, mesh.beta if is_traced(mesh.beta) else np.asarray(mesh.beta, data.dtype))
    problem = flux.pose(data.terms, data.wall(), data.fold, data.dtype)
    system = Collocation(problem, n, mesh)
    element = np.minimum(np.arange(system.x.shape[-1]) // max(system.nodes, 1), mesh.pieces)
    element = element * bool(mesh.pieces)
    # A piece of no width lies between a source and another edge, and so before any jump there.
    empty = join([system.xp.diff(edges) == 0, np.zeros(1, bool)])[element]
    x = system.x - constant(empty * (4 * data.rounding * abs(system.x)) * (system.x > edges[0]))
    a, b, c = (read.guarded(x).mT for read in data.coefficients)
    excess = data.f.guarded(x, data.start).mT
    negative: Any = ((a.real < 0) & (a.imag == 0)).any((-1, -2), keepdims=True)
    a = namespace(a).where(a == 0, np.nan, a)
    terms = Terms(a, b, c, excess, data.step(element[:, None] < index[:, None]))
    root = transported.differentiable(*with_precision((problem.at(terms), mesh), data.dtype), n=n)
    return Fields(checks.poison(root, ~negative[..., None]), mesh, np.zeros(0, data.dtype))
