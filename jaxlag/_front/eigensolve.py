"""`eigensolve`: the bound states of a potential, to a tolerance."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._accuracy import diagnosis, level_diagnosis, level_gradients, search
from jaxlag._accuracy.level_trials import MODES_PER_STATE, States, Trial, Trials
from jaxlag._accuracy.survey import DENSITIES, TRACED_DENSITY
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, widen, with_precision
from jaxlag._base.pytree import PyTree
from jaxlag._base.tracing import constant, is_transforming, peek, untraced_to_host
from jaxlag._dense import hamiltonian
from jaxlag._dense.hamiltonian import Hamiltonian
from jaxlag._front import arguments
from jaxlag._problems import forcing, solution
from jaxlag._problems import potential as potentials
from jaxlag._problems.batched import per_member
from jaxlag._problems.conditions import Condition, Dirichlet, Flux
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.potential import Potential
from jaxlag._problems.solution import Solution

MAX_STATES = arguments.MAX_DENSE_DEGREE // MODES_PER_STATE

ROUNDED_WALL = 1e-6
"""This near the wall a formula may be NaN by rounding or overflow. Farther out it is a bug."""


class Spectrum(PyTree):
    """The result of `eigensolve`.

    Attributes:
        values: The levels, increasing, with shape `(k,)`.
        functions: The states, as a `Solution` with the batch `(k,)`. Each has unit L² norm and is
            positive next to the wall. Its own `.error` is that of the functions.
        error: The relative error of each level. It is infinite for a state that is not bound.
        tol: The tolerance that was asked for.
    """

    _children = ("values", "functions", "error", "tol")
    values: jax.Array
    functions: Solution
    error: jax.Array
    tol: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether `error` ≤ `tol`, for each level."""
        return self.error <= per_member(self.tol, self.error.shape)

    @property
    def n(self) -> int:
        """The highest degree of the states."""
        return self.functions.n

    @property
    def beta(self) -> jax.Array:
        """Their scaling factor."""
        return self.functions.beta

    def __repr__(self) -> str:
        if not isinstance(self.error, jax.Array) or is_traced(self):
            return f"Spectrum(values={checks.describe(self.values)})"
        values = np.array2string(np.asarray(self.values), threshold=6, max_line_width=200)
        good = f"{np.count_nonzero(self.converged)} of {self.error.size}"
        return f"Spectrum(values={' '.join(values.split())}, n={self.n}, converged={good})"


class _Setting(NamedTuple):
    start: Array
    mu: Array | None
    beta: Array | None


@relaxed
def eigensolve(
    potential: Forcing,
    *,
    bc: Condition,
    k: int = 1,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    start: ArrayLike = 0.0,
) -> Spectrum:
    """Find the k lowest bound states on a half line, or say which could not be found.

        −u″ + V u = λu  on [start, ∞),    ∫ u² dx = 1

    It chooses n and β, and checks by an independent count that no lower level was missed. Levels
    and states are differentiable in all that V closes over, in μ and in `start`. A miss sets
    `.converged` to False and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        potential: A real callable that maps a 1-D array x to V there. V may grow without bound,
            tend to a limit, or be singular at the wall.
        bc: `Dirichlet(0)`, `Neumann(0)` or `Robin(mu, 0)`, for any real μ.
        k: The number of states, at most 333.
        tol: The relative error allowed in each level. The default is 1e-10 in float64 and 1e-5 in
            float32. A level near zero is measured against 0.1% of its kinetic energy instead.
        n: The degree, from k to 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`.
        start: The position of the wall, a scalar.

    Returns:
        A result with `.values`, `.error` and `.converged`, each of shape `(k,)`, and `.functions`,
        a `Solution` with that batch.

    Examples:
        The s states of hydrogen, λ = −1/k²:

        >>> states = jl.eigensolve(lambda r: -2 / r, bc=jl.Dirichlet(0.0), k=3)
        >>> print(states.converged, states.values.round(9))
        [ True  True  True] [-1.         -0.25       -0.11111111]
        >>> print(f"{states.functions[0](1.0):.9f}")  # 2r e^(−r)
        0.735758882
    """
    forcing.require_resampling(potential, "eigensolve", "potential")
    k = checks.count("k", k, least=1, most=MAX_STATES)
    if n is not None:
        n = checks.count("n", n, least=k, most=arguments.MAX_DENSE_DEGREE)
    beta = None if beta is None else checks.scaling_factor(beta)
    wall = start = arguments.wall_position(start)
    mu, datum = _wall(bc)
    x = arguments.first_points(start, common_dtype(start, mu, beta))
    glimpse = potentials.sample(potential, x)
    dtype = common_dtype(start, mu, beta, glimpse)
    start, mu, beta = with_precision((start, mu, beta), dtype)
    tol = arguments.tolerance(tol, dtype)

    known = peek(_Setting(start, mu, beta))
    if not is_traced(known, peek(glimpse)):
        with np.errstate(all="ignore"):
            trial = _search(potential, wall, known, k, tol, n)
    elif n is None:
        raise arguments.missing_n("eigensolve")
    else:
        trial = _search_traced(potential, known, k, tol, n)
    # The finer states are paid for, and their error is about the square of the others'.
    states = trial.fine if n is None else trial.coarse
    if is_traced(start, mu, beta, glimpse):
        states = _attach_gradients(states, potential, _Setting(start, mu, beta))

    results = states.levels, states.coefficients(), trial.error, trial.shape_error
    if is_traced(datum):
        # Added as well, so that a gradient in the wall's value is NaN and not zero.
        results = tuple(checks.poison(a + 0 * datum.real, datum == 0) for a in results)
    levels, c, error, shape_error = results
    chosen, start = states.hamiltonian.beta, untraced_to_host(start)
    parts = {"far_field": np.zeros((), dtype), "start": start, "error": shape_error}
    functions = solution.build(c, chosen, tol=tol, **parts)
    result = Spectrum._unchecked(values=levels, functions=functions, error=error, tol=tol)
    return with_precision(result, dtype)


