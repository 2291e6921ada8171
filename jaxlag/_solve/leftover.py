"""The score of a β in `solve`: how much of the forcing n modes leave over.

That takes no solve, so it can afford to try every scale at each n.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxlag._adapt import scaling
from jaxlag._base.arrays import Array, Shape, kernel, namespace
from jaxlag._base.loops import Members, over_members, take
from jaxlag._problems.operators import decay_rates, wavenumbers
from jaxlag._problems.problem import Problem
from jaxlag._reader import probe
from jaxlag._reader.profile import Rows
from jaxlag._solve.assembly import problem_of
from jaxlag._solve.green import Green, green
from jaxlag._solve.lattice_table import STEPS_PER_OCTAVE, beta_of, on_lattice
from jaxlag._solve.sampling import Sampled
from jaxlag._spectral import analysis, quadrature

CANDIDATES, FEW_CANDIDATES, LARGE_BATCH = 48, 16, 256
"""48 values of β lie a third of an octave apart. Each samples f, so a large batch gets fewer."""

JUDGES = 16
"""A larger batch is judged by this many members, spread from the narrowest to the widest."""

NATURAL = 14.0
"""At this β times its bulk, an exponential is the first function of the basis."""

LARGEST_SCAN = 512
"""A β that suits this many modes also serves more."""


class Choice(NamedTuple):
    """β = 2^(steps/16), and the share of the response that it leaves unresolved."""

    steps: Array
    score: Array


class Scan:
    """The scan over β for the series that starts at `origin`, with the excess `after` it.

    It serves the `wanted` members. Those that carry the rounding of the largest follow that one.
    """

    def __init__(self, sampled: Sampled, origin: Array, after: Rows, wanted: Array) -> None:
        self.sampled, self.origin = sampled, origin
        stride = sampled.density // STEPS_PER_OCTAVE
        x = sampled.x[::stride]

        def measure(members: Members) -> tuple[Array, Array]:
            return _measure(x, after(members)[..., ::stride])

        task, shape = sampled.task, sampled.shape
        widths, bulks = over_members(measure, shape, len(x)) if sampled.f.host else measure(())
        wanted = wanted & (sampled.scales.share == 0)
        self.judges = _judges(widths, wanted, shape=shape)
        bulks = namespace(bulks, wanted).where(wanted, bulks, 0)
        values = after(self.judges)[..., ::stride]
        least = namespace(sampled.least, sampled.scales).maximum(
            sampled.least, sampled.scales.absolute
        )
        least, offset = take(least, self.judges), origin - task.start
        self.view = _view(task.problem, self.judges, x, values, offset, bulks, least)
        self._choices: dict[int, Choice] = {}

    def best(self, n: int) -> Choice:
        """The best β for a solution of degree n."""
        # Caching the bound method would make a cycle, which keeps the samples past the solve.
        if (n := min(n, LARGEST_SCAN)) not in self._choices:
            self._choices[n] = self._best(n)
        return self._choices[n]

    def _best(self, n: int) -> Choice:
        sampled = self.sampled
        count = CANDIDATES if sampled.members <= LARGE_BATCH else FEW_CANDIDATES
        steps, x = _candidates(self.view, self.origin, n=n, count=count)
        xp = namespace(x, self.view)
        # A few candidates at a time, since f gives every member whether it is a judge or not.
        groups = min(count, 1 + sampled.members * x.size // 2**23)
        samples = []
        for part in xp.array_split(x, groups):
            values = _rows(sampled.rows(part.reshape(-1))(self.judges), self.judges)
            samples.append(values.reshape(-1, *part.shape))
        c = analysis.analyze(xp.concatenate(samples, 1), n - 1, 2 * n + 1)
        return _choose(self.view, steps, c)


class _View(NamedTuple):
    """The judges on the coarse lattice. `rates` holds those that the series itself must resolve."""

    values: Array
    green: Green
    bulk: Array
    rates: Array | None
    least: Array


@kernel()
def _measure(x: Array, values: Array) -> tuple[Array, Array]:
    """How far each member is above a share of its largest value, and where its bulk ends."""
    xp, size = namespace(x, values), abs(values)
    widths = xp.where(size > probe.BULK * size.max(-1, keepdims=True), x, 0).max(-1)
    return widths, probe.reach(x, values)


@kernel("shape")
def _judges(widths: Array, wanted: Array, *, shape: Shape) -> Members:
    xp, count = namespace(widths, wanted), math.prod(shape)
    widths = xp.broadcast_to(xp.where(wanted, widths, np.inf), shape).reshape(-1)
    last = xp.maximum((widths < np.inf).sum() - 1, 0)
    ranks = (np.linspace(0, 1, min(JUDGES, count)) * last + 1e-3).astype(np.int32)
    return xp.unravel_index(xp.argsort(widths)[ranks], shape) if shape else ()


def _rows(a: Array, judges: Members) -> Array:
    """One row for each judge, even if they share it."""
    return namespace(a).broadcast_to(a, (len(judges[0]) if judges else 1, a.shape[-1]))


@kernel()
def _view(
    problem: Problem,
    judges: Members,
    x: Array,
    values: Array,
    offset: Array,
    bulks: Array,
    least: Array,
) -> _View:
    xp, own = namespace(problem, x, values), problem_of(problem, judges)
    slow, bulk = xp.nanmin(wavenumbers(problem.a)[0]) if problem.r else 0.0, bulks.max()
    # With no forcing, this bulk leads to the natural β = 2κ.
    bulk = xp.where(bulk > 0, bulk, NATURAL / 2 / xp.where(slow > 0, slow, NATURAL / 2))
    rates = None if problem.r <= 1 else _rows(decay_rates(own.a), judges)
    weights = green(own, offset + x, probe.cells(x))
    values, weights = jax.tree.map(lambda a: _rows(a, judges)[:, None], (values, weights))
    return _View(values, weights, bulk, rates, least.reshape(-1, 1))


@kernel("n", "count")
def _candidates(view: _View, origin: Array, *, n: int, count: int) -> tuple[Array, Array]:
    xp = namespace(view, origin)
    low, high = 0.25 / view.bulk, 16 * (n + 1) / view.bulk
    if view.rates is not None:
        sizes = xp.where(abs(view.rates) > 0, abs(view.rates), 1 / view.bulk)
        low, high = xp.minimum(low, sizes.min()), xp.maximum(high, 4 * sizes.max())
    steps = xp.round(STEPS_PER_OCTAVE * xp.log2(scaling.candidates(low, high, count)))
    steps = steps.astype(np.int32)
    t = quadrature.rule(2 * n + 1, origin.dtype)[0]
    return steps, origin + t / beta_of(steps, origin)[:, None]


@kernel()
def _choose(view: _View, steps: Array, c: Array) -> Choice:
    xp, beta = namespace(view, steps, c), beta_of(steps, view.bulk)
    left = view.green.bound(view.values - on_lattice(c, steps, STEPS_PER_OCTAVE))
    scores = left / xp.maximum(view.green.bound(view.values), view.least)
    scores = xp.where(scores >= 0, scores, 0)  # a member that is zero or NaN has no say
    if view.rates is not None:
        rates = 2 * view.rates[..., None]
        ratios = xp.where(abs(rates) > 0, abs((rates - beta) / (rates + beta)), 0)
        scores += ratios.max(1) ** c.shape[-1]
    scores = scores.max(0)
    best = scaling.best(scores, beta, NATURAL / view.bulk)
    return Choice(steps[best], scores[best])
