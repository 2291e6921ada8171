"""A user's callable, traced into code that `jit` can recognize and the arrays that it closes over.

A callable's identity says nothing, since the variables that it reads may have changed. Nor does a
program's text, which leaves out large constants. Two programs share compiled code here only if
every operation, parameter and embedded constant is the same.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._base.tracing import peek

STEPS = {"lt", "le", "gt", "ge", "abs", "sign", "floor", "ceil", "round", "rem", "atan2"}
"""The primitives through which a function can jump."""


class Code:
    """A jaxpr that takes its constants as its first inputs, and compares by what it computes."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
        self.jaxpr = core.Jaxpr((), inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
        self._key = _fingerprint(self.jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key


class Program(PyTree):
    """A traced function with one result. The arrays that it closed over are the leaves."""

    _children = ("constants",)
    _static = ("code",)
    constants: list[Array]
    code: Code

    @classmethod
    def trace(cls, function: Callable[..., Array], *arguments: Array) -> Self:
        """Trace a function afresh, at arguments of these shapes and dtypes."""
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
        return unchecked(cls, constants=list(closed.consts), code=Code(closed.jaxpr))

    @property
    def result(self) -> Any:
        """The shape and dtype of the result."""
        return self.code.jaxpr.outvars[0].aval

    @property
    def inputs(self) -> list[Any]:
        """The shapes and dtypes of the arguments."""
        return [v.aval for v in self.code.jaxpr.invars[len(self.constants) :]]

    def reads(self, index: int) -> bool:
        """Whether it uses this argument."""
        jaxpr = self.code.jaxpr
        used = [*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars)]
        return any(v is jaxpr.invars[len(self.constants) + index] for v in used)

    def run(self, *arguments: Array) -> Array:
        """Call the function."""
        return jax.core.eval_jaxpr(self.code.jaxpr, (), *self.constants, *arguments)[0]

    def peek(self) -> Self:
        """The same function with constant leaves, which are concrete under a plain `grad`."""
        return changed(self, constants=[peek(a) if is_traced(a) else a for a in self.constants])

    def moved(self, moves: list[Array | None], t: Array) -> Self:
        """The function with t times `moves` added to its constants. None leaves one as it is."""
        pairs = zip(self.constants, moves, strict=True)
        moved = [a if d is None else a + t.astype(d.dtype) * d for a, d in pairs]
        return changed(self, constants=moved)

    def can_jump(self) -> bool:
        """Whether it does anything that may make it discontinuous."""
        return any(step.primitive.name in STEPS for step in _steps(self.code.jaxpr))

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


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    made = [v for step in jaxpr.eqns for v in step.outvars]
    variables = [*jaxpr.constvars, *jaxpr.invars, *made]
    number = {v: i for i, v in enumerate(variables)}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, _fingerprint(a.val)) if isinstance(a, core.Literal) else number[a]
            for a in atoms
        )

    steps = tuple(
        (s.primitive, s.ctx, names(s.invars), _fingerprint(list(s.params.items())))
        for s in jaxpr.eqns
    )
    return tuple(v.aval for v in variables), steps, names(jaxpr.outvars)
