"""What drives a solution from outside: the wall's condition and the forcing, as time goes on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, namespace, resize_last
from jaxlag._base.devices import concretely
from jaxlag._base.precision import exact_products, real_dtype, widen
from jaxlag._base.programs import Program, compiled
from jaxlag._base.pytree import PyTree, changed
from jaxlag._base.tracing import in_blocks, peek, untraced_to_host
from jaxlag._problems import conditions, equation
from jaxlag._problems.conditions import Condition, Dirichlet, Flux
from jaxlag._problems.problem import require_conditions

FEW_TIMES, MOST_POINTS = 8, 4**9
"""The least and the greatest block in which the host calls a compiled function."""


class WallData(NamedTuple):
    """u = datum if `mu` is None, and else −u′ + μu = datum."""

    datum: Array
    mu: Array | None


def wall(bc: Any) -> WallData:
    """Check one condition, and bring it to the form of a `WallData`."""
    require_conditions(bc, 1)
    datum = conditions.data(bc := untraced_to_host(bc))[..., 0]
    if isinstance(bc, Dirichlet | Flux):
        return WallData(datum, conditions.mu(bc) if isinstance(bc, Flux) else None)
    rows = resize_last(conditions.rows(bc), 2)[..., 0, :]
    p, q = rows[..., 0], rows[..., 1]
    pinned = conditions.rows(bc).shape[-1] == 1 or not (is_traced(q) or q.any())
    if not is_traced(lead := p if pinned else -q):
        remedy = "leaves the condition empty, or of another kind than the rest: pass those apart"
        checks.require(lead != 0, "matrix", lead, remedy)
    return WallData(datum / lead, None if pinned else p / lead)


class Inputs(PyTree):
    """The traced callables. On the `host` they take and give NumPy arrays.

    Past x = `last` the forcing overflows, and is read there instead.
    """

    _children = ("wall", "forcing", "last")
    _static = ("host",)
    wall: Program
    forcing: Program | None
    last: Array
    host: bool

    @property
    def real(self) -> DType:
        """The precision of the callables."""
        return self.wall.inputs[0].dtype

    def frozen(self, host: bool) -> Self:
        """The same with constant leaves."""
        forcing = self.forcing and self.forcing.peek()
        return changed(self, wall=self.wall.peek(), forcing=forcing, host=host)

    def reads(self, name: str) -> bool:
        """Whether the forcing depends on "t" or on "x"."""
        return self.forcing is not None and self.forcing.reads("txu".index(name))

    def at_wall(self, t: Array) -> WallData:
        """The condition at 1-D times, with a first axis over them."""
        if self.host:
            t = t.astype(self.real)
            size = FEW_TIMES if len(t) <= FEW_TIMES else 256
            both = concretely(lambda: in_blocks(lambda t: _wall(self.wall, t), size, t, axis=0))
        else:
            both = _wall(self.wall, t)
        return WallData(both[:, 0], both[:, 1] if both.shape[1] == 2 else None)

    def source(self, t: Array, x: Array, u: Array, slope: Array) -> Array:
        """The forcing, for arguments that broadcast."""
        forcing = self.forcing
        assert forcing is not None
        points = t, namespace(x, self.last).minimum(x, self.last), u, slope
        if not self.host:
            return _forcing(forcing, *points)
        shape, kinds = np.broadcast_shapes(*(a.shape for a in points)), forcing.inputs
        size = min(4 ** max(math.ceil(math.log(math.prod(shape), 4)), 5), MOST_POINTS)
        # One packed argument, since each step calls this many times and `in_blocks` copies more.
        flat = np.zeros((4, -(-math.prod(shape) // size) * size), kinds[-1].dtype)
        for row, a in zip(flat, points, strict=True):
            row[: math.prod(shape)].reshape(shape)[...] = a
        blocks = np.split(flat, flat.shape[1] // size, 1)
        values = concretely(lambda: [np.asarray(_packed(forcing, a)) for a in blocks])
        return widen(np.concatenate(values)[: math.prod(shape)].reshape(shape))


@compiled()
def _wall(program: Program, t: Array) -> Array:
    return jax.vmap(program.run)(t)


@compiled()
def _forcing(program: Program, *points: Array) -> Array:
    real, _, kind = (a.dtype for a in program.inputs)
    t, x, u, slope = (a.astype(d) for a, d in zip(points, (real, real, kind, kind), strict=True))
    at_point = jnp.vectorize(lambda t, x, *u: program.run(t, x, jnp.stack(u)))
    return at_point(t, x, u, slope)


@compiled()
def _packed(program: Program, points: Array) -> Array:
    return _forcing(program, points[0].real, points[1].real, points[2], points[3])


def first_wall(bc: Any, dtype: DType) -> WallData:
    """The condition at time 0."""
    if not callable(bc):
        return wall(bc)
    checks.require_function("bc", bc, "t")
    try:
        with exact_products():
            return wall(bc(concretely(lambda: jnp.zeros((), dtype))))
    except ValueError as error:
        error.add_note("This is what bc gives at t=0.")
        raise


def trace_wall(bc: Condition | Callable[[Array], Condition], dtype: DType) -> Program:
    """A function from a time to the datum, and μ if there is one, along a first axis."""

    def stacked(t: Array) -> Array:
        parts = [a for a in wall(bc(t) if callable(bc) else bc) if a is not None]
        both = jnp.stack(jnp.broadcast_arrays(*parts))
        return both.astype(np.result_type(dtype, np.complex64) if both.dtype.kind == "c" else dtype)

    try:
        return Program.trace(stacked, np.zeros((), dtype))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "bc is traced by JAX, so it cannot use NumPy, math or `if` on the time: write it with "
            "jax.numpy and jnp.where."
        ) from error


def trace_forcing(forcing: Any, dtype: DType) -> Program:
    """The forcing at one point. Its u is complex if `dtype` or its own result is."""
    checks.require_function("forcing", forcing, "t", "x", "u")

    def scalar(t: Array, x: Array, u: Array) -> Array:
        if (value := jnp.asarray(forcing(t, x, u))).size != 1:
            remedy = equation.WHOLE_U if value.shape == u.shape else "For a batch, use jax.vmap."
            raise ValueError(
                f"forcing returns shape {value.shape} at one point: return a number. {remedy}"
            )
        return value.reshape(()).astype(np.result_type(dtype, 1j if jnp.iscomplexobj(value) else 1))

    point: list[Array] = [*np.zeros(2, real_dtype(dtype)), np.zeros(2, dtype)]
    program = equation.trace("forcing", scalar, point, 1, "put u'' in the operator")
    wider = program.result.dtype
    return program if wider == dtype else trace_forcing(forcing, wider)


def is_zero(a: Array) -> bool:
    """Whether an array is known to be 0, and is not differentiated."""
    return not is_traced(a) and not peek(a).any()
