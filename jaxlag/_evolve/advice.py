"""Refusing a problem that `evolve` cannot take, and saying why it missed its tolerance."""

import numpy as np

from jaxlag._adapt import explaining
from jaxlag._adapt.verdict import Trial
from jaxlag._base.arrays import Array
from jaxlag._base.checks import describe
from jaxlag._evolve.envelope import Envelope, glances
from jaxlag._evolve.method import Evolving, JudgedRun
from jaxlag._evolve.step_control import MAX_STEPS
from jaxlag._problems.transport import NAMES
from jaxlag._reader import forcing


def require_sound(survey: Envelope) -> None:
    """Refuse functions that are not numbers, run backwards, or lack their limits."""
    model, x, finite = survey.model, survey.x, "make it finite on the whole domain"
    bounded = f"{finite}. If it grows without bound, subtract its asymptote"
    forcing.require_finite("u0", model.excess(survey.distance), x, model.u0, bounded)
    within = _within_reach(survey)
    for name, values in zip(NAMES, survey.coefficients, strict=True):
        given = getattr(model.operator, name)
        forcing.require_finite(name, np.where(within, values, 1), x, given, finite)
    a = survey.coefficients[0] + 0 * x
    for index in map(tuple, np.argwhere(within & (a.real < -model.rounding * abs(a)))[:1]):
        place = f" at x={x[index[-1]]:.6g}" * callable(model.operator.diffusion)
        raise ValueError(
            f"diffusion={a[index]:.6g}{place} has a negative real part, so the equation runs "
            "backwards in time and has no stable solution: change its sign."
        )
    far = f"far_field={describe(model.numbers.far)}"
    if left := _left_over(abs(survey.excess), survey.noise):
        remedy = forcing.no_limit("u0", abs(survey.excess), "Pass its limit as far_field.")
        raise ValueError(
            f"u0 does not tend to {far}: it is still {left:.6g} away near x={x[-1]:.0e}. {remedy}"
        )
    if left := _left_over(survey.source, 0.0):
        raise ValueError(
            f"{far} is not steady: forcing - reaction * far_field is still {left:.6g} in size "
            f"near x={x[-1]:.0e}. Solve for u less its limit, or balance the two in forcing."
        )


def _left_over(size: Array, noise: Array | float) -> float:
    """The largest value at the end of the lattice, among the members that have not died away."""
    left = size[..., -1]
    return float(np.where(left > np.maximum(1e-6 * size.max(-1), noise), left, 0).max())


def explain(method: Evolving, trial: Trial[JudgedRun], given: set[str]) -> list[str]:
    """The likely causes of a miss. `given` says which of n and β the user fixed."""
    (n, _, beta), (error, tol, *_), (_, _, errors, pace) = trial
    t, missed, causes = method.model.numbers.t, ~(error <= tol), []
    if pace and pace.exhausted:
        return [
            f"{MAX_STEPS} steps reach only t={pace.steps[-1]:.4g}. The forcing is stiff, or it or "
            "bc is rough or fast in time: move a stiff linear term into the operator, loosen tol, "
            "or go on from an earlier time in a second call."
        ]
    if pace and (over := t > pace.ended[..., None]).any():
        first = np.unravel_index(pace.ended.argmin(), pace.ended.shape)
        member = f" in batch member {list(map(int, first))}" * bool(first)
        when = f"t={pace.ended[first]:.4g}{member}"
        if undefined := pace.undefined or _undefined(method):
            causes.append(f"No step can be taken past {when}: {undefined}")
        elif pace.blown[first]:
            causes.append(f"The solution blows up near {when}: ask for earlier times.")
        else:
            causes.append(
                f"No step can be taken past {when}, where forcing or bc is not a number, or is "
                f"not smooth in u. {explaining.NEGATIVE_DIPS}"
            )
        missed &= ~over
    if (missed & ~method.counts).any():
        causes.append("At t=0 a series cannot hold a rough u0: use u0 itself there.")
        missed &= method.counts
    if not missed.any():
        return causes
    times = t[missed.reshape(-1, len(t)).any(0)]
    causes.append(
        f"It misses from t={times[0]:.4g}" + f" to t={times[-1]:.4g}" * (len(times) > 1) + "."
    )
    worst = np.where(missed, np.nan_to_num(error, nan=np.inf), 0).argmax()
    size, total, cut, unseen, floor = (a.ravel()[worst] for a in errors)
    stepped = method.model.drive is not None
    largest = max(abs(method.survey.excess).max(), np.nan_to_num(errors.size).max())
    if total < 30 * floor or total * size < 100 * method.model.rounding * largest:
        return [*causes, explaining.rounding_cause(method.model.rounding)]
    if not np.isfinite(total) and not stepped:
        return [
            *causes,
            f"u grows past the range of {method.model.real}, as it does under a negative gamma or "
            "reaction: ask for earlier times, or solve for u divided by its growth.",
        ]
    if not np.isfinite(total) and (undefined := _undefined(method)):
        return [*causes, undefined]
    if not np.isfinite(total):
        causes.append(
            "A step failed: the solution blows up, forcing is not a number, or the steps are too "
            "long for it."
        )
    elif unseen > total / 2:
        causes.append(
            "Some of u0 or of the forcing is too narrow, too rough or too far out for the series, "
            "or decays like a power of x: smooth it, move start nearer to it, or loosen tol."
        )
    elif cut > total / 100 or not stepped:
        causes.append(
            "One series does not resolve u. A front may have run far from the wall, the times may "
            "span too wide a range, or a coefficient or the forcing may jump in x: ask for early "
            "and late times in separate calls, move with the front by a drift, or loosen tol."
        )
    else:
        causes.append(
            "The steps' errors may grow, as in an unstable problem, or forcing or bc may be rough "
            "or narrow: smooth it, or loosen tol."
        )
    if stepped and not method.paced:
        causes.append("The given steps may be too few, or may not end at a jump: leave them out.")
    return causes + explaining.given_sizes(n, np.asarray(beta), given)


def _undefined(method: Evolving) -> str:
    """Where the forcing is NaN within the reach of u, for values on either side of its limit."""
    model, x = method.model, method.survey.x[_within_reach(method.survey)][::8]
    if model.drive is None or model.drive.forcing is None:
        return ""
    t, u = glances(model), model.numbers.far.mean() + np.array([-0.5, 0.5])[:, None, None]
    for i, j in np.argwhere(np.isnan(model.drive.source(t[:, None], x, u, u)).all(0))[:1]:
        return f"forcing is nan at t={t[i]:.4g} and x={x[j]:.4g}: make it a number there."
    return ""


def _within_reach(survey: Envelope) -> Array:
    return (survey.distance > 1e-6 * survey.reach) & (survey.distance < 2 * survey.reach)
