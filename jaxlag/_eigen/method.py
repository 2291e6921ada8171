"""How `eigensolve` solves on one mesh, and how it measures the error.

It solves at 1.5 times the degree n that it judges, and sees how much a state loses by going down
to n. A far finer quadrature and a count of the levels then look for what both degrees miss.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt.indicators import Indicators
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import FLOOR_ROUNDINGS, SAFETY, Verdict
from jaxlag._base.arrays import Array, namespace, product
from jaxlag._base.precision import epsilon
from jaxlag._eigen import barriers, basis, form, pencil
from jaxlag._eigen.basis import Layout
from jaxlag._eigen.coefficients import Coefficients
from jaxlag._eigen.form import Energies, Form, Quadrature
from jaxlag._eigen.lattice import Lattice, part
from jaxlag._eigen.pencil import InversePencil
from jaxlag._elements.mesh import Mesh

NEAR_ZERO = 1e-3
"""A level's error is relative to its size, or to this fraction of its kinetic energy if larger."""

SLOWEST = 5.0
"""The finer level's error is at most so many times its gain, if errors fall like 1/√n or faster."""

FURTHER = 0.8
"""The cheap test expects the gain of the last degrees again, this many times for each term."""

MARGIN = 0.02
"""Levels are counted up to this fraction of a state's kinetic energy above it. That is well above
the error of the count's finite elements."""

TABLE_ERROR = 16 * 2.0**-52
"""About the relative error of the weights of a long Gauss rule."""

VISIBLE = 1e-3
"""A state is positive where it first reaches this fraction of its peak."""


class States(NamedTuple):
    """The lowest states on a mesh, whose edges are distances from the wall."""

    mesh: Mesh
    terms: Coefficients
    """The coefficients at Gauss's nodes."""
    untamed: Array
    """Where those are the formulas' own values."""
    pencil: InversePencil
    rows: Array
    """The pencil's rows Lᵀu, for states of unit mass that start upwards."""


class JudgedStates(NamedTuple):
    """The states, and what was seen of each."""

    states: States
    layout: Layout
    forms: tuple[Form, Form]
    """On Gauss's nodes, and on the finer grid."""
    levels: Array
    shape_error: Array
    """The largest error of each function, relative to its peak."""
    trapped: Array
    """Whether the level lies below the continuum."""
    missed: Array
    """Whether there are more levels up to this one than were found."""


