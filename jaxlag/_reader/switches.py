"""The switches of a program: its steps that are not smooth, such as comparisons and roundings.

A switch has a *state*, which stays the same between the points at which it flips, and a *level*,
a smooth function that is constant along such a point as the parameters move it. For `x < a` they
are the result and x − a. A step that is not listed here counts as a switch with no known level.

A program is read at `BLOCK` points at a time, which is how the axis of points is recognized.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlag._base.arrays import Array
from jaxlag._base.programs import KEPT, Code, Program
from jaxlag._base.pytree import PyTree, unchecked
from jaxlag._base.tracing import SMOOTH_SCOPE, constant

BLOCK = 131
"""A length that no batch or layer of a network is likely to have."""

SMOOTH = frozenset(
    [
        "acos",
        "acosh",
        "add",
        "add_any",
        "asin",
        "asinh",
        "atan",
        "atanh",
        "bessel_i0e",
        "bessel_i1e",
        "broadcast_in_dim",
        "cbrt",
        "complex",
        "concatenate",
        "conj",
        "conv_general_dilated",
        "convert_element_type",
        "copy",
        "copy_p",
        "cos",
        "cosh",
        "cumlogsumexp",
        "cumprod",
        "cumsum",
        "device_put",
        "digamma",
        "dot_general",
        "dynamic_slice",
        "dynamic_update_slice",
        "eq",
        "eq_to",
        "erf",
        "erf_inv",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "fft",
        "gather",
        "igamma",
        "igammac",
        "imag",
        "integer_pow",
        "iota",
        "is_finite",
        "lgamma",
        "log",
        "log1p",
        "logistic",
        "mul",
        "name",
        "ne",
        "neg",
        "nextafter",
        "optimization_barrier",
        "pad",
        "polygamma",
        "pow",
        "pvary",
        "real",
        "reduce_precision",
        "reduce_prod",
        "reduce_sum",
        "regularized_incomplete_beta",
        "reshape",
        "reshard",
        "rev",
        "rsqrt",
        "scatter",
        "scatter-add",
        "scatter-mul",
        "select_n",
        "sharding_constraint",
        "sin",
        "sinh",
        "slice",
        "split",
        "sqrt",
        "square",
        "squeeze",
        "stack",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "tile",
        "transpose",
        "unstack",
        "zeta",
    ]
)
"""Steps that are smooth in their inexact operands. A test for equality flips only at one point."""

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to"})
ROUNDINGS = frozenset({"floor", "ceil", "round", "convert_element_type"})
BRANCH_CUTS = frozenset({"log", "sqrt", "rsqrt", "pow"})
"""For a complex operand, these jump across the negative axis."""

CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"})

UNKNOWN = -1
"""Among the sources of a value, this stands for a step whose derivative is not known."""

Sources = frozenset[int]
"""The constants of the program that a value depends on, by their places in its list."""


class Switch(PyTree):
    """States and levels of one shape. The levels are NaN if they are not known."""

    _children = ("state", "level")
    _static = ("can_jump", "sources")
    state: Array
    level: Array
    can_jump: bool
    """False if the step itself is continuous, so that it makes a kink at most."""
    sources: Sources


class Reading(NamedTuple):
    """A function's values, and the states and levels of its switches, each as `(rows, points)`."""

    values: Array
    states: Array
    levels: Array


class Dependencies(NamedTuple):
    """For each row of switches: whether it can jump, and which constants it depends on."""

    can_jump: np.ndarray
    sources: np.ndarray


def read(program: Program, x: Array) -> Reading:
    """Run a function of `BLOCK` points."""
    values, switches = _run(program, x)
    nothing = jnp.zeros((0, BLOCK), x.dtype)
    states = jnp.concatenate([nothing, *(a.state.astype(x.dtype) for a in switches)])
    levels = jnp.concatenate([nothing, *(a.level.astype(x.dtype) for a in switches)])
    return Reading(values.reshape(-1, BLOCK), constant(states), levels)


def layout(program: Program) -> Dependencies:
    """What is known of the rows of `read` without running it."""
    return _layout(program.code, len(program.constants), len(program.floats))


@functools.lru_cache(KEPT)
def _layout(code: Code, constants: int, floats: int) -> Dependencies:
    shapes = [v.aval for v in code.jaxpr.invars]
    program = unchecked(Program, constants=shapes[:constants], floats=np.zeros(floats), code=code)
    switches = jax.eval_shape(_run, program, shapes[-1])[1] if has_switches(code.jaxpr) else []
    rows = [switch for switch in switches for _ in range(len(switch.state))]
    sources = np.array([[i in row.sources for i in range(constants)] for row in rows], bool)
    return Dependencies(
        np.array([row.can_jump for row in rows], bool), sources.reshape(len(rows), constants)
    )


def has_switches(jaxpr: Any) -> bool:
    """False if the steps of a jaxpr, at whatever shapes, are all smooth."""
    return any(map(_may_switch, jaxpr.eqns))


def _may_switch(step: Any) -> bool:
    if SMOOTH_SCOPE in str(step.source_info.name_stack):
        return False
    if inner := list(core.jaxprs_in_params(step.params)):
        return step.primitive.name not in SMOOTH and any(map(has_switches, inner))
    name, kinds = step.primitive.name, {_kind(v) for v in step.invars}
    if name == "convert_element_type":
        return kinds == {"f"} and _kind(step.outvars[0]) not in "fc"
    if name in BRANCH_CUTS:
        return "c" in kinds
    return name not in SMOOTH and not kinds.isdisjoint("fc")


