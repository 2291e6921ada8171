"""Conditions at the wall."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, Shape, align, is_traced, namespace, stack
from jaxlag._base.precision import common_dtype, joint_dtype
from jaxlag._base.pytree import PyTree, changed, unchecked


class Condition(PyTree):
    """Linear conditions on u and its derivatives at the wall: `rows(bc) @ jet = data(bc)`.

    A subclass gives the private methods below. Other modules call the functions of the same names,
    so that the public classes show nothing but their leaves.
    """

    def _rows(self) -> Array:
        raise NotImplementedError

    def _data(self) -> Array:
        raise NotImplementedError

    def _count(self) -> int:
        return 1

    def _form(self) -> Array | None:
        return None

    def _shapes(self) -> tuple[Shape, Shape]:
        return (), np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    def __repr__(self) -> str:
        leaves = ", ".join(map(checks.describe, jax.tree.leaves(self)))
        return f"{type(self).__name__}({leaves})"


def rows(bc: Condition) -> Array:
    """The left-hand sides, of shape `(*batch, count, derivatives)`."""
    return bc._rows()


def data(bc: Condition) -> Array:
    """The right-hand sides, of shape `(*batch, count)`."""
    return bc._data()


def with_data(bc: Condition, data: Array) -> Condition:
    """The same left-hand sides with these right-hand sides."""
    if not isinstance(bc, Dirichlet):
        return unchecked(LinearConditions, matrix=rows(bc), values=data)
    value, *derivatives = namespace(data).moveaxis(data, -1, 0)
    return unchecked(Dirichlet, value=value, derivatives=tuple(derivatives))


def without_data(bc: Condition) -> Condition:
    """The same kind of condition, with zeros for its right-hand sides."""
    zero, kept = np.zeros((), bool), form(bc)
    if isinstance(bc, LinearConditions):
        return changed(bc, values=np.zeros(count(bc), bc.matrix.dtype))
    return jax.tree.map(lambda a: a if a is kept else zero.astype(a.dtype), bc)


def map_members(function: Callable[[Array, int], Array], bc: Condition) -> Condition:
    """Call `function(leaf, k)` on each leaf, whose last k axes are not the batch's."""
    if isinstance(bc, LinearConditions):
        return changed(bc, matrix=function(bc.matrix, 2), values=function(bc.values, 1))
    return jax.tree.map(lambda leaf: function(leaf, 0), bc)


def count(bc: Condition) -> int:
    """The number of conditions."""
    return bc._count()


def form(bc: Condition) -> Array | None:
    """The leaf, if any, that the left-hand sides depend on."""
    return bc._form()


def shapes(bc: Condition) -> tuple[Shape, Shape]:
    """The batch shapes of the left-hand and the right-hand sides."""
    return bc._shapes()


def mu(bc: Condition) -> Array:
    """The μ of a `Flux`."""
    return np.zeros((), joint_dtype(bc)).real if (leaf := form(bc)) is None else leaf


def same_form(first: Condition, second: Condition) -> bool:
    """Whether the two are known to differ in their right-hand sides alone."""
    if first is second:
        return True
    if type(first) is not type(second) or count(first) != count(second):
        return False
    a, b = form(first), form(second)
    return a is b if a is None or b is None or is_traced(a, b) else np.array_equal(a, b)


class Dirichlet(Condition):
    """Given values at the wall: u(0) = value, then u′(0), u″(0), … at higher orders.

    Args:
        value: u(0). Like the others, a number or an array that broadcasts against the batch.
        *derivatives: u′(0) up to u⁽ʳ⁻¹⁾(0), for an operator of order 2r.

    Examples:
        >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(2.0), n=16, beta=2.0)
        >>> print(f"{solver(0.0)(1.0):.6f}")  # 2 e^(−x)
        0.735759
    """

    _children = ("value", "derivatives")
    value: jax.Array
    derivatives: tuple[jax.Array, ...]

    def __init__(self, value: ArrayLike, *derivatives: ArrayLike) -> None:
        named = {"value": value} | {f"derivatives[{i}]": d for i, d in enumerate(derivatives)}
        leaves = {name: checks.parameter(name, leaf) for name, leaf in named.items()}
        checks.batch_shape(**{name: leaf.shape for name, leaf in leaves.items()})
        self._assign(value=leaves.pop("value"), derivatives=tuple(leaves.values()))

    def _count(self) -> int:
        return 1 + len(self.derivatives)

    def _data(self) -> Array:
        return _stack(self.value, *self.derivatives)

    def _rows(self) -> Array:
        return np.eye(self._count(), dtype=self.value.dtype)


