"""The method of lines, on the collocation of `_elements`.

A state holds the coefficients of u − far_field and then the far field, which obeys the equation at
one more point, very far out. The Jacobian leaves out its pull on the rest, which costs one sweep.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlag._base.arrays import Array, join, or_one, product, resize_last
from jaxlag._base.tracing import constant, peek
from jaxlag._elements import jacobian, linear
from jaxlag._elements.collocation import Collocation, Jets
from jaxlag._elements.mesh import Mesh, peaks
from jaxlag._evolve import dispersion
from jaxlag._evolve.model import Model, after_first
from jaxlag._evolve.radau import Instants, ShiftedFactors, Stepper, shortest
from jaxlag._problems.equation import with_far_field
from jaxlag._problems.pointwise import AMPLITUDE, Linearization
from jaxlag._reader import probe

FAINT = 1e-3
"""An element with less than this share of u holds no layer of its own."""


class Lines:
    """A problem on one mesh, as a `System`."""

    origin = 0.0

    def __init__(self, model: Model, n: int, mesh: Mesh) -> None:
        self.model, self.n, self.mesh, problem = model, n, mesh, model.problem
        given_up = dispersion.given_up(model, n, constant(mesh.edges[-1:] + n / mesh.beta))
        self.space = Collocation(problem, n, mesh, model.xp.asarray(given_up))
        self.x, far = self.space.x, peek(model.wall) + 2.0 ** probe.OCTAVES[1]
        if model.drifts:
            self.x = join([self.x, far[None].astype(self.x.dtype)])
        self.sampled = model.sampled(self.x)
        self.diffusion: Array = np.ones(1, self.x.dtype)
        if model.stride > 1:
            self.diffusion = model.coefficient(model.coefficients[0], mesh.edges[:1])[..., 0, :]

    def start(self) -> Array:
        model, shapes = self.model, []

        def rows(x: Array) -> Array:
            shapes.append((values := model.with_flux(model.excess(x), -2)).shape[:-1])
            return model.xp.asarray(values).reshape(-1, len(x))

        c = self.mesh.interpolate(rows, self.n)
        c = model.xp.moveaxis(c.reshape(len(c), *shapes[0], -1), 0, -3)
        z = model.xp.asarray(self.space.join(c, model.far))
        z = model.xp.broadcast_to(z, model.shape + z.shape[-1:])
        return self._consistent(z) if len(model.starts) > 1 else z

    def _consistent(self, z: Array) -> Array:
        """The constraints' fields as a step of next to no length leaves them."""
        model, xp, span = self.model, self.model.xp, peek(self.model.t[-1])
        by_ut = model.slopes(model.at_rest(span / 2, self.x, AMPLITUDE))[1]
        free: Any = (abs(by_ut.reshape(-1, model.problem.fields)) > 0).any(0)
        free = xp.tile(model.per_field(free), model.problem.copies)
        if xp is np and free.all():
            return z
        stepper = Stepper(self, np.asarray(16 * model.rounding, span.dtype))
        stepper.has_lag = False
        w = stepper(z, 0 * span, shortest(model, 0 * span + (span == 0)) / 64)[-1]
        kept = xp.append(xp.tile(xp.repeat(free, self.n + 1), self.mesh.pieces + 1), free)
        return xp.where(kept, z, z + w)

    def adopt(self, other: "Lines", z: Array) -> Array:
        """The state on this mesh, from one on another."""
        c, far = other.space.split(z)
        return self.space.join(other.mesh.carried(other._without_echo(c, True), self.mesh), far)

    def _without_echo(self, c: Array, where: Array | bool) -> Array:
        """In those of these elements whose last terms are mostly that."""
        seen = self.space.at_its_nodes(c)
        parts = c[..., seen.shape[-1] :], seen[..., -2:]
        echo, last = (abs(constant(a)).max(-1, keepdims=True, initial=0) for a in parts)
        return self.model.xp.where(where & (echo > last), resize_last(seen, self.n + 1), c)

    def _arguments(
        self, when: Instants, z: Array, zt: Array, sampled: Array, diffusion: Array
    ) -> tuple[Jets, list[Array], list[Array]]:
        """What z stands for, and the arguments of the wall's function and of the equation."""
        model, fields = self.model, self.model.problem.fields
        both = model.xp.stack([z, zt])
        jets, far = self.space.state(both[..., :-fields]), both[..., -fields:]
        u = jets.u
        if model.drifts:
            u = with_far_field(join([u, np.zeros((1, *u.shape[-2:]), u.dtype)], 3), far)
        links = jets.links and (jets.links[0][0], jets.links[1][0])
        now, change = with_far_field(jets.wall, far)
        state = Jets(now + when.lag * change, u[0], jets.p[0], links, jets.spare[0])
        t = after_first(when.t, z.ndim - 1)
        data = model.problem.fold._replace(sides=1).join([join([diffusion, when.wall])], -1)
        at_wall = [self.mesh.edges[:1], state.wall, join([t[..., None], data])[..., None, :]]
        return state, at_wall, model.arguments(t, self.x, u[0], u[1, ..., 0, :], sampled)

    def at(self, when: Instants) -> Callable[[Array, Array], Array]:
        problem, xp, count = self.model.problem, self.model.xp, len(self.space.x)

        def residual(z: Array, zt: Array) -> Array:
            state, at_wall, inside = self._arguments(when, z, zt, self.sampled, self.diffusion)
            inner, far = problem.equation.values(*inside), zt[..., -problem.fields :]
            if self.model.drifts:  # where the equation overflows, the far field stays as it is
                far = xp.where(xp.isfinite(inner[..., -1, :]), inner[..., -1, :], far)
            rows = self.space.values(state, inner[..., :count, :], problem.wall.values(*at_wall))
            return join([rows, far])

        return residual

    def rough_factors(self, shifts: Array) -> None:
        return None

    def factor(self, when: Instants, z: Array, zt: Array, shifts: Array) -> ShiftedFactors:
        model, xp, space, problem = self.model, self.model.xp, self.space, self.model.problem
        batch, fields, count = z.shape[1:-1], problem.fields, len(space.x)
        members = 1 if model.shares_jacobian else math.prod(batch)

        def flat(a: Array, trailing: int) -> Array:
            own = a.shape[a.ndim - trailing :]
            return xp.broadcast_to(a, batch + own).reshape(math.prod(batch), *own)[:members]

        t, (wall, z, zt) = when.t, (flat(a[0], 1)[None] for a in (when.wall, z, zt))
        sampled, diffusion = constant((flat(self.sampled, 2), flat(self.diffusion, 1)))
        state, at_wall, inside = self._arguments(
            when._replace(wall=wall), z, zt, sampled, diffusion
        )
        by_u, by_ut = (a[0] for a in model.slopes(inside))
        shifts = shifts.reshape(-1, 1, 1, 1, 1, 1)
        shifted = by_u + shifts * np.eye(problem.order + 1, 1, dtype=t.dtype) * by_ut[..., None, :]
        of_wall = constant(problem.wall.linearize(*at_wall).by_u) * (1 + when.lag * shifts)
        rows = [Linearization(a, a, a[..., 0, :0].real) for a in (of_wall, shifted[:, :, :count])]
        # An increment need not be smooth where u is, so its slopes count as large as its values.
        c = space.split(z[0])[0]
        sizes = xp.broadcast_to(abs(c).max(-1, keepdims=True), c.shape)
        near = jacobian.factorize(space, sizes, state.p[0], rows[0], rows[1])
        far = shifts[..., 0, 0] * np.eye(fields, dtype=t.dtype)
        if model.drifts:
            far = xp.where(xp.isfinite(own := shifted[:, :, -1, :, 0]), own, far)
        far = _least_squares(far, model.rounding)

        def solve(b: Array) -> Array:
            rows = b.reshape(len(b), -1, b.shape[-1])
            limits = product(far, rows[..., -fields:, None])[..., 0]
            return join([near.solve(rows[..., :-fields]), limits]).reshape(b.shape)

        def mass(z: Array) -> Array:
            rows = z.reshape(-1, z.shape[-1])
            jets, still = (space.state(a[..., :-fields]) for a in (rows, 0 * rows))
            inner = (by_ut[:, :count] * jets.u[..., :1, :]).sum(-1)
            nothing = np.zeros((1, problem.num_conditions))
            far = product(by_ut[:, -1], rows[..., -fields:, None])[..., 0] * model.drifts
            return join([space.values(still, inner, nothing), np.nan_to_num(far)]).reshape(z.shape)

        return ShiftedFactors(solve, mass)

    def peaks(self, z: Array) -> Array:
        c, far = self.space.split(z)
        return join([peaks(c, self.model.problem.copies), abs(far)])

    def fields(self, z: Array) -> tuple[Array, Array]:
        c, far = self.space.split(z)
        # Each order magnifies an echo by n², so that far out even one of rounding would show.
        size, past_wall = abs(constant(c)).max(-1, keepdims=True), np.arange(c.shape[-3]) > 0
        is_faint = (size < FAINT * size.max(-3, keepdims=True)) & past_wall[:, None, None]
        c = self._without_echo(c, is_faint)
        return c[..., :: self.model.stride, :], far[..., :: self.model.stride]


def _least_squares(a: Array, rounding: float) -> Array:
    """The inverse of small matrices. It leaves alone a limit that the equation does not fix."""
    rows = or_one(abs(a).max(-1, keepdims=True))
    columns = or_one(abs(a / rows).max(-2, keepdims=True))
    a = a / rows / columns
    normal = product(a.conj().mT, a) + 16 * rounding * np.eye(a.shape[-1], dtype=rows.dtype)
    return product(linear.eliminator(normal), a.conj().mT) / columns.mT / rows.mT
