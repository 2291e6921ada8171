"""Tracing the user's callables, and folding them into one real problem on a half line."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, join, merged, resize_last
from jaxlag._base.devices import concretely
from jaxlag._base.precision import exact_products, real_dtype
from jaxlag._base.programs import Program
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import untraced_to_host
from jaxlag._problems import conditions, equation
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Pointwise, as_vector
from jaxlag._reader.folding import Fold
from jaxlag._reader.scales import OWN_SIZES

Order = int | tuple[int, ...]


def first_condition(bc: Any, dtype: DType) -> Condition | None:
    """The linear condition at time 0, unless `bc` is None or a function of (t, u)."""
    if callable(bc) and not checks.takes(bc, 1):
        checks.require_function("bc", bc, "t", "u")
        return None
    if bc is None:
        return None
    try:
        with exact_products():
            first = bc(concretely(lambda: jnp.zeros((), dtype))) if callable(bc) else bc
    except ValueError as error:
        error.add_note("This is what bc gives at t=0.")
        raise
    if not isinstance(first, Condition):
        raise TypeError(
            f"bc={checks.describe(first)} is not a wall condition: pass one such as jl.Dirichlet, "
            "a function from t to one, or a function of (t, u) that returns what must vanish."
        )
    return untraced_to_host(first)


def trace_bc(bc: Any, first: Condition | None, order: Order, dtype: DType) -> Program:
    """A function of t that gives the rows of one field's linear condition, each with its value.

    For any other `bc`, one of (t, u) that gives what must vanish.
    """

    def at(t: Array) -> Condition:
        return untraced_to_host(bc(t) if callable(bc) else bc)

    def rows(t: Array) -> Array:
        return _at_least(jnp.asarray(stacked(at(t), int(np.max(order)))), dtype)

    def values(t: Array, u: Array) -> Array:
        given = at(t) if first is not None else [] if bc is None else bc(t, u)
        wall = equation.wall_values(given, u, tuple(np.ravel(order)), isinstance(order, tuple))
        return _at_least(as_vector(wall), dtype)

    t, _, u, _ = _point(order, dtype)
    if first is None or isinstance(order, tuple):
        return equation.trace("bc", values, [t, u], order)
    if (used := conditions.rows(first).shape[-1] - 1) > order:
        raise ValueError(
            f"bc={checks.describe(first)} involves derivatives up to {used}, but the equation has "
            f"order {order}: drop conditions, or pass the true order."
        )
    return equation.trace("bc", rows, [t], order)


def stacked(bc: Condition, order: int) -> Array:
    """For each member, each row of the condition and then its value."""
    matrix = resize_last(conditions.rows(bc), order + 1)
    return merged(join([matrix, conditions.data(bc)[..., None]]))


def has_fixed_rows(bc: Any, dtype: DType) -> bool:
    """Whether the left-hand side of a linear condition is the same at all times."""
    rows = jax.vmap(lambda t: conditions.rows(bc(t) if callable(bc) else bc), out_axes=None)
    try:
        jax.eval_shape(rows, np.zeros(2, dtype))
    except ValueError:
        return False
    return True


def trace_equation(function: Any, order: Order, dtype: DType) -> Program:
    """The user's equation at one point."""
    checks.require_function("equation", function, "t", "x", "u", "ut")

    def vector(*point: Array) -> Array:
        return _at_least(as_vector(function(*point)), dtype)

    program = equation.trace("equation", vector, _point(order, dtype), order)
    equation.require_one_for_each(program.result.shape[0], order)
    if not program.reads(3):
        raise ValueError("equation does not use ut: for a steady problem, call jl.solve_bvp.")
    return program


def trace_forcing(forcing: Any, dtype: DType) -> Program:
    """The forcing at one point, with the arguments of an equation of order 1."""
    checks.require_function("forcing", forcing, "t", "x", "u")

    def vector(t: Array, x: Array, u: Array, _: Array) -> Array:
        if (value := jnp.asarray(forcing(t, x, u))).size != 1:
            remedy = equation.WHOLE_U if value.shape == u.shape else "For a batch, use jax.vmap."
            raise ValueError(
                f"forcing returns shape {value.shape} at one point: return a number. {remedy}"
            )
        return _at_least(value.reshape(1), dtype)

    remedy = "put u'' in the operator, or pass an equation"
    return equation.trace("forcing", vector, _point(1, dtype), 1, remedy)


