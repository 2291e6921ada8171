"""Choosing β by gradient descent on the residual."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.loops import loop
from jaxlag._base.precision import common_dtype, epsilon, with_precision
from jaxlag._base.progress import progress_bar
from jaxlag._base.pytree import STORED, PyTree, changed, restore, unchecked
from jaxlag._base.tracing import constant, peek
from jaxlag._functions import plots
from jaxlag._problems import transport
from jaxlag._problems.transport import Transport
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._solver import residual, settings
from jaxlag._solver.settings import Settings
from jaxlag._solver.solver import Solver
from jaxlag._solver.stages import SolverCall
from jaxlag._solver.tabulation import Table, tabulate

if TYPE_CHECKING:  # It takes a third of a second to import, and only this module needs it.
    import optax

DEFAULT_STEPS, MAX_STEPS = 40, 1_000_000
"""The default crosses one valley of the residual. The limit bounds the history's memory."""

COARSE_POINTS, FINE_POINTS = 32, 24
"""The residual has many local minima in β, so two scans find the valley before the descent."""

POLISH_RATE, DESCENT_RATE = 0.02, 0.25
"""Adam's first step in log β: inside a valley that the scans found, and with no scan."""


class History(NamedTuple):
    """β and the worst member's residual at the start of each step."""

    beta: jax.Array
    residual: jax.Array

    def __reduce__(self) -> Any:
        return restore, ("History", self._asdict())


STORED["History"] = History


class Tuning(PyTree):
    """The result of `tune_beta`.

    Attributes:
        solver: The solver with the best β that was met.
        residual: Its residual, for the worst member of the batch.
        history: The arrays `.beta` and `.residual`, with one entry for each step.
    """

    _children = ("solver", "residual", "history")
    solver: Solver
    residual: jax.Array
    history: History

    @property
    def beta(self) -> jax.Array:
        """The best β."""
        return self.solver.beta

    def plot(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw the residual and β at each step, and return the matplotlib axes."""
        beta, values = map(np.asarray, self.history)
        return plots.history(values, beta, ax, style)

    def __repr__(self) -> str:
        beta, best = checks.describe(self.beta), checks.describe(self.residual)
        return f"Tuning(beta={beta}, residual={best}, steps={np.shape(self.history.beta)[-1]})"


def tune_beta(
    solver: Solver,
    f: Forcing,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    search: bool = True,
    progress: bool = False,
) -> Tuning:
    """Find the β at which `solver.residual(f)` is least.

    An optax optimizer descends on log(residual) in log β, in one compiled loop. A batch gets one
    β, the best for its worst member. The result is a constant to `jax.grad`.

    Args:
        solver: The solver to tune. Its β is the starting point.
        f: A callable, a constant or an `Expansion`. An array of samples is refused.
        optimizer: An optax transformation, which is given `value`, `grad` and `value_fn`. The
            default is Adam with a cosine decay.
        steps: The number of steps, 40 by default.
        search: Whether to scan β over all the problem's scales first. If False, the descent
            starts from `solver.beta`.
        progress: Whether to show a tqdm bar.

    Returns:
        A result with `.solver`, `.beta`, the scalar `.residual`, and `.history`, whose `.beta`
        and `.residual` have shape `(steps,)`.

    Examples:
        >>> f = lambda x: jnp.exp(-x) * jnp.sin(2 * x)
        >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=64, beta=400.0)
        >>> tuned = jl.tune_beta(solver, f)
        >>> print(solver.residual(f) > 0.1, tuned.residual < 1e-11)
        True True
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"solver={checks.describe(solver)} is not a Solver: pass jl.Solver(...).")
    forcing.require_resampling(f, "tune_beta")
    transport.require_resampling(solver.operator, "tune_beta")
    steps = checks.count("steps", DEFAULT_STEPS if steps is None else steps, most=MAX_STEPS)
    if optimizer is None:
        optimizer = _adam(POLISH_RATE if search else DESCENT_RATE, steps)
    elif not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer={checks.describe(optimizer)} is not from optax: pass, say, optax.adam(0.1)."
        )

    fixed = constant(solver).replace()  # which runs the checks of the constructor
    dtype = common_dtype(fixed, SolverCall(fixed, f).source.values)
    shifted = settings.at_origin(fixed, f)
    measure = constant(residual.prepare(*shifted, dtype))
    objective = _objective(*shifted, measure)
    start = jnp.log(objective.solver.beta)
    state = _begin(_search(objective, measure.grid, start) if search else start, optimizer, steps)
    # One more pass than there are steps, to score the point at which the last step lands.
    if progress and not is_traced(state):
        with progress_bar("tune_beta", True, iterable=range(steps)) as bar:
            for step in bar:
                state = _descend(objective, state, step, step + 1, optimizer)
                bar.set_postfix(residual=f"{np.exp(state.values[step]):.2e}", refresh=False)
        state = _descend(objective, state, steps, steps + 1, optimizer)
    else:
        state = _descend(objective, state, 0, steps + 1, optimizer)
    beta, history = _finish(state)
    tuned = solver.replace(beta=beta)
    return unchecked(Tuning, solver=tuned, residual=jnp.max(tuned.residual(f)), history=history)


