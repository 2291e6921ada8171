"""Where a user's function jumps or kinks, and how its parameters move those places.

Both come from the function's own switches. A switch that flips makes a *break of order 1* if the
function jumps there, and one of order k if its (k − 1)th derivative in the parameters does. A k-th
derivative of a solution is right only if each such break lies on an edge that moves with it.

The same code runs under `jit`, and in NumPy where the values are known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, is_traced, namespace
from jaxlag._base.devices import concretely
from jaxlag._base.loops import while_loop
from jaxlag._base.precision import epsilon
from jaxlag._base.programs import Program, compiled
from jaxlag._base.pytree import PyTree, changed, unchecked
from jaxlag._base.roots import separate_roots
from jaxlag._base.tracing import constant, nth_derivative, peek
from jaxlag._reader import switches
from jaxlag._reader.switches import BLOCK, Reading

SIDES = np.array([-16.0, -1.0, 1.0, 16.0])
"""Where a function is read about a place, in gaps. A jump is as large across both pairs."""

SECANT_STEPS = 16
"""A level that is smooth needs about half of these to give its zero."""

HUGE = 1e30
"""What stands for the infinite height of a hard wall."""


def gap(x: Array) -> Array:
    """A distance that clears the rounding of a level, but over which little else changes."""
    return epsilon(x.dtype) ** 0.75 * abs(x)


class Switched(PyTree):
    """A function of 1-D points, with its switches.

    One that uses NumPy on the points has to be traced again at each block of them, by `retrace`.
    """

    _children = ("program",)
    _static = ("moving", "retrace")
    program: Program
    moving: tuple[bool, ...]
    """Which of the program's constants may be differentiated."""
    retrace: Callable[[Array], Program] | None

    @property
    def dtype(self) -> np.dtype:
        """The precision of the points."""
        return self.program.inputs[0].dtype

    def sources(self, order: int) -> np.ndarray:
        """For each row of switches that can make a break of this order, the constants moving it."""
        can_jump, sources = switches.layout(self.program)
        return sources & np.array(self.moving, bool) & (can_jump | (order > 1))[:, None]

    def frozen(self) -> "Switched":
        """The same with constant leaves, which are concrete under a plain `grad`."""
        return changed(self, program=self.program.peek())

    def __call__(self, x: Array, order: int = 0) -> Reading:
        """A reading at points of any shape, or its derivative along one mix of the parameters."""
        xp, flat = namespace(x), x.reshape(-1).astype(self.dtype)
        blocks = xp.pad(flat, (0, -len(flat) % BLOCK), "edge").reshape(-1, BLOCK)
        if xp is np:
            each = [self._on_host(block, order) for block in blocks]
            found = jax.tree.map(lambda *rows: np.concatenate(rows, -1), *each)
        else:
            found = jax.lax.map(lambda x: _read(self.program, x, self.moving, order), blocks)
            found = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(a.shape[1], blocks.size), found)
        return jax.tree.map(lambda a: a[:, : len(flat)].reshape(len(a), *x.shape), found)

    def _on_host(self, x: Array, order: int) -> Reading:
        program = self.retrace(x).peek() if self.retrace else self.program
        return peek(concretely(lambda: _read(program, x, moving=self.moving, order=order)))


def switched(function: Callable[[Array], Array], x: Array) -> Switched:
    """Trace a function, at the `BLOCK` concrete points x if it takes no others."""

    def at(points: Array) -> Program:
        return Program.stage(lambda _: function(points), points)

    try:
        program, retrace = Program.stage(function, x), None
    except Exception:  # NumPy, SciPy and pandas each fail on traced points in ways of their own
        program, retrace = at(x), at
    moving = tuple(is_traced(a) and jnp.issubdtype(a.dtype, jnp.inexact) for a in program.constants)
    return unchecked(Switched, program=program, moving=moving, retrace=retrace)


def mixture(a: Array) -> Array:
    """Weights of the shape of a, among which no simple relation holds."""
    angles = np.arange(1, a.size + 1).reshape(a.shape)
    weights = 1.5 + (np.exp(1j * angles) if a.dtype.kind == "c" else np.cos(angles))
    return weights.astype(a.dtype)


