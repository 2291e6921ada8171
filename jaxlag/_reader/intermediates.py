"""Where the intermediate results of a user's function change sign, found in NumPy.

However narrow a feature is, something in the function's formula flips at it: `x > 1` and
`x < 1.002` do so once each, and so does the `x − c` of a hump. A NumPy function shows its steps to
an array subclass. A JAX function is traced, and its jaxpr is run on that same subclass, which
compiles nothing. A step that this cannot run hides only the steps that depend on it.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy
from jax.extend import core

from jaxlag._base.arrays import Array
from jaxlag._base.precision import exact_products
from jaxlag._base.programs import Program
from jaxlag._base.tracing import peek
from jaxlag._reader.switches import CALLS

Steps: TypeAlias = Callable[["Watched"], Any]
"""Takes a function's steps on 1-D points. Its result is of no interest."""

MOST_ENTRIES = 1024
"""A traced step with more results than this for each point is not run, to bound the memory."""

FEW_FLIPS = 8
"""A row that flips more often than this oscillates."""

REMAINDERS, ROUNDINGS = {"remainder", "fmod"}, {"floor", "ceil", "rint", "trunc", "floor_divide"}
"""These jump where a quotient, or their own result, passes from one whole number to the next."""

COMPARING = frozenset(
    {"less", "less_equal", "greater", "greater_equal", "maximum", "minimum", "fmax", "fmin", "clip"}
)
"""These switch where their first operand passes another."""

SCALINGS = frozenset(
    {"multiply", "divide", "negative", "power", "square", "exp", "absolute", "broadcast_to"}
)
"""These common steps change sign only where an operand does, and so need no look."""


class StepFlips(NamedTuple):
    """The cells between some points in which any of one step's `rows` of results flips."""

    cells: np.ndarray
    rows: int
    oscillates: bool
    """Whether a row of floats flips again and again, as a sine does."""


def flips(steps: Steps, x: np.ndarray, test: Callable[[Array, Array], Array]) -> list[StepFlips]:
    """Those of each step.

    An integer flips if it changes, and a float if its values at the cell's ends pass the `test`.
    """
    found: list[StepFlips] = []

    def note(result: np.ndarray) -> None:
        if len(x) not in result.shape or result.dtype == bool:
            return
        axis = result.ndim - 1 - result.shape[::-1].index(len(x))
        rows = result.real.swapaxes(axis, -1)
        flipped = test if rows.dtype.kind == "f" else np.not_equal
        cells: Any = flipped(rows[..., :-1], rows[..., 1:])
        cells = cells.reshape(-1, len(x) - 1)
        oscillates = flipped is test and np.count_nonzero(cells, -1).max(initial=0) > FEW_FLIPS
        found.append(StepFlips(cells.any(0), len(cells), oscillates))

    note(x)
    _take(steps, _watch(x.copy(), note))
    return found


def _take(steps: Steps, x: "Watched") -> Any:
    """The function has been sampled already, so an error is only its refusal of such an array.

    One that takes single numbers has still shown its first comparison by then.
    """
    with np.errstate(all="ignore"), exact_products(), contextlib.suppress(Exception):
        return steps(x)


