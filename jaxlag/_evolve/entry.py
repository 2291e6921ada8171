"""`evolve`: a problem in time, to a tolerance."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import search
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE, Options, Request
from jaxlag._adapt.call import Call
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, relaxed
from jaxlag._base.precision import widen, with_precision
from jaxlag._base.progress import progress_bar
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, is_known, is_transforming, peek
from jaxlag._elements import unfolding
from jaxlag._elements.mesh import Fields
from jaxlag._elements.meshing import most_pieces
from jaxlag._evolve import advice, arguments, derivatives, galerkin, trajectory
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.method import FIRST, LAST, Evolving, Run
from jaxlag._evolve.model import Model
from jaxlag._evolve.planning import Planner, Steps
from jaxlag._evolve.remeshing import Remeshing
from jaxlag._evolve.screen import screen
from jaxlag._evolve.trajectory import Plan, Trajectory
from jaxlag._functions.evolution import evolution
from jaxlag._functions.solution import Solution
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import checked_orders
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._problems.transport import Transport
from jaxlag._reader import coverage, features, intermediates
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import Complaint

MAX_ENTRIES = 2**27
"""The most numbers in the check's result, or in its matrices, outside `jit`."""


@relaxed
def evolve(
    u0: Forcing,
    t: ArrayLike,
    *,
    gamma: ArrayLike | None = None,
    operator: Elliptic | Transport | None = None,
    bc: Condition | Callable[..., Any] | None = None,
    forcing: Callable[..., ArrayLike] | None = None,
    equation: Callable[..., ArrayLike] | None = None,
    order: int | tuple[int, ...] = 2,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    steps: int | ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    breakpoints: ArrayLike = (),
    far_left: ArrayLike = 0.0,
    progress: bool = False,
    atol: float = 0.0,
    check: bool = True,
) -> Solution:
    """Follow u in time on an unbounded line to a tolerance, or say why not.

        ∂u/∂t + L u = forcing(t, x, u),    or    equation(t, x, u, ∂u/∂t) = 0,    u = u0  at t = 0

    It chooses n, β, the pieces and the steps. The result is differentiable in the times, in
    `start`, and in all that the other arguments hold or close over. A miss sets `.converged` to
    False and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        u0: A callable that maps a 1-D array x to shape `(..., len(x))`, a constant, an `Expansion`,
            a `Solution` or `Samples`. It must tend to `far_field`, and need not meet `bc`. For a
            system, a list with one entry for each field, or a callable with a row for each.
        t: A time, or an increasing array of them, from 0 on.
        gamma: Any γ, for L u = −u″ + γu. It broadcasts against the batch. 0 is the heat equation.
        operator: A `Transport`, or an `Elliptic` operator of order 2, in place of `gamma`. A
            diffusion of `1j` gives Schrödinger's equation.
        bc: The condition at `start`, a function in `jax.numpy` from a time to one, or a function
            of (t, u) that returns what must vanish. On the whole line it is None.
        forcing: A function in `jax.numpy` of the scalars t and x, and of u, where `u[0]` is the
            value and `u[1]` the slope.
        equation: In place of those three, a function in `jax.numpy` of (t, x, u, ut), written for
            one point as in `solve_bvp`. A field whose `ut` appears nowhere is a constraint, and
            its start is only a guess.
        order: That of `equation` in x, from 0 to 4. For a system, a tuple with one for each field.
        tol: The largest error allowed at each time, relative to each field's largest
            |u − far_field| at that time. The default is 1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor, a constant to `grad`. Its search costs seven solves under `jit`.
        steps: The times at which steps end, such as the `.steps` of an earlier result, or a number
            of equal ones. It is needed under `jit` and `vmap`, unless the problem has a `gamma`
            or an `operator`, no `forcing` and a constant `bc`.
        far_field: The limit of u at time 0, or of each field. It then follows the equation.
        start: The position of the wall, a scalar, or −∞ for the whole line.
        breakpoints: Points at which the problem may jump. With `n`, they are the whole mesh.
        far_left: The limit at −∞ at time 0, on the whole line.
        progress: Whether to show a tqdm bar, outside `jit` and `vmap`.
        atol: A member is also good at a time if its absolute error is below this.
        check: Whether an answer with no safe digit becomes NaN. False gives its numbers.

    Returns:
        A `Solution` of shape `(*batch, *t.shape)`, or for a system `(*batch, fields, *t.shape)`.
        Its `error` covers space and time, and it has the attributes `t` and `steps` too.

    Examples:
        A hot wall on a cold solid, u = erfc(x / 2√t):

        >>> u = jl.evolve(0.0, [0.25, 1.0], gamma=0.0, bc=jl.Dirichlet(1.0))
        >>> print(u.converged, u(1.0).round(8))
        [ True  True] [0.15729921 0.47950012]

        A string that is plucked at x = 5, with its velocity as a second field:

        >>> string = lambda t, x, u, ut: [ut[0] - u[0, 1], ut[1] - u[2, 0]]
        >>> pluck = lambda x: jnp.exp(-2 * (x - 5) ** 2)
        >>> u = jl.evolve([pluck, 0.0], 7.0, equation=string, order=(2, 0), bc=jl.Dirichlet(0.0))
        >>> print(u.converged, u[0](jnp.array([2.0, 12.0])).round(8))
        [ True  True] [-0.5  0.5]
    """
    times, order = arguments.checked_times(t), checked_orders(order, least=0)
    where = domain.check(start, breakpoints, far_field, far_left)
    if where.whole or equation is None:
        domain.require_wall_or_none(bc, start, where.whole)
    functions = arguments.starts(u0, order, where.start)
    functions |= arguments.coefficients(gamma, operator, forcing, equation, order)
    numbers = domain.with_a_precision(t, times), bc if isinstance(bc, Condition) else None
    options = Options(tol, n, beta, atol, check)
    degrees = max(4, np.max(order) + 2), MAX_DENSE_DEGREE
    call = Call(Complaint("evolve"), functions, where, where.fold(), numbers, options, degrees)
    source, request = forcing if equation is None else equation, call.request
    model = arguments.pose(call, times, source, bc, order)
    if not np.any(np.mod(order, 2)):
        advice.require_conditions(model, sum(model.problem.orders) // 2)
    named = where.edges(call.fold, call.dtype)
    unfolding.require_room(named, model.problem.fields, request.n)
    own = arguments.steps_of(steps, peek(model.t))
    given = own and own.ends

    # Inside `jit` the user's functions of t give traced values, even if they close over none.
    is_staged = own is not None and request.n is not None and is_traced(jnp.sin(0.0))
    is_searched = call.host and is_known(model.source, model.bc, named, given) and not is_staged
    if is_searched:
        model, run, (error, gross) = _searched(call, model, named, own, progress)
    else:
        run, error = _traced(model, request, named, own)
    call.breaks = derivatives.breaks_in_x(call, model)
    found, plan = run.found, run.plan
    edges = call.moving(named, plan.mesh.edges)
    if call.traced or is_traced(model.source, model.bc, edges):
        plan = derivatives.live_plan(model, plan, edges)
        found = trajectory.follow(model, plan)
    if not is_searched:
        gross = screen(model.frozen(host=False), run.plan, constant(found)).gross(request)

    shape = *model.shape, *np.shape(order), *times.shape
    u = _solution(model, plan, found, error.reshape(shape), request.tol)
    ends = None if plan.ends is None else run.chosen.steps if run.chosen else given
    u = with_precision(evolution(u, model.t.reshape(times.shape), ends), model.dtype)
    u = call.checked(u, (gross & np.ones(error.shape, bool)).reshape(shape))
    if check and is_transforming():
        return derivatives.guard(u, model, call.breaks, plan, found)
    return u


def _solution(model: Model, plan: Plan, found: Trajectory, error: Array, tol: Array) -> Solution:
    """The user's fields go before the times, and each then stands alone with its copies."""
    xp, copies, count = namespace(found.c, found.far), model.problem.copies, len(model.starts)
    c, far = found.c, xp.broadcast_to(found.far, found.c.shape[:-3] + found.far.shape[-1:])
    if is_traced(known := peek(model.t)):
        posed = (known[0] >= 0) & (xp.diff(known) >= 0).all() & (known[-1] < np.inf)
        c, error = (checks.poison(a, posed) for a in (c, error))
    c = xp.moveaxis(c.reshape(*c.shape[:-2], copies, count, -1), -2, -5)
    far = xp.moveaxis(far.reshape(*far.shape[:-1], copies, count), -1, -3)
    fields = Fields(c.reshape(error.shape + c.shape[-3:]), plan.mesh, np.zeros(0))
    far = far.reshape(*error.shape, copies)
    return unfolding.unfold(model.problem.fold, fields, far, error[..., None], tol, 0, None)


def _traced(model: Model, request: Request, named: Array, steps: Steps | None) -> tuple[Run, Array]:
    n, frozen, edges = request.fixed_n("evolve"), model.frozen(host=False), peek(named)
    if steps is None and not (model.source is None and model.autonomous):
        raise TypeError(
            "steps=None asks evolve to choose the steps, but under jit, vmap or scan their number "
            "must be fixed: pass steps. A plain call shows good ones, as .steps."
        )
    beta = None if request.beta is None else checks.positive(peek(request.beta))
    edges = checks.poison(edges, namespace(edges).all(edges >= edges[0]))
    remeshing = Remeshing(Envelope(frozen, request.tol, request.atol), edges, beta)
    method = Evolving(Planner(remeshing, steps), [n])
    _, verdict, run = method.attempt(Resolution(n, edges[1:]))
    return run, constant(method.stated(verdict, request.tol).error)


def _searched(
    call: Call, live: Model, named: Array, steps: Steps | None, progress: bool
) -> tuple[Model, Run, tuple[Array, Array]]:
    request, model = call.request, live.frozen(host=True)
    degrees = _degrees(model, request.n)
    envelope = Envelope(model, widen(request.tol), request.atol)
    advice.require_sound(envelope)
    if not envelope.is_steady:
        live, envelope.model = (dataclasses.replace(m, in_modes=False) for m in (live, model))
    for reader in model.starts:
        coverage.check_excess(reader, model.wall, request.tol, "", reader.name)
    if model.source and model.source.reads(1):
        of_x = intermediates.of_program(model.problem.equation)
        call.formulas.append(features.Formula(of_x, partial(envelope.at_rest, amplitude=AMPLITUDE)))
    edges = np.unique(widen(call.planned(named, most_pieces(model.problem.fields))))
    if not (model.fits_on_pieces or (live.in_modes and len(edges) == 1)):
        raise ValueError(_too_large(model, "on pieces"))
    layout, span = "{l_bar}{bar}| {elapsed}{postfix}", float(envelope.span)
    with one_thread(), progress_bar("evolve", progress, total=span, bar_format=layout) as bar:

        def tick(n: int, time: Any) -> None:
            bar.set_postfix_str(f"n={n}", refresh=False)
            bar.update(float(time) - bar.n)

        steps = steps and steps._replace(ends=widen(steps.ends))
        remeshing = Remeshing(envelope, edges, widen(peek(request.beta)))
        method = Evolving(Planner(remeshing, steps, tick), degrees)
        method.formulas = call.formulas

        def judge(_: Any) -> derivatives.EvolutionDerivatives:
            return derivatives.EvolutionDerivatives(live, named, method)

        (n, *_), verdict, run = answer(method, request, partial(advice.explain, method), judge)
        tick(n, span)
    return live, run, call.outcome(verdict)


def _degrees(model: Model, n: int | None) -> list[int]:
    """Those of one series that fit into memory."""
    members, count = math.prod(model.shape), len(model.t)
    is_diagonal = model.in_modes and galerkin.is_diagonal(model)
    matrices = 0 if is_diagonal else math.prod(model.operator_shape)
    degrees = search.doublings(FIRST, LAST) if n is None else [n]
    # A member's stages and readings take as much room as 30 times do.
    fit = [
        k for k in degrees if 2 * k * (members * (count + 30) + 16 * k * matrices) <= MAX_ENTRIES
    ]
    if not fit:
        raise ValueError(_too_large(model, f"at n={degrees[0]}"))
    return fit


def _too_large(model: Model, where: str) -> str:
    return (
        f"A batch of shape {model.shape} at {len(model.t)} time(s) is too large for evolve outside "
        f"jit {where}: take the sizes from a part of it, and pass those for one part after another."
    )
