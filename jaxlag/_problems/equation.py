"""A general boundary value problem, from the callables that a user writes."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, namespace
from jaxlag._base.precision import real_dtype
from jaxlag._base.pytree import PyTree, changed
from jaxlag._base.tracing import peek
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.pointwise import Pointwise
from jaxlag._reader.folding import Fold
from jaxlag._reader.scales import Scales

MAX_ORDER = 4
"""The highest order that the error estimate has been checked for."""

WHOLE_U = "u holds the derivatives too: write u[0] for the value, as in u[0]**3."


class BoundaryProblem(PyTree):
    """equation(x, u, p) = 0 past the wall, wall(x, u, p) = 0 at it, and u → far_field.

    A single equation is a system of one field. p holds the unknown parameters and then the `slack`:
    the jumps at the fold of the whole line, which the first conditions allow and least squares
    keeps small. Without them, a condition that pins a soliton would be one too many.
    """

    _children: ClassVar[tuple[str, ...]] = ("equation", "wall", "far_field", "scales")
    _static = ("orders", "num_parameters", "slack", "fold", "integrals")
    _defaults = (("integrals", 0),)
    may_overflow: ClassVar[bool] = True
    must_be_unique: ClassVar[bool] = True
    equation: Pointwise
    wall: Pointwise
    far_field: Array
    scales: Scales
    orders: tuple[int, ...]
    num_parameters: int
    slack: int
    fold: Fold
    integrals: int
    """The last fields of each copy, which stand for integral conditions and have no jumps."""

    @property
    def fields(self) -> int:
        """The number of unknown functions."""
        return len(self.orders)

    @property
    def copies(self) -> int:
        """How many of those stand for one of the user's, and so share one size."""
        return self.fold.copies

    @property
    def order(self) -> int:
        """The highest derivative."""
        return max(self.orders)

    @property
    def lower(self) -> tuple[Array, ...]:
        """The indices into u of the derivatives below each field's order."""
        return lower(self.orders)

    @property
    def num_conditions(self) -> int:
        """The number of conditions at the wall."""
        return self.wall.result.shape[0]

    @property
    def own_parameters(self) -> int:
        """The parameters that have conditions of their own."""
        return self.num_parameters

    @property
    def net(self) -> int:
        """The conditions that are left for u once each parameter has taken one."""
        return self.num_conditions - self.num_parameters

    @property
    def dropped(self) -> int:
        """The nodes of a tail that each equation gives up for those."""
        return self.net * (self.fields == 1)

    @property
    def dtype(self) -> DType:
        """The real dtype of the callables' precision, and of the result's."""
        return real_dtype(self.equation.dtype)

    @property
    def watched(self) -> Array:
        """The fields whose errors count."""
        return np.ones(self.fields, bool)

    def at_rest(self, offset: Array | float = 0.0) -> Array:
        """u = far_field at one point, with this added to u and to each of its derivatives."""
        jets = offset + np.zeros((1, self.order + 1, self.fields), self.dtype)
        return with_far_field(jets, self.far_field)

    def proportions(self, by_u: Array, length: Array) -> Array | None:
        """If the slopes tell, the sizes of the fields where u changes by 1 over this length."""
        return None

    def border(self, c: Array, mesh: Any, p: Array) -> tuple[Array, Array] | None:
        """Factors on c and on p, of a sum that no step from there may change.

        It picks one of a curve of solutions, and takes the place of a last condition that is 0.
        """
        return None

    def peek(self) -> Self:
        """The same problem with constant leaves, which are concrete under a plain `grad`."""
        functions = {"equation": self.equation.peek(), "wall": self.wall.peek()}
        return changed(self, far_field=peek(self.far_field), **functions)


def with_far_field(jets: Array, far_field: Array) -> Array:
    """From the derivatives of u − far_field, shaped `(..., points, order + 1, fields)`, to u's."""
    return jets + np.eye(jets.shape[-2], 1, dtype=jets.real.dtype) * far_field[..., None, None, :]


def far_terms(by_u: Array, far: Array) -> Array:
    """The size of the terms that the far field puts into each equation, from its slopes in u."""
    return (abs(by_u[..., 0, :]) * abs(far)[..., None, None, :]).sum(-1).mT


def by_point(values: Array) -> Array:
    """From the shape `(order + 1, ..., fields, points)` to that which an equation takes."""
    return namespace(values).moveaxis(values, (0, -2), (-2, -1))