def _point(order: Order, dtype: DType) -> list[Array]:
    u = np.zeros((np.max(order) + 1, *np.shape(order)), dtype)
    return [*np.zeros(2, real_dtype(dtype)), u, u[0]]


def _at_least(values: Array, dtype: DType) -> Array:
    return values.astype(np.result_type(dtype, 1j if jnp.iscomplexobj(values) else 1))


def of_equation(source: Program, bc: Program, order: Order, fold: Fold) -> BoundaryProblem:
    """The problem that has the user's own fields."""
    own = slice(None) if isinstance(order, tuple) else 0

    def inside(t: Array, x: Array, u: Array, ut: Array, _: Array) -> Array:
        return source.run(t, x, u[:, own], ut[own])

    return _folded(inside, lambda u, _: u[:, own], bc, np.ravel(order).tolist(), fold, 0)


def of_operator(forcing: Program | None, bc: Program, flux: bool, fold: Fold) -> BoundaryProblem:
    """The problem ∂u/∂t + L u = forcing.

    If a varies, the `flux` a u′ is a second field. So a may jump, and is never differentiated.
    """

    def inside(t: Array, x: Array, u: Array, ut: Array, sampled: Array) -> Array:
        (a, b, c), (value, slope) = sampled, u[:2, 0]
        rest = ut[0] + b * slope + c * value
        if forcing is not None:
            rest = rest - forcing.run(t, x, u[:2, 0], ut[0])[0]
        return as_vector([rest - u[1, 1], u[0, 1] - a * slope] if flux else rest - a * u[2, 0])

    def at_wall(u: Array, a: Array) -> Array:
        """Where a vanishes, the slope stands for the flux."""
        if not flux:
            return u[:, 0]
        return jnp.stack([u[0, 0], u[0, 1] / jnp.where(a == 0, 1, a), 0 * a])

    return _folded(inside, at_wall, bc, [1, 1] if flux else [2], fold, 3)


def _folded(
    inside: Callable[..., Array],
    at_wall: Callable[[Array, Array], Array],
    bc: Program,
    orders: list[int],
    fold: Fold,
    coefficients: int,
) -> BoundaryProblem:
    """t is a constant here, or the slope of a √t would spoil the derivatives in u."""
    fields, one_side, dtype = len(orders) * fold.copies, fold._replace(sides=1), bc.inputs[0].dtype
    data = bc.result.shape[-1] if len(bc.inputs) == 1 else 0

    def inner(x: Array, u: Array, p: Array) -> Array:
        t, ut, sampled = jnp.split(p, [1, 1 + fields])
        on_sides = fold.split(sampled) if coefficients else fold.slopes
        sides = zip(fold.slopes, fold.jets(u), fold.split(ut), on_sides, strict=True)
        return fold.join([inside(constant_time(t), way * x, *own) for way, *own in sides])

    def wall(x: Array, u: Array, p: Array) -> Array:
        if fold.sides == 2:
            right, left = fold.jets(u)
            return one_side.join([(right - left)[equation.lower(tuple(orders))]])
        a, rows = jnp.split(one_side.split(p[1:])[0], [1])
        jets = at_wall(fold.jets(u)[0], a[0])
        if not data:
            return one_side.join([bc.run(constant_time(p), jets)])
        rows = rows.reshape(-1, len(jets) + 1)
        return one_side.join([(rows[:, :-1] * jets).sum(-1) - rows[:, -1]])

    def constant_time(p: Array) -> Array:
        return jax.lax.stop_gradient(p[0])

    def traced(function: Callable[..., Array], count: int) -> Pointwise:
        shapes = (), (max(orders) + 1, fields), (1 + count,)
        return Pointwise.trace(function, *(np.zeros(shape, dtype) for shape in shapes))

    return unchecked(
        BoundaryProblem,
        equation=traced(inner, fields + coefficients * fold.copies),
        wall=traced(wall, (1 + data) * fold.parts),
        far_field=np.zeros(fields, dtype),
        scales=OWN_SIZES,
        orders=tuple(orders) * fold.copies,
        num_parameters=0,
        slack=0,
        fold=fold,
    )
