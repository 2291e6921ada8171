"""From the callables that a user writes to a problem on a half line, with real fields.

An integral condition becomes one more field w, with w′ = −integrand. It tends to 0 like any other,
so its value at the wall is the integral, and the engine's estimate covers that too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced, namespace, pad_last
from jaxlag._base.devices import concretely
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import untraced_to_host
from jaxlag._problems import equation as equations
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._problems.pointwise import Pointwise, as_vector
from jaxlag._reader import folding
from jaxlag._reader.folding import Fold
from jaxlag._reader.scales import OWN_SIZES


class Written(NamedTuple):
    """A problem in the user's terms."""

    equation: Callable[..., Any]
    bc: Any
    order: Any
    parameters: Any
    integrand: Callable[..., Any] | None
    integral: Any
    s: Array = np.zeros(0)
    """The first s of a branch, if there is one. It is a last parameter, whose condition is 0."""


class Posed(NamedTuple):
    """A problem, its first p, and the map from a p to the user's parameters."""

    problem: BoundaryProblem
    p: Array
    parameters: Callable[[Array], Any]


def pose(written: Written, limits: list[Array], fold: Fold) -> Posed:
    """Trace the callables and check their counts. If one turns out complex, so is the problem.

    `limits` holds the far field of each side, at the working precision.
    """
    traces = _Traces(written, limits[0].real.dtype, fold)
    wall, parameters = traces.of("bc", traces.at_wall), untraced_to_host(written.parameters)
    is_complex = all(map(np.iscomplexobj, jax.tree.leaves(parameters)))
    if traces.kinds == {"c"} and fold.parts == 2 and not is_complex:
        promoted = jax.tree.map(lambda a: a + np.complex64(0), parameters)
        return pose(written._replace(parameters=promoted), limits, fold)
    known, integrals = len(traces.p), len(traces.is_complex)
    pins = wall.result.shape[0] - known
    slack = sum(traces.orders) * fold.parts * (fold.sides == 2 and pins > 0)
    inner = traces.of("equation", traces.inside, slack)
    if "c" in traces.kinds and fold.parts == 1:
        return pose(written, limits, fold._replace(parts=2))
    _require_conditions(written, pins, traces.own, fold.parts)
    if len(written.s) and not traces.reads_s():
        raise ValueError("equation and bc do not depend on s, their last argument: use it.")

    limits = [namespace(a).broadcast_to(a, (len(traces.orders),)) for a in limits]
    problem = unchecked(
        BoundaryProblem,
        equation=inner,
        wall=wall if fold.sides == 1 else traces.of("bc", traces.joined, slack),
        far_field=fold.join([pad_last(a, 0, integrals) for a in limits]),
        scales=OWN_SIZES,
        orders=(*traces.orders, *[1] * integrals) * fold.copies,
        num_parameters=known,
        slack=slack,
        fold=fold,
        integrals=integrals,
    )
    return Posed(problem, pad_last(traces.p, 0, slack), traces.unpack)


