"""The rule that every answer of a `Solver` is held to.

A member with no safe digit is NaN, and outside `jit` any miss is warned of. The exception is an
array of values at the nodes of a solver with no `tol`. That solve stays a linear map, so that it
can be transposed and iterated, and only warns.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import explaining
from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.precision import epsilon, widen, with_precision
from jaxlag._base.tracing import is_known, peek
from jaxlag._base.warning import warn
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.spoiling import nan_at
from jaxlag._reader import forcing, probe
from jaxlag._solver import estimate, limits, settings
from jaxlag._solver.estimate import GROSS, Estimate
from jaxlag._solver.sources import AsSeries, AtNodes, OnGrid
from jaxlag._solver.stages import SolverCall

TENFOLD = 10
"""The estimate cannot tell a smaller miss of `tol` from a member that meets it."""

FARTHEST = 1000.0
"""A callable is read up to this many times as far out as its last sample."""

CELL = 0.03
"""Each value out there stands for a source as wide as this share of its distance."""


def checked(call: SolverCall, result: Any) -> jax.Array:
    """The coefficients or values of a call, along a last axis, with the rule applied."""
    call.require_finite(result)
    if not (solver := call.solver).check:
        return result
    linear, known = solver.tol is None and not _is_a_function(call), is_known(result)
    if linear and not known:
        return result
    allowed = GROSS if solver.tol is None else TENFOLD * solver.tol
    gross = max(GROSS, allowed)
    if not known:
        return nan_at(result, _gross_members(call, gross)[..., None])
    if linear and call.folds and peek(call.is_clear(gross)):
        return result
    found = peek(_full_estimate(call))
    missed, spoilt = found.error > allowed, found.error > gross
    if missed.any():
        _report(call, found, missed, spoilt & (not linear))
    return nan_at(result, spoilt[..., None]) if spoilt.any() and not linear else result


def error(call: SolverCall) -> jax.Array:
    """The estimate of each member's relative error."""
    relative = _full_estimate(call).error
    call.require_finite(relative[..., None].clip(0, 1))
    return with_precision(relative, call.dtype)


def _is_a_function(call: SolverCall) -> bool:
    """Whether f stands for a function, and not just for a vector of values at the nodes."""
    if callable(call.f) or not isinstance(call.source, AtNodes):
        return True
    return checks.numbers("f", call.f).shape[-1:] != (call.solver.num_samples,)


def _gross_members(call: SolverCall, gross: float) -> Array:
    """For traced values. Most batches are far from a miss, which a few columns can show."""

    def members() -> Array:
        return call.estimate().error > gross

    # On several devices that shortcut would make each wait for the others.
    if not call.folds or jax.device_count() > 1:
        return members()
    shape = settings.batch(call.solver, call.source.values.shape[:-1])
    return jax.lax.cond(call.is_clear(gross), lambda: jnp.zeros(shape, bool), members)


def _full_estimate(call: SolverCall) -> Estimate:
    """The estimate, with what f does past its samples if it can be read there."""
    f, source, solver = call.f, call.source, call.solver
    whole = isinstance(source, AsSeries) and isinstance(f, Expansion) and f.n <= solver.n
    readable = callable(f) and not isinstance(source, OnGrid) and not whole
    if not readable or not is_known(source, call.problem, call.beta):
        return call.estimate()
    problem, beta = widen(peek((call.problem, call.beta)))
    last = peek(settings.distances(solver))[-1]
    steps = np.linspace(1, FARTHEST**-0.5, 4 * probe.density(call.members) + 1, dtype=last.dtype)
    x = last / steps[1:] ** 2
    values = peek(forcing.sample_raw(f, solver.start + x))
    if is_traced(values):
        return call.estimate()
    # A formula may overflow out there, though its function has died away.
    sizes, x = np.nan_to_num(abs(values), posinf=0), widen(x)
    with np.errstate(all="ignore"):
        weights = estimate.response(problem, x, CELL * x, 4 * (solver.n + 1) / beta)
        sizes, weights = np.broadcast_arrays(sizes, weights)
        return call.estimate((sizes * weights).max(-1).astype(call.dtype))


def _report(call: SolverCall, found: Estimate, missed: Array, spoilt: Array) -> None:
    tol, worst = call.solver.tol, np.unravel_index(found.error.argmax(), found.error.shape)
    what = "may have no safe digit" if tol is None else f"missed tol={tol:.3g}"
    share = f" for {missed.sum()} of {missed.size} members" if missed.size > 1 else ""
    where = f", in member {list(map(int, worst))}" if missed.size > 1 else ""
    message = (
        f"Solver {what}{share}: the error may be as large as {found.error[worst]:.1e}{where}. "
    )
    message += _cause(call, Estimate(*(a[worst] for a in found)), worst)
    if count := np.count_nonzero(spoilt):
        who = f"{count} member(s)" if missed.size > 1 else "the answer"
        message += f" NaN stands for {who} unless check=False."
    elif tol is None:
        message += " If f is any vector, as in an iteration, pass check=False."
    warn(message)


def _cause(call: SolverCall, found: Estimate, member: tuple[Any, ...]) -> str:
    """From the largest part of one member's error."""
    solver, rounding = call.solver, epsilon(call.dtype)
    largest = max(found.truncation, found.aliasing, found.cut)
    remedy = "or let jl.choose_solver pick the sizes from such forcings, or use jl.solve."
    if found.error < 1e3 * rounding:
        return explaining.rounding_cause(rounding)
    if not call.points and limits.may_have_one(problem := peek(call.problem)):
        shape = settings.batch(solver, call.source.values.shape[:-1])
        if np.broadcast_to(problem.a[0], shape)[member] == 0:
            return (
                "With gamma=0, u tends to a constant, which an Expansion cannot hold: call "
                "solver.at(x)(f) or jl.solve for the bounded solution."
            )
    beta = float(peek(call.beta))
    reach = solver.start + 4 * solver.n / beta
    if found.cut == largest:
        if isinstance(call.source, AtNodes):
            reach = min(reach, solver.start + peek(settings.distances(solver))[-1])
        return (
            f"f goes on past x={reach:.3g}, where the solver takes it for 0: lower beta or raise "
            f"num_samples and n, {remedy}"
        )
    if found.aliasing == largest:
        return f"The nodes are too far apart for f or a coefficient: raise n or beta, {remedy}"
    return (
        f"The series of n={solver.n} and beta={beta:.3g}, which reaches to x={reach:.3g}, does not "
        f"resolve u: raise n or tune beta, {remedy}"
    )
