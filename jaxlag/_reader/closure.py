"""The derivatives of a user's function in the differentiated values that it closes over.

In reverse mode the direction that the user will ask for is not known yet. So each value gets a
direction of its own, and where there are too many they share directions at random.
"""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, is_traced
from jaxlag._base.devices import concretely
from jaxlag._base.precision import widen
from jaxlag._base.programs import Program
from jaxlag._base.tracing import SMOOTH, differentiation_depth, in_blocks, nth_derivative, peek

MOST_DIRECTIONS = 8
"""Each costs about as much as one more member of a batch."""


def directions(values: list[Array], most: int = MOST_DIRECTIONS) -> list[Array | None]:
    """The change in each traced value, with a first axis over directions. None for the others.

    A value moves by about its own size, or by 1 if that is more, since it may be an amplitude
    that is 0 or nearly so. The same array moves the same way wherever it is listed. For higher
    derivatives the last direction is the sum of the others, along which the mixed ones show.

    A solution that a function uses only scales. A random change of its coefficients would be far
    rougher than the true one, which was checked where it was solved for.
    """
    traced = {id(a): peek(a) for a in values if is_traced(a)}
    count = min(most, sum(a.size for a in traced.values()))
    mixed = count > 1 and differentiation_depth(values) > 1
    random, first, moves = np.random.default_rng(0), 0, {}
    for key, a in traced.items():
        weights = random.uniform(0.5, 1, a.size) * random.choice([-1, 1], a.size)
        if a.dtype.kind == "c":
            weights = weights * np.exp(1j * random.uniform(0, np.pi, a.size))
        own = (first + np.arange(a.size)) % max(count, 1) == np.arange(count)[:, None]
        own = np.vstack([own, own.any(0)]) if mixed else own
        move = own * weights * np.maximum(abs(np.nan_to_num(a, posinf=0, neginf=0)).ravel(), 1)
        if key in SMOOTH and a.size:
            move = own[:, :1] * np.nan_to_num(a).ravel()
        moves[key], first = move.reshape(len(own), *a.shape).astype(a.dtype), first + a.size
    return [moves.get(id(a)) for a in values]


def orders(values: list[Array]) -> range:
    """The orders of the derivatives that are being taken of these values."""
    return range(1, 1 + max(differentiation_depth(values), 1))


def slopes(function: Callable[[], Array]) -> Array | None:
    """The derivatives of one whole array, if it has any, along each direction to each order."""
    program = Program.stage(function)
    moves, frozen = directions(program.constants), program.peek()
    if all(a is None for a in moves):
        return None
    taken = orders(program.constants)
    along = jax.jit(partial(_along, taken=taken))
    return widen(np.asarray(concretely(lambda: along(frozen, moves))))


def _along(program: Program, moves: list[Array | None], taken: Iterable[int]) -> Array:
    def derivative(order: int, moves: list[Array | None]) -> Array:
        return nth_derivative(lambda t: program.moved(moves, t).run(), order)(jnp.zeros(()))

    return jnp.concatenate([jax.vmap(partial(derivative, order))(moves) for order in taken])


class Closure:
    """A function of 1-D points, whose values under a plain `grad` are known.

    It is traced at concrete points, so it may use NumPy on them.

    Attributes:
        count: The number of directions, which is 0 if nothing in it is differentiated.
        orders: The orders of the derivatives that are being taken.
    """

    def __init__(self, function: Callable[[Array], Array], x: Array, most: int) -> None:
        self.function, self.block = function, len(x)
        self.dtype: DType = x.dtype
        constants = self._trace(x).constants
        self.moves = [a for a in directions(constants, most) if a is not None]
        self.count = len(self.moves[0]) if self.moves else 0
        self.orders = orders(constants)

    def slopes(self, x: Array, order: int | None = None) -> Array:
        """The derivatives at x of this order, or of each in turn, along a first axis.

        One that is not finite is 0.
        """

        def read(x: Array) -> Array:
            program, each = self._trace(x), iter(self.moves)
            moves = [next(each) if is_traced(a) else None for a in program.constants]
            frozen = program.peek()
            return concretely(lambda: _along(frozen, moves, [order] if order else self.orders))

        return np.nan_to_num(in_blocks(read, self.block, x.astype(self.dtype)), posinf=0, neginf=0)

    def _trace(self, x: Array) -> Program:
        return Program.stage(lambda: self.function(x))
