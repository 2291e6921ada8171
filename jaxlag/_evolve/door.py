"""`evolve`: a problem in time, to a tolerance."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxlag._adapt import arguments, coverage, search
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, real_dtype, widen, with_precision
from jaxlag._base.pytree import unchecked
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._evolve import advice, course, drive, system
from jaxlag._evolve.derivatives import derivatives, live_plan
from jaxlag._evolve.drive import Drive, is_zero
from jaxlag._evolve.method import FIRST, LAST, Evolving, Findings
from jaxlag._evolve.model import Model, Numbers
from jaxlag._evolve.survey import Survey, guarded
from jaxlag._functions import solution
from jaxlag._functions.evolution import Evolution, evolution
from jaxlag._functions.samples import Samples
from jaxlag._problems import transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing, require_resampling, sample_raw
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import operator_leaves
from jaxlag._problems.transport import Transport

MAX_STEPS = 10**6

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

    Returns:
        A `Solution` of shape `(*batch, *t.shape)`, whose `error` covers space and time. It has the
        attributes `t` and `steps` too.

    Examples:
        A hot wall on a cold solid, u = erfc(x / 2√t):

        >>> u = jl.evolve(0.0, [0.25, 1.0], gamma=0.0, bc=jl.Dirichlet(1.0))
        >>> print(u.converged, u(1.0).round(8))
        [ True  True] [0.15729921 0.47950012]
    """
    times = _times(t)
    model, traced = _pose(u0, t, _transport(gamma, operator), bc, forcing, far_field, start)
    n, beta = arguments.sizes(n, beta, 4)
    beta = None if beta is None else peek(with_precision(beta, model.dtype))
    request, known = Request(arguments.tolerance(tol, model.real), n, beta), peek(model.numbers.t)
    ends = _ends(steps, known) if model.drive else None
    frozen = model.frozen(host=False)
    if is_traced(peek((traced, frozen.numbers, beta, ends)), frozen.drive):
        found, error = _traced(model, request, ends)
    else:
        found, error = _searched(model, request, ends, progress)

    c, plan = found.c, live_plan(model, found.plan)
    if is_traced(c, traced, model.numbers, model.drive):
        c = course.follow(model, plan).c
    t, wall, far, _ = model.numbers
    if is_traced(known):
        posed = (known[0] >= 0) & (jnp.diff(known) >= 0).all() & (known[-1] < np.inf)
        c, error = (checks.poison(a, posed) for a in (c, error))
    c, error = (
        a.reshape(model.shape + times.shape + a.shape[len(model.shape) + 1 :]) for a in (c, error)
    )
    far = far.reshape(far.shape + (1,) * times.ndim)
    u = solution.build(c, plan.beta, far_field=far, start=wall, tol=request.tol, error=error)
    return with_precision(evolution(u, t.reshape(times.shape), plan.steps), model.dtype)


def _times(t: ArrayLike) -> Array:
    t = checks.parameter("t", t, real=True)
    if t.ndim > 1 or not t.size:
        raise ValueError(f"t has shape {t.shape}: pass a time, or a 1-D array of at least one.")
    if not is_traced(known := peek(t)):
        checks.require(known >= 0, "t", known, "is negative: u0 is at time 0, so pass t >= 0")
        rising = np.diff(known.ravel(), prepend=0) >= 0
        checks.require(rising, "t", known.ravel(), "is before the time ahead of it: sort t")
    return t


def _transport(gamma: Any, operator: Any) -> Transport:
    """Either way to name the operator, as a `Transport`."""
    gamma, operator = operator_leaves(gamma, operator)
    if isinstance(operator, Transport):
        transport.require_resampling(operator, "evolve")
        return operator
    c, a, *higher = (
        (gamma, checks.parameter("a", 1.0)) if operator is None else operator.coefficients
    )
    if higher:
        raise ValueError(
            f"operator={operator!r} has order {2 + 2 * len(higher)}, but evolve takes order 2: "
            "pass gamma, jl.Elliptic(a0, a1) or a jl.Transport."
        )
    a, c = (v[..., None] if v.ndim else v for v in (a, c))
    return unchecked(Transport, diffusion=a, drift=checks.parameter("b", 0.0), reaction=c)


