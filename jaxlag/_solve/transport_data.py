"""One call of `solve` with a `Transport`: its functions, its wall and its sources."""

import copy
import math
from typing import Any, Self

import numpy as np

from jaxlag._adapt.arguments import Request
from jaxlag._adapt.call import Call
from jaxlag._base.arrays import Array, Shape, namespace, resize_last, stack
from jaxlag._base.precision import coarsest_rounding, epsilon, widen, with_precision
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.transport import NAMES
from jaxlag._reader import forcing, probe, scales
from jaxlag._reader.reader import Coefficient, Excess
from jaxlag._reader.scales import Scales
from jaxlag._solve.flux import FluxConditions, Terms

DENSITY = 16
"""The points in each factor of 2 at which the diffusion is checked."""


class TransportData:
    """The user's numbers with their batch flattened, to length 1 where all members share them.

    Points are folded ones.

    Attributes:
        coefficients: The readers of a, b and c, whose values are `(members, sides, points)`.
        f: Likewise that of the excess.
        noise: The rounding unit of those values, which may be coarser than the solve's.
        limits: The far field of each side, along a last axis.
        places: The folded positions of the sources, along a last axis.
        strengths: Theirs, with a further axis for the side.
    """

    def __init__(self, call: Call, bc: Condition | None, shape: Shape) -> None:
        domain, fold, dtype = call.where, call.fold, call.dtype
        self.fold, self.shape, self.dtype = fold, shape, dtype
        self.noise = max(coarsest_rounding(call.probed), epsilon(dtype))
        self.members, self.rounding = math.prod(shape), epsilon(dtype)
        wall = None if bc is None else (resize_last(conditions.rows(bc), 2), conditions.data(bc))
        given = domain.start, domain.limits, domain.sources(), wall
        self.start, limits, (x, strengths), wall = untraced_to_host(with_precision(given, dtype))
        self.limits = self.flat(stack(limits, -1))
        self.condition = wall and (self.flat(wall[0][..., 0, :]), self.flat(wall[1]))
        xp, left = namespace(x, strengths), (x < 0) & (fold.sides == 2)
        sides = [xp.where(left, 0, strengths), xp.where(left, strengths, 0)][: fold.sides]
        self.places, self.strengths = self.flat(fold.places(x)), self.flat(stack(sides, -1), 2)

        def arrange(sides: list[Array]) -> Array:
            return stack((_flat(a, shape, 1) for a in untraced_to_host(sides)), -2)

        block = min(forcing.block_for(self.members), forcing.LARGE_BLOCK // 4)
        common = dtype, fold, arrange, block
        self.coefficients = [Coefficient(name, call.functions[name], *common) for name in NAMES]
        self.f = Excess(
            "f", call.functions["f"], *common, limits=limits, factor=self.coefficients[-1]
        )

    def flat(self, a: Array, trailing: int = 1) -> Array:
        """An array that broadcasts against the batch, with one axis for that."""
        return _flat(a, self.shape, trailing)

    def frozen(self, host: bool) -> Self:
        """The same data as constants, which on the `host` are in NumPy and in double precision."""
        other, names = copy.copy(self), ("start", "limits", "condition", "places", "strengths")
        numbers = {name: peek(vars(self)[name]) for name in names}
        vars(other).update(widen(numbers) if host else numbers)
        other.coefficients = [reader.frozen(host) for reader in self.coefficients]
        other.f = self.f.frozen(host)
        return other

    def terms(self, x: Array) -> Terms:
        """Constants at points whose last batch axis, if they have any, is that of the members."""
        points = x.reshape(-1)
        a, *rest = (read(points).mT for read in (*self.coefficients, self.f))
        xp, step = namespace(a, rest), self.step(points[:, None] < self.places[:, None])
        # Where the diffusion has underflowed, nothing is known of u.
        values = xp.where(a == 0, np.nan, a), *rest, step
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

    def rows(self, x: Array) -> Array:
        """a, b, c and the excess with their derivatives, in a row for each member and side."""
        each = [read.live(x).reshape(-1, len(x)) for read in (*self.coefficients, self.f)]
        return namespace(each).concatenate(each)

    def scales(self, request: Request) -> Scales:
        """What the members are judged against."""

        def read(distance: Array) -> Array:
            return self.f(self.inside(distance)).sum(-2)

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
        a = self.coefficients[0].live(self.inside(distances))[:, 0]
        for spare in (a[:, 1:2], a[:, 2:]):
            a = namespace(a).where(namespace(a).isfinite(a), a, spare)
        return a[:, :1]

    def wall(self) -> FluxConditions:
        """The conditions on the fields."""
        sources, far = self.strengths.sum((1, 2))[:, None], self.limits
        if self.condition is None:
            rows = np.array([[[1, 0, -1, 0], [0, 1, 0, -1]]], self.dtype)
            data = stack([far[:, 1] - far[:, 0], -sources[:, 0]], -1)
            return unchecked(FluxConditions, rows=rows, data=data)
        (row, data), a = self.condition, self.wall_diffusion()
        xp, (p, r) = namespace(row, a), (row[:, :1], row[:, 1:])
        a = xp.where(r == 0, 1, a)
        data = a * (data - p * far) - r * sources
        return unchecked(FluxConditions, rows=stack([a * p, r], -1), data=data)

    def require_sound(self) -> None:
        """Refuse a diffusion that is not positive, or a condition that it makes void."""
        distance, diffusion = probe.lattice(DENSITY, self.dtype), self.coefficients[0]
        diffusion.require_positive(x := self.inside(distance), a := diffusion(x))
        if self.condition is None:
            return
        (p, r), data = self.condition[0].T, self.condition[1][:, 0]
        if ((p == 0) & (r == 0)).any():
            raise ValueError("bc involves neither u(0) nor u'(0): pass a matrix that is not zero.")
        first = np.searchsorted(distance, 1e3 * self.rounding * abs(self.start))
        power = np.log2(abs(a[:, 0, first + 2 * DENSITY] / a[:, 0, first])) / 2
        void = np.where(r == 0, power > 0.99, (power > 0.01) & ((p != 0) | (data != 0)))
        if void.any():
            member: Any = np.argwhere(void.reshape(self.shape))[0].tolist() if void.size > 1 else []
            raise ValueError(
                "bc cannot be met, as the diffusion vanishes at the wall, "
                f"x={self.start:.6g}{forcing.in_member(member)}: pass jl.Neumann(0) for the "
                "regular solution."
            )

    def require_finite(self, x: Array, member: int) -> None:
        """Refuse a function that is not finite at these points."""
        for read in (*self.coefficients, self.f):
            values = read(x)
            own = values[member % len(values)]
            read.require_finite(x, own, "make it finite on the whole domain")


def _flat(a: Array, shape: Shape, trailing: int) -> Array:
    rest = a.shape[a.ndim - trailing :]
    if math.prod(a.shape[: a.ndim - trailing]) == 1:
        return a.reshape(1, *rest)
    return namespace(a).broadcast_to(a, shape + rest).reshape(math.prod(shape), *rest)
