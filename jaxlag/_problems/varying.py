"""A `Transport` at the Gauss nodes with its wall condition, and whether that has one solution."""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, Shape, is_traced, matmul, namespace, relaxed, resize_last
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant, peek
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition
from jaxlag._problems.problem import require_conditions
from jaxlag._problems.transport import NAMES, NOT_POSITIVE
from jaxlag._reader import forcing
from jaxlag._spectral import quadrature

VANISHES = 0.05
"""A diffusion vanishes at the wall if it is below this share of its value at the first node there,
and doubles from that node to the second."""


class Varying(NamedTuple):
    """The coefficients, each a constant or its values at the nodes x, and the wall condition."""

    diffusion: Array
    drift: Array
    reaction: Array
    x: Array
    bc: Condition

    @property
    def r(self) -> int:
        """Half the order."""
        return 1

    @property
    def coefficients(self) -> list[Array]:
        """a, b and c, each with a last axis that runs over the nodes."""
        return [namespace(self).broadcast_to(a, a.shape[:-1] + self.x.shape) for a in self[:3]]

    @property
    def wall_diffusion(self) -> Array:
        """a(0), from the polynomial through the nodes, so that an array has one too."""
        if self.diffusion.shape[-1:] != self.x.shape:
            return self.diffusion.reshape(self.diffusion.shape[:-1])
        return matmul(self.diffusion, quadrature.wall_weights(len(self.x), self.x.dtype))

    @property
    def wall_diffusion_error(self) -> Array:
        """About the error in that, from how much it depends on the far half of the nodes."""
        weights = quadrature.nearer_wall_weights(len(self.x), self.x.dtype)
        return 2 * abs(self.wall_diffusion - matmul(self.coefficients[0], weights))

    @property
    def wall(self) -> tuple[Array, Array]:
        """p and q in the condition p u(0) + q u′(0) = d."""
        row = resize_last(conditions.rows(self.bc), 2)[..., 0, :]
        return row[..., 0], row[..., 1]

    @property
    def form_shape(self) -> Shape:
        """The batch shape of everything but the right-hand sides."""
        return np.broadcast_shapes(conditions.shapes(self.bc)[0], *(a.shape[:-1] for a in self[:3]))

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return np.broadcast_shapes(self.form_shape, conditions.shapes(self.bc)[1])


class _Fault(NamedTuple):
    """Where a problem is ill posed, with a last axis that runs over the nodes or has length 1."""

    where: Array
    complaint: str


@relaxed
def require_well_posed(problem: Varying, start: float) -> None:
    """Raise unless the problem has one solution, as far as its concrete values can tell.

    Its x are distances from a wall at `start`.
    """
    require_conditions(problem.bc, 1)
    shapes = {name: a.shape[:-1] for name, a in zip(NAMES, problem[:3], strict=True)}
    checks.batch_shape(**shapes, bc=np.broadcast_shapes(*conditions.shapes(problem.bc)))
    if is_traced(problem[:4], conditions.form(problem.bc)):
        return
    bc = conditions.without_data(problem.bc) if is_traced(problem.bc) else problem.bc
    known = peek(problem._replace(bc=bc))
    for name, values in zip(NAMES, known.coefficients, strict=True):
        remedy = "make it finite at every node, in a form that does not overflow"
        forcing.require_finite(name, values, start + known.x, remedy=remedy)
    for where, complaint in _faults(known):
        if where.any():
            *member, node = index = np.argwhere(where)[0].tolist()
            values = (np.broadcast_to(a, (*known.shape, len(known.x))) for a in known[:3])
            a, _, c = (v[(0,) * (v.ndim - len(index)) + tuple(index)] for v in values)
            place = f"x={start + known.x[node]:.6g}" + forcing.in_member(member)
            who = f" (batch member {member})" if member else ""
            raise ValueError(complaint.format(a=a, c=c, place=place, bc=f"{problem.bc!r}{who}"))


def is_well_posed(problem: Varying) -> Array:
    """The checks of `require_well_posed`, and that the coefficients are finite, as a mask."""
    xp, problem = namespace(problem), constant(problem)
    sound = [xp.isfinite(a).all(-1) for a in problem.coefficients]
    return functools.reduce(operator.and_, sound + [~f.where.any(-1) for f in _faults(problem)])


def _faults(problem: Varying) -> Iterator[_Fault]:
    xp, (a, b, c), x = namespace(problem), problem.coefficients, problem.x
    (p, q), size = problem.wall, abs(a)
    least = xp.where(size > 0, size, np.inf).min(-1, keepdims=True)
    underflown = (a == 0) & (least < epsilon(x.dtype) * size.max(-1, keepdims=True))
    yield _Fault(
        (a.real <= 0) & (a.imag == 0) & ~underflown,
        f"diffusion={{a:.6g}} at {{place}} {NOT_POSITIVE}.",
    )
    yield _Fault(
        ((p == 0) & (q == 0))[..., None],
        "bc={bc} involves neither u(0) nor u'(0): pass a matrix that is not zero.",
    )
    regular = (p == 0) & (conditions.data(problem.bc)[..., 0] == 0)
    first, second = size[..., 0], size[..., 1]
    vanishes = (abs(problem.wall_diffusion) < VANISHES * first) & (second > 2 * first)
    yield _Fault(
        (vanishes & ~regular)[..., None],
        "bc={bc} cannot be met, as the diffusion vanishes at the wall ({a:.3g} at {place}): pass "
        "jl.Neumann(0) for the regular solution. If it is only small there, raise n or beta.",
    )
    # A constant solves the equation, and counts as a solution unless the others decay instead.
    middle = len(x) // 2
    spreads = size[..., -1] * x[middle] > 1.1 * size[..., middle] * x[-1]
    yield _Fault(
        ((p == 0) & (b == 0).all(-1) & (c == 0).all(-1) & ~spreads)[..., None],
        "reaction=0 with bc={bc} leaves u free to shift by a constant: pass a reaction > 0, or a "
        "condition on u(0).",
    )
    far = np.arange(len(x)) >= 3 * len(x) // 4
    drift, rate = b * x / a, c * x * x / a
    waves = drift * drift + 4 * rate
    waves = (waves.real < -1) & (waves.imag == 0) & (drift.real >= -2)
    yield _Fault(
        far & (waves | ~far).all(-1, keepdims=True),
        "reaction={c:.6g} at {place} stays negative, so u oscillates for ever and does not decay: "
        "pass a reaction that is >= 0 far out, or add an imaginary part to damp it.",
    )