def _pose(
    u0: Forcing, t: Any, operator: Transport, bc: Any, forcing: Any, far_field: Any, start: Any
) -> tuple[Model, Any]:
    """Check the problem. Also gives a glimpse of its functions of x."""
    t, timed = (times := _times(t)), arguments.with_a_precision(t, times)
    if arguments.is_whole_line(start, 0):
        raise ValueError(
            "start=-inf is the whole line, but evolve needs a wall: for an even or an odd problem "
            "pass start=0 with jl.Neumann(0) or jl.Dirichlet(0), or else put the wall far out."
        )
    arguments.require_wall(bc, start)
    require_resampling(u0, "evolve", "u0")
    place, far = arguments.wall_position(start), checks.parameter("far_field", far_field)
    given = {"u0": u0 if callable(u0) else checks.numbers("u0", u0), **vars(operator)}
    arrays = {name: a for name, a in given.items() if not callable(a)}
    typed = arrays, place, far, timed, bc if isinstance(bc, Condition) else None
    real = real_dtype(common_dtype(typed))
    x, wall = arguments.first_points(place, real), drive.first_wall(bc, real)
    glimpses = {name: sample_raw(f, x, name) for name, f in given.items() if callable(f)}
    dtype = common_dtype(typed, glimpses)
    shapes = {name: a.shape[:-1] for name, a in (arrays | glimpses).items()}
    walls = np.broadcast_shapes(*(a.shape for a in wall if a is not None))
    if 0 in (shape := checks.batch_shape(**shapes, bc=walls, far_field=far.shape)):
        raise ValueError(f"The arguments make an empty batch, {shape}: pass a member or more.")

    driver = None
    if forcing is not None or callable(bc):
        moving = drive.trace_wall(bc, real_dtype(dtype))
        dtype = np.result_type(dtype, moving.result.dtype)
        forcing = (lambda *_: 0.0) if forcing is None and not is_zero(far) else forcing
        source = None if forcing is None else drive.trace_forcing(forcing, dtype)
        dtype = dtype if source is None else source.result.dtype
        last = np.full((), np.inf, real_dtype(dtype))
        driver = unchecked(Drive, wall=moving, forcing=source, last=last, host=False)
    numbers = untraced_to_host(with_precision(Numbers(t, place, far, wall), dtype))
    model = Model(u0, operator, numbers._replace(t=numbers.t.reshape(-1)), driver, shape, dtype)
    return model._replace(drive=guarded(model)), [arrays, glimpses]


def _ends(steps: Any, t: Array) -> Array | None:
    """The times at which the given steps end."""
    if steps is None:
        return None
    if not np.ndim(steps):
        count = checks.count("steps", steps, least=1, most=MAX_STEPS)
        return t[-1] * (np.arange(1, count) / count).astype(t.dtype)
    ends = peek(checks.parameter("steps", steps, real=True))
    if ends.ndim > 1 or len(ends) > MAX_STEPS:
        raise ValueError(f"steps has shape {ends.shape}: pass a count, or up to {MAX_STEPS} times.")
    if not is_traced(ends):
        checks.require(ends >= 0, "steps", ends, "is negative: pass times from 0 on")
    return abs(ends).astype(t.dtype)


def _traced(model: Model, request: Request, ends: Array | None) -> tuple[Findings, Array]:
    n, frozen = request.fixed_n("evolve"), model.frozen(host=False)
    if model.drive and ends is None:
        raise TypeError(
            "steps=None asks evolve to choose the steps, but under jit, vmap or scan their number "
            "must be fixed: pass steps. A plain call shows good ones, as .steps."
        )
    beta = None if request.beta is None else checks.positive(request.beta)
    method = Evolving(Survey(frozen, request.tol), [n], beta, ends, lambda *_: None)
    _, verdict, found = method.attempt(Resolution(n))
    return found, constant(verdict.error)


def _searched(
    model: Model, request: Request, ends: Array | None, progress: bool
) -> tuple[Findings, Array]:
    frozen = model.frozen(host=True)
    sizes, (t, wall, far, _) = _sizes(frozen, request.n), frozen.numbers
    survey = Survey(frozen, widen(request.tol))
    survey.require_sound()
    if isinstance(model.u0, Samples):
        coverage.check(model.u0, [far[..., None]], wall, request.tol, "u0", "")
    layout = "{l_bar}{bar}| {elapsed}{postfix}"
    with (
        one_thread(),
        tqdm(total=float(t[-1]), desc="evolve", bar_format=layout, disable=not progress) as bar,
    ):

        def tick(n: int, time: Array) -> None:
            bar.set_postfix_str(f"n={n}", refresh=False)
            bar.update(float(time) - bar.n)

        method = Evolving(survey, sizes, widen(request.beta), widen(ends), tick)
        judge = partial(derivatives, model, method)
        (n, *_), verdict, found = answer(method, request, partial(advice.explain, method), judge)
        tick(n, t[-1])
    return found, verdict.error


def _sizes(model: Model, n: int | None) -> list[int]:
    """The degrees that fit into memory."""
    members, count = math.prod(model.shape), len(model.numbers.t)
    shapes = [a.shape[:-1] for a in model.coefficients(np.ones(1))] + [
        getattr(model.numbers.wall.mu, "shape", ())
    ]
    matrices = math.prod(np.broadcast_shapes(*shapes)) * (not system.is_diagonal(model))
    sizes = search.doublings(FIRST, LAST) if n is None else [n]
    fit = [
        k for k in sizes if 2 * k * max(members * (count + 30), 16 * k * matrices) <= MAX_ENTRIES
    ]
    if not fit:
        raise ValueError(
            f"A batch of shape {model.shape} at {count} time(s) is too large for evolve outside "
            f"jit at n={sizes[0]}: take n, beta and steps from a part of it, and pass those for "
            "one part after another."
        )
    return fit
