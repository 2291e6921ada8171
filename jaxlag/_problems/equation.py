"""A general boundary value problem, from the callables that a user writes."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._base.tracing import peek
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.pointwise import Pointwise, as_vector


class BoundaryProblem(PyTree):
    """equation(x, u, p) = 0 past `start`, wall(x, u, p) = 0 at it, and u → far_field.

    A single equation is a system of one field.
    """

    _children = ("equation", "wall", "far_field", "start")
    _static = ("orders", "num_parameters")
    equation: Pointwise
    wall: Pointwise
    far_field: Array
    start: Array
    orders: tuple[int, ...]
    num_parameters: int

    @property
    def fields(self) -> int:
        """The number of unknown functions."""
        return len(self.orders)

    @property
    def order(self) -> int:
        """The highest derivative."""
        return max(self.orders)

    @property
    def num_conditions(self) -> int:
        """The number of conditions at the wall."""
        return self.wall.result.shape[0]

    @property
    def net(self) -> int:
        """The conditions that are left for u once each parameter has taken one."""
        return self.num_conditions - self.num_parameters

    @property
    def dtype(self) -> DType:
        """The precision of the callables and of the result."""
        return self.equation.dtype

    def peek(self) -> Self:
        """The same problem with constant leaves, which are concrete under a plain `grad`."""
        far_field, start = peek((self.far_field, self.start))
        functions = {"equation": self.equation.peek(), "wall": self.wall.peek()}
        return changed(self, far_field=far_field, start=start, **functions)


def pose_general(
    equation: Callable[..., Any],
    bc: Condition | Callable[..., Any],
    order: int | tuple[int, ...],
    unpack: Callable[[Array], tuple[Any, ...]],
    num_parameters: int,
    far_field: Array,
    start: Array,
) -> BoundaryProblem:
    """Trace the callables and check their counts.

    `unpack` turns the vector of parameters into the arguments that they take last. `far_field` has
    one limit for each field, at the working precision.
    """
    system = isinstance(order, tuple)
    orders = order if isinstance(order, tuple) else (order,)

    def trace(name: str, call: Callable[[Array, Array, tuple[Any, ...]], Any]) -> Pointwise:
        def function(x: Array, u: Array, p: Array) -> Array:
            return as_vector(call(x, u if system else u[:, 0], unpack(p)))

        shapes = (), (max(orders) + 1, len(orders)), (num_parameters,)
        try:
            traced = Pointwise.trace(function, *(np.zeros(s, far_field.dtype) for s in shapes))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"{name} is differentiated by JAX, so it cannot use NumPy, math or `if` on its "
                "arguments: write it with jax.numpy and jnp.where."
            ) from error
        if (index := traced.index_past_the_end()) is not None:
            raise ValueError(
                f"{name} reads an entry that does not exist (index {index}). With order={order}, u "
                f"holds u[0] to u[{max(orders)}] for {len(orders)} field(s): pass the true order."
            )
        if traced.result.dtype.kind == "c":
            raise TypeError(f"{name} is complex: pose its real and imaginary parts as a system.")
        return traced

    if isinstance(bc, Condition):
        wall = trace("bc", _linear_wall(bc, orders, system))
    elif callable(bc):
        wall = trace("bc", lambda x, u, p: bc(u, *p))
    else:
        raise TypeError(
            f"bc={checks.describe(bc)} is not a wall condition: pass jl.Dirichlet, jl.Neumann, "
            "jl.Robin, "
            "jl.LinearConditions, or a callable of the wall's u that returns what must vanish."
        )
    inner = trace("equation", lambda x, u, p: equation(x, u, *p))
    rest = {"far_field": far_field, "start": start, "num_parameters": num_parameters}
    problem = unchecked(BoundaryProblem, equation=inner, wall=wall, orders=orders, **rest)
    _require_counts(problem, order)
    return problem


def _linear_wall(bc: Condition, orders: tuple[int, ...], system: bool) -> Callable[..., Array]:
    shape = np.broadcast_shapes(*conditions.shapes(bc))
    if shape not in ([(), (1,), (len(orders),)] if system else [()]):
        raise ValueError(
            f"bc={checks.describe(bc)} has the batch shape {shape}, but there are {len(orders)} "
            "field(s): give "
            "one value for each field of a system, and use jax.vmap for a batch of problems."
        )
    if (used := conditions.rows(bc).shape[-1] - 1) > max(orders):
        raise ValueError(
            f"bc={checks.describe(bc)} gives {conditions.count(bc)} wall condition(s) on "
            "derivatives up to "
            f"{used}, but the "
            f"equation has order {max(orders)}: drop conditions, or pass the true order."
        )

    def wall(x: Array, u: Array, p: Any) -> Array:
        jets = jnp.moveaxis(u[: used + 1], 0, -1)[..., None, :]
        return (conditions.rows(bc) * jets).sum(-1) - conditions.data(bc)

    return wall


def _require_counts(problem: BoundaryProblem, order: Any) -> None:
    if (values := problem.equation.result.shape[0]) != problem.fields:
        raise ValueError(
            f"equation returns {values} value(s), but order={order} declares {problem.fields} "
            "field(s): return one value for each, and give a system a tuple of orders."
        )
    least, most = problem.num_parameters, problem.num_parameters + sum(problem.orders)
    checks.require(
        least <= problem.num_conditions <= most,
        "order",
        np.array(str(order)),
        f"with {least} unknown parameter(s) takes from {least} to {most} wall conditions, but bc "
        f"gives {problem.num_conditions}: give one for each parameter, and one for each solution "
        "that decays",
    )
