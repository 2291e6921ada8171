"""`eigensolve`: the bound states of a potential, to a tolerance."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.verdict import Resolution, Verdict
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, relaxed
from jaxlag._base.precision import common_dtype, widen, with_precision
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._eigen import hamiltonian
from jaxlag._eigen import potential as potentials
from jaxlag._eigen.advice import explain
from jaxlag._eigen.derivatives import derivatives
from jaxlag._eigen.hamiltonian import Hamiltonian
from jaxlag._eigen.method import MODES_PER_STATE, Levels, Pair, States
from jaxlag._eigen.potential import Potential
from jaxlag._eigen.spectrum import Spectrum
from jaxlag._functions import solution
from jaxlag._problems import conditions, forcing
from jaxlag._problems.conditions import Condition, Dirichlet, Flux
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.probe import DENSITY, TRACED_DENSITY

MAX_STATES = arguments.MAX_DENSE_DEGREE // MODES_PER_STATE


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
    n, beta = arguments.sizes(n, beta, k)
    wall = start = arguments.wall_position(start)
    mu, datum = _wall(bc)
    x = arguments.first_points(start, common_dtype(start, mu, beta))
    glimpse = potentials.sample(potential, x)
    dtype = common_dtype(start, mu, beta, glimpse)
    start, mu, beta = with_precision((start, mu, beta), dtype)
    request = Request(arguments.tolerance(tol, dtype), n, peek(beta))

    origin, known_mu = peek((start, mu))
    if is_traced(origin, known_mu, request, peek(glimpse)):
        verdict, pair = _search_traced(potential, origin, known_mu, k, request)
    else:
        _, verdict, pair = _search(potential, wall, origin, known_mu, k, request)
    # The finer states are paid for, and their error is about the square of the others'.
    states = pair.fine if n is None else pair.coarse
    if is_traced(start, mu, beta, glimpse):
        states = _attach_gradients(states, potential, start, mu, beta)

    results: Any = states.levels, states.coefficients(), verdict.error, pair.shape_error
    if is_traced(datum):
        # Added as well, so that a gradient in the wall's value is NaN and not zero.
        results = tuple(checks.poison(a + 0 * datum.real, datum == 0) for a in results)
    levels, c, error, shape_error = results
    chosen, start = states.hamiltonian.beta, untraced_to_host(start)
    parts = {"far_field": np.zeros((), dtype), "start": start, "error": shape_error}
    functions = solution.build(c, chosen, tol=request.tol, **parts)
    result = unchecked(Spectrum, values=levels, functions=functions, error=error, tol=request.tol)
    return with_precision(result, dtype)


def _wall(bc: Any) -> tuple[Array | None, Array]:
    """μ, or None for a Dirichlet wall, and the value that the condition gives."""
    choices = "pass jl.Dirichlet(0), jl.Neumann(0) or jl.Robin(mu, 0)"
    shown = f"bc={checks.describe(bc)}"
    if not isinstance(bc, Dirichlet | Flux) or conditions.count(bc) != 1:
        raise TypeError(f"{shown} is not a condition for a bound state: {choices}.")
    if any(conditions.shapes(bc)):
        raise ValueError(f"{shown} is a batch: pass numbers, and use jax.vmap for a batch.")
    datum = jax.tree.leaves(bc)[-1]
    if not is_traced(datum) and np.asarray(datum) != 0:
        raise ValueError(f"{shown} is not homogeneous, as a state's must be: {choices}.")
    if isinstance(bc, Dirichlet):
        return None, datum
    mu = conditions.form(bc)
    return checks.parameter("mu", 0.0 if mu is None else mu, real=True), datum


def _search(v: Forcing, wall: Array, start: Array, mu: Any, k: int, request: Request) -> Any:
    potential = Potential(v, start, DENSITY, concrete=True)
    x, remedy = start + potential.middles, "make it a number on the whole domain"
    forcing.require_finite("potential", np.minimum(potential.values, 0), x, v, remedy)
    method = Levels(potential, widen(mu), k, request.tol, widen(request.beta))
    return answer(method, request, partial(explain, potential), partial(derivatives, wall, method))


def _search_traced(v: Forcing, start: Array, mu: Any, k: int, request: Request) -> Any:
    (tol, _, beta), resolution = request, Resolution(request.fixed_n("eigensolve"))

    @jax.jit
    def staged(mu: Array | None, beta: Array | None) -> tuple[Verdict, Pair]:
        potential = Potential(v, start, TRACED_DENSITY, concrete=False)
        return Levels(potential, mu, k, tol, beta).attempt(resolution)[1:]

    return constant(staged(mu, None if beta is None else checks.positive(beta)))


def _attach_gradients(states: States, v: Forcing, start: Array, mu: Any, beta: Any) -> States:
    (chosen, known, _), levels, vectors = with_precision((states[0], *states[2:]), start.dtype)
    beta = chosen if beta is None else beta
    x = untraced_to_host(start) + hamiltonian.nodes(len(known) // 2, untraced_to_host(beta))
    energy = Hamiltonian(beta, potentials.sample_live(v, x, known, states.held), mu)
    return States(energy, states.held, *_follow(energy, levels, vectors))


@jax.jit
def _follow(energy: Hamiltonian, levels: Array, vectors: Array) -> tuple[Array, Array]:
    vectors = energy.differentiable(levels, vectors)
    return energy.energies(vectors)[0], vectors