class Watched(np.ndarray):
    """An array that passes each result computed from it to `note`."""

    note: Callable[[np.ndarray], None]

    def __array_finalize__(self, parent: Any) -> None:
        self.note = getattr(parent, "note", lambda result: None)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return self._take_step(getattr(ufunc, method), ufunc.__name__, operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return self._take_step(function, function.__name__, operands, options)

    def _take_step(self, function: Any, name: str, operands: Any, options: Any) -> Any:
        operands, options = jax.tree.map(_unwatched, (operands, options))
        result = function(*operands, **options)
        if name == "interp" and len(operands) > 1:
            self.note(np.searchsorted(operands[1], operands[0]))
        if name in REMAINDERS | ROUNDINGS:
            whole = np.floor_divide(*operands) if name in REMAINDERS else result
            self.note(np.asarray(whole).astype(np.int64))
        for other in operands[1:] if name in COMPARING else ():
            if other is not None:
                self.note(np.subtract(np.real(operands[0]), np.real(other), dtype=float))
        if type(result) is not np.ndarray:
            return result
        if name not in SCALINGS:
            self.note(result)
        return _watch(result, self.note)


def _watch(a: np.ndarray, note: Callable[[np.ndarray], None]) -> Watched:
    watched = a.view(Watched)
    watched.note = note
    return watched


def _unwatched(a: Any) -> Any:
    return a.view(np.ndarray) if isinstance(a, Watched) else a


def of_function(function: Callable[[Any], Any], x: np.ndarray) -> Steps:
    """The steps of a function of 1-D points like these. It is traced if it loses the subclass."""
    if isinstance(_take(function, x.copy().view(Watched)), Watched):
        return function
    try:
        return of_program(Program.stage(function, x[:1]))
    except Exception:  # NumPy, SciPy and pandas each fail on traced points in ways of their own
        return function


def of_program(program: Program) -> Steps:
    """The steps of a program that depend on its first argument, one point, and on no other."""
    first, *others = program.inputs
    constants = [_Constant(a) for a in program.peek().operands]

    def steps(x: Watched) -> Any:
        points = x.reshape(*first.shape, -1)
        return _run(program.code.jaxpr, [*constants, points, *[None] * len(others)])

    return steps


class _Constant:
    """A value that is copied to the host only if a step can use it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.on_host

    @functools.cached_property
    def on_host(self) -> np.ndarray:
        return peek(self.value)[..., None]


def _run(closed: Any, operands: list[Any]) -> list[Any]:
    """Run a jaxpr on values with one more last axis, over the points. None is an unknown value."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip(jaxpr.constvars, map(_Constant, constants), strict=True))
    known |= zip(jaxpr.invars, operands, strict=True)

    def look_up(atoms: Any) -> list[Any]:
        return [_Constant(a.val) if isinstance(a, core.Literal) else known.get(a) for a in atoms]

    for step in jaxpr.eqns:
        known |= zip(step.outvars, _run_step(step, look_up(step.invars)), strict=False)
    return look_up(jaxpr.outvars)


def _run_step(step: Any, operands: list[Any]) -> list[Any]:
    """The results, or none if they cannot be known."""
    name, parameters = step.primitive.name, step.params
    if name in CALLS and parameters.get("name") != "searchsorted":
        return _run(parameters.get("call_jaxpr") or parameters["jaxpr"], operands)
    rule = _RULES.get("searchsorted" if name in CALLS else name) or _elementwise(name)
    if not rule or any(a is None for a in operands):
        return []
    shape = step.outvars[0].aval.shape
    if math.prod(shape) > MOST_ENTRIES:
        return []
    return [rule(parameters | {"shape": shape}, *map(np.asanyarray, operands))]


_UFUNCS = {
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negative",
    "rem": "fmod",
    "max": "maximum",
    "min": "minimum",
    "lt": "less",
    "lt_to": "less",
    "le": "less_equal",
    "le_to": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "not": "invert",
    "is_finite": "isfinite",
    "logistic": "expit",
    "copy": "positive",
    "stop_gradient": "positive",
}
"""The elementwise steps that NumPy or SciPy knows by another name."""


def _elementwise(name: str) -> Callable[..., Array] | None:
    name = _UFUNCS.get(name, name)
    ufunc = vars(np).get(name) or vars(scipy.special).get(name)
    return (lambda _, *operands: ufunc(*operands)) if isinstance(ufunc, np.ufunc) else None


def _reshape(parameters: dict[str, Any], a: np.ndarray) -> Array:
    return a.reshape(*parameters["shape"], a.shape[-1])


def _broadcast(parameters: dict[str, Any], a: np.ndarray) -> Array:
    shape, kept = parameters["shape"], parameters["broadcast_dimensions"]
    added = tuple(axis for axis in range(len(shape)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(a, added), (*shape, a.shape[-1]))


def _slice(parameters: dict[str, Any], a: np.ndarray) -> Array:
    strides = parameters["strides"] or [1] * a.ndim
    return a[tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], strides))]


def _dynamic_slice(parameters: dict[str, Any], a: np.ndarray, *starts: np.ndarray) -> Array | None:
    if any(start.size > 1 for start in starts):
        return None
    firsts = np.clip(np.ravel(starts), 0, np.subtract(a.shape[:-1], parameters["shape"]))
    firsts = firsts.astype(int)
    return a[tuple(map(slice, firsts, firsts + parameters["shape"]))]


def _concatenate(parameters: dict[str, Any], *parts: np.ndarray) -> Array:
    points = max(a.shape[-1] for a in parts)
    spread = [np.broadcast_to(a, (*a.shape[:-1], points)) for a in parts]
    return np.concatenate(spread, parameters["dimension"])


def _searchsorted(_: Any, knots: np.ndarray, values: np.ndarray) -> Array | None:
    return np.searchsorted(knots[:, 0], values) if knots.shape[1:] == (1,) else None


_RULES: dict[str, Callable[..., Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "clamp": lambda _, low, a, high: np.clip(a, low, high),
    "concatenate": _concatenate,
    "convert_element_type": lambda p, a: a if a.dtype.kind == "c" else a.astype(p["new_dtype"]),
    "dynamic_slice": _dynamic_slice,
    "integer_pow": lambda p, a: a ** float(p["y"]),
    "reduce_max": lambda p, a: a.max(p["axes"]),
    "reduce_min": lambda p, a: a.min(p["axes"]),
    "reduce_sum": lambda p, a: a.sum(p["axes"]),
    "reshape": _reshape,
    "searchsorted": _searchsorted,
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "slice": _slice,
    "squeeze": _reshape,
    "transpose": lambda p, a: a.transpose(*p["permutation"], -1),
}
"""The other steps that are run, each as a function of its parameters and its operands."""
