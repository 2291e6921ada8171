"""How `solve` solves at one resolution, and which it tries: one series if that will do."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxlag._adapt import explaining, search
from jaxlag._adapt.indicators import upper_half
from jaxlag._adapt.piecewise import PiecewiseMethod
from jaxlag._adapt.refinement import Limits
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, kernel, matmul, namespace, pad_last
from jaxlag._base.checks import poison
from jaxlag._base.loops import Members, over_members, take
from jaxlag._base.precision import epsilon, with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._elements.mesh import Mesh
from jaxlag._functions.solution import Solution
from jaxlag._reader.kinks import Curve
from jaxlag._reader.profile import Rows
from jaxlag._solve import error
from jaxlag._solve.assembly import Task, assemble, source_beta
from jaxlag._solve.lattice_table import beta_of, fits_lattice_table
from jaxlag._solve.leftover import Scan
from jaxlag._solve.sampling import Evidence, Sampled
from jaxlag._solve.screen import screen
from jaxlag._spectral import analysis, legendre, quadrature

SERIES_SIZES, PIECE_SIZES = search.doublings(16, 2048), search.doublings(16, 128)
"""The first ends where the transform outgrows its table. Past the second, splitting is cheaper."""

DEGREE, RATIO, GROWTH = 32, 3.0, 4
"""The n of the search's pieces, which reaches rounding over this factor of a power law. So many
such pieces at a time follow a slow decay."""

PATIENCE = 512
"""A bell 30 widths from the wall shows no progress until n is near this."""

FORECAST_SLACK = 300.0
"""How far the scan's score may lie above the final bound."""

MAX_PIECES, WORK, MAX_PIECE_MODES = 4096, 2**17, 256
"""The limits on a trial's cost: its pieces, those times its members, and the modes of f on each."""

TABLE_MODES = 256
"""Blocks of members grow with n past this, since each of them builds or reads a table of modes."""


class _Solved(NamedTuple):
    """The solution, what it leaves out, the interpolant's coefficients, and the pieces'."""

    u: Solution
    lost: Array
    f: Array
    f_pieces: Array | None
    samples: Array | None
    """The values at each piece's nodes, to which its series was fitted."""


