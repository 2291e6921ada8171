"""An eigenpair as a boundary value problem, whose one complex parameter is the eigenvalue.

The equation is T(λ) · u = 0. Its *terms* are the Taylor coefficients of T about a shift, with the
shape `(degree + 1, *points, outputs, order + 1, fields)`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced, namespace
from jaxlag._base.devices import concretely
from jaxlag._base.precision import epsilon
from jaxlag._base.programs import KEPT, Code, compiled
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import in_blocks, nth_derivative
from jaxlag._elements.mesh import Mesh
from jaxlag._problems import equation as equations
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import BLOCK, Pointwise, as_vector
from jaxlag._reader import probe
from jaxlag._reader.folding import Fold
from jaxlag._reader.scales import Scales

MAX_DEGREE = 4
"""The highest power of λ for which all the eigenvalues are looked for."""


class Eigenproblem(BoundaryProblem):
    """Any multiple of a mode is one too, so no step may change it along itself."""

    must_be_unique: ClassVar[bool] = False

    def border(self, c: Array, mesh: Mesh, p: Array) -> tuple[Array, Array]:
        row = c.conj() * mesh.gram(c.shape[-1] - 1)
        return row / (row * c).sum((-3, -2, -1), keepdims=True), 0 * p

    @property
    def dropped(self) -> int:
        """Fields of one even order share the decaying solutions, which spares least squares."""
        each = self.order // 2
        is_even = set(self.orders) == {2 * each} and self.net == each * self.fields
        return each if is_even else super().dropped

    @property
    def degree(self) -> int:
        """The highest power of λ, or `MAX_DEGREE` + 1 for any other function of it."""
        return max(_degree(self.equation.code), _degree(self.wall.code))

    def terms(self, function: Pointwise, x: Array, shift: Array) -> Array:
        """Those of the equation or of the wall, at 1-D points."""

        def read(x: Array) -> Array:
            return _terms(function, x, shift.astype(function.dtype), degree=self.degree)

        if namespace(x) is not np:
            return read(x).swapaxes(0, 1)
        size = 1 if function is self.wall else BLOCK // 4
        terms = concretely(lambda: in_blocks(read, size, x.astype(self.dtype), axis=0))
        return terms.swapaxes(0, 1)


def pose(equation: Callable[..., Any], bc: Any, order: Any, dtype: Any, fold: Fold) -> Eigenproblem:
    """Trace the callables, and check their counts."""
    system, orders = isinstance(order, tuple), order if isinstance(order, tuple) else (order,)
    given, lower = equations.wall_function(bc, orders, system), equations.lower(orders)
    if takes_lam := callable(bc) and not checks.takes(bc, 1):
        checks.require_function("bc", bc, "u", "lam")

    def at_wall(x: Array, u: Array, lam: Array) -> Array:
        right, *left = fold.jets(u)
        if left:
            return jnp.append((right - left[0])[lower], 0).astype(u.dtype)
        own = given(u if system else u[:, 0], *lam[:takes_lam])
        return jnp.append(as_vector(own), 0).astype(u.dtype)

    def inside(x: Array, u: Array, lam: Array) -> Array:
        sides = zip(fold.jets(u), fold.slopes, strict=True)
        values = [
            as_vector(equation(way * x, a if system else a[:, 0], lam[0])) for a, way in sides
        ]
        equations.require_one_for_each(len(values[0]), order)
        return jnp.concatenate(values).astype(u.dtype)

    both, fields = np.result_type(dtype, np.complex64), len(orders) * fold.sides
    point = [np.zeros((), dtype), np.zeros((max(orders) + 1, fields), both), np.zeros(1, both)]
    wall = equations.trace("bc", at_wall, point, order)
    if (count := wall.result.shape[0] - 1) > sum(orders):
        raise ValueError(
            f"bc gives {count} wall conditions, but order={order} takes {sum(orders)} at most: "
            "give one for each solution that decays."
        )
    return unchecked(
        Eigenproblem,
        equation=equations.trace("equation", inside, point, order),
        wall=wall,
        far_field=np.zeros(fields, dtype),
        scales=Scales(np.zeros((), dtype), np.ones(fields, dtype)),
        orders=orders * fold.sides,
        num_parameters=1,
        slack=0,
        fold=fold,
    )


def faults(problem: Eigenproblem, start: Array, lam: Array) -> dict[str, Array]:
    """For each callable, whether it has no values, is not linear in u, or is not analytic in λ."""
    xp = jnp if is_traced(problem, start, lam) else np
    x = (start + probe.lattice(1, problem.dtype)).astype(problem.dtype)
    each = {"equation": (problem.equation, x), "bc": (problem.wall, start[None].astype(x.dtype))}
    lam = lam.astype(problem.equation.dtype)

    def read() -> dict[str, Array]:
        return {name: xp.asarray(_faults(f, x, lam)) for name, (f, x) in each.items()}

    return concretely(read) if xp is np else read()


def require_linear(problem: Eigenproblem, start: Array, lam: Array) -> None:
    """Refuse callables of any other form, and those that give no numbers."""
    for name, (no_values, in_u, in_lam) in faults(problem, start, lam).items():
        if no_values:
            raise ValueError(f"{name} is nan for every u and x: check the numbers that it uses.")
        if in_u:
            remedy = "pose that of a small disturbance, with no source, abs or conj"
            raise ValueError(
                f"{name} is not linear and homogeneous in u, as a mode's must be: "
                f"{remedy if name == 'equation' else 'give the wall the value 0'}."
            )
        if in_lam:
            raise ValueError(f"{name} takes abs, conj or a part of the eigenvalue: leave that out.")


def require_degree(problem: Eigenproblem, has_guess: bool) -> None:
    """Refuse a problem whose eigenvalues cannot be looked for."""
    if not problem.degree:
        raise ValueError("equation does not depend on the eigenvalue, its third argument: use it.")
    if problem.degree > MAX_DEGREE and not has_guess:
        name = "equation" if _degree(problem.equation.code) > MAX_DEGREE else "bc"
        raise ValueError(
            f"{name} is not a polynomial in the eigenvalue of degree {MAX_DEGREE} or less: clear "
            "its fractions and write powers as lam**2, or pass as guess the modes of a similar "
            "problem that is one."
        )


@functools.lru_cache(4 * KEPT)
def _degree(code: Code) -> int:
    """The first derivative in λ whose program does not read λ. So it needs no values."""

    def run(rest: tuple[Array, ...], lam: Array) -> Array:
        return jax.core.eval_jaxpr(code.jaxpr, (), *rest, lam)[0]

    def derivative(order: int, lam: Array, *rest: Array) -> Array:
        return nth_derivative(functools.partial(run, rest), order)(lam)

    inputs: list[Any] = [v.aval for v in code.jaxpr.invars]
    *rest, lam = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs)
    for order in range(MAX_DEGREE + 1):
        jaxpr = jax.make_jaxpr(functools.partial(derivative, order))(lam, *rest).jaxpr
        if not dce_jaxpr(jaxpr, [True])[1][0]:
            return order
    return MAX_DEGREE + 1


def _at_units(function: Pointwise, x: Array, lam: Array) -> Array:
    shape = function.inputs[1].shape
    units = np.eye(math.prod(shape), dtype=function.dtype).reshape(-1, *shape)
    values = jax.vmap(lambda u: function.run(x, u, lam[None]), out_axes=-1)(units)
    return values.reshape(len(values), *shape)


@compiled("degree")
def _terms(function: Pointwise, x: Array, shift: Array, *, degree: int) -> Array:
    def at(x: Array) -> Array:
        own = functools.partial(_at_units, function, x)
        terms = [nth_derivative(own, j)(shift) / math.factorial(j) for j in range(degree + 1)]
        return jnp.stack(terms)

    return jax.vmap(at)(x)


@compiled()
def _faults(function: Pointwise, x: Array, lam: Array) -> Array:
    shape, limits = function.inputs[1].shape, np.finfo(function.dtype)
    draws = np.random.default_rng(0).uniform(1, 2, (3, 1 + math.prod(shape)))
    draws = (np.array([[1e-6], [1], [1e6]]) * draws * np.exp(40j * draws)).astype(function.dtype)

    def differ(first: Array, second: Array, size: Array) -> Any:
        agree = abs(first - second) <= epsilon(function.dtype) ** 0.5 * size + limits.tiny**0.5
        return ((size < limits.max**0.5) & ~agree).any()

    def at(x: Array, draw: Array) -> Array:
        own, u = lam + draw[0], draw[1:].reshape(shape)
        terms = _at_units(function, x, own) * u
        value, slope = jax.linearize(lambda lam: function.run(x, u, lam[None]), own)
        along, across = slope(jnp.ones_like(own)), slope(1j * jnp.ones_like(own))
        size = abs(terms).sum((-1, -2))
        in_u = differ(value, terms.sum((-1, -2)), size)
        in_lam = differ(1j * along, across, abs(along) + abs(across) + size / abs(own))
        return jnp.stack([~jnp.isnan(value).any(), in_u, in_lam])

    found = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(x, draws).any((0, 1))
    return found ^ np.array([True, False, False])
