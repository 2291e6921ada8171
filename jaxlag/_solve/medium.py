"""One call of `solve` with a `Transport`: reading its functions, and refusing those unfit."""

import functools
import math
from typing import Any

import numpy as np

from jaxlag._adapt.arguments import Request
from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, Shape, is_traced, namespace, resize_last
from jaxlag._base.precision import epsilon, widen, with_precision
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import constant, in_blocks, peek, untraced_to_host, with_derivatives_of
from jaxlag._functions.samples import Samples
from jaxlag._problems import conditions, forcing, probe, scales, transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.folding import Fold
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.scales import Scales
from jaxlag._problems.transport import NAMES, NOT_POSITIVE, Transport
from jaxlag._solve.flux import Terms, Wall
from jaxlag._solve.setting import Setting, past_the_data
from jaxlag._solve.survey import LIMIT_ROUNDINGS

DENSITY = 16
"""The points in each factor of 2 at which the coefficients are checked."""


class Medium:
    """The user's numbers with their batch flattened, to length 1 where all members share them.

    Points are folded ones. A `concrete` medium is read in NumPy, in double precision.

    Attributes:
        limits: The far field of each side, along a last axis.
        places: The folded positions of the sources, along a last axis.
        strengths: Theirs, with a further axis for the side.
    """

    def __init__(
        self,
        f: Forcing,
        operator: Transport,
        bc: Condition | None,
        setting: Setting,
        fold: Fold,
        shape: Shape,
        dtype: DType,
    ) -> None:
        def plain(name: str, a: Any) -> Any:
            return (
                a
                if callable(a)
                else untraced_to_host(with_precision(checks.numbers(name, a), dtype))
            )

        self.f, self.operator = plain("f", f), transport.map_coefficients(plain, operator)
        self.fold, self.shape, self.dtype = fold, shape, dtype
        self.members, self.concrete, self.rounding = math.prod(shape), False, epsilon(dtype)
        self.block = forcing.LARGE_BLOCK // 4 if self.members <= 64 else forcing.SMALL_BLOCK
        wall = (
            None
            if bc is None
            else (resize_last(conditions.rows(bc), 2)[..., 0, :], conditions.data(bc))
        )
        given = setting.start, setting.limits, setting.sources(), wall
        self.start, limits, (x, strengths), wall = untraced_to_host(with_precision(given, dtype))
        self.limits = self.flat(_last(limits))
        self.condition = wall and (self.flat(wall[0]), self.flat(wall[1]))
        xp, left = namespace(x, strengths), (x < 0) & (fold.sides == 2)
        sides = [xp.where(left, 0, strengths), xp.where(left, strengths, 0)][: fold.sides]
        self.places, self.strengths = self.flat(fold.places(x)), self.flat(_last(sides), 2)

    def flat(self, a: Array, trailing: int = 1) -> Array:
        """An array that broadcasts against the batch, with one axis for that."""
        rest = a.shape[a.ndim - trailing :]
        if math.prod(a.shape[: a.ndim - trailing]) == 1:
            return a.reshape(1, *rest)
        return namespace(a).broadcast_to(a, self.shape + rest).reshape(self.members, *rest)

    def frozen(self, concrete: bool) -> "Medium":
        """The same medium as a constant."""
        other, names = (
            object.__new__(Medium),
            ("start", "limits", "condition", "places", "strengths"),
        )
        numbers = {name: peek(vars(self)[name]) for name in names}
        vars(other).update(
            vars(self) | (widen(numbers) if concrete else numbers), concrete=concrete
        )
        return other

    def terms(self, x: Array) -> Terms:
        """Constants at points whose last batch axis, if they have any, is that of the members."""
        points = x.reshape(-1)
        if self.concrete:
            values = in_blocks(self.functions, self.block, points.astype(self.dtype))
        else:
            values = constant(self.functions(points))
        xp, (a, *rest) = namespace(values), (v.mT for v in values)
        # Where the diffusion has underflowed, nothing is known of u.
        values = (
            xp.where(a == 0, np.nan, a),
            *rest,
            self.step(points[:, None] < self.places[:, None]),
        )
        if x.ndim == 1:
            return Terms(*values)
        shape = *x.shape[:-2], x.shape[-1], self.fold.sides
        return Terms(*(xp.moveaxis(v.reshape(len(v), *shape), 0, -3) for v in values))

    def step(self, before: Array) -> Array:
        """The sources' part of the flux, given which of them each point lies `before`."""
        if not before.shape[-1]:
            return np.zeros((1, before.shape[-2], self.fold.sides), self.dtype)
        total = (before[..., None] * self.strengths[:, None]).sum(-2)
        return total * np.sign(self.fold.slopes).astype(self.dtype)

    def functions(self, x: Array, *, guarded: bool = False) -> list[Array]:
        """a, b, c and the excess at 1-D points, of shape `(members, sides, len(x))`.

        `guarded` ones need x to increase, and can be differentiated where they overflow.
        """
        sides = []
        for side, way in enumerate(self.fold.slopes):
            each = [functools.partial(self._coefficient, name, way) for name in NAMES]
            excess = functools.partial(self._excess, side)
            if guarded:
                values = [transport.sample(*pair, x) for pair in zip(NAMES, each, strict=True)]
                values.append(forcing.sample(excess, x, wall=peek(self.start), source=self.f))
            else:
                values = [function(x) for function in (*each, excess)]
            sides.append(untraced_to_host(values))
        return [_last(list(pair)).mT for pair in zip(*sides, strict=True)]

    def _coefficient(self, name: str, way: float, x: Array) -> Array:
        return self._tidy(transport.read(name, getattr(self.operator, name), way * x))

    def _excess(self, side: int, x: Array) -> Array:
        way, far = self.fold.slopes[side], self.limits[:, side : side + 1]
        values, zero = (
            self._tidy(forcing.sample_raw(self.f, way * x)),
            not is_traced(far) and not far.any(),
        )
        limit = 0.0 if zero else self._coefficient("reaction", way, x) * far
        xp, excess = namespace(values, limit, x), values - limit
        reached = abs(excess) <= LIMIT_ROUNDINGS * self.rounding * abs(limit)
        excess = excess if zero else with_derivatives_of(xp.where(reached, 0, excess), excess)
        ended = past_the_data(self.f, way * x, self.fold.sides == 2)
        return excess if ended is False else namespace(ended, excess).where(ended, 0, excess)

    def _tidy(self, values: Array) -> Array:
        dtype = np.result_type(self.dtype, np.complex64) if values.dtype.kind == "c" else self.dtype
        return self.flat(untraced_to_host(values).astype(dtype))

    def scales(self, request: Request) -> Scales:
        """What the members are judged against."""

        def read(distance: Array) -> Array:
            return self.terms(self.inside(distance)).excess.sum(-1)

        noisy: Array = np.zeros((), bool)
        if self.members > 1:
            x = probe.lattice(2, self.dtype)
            noisy = scales.are_noisy(read, x, read(x), request.tol, self.rounding)
        return scales.of(request.tol, request.atol, noisy, (self.members,), self.rounding)

    def inside(self, distance: Array) -> Array:
        """The points at these distances from the wall, with none rounded onto it."""
        least = self.rounding * abs(constant(self.start))
        return self.start + namespace(least, distance).maximum(distance.astype(self.dtype), least)

    def wall_diffusion(self) -> Array:
        """a just inside the wall, where a formula that is 0/0 on it has its limit."""
        distances = np.array([np.finfo(self.dtype).tiny ** 0.25, self.rounding, self.rounding**0.5])
        a = self._coefficient("diffusion", 1.0, self.inside(distances))
        a = peek(a) if self.concrete else a
        for spare in (a[:, 1:2], a[:, 2:]):
            a = namespace(a).where(namespace(a).isfinite(a), a, spare)
        return a[:, :1]

    def wall(self) -> Wall:
        """The conditions on the fields."""
        sources, far = self.strengths.sum((1, 2))[:, None], self.limits
        if self.condition is None:
            rows = np.array([[[1, 0, -1, 0], [0, 1, 0, -1]]], self.dtype)
            return unchecked(Wall, rows=rows, data=_last([far[:, 1] - far[:, 0], -sources[:, 0]]))
        (row, data), a = self.condition, self.wall_diffusion()
        xp, (p, r) = namespace(row, a), (row[:, :1], row[:, 1:])
        a = xp.where(r == 0, 1, a)
        return unchecked(Wall, rows=_last([a * p, r]), data=a * (data - p * far) - r * sources)

    def require_sound(self) -> None:
        """Refuse a diffusion that is not positive, or a condition that it makes void."""
        distance = probe.lattice(DENSITY, self.dtype)
        a = in_blocks(self.functions, self.block, (x := self.inside(distance)).astype(self.dtype))[
            0
        ]
        least = np.where(abs(a) > 0, abs(a), np.inf).min(-1, keepdims=True)
        underflown = (a == 0) & (least < self.rounding * np.nanmax(abs(a), -1, keepdims=True))
        for member, side, i in np.argwhere((a.real <= 0) & (a.imag == 0) & ~underflown)[:1]:
            place = self.place(x[i] * self.fold.slopes[side], member, len(a))
            raise ValueError(f"diffusion={a[member, side, i].real:.6g} at {place} {NOT_POSITIVE}.")
        if self.condition is None:
            return
        (p, r), data = self.condition[0].T, self.condition[1][:, 0]
        if ((p == 0) & (r == 0)).any():
            raise ValueError("bc involves neither u(0) nor u'(0): pass a matrix that is not zero.")
        first = np.searchsorted(distance, 1e3 * self.rounding * abs(self.start))
        power = np.log2(abs(a[:, 0, first + 2 * DENSITY] / a[:, 0, first])) / 2
        void = np.where(r == 0, power > 0.99, (power > 0.01) & ((p != 0) | (data != 0)))
        for member in np.flatnonzero(void)[:1]:
            raise ValueError(
                "bc cannot be met, as the diffusion vanishes at the wall, "
                f"{self.place(self.start, member, len(void))}: pass jl.Neumann(0) for the regular "
                "solution."
            )

    def require_finite(self, x: Array, member: int) -> None:
        """Refuse a function that is not finite at these points."""
        values = in_blocks(self.functions, self.block, x.astype(self.dtype))
        for name, rows in zip((*NAMES, "f"), values, strict=True):
            for side, i in np.argwhere(~np.isfinite(own := rows[member % len(rows)]))[:1]:
                where = float(x[i] * self.fold.slopes[side])
                message = f"{name} is {own[side, i]} at {self.place(where, member, len(rows))}"
                function = getattr(self.operator, name, self.f)
                forcing.refuse(function, where, f"{message}: make it finite on the whole domain.")

    def place(self, x: Any, member: int, members: int) -> str:
        """How a message names a point, and one of so many members."""
        index = [int(i) for i in np.unravel_index(member, self.shape)] * (members > 1)
        return f"x={x:.6g}" + (f" in batch member {index}" if index else "")

    def limits_of(self, f: Samples) -> list[Array]:
        """c · far_field at the knots of f, for each side."""
        c = peek(transport.read("reaction", self.operator.reaction, peek(f.x)))
        limits = np.broadcast_to(self.limits, (self.members, self.fold.sides)).T
        return [c * limit.reshape(*self.shape, 1) for limit in limits]


def _last(arrays: list[Array]) -> Array:
    xp = namespace(arrays)
    return xp.stack(xp.broadcast_arrays(*arrays), -1)