def checked_orders(order: Any, least: int = 1) -> int | tuple[int, ...]:
    """Check `order`. A system's becomes a tuple."""
    if not isinstance(order, tuple | list):
        return checks.count("order", order, least=least, most=MAX_ORDER)
    if not order:
        raise ValueError(f"order={checks.describe(order)} is empty: pass one entry for each field.")
    named = {f"order[{i}]": k for i, k in enumerate(order)}
    return tuple(checks.count(name, k, least=least, most=MAX_ORDER) for name, k in named.items())


def lower(orders: tuple[int, ...]) -> tuple[Array, ...]:
    """The indices into u of the derivatives below each field's order."""
    pairs = [(k, f) for f, order in enumerate(orders) for k in range(order)]
    return tuple(np.array(pairs, int).reshape(-1, 2).T)


def trace(
    name: str, function: Callable[..., Array], point: Sequence[Array], order: Any, remedy: str = ""
) -> Pointwise:
    """Trace a callable at this (x, u, p), and refuse what JAX cannot follow."""
    try:
        traced = Pointwise.trace(function, *point)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} is differentiated by JAX, so it cannot use NumPy, math or `if` on its "
            "arguments: write it with jax.numpy and jnp.where."
        ) from error
    if (index := traced.index_past_the_end()) is not None:
        if isinstance(order, tuple):
            remedy = "write u[k][i] for derivative k of field i, or pass the true order"
        raise ValueError(
            f"{name} reads an entry that does not exist (index {index}). With order={order}, u "
            f"holds u[0] to u[{np.max(order)}] for {np.size(order)} field(s): "
            f"{remedy or 'pass the true order'}."
        )
    return traced


def wall_function(bc: Any, orders: tuple[int, ...], system: bool) -> Callable[..., Any]:
    """`bc` as a callable of the wall's u."""
    if isinstance(bc, Condition):
        return _linear_wall(bc, orders, system)
    if bc is None:
        return lambda *_: []
    if callable(bc):
        return lambda u, *rest: wall_values(bc(u, *rest), u, orders, system)
    raise TypeError(
        f"bc={checks.describe(bc)} is not a wall condition: pass jl.Dirichlet, jl.Neumann, "
        "jl.Robin, jl.LinearConditions, or a callable of the wall's u that returns what must "
        "vanish."
    )


def wall_values(result: Any, u: Array, orders: tuple[int, ...], system: bool) -> Any:
    """What must vanish, from the result of a callable `bc`. That may be a condition too."""
    if isinstance(result, Condition):
        return _linear_wall(result, orders, system)(u)
    entries = jax.tree.leaves(result, lambda entry: isinstance(entry, Condition))
    if any(isinstance(entry, Condition) for entry in entries):
        raise TypeError(
            f"bc returns {checks.describe(result)}: return one condition for all the fields, or "
            "the values that must vanish, such as [u[0][0] - 1, u[1][1]]."
        )
    return result


def _linear_wall(bc: Condition, orders: tuple[int, ...], system: bool) -> Callable[..., Array]:
    """A field of order 0 takes no condition."""
    shape, held = np.broadcast_shapes(*conditions.shapes(bc)), np.flatnonzero(orders)
    if shape not in ([(), (1,), (len(held),)] if system else [()]):
        raise ValueError(
            f"bc={checks.describe(bc)} has the batch shape {shape}, but there are {len(held)} "
            "field(s): give one value for each field of a system, and use jax.vmap for a batch of "
            "problems."
        )
    if (used := conditions.rows(bc).shape[-1] - 1) > max(orders):
        raise ValueError(
            f"bc={checks.describe(bc)} gives {conditions.count(bc)} wall condition(s) on "
            f"derivatives up to {used}, but the equation has order {max(orders)}: drop conditions, "
            "or pass the true order."
        )

    def wall(u: Array, *_: Any) -> Array:
        jets = u[: used + 1].reshape(used + 1, -1).T[held, None]
        return (conditions.rows(bc) * jets).sum(-1) - conditions.data(bc)

    return wall


def require_one_for_each(values: int, order: Any) -> None:
    """Refuse an equation with more or fewer values than there are fields."""
    if values == np.size(order) * (np.max(order) + 1) > np.size(order):
        raise ValueError(f"equation returns {values} values, one for each entry of u. {WHOLE_U}")
    if values != np.size(order):
        raise ValueError(
            f"equation returns {values} value(s), but order={order} declares {np.size(order)} "
            "field(s): return one value for each, and give a system a tuple of orders."
        )
