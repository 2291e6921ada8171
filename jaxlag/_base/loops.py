"""Loops that compile under JAX and run as plain Python under NumPy.

Those over blocks of points or of members keep the workspace small, however large the result is.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base.arrays import Array, DType, Shape, align, namespace, pad_last

ENTRIES = 2**19
"""The size of a block's largest arrays. At 4 MiB, Python's share of the time is already small."""

VECTOR = 64
"""Blocks are multiples of this: XLA does not vectorize a loop that its threads split unevenly."""

ALIGNMENT = 64
"""On a CPU, `device_put` takes over a NumPy array that starts at a multiple of so many bytes."""

Members: TypeAlias = tuple[Any, ...]
"""Some members of a batch, as a slice or an array of indices for each axis. () stands for all."""

_State = TypeVar("_State")


def scan(step: Callable[..., Any], carry: Any, rows: Any, *, reverse: bool = False) -> Any:
    """`lax.scan`, or the same loop in Python for NumPy inputs."""
    if namespace(carry, rows) is jnp:

        def trial(carry: Any) -> Any:
            return step(carry, jax.tree.map(lambda a: a.sum(0, dtype=a.dtype), rows))[0]

        return jax.lax.scan(step, _laid_out(carry, trial), rows, reverse=reverse)
    columns, structure = jax.tree.flatten(rows)
    direction = -1 if reverse else 1
    outputs = []
    for row in zip(*(column[::direction] for column in columns), strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *items: np.stack(items), *outputs[::direction])


def loop(first: int, end: int, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop`, for a carry that the steps may spread over devices."""
    carry = _laid_out(carry, lambda carry: step(jnp.asarray(first), carry))
    return jax.lax.fori_loop(first, end, step, carry)


def while_loop(
    go_on: Callable[[_State], Array], body: Callable[[_State], _State], state: _State
) -> _State:
    """`lax.while_loop`, or the same loop in Python for NumPy inputs."""
    if namespace(state) is jnp:
        return jax.lax.while_loop(go_on, body, state)
    while go_on(state):
        state = body(state)
    return state


def _laid_out(carry: Any, step: Callable[[Any], Any]) -> Any:
    """The carry, laid over the devices as the steps will leave it.

    Over Explicit axes and in `shard_map` the layout is part of an array's type, which a loop must
    keep, and a carry that starts as zeros has none. Only the trial steps' types are used, so the
    compiler drops them.
    """
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(carry)]
    if all(mesh.empty for mesh in [jax.sharding.get_abstract_mesh(), *meshes]):
        return carry

    def join(a: Array, stepped: list[Array]) -> Array:
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            return a
        # Leaves of one shape share a layout, since `where` refuses to mix two.
        return sum((jnp.zeros_like(b, a.dtype) for b in stepped if b.shape == a.shape), a)

    carry, types = jax.tree.map(jnp.asarray, carry), None
    while types != (types := jax.tree.map(jax.typeof, carry)):
        carry = jax.tree.map(functools.partial(join, stepped=jax.tree.leaves(step(carry))), carry)
    return carry


def recur(factors: Array, terms: Array, *, reverse: bool = False) -> Array:
    """y_k = terms_k + factors_k y_{k−1} along the last axis, or y_{k+1} if `reverse`."""
    xp = namespace(factors, terms)
    factors, terms = xp.broadcast_arrays(*align(factors, terms))
    if xp is jnp:
        rows = jnp.moveaxis(factors, -1, 0), jnp.moveaxis(terms, -1, 0)
        start = jnp.zeros_like(terms[..., 0])
        _, y = scan(lambda y, row: (row[1] + row[0] * y,) * 2, start, rows, reverse=reverse)
        return jnp.moveaxis(y, 0, -1)
    # Recursive doubling, since NumPy pays for each step and hardly for its length.
    direction = -1 if reverse else 1
    factors, y, reach = factors[..., ::direction].copy(), terms[..., ::direction].copy(), 1
    while reach < y.shape[-1]:
        y[..., reach:] += factors[..., reach:] * y[..., :-reach]
        factors[..., reach:] = factors[..., reach:] * factors[..., :-reach]
        reach *= 2
    return y[..., ::direction]


