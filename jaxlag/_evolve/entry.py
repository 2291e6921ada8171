"""`evolve`: a problem in time, to a tolerance."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments, search
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import widen, with_precision
from jaxlag._base.progress import progress_bar
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, is_transforming, peek
from jaxlag._evolve import advice, system, trajectory
from jaxlag._evolve.arguments import as_transport, checked_times, pose, step_ends
from jaxlag._evolve.derivatives import derivatives, guard, live_plan
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.method import FIRST, LAST, Evolving, JudgedRun
from jaxlag._evolve.model import Model
from jaxlag._functions import solution
from jaxlag._functions.evolution import Evolution, evolution
from jaxlag._functions.samples import Samples
from jaxlag._functions.spoiling import spoil
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.transport import Transport
from jaxlag._reader import coverage
from jaxlag._reader.forcing import Forcing

MAX_ENTRIES = 2**27
"""The most numbers in the check's result, or in its matrices, outside `jit`."""


@relaxed
def evolve(
    u0: Forcing,
    t: ArrayLike,
    *,
    gamma: ArrayLike | None = None,
    operator: Elliptic | Transport | None = None,
    bc: Condition | Callable[[Any], Condition],
    forcing: Callable[..., ArrayLike] | None = None,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    steps: int | ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    progress: bool = False,
    atol: float = 0.0,
    check: bool = True,
) -> Evolution:
    """Follow u in time on a half line to a tolerance, or say why not.

        ∂u/∂t + L u = forcing(t, x, u)  on [start, ∞),    u = u0  at t = 0,    u → far_field

    It chooses n, β and the steps. With no forcing and a constant `bc` it is exact in time, and
    takes none. The result is differentiable in the times, in `start`, and in all that the other
    arguments hold or close over. A miss sets `.converged` to False and, outside `jit` and `vmap`,
    raises an `AccuracyWarning`.

    Args:
        u0: A callable that maps a 1-D array x to shape `(..., len(x))`, a constant, an `Expansion`,
            a `Solution` or `Samples`. It must tend to `far_field`, and need not meet `bc`.
        t: A time, or an increasing array of them, from 0 on.
        gamma: Any γ, for L u = −u″ + γu. It broadcasts against the batch. 0 is the heat equation.
        operator: A `Transport`, or an `Elliptic` operator of order 2, in place of `gamma`. A
            diffusion of `1j` gives Schrödinger's equation.
        bc: The condition at `start`, or a function in `jax.numpy` from a time to one.
        forcing: A function in `jax.numpy` of the scalars t and x, and of u, where `u[0]` is the
            value and `u[1]` the slope. Far out it must balance the reaction times `far_field`.
        tol: The largest error allowed at each time, relative to the largest |u − far_field| at that
            time. The default is 1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor, a constant to `grad`. Its search costs seven solves under `jit`.
        steps: The number of equal steps over the whole span, or the times at which they end, such
            as the `.steps` of an earlier result. One also ends at each t. It is needed under `jit`
            and `vmap` if there is a `forcing` or a callable `bc`.
        far_field: The limit of u. It broadcasts against the batch.
        start: The position of the wall, a scalar.
        progress: Whether to show a tqdm bar, outside `jit` and `vmap`.
        atol: A member is also good at a time if its absolute error is below this.
        check: Whether an answer with no safe digit becomes NaN. False gives its numbers.

    Returns:
        A `Solution` of shape `(*batch, *t.shape)`, whose `error` covers space and time. It has the
        attributes `t` and `steps` too.

    Examples:
        A hot wall on a cold solid, u = erfc(x / 2√t):

        >>> u = jl.evolve(0.0, [0.25, 1.0], gamma=0.0, bc=jl.Dirichlet(1.0))
        >>> print(u.converged, u(1.0).round(8))
        [ True  True] [0.15729921 0.47950012]
    """
    times = checked_times(t)
    operator = as_transport(gamma, operator)
    typed_t = domain.with_a_precision(t, times)
    model, probes = pose(u0, times, typed_t, operator, bc, forcing, far_field, start)
    n, beta = arguments.sizes(n, beta, 4)
    beta = None if beta is None else peek(with_precision(beta, model.dtype))
    request, known = arguments.request(tol, n, beta, atol, check, model.real), peek(model.numbers.t)
    ends = step_ends(steps, known) if model.drive else None
    frozen = model.frozen(host=False)
    if is_traced(peek((probes, frozen.numbers, beta, ends)), frozen.drive):
        found, error = _traced(model, request, ends)
        gross: Array = np.zeros(error.shape, bool)
    else:
        found, (error, gross) = _searched(model, request, ends, progress)

    c, plan = found.c, live_plan(model, found.plan)
    if is_traced(c, probes, model.numbers, model.drive):
        c = trajectory.follow(model, plan).c
    t, start, far, _ = model.numbers
    if is_traced(known):
        posed = (known[0] >= 0) & (jnp.diff(known) >= 0).all() & (known[-1] < np.inf)
        c, error = (checks.poison(a, posed) for a in (c, error))
    c, error = (
        a.reshape(model.shape + times.shape + a.shape[len(model.shape) + 1 :]) for a in (c, error)
    )
    far = far.reshape(far.shape + (1,) * times.ndim)
    u = solution.build(c, plan.beta, far_field=far, start=start, tol=request.tol, error=error)
    u = with_precision(evolution(u, t.reshape(times.shape), plan.steps), model.dtype)
    u = spoil(u, gross.reshape(u.shape))
    return guard(u, model) if request.check and is_transforming() else u