def _kind(variable: Any) -> str:
    dtype = getattr(variable.aval, "dtype", np.dtype(bool))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return "c"
    return "f" if jnp.issubdtype(dtype, jnp.floating) else "i"


def _run(program: Program, x: Array) -> tuple[Array, list[Switch]]:
    operands = [*program.operands, x]
    own = [frozenset([i] if i < len(program.constants) else []) for i in range(len(operands))]
    (values, *_), _, switches = _interpret(program.code.jaxpr, operands, own)
    along_points = (jax.tree.map(_as_rows, a) for a in switches if BLOCK in a.state.shape)
    return jnp.asarray(values), list(along_points)


def _as_rows(a: Array) -> Array:
    axis = a.ndim - 1 - a.shape[::-1].index(BLOCK)
    return jnp.moveaxis(a, axis, -1).reshape(-1, BLOCK)


_Run = tuple[list[Any], list[Sources], list[Switch]]
"""The results of a jaxpr, their sources, and the switches on the way."""


def _interpret(closed: Any, operands: list[Any], sources: list[Sources]) -> _Run:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = {v: (a, frozenset[int]()) for v, a in zip(jaxpr.constvars, constants, strict=True)}
    known |= zip(jaxpr.invars, zip(operands, sources, strict=True), strict=True)
    switches: list[Switch] = []

    def look_up(atoms: Any) -> tuple[list[Any], list[Sources]]:
        pairs = [(a.val, frozenset()) if isinstance(a, core.Literal) else known[a] for a in atoms]
        return [value for value, _ in pairs], [own for _, own in pairs]

    for step in jaxpr.eqns:
        results, own, found = _step(step, *look_up(step.invars))
        known |= zip(step.outvars, zip(results, own, strict=True), strict=True)
        switches += found
    return *look_up(jaxpr.outvars), switches


def _step(step: Any, operands: list[Any], sources: list[Sources]) -> _Run:
    name, inner = step.primitive.name, list(core.jaxprs_in_params(step.params))
    union, switches = frozenset[int]().union(*sources), _may_switch(step)
    bisects = step.params.get("name") == "searchsorted" and np.ndim(operands[0]) == 1
    if name in CALLS and (switches or name == "custom_vjp_call") and not bisects:
        closed = step.params.get("call_jaxpr") or step.params["jaxpr"]
        return _interpret(closed, operands, sources)
    if "callback" in name:  # which has no derivative
        operands, union = constant(operands), union | {UNKNOWN}
    with step.ctx.manager:
        results = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    results = results if step.primitive.multiple_results else [results]
    found: list[Switch] = []
    if switches and name == "cond":
        branches = step.params["branches"]
        found = [a for each in branches for a in _interpret(each, operands[1:], sources[1:])[2]]
    elif switches and name == "scan":
        found = _in_scan(step, operands, union)
    elif switches:
        name = "searchsorted" if bisects else "unknown" if inner else name
        found = [_switch(*rule, union) for rule in _rules(name, step.params, operands, results)]
    return results, [union] * len(results), found


def _in_scan(step: Any, operands: list[Any], sources: Sources) -> list[Switch]:
    """Those of all its turns. What a scan runs over or stacks has one more axis outside it."""
    body = step.params["jaxpr"]
    shared = sum(a.ndim == np.ndim(b) for a, b in zip(body.in_avals, operands, strict=True))
    carried = sum(a.ndim == v.aval.ndim for a, v in zip(body.out_avals, step.outvars, strict=True))
    fixed = operands[: shared - carried]
    first, rows = operands[shared - carried : shared], operands[shared:]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Switch]]:
        results, _, found = _interpret(body, [*fixed, *carry, *row], [sources] * len(operands))
        return results[:carried], found

    return jax.lax.scan(turn, first, rows, step.params["length"], step.params["reverse"])[1]


def _switch(state: Array, level: Array | None, can_jump: bool, sources: Sources) -> Switch:
    level = jnp.broadcast_to(np.nan if level is None or UNKNOWN in sources else level, state.shape)
    return unchecked(Switch, state=state, level=level, can_jump=can_jump, sources=sources)


def _rules(
    name: str, parameters: dict[str, Any], operands: list[Any], results: list[Any]
) -> Iterator[tuple[Array, Array | None, bool]]:
    """The state, the level, and whether it can jump, for each switch in one step."""
    first, last, result = jnp.asarray(operands[0]), jnp.asarray(operands[-1]), results[0]
    if name in COMPARISONS:
        yield result, (first - last).real, True
    elif name in ROUNDINGS:
        yield result, first, True
    elif name == "rem":
        yield jnp.trunc(first / last), first / last, True
    elif name in ("sign", "bitcast_convert_type", "atan2"):
        yield first.real > 0, first.real, True
    elif name == "div":
        yield last.real > 0, last.real, True
    elif name in BRANCH_CUTS:
        yield first.imag > 0, first.imag, True
    elif name == "searchsorted":
        knots, values = first, operands[1]
        before, after = (values - knots[jnp.clip(result + k, 0, len(knots) - 1)] for k in (-1, 0))
        yield result, jnp.where(abs(before) < abs(after), before, after), True
    elif name == "abs":
        yield first.real > 0, first.real, False
    elif name in ("max", "min", "clamp"):
        for a, b in itertools.pairwise(operands):
            yield (level := jnp.subtract(a, b).real) > 0, level, False
    elif name in ("reduce_max", "reduce_min"):
        yield first == jnp.expand_dims(result, parameters["axes"]), None, False
    else:
        for each in results:
            yield jnp.real(each), None, True
