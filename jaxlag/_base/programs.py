"""A user's callable, traced into code that `jit` can recognize and the arrays that it closes over.

A callable's identity says nothing, since the variables that it reads may have changed. Nor does a
program's text, which leaves out large constants. Two programs share compiled code here only if
every operation, parameter and embedded constant is the same. The floats that a callable uses are
not embedded, so a sweep over one of them compiles once.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.precision import exact_products
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._base.tracing import constant, peek

KEPT = 16
"""Each function of jaxlag keeps its compiled code for so many programs. One takes megabytes."""

RULES = 3
"""A custom derivative is compared to this order: Newton's method takes one, and a Hessian two."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Code:
    """A jaxpr that compares by what it computes."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _structure(jaxpr, RULES)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)


@functools.lru_cache(4 * KEPT)
def _first_like(code: Code) -> Code:
    """Equal code that was met before, which later comparisons then know by its identity."""
    return code


def compiled(*static: str) -> Callable[[_Function], _Function]:
    """`jax.jit` for a function of programs. JAX's own cache would keep thousands of them."""

    def decorate(function: _Function) -> _Function:
        @functools.lru_cache(KEPT)
        def jitted(structure: Hashable) -> Any:
            # JAX forgets the code once this new function object is gone.
            return jax.jit(functools.partial(function), static_argnames=static)

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            return jitted(jax.tree.structure(args))(*args, **kwargs)

        return cast(_Function, dispatch)

    return decorate


class Program(PyTree):
    """A traced function with one result.

    Its jaxpr takes the arrays that it closed over, then the floats that were written in it, and
    then its arguments.
    """

    _children = ("constants", "floats")
    _static = ("code",)
    constants: list[Array]
    floats: Array
    code: Code

    @classmethod
    def trace(cls, function: Callable[..., Array], *arguments: Array) -> Self:
        """Trace a function afresh, at arguments of these shapes and dtypes."""
        with exact_products():
            closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
        jaxpr, floats = closed.jaxpr, {}

        def lifted(atom: Any) -> Any:
            if not isinstance(atom, core.Literal) or np.ndim(atom.val) or not _is_inexact(atom):
                return atom
            floats[variable := core.Var(atom.aval)] = np.asarray(atom.val).item()
            return variable

        steps = [step.replace(invars=list(map(lifted, step.invars))) for step in jaxpr.eqns]
        inputs, names = [*jaxpr.constvars, *floats, *jaxpr.invars], jaxpr.debug_info
        jaxpr = core.Jaxpr(
            (), inputs, jaxpr.outvars, steps, jaxpr.effects, names.with_unknown_names()
        )
        values, code = np.array(list(floats.values())), _first_like(Code(jaxpr))
        return unchecked(cls, constants=list(closed.consts), floats=values, code=code)

    @classmethod
    def stage(cls, function: Callable[..., Array], *arguments: Array) -> Self:
        """`trace`, with what is concrete computed at once, so that NumPy may work on that."""

        def eagerly(*arguments: Array) -> Array:
            with jax.ensure_compile_time_eval():
                return function(*arguments)

        return cls.trace(eagerly, *arguments)

    @property
    def result(self) -> Any:
        """The shape and dtype of the result."""
        return self.code.jaxpr.outvars[0].aval

    @property
    def inputs(self) -> list[Any]:
        """The shapes and dtypes of the arguments."""
        return [v.aval for v in self._arguments]

    @property
    def _arguments(self) -> list[Any]:
        return self.code.jaxpr.invars[len(self.constants) + len(self.floats) :]

    @property
    def operands(self) -> list[Array]:
        """What the jaxpr takes before the arguments."""
        pairs = zip(
            constant(self.floats), self.code.jaxpr.invars[len(self.constants) :], strict=False
        )
        return [*self.constants, *(_as_type_of(v, value) for value, v in pairs)]

    def reads(self, index: int) -> bool:
        """Whether it uses this argument."""
        jaxpr = self.code.jaxpr
        used = [*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars)]
        return any(v is self._arguments[index] for v in used)

    def run(self, *arguments: Array) -> Array:
        """Call the function."""
        return jax.core.eval_jaxpr(self.code.jaxpr, (), *self.operands, *arguments)[0]

    def peek(self) -> Self:
        """The same function with constant leaves, which are concrete under a plain `grad`."""
        return changed(self, constants=[peek(a) if is_traced(a) else a for a in self.constants])

    def moved(self, moves: list[Array | None], t: Array) -> Self:
        """The function with t times `moves` added to its constants. None leaves one as it is."""
        pairs = zip(self.constants, moves, strict=True)
        moved = [a if d is None else a + t.astype(d.dtype) * d for a, d in pairs]
        return changed(self, constants=moved)

    def index_past_the_end(self) -> int | None:
        """An index written as a number that is out of range, which JAX would silently clamp."""
        written = {}
        for step in _steps(self.code.jaxpr):
            # JAX turns such an index i into a dynamic slice at `select(i < 0, i, i + size)`.
            if step.primitive is primitives.select_n_p and isinstance(step.invars[1], core.Literal):
                written[id(step.outvars[0])] = step.invars[1].val
            if step.primitive is primitives.dynamic_slice_p:
                array, *indices = step.invars
                for index, size in zip(indices, array.aval.shape, strict=True):
                    if not -size <= written.get(id(index), 0) < size:
                        return int(written[id(index)])
        return None


def _is_inexact(atom: Any) -> bool:
    return jax.numpy.issubdtype(atom.aval.dtype, np.inexact)


def _as_type_of(variable: Any, value: Array) -> Array:
    dtype = variable.aval.dtype
    return (value if dtype.kind == "c" else value.real).astype(dtype)


def _steps(jaxpr: core.Jaxpr) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _steps(inner)


def _fingerprint(value: Any) -> Any:
    """Equal for two parts of a program only if they mean the same."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        return _fingerprint(getattr(value, "consts", [])), _structure(jaxpr)
    if isinstance(value, list | tuple):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return type(value), array.dtype, array.shape, array.tobytes()
    try:
        return type(value), hash(value), value
    except TypeError:
        return type(value), id(value)  # the jaxpr keeps it alive, so no other gets this id


def _structure(jaxpr: core.Jaxpr, rules: int | None = None) -> Hashable:
    """Each trace wraps a custom derivative anew, so with `rules` it is compared by what it does."""
    made = [v for step in jaxpr.eqns for v in step.outvars]
    variables = [*jaxpr.constvars, *jaxpr.invars, *made]
    number = {v: i for i, v in enumerate(variables)}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, _fingerprint(a.val)) if isinstance(a, core.Literal) else number[a]
            for a in atoms
        )

    def parameters(step: Any) -> Hashable:
        own = dict(step.params)
        if rules is not None and (rule := own.pop("jvp_jaxpr_fun", None)) and rules:
            derivative, *rest = rule.call_wrapped(*[False] * (len(step.invars) - own["num_consts"]))
            return _fingerprint([*own.items(), rest]), _structure(derivative, rules - 1)
        return _fingerprint(list(own.items()))

    steps = tuple((s.primitive, s.ctx, names(s.invars), parameters(s)) for s in jaxpr.eqns)
    return tuple(v.aval for v in variables), steps, names(jaxpr.outvars)
