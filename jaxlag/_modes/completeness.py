"""Finding the best modes, and making sure that none is missing.

A dense eigenproblem gives every mode that its mesh can hold. So the mesh is refined until it could
hold any that is as good as the last one found. It has to resolve the coefficients, and each wave
that is trapped and has such a λ. It also has to reach until all of those have decayed.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxlag._adapt.scaling import covering
from jaxlag._base.arrays import Array, join, namespace, or_one
from jaxlag._base.precision import epsilon
from jaxlag._elements.mesh import Mesh
from jaxlag._modes import candidates, symbol
from jaxlag._modes.candidates import SAME, Candidates, Target
from jaxlag._modes.equation import Eigenproblem
from jaxlag._modes.symbol import Symbol
from jaxlag._reader import probe
from jaxlag._spectral import legendre

DEGREE, RATIO = 15, 8.0
"""The degree of each piece, and the most by which it is longer than its neighbour."""

RESOLVES = 16.0
"""A piece resolves a wave whose phase changes by less than this across it."""

PHASES = RESOLVES * 2.0 ** np.arange(-5, 11)
"""The waves that are tried on each piece."""

MISFIT = 1e-3
"""The relative error that is allowed in a coefficient or a mode. That of λ is about its square."""

DECAYED = 16.0
"""The pieces go on until every mode has fallen by so many factors of e, or else to `LONGEST`."""

LONGEST = RATIO**6
"""In units of the problem's own length. A mode that reaches further is bound by less than 1e-11."""

MOST_UNKNOWNS, ROUNDS = 2400, 12
"""The limits on the size of the dense eigenproblem, and on how often it is solved."""


class Findings(NamedTuple):
    """The candidates, and how far they can be trusted."""

    candidates: Candidates
    hidden: float
    """The best rank that a mode could have and not be seen."""
    place: float
    """Where that would live."""


