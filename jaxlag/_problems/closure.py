"""The derivatives of a user's function in the differentiated values that it closes over.

In reverse mode the direction that the user will ask for is not known yet. So each value gets a
direction of its own, and where there are too many they share directions at random.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxlag._base.arrays import Array, DType, is_traced
from jaxlag._base.devices import concretely
from jaxlag._base.precision import widen
from jaxlag._base.programs import Program
from jaxlag._base.tracing import in_blocks, peek

MOST_DIRECTIONS = 8
"""Each costs about as much as one more member of a batch."""


def directions(values: list[Array], most: int = MOST_DIRECTIONS) -> list[Array | None]:
    """The change in each traced value, with a first axis over directions. None for the others.

    A value moves by about its own size, or by 1 if that is more, since it may be an amplitude
    that is 0 or nearly so. The same array moves the same way wherever it is listed.
    """
    traced = {id(a): peek(a) for a in values if is_traced(a)}
    count = min(most, sum(a.size for a in traced.values()))
    random, first, moves = np.random.default_rng(0), 0, {}
    for key, a in traced.items():
        weights = random.uniform(0.5, 1, a.size) * random.choice([-1, 1], a.size)
        if a.dtype.kind == "c":
            weights = weights * np.exp(1j * random.uniform(0, np.pi, a.size))
        own = (first + np.arange(a.size)) % max(count, 1) == np.arange(count)[:, None]
        move = own * weights * np.maximum(abs(np.nan_to_num(a, posinf=0, neginf=0)).ravel(), 1)
        moves[key], first = move.reshape(count, *a.shape).astype(a.dtype), first + a.size
    return [moves.get(id(a)) for a in values]


def slopes(function: Callable[[], Array]) -> Array | None:
    """The derivatives of one whole array, with a first axis over directions, if it has any."""
    program = _stage(function)
    moves, frozen = directions(program.constants), program.peek()
    if all(a is None for a in moves):
        return None

    def along(moves: list[Array | None]) -> Array:
        return jax.jacfwd(lambda t: frozen.moved(moves, t).run())(0.0)

    return widen(np.asarray(concretely(lambda: jax.jit(jax.vmap(along))(moves))))


def _stage(function: Callable[[], Array]) -> Program:
    def staged() -> Array:
        with jax.ensure_compile_time_eval():
            return function()

    return Program.trace(staged)


class Closure:
    """A function of 1-D points, whose values under a plain `grad` are known.

    It is traced at concrete points, so it may use NumPy on them.

    Attributes:
        count: The number of directions, which is 0 if nothing in it is differentiated.
        can_jump: Whether a differentiated value might move a jump.
    """

    def __init__(self, function: Callable[[Array], Array], x: Array, most: int) -> None:
        self.function, self.block = function, len(x)
        self.dtype: DType = x.dtype
        program = self._trace(x)
        self.moves = [a for a in directions(program.constants, most) if a is not None]
        self.count = len(self.moves[0]) if self.moves else 0
        self.can_jump = bool(self.count) and program.can_jump()

    def slopes(self, x: Array) -> Array:
        """The derivatives at x, with a first axis over directions. One that is not finite is 0."""

        def along(moved: Callable[..., Array]) -> Array:
            zero = np.zeros((), self.dtype)
            slope = jax.vmap(lambda d: jax.jvp(lambda t: moved(d, t), (zero,), (zero + 1,))[1])
            return slope(self.moves)

        return np.nan_to_num(self._read(along, x), posinf=0, neginf=0)

    def shifted(self, t: Array, x: Array) -> Array:
        """The values at x after a step along all directions at once, with a first axis over t."""
        together = [a.sum(0) for a in self.moves]
        steps = t.astype(self.dtype)
        return self._read(lambda moved: jax.vmap(lambda t: moved(together, t))(steps), x)

    def _read(self, use: Callable[..., Array], x: Array) -> Array:
        def read(x: Array) -> Array:
            program = self._trace(x)
            traced, frozen = list(map(is_traced, program.constants)), program.peek()

            def moved(moves: list[Array], t: Array) -> Array:
                each = iter(moves)
                return frozen.moved([next(each) if flag else None for flag in traced], t).run()

            return concretely(lambda: use(moved))

        return in_blocks(read, self.block, x.astype(self.dtype))

    def _trace(self, x: Array) -> Program:
        return _stage(lambda: self.function(x))
