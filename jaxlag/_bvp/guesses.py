"""Where Newton's method starts: the user's guess, an earlier solution, or the simplest function."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import (
    Array,
    ArrayLike,
    is_traced,
    join,
    namespace,
    or_one,
    pad_last,
    stack,
)
from jaxlag._base.tracing import in_blocks, peek
from jaxlag._elements import jacobian, linear
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import ratio
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.outline import Outline
from jaxlag._problems.equation import BoundaryProblem, with_far_field
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._spectral import synthesis

Excess = Callable[[Array], Array]
"""From 1-D points to u − far_field, with a row for each field."""

MODE_PENALTY = 8.0
"""The default guess meets the wall conditions with low modes, each costing this much more."""

NONLINEAR = 0.03
"""A guess is far from u = far_field if it changes the equation's slopes by this share."""


def of_each_field(entries: Sequence[Forcing], x: Array) -> list[Array]:
    """A guess that is a list, with a function or a constant for each field."""
    return [forcing.sample_raw(entry, x, f"guess[{i}]") for i, entry in enumerate(entries)]


def rows_of(guess: Callable[[Array], ArrayLike], x: Array) -> Array:
    """The guess at x, as a constant. It may give a list with an entry for each field."""

    def listed(x: Array) -> ArrayLike:
        values = guess(x)
        if not isinstance(values, list | tuple):
            return values
        return stack(checks.numbers("guess(x)", row) for row in values)

    return peek(checks.numbers("guess(x)", forcing.sample_raw(listed, x, "guess")))


def excess_of(guess: Callable[[Array], ArrayLike], problem: BoundaryProblem) -> Excess:
    """The user's guess as the problem's own fields."""
    fields = problem.fields // problem.copies - problem.integrals

    def side(x: Array) -> Array:
        values = rows_of(guess, x.astype(problem.dtype))
        if values.shape[:-1] not in [(), (fields,)]:
            raise ValueError(
                f"guess gives shape {values.shape} at {len(x)} point(s), but there are "
                f"{fields} field(s): return one row for each."
            )
        values = namespace(values).broadcast_to(values, (fields, len(x)))
        return pad_last(values.T, 0, problem.integrals).T

    def excess(x: Array) -> Array:
        values = problem.fold.join([side(way * x) for way in problem.fold.slopes])
        values = values - problem.far_field[:, None]
        # Newton's method mends a guess, so no value of one matters enough to be refused.
        return namespace(values).nan_to_num(values, posinf=0, neginf=0).astype(x.dtype)

    return excess


def on_the_host(excess: Excess) -> Excess:
    """The same function, read in blocks of one size so that it compiles once."""
    return lambda x: in_blocks(excess, forcing.SMALL_BLOCK, x)


def simplest(problem: BoundaryProblem, mesh: Mesh, p: Array) -> Fields:
    """A series of a few terms that meets the wall conditions, for each β."""
    series = Collocation(problem, 4, Mesh(mesh.edges[:1], mesh.beta.reshape(-1)))
    c = series.split(_meet_wall(series, p))[0]
    return Fields(c.reshape(*mesh.beta.shape, *c.shape[1:]), mesh._replace(edges=mesh.edges[:1]), p)


def first_iterate(system: Collocation, guess: Excess | None, p: Array) -> Array:
    """z for a guess, or else for the simplest function."""
    mesh = system.mesh
    if not guess and not mesh.pieces:
        return _meet_wall(system, p)

    def simple(x: Array) -> Array:
        c, beta = simplest(system.problem, mesh, p).c[:, 0], mesh.beta[:, None, None]
        values = synthesis.sum_each(c, beta, x.reshape(len(c), 1, -1) - mesh.edges[0])
        return values.swapaxes(0, 1)

    return system.join(mesh.interpolate(guess or simple, system.n), p)


def _meet_wall(system: Collocation, p: Array) -> Array:
    """z for one simple series that meets the wall conditions, linearized about far_field."""
    xp, problem, beta, modes = system.xp, system.problem, system.mesh.beta, np.arange(system.n + 1)
    z = system.join(xp.zeros((len(beta), 1, problem.fields, len(modes)), beta.dtype), p)
    if not problem.num_conditions:
        return z
    wall = system.at_wall(system.state(z))
    weights = np.tile(MODE_PENALTY**-modes * (modes < problem.order), problem.fields)
    weights = weights.astype(z.dtype)
    rows = jacobian.columns(wall.by_u[:, 0] * system.powers[..., None], system.first).mT * weights
    size = or_one(abs(rows).max(-1))
    rows, identity = rows / size[..., None], xp.eye(problem.num_conditions, dtype=z.dtype)
    gram = (rows[:, :, None] * rows[:, None]).sum(-1) + 16 * system.rounding * identity
    pull = linear.factorize(gram).solve(wall.value[:, 0] / size)
    return join([xp.nan_to_num(-weights * (rows * pull[..., None]).sum(1)), p])


def continued(found: Fields, edges: Array) -> Excess:
    """A solution. If the new edges reach past its pieces, it goes on there as a power law."""
    c, mesh, _ = found
    if is_traced(edges, found) or not mesh.pieces or edges[-1] <= mesh.edges[-1]:
        return lambda x: mesh.evaluate(c, x)
    wall, last = mesh.edges[[0, -1]]
    values = mesh.evaluate(c, wall + (last - wall) * np.array([0.25, 0.5, 1]))
    # The lesser power, since from too small a value Newton's method overshoots without bound.
    power = np.log2(ratio(values[:, :2], values[:, 1:])).min(-1, keepdims=True)
    power = np.where(power > 0.1, power, 2)

    def excess(x: Array) -> Array:
        law = values[:, 2:] * np.maximum((x - wall) / (last - wall), 1) ** -power
        return np.where(x > last, law, mesh.evaluate(c, np.minimum(x, last)))

    return excess


def is_far(problem: BoundaryProblem, guess: Outline, p: Array) -> bool:
    """Whether the equation is far from linear between u = far_field and the guess."""
    values, x = (guess.values * guess.sizes).T, guess.start + guess.distance
    live = abs(guess.values).max(0) > 0.5
    slopes = np.gradient(values, guess.distance, axis=0)
    jets = np.zeros((2, len(x), problem.order + 1, problem.fields))
    jets[1, :, 0], jets[1, :, 1] = values, slopes
    u = with_far_field(jets[:, live], problem.far_field)
    near, far = problem.equation.linearize(x[live], u, p).by_u
    weights = guess.sizes.T * guess.reach(0.5) ** -np.arange(problem.order + 1.0)[:, None]
    change, terms = ((abs(a) * weights).sum((-1, -2)) for a in (far - near, near))
    return bool((change > NONLINEAR * terms).any())
