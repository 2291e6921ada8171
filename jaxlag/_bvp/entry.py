"""`solve_bvp`: any equation, written pointwise, to a tolerance."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlag._adapt.arguments import Options
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, relaxed
from jaxlag._base.programs import Program, compiled
from jaxlag._base.tracing import constant
from jaxlag._bvp.call import BoundaryCall
from jaxlag._bvp.equation import Written
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import derivatives
from jaxlag._elements.mesh import Fields
from jaxlag._elements.screen import screen
from jaxlag._functions.solution import Solution
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import BoundaryProblem
from jaxlag._reader.forcing import Forcing


@relaxed
def solve_bvp(
    equation: Callable[..., ArrayLike],
    bc: Condition | Callable[..., ArrayLike] | None = None,
    *,
    order: int | tuple[int, ...] = 2,
    guess: Callable[[Array], ArrayLike] | Sequence[Forcing] | None = None,
    parameters: Any = None,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    breakpoints: ArrayLike = (),
    far_left: ArrayLike = 0.0,
    atol: float = 0.0,
    check: bool = True,
    integrand: Callable[..., ArrayLike] | None = None,
    integral: ArrayLike = 0.0,
) -> Solution:
    """Solve a nonlinear or variable-coefficient problem on an unbounded line, or say why not.

        equation(x, u) = 0  on [start, ∞),    bc(u) = 0  at start,    u → far_field

    It uses collocation and a damped Newton method, and a homotopy if that fails. It chooses n and
    β, and adds pieces for a singular wall, a power-law tail, a jump or a front. Gradients come from
    the implicit function theorem, and reach everything that the callables close over. A miss sets
    `.converged` to False and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        equation: A function in `jax.numpy` of the scalar x and of u, where `u[k]` is the k-th
            derivative. For a system `u[k]` is a vector, and it returns one value for each field.
            It may be complex, and need not be analytic.
        bc: A callable of the wall's u that returns what must vanish, or a condition such as
            `Dirichlet`, which in a system holds for each field. The callable may return a
            condition too. Give one for each solution that decays, and one for each parameter. On
            the whole line it is None, or holds at x = 0 to pin a solution that could slide.
        order: From 1 to 4. For a system, a tuple with one entry for each field, where 0 stands
            for a field with no derivatives and no conditions.
        guess: A callable that gives u itself at a 1-D array x, such as an earlier `Solution`. For
            a system it gives a row for each field, or is a list with an entry for each. Of
            several isolated solutions, the result is the one that the guess leads to.
        parameters: A first guess of unknown parameters: a number, an array or a dict of them.
            The callables then take them last, and `.parameters` holds the result.
        tol: The largest error allowed, relative to each field's largest |u − far_field| and to
            each parameter. The default is 1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`. Under `jit` and
            `vmap` the search for it is most of the cost, and is skipped for the β of a `guess`
            from `solve_bvp`.
        far_field: The limit of u, or of each field.
        start: The position of the wall, a scalar, or −∞ for the whole line.
        breakpoints: Points at which the equation may jump, in any order. u and its derivatives
            below the order are continuous there. With `n`, they are the whole mesh.
        far_left: The limit at −∞, on the whole line.
        atol: A field is also good if its absolute error is below this.
        check: Whether an answer with no safe digit becomes NaN. False gives its numbers.
        integrand: A function with the equation's arguments, which vanishes at `far_field`. Each of
            its values has to have the given `integral` over the domain, and counts as a condition.
        integral: A number, or one for each of those values.

    Returns:
        A `Solution`. For a system it is a batch over the fields.

    Examples:
        The electric double layer, ψ″ = sinh ψ with ψ(0) = 4:

        >>> psi = jl.solve_bvp(lambda x, u: u[2] - jnp.sinh(u[0]), jl.Dirichlet(4.0))
        >>> print(psi.converged, f"{psi.derivative()(0.0):.9f}")  # −2 sinh 2
        True -7.253720816

        Blasius's f‴ + f f″/2 = 0, with f = x + p + u for an unknown p:

        >>> u = jl.solve_bvp(
        ...     lambda x, u, p: u[3] + (x + p + u[0]) * u[2] / 2,
        ...     lambda u, p: [p + u[0], 1 + u[1]],
        ...     order=3,
        ...     parameters=0.0,
        ... )
        >>> print(f"{u.derivative(2)(0.0):.9f} {u.parameters:.9f}")
        0.332057336 -1.720787658
    """
    written = Written(equation, bc, order, parameters, integrand, integral)
    where = domain.check(start, breakpoints, far_field, far_left)
    call = BoundaryCall("solve_bvp", written, guess, where, Options(tol, n, beta, atol, check))
    found, *outcome = call.answer(call.method(call.frozen)) if call.host else _traced(call)
    if is_traced(call.inputs):
        found = call.attach(found, functools.partial(derivatives.attach, call.problem))
    return call.solution(found, *outcome)


def _traced(call: BoundaryCall) -> tuple[Fields, Array, Array]:
    """`BoundaryCall.answer` under `jit` or `vmap`."""
    request = call.request
    guess = call.guess and Program.trace(call.guess, np.ones(1, call.p.dtype))
    numbers = call.frozen, call.edges, guess, call.p, request.tol, call.first
    found, error, screened = constant(_search_traced(*numbers, n=request.fixed_n("solve_bvp")))
    # The fields feel each other, so none is safe if one has failed.
    return found, error, screened.gross(request).any() & np.ones(error.shape, bool)


@compiled("n")
def _search_traced(
    problem: BoundaryProblem,
    edges: Array,
    guess: Any,
    p: Array,
    tol: Array,
    beta: Array | None,
    *,
    n: int,
) -> tuple[Fields, Array, Screen]:
    """`guess` is None, or a program that was traced at a single point."""

    def excess(x: Array) -> Array:
        return jax.vmap(guess.run, out_axes=-1)(x[:, None])[:, 0]

    fixed, beta = beta is not None, None if beta is None else checks.positive(beta)
    edges = checks.poison(edges, namespace(edges).all(edges >= edges[0]))
    method = Nonlinear(problem, edges, excess if guess else None, p, tol, beta, fixed)
    _, verdict, roots = method.attempt(Resolution(n, edges[1:]))
    found, started = roots.coarse, namespace(edges).asarray(roots.unsettled) >= 0
    unresolved, size = screen(problem, found)
    c, p, error = (checks.poison(a, started) for a in (found.c, found.p, verdict.error))
    return Fields(c, found.mesh, p), error, Screen(unresolved + roots.unsettled * size, size)
