"""One problem in time, and how its functions are read.

It is folded as a problem of `solve_bvp` is, so fields are real and x is on a half line. A function
gives `(*batch, fields, points)`, and u's derivatives are `(*batch, points, order + 1, fields)`.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, Shape, is_traced, join, merged, namespace, stack
from jaxlag._base.checks import poison
from jaxlag._base.devices import concretely
from jaxlag._base.precision import epsilon, real_dtype, widen, with_precision
from jaxlag._base.programs import Program, compiled
from jaxlag._base.tracing import constant, in_blocks, peek
from jaxlag._elements.mesh import Mesh
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import BoundaryProblem, with_far_field
from jaxlag._problems.pointwise import AMPLITUDE, block_for
from jaxlag._problems.transport import is_uniform
from jaxlag._reader import overflow
from jaxlag._reader.reader import Coefficient, Excess

MOST_JACOBIANS = 512
"""On 50 pieces, so many for one field take a few gigabytes."""


@dataclasses.dataclass(frozen=True)
class Model:
    """F(t, x, u, ∂u/∂t) = 0, with its start and its wall."""

    problem: BoundaryProblem
    """The p of its equation is (t, ∂u/∂t, the coefficients), and that of its wall (t, the data)."""
    source: Program | None
    """The user's equation or forcing, as a function of (t, x, u, ∂u/∂t)."""
    bc: Program
    """A function of (t, u), or of t alone that gives each member's rows of a linear condition."""
    starts: list[Excess]
    """u0 − far_field, for each of the user's fields."""
    coefficients: list[Coefficient]
    """a, b and c, if the user gave an operator."""
    t: Array
    wall: Array
    far: Array
    """The limits at time 0, with a last axis over the problem's fields."""
    last: Array
    """Past this x the source overflows, and is read here instead."""
    first: Condition | None
    """The condition at time 0, if it is a linear one on a single field."""
    fixed_rows: bool
    """Whether the left-hand side of that holds at all times, or there is no wall."""
    wall_moves: bool
    """Whether `bc` is a function."""
    in_modes: bool
    """Whether one series is solved for by Galerkin's method, and not by collocation."""
    shape: Shape
    operator_shape: Shape
    """The batch of the coefficients and of the condition's left-hand side."""
    dtype: DType
    live: bool = True
    """Whether what is read can be differentiated."""
    host: bool = False
    """Whether it is read into NumPy, in double precision."""

    @property
    def real(self) -> DType:
        """The precision of the user's functions."""
        return real_dtype(self.dtype)

    @property
    def rounding(self) -> float:
        """The rounding unit of that precision."""
        return epsilon(self.dtype)

    @property
    def xp(self) -> Any:
        """The array module in which steps are taken."""
        return np if self.host else jnp

    @property
    def linear(self) -> bool:
        """Whether the Jacobian is the same at all times and in all states."""
        return self.source is None and self.fixed_rows

    @property
    def shares_jacobian(self) -> bool:
        """Whether it is the same for all members too."""
        return self.linear and not self.operator_shape

    @property
    def fits_on_pieces(self) -> bool:
        """Whether a search can hold the batch on a mesh. A state takes a 16th of a Jacobian."""
        members = math.prod(self.shape) / (16 if self.shares_jacobian else 1)
        return members <= 1 or members * self.problem.fields**2 <= MOST_JACOBIANS

    @property
    def autonomous(self) -> bool:
        """Whether nothing depends on t."""
        return not (self.wall_moves or (self.source and self.source.reads(0)))

    @property
    def varies(self) -> bool:
        """Whether the equation depends on x."""
        return any(callable(c.f) for c in self.coefficients) or bool(
            self.source and self.source.reads(1)
        )

    @property
    def drifts(self) -> bool:
        """Whether anything but u0 and the wall may move u, and so its far field."""
        return self.source is not None or is_traced(self.far) or bool(self.far.any())

    @property
    def stride(self) -> int:
        """The user's fields are every so many of the problem's, which may hold a flux too."""
        return self.problem.fields // (len(self.starts) * self.problem.copies)

    @property
    def limits(self) -> Array:
        """Those of the user's fields at time 0."""
        return self.far[..., :: self.stride]

    @property
    def offset(self) -> Array:
        """For each member, the size of the limits, which leave their rounding in u."""
        return abs(constant(self.far)).max(-1)

    def frozen(self, host: bool) -> "Model":
        """The same problem, hidden from differentiation."""
        numbers = {name: getattr(self, name) for name in ("t", "wall", "far", "last")}
        return dataclasses.replace(
            self,
            **widen(peek(numbers)) if host else constant(numbers),
            problem=self.problem.peek(),
            source=self.source and self.source.peek(),
            bc=self.bc.peek(),
            starts=[reader.frozen(host) for reader in self.starts],
            coefficients=[reader.frozen(host) for reader in self.coefficients],
            live=False,
            host=host,
        )

    def settle(self, a: Array) -> Array:
        """An array in the precision of the solves, and a constant unless the model is `live`."""
        if self.host:
            return widen(peek(a))
        a = a if self.live else constant(a)
        if is_traced(a):
            return with_precision(a, self.dtype)
        return np.asarray(a, np.result_type(self.real, 1j if a.dtype.kind == "c" else 1))

    def per_field(self, sizes: Array) -> Array:
        """Along the last axis, the largest among the copies of each of the user's fields."""
        return sizes.reshape(*sizes.shape[:-1], self.problem.copies, len(self.starts)).max(-2)

    def relative(self, c: Array, sizes: Array) -> Array:
        """The coefficients of the user's fields on a mesh, over a size for each."""
        return c / np.tile(sizes, self.problem.copies)[..., None, :, None]

    def with_flux(self, a: Array, axis: int) -> Array:
        """From the user's fields along this negative axis to the problem's. A flux is 0."""
        if self.stride == 1:
            return a
        return merged(namespace(a).stack([a, 0 * a], axis), -axis - 1)

    def jets(self, mesh: Mesh, c: Array, far: Array, x: Array) -> Array:
        """u's derivatives at x, from the coefficients and limits of the user's fields."""
        jets = mesh.jets_at(self.with_flux(c, -2), self.problem.order, x)
        return with_far_field(jets, self.with_flux(far, -1))

    def excess(self, x: Array) -> Array:
        """u0 − far_field, with 0 where it overflows once it has died away."""
        if self.host:
            each = [np.nan_to_num(reader(x), posinf=0, neginf=0) for reader in self.starts]
        else:
            each = [
                reader.guarded(x, self.wall, differentiable=self.live) for reader in self.starts
            ]
        return self._folded([self.settle(values) for values in each])

    def coefficient(self, reader: Coefficient, x: Array) -> Array:
        """With an axis for its sides, at increasing points or at one if it is uniform."""
        given: Any = reader.f
        if is_uniform(given):
            values = self.settle(given).reshape(*given.shape[:-1], 1, 1)
            values = namespace(values).repeat(values, reader.fold.sides, -2)
        else:
            values = overflow.hold(reader(x)) if self.host else self.settle(reader.guarded(x))
        if reader.name == "diffusion" and is_traced(values):  # which must not run backwards
            values = poison(values, values.real >= -self.rounding * abs(values))
        return values

    def sampled(self, x: Array) -> Array:
        """The coefficients as the equation takes them, along a last axis after that of x."""
        if not self.coefficients:
            return np.zeros((1, 0), x.dtype)
        return self._folded([self.coefficient(reader, x) for reader in self.coefficients]).mT

    def _folded(self, each: list[Array]) -> Array:
        sides = namespace(each).moveaxis(stack(each, -2), -3, 0)
        return self.problem.fold.join(list(sides), -2)

    def arguments(self, t: Array, x: Array, u: Array, ut: Array, sampled: Array) -> list[Array]:
        """Those of the problem's equation. t broadcasts against the batch."""
        x = namespace(x, self.last).minimum(x, self.last)
        return [x, self.xp.asarray(u), join([t[..., None, None], ut, sampled])]

    def at_rest(self, t: Array, x: Array, amplitude: float = 0.0) -> list[Array]:
        """The `arguments` where u and its derivatives are this far from those of the far field."""
        jets = np.full((1, self.problem.order + 1, self.problem.fields), amplitude, self.real)
        return self.arguments(t, x, with_far_field(jets, self.far), jets[:, 0], self.sampled(x))

    def slopes(self, arguments: list[Array]) -> tuple[Array, Array]:
        """The equation's derivatives in u, and in ∂u/∂t."""
        _, by_u, by_p = constant(self.problem.equation.linearize(*arguments))
        return by_u, by_p[..., 1 : 1 + self.problem.fields]

    def wall_data(self, t: Array, rank: int) -> Array:
        """At 1-D times, a linear condition's rows and values, for a batch of this rank."""
        if self.first is None:
            data: Array = np.zeros((len(t), 0), t.dtype)
        elif self.host:
            size = 8 if len(t) <= 8 else 1024
            data = concretely(
                lambda: in_blocks(lambda t: _wall(self.bc, t), size, t.astype(self.real), axis=0)
            )
        else:
            data = _wall(self.bc, t)
        return after_first(data, rank + 2)

    def probed(self, t: Array, x: Array) -> Array:
        """The source where u and its derivatives are all alike, as `(times, sides, values, x)`."""
        source, level = self.source, peek(self.far).mean() + AMPLITUDE
        assert source is not None
        state = [jnp.full(a.shape, level, a.dtype) for a in source.inputs[2:]]
        at_point = jnp.vectorize(lambda t, x: source.run(t, x, *state), signature="(),()->(k)")
        return at_point(t[:, None, None], np.c_[self.problem.fold.slopes].astype(x.dtype) * x).mT

    def sample_times(self, count: int) -> Array:
        """So many times across the span, none of which is a round number."""
        return peek(self.t[-1]) * ((np.arange(count) + 0.618) / count).astype(self.t.dtype)

    def forcing(self, t: Array, x: Array, u: Array, slope: Array) -> Array:
        """The forcing itself, which may be complex, for arguments that broadcast."""
        program = self.source
        assert program is not None
        points = t, namespace(x, self.last).minimum(x, self.last), u, slope
        if not self.host:
            return _forcing(program, *points)
        shape = np.broadcast_shapes(*(a.shape for a in points))
        size = block_for(count := math.prod(shape))
        # One packed argument, since each step calls this many times and `in_blocks` copies more.
        flat = np.zeros((4, -(-count // size) * size), self.dtype)
        for row, a in zip(flat, points, strict=True):
            row[:count].reshape(shape)[...] = a
        blocks = np.split(flat, flat.shape[1] // size, 1)
        values = concretely(lambda: [np.asarray(_packed(program, a)) for a in blocks])
        return widen(np.concatenate(values)[:count].reshape(shape))


def first_time(t: Array) -> Array:
    """The earliest of the increasing times t that is past 0, if any is."""
    return namespace(t).where(t > 0, t, t[-1]).min()


def after_first(a: Array, rank: int) -> Array:
    """Insert axes after the first, until it has this rank."""
    return a.reshape(a.shape[:1] + (1,) * (rank - a.ndim) + a.shape[1:])


@compiled()
def _wall(program: Program, t: Array) -> Array:
    return jax.vmap(program.run)(t)


@compiled()
def _forcing(program: Program, *points: Array) -> Array:
    real, _, kind, _ = (a.dtype for a in program.inputs)
    t, x, u, slope = (a.astype(d) for a, d in zip(points, (real, real, kind, kind), strict=True))
    at_point = jnp.vectorize(lambda t, x, *u: program.run(t, x, jnp.stack(u), u[0])[0])
    return at_point(t, x, u, slope)


@compiled()
def _packed(program: Program, points: Array) -> Array:
    return _forcing(program, points[0].real, points[1].real, points[2], points[3])
