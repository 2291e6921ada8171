"""`eigenmodes`: the discrete eigenvalues of any linear equation, to a tolerance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE, Options, Request
from jaxlag._adapt.call import Call
from jaxlag._adapt.screening import Screen
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, relaxed
from jaxlag._base.precision import epsilon, widen, with_precision
from jaxlag._base.programs import compiled
from jaxlag._base.pytree import unchecked
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, in_blocks, peek
from jaxlag._elements import derivatives, reading, unfolding
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._elements.meshing import most_pieces
from jaxlag._elements.screen import truncation
from jaxlag._functions.spectrum import Spectrum
from jaxlag._functions.whole_line import sides
from jaxlag._modes import advice, completeness
from jaxlag._modes.candidates import WHICH, Candidates, OnOneBasis, Target, count_copies
from jaxlag._modes.equation import Eigenproblem, faults, pose, require_degree, require_linear
from jaxlag._modes.method import MAX_UNKNOWNS, ModeDerivatives, Modes, RoughModes, member
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import MAX_ORDER, checked_orders
from jaxlag._problems.pointwise import BLOCK
from jaxlag._reader import features
from jaxlag._reader.moving_breaks import Complaint

MAX_MODES, MAX_FIELDS = 100, 32


@relaxed
def eigenmodes(
    equation: Callable[..., ArrayLike],
    bc: Condition | Callable[..., ArrayLike] | None = None,
    *,
    order: int | tuple[int, ...] = 2,
    k: int = 1,
    near: ArrayLike = 0.0,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    check: bool = True,
    which: str = "near",
    guess: Spectrum | None = None,
    breakpoints: ArrayLike = (),
) -> Spectrum:
    """Find the k rightmost, highest or nearest discrete eigenvalues, or say why not.

        equation(x, u, lam) = 0  on [start, ∞),    bc(u) = 0  at start,    u → 0

    The problem may be complex, unsymmetric or a system, and may have jumps or a singular wall. An
    eigenvalue converges only if no better one can be missing before it. Eigenvalues and modes are
    differentiable in all that the callables close over, such as a base flow from `solve_bvp`. A
    miss sets `.converged` to False and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        equation: A function in `jax.numpy` of the scalar x, of u, where `u[k]` is the k-th
            derivative, and of the eigenvalue. It is linear in u. In the eigenvalue it is a
            polynomial up to degree 4, or with a `guess` any analytic function. For a system `u[k]`
            is a vector, and it returns one value for each field.
        bc: A condition with the value 0, such as `Dirichlet(0)`, or a callable that returns what
            must vanish. That takes the wall's u, and the eigenvalue too if it has a second
            argument. Give one condition for each solution that decays, or None on the whole line.
        order: From 1 to 4. For a system, a tuple with one entry for each field.
        k: The number of modes, at most 100.
        near: A point of the complex plane. It is a constant to `grad`. For "LR" and "LI" it is
            only where the search begins.
        tol: The relative error allowed in each eigenvalue and its mode. The default is 1e-10 in
            float64 and 1e-5 in float32. An eigenvalue near zero is measured against 1% of the
            equation's terms instead.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`, unless a `guess` lends
            its own.
        beta: The scaling factor. Under `jit` and `vmap` the search for it is most of the cost.
        start: The position of the wall, a scalar, or −∞ for the whole line.
        check: Whether a mode with no safe digit, or one that is not discrete, becomes NaN. False
            gives its numbers.
        which: "LR" for the largest real parts, "LI" for the largest imaginary parts, or "near" for
            the least distances from `near`.
        guess: An earlier result. Its modes are followed in their order, by Newton's method alone,
            so `near` and `which` are not used and no other mode is looked for.
        breakpoints: Points at which the equation may jump. With `n`, they are the whole mesh.

    Returns:
        A result with the complex `.values`, `.error` and `.converged`, each of shape `(k,)`, and
        `.functions`, a `Solution` with the batch `(k,)`, or `(k, fields)` for a system.

    Examples:
        The complex oscillator −u″ + i x² u = λu, where λ = (2j + 1) √i:

        >>> modes = jl.eigenmodes(
        ...     lambda x, u, lam: -u[2] + (1j * x**2 - lam) * u[0], None, k=2, start=-jnp.inf
        ... )
        >>> print(modes.converged, (modes.values / 1j**0.5).real.round(9))
        [ True  True] [1. 3.]
    """
    checks.require_function("equation", equation, "x", "u", "lam")
    order, where = checked_orders(order), domain.check(start, breakpoints)
    k = checks.count("k", k, least=1, most=MAX_MODES)
    domain.require_wall_or_none(bc, start, where.whole)
    if (near := checks.parameter("near", near)).ndim:
        raise ValueError(f"near has shape {near.shape}: pass a number, or use jax.vmap over it.")
    if not isinstance(which, str) or which not in WHICH:
        raise ValueError(f'which={which!r} is no choice: pass "near", "LR" or "LI".')
    if guess is not None:
        k = _checked_count(guess, k, order, where.whole)
    fold, condition = where.fold(), bc if isinstance(bc, Condition) else None
    options, degrees = Options(tol, n, beta, 0.0, check), (MAX_ORDER, MAX_DENSE_DEGREE)
    call = Call(Complaint("eigenmodes"), {}, where, fold, (condition, near), options, degrees)
    dtype, (_, n, beta, *_) = call.dtype, call.request
    named, request = where.edges(fold, dtype), call.request._replace(beta=peek(beta))
    _require_room(np.size(order) * fold.sides, n, k)
    unfolding.require_room(named, np.size(order) * fold.sides, n)
    problem = pose(equation, with_precision(condition, dtype) or bc, order, dtype, fold)
    frozen, edges, guess = problem.peek(), peek(named), peek(guess)
    near = (peek(near) if guess is None else guess.values[0]).astype(problem.equation.dtype)
    target = Target(near, np.asarray(WHICH[which], near.dtype))
    if not is_traced(frozen, edges, near):
        require_linear(frozen, edges[0], near)
    require_degree(problem, guess is not None)

    continuum = Spectrum.continuum
    if is_traced(frozen, edges, near, request, guess):
        found, error, gross = _search_traced(frozen, edges, target, guess, request, k)
    else:
        found, error, gross, continuum = _search(call, problem, named, target, guess, k)
    call.breaks = derivatives.breaks_at_rest("eigenmodes", problem, near[None])
    if is_traced(problem, beta, named):
        edges = call.moving(named, found.mesh.edges)
        found = _attach(problem, found, Mesh(edges, found.mesh.beta if beta is None else beta))

    zeros, index = np.zeros(problem.fields, dtype), slice(None) if isinstance(order, tuple) else 0
    shape_error = error[:, None] + zeros[: np.size(order)]
    u = unfolding.unfold(
        fold, _normalized(problem, found), zeros, shape_error, request.tol, index, None
    )
    result = unchecked(Spectrum, values=found.p[:, 0], functions=u, error=error, tol=request.tol)
    result = call.checked(with_precision(result, dtype), gross)
    vars(result)["continuum"] = continuum
    return result


def _search(
    call: Call, problem: Eigenproblem, named: Array, target: Target, guess: Spectrum | None, k: int
) -> tuple[Fields, Array, Array, Array]:
    """On the host: the modes, their errors, those that are to be NaN, and the continuum."""
    request, wall = call.request, call.where.start
    frozen, target, beta = problem.peek(), widen(target), widen(peek(request.beta))
    call.formulas.append(reading.formula(frozen, target.near[None]))
    most, search = most_pieces(problem.fields), None
    edges = rough = np.unique(widen(call.planned(named, most)))
    if request.n is not None:  # the search for a missing mode still needs every feature
        rough = widen(features.with_edges(peek(named), call.formulas, most)[0])
    with one_thread():
        if guess is None:
            dense = completeness.ModeSearch(frozen, np.unique(rough), target, k)
            search = dense, dense.run()
            start = _from_candidates(search[1].candidates)
            start = start._replace(certain=target.rank(start.values) < search[1].hidden)
        else:
            start = _from_guess(frozen, guess)
            shapes = functools.partial(in_blocks, start.shapes, BLOCK)
            start = RoughModes(widen(start.values), shapes, widen(start.edges), *start[3:])
        method = Modes(frozen, edges, start, request.tol, beta, beta is not None)
        method.formulas = call.formulas
        method.plan()

        def judge(_: Any) -> ModeDerivatives | None:
            traced = is_traced(problem, named)
            return ModeDerivatives(problem, wall, method, target.near[None]) if traced else None

        explain = functools.partial(advice.explain, method, search)
        _, verdict, found = answer(method, request, explain, judge)
    modes = (found.fine if request.n is None else found.coarse).modes
    best = np.arange(k) if guess else target.order(modes.p[:, 0], ~(start.exists & start.certain))
    error, gross = call.outcome(verdict)
    continuum = search[0].continuum() if search else Spectrum.continuum
    return member(modes, best), error[best], gross[best], continuum


def _search_traced(
    problem: Eigenproblem,
    edges: Array,
    target: Target,
    guess: Spectrum | None,
    request: Request,
    k: int,
) -> tuple[Fields, Array, Array]:
    """At given sizes. A guess lends those that are not, unless the user lays a mesh."""
    beta, fixed = request.beta, request.beta is not None
    if guess is not None:
        own = sides(guess.functions)[0]
        if len(edges) == 1:
            edges = jnp.append(edges, own.breakpoints - own.start + edges[0])
            request = request._replace(n=request.n or own.n)
        if not fixed:
            beta, fixed = own.beta, len(edges) == 1 + len(own.breakpoints)
    n = request.fixed_n("eigenmodes")
    found, error, screened = constant(
        _solve(problem, edges, target, guess, request.tol, beta, k=k, n=n, fixed=fixed)
    )
    return found, error, screened.gross(request)


@compiled("k", "n", "fixed")
def _solve(
    problem: Eigenproblem,
    edges: Array,
    target: Target,
    guess: Spectrum | None,
    tol: Array,
    beta: Array | None,
    *,
    k: int,
    n: int,
    fixed: bool,
) -> tuple[Fields, Array, Screen]:
    beta = None if beta is None else checks.positive(beta).astype(edges.dtype)
    edges = checks.poison(edges, jnp.all(edges >= edges[0])).astype(problem.dtype)
    if guess is None:
        scan = OnOneBasis(problem, edges, target, k, beta)
        scan.adjust(n)
        start, beta = _from_candidates(scan.at(n, scan.beta) if fixed else scan.last), scan.beta
        mesh, length = Mesh(edges, beta), scan.length(beta)
        certain = completeness.is_complete(problem, n, mesh, target, start.values, length)
        start, fixed = start._replace(certain=certain), True
    else:
        start = _from_guess(problem, guess)
    method = Modes(problem, edges, start, tol, beta, fixed)
    _, verdict, ((modes, remaining), *_) = method.attempt(Resolution(n, edges[1:]))
    is_linear = ~jnp.stack(list(faults(problem, edges[0], target.near).values())).any()
    c, p, error = (
        checks.poison(a, is_linear) for a in (modes.c, modes.p, method.stated(verdict, tol).error)
    )
    unresolved, size = (a.max(-1) for a in truncation(c, problem.copies))
    unresolved = jnp.where(start.exists, unresolved / size + remaining, np.inf)
    return Fields(c, modes.mesh, p), error, Screen(unresolved, jnp.ones_like(size))


def _from_candidates(found: Candidates) -> RoughModes:
    c, mesh, p = found.modes
    xp = namespace(c)
    # A piece that is too long for a mode's tail holds only an echo of it.
    is_echo = (found.roughness > abs(c).max((-1, -2)) / 4) & found.discrete[:, None]
    shapes = functools.partial(mesh.evaluate, xp.where(is_echo[..., None, None], 0, c))
    return RoughModes(p[:, 0], shapes, mesh.edges, found.multiple, found.discrete, found.discrete)


def _from_guess(problem: Eigenproblem, guess: Spectrum) -> RoughModes:
    lam, own = guess.values.astype(problem.equation.dtype), sides(guess.functions)[0]

    def shapes(x: Array) -> Array:
        each = [
            guess.functions(way * x).reshape(len(lam), -1, len(x)) for way in problem.fold.slopes
        ]
        return jnp.concatenate(each, 1).astype(lam.dtype)

    multiple = count_copies(lam, epsilon(lam.dtype) ** 0.75 * abs(lam)) > 1
    edges, exists = namespace(own).append(own.start, own.breakpoints), namespace(lam).isfinite(lam)
    return RoughModes(lam, shapes, edges, multiple, exists, exists)


@compiled()
def _attach(problem: Eigenproblem, modes: Fields, mesh: Mesh) -> Fields:
    def one(c: Array, p: Array) -> tuple[Array, ...]:
        return derivatives.attach(problem, Fields(c, mesh, p), mesh)[::2]

    c, p = jax.vmap(one)(modes.c, modes.p)
    return Fields(c, mesh, p)


def _normalized(problem: Eigenproblem, modes: Fields) -> Fields:
    """With ∫ |u|² = 1, and real at the largest node. The first of equal ones wins."""
    (c, mesh, p), system = modes, Collocation(problem, modes.n, modes.mesh)
    xp, u = namespace(modes), system.state(system.join(c, p)).u[..., 0, :].mT.reshape(len(c), -1)
    largest = (abs(u) * np.linspace(1, 0.99, u.shape[-1], dtype=u.real.dtype)).argmax(-1)
    c = c / xp.take_along_axis(u, largest[:, None], -1)[..., None, None]
    stretch = np.repeat(np.abs(problem.fold.slopes), problem.fields // problem.copies)[:, None]
    squares = (c * c.conj()).real * mesh.gram(modes.n) * stretch.astype(problem.dtype)
    return Fields(c / xp.sqrt(squares.sum((1, 2, 3), keepdims=True)), mesh, p)


def _checked_count(guess: Any, k: int, order: Any, whole: bool) -> int:
    """The number of modes of a guess that suits the problem."""
    if not isinstance(guess, Spectrum):
        raise TypeError(
            f"guess={checks.describe(guess)} is not a result of eigenmodes: pass one, or pass a "
            "rough eigenvalue as near."
        )
    count, *fields = shape = guess.functions.shape
    if tuple(fields) != np.shape(order) or len(sides(guess.functions)) != 1 + whole:
        raise ValueError(
            f"guess has modes of the batch shape {shape} on another domain or with other fields "
            f"than order={order} gives: pass one result for the same kind of problem."
        )
    if k not in (1, count):
        raise ValueError(f"k={k}, but guess has {count} mode(s), which are all followed: drop k.")
    return count


def _require_room(fields: int, n: int | None, k: int) -> None:
    sides = "(the whole line has two for each)"
    if fields > MAX_FIELDS:
        raise ValueError(
            f"order makes {fields} series {sides}, but the matrices are dense and take "
            f"{MAX_FIELDS}: pass fewer fields."
        )
    if n and not k <= fields * n <= MAX_UNKNOWNS:
        raise ValueError(
            f"n={n} does not suit k={k} modes of {fields} series {sides}: pass "
            f"{-(-k // fields)} <= n <= {MAX_UNKNOWNS // fields}."
        )
