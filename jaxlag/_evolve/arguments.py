"""Checking the arguments of `evolve`, and making a `Model` of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import changed, unchecked
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._evolve import inputs
from jaxlag._evolve.inputs import Inputs, is_zero
from jaxlag._evolve.model import Model, Numbers
from jaxlag._problems import domain, transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.problem import operator_leaves
from jaxlag._problems.transport import Transport
from jaxlag._reader import overflow, probe
from jaxlag._reader.forcing import Forcing, require_resampling, sample_raw

MAX_STEPS = 10**6
"""The most steps that a user may ask for."""


def checked_times(t: ArrayLike) -> Array:
    """Check t."""
    t = checks.parameter("t", t, real=True)
    if t.ndim > 1 or not t.size:
        raise ValueError(f"t has shape {t.shape}: pass a time, or a 1-D array of at least one.")
    if not is_traced(known := peek(t)):
        checks.require(known >= 0, "t", known, "is negative: u0 is at time 0, so pass t >= 0")
        rising = np.diff(known.ravel(), prepend=0) >= 0
        checks.require(rising, "t", known.ravel(), "is before the time ahead of it: sort t")
    return t


def as_transport(gamma: Any, operator: Any) -> Transport:
    """Either way to name the operator, as a `Transport`."""
    gamma, operator = operator_leaves(gamma, operator)
    if isinstance(operator, Transport):
        transport.require_resampling(operator, "evolve")
        return operator
    c, a, *higher = (gamma, to_device(1.0)) if operator is None else operator.coefficients
    if higher:
        raise ValueError(
            f"operator={operator!r} has order {2 + 2 * len(higher)}, but evolve takes order 2: "
            "pass gamma, jl.Elliptic(a0, a1) or a jl.Transport."
        )
    a, c = (v[..., None] if v.ndim else v for v in (a, c))
    return unchecked(Transport, diffusion=a, drift=to_device(0.0), reaction=c)


def pose(
    u0: Forcing,
    t: Array,
    typed_t: list[Array],
    operator: Transport,
    bc: Any,
    forcing: Any,
    far_field: Any,
    start: Any,
) -> tuple[Model, Any]:
    """Check the rest of the problem. Also gives its functions of x at a few points.

    `typed_t` holds t if the user gave it a precision.
    """
    if domain.is_whole_line(start, 0):
        raise ValueError(
            "start=-inf is the whole line, but evolve needs a wall: for an even or an odd problem "
            "pass start=0 with jl.Neumann(0) or jl.Dirichlet(0), or else put the wall far out."
        )
    domain.require_wall(bc, start)
    require_resampling(u0, "evolve", "u0")
    place, far = domain.wall_position(start), checks.parameter("far_field", far_field)
    given = {"u0": u0 if callable(u0) else checks.numbers("u0", u0), **vars(operator)}
    arrays = {name: a for name, a in given.items() if not callable(a)}
    typed = arrays, place, far, typed_t, bc if isinstance(bc, Condition) else None
    real = real_dtype(common_dtype(typed))
    x, wall = domain.first_points(place, real), inputs.first_wall(bc, real)
    probes = {name: sample_raw(f, x, name) for name, f in given.items() if callable(f)}
    dtype = common_dtype(typed, probes)
    shapes = {name: a.shape[:-1] for name, a in (arrays | probes).items()}
    walls = np.broadcast_shapes(*(a.shape for a in wall if a is not None))
    if 0 in (shape := checks.batch_shape(**shapes, bc=walls, far_field=far.shape)):
        raise ValueError(f"The arguments make an empty batch, {shape}: pass a member or more.")

    driver = None
    if forcing is not None or callable(bc):
        moving = inputs.trace_wall(bc, real_dtype(dtype))
        dtype = np.result_type(dtype, moving.result.dtype)
        forcing = (lambda *_: 0.0) if forcing is None and not is_zero(far) else forcing
        source = None if forcing is None else inputs.trace_forcing(forcing, dtype)
        dtype = dtype if source is None else source.result.dtype
        last = np.full((), np.inf, real_dtype(dtype))
        driver = unchecked(Inputs, wall=moving, forcing=source, last=last, host=False)
    numbers = untraced_to_host(with_precision(Numbers(t, place, far, wall), dtype))
    model = Model(u0, operator, numbers._replace(t=numbers.t.reshape(-1)), driver, shape, dtype)
    return model._replace(drive=_guarded(model)), [arrays, probes]


def _guarded(model: Model) -> Inputs | None:
    """The drive, with the place past which a forcing overflows after it has settled."""
    if model.drive is None or not model.drive.reads("x"):
        return model.drive
    t, start, far, _ = constant(model.numbers)
    distance = probe.lattice(4, model.real)
    x, drive = start + distance[distance > 1e-3], model.drive.frozen(host=False)
    times, u = t[-1] * np.array([[0.02], [0.5], [1]], model.real), far.mean() + 0.5
    values, slopes = jax.jvp(lambda x: drive.source(times, x, u, 0 * u), (x,), (x,))
    fine = jnp.isfinite(values + slopes)
    last = overflow.stop_short(x, overflow.hold(values), fine).max()
    return changed(model.drive, last=peek(last))


def step_ends(steps: Any, t: Array) -> Array | None:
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
