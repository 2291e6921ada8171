"""One judged solve of a linear problem, at a given n, β and set of breakpoints."""

from typing import NamedTuple

import numpy as np

from jaxlag._accuracy import bound, search
from jaxlag._accuracy.scaling import Choice, Scan
from jaxlag._accuracy.survey import Survey, fits_lattice_table
from jaxlag._base.arrays import Array, matmul, namespace
from jaxlag._base.checks import poison
from jaxlag._base.precision import with_precision
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._diagonal.assembly import Task, assemble
from jaxlag._laguerre import analysis, legendre, quadrature
from jaxlag._problems.solution import Solution

MAX_PIECE_MODES = 256
"""A piece takes n modes of the forcing, up to this many."""


class Trial(NamedTuple):
    """A solution with the verdict on it."""

    solution: Solution
    verdict: bound.Verdict

    @property
    def excess(self) -> float:
        """The worst member's error over the tolerance."""
        return float(np.max(self.verdict.error, initial=0) / self.solution.tol)

    @property
    def final(self) -> bool:
        """Whether every miss is mostly rounding, which no finer solve reduces."""
        error, floor, _ = self.verdict
        tol = self.solution.tol
        return bool(np.all((error <= tol) | ((floor > 0.8 * tol) & (error < 4 * floor))))


class Trials:
    """Solves of one task with one set of breakpoints. β is chosen for each n unless it is given."""

    def __init__(self, survey: Survey, breakpoints: Array, beta: Array | None) -> None:
        self.survey, self.beta = survey, beta
        self.task = survey.task._replace(breakpoints=breakpoints)
        self.origin = breakpoints[-1] if len(breakpoints) else self.task.start
        self.scan = Scan(survey, self.origin) if beta is None else None
        self._choices: dict[int, Choice] = {}

    def choice(self, n: int) -> Choice:
        """The scan's result for this n."""
        assert self.scan is not None
        if n not in self._choices:
            self._choices[n] = self.scan.best(n)
        return self._choices[n]

    def attempt(self, n: int) -> Trial:
        """Solve and judge, with no derivatives."""
        survey, task = self.survey, self.task
        steps = None if self.scan is None else self.choice(n).steps
        beta = survey.cast(peek(self.beta)) if steps is None else search.beta_of(steps, task.start)
        samples = survey.read(_nodes(task.edges, n, beta))
        return self._judge(n, beta, steps, *_solve(task, n, beta, samples, survey.rounding))

    def live(self, task: Task, n: int, judged: Trial | None) -> Solution:
        """The solution as a function of the traced task, forcing and β.

        `judged` is the trial at this n where the survey is concrete. Otherwise it is judged here.
        """
        survey, dtype = self.survey, task.start.dtype
        beta = self.beta if self.scan is None else search.beta_of(self.choice(n).steps, task.start)
        # Concrete nodes stay in NumPy, so that under a plain `grad` f can still use it.
        start, breakpoints, beta = untraced_to_host((task.start, task.breakpoints, beta))
        edges = namespace(start, breakpoints).concatenate([start[None], breakpoints])
        samples = survey.read_live(_nodes(edges, n, beta), task)
        if judged is None:
            samples = poison(samples, survey.remainder()[..., None] == 0)
        u, *rest = _solve(task, n, with_precision(beta, dtype), samples, survey.rounding)
        if judged is None:
            judged = self._judge(n, constant(beta), None, *constant((u, *rest)))
        return u._with(error=with_precision(judged.verdict.error, dtype))

    def _judge(
        self,
        n: int,
        beta: Array,
        steps: Array | None,
        u: Solution,
        lost: Array,
        f: Array,
        f_pieces: Array | None,
    ) -> Trial:
        survey, task, finer = self.survey, self.task, None
        evidence = bound.Evidence(survey.x, f, survey.values, survey.values_after(self.origin))
        if f_pieces is None:
            finer, _ = assemble(task, beta, f, None, rounding=survey.rounding)
        else:
            x = bound.check_points(task.edges, f_pieces.shape[-1], survey.rounding)
            checks = survey.read(x.reshape(-1))
            checks = checks.reshape(checks.shape[:-1] + x.shape)
            evidence = evidence._replace(f_pieces=f_pieces, checks=checks)
        if not fits_lattice_table(2 * n + 1, survey.density):
            steps = None
        verdict = bound.judge(
            task, u, finer, lost, evidence, steps, dtype=survey.dtype, noise=survey.noise
        )
        return Trial(u._with(error=verdict.error), verdict)


def _nodes(edges: Array, n: int, beta: Array) -> Array:
    """The 2n + 1 nodes of the series, then those of each piece."""
    xp = namespace(edges, beta)
    nodes = edges[-1] + quadrature.rule(2 * n + 1, edges.dtype)[0] / beta
    if len(edges) == 1:
        return nodes
    fraction = ((legendre.rule(min(n, MAX_PIECE_MODES)).nodes + 1) / 2).astype(edges.dtype)
    return xp.concatenate(
        [nodes, (edges[:-1, None] + xp.diff(edges)[:, None] * fraction).reshape(-1)]
    )


def _solve(
    task: Task, n: int, beta: Array, samples: Array, rounding: float
) -> tuple[Solution, Array, Array, Array | None]:
    """The solution, what it leaves out, the interpolant's coefficients, and the pieces'."""
    m, f_pieces = 2 * n + 1, None
    f = analysis.analyze(samples[..., :m], m - 1, m)
    if count := len(task.breakpoints):
        transform = legendre.rule(min(n, MAX_PIECE_MODES)).transform.astype(task.start.dtype)
        f_pieces = matmul(samples[..., m:].reshape(*samples.shape[:-1], count, -1), transform)
    return *assemble(task, beta, f[..., :n], f_pieces, rounding=rounding), f, f_pieces
