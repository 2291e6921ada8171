"""A derivative in the place of a jump is right, or NaN with a warning. It is never a silent 0.

JAX differentiates a function at its sample points, and so misses a jump that moves between them.
An entry point puts an edge on each such jump where it can, and has its edges follow them. Any that
is left then spoils the derivatives in whatever moves it. Kinks do the same to second derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxlag._base.arrays import Array, DType, is_traced, join, namespace, relaxed
from jaxlag._base.loops import while_loop
from jaxlag._base.precision import epsilon
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, is_transforming, peek
from jaxlag._base.warning import warn
from jaxlag._functions import part_sum
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.samples import Samples
from jaxlag._functions.spoiling import map_numbers, spoil_tangent
from jaxlag._functions.whole_line import sides
from jaxlag._reader import breaks, forcing
from jaxlag._reader.breaks import Flips, Followed, Switched
from jaxlag._reader.folding import Fold
from jaxlag._reader.switches import BLOCK

_Result = TypeVar("_Result")

PASS_BREAKPOINTS = (
    "pass its place in breakpoints. If it is there already, another jump coincides with it, or on "
    "the whole line with its mirror image or with 0: move them apart"
)
SMOOTH_IT = "smooth it, as with jnp.tanh"
USE_SOLVE = f"{SMOOTH_IT}, or use jl.solve or jl.approximate, which follow it"
USE_JAX = "write the functions with jax.numpy alone, so that a breakpoint can follow it"


class Complaint(NamedTuple):
    """What a warning says: the entry point, the remedy, and the function's variable."""

    caller: str
    remedy: str = PASS_BREAKPOINTS
    variable: str = "x"

    def message(self, order: int, place: Array) -> str:
        """For a break of this order."""
        what = "gradient" if order == 1 else f"derivative of order {order}"
        kind = "jump" if order == 1 else "kink"
        return (
            f"The {what} of {self.caller} is NaN where it moves the {kind} at "
            f"{self.variable}={place:.6g}: {self.remedy}."
        )


class MovingBreaks:
    """The breaks of some functions of the folded x. It is idle outside JAX's transformations."""

    def __init__(
        self, complaint: Complaint, functions: Sequence[Callable[[Array], Array]], dtype: DType
    ) -> None:
        self.complaint = complaint
        self.followed = breaks.unfollowed(np.zeros(0, dtype))

        def together(x: Array) -> Array:
            return jnp.concatenate([jnp.reshape(f(x), (-1, len(x))) for f in functions])

        self.read: Switched | None = None
        if not (functions and is_transforming()):
            return
        try:
            self.read = breaks.switched(together, np.geomspace(1e-6, 1e6, BLOCK).astype(dtype))
        except jax.errors.JAXTypeError:
            warn(
                f"{complaint.caller} cannot check its gradient, as the function uses Python or "
                "NumPy on a value that is being differentiated: use jax.numpy and jnp.where."
            )

    def follow(self, edges: Array) -> Array:
        """Increasing breakpoints, as functions of all that moves the breaks on them."""
        if self.read:
            edges, self.followed = breaks.follow(self.read, edges)
        return edges

    def follow_mesh(self, edges: Array) -> Array:
        """`follow` for edges that begin with the wall."""
        moved = self.follow(edges[1:])
        return join([edges[:1], moved]) if is_traced(moved) else edges

    def guard(self, result: _Result, x: Array | None = None) -> _Result:
        """The result, with NaN derivatives in all that moves a break which no edge follows.

        It looks between the points x, or else wherever the result's functions live.
        """
        if not self.read or not (sources := self.read.sources(2).any(0)).any():
            return result
        pairs = zip(self.read.program.constants, sources.flat, strict=True)
        totals = [(a * breaks.mixture(a)).sum().real for a, moves in pairs if moves]
        x = _where_it_lives(getattr(result, "functions", result)) if x is None else x
        scene = _Scene(self.read.frozen(), peek(x), self.followed)
        zero = _watch(self.complaint, 1, scene, totals)
        return map_numbers(lambda a, _: a + (zero * breaks.mixture(a)).astype(a.dtype), result)


@relaxed
def guard_samples(caller: str, name: str, f: Any, x: Array, values: Array) -> Array:
    """`guard` for the values of f at increasing points x, where nothing can follow a break."""
    if isinstance(f, Expansion | Samples) or not callable(f):
        return values
    read = functools.partial(forcing.sample_raw, f, name=name)
    moving = MovingBreaks(Complaint(caller, USE_SOLVE), [read], x.dtype)
    beside_wall = x[:1] * epsilon(x.dtype)
    return moving.guard(_Values(values), join([beside_wall, x])).values