class Flux(Condition):
    """The paper's natural condition −u′(0) + μ u(0) = η."""

    def _rows(self) -> Array:
        first = mu(self)
        return _stack(first, -namespace(first).ones_like(first))[..., None, :]


class Robin(Flux):
    """The condition −u′(0) + μ u(0) = η, for an operator of order 2.

    Args:
        mu: μ > −√γ, a number or an array that broadcasts against the batch.
        eta: η, likewise.

    Examples:
        >>> solver = jl.Solver(gamma=1.0, bc=jl.Robin(mu=3.0, eta=1.0), n=16, beta=2.0)
        >>> print(f"{solver(0.0)(0.0):.6f}")  # η / (√γ + μ)
        0.250000
    """

    _children = ("mu", "eta")
    mu: jax.Array
    eta: jax.Array

    def __init__(self, mu: ArrayLike, eta: ArrayLike) -> None:
        self._assign(mu=checks.parameter("mu", mu), eta=checks.parameter("eta", eta))
        checks.batch_shape(mu=self.mu.shape, eta=self.eta.shape)

    def _form(self) -> Array:
        return self.mu

    def _data(self) -> Array:
        return self.eta[..., None]

    def _shapes(self) -> tuple[Shape, Shape]:
        return self.mu.shape, self.eta.shape


class Neumann(Flux):
    """The condition u′(0) = slope, which is `Robin(0, -slope)`.

    Args:
        slope: A number, or an array that broadcasts against the batch.

    Examples:
        >>> solver = jl.Solver(gamma=4.0, bc=jl.Neumann(-1.0), n=16, beta=4.0)
        >>> print(f"{solver(0.0)(0.0):.6f}")  # e^(−2x) / 2
        0.500000
    """

    _children = ("slope",)
    slope: jax.Array

    def __init__(self, slope: ArrayLike) -> None:
        self._assign(slope=checks.parameter("slope", slope))

    def _data(self) -> Array:
        return -self.slope[..., None]


class LinearConditions(Condition):
    """Any r conditions for an operator of order 2r: Σⱼ matrix[i, j] u⁽ʲ⁾(0) = values[i].

    Args:
        matrix: Shape `(*batch, r, k)` with k ≤ 2r. Missing columns count as zeros.
        values: Shape `(*batch, r)`, or a list of r entries that broadcast against the batch.

    Examples:
        A beam on soil with a free end under a unit load, w″(0) = 0 and w‴(0) = 1:

        >>> free = jl.LinearConditions([[0, 0, 1, 0], [0, 0, 0, 1]], [0, 1])
        >>> beam = jl.Solver(operator=jl.Elliptic(4, 0, 1), bc=free, n=48, beta=3.0)
        >>> print(f"{beam(0.0)(0.0):.6f}")
        0.500000
    """

    _children = ("matrix", "values")
    matrix: jax.Array
    values: jax.Array

    def __init__(self, matrix: ArrayLike, values: ArrayLike) -> None:
        matrix = checks.parameter("matrix", matrix)
        if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
            raise ValueError(f"matrix has shape {matrix.shape}: pass one row for each condition.")
        if isinstance(values, list | tuple) and not any(
            isinstance(v, list | tuple) for v in values
        ):
            values = _stack_entries(values)
        values = checks.parameter("values", values)
        if values.shape[-1:] != matrix.shape[-2:-1]:
            raise ValueError(
                f"values has shape {values.shape} but matrix has {matrix.shape[-2]} rows: "
                "pass one value for each row."
            )
        checks.batch_shape(matrix=matrix.shape[:-2], values=values.shape[:-1])
        self._assign(matrix=matrix, values=values)

    def _count(self) -> int:
        return self.values.shape[-1]

    def _data(self) -> Array:
        return self.values

    def _rows(self) -> Array:
        return self.matrix

    _form = _rows

    def _shapes(self) -> tuple[Shape, Shape]:
        return self.matrix.shape[:-2], self.values.shape[:-1]


def _stack(*entries: Array) -> Array:
    return stack(align(*entries), -1)


def _stack_entries(values: Any) -> Array:
    entries = [checks.numbers("values", value) for value in values]
    if not is_traced(entries) and all(entry.ndim == 0 for entry in entries):
        return values
    checks.batch_shape(**{f"values[{i}]": entry.shape for i, entry in enumerate(entries)})
    return _stack(*(jnp.asarray(entry, common_dtype(entries)) for entry in entries))