class Linear(PiecewiseMethod[Solution]):
    """Solves of one task. β is chosen for each resolution unless it is given."""

    def __init__(self, sampled: Sampled, beta: Array | None) -> None:
        self.sampled, self.beta, self.breakpoints = sampled, beta, sampled.task.breakpoints
        self.dtype = sampled.f.dtype
        self.caller = "solve" if sampled.task.problem.r else "approximate"
        self.members, self.rounding = sampled.scales.share.shape, sampled.f.rounding
        most = int(np.clip(WORK // max(sampled.members, 1), DEGREE, MAX_PIECES))
        self.named, self.limits = sampled.task.edges, Limits(most, ratio=RATIO)
        self._scans: dict[float, Scan] = {}
        self._latest: dict[float, Rows] = {}

    def curve(self) -> Curve:
        return self.sampled.curve()

    def unrefined(self) -> Trial[Solution]:
        return self._raise_n(self.breakpoints)

    def suffices(self, trial: Trial[Solution]) -> bool:
        return trial.verdict.settled or self.sampled.task.problem.r > 1

    def first_edges(self, trial: Trial[Solution] | None) -> Array:
        return self.named if len(self.breakpoints) else self.named + 1.3 * self.sampled.bulk

    def on_pieces(self, edges: Array) -> Resolution:
        return Resolution(DEGREE, edges[1:])

    def simplified(self, trial: Trial[Solution], breaks: Array) -> Trial[Solution]:
        """Often the breaks are all that is needed, and they are what a user wants to see."""
        if not len(breaks):
            return trial
        return search.best(self._raise_n(np.union1d(self.breakpoints, breaks)), trial)

    def miss(self, trial: Trial[Solution]) -> explaining.Miss:
        sampled, u, (error, tol, floor, *_) = self.sampled, trial.found, trial.verdict
        error = np.nan_to_num(np.where(error <= tol, 0, u.error), nan=np.inf)
        member = np.unravel_index(error.argmax(), sampled.shape)
        is_small = error.max() < 1e3 * max(np.max(floor), self.rounding)
        placed = super().miss(trial)
        return placed._replace(
            subject="f",
            sizes=np.append(sampled.peak, sampled.peaks_of(u)),
            is_rounding=bool(is_small),
            way=sampled.unfold(1.0, member)[0],
            distances=sampled.points_after(sampled.start) - sampled.start,
            values=np.broadcast_to(sampled.values, sampled.shape + sampled.x.shape)[member],
            level=max(float(tol), 1e3 * self.rounding),
            remedy="" if sampled.task.problem.r <= 1 else "loosen tol, or use jl.solve_bvp",
        )

    def only_for(self, wanted: Array) -> "Linear":
        other = type(self)(self.sampled, self.beta)
        other.wanted = wanted
        return other

    def _raise_n(self, breakpoints: Array) -> Trial[Solution]:
        def forecast(n: int) -> float:
            if len(breakpoints) or self.beta is not None:
                return 0.0
            task = self.sampled.task
            return float(self._scan(task.start).best(n).score / (FORECAST_SLACK * task.tol))

        sizes = SERIES_SIZES
        if len(breakpoints):
            room = DEGREE * self.limits.pieces // len(breakpoints)
            sizes = [n for n in PIECE_SIZES if n <= room] or [PIECE_SIZES[0] // 2]
        return search.search(self.attempt, search.doubling(sizes, breakpoints, PATIENCE, forecast))

    def _key(self, origin: Array) -> float:
        return float(origin) if self.sampled.f.host else 0.0  # a traced task has one mesh

    def _scan(self, origin: Array) -> Scan:
        if (key := self._key(origin)) not in self._scans:
            self._scans[key] = Scan(self.sampled, origin, self._after(origin), self.wanted)
        return self._scans[key]

    def _after(self, origin: Array) -> Rows:
        """The excess on the lattice moved to `origin`. It is large, so only one is kept."""
        sampled = self.sampled
        if (key := self._key(origin)) not in self._latest:
            self._latest.clear()
            if origin is sampled.start or (sampled.f.host and origin == sampled.start):
                self._latest[key] = functools.partial(take, sampled.values, trailing=1)
            else:
                self._latest[key] = sampled.rows(sampled.points_after(origin))
        return self._latest[key]

    def attempt(self, resolution: Resolution) -> Trial[Solution]:
        (n, breakpoints, beta), sampled = resolution, self.sampled
        task = sampled.task._replace(breakpoints=breakpoints)
        beta = self.beta if beta is None else beta
        steps = self._scan(task.origin).best(n).steps if beta is None else None
        beta = sampled.cast(peek(beta)) if steps is None else beta_of(steps, task.start)
        samples = sampled.rows(nodes := _nodes(task.edges, n, beta))
        after, checks = self._after(task.origin), self._checks(task, n)
        read_at = nodes.astype(self.dtype)
        if task.problem.r > 1 and task.positions.shape[-1]:
            task = task._replace(source_beta=source_beta(task.problem))

        def solve(members: Members) -> tuple[Solution, Verdict]:
            own = task.of(members)
            solved = _solve(own, n, beta, read_at, samples(members), epsilon(self.dtype))
            verdict = self._judge(own, steps, solved, after, checks, members)
            if verdict.indicators and solved.f_pieces is not None:
                upper = pad_last(upper_half(solved.f_pieces).mT, 0, 1).mT
                upper = np.broadcast_to(upper, solved.u.shape + upper.shape[-2:])
                seen = verdict.indicators._replace(upper=upper, growth=GROWTH)
                verdict = verdict._replace(indicators=seen)
            return changed(solved.u, error=verdict.error, breakpoints=None), verdict

        # For each node, the checks and the stacked series take up to four entries.
        width = (len(sampled.x) + 4 * len(nodes)) // max(n // TABLE_MODES, 1)
        u, verdict = over_members(solve, sampled.shape, width)
        u = changed(u, breakpoints=breakpoints)
        verdict = self.weigh(u, verdict)
        final: Any = (verdict.final | (verdict.error <= verdict.tol) | ~self.wanted).all()
        verdict = verdict._replace(final=final, counts=self.wanted)
        return Trial(Resolution(n, breakpoints, u.beta), verdict, u)

    def weigh(self, u: Solution, verdict: Verdict) -> Verdict:
        """From the verdict on each member by itself to that on the user's batch."""
        assert verdict.size is not None
        scales = self.sampled.scales
        return verdict.weighted(scales.weights(verdict.size))._replace(
            size=scales.raised(verdict.size)
        )

    def traced(self, task: Task, n: int) -> tuple[Solution, Verdict, Screen]:
        """The solution, its verdict and its screen, where the sampled forcing is not concrete."""
        sampled = self.sampled
        beta = self.beta
        if beta is None:
            beta = beta_of(self._scan(sampled.task.origin).best(n).steps, task.start)
        solved = self.differentiable(
            task, n, beta, decays=sampled.remainder(task.tol)[..., None] == 0
        )
        readings = self._after(sampled.task.origin), self._checks(sampled.task, n)
        u, _, f, f_pieces, samples = frozen = constant(solved)
        verdict = self._judge(sampled.task, None, frozen, *readings)
        return solved.u, self.weigh(u, verdict), screen(sampled.task, u, f, f_pieces, samples)

    def differentiable(
        self, task: Task, n: int, beta: Array, decays: Array | None = None
    ) -> _Solved:
        """The solve as a function of the traced task and forcing, and of β if that was given."""
        sampled, dtype = self.sampled, task.start.dtype
        # Concrete nodes stay in NumPy, so that under a plain `grad` f can still use it.
        sizes = task.start, task.breakpoints, beta if self.beta is None else self.beta
        start, breakpoints, scale = untraced_to_host(with_precision(sizes, dtype))
        edges = namespace(start, breakpoints).concatenate([start[None], breakpoints])
        samples = sampled.live.guarded(nodes := _nodes(edges, n, scale), task.start)
        samples = samples if decays is None else poison(samples, decays)
        return _solve(task, n, with_precision(scale, dtype), nodes, samples, epsilon(self.dtype))

    def _checks(self, task: Task, n: int) -> Rows | None:
        if not len(task.breakpoints):
            return None
        x = error.check_points(task.edges, min(n, MAX_PIECE_MODES), epsilon(self.dtype))
        return self.sampled.rows(x.reshape(-1))

    def _judge(
        self,
        task: Task,
        steps: Array | None,
        solved: _Solved,
        after: Rows,
        checks: Rows | None,
        members: Members = (),
    ) -> Verdict:
        sampled, (u, lost, f, f_pieces, _), finer = self.sampled, solved, None
        before, least = take(sampled.values, members, 1), take(sampled.least, members)
        evidence = Evidence(sampled.x, f, before, after(members), least)
        if checks is None:
            finer, _ = assemble(task, u.beta, f, None, rounding=epsilon(self.dtype))
        else:
            values = checks(members)
            values = values.reshape(*values.shape[:-1], len(task.breakpoints), -1)
            evidence = evidence._replace(f_pieces=f_pieces, checks=values)
        steps = steps if fits_lattice_table(2 * u.n + 1, sampled.density) else None
        verdict = error.judge(
            task, u, finer, lost, evidence, steps, dtype=self.dtype, noise=sampled.f.rounding
        )
        if sampled.combines:  # its terms answer for their own tails
            return verdict._replace(beyond=np.zeros_like(verdict.beyond))
        return verdict


def _nodes(edges: Array, n: int, beta: Array) -> Array:
    """The nodes of each piece, and then the 2n + 1 of the series."""
    s, t = legendre.rule(min(n, MAX_PIECE_MODES)).nodes, quadrature.rule(2 * n + 1, edges.dtype)[0]
    return Mesh(edges, beta).points(s.astype(edges.dtype), t)


def _solve(task: Task, n: int, beta: Array, x: Array, samples: Array, rounding: float) -> _Solved:
    m, f_pieces, values = 2 * n + 1, None, None
    f = analysis.analyze(samples[..., -m:], m - 1, m)
    if count := len(task.breakpoints):
        values = samples[..., :-m].reshape(*samples.shape[:-1], count, -1)
        f_pieces, values = _on_pieces(task.edges, x[:-m].reshape(count, -1), values)
    u, lost = assemble(task, beta, f[..., : task.modes(n)], f_pieces, rounding=rounding)
    return _Solved(u, lost, f, f_pieces, values)


@kernel()
def _on_pieces(edges: Array, x: Array, values: Array) -> tuple[Array, Array]:
    """The Legendre series and the values at the nodes, from those at the rounded nodes x."""
    rule = legendre.rule(x.shape[-1] // 2)
    transform, table = (a.astype(edges.dtype) for a in (rule.transform, rule.table))
    first = matmul(values, transform)
    values = values - legendre.rounding_effect(first, edges, x, rule.nodes, table)
    return matmul(values, transform), values
