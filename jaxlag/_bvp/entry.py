"""`solve_bvp`: any equation, written pointwise, to a tolerance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import Request
from jaxlag._adapt.call import moving_edges
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import Resolution, Trial
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, relaxed
from jaxlag._base.precision import common_dtype, real_dtype, widen, with_precision
from jaxlag._base.programs import Program, compiled
from jaxlag._base.pytree import changed
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._bvp import guesses, noisy_fields
from jaxlag._bvp.advice import explain
from jaxlag._bvp.method import Nonlinear
from jaxlag._elements import derivatives, reading, unfolding
from jaxlag._elements.derivatives import NewtonDerivatives
from jaxlag._elements.error import Roots
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import most_pieces
from jaxlag._elements.screen import screen
from jaxlag._functions.solution import Solution
from jaxlag._functions.spoiling import spoil
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.domain import Domain
from jaxlag._problems.equation import MAX_ORDER, BoundaryProblem, checked_orders, pose_general
from jaxlag._reader import features, forcing


@relaxed
def solve_bvp(
    equation: Callable[..., ArrayLike],
    bc: Condition | Callable[..., ArrayLike] | None = None,
    *,
    order: int | tuple[int, ...] = 2,
    guess: Callable[[Array], ArrayLike] | None = None,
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
) -> Solution:
    """Solve a nonlinear or variable-coefficient problem on an unbounded line, or say why not.

        equation(x, u) = 0  on [start, ∞),    bc(u) = 0  at start,    u → far_field

    It uses collocation and a damped Newton method. It chooses n and β, and adds pieces for a
    singular wall, a power-law tail, a jump or a front. Gradients come from the implicit function
    theorem, and reach everything that the callables close over. A miss sets `.converged` to False
    and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        equation: A function in `jax.numpy` of the scalar x and of u, where `u[k]` is the k-th
            derivative. For a system `u[k]` is a vector, and it returns one value for each field.
            It may be complex, and need not be analytic.
        bc: A callable of the wall's u that returns what must vanish, or a condition such as
            `Dirichlet`, which in a system holds for each field. Give one condition for each
            solution that decays, and one for each parameter. On the whole line it is None, or
            holds at x = 0 to pin a solution that could slide.
        order: From 1 to 4. For a system, a tuple with one entry for each field.
        guess: A callable that gives u itself at a 1-D array x, such as an earlier `Solution`. Of
            several isolated solutions, the result is the one that the guess leads to.
        parameters: A first guess of unknown parameters: a number, an array or a dict of them.
            Both callables then take them last, and `.parameters` holds the result.
        tol: The largest error allowed, relative to each field's largest |u − far_field|. The
            default is 1e-10 in float64 and 1e-5 in float32.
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
    unknown = [] if parameters is None else ["parameters"]
    checks.require_function("equation", equation, "x", "u", *unknown)
    if callable(bc):
        checks.require_function("bc", bc, "u", *unknown)
    if guess is not None:
        checks.require_function("guess", guess, "x")
    order, where = checked_orders(order), domain.check(start, breakpoints, far_field, far_left)
    n, beta = arguments.sizes(n, beta, MAX_ORDER)
    if not where.whole:
        domain.require_wall(bc, start)
    _require_one_limit_each(where, order)
    condition = bc if isinstance(bc, Condition) else None
    given = where.start, where.limits, _parameters(parameters), beta, condition
    dtype = common_dtype(given, where.typed)
    start, limits, parameters, beta, condition = with_precision(given, dtype)
    request, real = arguments.request(tol, n, beta, atol, check, dtype), real_dtype(dtype)

    x = domain.first_points(start, real)
    probed = np.zeros(1) if guess is None else guesses.rows_of(guess, x)
    if not is_traced(probed) and not np.isfinite(probed).any():
        forcing.require_finite("guess", probed, x, guess, "make it a number where u lives")
    fold = where.fold()._replace(parts=1 + (dtype.kind == "c" or np.iscomplexobj(probed)))
    limits = untraced_to_host(limits)
    problem, p, unpack = pose_general(equation, condition or bc, order, parameters, limits, fold)
    problem = changed(
        problem, scales=noisy_fields.scales_of(problem.peek(), peek(start), peek(p), request)
    )
    named = where.edges(fold, real)
    unfolding.require_room(named, problem.fields, n)
    p = with_precision(p, real)
    breaks = derivatives.breaks_at_rest("solve_bvp", problem, peek(p))
    found, (error, gross) = _search(
        problem, named, where.start, guess, p, request, is_traced(probed)
    )
    if is_traced(problem, beta, named):
        edges = breaks.follow_mesh(moving_edges(named, found.mesh.edges))
        mesh = Mesh(edges, found.mesh.beta if beta is None else beta)
        found = derivatives.attach(problem, found, mesh)
    index = slice(None) if isinstance(order, tuple) else 0
    fold, far = problem.fold, problem.far_field
    u = unfolding.unfold(fold, found, far, error, request.tol, index, unpack(found.p))
    u = spoil(u, gross[index])
    return derivatives.guard(u, problem, found, breaks) if request.check else u


