"""One step in time. The diagonal of A is exact, and all else is found by fixed-point iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxlag._base.arrays import Array, DType, matmul, namespace, with_rank
from jaxlag._base.cache import cached
from jaxlag._base.checks import poison
from jaxlag._base.loops import while_loop
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant
from jaxlag._evolve import radau
from jaxlag._evolve.inputs import Inputs, WallData, is_zero
from jaxlag._evolve.model import Model
from jaxlag._evolve.system import System, apply, datum
from jaxlag._spectral import analysis, calculus, quadrature, recurrence

MAX_SWEEPS = 40
"""The most sweeps of the iteration in one step."""

SAVED = "jaxlag_stages"
"""The name under which reverse mode keeps a step's stages, so that it need not iterate again."""

NUDGE = 4
"""A step keeps this many roundings inside its ends, so that it sees one side of a jump there."""


class Nodes(NamedTuple):
    """Where the forcing is read, and the maps between its values and the modes."""

    x: Array
    values: Array
    slopes: Array
    lifted: tuple[Array, Array] | None
    """The lift's values and slopes."""
    loads: Array
    sink: Array | None
    """The reaction times the far field."""


class Stepper(NamedTuple):
    """All that a step needs. States have the shape `(*batch, modes)`, after any axis of stages."""

    system: System
    nodes: Nodes
    drive: Inputs
    far: Array
    mu: Array | None
    """The μ that is part of A."""
    settled: Array
    """The relative change at which the iteration stops."""

    def inside(self, t0: Array, t1: Array, fractions: Array) -> Array:
        """Times within a step."""
        xp, t = namespace(t0, t1), t0 + (t1 - t0) * fractions.astype(t0.dtype)
        margin = NUDGE * epsilon(self.drive.real)
        return t + constant(xp.clip(t, t0 * (1 + margin), t1 * (1 - margin)) - t)

    def wall(self, t: Array, rank: int) -> WallData:
        """g, and how far μ is from A's, with an axis of times before a batch of this rank."""
        wall = jax.tree.map(lambda a: _after_first(a, rank), self.drive.at_wall(t))
        return WallData(datum(wall, self.far), None if wall.mu is None else wall.mu - self.mu)

    def jets(self, z: Array, g: Array) -> tuple[Array, Array]:
        """u and u′ at the nodes."""
        u, slope = apply(z, self.nodes.values), apply(z, self.nodes.slopes)
        if self.nodes.lifted is not None:
            u, slope = (
                a + g[..., None] * b for a, b in zip((u, slope), self.nodes.lifted, strict=True)
            )
        return u + self.far[..., None], slope

    def source(self, t: Array, u: Array, slope: Array) -> Array:
        """The forcing at the nodes, less the sink. `t` runs over the first axis."""
        f = self.drive.source(_after_first(t, u.ndim - 1), self.nodes.x, u, slope)
        return f if self.nodes.sink is None else f - self.nodes.sink

    def feedback(self, t: Array, wall: WallData, z: Array) -> list[Array]:
        """The terms of z′ that need the iteration."""
        system, terms = self.system, []
        if self.drive.forcing is not None:
            terms.append(apply(self.source(t, *self.jets(z, wall.datum)), self.nodes.loads))
        if system.rest is not None:
            terms.append(-apply(z, system.rest))
        if wall.mu is not None:
            at_wall = (z * system.functions.sum(-1)).sum(-1)
            terms.append(-(wall.mu * at_wall)[..., None] * system.inflow)
        return terms

    def __call__(self, z: Array, t0: Array, t1: Array) -> "State":
        """The state at t1. A member for which the iteration fails is NaN."""
        t, h = self.inside(t0, t1, radau.NODES), t1 - t0
        decay, weights = radau.weights(h * with_rank(self.system.rates, z.ndim))
        wall, weights = self.wall(t, z.ndim - 1), h * weights

        def respond(loads: Array) -> Array:
            if namespace(loads, weights) is np:
                return np.einsum("ij...,j...->i...", weights, loads)
            # By diagonals, since the transpose of any other order is a reduction, which is slow.
            i = np.arange(radau.STAGES)
            first, *rest = (weights[i, i - k] * jnp.roll(loads, k, 0) for k in range(radau.STAGES))
            return sum(rest, first)

        known = decay * z + respond(wall.datum[..., None] * self.system.inflow)

        def defect(stages: Array) -> Array:
            terms = self.feedback(t, wall, stages)
            return stages - known - (respond(sum(terms[1:], terms[0])) if terms else 0)

        stages = _root(defect, known.astype(z.dtype), self.settled)
        return State(stages[-1], wall.datum[-1], weights[-1].sum(0))