@compiled("moving", "order")
def _read(program: Program, x: Array, moving: tuple[bool, ...], order: int) -> Reading:
    each = enumerate(zip(program.constants, moving, strict=True))
    moves = [mixture(a) * float(np.cos(i)) if flag else None for i, (a, flag) in each]
    along = nth_derivative(lambda t: switches.read(program.moved(moves, t), x), order)
    return along(jnp.zeros((), x.dtype))


def _jumps(values: Array, size: Array) -> Array:
    """Whether rows that were read at `SIDES`, along their second axis, jump between those."""
    values = namespace(values).nan_to_num(values, nan=np.nan, posinf=HUGE, neginf=-HUGE)
    near, wide = abs(values[:, 2] - values[:, 1]), abs(values[:, 3] - values[:, 0])
    return (near > epsilon(near.dtype) ** 0.5 * size) & (near > wide / 2)


class Breaks(NamedTuple):
    """A block of flips: the row of each switch, its place, and whether it is a moving break."""

    rows: Array
    places: Array
    found: Array


class _Bracket(NamedTuple):
    ends: Array
    states: Array
    levels: Array
    leftwards: Array
    """Whether the last cut kept the left part."""
    steps: Array


class Flips:
    """The cells between increasing points x in which a moving switch flips.

    Only the switches that can make a break of this `order` count, and only the `open` cells.
    """

    def __init__(self, read: Switched, x: Array, order: int, open: Array) -> None:
        self.read, self.x, self.order, self.xp = read, x, order, namespace(x)
        _, self.states, self.levels = read(x)
        flips = (
            (abs(self.xp.diff(self.states)) > 0) & read.sources(order).any(-1, keepdims=True) & open
        )
        self.totals = self.xp.cumsum(flips.reshape(-1))
        self.count = self.totals[-1]

    def block(self, first: Array | int) -> Breaks:
        """Locate and examine the `BLOCK` flips from this one on."""
        xp, x, ranks = self.xp, self.x, first + np.arange(BLOCK)
        index = xp.searchsorted(self.totals, xp.minimum(ranks + 1, self.count))
        rows, cells = xp.divmod(index, len(x) - 1)
        ends = xp.stack([x[cells], x[cells + 1]])
        places = self._locate(rows, cells + np.arange(2)[:, None])
        beside = places + SIDES.astype(x.dtype)[:, None] * gap(abs(ends).max(0))
        points, own = xp.concatenate([beside, ends]), (rows, slice(None), np.arange(BLOCK))
        values = self.read(points, self.order - 1).values
        size = xp.nan_to_num(abs(values), posinf=0).max(1)
        # A level may depend on the parameters and keep its zero in place, as w·x does.
        drifts = abs(self.read(points, 1).levels[own])
        stays = drifts[:, 2] <= epsilon(x.dtype) ** 0.5 * drifts[:, 4:].max(-1)
        stays &= ~xp.isnan(self.levels[rows, cells])  # an unknown level has no drift
        return Breaks(rows, places, (ranks < self.count) & _jumps(values, size).any(0) & ~stays)

    def _locate(self, rows: Array, cells: Array) -> Array:
        """The first point past each flip. It keeps the part over which the state changes more.

        It cuts at a zero of the level by the Illinois rule, and in half if that is slow or there
        is none. No edge is made of the result, so it stops within a `gap` of the flip.
        """
        xp, own, limits = self.xp, (rows, np.arange(BLOCK)), np.finfo(self.x.dtype)

        def close(ends: Array) -> Array:
            return gap(ends[1]) / 4

        def goes_on(search: _Bracket) -> Array:
            wide = search.ends[1] - search.ends[0] > close(search.ends)
            return wide.any() & (search.steps < SECANT_STEPS + limits.nmant + 2)

        def cut(search: _Bracket) -> _Bracket:
            ends, states, levels, last, steps = search
            crosses = (levels[0] * levels[1] <= 0) & (levels[0] != levels[1])
            share = levels[0] / xp.where(crosses, levels[0] - levels[1], 1)
            share = xp.where(crosses & xp.isfinite(share) & (steps < SECANT_STEPS), share, 0.5)
            width = ends[1] - ends[0]
            least = xp.minimum(close(ends), width) / 2
            middle = ends[0] + xp.clip(share * width, least, width - least)
            reading = self.read(middle)
            state, level = reading.states[own], reading.levels[own]
            leftwards = abs(state - states[0]) >= abs(state - states[1])
            replaced = xp.stack([~leftwards, leftwards])
            ends, states = xp.where(replaced, middle, ends), xp.where(replaced, state, states)
            levels = xp.where(replaced, level, xp.where(leftwards == last, levels / 2, levels))
            return _Bracket(ends, states, levels, leftwards, steps + 1)

        first = self.x[cells], self.states[rows, cells], self.levels[rows, cells]
        start = _Bracket(*first, xp.zeros(BLOCK, bool), xp.asarray(0))
        return while_loop(goes_on, cut, start).ends[1]