def _search(
    problem: BoundaryProblem,
    named: Array,
    start: Array,
    guess: Any,
    p: Array,
    request: Request,
    traced_guess: bool,
) -> tuple[Fields, tuple[Array, Array]]:
    """The solution as a constant, and the verdict's `outcome`."""
    frozen, tol, (p, beta, edges) = problem.peek(), request.tol, peek((p, request.beta, named))
    formulas = [] if is_traced(frozen, edges, p) else [reading.formula(frozen, p)]
    if formulas:
        most = most_pieces(problem.fields)
        edges = features.with_edges("solve_bvp", edges, formulas, most, request.n)
    excess = None if guess is None else guesses.excess_of(guess, frozen)
    first, fixed = beta, beta is not None
    if not fixed and (lent := unfolding.lent_beta(guess, len(edges) > 1)) is not None:
        first, fixed = lent.astype(p.dtype), len(edges) > 1 and request.n is not None
    if traced_guess or is_traced(frozen, p, first, edges):
        n = request.fixed_n("solve_bvp")
        program = excess and Program.trace(excess, np.ones(1, p.dtype))
        found, error, screened = constant(
            _search_traced(frozen, edges, program, p, tol, first, n=n)
        )
        # The fields feel each other, so none is safe if one has failed.
        return found, (error, screened.gross(request).any() & np.ones(error.shape, bool))

    excess = excess and guesses.on_the_host(excess)
    method = Nonlinear(frozen, np.unique(widen(edges)), excess, widen(p), tol, widen(first), fixed)
    method.formulas = formulas

    def judge(trial: Trial[Roots]) -> NewtonDerivatives | None:
        if not is_traced(problem, named):
            return None
        return NewtonDerivatives(problem, start, method, trial.found.fine.p)

    with one_thread():
        _, verdict, roots = answer(method, request, functools.partial(explain, method), judge)
    # The finer solution is paid for, and its derivatives at the wall are far better.
    found = roots.fine if request.n is None and not roots.lost else roots.coarse
    return found, verdict.outcome(request.check)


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


def _require_one_limit_each(where: Domain, order: int | tuple[int, ...]) -> None:
    for name, shape in where.shapes().items():
        if shape not in [(), np.shape(order)]:
            raise ValueError(
                f"{name} has shape {shape}, but order={order}: pass a number, or one for each "
                "field of a system. Use jax.vmap for a batch of problems."
            )


def _parameters(tree: Any) -> Any:
    """Check the first guess. A list of numbers is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(np.ndim(entry) == 0 for entry in node)

    check = functools.partial(checks.parameter, "parameters")
    return jax.tree.map(check, tree, is_leaf=is_array)