class _Traces:
    """The callables as functions of the problem's own (x, u, p).

    Attributes:
        kinds: Whether the values that were traced so far are real, complex or both.
        is_complex: That of each value of the integrand.
    """

    def __init__(self, written: Written, dtype: Any, fold: Fold) -> None:
        self.written, self.dtype, self.fold, self.kinds = written, dtype, fold, set[str]()
        self.system = isinstance(written.order, tuple)
        self.orders = written.order if self.system else (written.order,)
        self.bc = equations.wall_function(written.bc, self.orders, self.system)
        real = folding.real_leaves(untraced_to_host(written.parameters))
        flatten = functools.partial(ravel_pytree, real)
        p, unravel = flatten() if is_traced(real) else concretely(flatten)
        self.unravel: Callable[[Any], Any] = unravel
        self.own, p = len(p), untraced_to_host(p)
        self.p = namespace(p).append(p, written.s).astype(dtype)
        self.is_complex: list[bool] = []
        if written.integrand is not None:
            self.of("integrand", self._count_integrals)

    def of(self, name: str, function: Callable[..., Array], slack: int = 0) -> Pointwise:
        return equations.trace(name, function, self._point(slack), self.written.order)

    def unpack(self, p: Any) -> Any:
        return folding.restore_leaves(self.unravel(p[: self.own]), self.written.parameters)

    def inside(self, x: Array, u: Array, p: Array) -> Array:
        def side(u: Array, x: Array) -> Array:
            values = as_vector(self._call(self.written.equation, u, p, x))
            equations.require_one_for_each(len(values), self.written.order)
            self.kinds.add(values.dtype.kind)
            if not self.is_complex:
                return values
            densities = as_vector(self._call(self.written.integrand, u, p, x))
            return jnp.append(values, u[1, len(self.orders) :] + densities)

        sides = zip(self.fold.jets(u), self.fold.slopes, strict=True)
        return self.fold.join([side(a, x if way == 1 else way * x) for a, way in sides])

    def at_wall(self, x: Array, u: Array, p: Array) -> Array:
        right, *left = self.fold.jets(u)
        values = self._call(self.bc, right, p)
        if self.is_complex:
            totals = (right - sum(left))[0, len(self.orders) :] - self.written.integral
            pairs = zip(totals, self.is_complex, strict=True)
            values += [a + 0j if is_complex else a.real for a, is_complex in pairs]
        self.kinds.update("c" if jnp.iscomplexobj(a) else "f" for a in values)
        return as_vector([folding.real_leaves(values), [0.0] * len(self.written.s)])

    def joined(self, x: Array, u: Array, p: Array) -> Array:
        right, left = self.fold.jets(u)
        jumps = self.fold.join([(right - left)[equations.lower(self.orders)]])
        slack = p[len(self.p) :]
        return jnp.append(jumps - slack if len(slack) else jumps, self.at_wall(x, u, p))

    def reads_s(self) -> bool:
        def every(x: Array, u: Array, p: Array, s: Array) -> Array:
            u, functions = self.fold.jets(u)[0], (self.written.equation, self.written.integrand)
            inside = [self._call(f, u, p, x, s=s) for f in functions if f is not None]
            return as_vector([inside, self._call(self.bc, u, p, s=s)])

        return Pointwise.trace(every, *self._point(0), np.zeros((), self.dtype)).reads(3)

    def _point(self, slack: int) -> list[Array]:
        fields = (len(self.orders) + len(self.is_complex)) * self.fold.copies
        shapes = (), (max(self.orders) + 1, fields), (len(self.p) + slack,)
        return [np.zeros(shape, self.dtype) for shape in shapes]

    def _call(self, function: Any, u: Array, p: Array, *x: Array, s: Any = None) -> list[Array]:
        u = u[:, : len(self.orders)] if self.system else u[:, 0]
        last = [] if self.written.parameters is None else [self.unpack(p)]
        last += [p[self.own] if s is None else s for _ in self.written.s]
        return [jnp.asarray(a) for a in jax.tree.leaves(function(*x, u, *last))]

    def _count_integrals(self, x: Array, u: Array, p: Array) -> Array:
        values = self._call(self.written.integrand, self.fold.jets(u)[0], p, x)
        self.is_complex = [jnp.iscomplexobj(a) for a in values for _ in range(a.size)]
        if (shape := np.shape(self.written.integral)) not in [(), (len(self.is_complex),)]:
            raise ValueError(
                f"integral has shape {shape}, but integrand returns {len(self.is_complex)} "
                "value(s): pass a number, or one for each."
            )
        return as_vector(values)


def _require_conditions(written: Written, net: int, parameters: int, parts: int) -> None:
    most, count = parameters + parts * int(np.sum(written.order)), net + parameters
    source = "bc gives" if written.integrand is None else "bc and integrand give"
    twice = " (a complex one counts as two)" if parts == 2 else ""
    checks.require(
        parameters <= count <= most,
        "order",
        np.array(str(written.order)),
        f"with {parameters} unknown parameter(s) takes from {parameters} to {most} wall "
        f"conditions, but {source} {count}{twice}: give "
        "one for each parameter, and one for each solution that decays. For the value of u, write "
        "u[0]",
    )
