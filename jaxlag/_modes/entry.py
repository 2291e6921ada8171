"""`eigenmodes`: the discrete eigenvalues of any linear equation, to a tolerance."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.answer import answer
from jaxlag._adapt.verdict import Resolution
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, matmul, namespace, relaxed
from jaxlag._base.precision import common_dtype, real_dtype, widen, with_precision
from jaxlag._base.programs import compiled
from jaxlag._base.pytree import unchecked
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._elements import unfolding
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._functions.spectrum import Spectrum
from jaxlag._functions.spoiling import spoil
from jaxlag._modes import advice, derivatives, pencil
from jaxlag._modes.equation import Eigenproblem, pose, require_linear
from jaxlag._modes.method import MAX_UNKNOWNS, JudgedModes, Modes
from jaxlag._problems import domain
from jaxlag._problems.conditions import Condition
from jaxlag._problems.equation import MAX_ORDER, checked_orders
from jaxlag._reader.folding import Fold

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
) -> Spectrum:
    """Find the k discrete eigenvalues closest to `near`, or say which could not be found.

        equation(x, u, lam) = 0  on [start, ∞),    bc(u) = 0  at start,    u → 0

    The problem may be complex, non-symmetric or a system, with smooth coefficients. Eigenvalues and
    modes are differentiable in all that the callables close over, such as a base flow from
    `solve_bvp`. A miss sets `.converged` to False and, outside `jit` and `vmap`, raises an
    `AccuracyWarning`.

    Args:
        equation: A function in `jax.numpy` of the scalar x, of u, where `u[k]` is the k-th
            derivative, and of the eigenvalue. It is linear in u and affine in the eigenvalue. For
            a system `u[k]` is a vector, and it returns one value for each field.
        bc: A condition with the value 0, such as `Dirichlet(0)`, or a callable that returns what
            must vanish. That takes the wall's u, and the eigenvalue too if it has a second
            argument. Give one condition for each solution that decays, or None on the whole line.
        order: From 1 to 4. For a system, a tuple with one entry for each field.
        k: The number of modes, at most 100.
        near: A point of the complex plane. It is a constant to `grad`.
        tol: The relative error allowed in each eigenvalue. The default is 1e-10 in float64 and
            1e-5 in float32. One near zero is measured against 1% of the equation's terms instead.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. Under `jit` and `vmap` the search for it is most of the cost.
        start: The position of the wall, a scalar, or −∞ for the whole line.
        check: Whether a mode with no safe digit, or one that is not discrete, becomes NaN. False
            gives its numbers.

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
    order, whole = checked_orders(order), domain.is_whole_line(start, 0)
    k = checks.count("k", k, least=1, most=MAX_MODES)
    n, beta = arguments.sizes(n, beta, MAX_ORDER)
    domain.require_wall_or_none(bc, start, whole)
    if (near := checks.parameter("near", near)).ndim:
        raise ValueError(f"near has shape {near.shape}: pass a number, or use jax.vmap over it.")
    wall, fold = domain.wall_position(0.0 if whole else start), Fold(sides=1 + whole)
    _require_room(np.size(order) * fold.sides, n, k)
    given = wall, beta, bc if isinstance(bc, Condition) else None
    dtype = real_dtype(common_dtype(given, near))
    start, beta, condition = with_precision(given, dtype)
    problem = pose(equation, condition or bc, order, untraced_to_host(start), fold)
    request = arguments.request(tol, n, peek(beta), 0.0, check, dtype)
    frozen, near = problem.peek(), peek(near).astype(problem.equation.dtype)
    if not is_traced(frozen):
        require_linear(frozen)

    gross: Array = np.zeros(k, bool)
    if is_traced(frozen, near, request):
        n = request.fixed_n("eigenmodes")
        found, error, chosen = constant(
            _search_traced(frozen, near, request.tol, request.beta, k=k, n=n)
        )
    else:
        method = Modes(frozen, k, widen(near), request.tol, widen(request.beta))
        judge = functools.partial(derivatives.tangents, problem, wall, method)
        with one_thread():
            (n, _, chosen), verdict, found = answer(
                method, request, functools.partial(advice.explain, method), judge
            )
        error, gross = verdict.outcome(request.check)
    beta, modes = chosen if beta is None else untraced_to_host(beta), found.modes
    if is_traced(problem, beta):
        modes = derivatives.follow(problem, *with_precision((modes, beta), dtype), n=2 * n)

    c = modes.z[:, : len(problem.orders) * (2 * n + 1)].reshape(k, -1, 2 * n + 1)
    c = _normalized(c, beta)[:, None, :, : None if request.n is None else n + 1]
    zeros, mesh = np.zeros(len(problem.orders), dtype), Mesh(problem.start[None], beta)
    index = slice(None) if isinstance(order, tuple) else 0
    shape_error = found.shape_error[:, None] + zeros[: np.size(order)]
    u = unfolding.unfold(fold, Fields(c, mesh, zeros), zeros, shape_error, request.tol, index, None)
    result = unchecked(Spectrum, values=modes.lam, functions=u, error=error, tol=request.tol)
    result = spoil(with_precision(result, dtype), gross)
    return derivatives.guard(result, problem) if request.check else result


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


@compiled("k", "n")
def _search_traced(
    problem: Eigenproblem, near: Array, tol: Array, beta: Array | None, *, k: int, n: int
) -> tuple[JudgedModes, Array, Array | None]:
    method = Modes(problem, k, near, tol, None if beta is None else checks.positive(beta))
    resolution, verdict, found = method.attempt(Resolution(n))
    linear = ~jnp.stack(list(problem.faults().values())).any()
    results = found.modes, found.shape_error, verdict.error
    modes, shape_error, error = jax.tree.map(lambda a: checks.poison(a, linear), results)
    return found._replace(modes=modes, shape_error=shape_error), error, resolution.beta


def _normalized(c: Array, beta: Array) -> Array:
    """With ∫ |u|² = 1, and real at the largest node. The first field wins a tie."""
    xp, table = namespace(c, beta), pencil.values(c.shape[-1] - 1, c.real.dtype).T
    u = matmul(c, table).reshape(len(c), -1)
    largest = (abs(u) * np.linspace(1, 0.99, u.shape[-1], dtype=table.dtype)).argmax(-1)
    c = c / xp.take_along_axis(u, largest[:, None], -1)[..., None]
    return c * xp.sqrt(beta / (c * c.conj()).real.sum((-1, -2), keepdims=True))