class ModeSearch:
    """The search on the host. `named` holds the wall and the edges that the mesh must have."""

    def __init__(self, problem: Eigenproblem, named: Array, target: Target, k: int) -> None:
        self.problem, self.named, self.target, self.k = problem, named, target, k
        self.wall, self.last = named[0], named[-1]
        self.length = self._first_length()
        self.shift = target.shift(problem, self.wall, self.length)
        self.x = self.wall + probe.lattice(probe.density(problem.fields**2), named.dtype)
        self.lattice = symbol.read(problem, self.x, self.shift)
        ladder = self.wall + self.length * RATIO ** np.arange(40)
        self.ladder = ladder[ladder < self.x[-1]]
        self.far = symbol.limit(problem, self.wall, RATIO**2 * self.length, self.shift)
        unknowns = (DEGREE + 1) * problem.fields * problem.degree
        self.most = max(MOST_UNKNOWNS // unknowns, len(named) + 4)

    def run(self) -> Findings:
        """Solve and refine in turn, until the mesh stays as it is."""
        edges, used = np.union1d(self.named, self.ladder), self.named[:1]
        worst, found = np.nan * self.shift, None
        for _ in range(ROUNDS):
            edges, count, hidden, place = self._refined(edges, worst)
            count = max(count, int(np.searchsorted(edges, used[-1])) + 1)
            if found and (np.array_equal(edges[:count], used) or count > self.most):
                break
            used = edges[: min(count, self.most)]
            reach, mesh = RATIO * (used[-1] - self.wall), _mesh(used)
            self.far = symbol.limit(self.problem, self.wall, reach, self.shift)
            found = candidates.find(self.problem, DEGREE, mesh, self.target, self.shift, self.k)
            lam = np.append(found.modes.p[found.discrete, 0], found.hoped)
            worst = lam[np.nan_to_num(self.target.rank(lam), nan=-np.inf).argmax()]
            rough = np.flatnonzero((found.roughness[found.discrete] > MISFIT).any(0))
            rough = rough[rough < len(edges) - 1]
            edges = np.union1d(edges, self._middles(edges[rough], edges[rough + 1]))
        assert found
        if not np.array_equal(edges[:count], used):
            edges = np.union1d(used, self.ladder[self.ladder > used[-1]])
            hidden, place = self._refined(edges, worst, most=0)[2:]
            is_rough = found.discrete & (found.roughness.max(-1) > MISFIT)
            ranks = self.target.rank(found.modes.p[is_rough]) - abs(self.shift - self.target.near)
            hidden = float(ranks.min(initial=hidden))
        return Findings(found, hidden, place)

    def continuum(self) -> Array:
        """Points of the continuous spectrum, with a column for each branch. It may have none."""
        k = np.sinh(np.linspace(-12, 12, 401)) / (256 * self.length)
        reaches = LONGEST * self.length * np.array([1, 3])
        limits = (symbol.limit(self.problem, self.wall, reach, self.shift) for reach in reaches)
        lam, other = (np.sort(far.waves(k)).reshape(len(k), -1) for far in limits)
        return np.where(abs(lam - other) < 1e-3 * abs(lam - self.shift), lam, np.nan)

    def _first_length(self) -> Array:
        """The distance over which the fastest solution changes, or the wall's own length."""
        problem, near, x = self.problem, self.target.near, probe.lattice(1, self.named.dtype)
        x = x[x > 1e4 * epsilon(problem.dtype) * abs(self.wall)]
        s = symbol.read(problem, self.wall + x, near).exponents(near, x)
        change = np.nan_to_num(abs(s)).max((-1, -2)) * x
        lengths = x[change > 2 * change[0] + RESOLVES / 4][:1]
        rows = abs(problem.terms(problem.wall, self.named[:1], near)[0, 0])
        own = RESOLVES * rows[:, 1:] / rows[:, :-1]
        return np.append(lengths if len(lengths) else 1.0, own[own > 0]).min()[()] + np.zeros(())

    def _refined(
        self, edges: Any, worst: Array, most: int | None = None
    ) -> tuple[Any, int, float, float]:
        """Edges that suit the modes up to `worst`, how many to use, and `hidden` with its place."""
        left, right = edges[:-1], edges[1:]
        slow = alive = self.ladder[0]
        while True:
            hidden, reached, is_alive = self._examine(left, right, worst)
            slow, alive = reached.max(initial=slow), right[is_alive].max(initial=alive)
            own = np.setdiff1d(edges, self.ladder).max()
            longest = self.wall + max(LONGEST * self.length, RATIO**3 * (self.last - self.wall))
            end = max(min(slow, longest), alive, own)
            wide = right - left > 1e3 * epsilon(self.problem.dtype) * abs(right)
            bad = (hidden < np.inf) & wide
            if not bad.any() or (edges <= end).sum() > (self.most if most is None else most):
                break
            middles = self._middles(left[bad], right[bad])
            edges, self.last = np.union1d(edges, middles), max(self.last, middles.max())
            left, right = (np.sort(np.append(ends[bad], middles)) for ends in (left, right))
        inside = edges[edges <= end]
        used = self._graded(np.union1d(inside, end) if end < longest else inside)
        edges, first = np.union1d(edges, used), np.where(bad, hidden, np.inf).argmin()
        place = (left[first] + right[first]) / 2
        return edges, int((edges <= end).sum()), hidden[bad].min(initial=np.inf), place

    def _examine(self, left: Array, right: Array, worst: Array) -> tuple[Any, ...]:
        """For each piece: the best rank it could hide, and if a mode may reach it or live there."""
        target, bound = self.target, np.nan_to_num(self.target.rank(worst), nan=-np.inf)
        misfit, roughest = self._misfit(left, right, worst)
        spread = left[:, None] + np.outer(right - left, [0.02, 0.15, 0.5, 0.9])
        x = np.sort(join([spread, roughest]))
        local = symbol.read(self.problem, x, self.shift)
        ranks, trapped = trapped_waves(local, self.far, target, right - left, bound)
        hidden = np.where(trapped, ranks, np.inf)[:, PHASES[:-1] >= RESOLVES].min(-1)

        ring = target.near + np.array([1, 1j, -1, -1j]) * max(bound, 0) * (target.direction == 0)
        edge = self.far.waves(np.zeros(1)).ravel()
        lam = join([ring[: 4 if bound > 0 else 1], worst[None], edge[target.rank(edge) <= bound]])
        rates = local.decay(np.unique(lam[np.isfinite(lam)])[:, None, None], x - self.wall)
        is_slow = ~(rates.min(0) * (x - self.wall)[..., None] > DECAYED)
        is_open = is_slow.any(1) | (ranks <= bound).any(-1, keepdims=True)
        # A long way past the decay, a drift makes modes of solutions that fall like a power.
        ends = np.maximum(join([x[:, 1:], right[:, None]]), (2 * left - self.wall)[:, None])
        ends = np.where(right[:, None] > 2 * ends - self.wall, ends, right[:, None])
        reached = np.where(is_slow.any(-1), ends, self.wall).max(-1)
        is_rough = (misfit & is_open).any(-1)
        return np.where(is_rough, -np.inf, hidden), reached, trapped.any(-1)

    def _misfit(self, left: Array, right: Array, worst: Array) -> tuple[Array, Array]:
        """For each piece, the sides whose coefficients it does not resolve, and the worst point.

        The lattice shows what lies between the nodes. An error counts beside the change of its own
        coefficient, and beside the terms with derivatives. At the wall a term may be as singular as
        in Euler's equation.
        """
        problem, rule, width = self.problem, legendre.rule(DEGREE - 2), right - left
        lam = np.where(np.isnan(worst), self.shift, worst)
        powers = np.arange(problem.order, -1, -1)[:, None]
        nodes = left[:, None] + np.outer(width, 1 + rule.nodes) / 2
        at_nodes = symbol.read(problem, nodes, self.shift).at(lam)
        misfits, places = [], []
        for a, h, own in zip(left, width, at_nodes, strict=True):
            inside = slice(*np.searchsorted(self.x, [a + 1e-9 * h, a + (1 - 1e-9) * h]))
            s = np.append(rule.nodes, 2 * (self.x[inside] - a) / h - 1)
            values = self.lattice._replace(terms=self.lattice.terms[:, inside]).at(lam)
            lever = (1 + s) / 2 if a == self.wall else np.ones_like(s)
            values = np.concatenate([own, values]) * (h * lever[:, None, None, None]) ** powers
            own = values[: len(own)]
            fit = np.tensordot(legvander(s, DEGREE - 3) @ rule.transform.T, own, 1)
            change, leading = abs(own - own.mean(0)).max(0), abs(own[..., 1:, :]).max((0, -1, -2))
            noise = 1e3 * epsilon(problem.dtype) * abs(own).max(0)
            room = MISFIT * (change + leading[:, None, None] / 10) + noise
            errors = abs(values - fit) / or_one(room)
            misfits.append(errors.max((0, -1, -2)).reshape(problem.fold.sides, -1).max(-1) > 1)
            places.append(a + h * np.clip((1 + s[errors.max((1, 2, 3)).argmax()]) / 2, 1e-2, 1))
        return np.array(misfits), np.array(places)[:, None]

    def _middles(self, left: Array, right: Array) -> Array:
        near, far = left - self.wall, right - self.wall
        return self.wall + np.where(near > 0, np.sqrt(near * far), far / 3)

    def _graded(self, edges: Array) -> Array:
        """With no piece far longer than its neighbour, in which a mode's tail would be lost."""
        while True:
            widths = np.diff(edges)
            steps = widths[1:] / widths[:-1]
            after = (edges[1:-1] + RATIO / 1.5 * widths[:-1])[steps > 1.01 * RATIO**1.2]
            before = (edges[1:-1] - RATIO / 1.5 * widths[1:])[1 / steps > 1.01 * RATIO**1.2]
            if not len(after) + len(before):
                return edges
            edges = np.union1d(edges, np.append(after, before))


def trapped_waves(
    local: Symbol, far: Symbol, target: Target, widths: Array, bound: Array
) -> tuple[Array, Array]:
    """For each piece and each span between two `PHASES`: the best rank of its waves, and whether
    one that is within `bound` is trapped, as its λ lets it decay far out.
    """
    xp, phases = namespace(widths), np.outer([1, -1], PHASES).astype(widths.dtype)
    lam = local.waves(phases.ravel() / widths[:, None, None])
    lam = xp.moveaxis(lam.reshape(*lam.shape[:2], *phases.shape, *lam.shape[3:]), 3, 1)
    # Each branch goes on to the nearest λ of the next wave, and may pass `near` on its way.
    first, steps = lam[:, :-1], lam[:, 1:, ..., None, :] - lam[:, :-1, ..., None]
    nearest = xp.nan_to_num(abs(steps), nan=np.inf).argmin(-1)
    steps = xp.take_along_axis(steps, nearest[..., None], -1)[..., 0]
    share = xp.clip(xp.nan_to_num(((target.near - first) / steps).real), 0, 1)
    share = xp.where(target.direction == 0, share, target.rank(first + steps) < target.rank(first))
    ranks = target.rank(first + share * steps) - SAME * abs(steps) * (share * (1 - share) > 0)
    lengths = xp.broadcast_to(widths.reshape(-1, *[1] * (first.ndim - 1)), first.shape)
    # A wave may outgrow the modes at one place, but cross the mesh too fast to gain from that.
    speeds = abs(steps) / phases[0, :-1].reshape(-1, *[1] * (first.ndim - 2)) * lengths
    crossings = speeds / far.reach
    ranks = xp.nan_to_num(ranks + abs(target.direction) * crossings, nan=np.inf, posinf=np.inf)
    trapped = ranks <= bound
    if xp is np:
        trapped[trapped] = far.traps(first[trapped], lengths[trapped])
    else:
        trapped &= far.traps(first, lengths)
    axes = tuple(range(2, first.ndim))
    held = xp.where(trapped, ranks, np.inf).min(axes)
    return xp.where(trapped.any(axes), held, ranks.min(axes)), trapped.any(axes)


def is_complete(
    problem: Eigenproblem, n: int, mesh: Mesh, target: Target, lam: Array, length: Array
) -> Array:
    """Under `jit`: whether each of these is in its place, by one mesh that covers the given one."""
    xp, wall, count = namespace(mesh), mesh.edges[0], max(n // 10, 3)
    t = 4 * n * (np.arange(1, count + 1) / count) ** 2
    edges = join([mesh.edges, mesh.edges[-1] + t.astype(length.dtype) / mesh.beta])
    beyond = (RATIO ** np.arange(1, 6)).astype(length.dtype)
    edges = join([edges, wall + (edges[-1] - wall) * beyond])
    shift, widths, ranks = target.shift(problem, wall, length), xp.diff(edges), target.rank(lam)
    degree = max(DEGREE, n // 2) if mesh.pieces else DEGREE
    seen = candidates.find(problem, degree, _mesh(edges), target, shift, len(lam))
    others = xp.where(seen.discrete, target.rank(seen.modes.p[:, 0]), np.inf)

    x = edges[:-1, None] + widths[:, None] * np.linspace(0.1, 0.9, 5, dtype=length.dtype)
    far = symbol.limit(problem, wall, edges[-1] - wall, shift)
    local = symbol.read(problem, x, shift)
    waves, trapped = trapped_waves(local, far, target, widths * DEGREE / degree, ranks.max())
    hidden = xp.where(trapped, waves, np.inf)[:, PHASES[:-1] > RESOLVES].min()
    blur = SAME * abs(lam - target.near) + MISFIT * abs(shift - target.near)
    return ranks <= xp.minimum(hidden, others + blur)


def _mesh(edges: Array) -> Mesh:
    return Mesh(edges, covering(DEGREE, edges[-1:] - edges[0]).reshape(()))
