"""Refusing a problem that `evolve` cannot take, and the causes of a miss that only it can have."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array
from jaxlag._base.checks import describe
from jaxlag._evolve import dispersion
from jaxlag._evolve.envelope import Envelope
from jaxlag._evolve.method import Evolving, Run
from jaxlag._evolve.model import Model, after_first
from jaxlag._evolve.step_control import ChosenSteps, Failure
from jaxlag._problems.pointwise import AMPLITUDE
from jaxlag._reader import forcing, overflow
from jaxlag._reader.reader import Excess

LIMITS = "far_field", "far_left"
FINITE = "make it finite on the whole domain"
DIES_AWAY = "If u has all but reached far_field, pass atol."
OVERFLOWS = (
    "u grows past the range of its dtype, as it does under a negative gamma or reaction: ask for "
    "earlier times, or solve for u divided by its growth."
)


def require_sound(envelope: Envelope) -> None:
    """Refuse functions that are not numbers or lack their limits, and an ill-posed problem."""
    model, x = envelope.model, envelope.x
    for reader in model.starts:
        _require_limits(reader, envelope.distance, x)
    name = "forcing - reaction * u" if model.coefficients else "equation"
    if grows := forcing.no_limit(name, abs(envelope.imbalance).max(0) + 0 * x, ""):
        raise ValueError(f"At u = far_field, {grows}")
    if model.coefficients:
        is_near = (envelope.distance > 1e-6 * envelope.reach) & (
            envelope.distance < 2 * envelope.reach
        )
        _require_sound_operator(model, x[is_near])
    elif unused := _unused_orders(envelope):
        raise ValueError(
            f"order declares {unused[0]} derivative(s) for a field, but equation does not use the "
            "last of them: pass the true order, which may be 0."
        )
    elif len(places := envelope.waves.unstable(envelope.span)):
        raise ValueError(
            f"equation is ill posed forward in time: near |x|={places[0]:.3g}, ever shorter waves "
            "grow ever faster. Check the sign of its highest derivative, as in ut - u[2]."
        )
    elif model.problem.order:
        counts = dispersion.decaying(model, *envelope.frozen_slopes[1:]).sum(-1)
        whole = counts[abs(counts - counts.round()) < 1e-3].round()
        if len(whole) and model.problem.net not in whole:
            require_conditions(model, int(whole[0]))


def _unused_orders(envelope: Envelope) -> list[int]:
    model, orders = envelope.model, np.array(envelope.model.problem.orders)
    t, x = after_first(envelope.sample_times, len(model.shape) + 1), envelope.frozen_slopes[0]
    highest = model.slopes(model.at_rest(t, x, AMPLITUDE))[0][..., orders, np.arange(len(orders))]
    is_used = model.per_field((highest != 0).reshape(-1, len(orders)).any(0))
    return [order for order, used in zip(orders, is_used, strict=False) if order and not used]


def _require_limits(reader: Excess, distance: Array, x: Array) -> None:
    values = overflow.of_samples(distance, raw := reader(x)).forgive(distance, raw)
    reader.require_finite(x, values, f"{FINITE}. If it grows without bound, subtract its asymptote")
    for side, way in enumerate(reader.fold.slopes):
        size = abs(values[..., side, :])
        if left := (size[..., -1] * (size[..., -1] > 1e-6 * size.max(-1))).max():
            remedy = forcing.no_limit(reader.name, size, f"Pass its limit as {LIMITS[side]}.")
            raise ValueError(
                f"{reader.name} does not tend to {LIMITS[side]}={describe(reader.limits[side])}: "
                f"it is still {left:.6g} away near x={way * x[-1]:.0e}. {remedy}"
            )


def _require_sound_operator(model: Model, x: Array) -> None:
    for reader in model.coefficients:
        reader.require_finite(x, overflow.hold(reader(x)), FINITE)
    a = (diffusion := model.coefficients[0])(x)
    for index in map(tuple, np.argwhere(a.real < -model.rounding * abs(a))[:1]):
        place = diffusion.fold.slopes[index[-2]] * x[index[-1]]
        where = f" at x={place:.6g}" if callable(diffusion.f) else ""
        raise ValueError(
            f"diffusion={a[index]:.6g}{where} has a negative real part, so the equation runs "
            "backwards in time and has no stable solution: change its sign."
        )


def require_conditions(model: Model, needed: int) -> None:
    """Refuse any other number of real conditions at the wall."""
    problem, parts = model.problem, model.problem.fold.parts
    if problem.net != needed and problem.fold.sides == 1:
        raise ValueError(
            f"bc gives {problem.net // parts} wall condition(s), but this equation needs "
            f"{needed // parts}: give one for each wave or layer that the wall sends out."
        )


def explain(method: Evolving, trial: Trial[Run], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    (error, tol, *_), (_, plan, errors, chosen) = trial.verdict, trial.found
    model, t, missed, causes = method.model, method.model.t, ~(error <= tol), []
    if chosen and (over := t > chosen.ended[..., None, None]).any():
        causes.append(_why_it_ended(method.envelope, chosen))
        missed &= ~over
    if (missed & ~method.counts).any():
        causes.append("At t=0 a series cannot hold a rough u0: use u0 itself there.")
        missed &= method.counts
    if not missed.any():
        return causes
    times = t[missed.reshape(-1, len(t)).any(0)]
    until = f" to t={times[-1]:.4g}" if len(times) > 1 else ""
    causes.append(f"It misses from t={times[0]:.4g}{until}.")
    worst = np.where(missed, np.nan_to_num(error, nan=np.inf), 0).argmax()
    size, total, cut, unseen, floor = (
        np.broadcast_to(a, error.shape).ravel()[worst] for a in errors
    )
    largest = max(abs(method.envelope.excess).max(), np.nan_to_num(errors.size).max())
    if total < 100 * floor or total * size < 100 * model.rounding * largest:
        return [*causes, explaining.rounding_cause(model.rounding), DIES_AWAY]
    if np.isfinite(total) and plan.ends is not None and total > 100 * (cut + unseen):
        causes.append(
            "The steps' errors may grow, as in an unstable problem, or the data may be rough in "
            "time: smooth them, or loosen tol."
        )
    elif np.isfinite(size):
        miss = method.miss(trial)._replace(subject="u")
        causes += explaining.unresolved(miss, method.curve(), trial.resolution, given)
    elif model.linear:
        causes.append(OVERFLOWS)
    else:
        causes.append("A step failed: the solution blows up, or a function is not a number.")
    if method.planner.given and plan.ends is not None:
        causes.append("The given steps may be too few, or may not end at a jump: leave them out.")
    return causes


def _why_it_ended(envelope: Envelope, chosen: ChosenSteps) -> str:
    first = np.unravel_index(chosen.ended.argmin(), chosen.ended.shape)
    when = f"t={chosen.ended[first]:.4g}{forcing.in_member(first)}"
    if chosen.failure and (undefined := _undefined(envelope.model, chosen.failure)):
        return f"No step can be taken past {when}: {undefined}"
    if chosen.blown[first] and chosen.exhausted:
        return (
            f"The solution steepens into a shock, or blows up, near {when}: ask for earlier times, "
            "or add a little diffusion."
        )
    if chosen.blown[first] and envelope.model.linear:
        return f"It ends near {when}. {OVERFLOWS}"
    if chosen.blown[first]:
        return f"The solution blows up near {when}: ask for earlier times."
    if chosen.exhausted:
        return (
            f"The steps reach only {when}, as the solution is rough, or fast in t or in x: "
            "smooth the data, loosen tol, or go on from an earlier time in a second call."
        )
    return (
        f"No step can be taken past {when}, where the equation or bc is not smooth in u, or has no "
        f"solution. {explaining.NEGATIVE_DIPS}"
    )


def _undefined(model: Model, failure: Failure) -> str:
    """Where bc or the equation is NaN, for the state of a member whose step failed."""
    system, z, t, failed = failure
    problem, mesh = model.problem, system.mesh
    name = "forcing" if model.coefficients else "equation"
    if (np.isnan(model.wall_data(t, z.ndim - 1)).any(-1) & failed).any():
        return f"bc is nan at t={t[0]:.4g}: make it a number there."
    c, far = system.fields(z)
    x = mesh.points(
        np.linspace(-1, 1, system.n)[1:-1], np.linspace(0, 2, 8 * system.n)[1:] ** 2 * system.n
    )
    u = model.jets(mesh, c, far, x)
    point = model.arguments(
        after_first(t, failed.ndim + 1), x, u, 0 * u[..., 0, :], model.sampled(x)
    )
    bad = np.isnan(problem.equation.values(*point)).any(-1) & failed[..., None]
    for _, *member, node in np.argwhere(bad & np.isfinite(u).all((-1, -2)))[:1]:
        value = np.broadcast_to(u[..., 0, 0], bad.shape[1:])[(*member, node)]
        hint = f" {explaining.NEGATIVE_DIPS}" if value < 0 else ""
        place = f"t={t[0] * (t[0] > 1e-9 * model.t[-1]):.4g}, x={x[node]:.4g} and u={value:.4g}"
        return f"{name} is nan at {place}: make it a number there.{hint}"
    return ""
