"""An operator together with its wall conditions, and whether the pair has one solution."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._base import checks, linalg
from jaxlag._base.arrays import Array, Shape, align, is_traced, namespace, resize_last, with_rank
from jaxlag._base.devices import to_device
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant, peek
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition, Dirichlet, Flux
from jaxlag._problems.operators import Elliptic, decay_rates, is_positive, require_positive
from jaxlag._problems.transport import Transport

SINGULAR_ROUNDINGS = 32
"""A determinant counts as zero if this many roundings of its entries could make it so."""


class Problem(NamedTuple):
    """The coefficients a₀ … a_r and the r conditions at the wall."""

    a: tuple[Array, ...]
    bc: Condition

    @property
    def r(self) -> int:
        """Half the order."""
        return len(self.a) - 1

    @property
    def rows(self) -> Array:
        """The conditions' left-hand sides, with a column for each derivative below the order."""
        return resize_last(conditions.rows(self.bc), 2 * self.r)

    @property
    def form_shape(self) -> Shape:
        """The batch shape of everything but the right-hand sides."""
        return np.broadcast_shapes(conditions.shapes(self.bc)[0], *(a.shape for a in self.a))

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return np.broadcast_shapes(self.form_shape, conditions.shapes(self.bc)[1])


def operator_leaves(gamma: Any, operator: Any) -> tuple[Array | None, Elliptic | Transport | None]:
    """Check the two ways to name an operator, of which exactly one is given."""
    if (gamma is None) == (operator is None):
        given = "neither" if gamma is None else "both"
        raise TypeError(f"Pass exactly one of gamma=... and operator=..., not {given}.")
    if gamma is not None:
        return checks.parameter("gamma", gamma), None
    if not isinstance(operator, Elliptic | Transport):
        raise TypeError(
            f"operator={checks.describe(operator)} is not an operator: pass jl.Elliptic(a0, a1, "
            "...) or jl.Transport(...)."
        )
    return None, operator


def pose(gamma: Array | None, operator: Elliptic | None, bc: Condition) -> Problem:
    """Put checked leaves together."""
    return Problem(
        (to_device(gamma), to_device(1.0)) if operator is None else operator.coefficients, bc
    )


def require_conditions(bc: Condition, r: int) -> None:
    """Raise unless these are wall conditions for an operator of order 2r."""
    if not isinstance(bc, Condition):
        raise TypeError(
            f"bc={checks.describe(bc)} is not a wall condition: pass jl.Dirichlet, jl.Neumann, "
            "jl.Robin or jl.LinearConditions."
        )
    if conditions.count(bc) != r:
        raise ValueError(
            f"bc={checks.describe(bc)} gives {conditions.count(bc)} wall condition(s), but an "
            f"operator of order {2 * r} needs {r}: use jl.Dirichlet or jl.LinearConditions with "
            "that many."
        )
    general = not isinstance(bc, Dirichlet | Flux)
    if general and (columns := conditions.rows(bc).shape[-1]) > 2 * r:
        raise ValueError(
            f"matrix has {columns} columns, but at order {2 * r} the conditions can involve only "
            f"the first {2 * r} of u(0), u'(0), ..."
        )
    for leaf in jax.tree.leaves(bc):
        checks.parameter("bc", leaf)


