"""The user's equation and conditions as the terms of (a − λb) · u, and the check that they are so.

Terms have the shape `(2, *points, outputs, order + 1, fields)`, with a before b. The whole line is
folded at 0, so that its left side becomes more fields.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, namespace
from jaxlag._base.devices import concretely
from jaxlag._base.precision import epsilon
from jaxlag._base.programs import compiled
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._base.tracing import in_blocks, peek
from jaxlag._problems import equation as equations
from jaxlag._problems.pointwise import Pointwise, as_vector
from jaxlag._reader import probe
from jaxlag._reader.folding import Fold

BLOCK = 256
"""On the host the equation is read at this many points at a time, so that one shape compiles."""

MAGNITUDES = np.array([1e-6, 1.0, 1e6])
"""The sizes of u and of λ at which linearity is put to the test."""


class Eigenproblem(PyTree):
    """Functions of (x, u, λ) that vanish past the wall and at it."""

    _children = ("equation", "wall", "start")
    _static = ("orders", "fold")
    equation: Pointwise
    wall: Pointwise
    start: Array
    orders: tuple[int, ...]
    fold: Fold

    @property
    def dtype(self) -> DType:
        """The real dtype of the callables' precision."""
        return self.start.dtype

    @property
    def conditions(self) -> int:
        """The number of conditions at the wall."""
        return self.wall.result.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of u: its derivatives by its fields."""
        return max(self.orders) + 1, len(self.orders)

    def peek(self) -> Self:
        """The same problem with constant leaves, which are concrete under a plain `grad`."""
        functions = {"equation": self.equation.peek(), "wall": self.wall.peek()}
        return changed(self, start=peek(self.start), **functions)

    def inside(self, distance: Array) -> Array:
        """The equation's terms at 1-D distances."""
        return self._read(_terms, self.equation, distance).swapaxes(0, 1)

    def at_wall(self, xp: Any) -> Array:
        """The terms of the conditions."""
        return self._read(_terms, self.wall, xp.zeros(1, self.dtype))[0]

    def faults(self) -> dict[str, Any]:
        """For each callable, whether it is not linear in u, and whether it is not affine in λ."""
        xp, x = jnp if is_traced(self) else np, probe.lattice(2, self.dtype)
        each = {"equation": (self.equation, x), "bc": (self.wall, 0 * x[:1])}
        return {name: self._read(_faults, f, xp.asarray(x)).any(0) for name, (f, x) in each.items()}

    def _read(self, how: Any, function: Pointwise, distance: Array) -> Array:
        x = (self.start + distance).astype(self.dtype)
        if namespace(x) is not np:
            return how(function, x, self.shape)
        size = 1 if function is self.wall else BLOCK
        return concretely(
            lambda: in_blocks(lambda x: how(function, x, self.shape), size, x, axis=0)
        )


def pose(
    equation: Callable[..., Any], bc: Any, order: Any, start: Array, fold: Fold
) -> Eigenproblem:
    """Trace the callables, and check their counts."""
    system, orders = isinstance(order, tuple), order if isinstance(order, tuple) else (order,)
    given, lower = equations.wall_function(bc, orders, system), equations.lower(orders)
    if takes_lam := callable(bc) and not checks.takes(bc, 1):
        checks.require_function("bc", bc, "u", "lam")

    def at_wall(x: Array, u: Array, lam: Array) -> Array:
        right, *left = fold.jets(u)
        if left:
            return (right - left[0])[lower]
        return as_vector(given(u if system else u[:, 0], *[lam] * takes_lam)).astype(u.dtype)

    def inside(x: Array, u: Array, lam: Array) -> Array:
        sides = zip(fold.jets(u), fold.slopes, strict=True)
        values = [as_vector(equation(way * x, a if system else a[:, 0], lam)) for a, way in sides]
        equations.require_one_for_each(len(values[0]), order)
        return jnp.concatenate(values).astype(u.dtype)

    both = np.result_type(start.dtype, np.complex64)
    u = np.zeros((max(orders) + 1, len(orders) * fold.sides), both)
    point: list[Array] = [np.zeros((), start.dtype), u, np.zeros((), both)]
    wall = equations.trace("bc", at_wall, point, order)
    if (count := wall.result.shape[0]) > sum(orders):
        raise ValueError(
            f"bc gives {count} wall conditions, but order={order} takes {sum(orders)} at most: "
            "give one for each solution that decays."
        )
    inner = equations.trace("equation", inside, point, order)
    return unchecked(
        Eigenproblem, equation=inner, wall=wall, start=start, orders=orders * fold.sides, fold=fold
    )