class State(NamedTuple):
    """z and g at the end of a step, and what a unit load all through it would have added to z."""

    z: Array
    g: Array
    response: Array


@cached
def _tables(n: int, dtype: DType) -> tuple[Array, ...]:
    t = quadrature.rule(n + 1, np.dtype(float))[0]
    values = recurrence.table(n, t)
    slopes = calculus.differentiate(np.eye(n + 1)) @ values
    return tuple(
        a.astype(dtype) for a in (t, values, slopes, analysis.host_table(n, n + 1, n + 1, 0.0))
    )


def stepper(model: Model, system: System, beta: Array, settled: Array) -> Stepper:
    """What takes the steps of a system that is nearly diagonal."""
    assert model.drive is not None
    functions, lift, far = system.functions, system.lift, model.numbers.far
    t, values, slopes, transform = _tables(functions.shape[-1] - 1, beta.dtype)
    nodes = Nodes(
        model.numbers.start + t / beta,
        matmul(functions, values),
        beta * matmul(functions, slopes),
        None if lift is None else (lift @ values, beta * (lift @ slopes)),
        matmul(functions, transform.T).mT,
        sink(model, t / beta),
    )
    return Stepper(system, nodes, model.drive, far, model.numbers.wall.mu, settled)


def sink(model: Model, distance: Array) -> Array | None:
    """The reaction times the far field, unless that is 0."""
    far = model.numbers.far
    return None if is_zero(far) else far[..., None] * model.coefficient("reaction", distance)


def _after_first(a: Array, rank: int) -> Array:
    """Insert axes after the first, until `rank` follow it."""
    return a.reshape(a.shape[:1] + (1,) * (rank + 1 - a.ndim) + a.shape[1:])


def _root(defect: Callable[[Array], Array], guess: Array, settled: Array) -> Array:
    """The zero of a function whose Jacobian is near I, with the derivatives that it implies."""
    if namespace(guess) is np:
        return _iterate(defect, guess, settled)

    def invert(linear: Callable[[Array], Array], b: Array) -> Array:
        return _iterate(lambda x: linear(x) - b, b, constant(settled))

    found = _iterate(lambda x: constant(defect(x)), *constant((guess, settled)))
    return jax.lax.custom_root(
        defect,
        checkpoint_name(constant(found), SAVED),
        lambda _, found: found,
        lambda linear, b: jax.lax.custom_linear_solve(linear, b, invert, invert),
    )


def _iterate(defect: Callable[[Array], Array], x: Array, settled: Array) -> Array:
    """Sweep until every member has settled, has stalled at its noise, or has run away."""
    xp, near = namespace(x), namespace(settled).sqrt(settled)

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, before, _, count = state
        x = x - (step := defect(x))
        # The last stage settles last, or in the transposed iteration the first.
        size, change = (xp.maximum(abs(a[0]), abs(a[-1])).max(-1) for a in (x, step))
        change = change / xp.where(size == 0, 1, size)
        active = (change > settled) & ((change < before) | (change > near))
        return x, change, active.any() & (count < MAX_SWEEPS), count + 1

    first = x, xp.full(x.shape[1:-1], np.inf, x.real.dtype), xp.asarray(True), xp.asarray(1)
    x, change, *_ = while_loop(lambda state: state[2], sweep, first)
    return poison(x, (change <= near)[..., None])
