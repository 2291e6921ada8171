"""A general boundary value problem, from the callables that a user writes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, namespace
from jaxlag._base.devices import concretely
from jaxlag._base.precision import real_dtype
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._base.tracing import peek, untraced_to_host
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.pointwise import Pointwise, as_vector
from jaxlag._reader import folding
from jaxlag._reader.folding import Fold
from jaxlag._reader.scales import OWN_SIZES, Scales

MAX_ORDER = 4
"""The highest order that the error estimate has been checked for."""

WHOLE_U = "u holds the derivatives too: write u[0] for the value, as in u[0]**3."


class BoundaryProblem(PyTree):
    """equation(x, u, p) = 0 past the wall, wall(x, u, p) = 0 at it, and u → far_field.

    A single equation is a system of one field. p holds the unknown parameters and then the `slack`:
    the jumps at the fold of the whole line, which the first conditions allow and least squares
    keeps small. Without them, a condition that pins a soliton would be one too many.
    """

    _children = ("equation", "wall", "far_field", "scales")
    _static = ("orders", "num_parameters", "slack", "fold")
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


class Posed(NamedTuple):
    """A problem, its first p, and the map from a p to the user's parameters."""

    problem: BoundaryProblem
    p: Array
    parameters: Callable[[Array], Any]


def pose_general(
    equation: Callable[..., Any],
    bc: Condition | Callable[..., Any] | None,
    order: int | tuple[int, ...],
    parameters: Any,
    limits: list[Array],
    fold: Fold,
) -> Posed:
    """Trace the callables and check their counts. If one turns out complex, so is the problem.

    `limits` holds the far field of each side, at the working precision.
    """
    system, dtype = isinstance(order, tuple), limits[0].real.dtype
    orders = order if isinstance(order, tuple) else (order,)
    given, kinds = wall_function(bc, orders, system), set[str]()
    flatten = functools.partial(ravel_pytree, folding.real_leaves(untraced_to_host(parameters)))
    p, unravel = flatten() if is_traced(parameters) else concretely(flatten)
    below, known = lower(orders), len(p)

    def unpack(p: Any) -> Any:
        return folding.restore_leaves(unravel(p[:known]), parameters)

    def call(function: Callable[..., Any], u: Array, p: Array, *x: Array) -> Any:
        return function(*x, u if system else u[:, 0], *[unpack(p)] * (parameters is not None))

    def at_wall(x: Array, u: Array, p: Array) -> Array:
        values = [jnp.asarray(a) for a in jax.tree.leaves(call(given, fold.jets(u)[0], p))]
        kinds.update("c" if jnp.iscomplexobj(a) else "f" for a in values)
        return as_vector(folding.real_leaves(values))

    def joined(x: Array, u: Array, p: Array) -> Array:
        right, left = fold.jets(u)
        jumps = fold.join([(right - left)[below]])
        return jnp.append(jumps - p[known:] if slack else jumps, at_wall(x, u, p))

    def inside(x: Array, u: Array, p: Array) -> Array:
        sides = zip(fold.jets(u), fold.slopes, strict=True)
        values = [as_vector(call(equation, a, p, x if way == 1 else way * x)) for a, way in sides]
        require_one_for_each(len(values[0]), order)
        kinds.add(values[0].dtype.kind)
        return fold.join(values)

    def traced(name: str, function: Callable[..., Array], slack: int = 0) -> Pointwise:
        shapes = (), (max(orders) + 1, len(orders) * fold.copies), (known + slack,)
        return trace(name, function, [np.zeros(shape, dtype) for shape in shapes], order)

    wall = traced("bc", at_wall)
    if (
        kinds == {"c"}
        and fold.parts == 2
        and not all(map(np.iscomplexobj, jax.tree.leaves(parameters)))
    ):
        promoted = jax.tree.map(lambda a: a + np.complex64(0), untraced_to_host(parameters))
        return pose_general(equation, bc, order, promoted, limits, fold)
    pins = wall.result.shape[0] - known
    slack = sum(orders) * fold.parts * (fold.sides == 2 and pins > 0)
    inner = traced("equation", inside, slack)
    if "c" in kinds and fold.parts == 1:
        return pose_general(equation, bc, order, parameters, limits, fold._replace(parts=2))
    _require_conditions(known + pins, known, order, fold.parts)

    wall = wall if fold.sides == 1 else traced("bc", joined, slack)
    far_field = fold.join([namespace(a).broadcast_to(a, (len(orders),)) for a in limits])
    counts = {"orders": orders * fold.copies, "num_parameters": known, "slack": slack, "fold": fold}
    parts = {"equation": inner, "wall": wall, "far_field": far_field, "scales": OWN_SIZES}
    problem = unchecked(BoundaryProblem, **parts, **counts)
    p = untraced_to_host(p).astype(dtype)
    return Posed(problem, namespace(p).append(p, np.zeros(slack, dtype)), unpack)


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
    if bc is None or callable(bc):
        return (lambda *_: []) if bc is None else bc
    raise TypeError(
        f"bc={checks.describe(bc)} is not a wall condition: pass jl.Dirichlet, jl.Neumann, "
        "jl.Robin, jl.LinearConditions, or a callable of the wall's u that returns what must "
        "vanish."
    )


def _linear_wall(bc: Condition, orders: tuple[int, ...], system: bool) -> Callable[..., Array]:
    shape = np.broadcast_shapes(*conditions.shapes(bc))
    if shape not in ([(), (1,), (len(orders),)] if system else [()]):
        raise ValueError(
            f"bc={checks.describe(bc)} has the batch shape {shape}, but there are {len(orders)} "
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
        jets = u[: used + 1].reshape(used + 1, -1).T[:, None]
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


def _require_conditions(count: int, parameters: int, order: Any, parts: int) -> None:
    most = parameters + parts * int(np.sum(order))
    checks.require(
        parameters <= count <= most,
        "order",
        np.array(str(order)),
        f"with {parameters} unknown parameter(s) takes from {parameters} to {most} wall "
        f"conditions, but bc gives {count}{' (a complex one counts as two)' * (parts - 1)}: give "
        "one for each parameter, and one for each solution that decays. For the value of u, write "
        "u[0]",
    )
