"""`eigensolve`: the bound states of a potential, to a tolerance."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlag._adapt.answer import answer
from jaxlag._adapt.arguments import MAX_DENSE_DEGREE, Options, Request
from jaxlag._adapt.call import Call
from jaxlag._adapt.verdict import Resolution, Verdict
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, is_traced, namespace, product, relaxed
from jaxlag._base.precision import widen, with_precision
from jaxlag._base.pytree import changed, unchecked
from jaxlag._base.threads import one_thread
from jaxlag._base.tracing import constant, peek, untraced_to_host
from jaxlag._eigen import advice, basis, coefficients, form, method, pencil
from jaxlag._eigen import wall as walls
from jaxlag._eigen.coefficients import SturmLiouville
from jaxlag._eigen.derivatives import derivatives
from jaxlag._eigen.lattice import Lattice
from jaxlag._eigen.levels import MAX_UNKNOWNS, PIECE_DEGREE, Levels, most_pieces
from jaxlag._eigen.method import JudgedStates, finer
from jaxlag._elements import unfolding
from jaxlag._elements.mesh import Fields, Mesh
from jaxlag._functions.pieces import PowerPieces
from jaxlag._functions.spectrum import Spectrum
from jaxlag._problems import conditions, domain
from jaxlag._problems.conditions import Condition, Dirichlet, Flux, Neumann
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import Complaint

MAX_STATES = 333


@relaxed
def eigensolve(
    potential: Forcing,
    *,
    bc: Condition | None = None,
    k: int = 1,
    tol: float | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    diffusion: Forcing = 1.0,
    weight: Forcing = 1.0,
    breakpoints: ArrayLike = (),
    check: bool = True,
) -> Spectrum:
    """Find the k lowest bound states on an unbounded line, or say which could not be found.

        −(p u′)′ + V u = λ w u  on [start, ∞),    ∫ w u² dx = 1

    It chooses n and β, adds pieces for jumps, kinks, far wells and a singular wall, and checks by
    an independent count that no lower level was missed. Levels and states are differentiable in
    all that the coefficients close over, in μ and in `start`. A miss sets `.converged` to False
    and, outside `jit` and `vmap`, raises an `AccuracyWarning`.

    Args:
        potential: A real callable that maps a 1-D array x to V there. V may grow without bound,
            tend to a limit, or be singular at the wall.
        bc: `Dirichlet(0)`, `Neumann(0)` or `Robin(mu, 0)`, or None on the whole line. Where
            V ≈ c/x², `Dirichlet(0)` asks for the larger Frobenius exponent. Where p vanishes like
            x or faster, `Neumann(0)` asks for the regular states.
        k: The number of states, at most 333.
        tol: The relative error allowed in each level. The default is 1e-10 in float64 and 1e-5 in
            float32. A level near zero is measured against 0.1% of its kinetic energy instead.
        n: The degree, at most 1,000. It is needed under `jit` and `vmap`.
        beta: The scaling factor. One that is chosen here is a constant to `grad`.
        start: The position of the wall, a scalar, or −∞ for the whole line.
        diffusion: p, a number or a callable that is positive inside the domain.
        weight: w, likewise.
        breakpoints: Points at which a coefficient may jump, where u and p u′ are continuous. With
            `n`, they are the whole mesh.
        check: Whether a state with no safe digit, or one that is not bound, becomes NaN. False
            gives its numbers.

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
    given = {"diffusion": diffusion, "potential": potential, "weight": weight}
    functions = {name: coefficients.check(name, f) for name, f in given.items()}
    k, where = checks.count("k", k, least=1, most=MAX_STATES), domain.check(start, breakpoints)
    domain.require_wall_or_none(bc, start, where.whole)
    mu, datum = _wall(Neumann(0.0) if where.whole else bc)
    options, fold = Options(tol, n, beta, 0.0, check), where.fold()
    degrees = 2 if len(where.breakpoints) else k, MAX_DENSE_DEGREE
    call = Call(Complaint("eigensolve"), functions, where, fold, mu, options, degrees)
    for name, values in call.probed.items():
        coefficients.require_one_real(name, values)
    dtype, request, named = call.dtype, call.request, where.edges(fold, call.dtype)
    start, mu, beta = untraced_to_host(with_precision((where.start, mu, request.beta), dtype))
    _require_room(len(named), fold.sides, request.n, k)

    frozen = SturmLiouville.of(functions, peek(start), fold, call.host)
    if call.host:
        search, found, verdict, n = _search(call, frozen, named, peek(mu), k)
        error, gross = call.outcome(verdict)
    else:
        search, found, error, n = _search_traced(frozen, peek(named), peek(mu), k, request)
        gross = method.screen(search.lattice, found).gross(request)
    mesh, levels = found.states.mesh, found.levels
    origin = mesh._replace(edges=mesh.edges + peek(start))
    nodes, rows, power = found.forms[0], found.states.rows, search.lattice.wall.power
    if call.host:
        edges = call.moving(named, origin.edges)
    else:
        moved = call.breaks.follow_mesh(named)
        edges = origin.edges + (moved - constant(moved))
    if call.traced or is_traced(edges):
        origin = Mesh(edges, mesh.beta if beta is None else beta)
        live = frozen.thawed(start)
        nodes, rows, levels, power = _attach_gradients(search.lattice, live, mu, origin, n, found)

    layout, solved = found.layout, found.states.pencil
    vectors = product(rows, solved.inverse) if request.n is None else solved.coarsened(rows, layout)
    c = nodes.series(layout.gather(vectors))[..., : None if request.n is None else n + 1]
    results: Any = levels, c.swapaxes(1, 2), error, found.shape_error
    if not call.host or is_traced(datum):
        # Added as well, so that a gradient in the wall's value is NaN and not zero.
        datum = untraced_to_host(datum)
        posed = (datum == 0) & search.lattice.sound
        results = tuple(checks.poison(a + 0 * datum.real, posed) for a in results)
    levels, c, error, shape_error = results
    zeros = np.zeros(fold.sides, dtype)
    u = unfolding.unfold(
        fold, Fields(c, origin, zeros), zeros, shape_error[:, None], request.tol, 0, None
    )
    if mesh.pieces and not where.whole:
        powers = namespace(power).broadcast_to(power, (k,))
        u = changed(u, pieces=unchecked(PowerPieces, coefficients=c[:, :-1, 0], power=powers))
    result = unchecked(Spectrum, values=levels, functions=u, error=error, tol=request.tol)
    return call.checked(with_precision(result, dtype), gross)