def _wall(bc: Any) -> tuple[Array | None, Array]:
    """μ, or None for a Dirichlet wall, and the value that the condition gives."""
    choices = "pass jl.Dirichlet(0), jl.Neumann(0) or jl.Robin(mu, 0)"
    if not isinstance(bc, Dirichlet | Flux) or bc._count != 1:
        raise TypeError(
            f"bc={checks.describe(bc)} is not a condition for a bound state: {choices}."
        )
    if any(bc._shapes()):
        raise ValueError(
            f"bc={checks.describe(bc)} is a batch: pass numbers, and use jax.vmap for a batch."
        )
    datum = jax.tree.leaves(bc)[-1]
    if not is_traced(datum) and np.asarray(datum) != 0:
        raise ValueError(
            f"bc={checks.describe(bc)} is not homogeneous, as a state's must be: {choices}."
        )
    if isinstance(bc, Dirichlet):
        return None, datum
    return checks.parameter("mu", 0.0 if bc._form() is None else bc._mu(), real=True), datum


def _search(
    function: Forcing, wall: Array, setting: _Setting, k: int, tol: Array, n: int | None
) -> Trial:
    start, mu, beta = setting
    potential = Potential(function, start, DENSITIES[0][1], concrete=True)
    forcing.require_finite(
        "potential",
        np.minimum(potential.values, 0),
        start + (potential.edges[1:] + potential.edges[:-1]) / 2,
        function,
        "make it a number on the whole domain",
    )
    trials = Trials(potential, widen(mu), k, tol, widen(beta))
    if n is None:
        sizes = trials.sizes(arguments.MAX_DENSE_DEGREE)
        trial = search.climb(sizes, trials.attempt, patience=sizes[-1])
    else:
        trial = trials.single(n)
    if not np.all(trial.error <= tol):
        if potential.valid[0] > ROUNDED_WALL:
            forcing.refuse(
                function,
                float(start + potential.valid[0] / 2),
                f"potential is not a number before x={start + potential.valid[0]:.3g}: make it one "
                "on the whole domain, or move start.",
            )
        causes = level_diagnosis.explain(
            potential, trial, {"n": n is not None, "beta": beta is not None}
        )
        diagnosis.report_miss("eigensolve", trial.error, tol, causes)
    elif n is None and is_transforming():
        trial = level_gradients.secure(wall, trials, trial, sizes)
    return trial


def _search_traced(function: Forcing, setting: _Setting, k: int, tol: Array, n: int) -> Trial:
    start, mu, beta = setting

    @jax.jit
    def staged(mu: Any, beta: Any) -> Trial:
        potential = Potential(function, start, TRACED_DENSITY, concrete=False)
        return Trials(potential, mu, k, tol, beta).single(n)

    return constant(staged(mu, None if beta is None else checks.positive(beta)))


def _attach_gradients(states: States, function: Forcing, setting: _Setting) -> States:
    start, mu, beta = setting
    chosen, known, levels, vectors = with_precision(
        (*states.hamiltonian[:2], states.levels, states.vectors), start.dtype
    )
    beta = chosen if beta is None else beta
    x = untraced_to_host(start) + hamiltonian.nodes(len(known) // 2, untraced_to_host(beta))
    energy = Hamiltonian(beta, potentials.sample_live(function, x, known, states.held), mu)
    return States(energy, states.held, *_follow(energy, levels, vectors))


@jax.jit
def _follow(energy: Hamiltonian, levels: Array, vectors: Array) -> tuple[Array, Array]:
    vectors = energy.differentiable(levels, vectors)
    return energy.energies(vectors)[0], vectors