class Followed(NamedTuple):
    """Increasing edges, and for each whether it follows all the jumps, and all the kinks, on it."""

    edges: Array
    jumps: Array
    kinks: Array

    def around(self) -> Array:
        """The ends of a narrow cell about each edge."""
        return namespace(self).concatenate([self.edges + way * gap(self.edges) for way in (-1, 1)])

    def covers(self, x: Array, order: int) -> Array:
        """Which points lie on an edge that follows the breaks of this order."""
        xp, followed = namespace(self, x), self.jumps if order == 1 else self.kinks
        if not len(self.edges):
            return xp.zeros(x.shape, bool)
        edges, followed = xp.asarray(self.edges), xp.asarray(followed)
        last = xp.maximum(xp.searchsorted(edges - gap(edges), x) - 1, 0)
        return followed[last] & (abs(x - edges[last]) <= gap(edges[last]))


def unfollowed(edges: Array) -> Followed:
    """Edges that follow nothing."""
    return Followed(peek(edges), *np.zeros((2, len(edges)), bool))


def follow(read: Switched, edges: Array) -> tuple[Array, Followed]:
    """The edges, of which each that lies on a flip has the derivatives of that flip's place.

    So it moves with a moving jump, and stays with one that stays, whatever it was given as.
    """
    rows, known = len(switches.layout(read.program).can_jump), peek(edges)
    if read.retrace or not (len(edges) and rows and (is_traced(edges) or read.sources(2).any())):
        return edges, unfollowed(edges)
    frozen = read.frozen()
    if is_traced(frozen, known):
        known = jnp.asarray(known)
    row, followed = _leaders(frozen, known)
    if not is_traced(row):
        moves = np.take(read.sources(2).any(-1), row) | is_traced(edges)
        if not (moves & (row >= 0)).any():
            return edges, followed
    return _roots(read, jnp.asarray(edges), row), followed


def _leaders(read: Switched, edges: Array) -> tuple[Array, Followed]:
    """For each edge the row of the switch that it is to follow, or −1."""
    xp, can_jump = namespace(edges), switches.layout(read.program).can_jump[:, None]
    _, states, levels = read(edges + SIDES.astype(edges.dtype)[:, None] * gap(edges))
    # A switch whose own level jumps only repeats an earlier one.
    smooth = xp.isfinite(levels).all(1) & ~_jumps(levels, 0 * edges)
    flips = (abs(states[:, 2] - states[:, 1]) > 0) & smooth
    row, any_flips = (flips * (1 + can_jump)).argmax(0), flips.any(0)
    speeds = read(edges + gap(edges), 1).levels * gap(edges) / (levels[:, 3] - levels[:, 0])
    leading = speeds[row, np.arange(len(edges))]
    # A difference over so small a gap has about a quarter of the digits.
    differs = flips & ~(abs(speeds - leading) <= epsilon(edges.dtype) ** 0.2 * abs(leading))
    followed = Followed(
        edges, any_flips & ~(differs & can_jump).any(0), any_flips & ~differs.any(0)
    )
    return xp.where(any_flips, row, -1), followed


@compiled()
def _roots(read: Switched, edges: Array, rows: Array) -> Array:
    known, leads = constant(edges), rows >= 0
    # The others are read where a leader is, since the function may overflow at their own places.
    spare = known[leads.argmax()]

    def level(x: Array) -> Array:
        points = jnp.where(leads, x, spare)
        levels = read(points + constant(gap(points))).levels[rows, np.arange(len(rows))]
        return jnp.where(leads, levels, x - edges)

    return separate_roots(level, known)