def _require_room(elements: int, sides: int, n: int | None, k: int) -> None:
    degree = n or finer(PIECE_DEGREE)
    if (unknowns := elements * sides * degree) > MAX_UNKNOWNS:
        raise ValueError(
            f"breakpoints makes {(elements - 1) * sides} pieces of degree {degree}, but the "
            f"matrices are dense and take {MAX_UNKNOWNS} unknowns: pass fewer, or a smaller n."
        )
    if n and unknowns < k:
        raise ValueError(f"n={n} gives {unknowns} unknowns for k={k} states: pass a larger n.")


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


def _search(
    call: Call, operator: SturmLiouville, named: Array, mu: Any, k: int
) -> tuple[Levels, JudgedStates, Verdict, int]:
    request, named = call.request, call.planned(named, most_pieces(call.fold.sides) - len(named))
    lattice = Lattice(operator, widen(mu))
    if len(named) > 1:  # a well between two of them may hold no point of the lattice
        lattice = lattice.with_pieces(Mesh(widen(named) - operator.start, np.ones(())))
    advice.require_sound(lattice)
    beta = widen(peek(request.beta))
    search = Levels(lattice, widen(named), k, request.tol, beta, request.n is not None)
    search.formulas = call.formulas
    judge = partial(derivatives, operator.thawed(call.where.start), search)
    with one_thread():
        resolution, verdict, found = answer(search, request, partial(advice.explain, search), judge)
    return search, found, verdict, resolution.n


def _search_traced(
    operator: SturmLiouville, named: Array, mu: Any, k: int, request: Request
) -> tuple[Levels, JudgedStates, Array, int]:
    n, beta = request.fixed_n("eigensolve"), peek(request.beta)
    beta = None if beta is None else checks.positive(beta)
    search = Levels(Lattice(operator, mu), named, k, request.tol, beta, given=True)
    _, verdict, found = search.attempt(Resolution(n, named[1:]))
    return search, found, verdict.error, n


def _attach_gradients(
    lattice: Lattice, live: SturmLiouville, mu: Any, mesh: Mesh, n: int, found: JudgedStates
) -> Any:
    """The form, the rows, the levels and the wall's power, as functions of all that is traced."""
    states, mesh = with_precision((found.states, mesh), live.dtype)
    nodes = form.grid(mesh._replace(edges=mesh.edges - mesh.edges[0]), finer(n))
    wall = with_precision(lattice.wall, live.dtype)._replace(mu=mu)
    if lattice.rungs and (mesh.pieces or not live.uniform or is_traced(live.readers[0].f)):
        distance, known, uncertainty = with_precision(lattice.rungs, live.dtype)
        usable = namespace(uncertainty).broadcast_to(uncertainty < np.inf, (1, len(distance)))
        wall = walls.measure(distance, live.live(distance, known, usable), uncertainty, mu)
    terms = live.live(nodes.distance, states.terms, found.states.untamed)
    own = method.form_on(lattice, nodes, terms, wall)
    sizes = live.fold.sides, mesh.pieces, n, finer(n), found.layout.unknowns.min() < 0
    rows, levels = _follow(own, states.pencil, states.rows, sizes)
    return own, rows, levels, wall.power


@partial(jax.jit, static_argnums=3)
def _follow(
    own: form.Form, solved: pencil.InversePencil, rows: Array, sizes: Any
) -> tuple[Array, Array]:
    layout = basis.layout(*sizes)
    rows = pencil.differentiable(own, layout, solved, rows)
    energies = own.energies(layout.gather(product(rows, solved.inverse)))
    return rows / energies.mass.sum(-1, keepdims=True) ** 0.5, energies.quotients()[0]
