"""`solve_bvp`: any equation, written pointwise, to a tolerance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlag._adapt import arguments
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, relaxed
from jaxlag._base.devices import concretely
from jaxlag._base.precision import common_dtype, widen, with_precision
from jaxlag._base.programs import Program
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._bvp.advice import explain
from jaxlag._bvp.derivatives import Tangents
from jaxlag._bvp.error import Fields, Roots
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import newton
from jaxlag._functions import solution
from jaxlag._functions.solution import Solution
from jaxlag._problems import forcing, overflow
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import BoundaryProblem, pose_general

MAX_ORDER = 4
"""The highest order that the error estimate has been checked for."""


@relaxed
def solve_bvp(
    equation: Callable[..., ArrayLike],
    bc: Condition | Callable[..., ArrayLike],
    *,
    order: int | tuple[int, ...] = 2,
    guess: Callable[[Array], ArrayLike] | None = None,
    parameters: Any = None,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    far_field: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
) -> Solution:
    """Solve a nonlinear or variable-coefficient problem on a half line, or say why that failed.

        equation(x, u) = 0  on [start, ∞),    bc(u) = 0  at start,    u → far_field

    It uses collocation and a damped Newton method, and chooses n and β. Gradients come from the
    implicit function theorem, and reach everything that the callables close over. A miss sets
    `.converged` to False and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        equation: A real function in `jax.numpy` of the scalar x and of u, where `u[k]` is the k-th
            derivative. For a system `u[k]` is a vector, and it returns one value for each field.
        bc: A callable of the wall's u that returns what must vanish, or a condition such as
            `Dirichlet`, which in a system holds for each field. Give one condition for each
            solution that decays, and one for each parameter.
        order: From 1 to 4. For a system, a tuple with one entry for each field.
        guess: A callable that gives u itself at a 1-D array x, such as an earlier `Solution`. Of
            several isolated solutions, the result is the one that the guess leads to.
        parameters: A first guess of unknown parameters: a number, an array or a dict of them.
            Both callables then take them last, and `.parameters` holds the result.
        tol: The largest error allowed, relative to each field's largest |u − far_field|. The
            default is 1e-10 in float64 and 1e-5 in float32.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`. Under `jit` and
            `vmap` the search for it is most of the cost, and a `guess` from `solve_bvp` lends
            its own instead.
        far_field: The limit of u, or of each field.
        start: The position of the wall, a scalar.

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
    for name, value in (("equation", equation), ("guess", equation if guess is None else guess)):
        if not callable(value):
            raise TypeError(f"{name}={checks.describe(value)} is not callable: pass a function.")
    order = _orders(order)
    fields = len(order) if isinstance(order, tuple) else 1
    n, beta = arguments.sizes(n, beta, MAX_ORDER)
    wall, far_field = arguments.wall_position(start), _far_field(far_field, order)
    parameters = _parameters(parameters)
    given = wall, far_field, parameters, beta, bc if isinstance(bc, Condition) else None
    dtype = common_dtype(given)
    if dtype.kind == "c":
        raise TypeError(
            f"bc={checks.describe(bc)} is complex: pose the real and imaginary parts as a system."
        )
    start, far_field, parameters, beta, condition = with_precision(given, dtype)
    request = Request(arguments.tolerance(tol, dtype), n, beta)

    flatten = functools.partial(ravel_pytree, parameters)
    p, unravel = flatten() if is_traced(parameters) else concretely(flatten)
    far_field = untraced_to_host(far_field)
    far_field = namespace(far_field).broadcast_to(far_field, (fields,))
    unpack = (lambda p: ()) if parameters is None else (lambda p: (unravel(p),))
    problem = pose_general(equation, condition or bc, order, unpack, len(p), far_field, start)
    found, error = _search(problem, wall, guess, with_precision(p, dtype), request)
    if is_traced(problem, beta):
        found = _attach_gradients(problem, found, found.beta if beta is None else beta)

    c, chosen, p = found
    if not isinstance(order, tuple):
        c, far_field, error = c[0], far_field[0], error[0]
    start, parameters = untraced_to_host(start), (*unpack(p), None)[0]
    u = solution.build(c, chosen, far_field=far_field, start=start, tol=request.tol, error=error)
    return with_precision(changed(u, parameters=parameters), dtype)


def _search(
    problem: BoundaryProblem, start: Array, guess: Any, p: Array, request: Request
) -> tuple[Fields, Array]:
    """The solution as a constant, and its error."""
    frozen, tol, (p, beta) = problem.peek(), request.tol, peek((p, request.beta))
    excess = None if guess is None else _excess_of(guess, frozen)
    first, fixed, one = beta, beta is not None, np.ones(1, p.dtype)
    # Only a solution that is one series has a β that suits the whole of it.
    if isinstance(guess, Solution) and len(solution.parts(guess)) == 1 and not np.ndim(guess.beta):
        first = beta if fixed else peek(guess.beta).astype(p.dtype)
    if is_traced(frozen, p, first) or (excess and is_traced(excess(one))):
        n, program = request.fixed_n("solve_bvp"), excess and Program.trace(excess, one)
        return constant(_search_traced(frozen, program, p, tol, first, n=n))

    if guess is not None:
        x = arguments.first_points(frozen.start, frozen.dtype)
        if not np.isfinite(values := _rows_of(guess, x)).any():
            forcing.require_finite("guess", values, x, guess, "make it a number where u lives")
    method = Nonlinear(frozen, excess, widen(p), tol, widen(first), fixed)

    def derivatives(trial: Trial[Roots]) -> Tangents | None:
        return Tangents(problem, start, method, trial.found.fine) if is_traced(problem) else None

    _, verdict, roots = answer(method, request, functools.partial(explain, frozen), derivatives)
    # The finer solution is paid for, and its derivatives at the wall are far better.
    return roots.fine if request.n is None and not roots.lost else roots.coarse, verdict.error


@functools.partial(jax.jit, static_argnames="n")
def _search_traced(
    problem: BoundaryProblem, guess: Any, p: Array, tol: Array, beta: Array | None, *, n: int
) -> tuple[Fields, Array]:
    """`guess` is None, or a program that was traced at a single point."""

    def excess(distance: Array) -> Array:
        return jax.vmap(guess.run, out_axes=-1)(distance[:, None])[:, 0]

    fixed, beta = beta is not None, None if beta is None else checks.positive(beta)
    method = Nonlinear(problem, excess if guess else None, p, tol, beta, fixed)
    _, verdict, roots = method.attempt(Resolution(n))
    results = roots.coarse.c, roots.coarse.p, verdict.error
    c, p, error = (checks.poison(a, ~jnp.isnan(roots.remaining)) for a in results)
    return Fields(c, roots.coarse.beta, p), error


@jax.jit
def _attach_gradients(problem: BoundaryProblem, found: Fields, beta: Array) -> Fields:
    c, beta, p = with_precision((found.c, beta, found.p), problem.dtype)
    z = newton.differentiable_root(problem, c.shape[-1] - 1, beta, jnp.append(c.ravel(), p))
    return Fields(z[: c.size].reshape(c.shape), beta, z[c.size :])


def _rows_of(guess: Callable[[Array], ArrayLike], x: Array) -> Array:
    """The guess at x, as a constant. It may give a list with an entry for each field."""

    def listed(x: Array) -> ArrayLike:
        values = guess(x)
        if not isinstance(values, list | tuple):
            return values
        xp = namespace(values)
        return xp.stack(xp.broadcast_arrays(*(checks.numbers("guess(x)", row) for row in values)))

    return peek(checks.numbers("guess(x)", forcing.sample_raw(listed, x, "guess"), real=True))


def _excess_of(guess: Callable[[Array], ArrayLike], problem: BoundaryProblem) -> Any:
    """The guess less the far field, as a constant function of the distance from the wall."""

    def excess(distance: Array) -> Array:
        x = (problem.start + distance).astype(problem.dtype)
        values = _rows_of(guess, x)
        if values.shape[:-1] not in [(), (problem.fields,)]:
            raise ValueError(
                f"guess gives shape {values.shape} at {len(x)} point(s), but there are "
                f"{problem.fields} field(s): return one row for each."
            )
        # Newton's method mends a guess, so no value of one matters enough to be refused.
        nowhere = overflow.Life(np.inf, 0.0)
        return nowhere.forgive(distance, values - problem.far_field[:, None]).astype(distance.dtype)

    return excess


def _orders(order: Any) -> int | tuple[int, ...]:
    if not isinstance(order, tuple | list):
        return checks.count("order", order, least=1, most=MAX_ORDER)
    if not order:
        raise ValueError(f"order={checks.describe(order)} is empty: pass one entry for each field.")
    named = {f"order[{i}]": k for i, k in enumerate(order)}
    return tuple(checks.count(name, k, least=1, most=MAX_ORDER) for name, k in named.items())


def _far_field(value: ArrayLike, order: int | tuple[int, ...]) -> Array:
    far_field = checks.parameter("far_field", value, real=True)
    if far_field.shape not in [(), np.shape(order)]:
        raise ValueError(
            f"far_field has shape {far_field.shape}, but order={order}: pass a number, or one for "
            "each field of a system. Use jax.vmap for a batch of problems."
        )
    return far_field


def _parameters(tree: Any) -> Any:
    """Check the first guess. A list of numbers is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(np.ndim(entry) == 0 for entry in node)

    check = functools.partial(checks.parameter, "parameters", real=True)
    return jax.tree.map(check, tree, is_leaf=is_array)
