"""Newton's method for collocation, damped, and differentiated at its root."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._base.arrays import Array, namespace
from jaxlag._base.loops import while_loop
from jaxlag._base.roots import implicit_root
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.jacobian import Linearized, factor
from jaxlag._elements.mesh import field_sizes, judged_peaks, masses

LEAST_DAMPING = 2.0**-14
"""The search along a step fails below this fraction of it."""

QUICK = 0.125
"""A step that shrinks the next one to this fraction shows that the root is near."""

VANISHED = 1000
"""A field that one step shrinks to this many roundings of itself is set to zero. Relative to its
own size, it would otherwise never settle."""

HELD = 1e-4
"""Long pieces hold values far below rounding that still add up, so steps are measured against the
integral too. That is only where the tail has less than this share of it, as no slow one has."""


class Root(NamedTuple):
    """Where Newton's method stopped, for each β."""

    z: Array
    remaining: Array
    """About how far z is from a root, relative to its size. NaN if no step could be computed."""
    settled: Array


class _Progress(NamedTuple):
    root: Root
    damping: Array
    steps: Array


def find_root(system: Collocation, z: Array, most: int, enough: float = 0.0) -> Root:
    """Take up to `most` steps from z, until the root is known to rounding or to `enough`.

    A step d is halved until ‖J⁻¹F(z + a d)‖ ≤ (1 − a/4) ‖d‖, which is Deuflhard's test. A test on
    ‖F‖ would depend on how the rows are scaled, and fails on strong nonlinearities.
    """
    xp = namespace(z, system.mesh)
    one = xp.ones_like(z[:, 0])

    def active(state: _Progress) -> Array:
        return ~state.root.settled & (state.damping >= LEAST_DAMPING)

    def goes_on(state: _Progress) -> Array:
        """A scan does not wait for the last few values of β, which are the worst."""
        return (3 * active(state).sum() > state.root.settled.sum()) & (state.steps < most)

    def advance(state: _Progress) -> _Progress:
        damping = xp.minimum(1, 4 * state.damping)
        root, damping = _step(system, state.root.z, damping, active(state), enough)
        moved = (root, damping), (state.root, state.damping)
        kept = jax.tree.map(lambda new, old: xp.where(active(state), new.T, old.T).T, *moved)
        return _Progress(kept[0], kept[1], state.steps + 1)

    state = _Progress(Root(z, one * np.inf, one < 0), one, xp.zeros((), np.int32))
    return while_loop(goes_on, advance, state).root


def _step(
    system: Collocation, z: Array, damping: Array, active: Array, enough: float
) -> tuple[Root, Array]:
    xp, rounding, problem = system.xp, system.rounding, system.problem
    model = factor(system, z)
    step = model.solve(-model.values)
    # A zero residual needs no step, even where the Jacobian is singular.
    step = xp.where((model.values == 0).all(-1, keepdims=True), 0, step)
    norm, plain = _norms(system, model, z, step)
    length = norm(step)
    last = length <= rounding**0.5

    def fails(damping: Array, rest: Array) -> Array:
        return ~(norm(rest) <= (1 - damping / 4) * length)

    def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = xp.where(search[2], search[0] / xp.where(search[0] > 0.1, 2, 4), search[0])
        rest = model.solve(-system.residual(z + damping[:, None] * step))
        return damping, rest, search[2] & fails(damping, rest) & (damping >= LEAST_DAMPING)

    pending = active & xp.isfinite(length) & ~last
    search = xp.where(pending, 2 * damping, 1), xp.zeros_like(step), pending
    damping, rest, _ = while_loop(lambda search: search[2].any(), halve, search)
    stuck = ~last & (~pending | fails(damping, rest))

    moved = z + damping[:, None] * step
    (before, p_before), (after, p) = system.split(z), system.split(moved)
    shrunk = judged_peaks(after, problem) / field_sizes(before, problem)
    absent = judged_peaks(before, problem) == 0
    vanished = (shrunk < VANISHED * rounding) & ~absent
    moved = system.join(xp.where(vanished[:, None, :, None], 0, after), p)
    # The test has paid for a second step with the old Jacobian, which gains about as much again.
    gain = xp.where(last, length, norm(rest) / length)
    # That is no guide once a field or a parameter, by which the rows were scaled, has collapsed.
    kept = (abs(p) >= 1e-3 * abs(p_before))[:, : problem.num_parameters]
    steady = ((shrunk > 0.5) | absent).all(-1) & kept.all(-1)
    quick = last | ((damping == 1) & steady & (gain < QUICK))
    moved = xp.where(quick[:, None], moved + rest, moved)
    remaining = length * gain * xp.where(last, 1, gain)
    settled = ~stuck & quick & (remaining <= max(16 * rounding, enough))
    root = Root(xp.where(stuck[:, None], z, moved), xp.where(settled, remaining, plain), settled)
    return root, xp.where(stuck, 0, damping)


def _norms(
    system: Collocation, model: Linearized, z: Array, step: Array
) -> tuple[Callable[[Array], Array], Array]:
    """A norm relative to each field's size and integral, and the step's by the size alone."""
    xp, c, problem = system.xp, system.split(z)[0], system.problem
    larger = xp.maximum(abs(c), abs(system.split(z + step)[0]))
    sizes = field_sizes(larger, problem)
    leverage = model.leverage * (field_sizes(c, problem) / sizes).max(-1, keepdims=True)

    def weighted(weights: Array) -> Callable[[Array], Array]:
        weights = system.join(xp.broadcast_to(weights[..., None], c.shape), leverage)
        return lambda step: xp.sqrt(((weights * step) ** 2).sum(-1))

    norm = plain = weighted(1 / sizes[:, None])
    if system.mesh.pieces:
        scales = system.mesh.scales[..., None]
        before, mass = (masses(a, system.mesh, problem)[:, None] * scales for a in (c, larger))
        held = abs(c[:, -1:]).max(-1) < HELD * before[:, -1:]
        norm = weighted(1 / xp.where(held, xp.minimum(mass, sizes[:, None]), sizes[:, None]))
    return norm, plain(step)


def differentiable_root(equations: Callable[[Array], Array], model: Linearized, z: Array) -> Array:
    """A known root z, with the derivatives that the implicit function theorem gives it."""
    # Multiplying by a fixed inverse leaves the root alone, and makes the Jacobian there −I.
    return root_of_correction(lambda z: model.solve(-equations(z)), z)


def root_of_correction(correction: Callable[[Any], Any], z: Any, sweeps: int = 0) -> Any:
    """`implicit_root`, where the Jacobian is −I or so near it that this many `sweeps` mend that."""

    def solve(apply: Callable[[Any], Any], b: Any) -> Any:
        x = jax.tree.map(lambda b: -b, b)
        for _ in range(sweeps):
            x = jax.tree.map(lambda x, applied, b: x + applied - b, x, apply(x), b)
        return x

    return implicit_root(correction, z, solve, solve)