def finer(n: int) -> int:
    """The degree of the solve that judges degree n."""
    return n + max(n // 2, 2)


def layout_of(lattice: Lattice, pieces: int, n: int) -> Layout:
    """The unknowns. With pieces, the factor t^σ is what makes u vanish at the wall."""
    pinned = lattice.wall.mu is None and not pieces
    return basis.layout(lattice.operator.fold.sides, pieces, n, finer(n), pinned)


def form_on(lattice: Lattice, points: Quadrature, terms: Coefficients, wall: Any = None) -> Form:
    """The form with these terms, and the lattice's wall unless another is given."""
    start, x = lattice.operator.start, points.distance
    if points.mesh.pieces:  # c/x² overflows below the cut
        x = (start + x).astype(start.dtype).astype(x.dtype) - start
        x = x * (x > np.finfo(start.dtype).tiny ** 0.4)
    return form.build(points, terms, wall or lattice.wall, x)


def solve(
    lattice: Lattice, mesh: Mesh, n: int, k: int, tol: Array, *, below: Array, n_given: bool
) -> tuple[Verdict, JudgedStates]:
    """Find the k lowest states on a mesh, and judge them.

    `below` is an energy under all levels. If `n_given`, the user gets the states of degree n and
    not the finer ones, so the gap between the two counts as their error.
    """
    xp, layout = lattice.xp, layout_of(lattice, mesh.pieces, n)
    nodes, dense = form.grid(mesh, finer(n)), form.grid(mesh, finer(n), lattice.density)
    count, x = len(nodes.distance), dense.distance
    both = lattice(xp.concatenate([nodes.distance, x]))
    raw, between = part(both, slice(count)), part(both, slice(count, None))
    floors = barriers.floors(nodes, raw, k)
    terms = barriers.tamed(nodes, raw, floors)
    # So near the wall a formula may be 0/0, or x may be rounded onto it.
    lost = x < xp.maximum(
        lattice.valid[0], epsilon(lattice.operator.dtype) * abs(lattice.operator.start)
    )
    between = barriers.tamed(dense, between, floors, slack=2)
    between = Coefficients(
        *(a if a.shape[-1] == 1 else xp.where(lost & ~xp.isfinite(a), 0, a) for a in between)
    )
    forms = form_on(lattice, nodes, terms), form_on(lattice, dense, between)

    p, v, w = terms
    attraction = 4 * (xp.minimum(forms[0].wall, 0) ** 2 / (p * w)[0, 0])
    shift = (
        xp.fmax((v / w).min() - attraction, below)
        if lattice.operator.uniform and not mesh.pieces
        else below
    )
    found, rows = pencil.lowest(forms[0], layout, shift.astype(v.dtype), k)
    untamed = (v == raw.potential) & (nodes.distance <= lattice.valid[1])
    barred: Any = 0.0
    if mesh.pieces:
        local = layout.gather(product(rows, found.inverse))
        lengths = barriers.shut_out(dense, between, floors, found.levels[k - 1])
        barred = (lengths * barriers.pressure(nodes, forms[0], local)).sum(-2)
    states = States(mesh, terms, untamed, found, rows)
    return _judge(lattice, states, layout, forms, barred, tol, n_given)


def _judge(
    lattice: Lattice,
    states: States,
    layout: Layout,
    forms: tuple[Form, Form],
    barred: Array | float,
    tol: Array,
    n_given: bool,
) -> tuple[Verdict, JudgedStates]:
    xp, found, rounding = lattice.xp, states.pencil, epsilon(lattice.operator.dtype)
    local = layout.gather(product(states.rows, found.inverse))
    apart = local - layout.gather(found.coarsened(states.rows, layout))
    own, lost = forms[0].energies(local), forms[0].energies(apart)
    (levels, kinetic, size), mass = own.quotients(), own.mass.sum(-1, keepdims=True)
    floor, level = (FLOOR_ROUNDINGS * rounding + TABLE_ERROR) * size, levels[:, None]
    gain = abs(lost.total - level * lost.mass) / mass * _slowness(lattice, states.mesh)
    dense, ripple = forms[1].checked(local, levels)
    unseen = abs(dense.total - own.total - level * (dense.mass - own.mass)) / mass
    unseen = unseen + ripple / mass
    unseen = xp.maximum(unseen - 4 * FLOOR_ROUNDINGS * rounding * own.size / mass, 0)
    unseen = unseen + barred / mass
    scale, shares_of_level = xp.maximum(abs(levels), NEAR_ZERO * kinetic), gain + SAFETY * unseen
    error = (shares_of_level.sum(-1) + floor) / scale

    u = forms[1].values(local)
    peak = abs(u).max((-1, -2))[:, None]
    gap = SAFETY * abs(forms[1].values(apart)).max((-1, -2))[:, None] / peak
    tails = forms[0].roughness(local) / peak
    rough = xp.minimum(gap, xp.maximum(tails - 300 * rounding, 0)) + unseen / kinetic[:, None]
    shape_error = xp.maximum(rough.max(-1), gap[:, 0] * n_given)
    itself = np.diag(np.full(len(levels) + 1, np.inf))[:-1, : layout.size].astype(level.dtype)
    others = abs(found.levels[: len(levels) + 1] - level) + itself
    mixing = xp.minimum((floor + unseen.sum(-1) + kinetic * shape_error**2) / others.min(-1), 2)

    trapped = levels + error * scale < lattice.limit
    missed = _missed(lattice, states.mesh, found.levels, levels, kinetic, trapped & (error <= tol))
    error, shape_error = (
        xp.where((missed | ~trapped) & ~xp.isnan(e), np.inf, e)
        for e in (error, shape_error + mixing)
    )
    shares = xp.nan_to_num(xp.maximum(shares_of_level / scale[:, None], rough), nan=1)
    seen = Indicators(shares, forms[0].upper(local))
    verdict = Verdict(error, tol, floor / scale, np.array(False), seen, rough.max(-1))
    states = states._replace(rows=states.rows * _signs(u) / xp.sqrt(mass))
    return verdict, JudgedStates(states, layout, forms, levels, shape_error, trapped, missed)


def screen(lattice: Lattice, found: JudgedStates) -> Screen:
    """The cheap test. Each further degree may gain as much as the last did, unless that falls.

    A state is orthogonal to those below it, and so is no safer than they are.
    """
    (_, _, _, solved, rows), layout, xp = found.states, found.layout, lattice.xp
    sides, elements, terms = layout.unknowns.shape

    def energies(part: slice) -> Energies:
        return found.forms[0].energies(layout.gather(product(rows[:, part], solved.inverse[part])))

    def gain_of(part: slice) -> Array:
        lost = energies(part)
        return abs(lost.total - found.levels[:, None] * lost.mass).sum(-1)

    two_degrees = 2 * sides * elements
    last = gain_of(slice(-two_degrees, None))
    before = gain_of(slice(-2 * two_degrees, -two_degrees))
    gain = FURTHER * terms * last * xp.sqrt(xp.where(last < before, last / before, 1))
    error = gain / xp.maximum(abs(found.levels), NEAR_ZERO * energies(slice(None)).quotients()[1])
    error = xp.maximum.accumulate(xp.where(found.levels < lattice.limit, error, np.inf))
    return Screen(error, np.ones(error.shape, error.dtype))


def _slowness(lattice: Lattice, mesh: Mesh) -> Any:
    if mesh.pieces:
        return SLOWEST
    return lattice.xp.maximum(SAFETY / abs(1.5**lattice.wall.rate - 1), SLOWEST)


def _missed(
    lattice: Lattice, mesh: Mesh, spectrum: Array, levels: Array, kinetic: Array, good: Array
) -> Array:
    """For each level, whether the lattice counts more up to it than were found.

    One count, at the highest level that is otherwise good, most often settles all of them.
    """
    xp = lattice.xp
    if xp is np and not good.any():
        return good
    if mesh.pieces:
        lattice = lattice.with_pieces(mesh)
    margin = xp.minimum(MARGIN * kinetic, (lattice.limit - levels) / 3)

    def lacks(index: Any) -> Array:
        counted = levels[index] + margin[index]
        return lattice.count(xp.asarray(counted)) > (spectrum < counted + margin[index]).sum()

    any_missed = good.any() & lacks(len(good) - 1 - good[::-1].argmax())
    if xp is not np or not any_missed:
        return good & any_missed
    return np.logical_or.accumulate([own and lacks(i) for i, own in enumerate(good)])


def _signs(u: Array) -> Array:
    xp = namespace(u)
    u = u[:, 0] if u.shape[1] == 1 else xp.concatenate([u[:, 1, ::-1], u[:, 0]], -1)
    first = (abs(u) > VISIBLE * abs(u).max(-1, keepdims=True)).argmax(-1)
    return xp.sign(xp.take_along_axis(u, first[:, None], -1))