def require_well_posed(problem: Problem, name: str) -> None:
    """Raise unless the problem has one solution. `name` is what the user calls a₀."""
    a, bc = problem
    require_conditions(bc, problem.r)
    own = {name: np.broadcast_shapes(*(value.shape for value in a))}
    checks.batch_shape(**own, bc=np.broadcast_shapes(*conditions.shapes(bc)))
    require_positive((checks.parameter(name, a[0]), *a[1:]), name)
    if isinstance(bc, Dirichlet) or is_traced(a, conditions.form(bc)):
        return
    # Whole arrays, since the operator and the conditions may be sharded differently.
    a, form = peek((a, conditions.form(bc)))
    if isinstance(bc, Flux):
        mu = conditions.mu(bc) if form is None else form
        remedy = f"leaves the energy not positive: pass mu > -sqrt({name}), or use jl.Dirichlet"
        if form is None:
            remedy = f"with jl.Neumann (mu=0) leaves the energy not positive: pass {name} > 0"
            checks.require(_holds_wall(a, mu), name, a[0], remedy)
        checks.require(_holds_wall(a, mu), "mu", mu, remedy)
    elif not _is_regular(a, matrix := peek(conditions.rows(bc))).all():
        raise ValueError(
            f"bc with matrix={checks.describe(matrix.tolist())} leaves the problem singular: a "
            "solution of the unforced equation satisfies it with zero values. Pass independent "
            "conditions that hold every such solution."
        )


def is_well_posed(problem: Problem) -> Array:
    """The checks of `require_well_posed` as a mask, for traced values."""
    a, bc = constant(problem)
    if isinstance(bc, Dirichlet):
        return is_positive(a)
    flux = isinstance(bc, Flux)
    wall = _holds_wall(a, conditions.mu(bc)) if flux else _is_regular(a, conditions.rows(bc))
    positive, wall = align(is_positive(a), wall)
    return positive & wall


def _holds_wall(a: tuple[Array, ...], mu: Array) -> Array:
    """Whether κ + μ stays off zero and the negative axis."""
    xp = namespace(a, mu)
    a0, a1, mu = align(*a, mu)
    with np.errstate(all="ignore"):
        total = xp.sqrt(a0 / a1) + mu
    return xp.isfinite(total) & ((total.real > 0) | (total.imag != 0))


def _is_regular(a: tuple[Array, ...], matrix: Array) -> Array:
    """Whether the conditions determine the r solutions of the unforced equation that decay."""
    xp, r = namespace(a, matrix), len(a) - 1
    dtype = np.result_type(a[0].dtype, matrix.dtype, np.complex64)
    rank = max(matrix.ndim - 2, *(value.ndim for value in a))
    jets = decaying_jets([with_rank(value, rank).astype(dtype) for value in a])
    rows = resize_last(with_rank(matrix, rank + 2).astype(dtype), 2 * r)
    terms = rows[..., :, :, None] * jets[..., None, :, :]
    square, size = terms.sum(-2), abs(terms).sum(-2)
    row_size = xp.maximum(size.max(-1, keepdims=True), np.finfo(dtype).tiny)
    square, size = square / row_size.astype(dtype), size / row_size
    # The cofactor (i, j) is the determinant with row i replaced by the j-th unit vector.
    unit = np.eye(r, dtype=dtype)
    replace = with_rank(unit[:, None, :, None] != 0, rank + 4)
    vectors = with_rank(unit[None, :, None, :], rank + 4)
    cofactors = linalg.det(xp.where(replace, vectors, square[..., None, None, :, :]))
    uncertainty = SINGULAR_ROUNDINGS * epsilon(dtype) * (abs(cofactors) * size).sum((-2, -1))
    return abs(linalg.det(square)) > uncertainty


def decaying_jets(a: list[Array]) -> Array:
    """u(0) … u^(2r−1)(0) of r independent decaying solutions, with shape `(..., 2r, r)`."""
    xp, r = namespace(a), len(a) - 1
    a = xp.broadcast_arrays(*a)
    zero, one = xp.zeros_like(a[0]), xp.ones_like(a[0])
    rates = decay_rates(tuple(a))
    factor = [one]
    for i in range(r):
        rate = rates[..., i]
        factor = [rate * p + q for p, q in zip([*factor, zero], [zero, *factor], strict=True)]
    jets = [xp.stack([one if j == i else zero for j in range(r)], -1) for i in range(r)]
    for k in range(r):
        jets.append(-sum(factor[i][..., None] * jets[k + i] for i in range(r)))
    return xp.stack(jets, -2)