class _Objective(NamedTuple):
    """The logarithm of the worst member's residual, as a function of log β."""

    solver: Settings
    """With a table for each function in its operator."""
    table: Table
    measure: residual.Residual

    def __call__(self, log_beta: Array) -> Array:
        solver = changed(self.solver, beta=jnp.exp(log_beta), check=False)
        if isinstance(solver.operator, Transport):
            x = settings.distances(solver, every=True)
            at_nodes = transport.map_coefficients(
                lambda _, a: a.at(x) if isinstance(a, Table) else a, solver.operator
            )
            solver = changed(solver, operator=at_nodes)
        call = SolverCall(solver, self.table.at(settings.distances(solver)))
        worst = self.measure(call.problem, call.beta, call.coefficients).max()
        return jnp.log(worst + epsilon(call.dtype) ** 2)


def _objective(solver: Settings, f: Forcing, measure: residual.Residual) -> _Objective:
    grid = measure.grid
    dtype, (shortest, longest) = common_dtype(solver, measure), peek((grid.shortest, grid.longest))
    # The first node of a well-chosen β lies at about shortest / n².
    span = shortest / (32 * (solver.n + 1) ** 2), longest, solver.n

    def table(name: str, a: Any) -> Any:
        return tabulate(functools.partial(transport.sample, name, a), *span) if callable(a) else a

    if isinstance(solver.operator, Transport):
        solver = changed(solver, operator=transport.map_coefficients(table, solver.operator))
    read = functools.partial(forcing.sample, f, differentiable=False)
    return with_precision(_Objective(solver, tabulate(read, *span), measure), dtype)


@functools.lru_cache(maxsize=16)
def _adam(rate: float, steps: int) -> "optax.GradientTransformation":
    """Cached, because the compiled loop is keyed by the optimizer's identity."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1)), b1=0.8, b2=0.9)


@jax.jit
def _search(objective: _Objective, grid: residual.ResidualGrid, start: Array) -> Array:
    n = objective.solver.n
    low, high = jnp.log(0.5 / grid.bulk), jnp.log(4 * (n + 2) / grid.shortest)
    coarse = jnp.append(jnp.linspace(low, high, COARSE_POINTS - 1, dtype=start.dtype), start)
    spread = 1.5 * (high - low) / COARSE_POINTS * np.linspace(-1, 1, FINE_POINTS, dtype=start.dtype)

    def score(i: Array, tried: tuple[jax.Array, jax.Array]) -> tuple[Array, Array]:
        points, values = tried
        centre = points[_least(values[:COARSE_POINTS])]
        point = jnp.where(i < COARSE_POINTS, points[i], centre + points[i])
        return points.at[i].set(point), values.at[i].set(objective(point))

    points = jnp.concatenate([coarse, spread])
    points, values = loop(0, len(points), score, (points, jnp.zeros_like(points)))
    return points[_least(values)]


class _Descent(NamedTuple):
    log_beta: Array
    optimizer_state: Any
    points: jax.Array
    values: jax.Array


@functools.partial(jax.jit, static_argnums=(1, 2))
def _begin(start: Array, optimizer: Any, steps: int) -> _Descent:
    return _Descent(start, optimizer.init(start), *jnp.zeros((2, steps + 1), start.dtype))


@functools.partial(jax.jit, static_argnums=4)
def _descend(objective: _Objective, state: _Descent, first: int, end: int, optimizer: Any) -> Any:
    import optax

    update = optax.with_extra_args_support(optimizer).update

    def step(i: Array, state: _Descent) -> _Descent:
        point = state.log_beta
        # Forward mode: with one parameter it is cheaper, and it stores nothing.
        value, grad = jax.jvp(objective.__call__, (point,), (jnp.ones_like(point),))
        with jax.numpy_dtype_promotion("standard"):
            change, moved = update(
                grad, state.optimizer_state, point, value=value, grad=grad, value_fn=objective
            )
        history = state.points.at[i].set(point), state.values.at[i].set(value)
        return _Descent(point + change.astype(point.dtype), moved, *history)

    return loop(first, end, step, state)


@jax.jit
def _finish(state: _Descent) -> tuple[Array, History]:
    best = state.points[_least(state.values)]
    return jnp.exp(best), History(jnp.exp(state.points[:-1]), jnp.exp(state.values[:-1]))


def _least(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), np.inf, values).argmin()