def over_points(function: Callable[[Array], Array], x: Array, most: int) -> Array:
    """`function(x)`, about `most` points at a time. They lie along the last axis of both."""
    points = x.shape[-1]
    blocks = -(-points // max(most, 1))
    if blocks <= 1:
        return function(x)
    if namespace(x) is np:
        return np.concatenate([function(part) for part in np.array_split(x, blocks, -1)], -1)
    if jax.typeof(x).sharding.spec[-1]:  # no loop can run along an Explicit axis
        return function(x)
    unit = VECTOR if most >= VECTOR else 1
    size = -(-points // (blocks * unit)) * unit
    blocks = -(-points // size)
    parts = pad_last(x, 0, blocks * size - points).reshape(*x.shape[:-1], blocks, size)
    # Without the checkpoint, reverse mode would store the workspace of every block.
    values = jnp.moveaxis(jax.lax.map(jax.checkpoint(function), jnp.moveaxis(parts, -2, 0)), 0, -2)
    return values.reshape(*values.shape[:-2], blocks * size)[..., :points]


def over_members(function: Callable[[Members], Any], shape: Shape, width: int) -> Any:
    """Call `function` on a NumPy batch a block of members at a time, and join the results.

    Each member needs `width` entries. A batch that fits into one block is passed as `()`.
    Each leaf of the result has the batch in front, or is a scalar that all members share.
    """
    if math.prod(shape) <= (most := max(ENTRIES // width, 1)):
        return function(())
    cuts: list[list[slice]] = []
    for length in reversed(shape):
        step = min(length, most)
        cuts, most = [[slice(i, i + step) for i in range(0, length, step)], *cuts], most // step
    return stitch(function, itertools.product(*cuts), lambda part: shape + part[len(shape) :])


def over_rows(function: Callable[..., Any], *arrays: Array) -> Any:
    """`function(*arrays)`, which treats each row by itself. Under JAX the compiler does it all."""
    if namespace(arrays) is jnp:
        return function(*arrays)
    shape, width = arrays[0].shape[:-1], max(a.shape[-1] for a in arrays)
    return over_members(lambda some: function(*(take(a, some, 1) for a in arrays)), shape, width)


def take(a: Array, members: Members, trailing: int = 0) -> Array:
    """These members of an array that broadcasts against the batch, but for its `trailing` axes."""
    if not members or not (rank := a.ndim - trailing):
        return a
    axes = zip(members[-rank:], a.shape, strict=False)
    return a[tuple(i if n != 1 else slice(None) if isinstance(i, slice) else 0 for i, n in axes)]


def stitch(
    function: Callable[[Any], Any], places: Iterable[Any], enlarge: Callable[[Shape], Shape]
) -> Any:
    """A tree with `function(place)` at each place of its leaves, which are never held twice.

    `enlarge` gives the shape of a leaf from that of a part of it. Scalars are kept as they are.
    """

    def allocate(part: Array) -> Array:
        return _aligned_zeros(enlarge(part.shape), part.dtype) if np.ndim(part) else part

    def write(place: Any, leaf: Any, part: Array) -> Array:
        if np.ndim(part):  # a user's function may be complex in some places only
            leaf = leaf.astype(np.result_type(leaf, part), copy=False)
            leaf[place] = part
        return leaf

    whole = None
    for place in places:
        parts = function(place)
        whole = jax.tree.map(allocate, parts) if whole is None else whole
        whole = jax.tree.map(functools.partial(write, place), whole, parts)
        del parts
    return whole


def _aligned_zeros(shape: Shape, dtype: DType) -> Array:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % ALIGNMENT)