def require_linear(problem: Eigenproblem) -> None:
    """Refuse callables of any other form, and those that give no numbers."""
    x = probe.lattice(2, problem.dtype)
    inside, wall = problem.inside(x), problem.at_wall(np)
    if np.isnan(wall).any() and not _has_values(problem, problem.wall, 0.0):
        raise ValueError(f"bc is nan at x={problem.start:.6g}: make it a number.")
    everywhere = np.isnan(inside).any((0, 2, 3, 4)).all()
    if everywhere and not _has_values(problem, problem.equation, 1.0):
        raise ValueError(
            f"equation is nan at x={problem.start + 1:.6g}, and everywhere else: check the numbers "
            "that it uses."
        )
    for name, (in_u, in_lam) in problem.faults().items():
        remedy = "pose that of a small disturbance, with no source, abs or conj"
        if in_u:
            raise ValueError(
                f"{name} is not linear and homogeneous in u, as a mode's must be: "
                f"{remedy if name == 'equation' else 'give the wall the value 0'}."
            )
        if in_lam:
            raise ValueError(
                f"{name} is not affine in the eigenvalue: write it as A(u) + lam * B(u). For "
                "lam**2 * u, add a field v = lam * u to a system."
            )
    if not (np.nan_to_num(inside[1]).any() or wall[1].any()):
        raise ValueError("equation does not depend on the eigenvalue, its third argument: use it.")


def _has_values(problem: Eigenproblem, function: Pointwise, distance: float) -> bool:
    """Whether it gives numbers away from λ = 0, where one that is not affine may have none."""
    x, u = (
        np.asarray(problem.start + distance, problem.dtype),
        np.ones(problem.shape, function.dtype),
    )
    return not np.isnan(concretely(lambda: function.run(x, u, u[0, 0] * (1 + 1j)))).any()


def _at_units(function: Pointwise, x: Array, lam: Array, shape: tuple[int, int]) -> Array:
    units = np.eye(shape[0] * shape[1], dtype=function.dtype).reshape(-1, *shape)
    values = jax.vmap(lambda u: function.run(x, u, lam), out_axes=-1)(units)
    return values.reshape(len(values), *shape)


def _at_point(function: Pointwise, x: Array, shape: tuple[int, int]) -> Array:
    zero = jnp.zeros((), function.dtype)
    return jnp.stack(jax.jvp(lambda lam: _at_units(function, x, lam, shape), (zero,), (zero - 1,)))


@compiled("shape")
def _terms(function: Pointwise, x: Array, shape: tuple[int, int]) -> Array:
    return jax.vmap(lambda x: _at_point(function, x, shape))(x)


@compiled("shape")
def _faults(function: Pointwise, x: Array, shape: tuple[int, int]) -> Array:
    dtype, draws = function.dtype, np.random.default_rng(0).uniform(1, 2, (3, 1 + np.prod(shape)))
    draws = (MAGNITUDES[:, None] * draws * np.exp(40j * draws)).astype(dtype)
    limits = np.finfo(dtype)

    def differ(first: Array, second: Array, size: Array) -> Any:
        agree = abs(first - second) <= epsilon(dtype) ** 0.5 * size + limits.tiny**0.5
        return ((size < limits.max**0.5) & ~agree).any()

    def at(x: Array, draw: Array) -> Array:
        lam, u = draw[0], draw[1:].reshape(shape)
        own, (a, b) = _at_units(function, x, lam, shape) * u, _at_point(function, x, shape) * u
        value, model, size = (c.sum((-1, -2)) for c in (own, a - lam * b, abs(own)))
        spare = jnp.nan_to_num(abs(a) + abs(lam * b), posinf=0).sum((-1, -2))
        return jnp.stack(
            [
                differ(function.run(x, u, lam), value, size + spare),
                differ(value, model, size + spare),
            ]
        )

    return jnp.any(jax.vmap(jax.vmap(at, (None, 0)), (0, None))(x, draws), axis=1)
