"""Checking the arguments of `evolve`, and making a `Model` of them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt.call import Call
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace
from jaxlag._base.devices import concretely, to_device
from jaxlag._base.precision import with_precision
from jaxlag._base.pytree import fields
from jaxlag._base.tracing import is_known, peek, untraced_to_host
from jaxlag._evolve import equations
from jaxlag._evolve.equations import Order
from jaxlag._evolve.galerkin import is_zero
from jaxlag._evolve.model import Model
from jaxlag._evolve.planning import Steps
from jaxlag._problems import conditions, domain, transport
from jaxlag._problems.problem import operator_leaves, require_conditions
from jaxlag._problems.transport import NAMES, Transport
from jaxlag._reader import overflow, probe
from jaxlag._reader.forcing import SMALL_BLOCK, require_resampling, sample_raw
from jaxlag._reader.reader import Coefficient, Excess, side_by_side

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


def coefficients(gamma: Any, operator: Any, forcing: Any, equation: Any, order: Order) -> Any:
    """a, b and c by their names, or none if there is an equation."""
    given = {"gamma": gamma, "operator": operator, "forcing": forcing}
    if equation is not None:
        if both := [name for name, value in given.items() if value is not None]:
            raise TypeError(
                f"equation and {both[0]} are both given: write every term in equation, or leave "
                "equation out."
            )
        return {}
    if order != 2:
        raise TypeError(f"order={order} is that of an equation: pass equation, or leave order out.")
    gamma, operator = operator_leaves(gamma, operator)
    if isinstance(operator, Transport):
        transport.require_resampling(operator, "evolve")
        return fields(operator)
    c, a, *higher = (gamma, to_device(1.0)) if operator is None else operator.coefficients
    if higher:
        raise ValueError(
            f"operator={operator!r} has order {2 + 2 * len(higher)}, but evolve takes one of order "
            "2: write it as an equation, and pass that with its order."
        )
    a, c = (v[..., None] if v.ndim else v for v in (a, c))
    return dict(zip(NAMES, (a, to_device(0.0), c), strict=True))


def starts(u0: Any, order: Order, wall: Array) -> dict[str, Any]:
    """The start of each field, by its name in a message."""
    count, each = np.size(order), [u0]
    if isinstance(order, tuple):
        if callable(u0):
            shape = sample_raw(u0, domain.first_points(wall, wall.dtype), "u0").shape[-2:-1]
            each = [functools.partial(_row, u0, i) for i in range(shape[0] if shape else 1)]
        elif isinstance(u0, list | tuple) or np.ndim(u0):
            each = list(u0)
        if len(each) != count:
            raise ValueError(
                f"u0 gives {len(each)} field(s), but order={order} declares {count}: pass a list "
                "with one entry for each, or a callable that returns a row for each."
            )
    named = {f"u0[{i}]" if isinstance(order, tuple) else "u0": f for i, f in enumerate(each)}
    for name, f in named.items():
        require_resampling(f, "evolve", name)
    return named


def _row(function: Any, index: int, x: Array) -> Array:
    values = sample_raw(function, x, "u0")
    return values[..., index, :] if values.ndim > 1 else values


def pose(call: Call, t: Array, function: Any, bc: Any, order: Order) -> Model:
    """The rest of the problem. `function` is the forcing if the call has an operator."""
    where, real, is_system = call.where, call.dtype, isinstance(order, tuple)
    operator, first = NAMES[0] in call.functions, equations.first_condition(bc, real)
    if operator and first is not None:
        require_conditions(first, 1)
    linear = None if is_system else first
    shapes = {name: values.shape[:-1] for name, values in call.probed.items()}
    form, data = conditions.shapes(linear) if linear else ((), ())
    shapes["bc"] = np.broadcast_shapes(form, data)
    for name, shape in where.shapes().items():
        if is_system and shape[-1:] not in [(), np.shape(order)]:
            raise ValueError(
                f"{name} has shape {shape}, but order={order}: pass one for each field, or one."
            )
        shapes[name] = shape[:-1] if is_system else shape
    if 0 in (shape := checks.batch_shape(**shapes)):
        raise ValueError(f"The arguments make an empty batch, {shape}: pass a member or more.")

    is_complex = any(map(np.iscomplexobj, [*call.probed.values(), *where.limits]))
    for dtype in [real, np.result_type(real, np.complex64)][is_complex:]:
        wall = equations.trace_bc(bc, first, order, dtype)
        if operator:
            source = None if function is None else equations.trace_forcing(function, dtype)
        else:
            source = equations.trace_equation(function, order, dtype)
        if all(program.result.dtype == dtype for program in (wall, source) if program):
            break
    fold = call.fold._replace(parts=1 + (dtype.kind == "c"))
    flux = callable(call.functions.get(NAMES[0]))
    if operator or source is None:
        problem = equations.of_operator(source, wall, flux, fold)
    else:
        problem = equations.of_equation(source, wall, order, fold)

    t, start, limits = untraced_to_host(with_precision((t, where.start, where.limits), dtype))
    limits = [(a if is_system else a[..., None]) + np.zeros(np.size(order), real) for a in limits]
    limits = namespace(limits).broadcast_arrays(*limits)
    readers: Any = {"dtype": real, "fold": fold, "arrange": side_by_side, "block": SMALL_BLOCK}
    own = {name: f for name, f in call.functions.items() if name not in NAMES}
    # A uniform reaction with no forcing to balance it moves the far field, as modes cannot.
    reaction = call.functions.get(NAMES[2], np.zeros(()))
    sinks = source is None and not (callable(reaction) or is_zero(reaction) or is_zero(limits[0]))
    model = Model(
        problem=problem,
        source=source,
        bc=wall,
        starts=[
            Excess(name, f, limits=[a[..., i] for a in limits], **readers)
            for i, (name, f) in enumerate(own.items())
        ],
        coefficients=[Coefficient(k, call.functions[k], **readers) for k in NAMES if operator],
        t=t.reshape(-1),
        wall=start,
        far=fold.join(list(limits), -1),
        last=np.full((), np.inf, real),
        first=linear,
        fixed_rows=where.whole or bool(linear and equations.has_fixed_rows(bc, real)),
        wall_moves=callable(bc),
        in_modes=operator and linear is not None and not sinks,
        shape=shape,
        operator_shape=np.broadcast_shapes(form, *(shapes.get(name, ()) for name in NAMES)),
        dtype=dtype,
    )
    model = dataclasses.replace(model, far=model.with_flux(model.far, -1))
    last = functools.partial(_last, model)
    known = is_known(model.source, model.t, model.wall, model.far)
    return dataclasses.replace(model, last=concretely(last) if known else last())


def _last(model: Model) -> Array:
    """The place past which the source overflows, if it has settled by then."""
    if model.source is None or not model.source.reads(1):
        return model.last
    distance, frozen = probe.lattice(4, model.real), model.frozen(host=False)
    x = peek(model.wall) + distance[distance > 1e-3]
    read = functools.partial(frozen.probed, frozen.sample_times(3))
    values, slopes = jax.jvp(read, (x,), (x,))
    return peek(overflow.stop_short(x, overflow.hold(values), jnp.isfinite(values + slopes)).max())


def steps_of(steps: Any, t: Array) -> Steps | None:
    """Check `steps`. One also ends at each t, unless the times outnumber an array of steps."""
    if steps is None:
        return None
    if not np.ndim(steps):
        count = checks.count("steps", steps, least=1, most=MAX_STEPS)
        return Steps(t[-1] * (np.arange(1, count) / count).astype(t.dtype), at_times=True)
    ends = peek(checks.parameter("steps", steps, real=True))
    if ends.ndim > 1 or len(ends) > MAX_STEPS:
        raise ValueError(f"steps has shape {ends.shape}: pass a count, or up to {MAX_STEPS} times.")
    if not is_traced(ends):
        checks.require(ends >= 0, "steps", ends, "is negative: pass times from 0 on")
    return Steps(abs(ends).astype(t.dtype), at_times=len(t) <= len(ends))