def _traced(model: Model, request: Request, ends: Array | None) -> tuple[JudgedRun, Array]:
    n, frozen = request.fixed_n("evolve"), model.frozen(host=False)
    if model.drive and ends is None:
        raise TypeError(
            "steps=None asks evolve to choose the steps, but under jit, vmap or scan their number "
            "must be fixed: pass steps. A plain call shows good ones, as .steps."
        )
    beta = None if request.beta is None else checks.positive(request.beta)
    method = Evolving(Envelope(frozen, request.tol, request.atol), [n], beta, ends, lambda *_: None)
    _, verdict, found = method.attempt(Resolution(n))
    return found, constant(method.stated(verdict, request.tol).error)


def _searched(
    model: Model, request: Request, ends: Array | None, progress: bool
) -> tuple[JudgedRun, tuple[Array, Array]]:
    frozen = model.frozen(host=True)
    sizes, (t, start, far, _) = _sizes(frozen, request.n), frozen.numbers
    survey = Envelope(frozen, widen(request.tol), request.atol)
    advice.require_sound(survey)
    if isinstance(model.u0, Samples):
        coverage.check(model.u0, [far[..., None]], start, request.tol, "u0", "")
    layout = "{l_bar}{bar}| {elapsed}{postfix}"
    with (
        one_thread(),
        progress_bar("evolve", progress, total=float(t[-1]), bar_format=layout) as bar,
    ):

        def tick(n: int, time: Array) -> None:
            bar.set_postfix_str(f"n={n}", refresh=False)
            bar.update(float(time) - bar.n)

        method = Evolving(survey, sizes, widen(request.beta), widen(ends), tick)
        judge = partial(derivatives, model, method)
        (n, *_), verdict, found = answer(method, request, partial(advice.explain, method), judge)
        tick(n, t[-1])
    return found, verdict.outcome(request.check)


def _sizes(model: Model, n: int | None) -> list[int]:
    """The degrees that fit into memory."""
    members, count = math.prod(model.shape), len(model.numbers.t)
    shapes, mu = [a.shape[:-1] for a in model.coefficients(np.ones(1))], model.numbers.wall.mu
    operators = math.prod(np.broadcast_shapes(*shapes, () if mu is None else mu.shape))
    matrices = 0 if system.is_diagonal(model) else operators
    sizes = search.doublings(FIRST, LAST) if n is None else [n]
    # A member's stages and readings take as much room as 30 times do.
    fit = [k for k in sizes if 2 * k * (members * (count + 30) + 16 * k * matrices) <= MAX_ENTRIES]
    if not fit:
        raise ValueError(
            f"A batch of shape {model.shape} at {count} time(s) is too large for evolve outside "
            f"jit at n={sizes[0]}: take n, beta and steps from a part of it, and pass those for "
            "one part after another."
        )
    return fit