class _Values(NamedTuple):
    values: Array


def functions_among(named: dict[str, Any]) -> dict[str, Any]:
    """Those of a user's arguments that are functions.

    `Samples` are left out: their knots are edges, or are integrated over exactly.
    """
    return {name: f for name, f in named.items() if callable(f) and not isinstance(f, Samples)}


def on_each_side(named: dict[str, Any], fold: Fold) -> list[Callable[[Array], Array]]:
    """The `functions_among` a user's arguments, as functions of the folded x."""

    def read(name: str, way: float, x: Array) -> Array:
        return forcing.sample_raw(named[name], way * x, name)

    names = functions_among(named)
    return [functools.partial(read, name, way) for name in names for way in fold.slopes]


def _where_it_lives(u: Any) -> Array:
    """Points that resolve a solution in the folded x, for as long as it is above its tolerance.

    A loose one counts as half the digits, or a jump in a small part of u would go unseen.
    """
    halves = sides(peek(u))
    x = part_sum.landmarks(halves[0])
    xp, wall = namespace(x, halves), halves[0].start
    sizes = xp.stack([abs(part_sum.excess(half, x)) for half in halves])
    sizes = xp.nan_to_num(sizes, posinf=0)
    share = xp.minimum(halves[0].tol, epsilon(x.dtype) ** 0.5)
    alive = (sizes >= share * sizes.max((0, -1), keepdims=True)).reshape(-1, len(x)).any(0)
    last = xp.where(x > xp.where(alive, x, wall).max(), x, x.max()).min()
    # A formula may be singular at a wall, but the whole line goes on past its fold.
    inset = breaks.gap(abs(wall) + (xp.where(x > wall, x, np.inf).min() - wall))
    first = wall + inset if len(halves) == 1 else wall - inset
    return xp.where(x > wall, xp.minimum(x, last), first)


class _Scene(NamedTuple):
    read: Switched
    x: Array
    followed: Followed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watch(complaint: Complaint, order: int, scene: _Scene, totals: list[Array]) -> Array:
    """Zero. Its derivative in each total is NaN if that moves a break of this order.

    So nothing is looked for, or compiled, until a derivative of that order is taken.
    """
    return jnp.zeros((), scene.read.dtype)


@functools.partial(_watch.defjvp, symbolic_zeros=True)
@relaxed
def _watch_jvp(complaint: Complaint, order: int, primals: Any, tangents: Any) -> Any:
    scene, totals = primals
    zero = _watch(complaint, order, scene, totals)
    changes = {i: a for i, a in enumerate(tangents[1]) if not isinstance(a, SymbolicZero)}
    sources = scene.read.sources(order)[:, scene.read.sources(2).any(0)][:, list(changes)]
    spoilt: Array = np.zeros(len(changes), bool)
    if sources.any():
        spoilt = _examine(complaint, order, peek(scene), sources)
    following = _watch(complaint, order + 1, scene, totals)
    terms = (
        following * change + spoil_tangent(change, bad) * bad
        for change, bad in zip(changes.values(), spoilt, strict=True)
    )
    return zero, sum(terms, 0 * constant(zero)).astype(zero.dtype)


def _examine(complaint: Complaint, order: int, scene: _Scene, sources: np.ndarray) -> Array:
    """For each column of `sources`, whether it moves a break that no edge follows."""
    read, x, followed = scene
    xp = jnp if is_traced(scene) else np
    if read.retrace and xp is jnp:  # it cannot be read again, so any flip may be a jump
        states = changed(read, retrace=None)(jnp.zeros(BLOCK, read.dtype)).states
        return ((abs(jnp.diff(states)) > 0).any(-1)[:, None] & sources).any(0)
    x = xp.sort(xp.concatenate([x, followed.around()]).astype(read.dtype))
    open_cells = ~followed.covers((x[1:] + x[:-1]) / 2, order) & sources.any(-1, keepdims=True)
    flips = Flips(read, x, order, open_cells)

    def examine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, spoilt, place = state
        rows, places, found = flips.block(first)
        moved = (found[:, None] & xp.asarray(sources)[rows]).any(0)
        return (
            first + BLOCK,
            spoilt | moved,
            xp.minimum(place, xp.where(found, places, np.inf).min()),
        )

    start = 0 * flips.count, xp.zeros(sources.shape[1], bool), xp.full((), np.inf, x.dtype)
    _, spoilt, place = while_loop(lambda state: state[0] < flips.count, examine, start)
    if xp is np and spoilt.any():
        complaint = complaint._replace(remedy=USE_JAX) if read.retrace else complaint
        warn(complaint.message(order, place))
    return spoilt
