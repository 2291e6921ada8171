"""A user's function of (x, u, p), traced once and then evaluated at many points."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, Shape, is_traced, namespace
from jaxlag._base.devices import concretely
from jaxlag._base.precision import widen
from jaxlag._base.pytree import PyTree
from jaxlag._base.tracing import peek

BLOCK = 1024
"""NumPy inputs go through one compiled program, in blocks of this many points."""


class Linearization(NamedTuple):
    """A function's values, with shape `(..., outputs)`, and its derivatives in u and in p."""

    value: Array
    by_u: Array
    by_p: Array


class Pointwise(PyTree):
    """A function from a scalar x, derivatives u of shape `(order + 1, fields)` and a vector p.

    The arrays that it closed over are the leaves, so gradients reach them and their values can
    be read. All arguments may have leading axes, which broadcast.
    """

    _children = ("constants",)
    _static = ("jaxpr",)
    constants: list[Array]
    jaxpr: Any

    @classmethod
    def trace(cls, function: Callable[..., Array], u: Shape, p: Shape, dtype: DType) -> Self:
        """Trace a function that returns a vector."""
        with _checked_indices():
            closed = jax.make_jaxpr(function)(*(np.zeros(shape, dtype) for shape in [(), u, p]))
        return cls._unchecked(constants=list(closed.consts), jaxpr=closed.jaxpr)

    @property
    def result(self) -> Any:
        """The shape and dtype of the values at one point."""
        return self.jaxpr.outvars[0].aval

    @property
    def dtype(self) -> DType:
        """The dtype of the arguments."""
        return self.jaxpr.invars[0].aval.dtype

    def peek(self) -> Self:
        """The same function with constant leaves, which are concrete under a plain `grad`."""
        return self._with(constants=[peek(a) if is_traced(a) else a for a in self.constants])

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        if namespace(x, u, p) is np:
            return self.linearize(x, u, p).value
        return _over_points(jax.vmap(self._at_point), x, u, p)

    def linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        """The values and their derivatives."""
        on_host = namespace(x, u, p) is np
        return _over_points(self._in_blocks if on_host else self._linearize, x, u, p)

    def _at_point(self, x: Array, u: Array, p: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, x, u, p)[0].astype(self.dtype)

    def _linearize(self, x: Array, u: Array, p: Array) -> Linearization:
        twice = jax.jacfwd(lambda *args: (self._at_point(*args),) * 2, (1, 2), has_aux=True)
        derivatives, value = jax.vmap(twice)(x, u, p)
        return Linearization(value, *derivatives)

    def _in_blocks(self, *points: Array) -> Linearization:
        count = len(points[0])
        index = np.minimum(np.arange(count + -count % BLOCK), count - 1).reshape(-1, BLOCK)
        blocks = [[a[i].astype(self.dtype) for a in points] for i in index]
        program = self._remember("program", lambda: self._compile(*blocks[0]))
        results = concretely(lambda: [program(self.constants, *block) for block in blocks])
        return widen(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results))

    def _compile(self, *block: Array) -> Callable[..., Linearization]:
        def linearize(constants: list[Array], *points: Array) -> Linearization:
            return self._with(constants=constants)._linearize(*points)

        lowered = jax.jit(linearize, keep_unused=True).lower(self.constants, *block)
        text = lowered.as_text()
        # The text names a callback by its number alone, so it does not identify such a program.
        return lowered.compile() if "callback" in text else _compiled(_Source(text, lowered))


class _Source(str):
    """A program that compares by its text. A callable's identity would not do, since the global
    variables that it reads may have changed."""

    lowered: Any

    def __new__(cls, text: str, lowered: Any) -> Self:
        source = super().__new__(cls, text)
        source.lowered = lowered
        return source


@functools.lru_cache(maxsize=32)
def _compiled(source: _Source) -> Any:
    return source.lowered.compile()


def _over_points(function: Callable[..., Any], x: Array, u: Array, p: Array) -> Any:
    xp = namespace(x, u, p)
    shape = np.broadcast_shapes(x.shape, u.shape[:-2], p.shape[:-1])
    count = int(np.prod(shape))
    flat = [
        xp.broadcast_to(a, shape + rest).reshape(count, *rest)
        for a, rest in [(x, ()), (u, u.shape[-2:]), (p, p.shape[-1:])]
    ]
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), function(*flat))


@contextlib.contextmanager
def _checked_indices() -> Iterator[None]:
    """By default JAX would read u[3] as u[2] where there is no third derivative."""
    option = "jax_check_static_indices"
    before = getattr(jax.config, option)
    jax.config.update(option, True)
    try:
        yield
    finally:
        jax.config.update(option, before)


def as_vector(values: Any) -> Array:
    """Join a number, an array, or a list of them."""
    parts = [jnp.ravel(leaf) for leaf in jax.tree.leaves(values)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)
