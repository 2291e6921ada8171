"""The stepper: Radau IIA collocation for F(t, z, ż) = 0, solved by simplified Newton iteration.

The unknowns of a step are the increments w of z at the stages, and there ż = SLOPES w / h. In the
eigenvectors of SLOPES, Newton's matrix falls apart into one F_z + (pole / h) F_ż for each pole. The
method is L-stable, and meets the algebraic rows at the end of each step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from numpy.polynomial import legendre

from jaxlag._base.arrays import Array, matmul, namespace, or_one
from jaxlag._base.checks import poison
from jaxlag._base.loops import while_loop
from jaxlag._base.roots import implicit_root
from jaxlag._base.tracing import constant
from jaxlag._elements.mesh import Mesh
from jaxlag._evolve.model import Model, first_time

STAGES = 7
"""The order is twice this less 1 at the end of a step, and this within it."""

NODES = np.append((legendre.legroots(2 * np.arange(STAGES) + 1).real + 1) / 2, 1)
SERIES = np.linalg.inv(legendre.legvander(2 * np.append(0, NODES) - 1, STAGES))[:, 1:]
"""From the increments to their Legendre series over the step."""

LAST_TERM = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))[-1]
"""The last term of the series through the stages alone, which a jump at the start leaves out."""

SLOPES = legendre.legval(2 * NODES - 1, legendre.legder(SERIES, scl=2)).T
_poles, _vectors = np.linalg.eig(SLOPES)
_order = np.argsort(-_poles.imag)
POLES, VECTORS = _poles[_order], _vectors[:, _order]
REAL, MIDDLE = STAGES // 2, slice(STAGES // 2, STAGES // 2 + 1)
"""The index of the real pole, past which a real problem needs none, and the middle stage."""

PREDICTED = 4
"""On the host a step starts from so many terms of the one before, continued."""

LAG = 64
"""In the least steps, the wall's lag. A jump at the wall looks alike at every scale, so that no
step is short enough for a nonlinear diffusion. The lag gives it a scale, of 2e-12 of the time. It
acts only on steps that have shrunk to that, and in float32 would be too long."""

QUICK = 3
"""Factors that need no more sweeps than this are kept."""

ROUGH_SWEEPS, SWEEPS, JACOBIANS = 40, 16, 4
"""The most sweeps with a rough Jacobian and with a true one, and the most true ones in a step."""

SAVED = "jaxlag_stages"
"""The name under which reverse mode keeps a step's stages, so that it need not iterate again."""

NUDGE = 16
"""A step keeps this many roundings inside its ends, so that it sees one side of a jump there."""


class ShiftedFactors(NamedTuple):
    """`solve` inverts F_z + shift · F_ż for each shift along a first axis. `mass` applies F_ż."""

    solve: Callable[[Array], Array]
    mass: Callable[[Array], Array]


class Instants(NamedTuple):
    """Some times, and `Model.wall_data` at them."""

    t: Array
    wall: Array
    lag: Array | float = 0.0
    """The wall's conditions hold for u + lag · ∂u/∂t, which spreads a jump over about this time."""


class System(Protocol):
    """A problem in time, discrete in x. A state has the shape `(*batch, unknowns)`."""

    model: Model
    n: int
    mesh: Mesh
    origin: Any
    """The limits that `fields` gives for a state of zeros."""

    def start(self) -> Array:
        """The state at time 0."""

    def at(self, when: Instants) -> Callable[[Array, Array], Array]:
        """F as a function of z and ż, with a first axis over the times."""

    def factor(self, when: Instants, z: Array, zt: Array, shifts: Array) -> ShiftedFactors:
        """At one time and state, which keep that first axis."""

    def rough_factors(self, shifts: Array) -> ShiftedFactors | None:
        """Those of a Jacobian that is far cheaper than the true one, if there is one."""

    def peaks(self, z: Array) -> Array:
        """About the size of each field, along a last axis."""

    def fields(self, z: Array) -> tuple[Array, Array]:
        """The coefficients of the user's fields on the mesh, and their limits far out."""


def shortest(model: Model, t: Array) -> Array:
    """The least length of a step at this time."""
    xp, first = namespace(t, model.t), first_time(constant(model.t))
    return 8 * NUDGE * model.rounding * xp.maximum(t, first)


class Stepper:
    """Steps whose iteration stops at the relative change `settled`.

    On the host, factors serve a next step of the same length if they are new or still quick.
    """

    def __init__(self, system: System, settled: Array, jacobians: int = JACOBIANS) -> None:
        self.system, self.model, self.settled = system, system.model, settled
        self.jacobians, self.sweeps, self.age = jacobians, 0, 0
        self.factors: ShiftedFactors | None = None
        self.has_lag = not self.model.coefficients and self.model.real == np.float64
        self.length: Any = 0.0
        self.taken: dict[Any, Any] = {}

    def inside(self, t0: Array, t1: Array, fractions: Array = NODES) -> Array:
        """Times within steps, along a new first axis."""
        margin = NUDGE * self.model.rounding
        t = t0 + (t1 - t0) * fractions.astype(t0.dtype).reshape(-1, *[1] * t0.ndim)
        return namespace(t).clip(t, t0 * (1 + margin), t1 * (1 - margin))

    def __call__(self, z: Array, t0: Array, t1: Array, wall: Array | None = None) -> Array:
        """The increments, along a new first axis. They are NaN where the iteration fails."""
        system, xp, t, h = self.system, self.model.xp, self.inside(t0, t1), t1 - t0
        wall = self.model.wall_data(t, z.ndim - 1) if wall is None else wall
        lag = LAG * shortest(self.model, t0)
        when = Instants(t, wall, lag * (h < 4 * lag) * self.has_lag)
        residual, slopes = system.at(when), SLOPES.astype(t.dtype) / h
        poles = POLES if z.dtype.kind == "c" else POLES[: REAL + 1]
        shifts = poles.astype(np.result_type(t, np.complex64)) / h

        def defect(w: Array) -> Array:
            return residual(z + w, matmul(slopes, w))

        def factor(w: Array) -> ShiftedFactors:
            state = z + w[MIDDLE], matmul(slopes[MIDDLE], w)
            middle = Instants(t[MIDDLE], wall[MIDDLE], when.lag)
            factors = system.factor(*constant((middle, *state, shifts)))
            if xp is np:
                self.factors, self.length, self.age = factors, h, 0
            return factors

        self.age += 1
        if xp is np and (abs(h - self.length) > 1e-6 * h or (self.age > 1 and self.sweeps > QUICK)):
            self.factors = None
        first = self.factors or system.rough_factors(shifts)
        if xp is np and first and not self.factors:
            self.factors, self.length, self.age = first, h, 0
        guess, size = xp.zeros((STAGES, *z.shape), z.dtype), system.peaks(constant(z))
        if xp is np and (before := self.taken.get(float(t0))) and h < 1.5 * before[0]:
            ahead = legendre.legvander(1 + 2 * h / before[0] * np.append(0, NODES), PREDICTED)
            guess = matmul((ahead[1:] - ahead[0]) @ SERIES[: PREDICTED + 1], before[1])
        found = self._converge(defect, guess, factor, first, size)
        if xp is np:
            self.taken = {float(t0): before, float(t1): (h, found)}
            return found

        def at_root(x: Array) -> ShiftedFactors:
            """With no part for x, XLA would lift this out of the loop that mostly never runs."""
            return factor(found + 0 * xp.nan_to_num(x))

        def invert(transpose: bool, linear: Callable[[Array], Array], b: Array) -> Array:
            whole = 0 * size[..., :1]
            return self._converge(
                lambda x: linear(x) - b, 0 * b, at_root, first, whole, b, transpose
            )

        found = checkpoint_name(constant(found), SAVED)
        return implicit_root(defect, found, partial(invert, False), partial(invert, True))

    def damped(self, error: Array, h: Array) -> Array:
        """An error of the last step, less its stiff and algebraic parts, by that step's factors."""
        if self.factors is None:  # no member is a number
            return error
        load = self.factors.mass(error) * POLES[REAL].real / h
        count = STAGES if error.dtype.kind == "c" else REAL + 1
        found = self.factors.solve(np.broadcast_to(load + 0j, (count, *load.shape)))[REAL]
        return found if error.dtype.kind == "c" else found.real

    def resolvent(self, z: Array, t: Array, length: Any) -> ShiftedFactors:
        """The factors of an implicit Euler step of this length."""
        shift, t, xp = 1 / length, t[None], self.model.xp
        state = Instants(t, self.model.wall_data(t, z.ndim - 1)), z[None], 0 * z[None]
        shifts = xp.reshape(shift, 1).astype(t.dtype)
        return self.system.rough_factors(shifts) or self.system.factor(*state, shifts)

    def _converge(
        self,
        defect: Callable[[Array], Array],
        guess: Array,
        factor: Callable[[Array], ShiftedFactors],
        first: ShiftedFactors | None,
        size: Array,
        load: Array | None = None,
        transpose: bool = False,
    ) -> Array:
        """Iterate with the `first` factors, and then with fresh ones while a member has failed.

        A linear problem whose `load` is 0 costs nothing.
        """
        xp, endless = self.model.xp, np.full(size.shape[:-1], np.inf, size.dtype)
        left = xp.where(True if load is None else (load != 0).any(), endless, 0)

        def iterate(factors: ShiftedFactors, x: Array, most: int) -> tuple[Array, Array]:
            inverse = _inverse(factors, guess, transpose)
            return self._iterate(lambda x: constant(inverse(defect(x))), x, size, left, most)

        def afresh(state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, _, count = state
            return *iterate(factor(x), x, SWEEPS), count + 1

        x, rest = guess, left
        if first:
            x, rest = iterate(first, guess, ROUGH_SWEEPS if self.model.in_modes else SWEEPS)
            x = xp.where((rest < 1e-2)[..., None], x, guess)

        def goes_on(state: tuple[Any, ...]) -> Array:
            return (xp.isfinite(size).all(-1) & (state[1] != 0)).any() & (state[2] < self.jacobians)

        state, loop = (x, rest, xp.zeros((), np.int32)), partial(while_loop, goes_on, afresh)
        if first and xp is not np:  # or XLA would lay out the matrices before the loop
            loop = partial(jax.lax.cond, goes_on(state), loop, lambda state: state)
        x, rest, _ = loop(state)
        return poison(x, (rest == 0)[..., None])

    def _iterate(
        self, correction: Callable[[Array], Array], x: Array, size: Array, left: Array, most: int
    ) -> tuple[Array, Array]:
        """The iterate, and its last relative change, or 0 once it has settled or met its noise.

        A member that runs away keeps only its first correction, which is a step of Newton's method.
        """
        xp, settled = self.model.xp, constant(self.settled)
        noise = 1e3 * self.model.rounding * (size.max(-1) + abs(self.model.offset) * size.any(-1))

        def peaks(z: Array) -> Array:
            """A derivative's fields are judged together."""
            each = self.system.peaks(z)
            return each.max(-1, keepdims=True) if size.shape[-1] == 1 else each

        def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, once, before, strikes, left, count = state
            x = x - (step := correction(x))
            # The last stage settles last, or in the transposed iteration the first.
            moved = xp.maximum(peaks(step[0]), peaks(step[-1]))
            own = xp.maximum(size, xp.maximum(peaks(x[0]), peaks(x[-1])))
            change = (moved / or_one(own)).max(-1)
            strikes = xp.where(change < before, 0, strikes + 1)
            is_noise = (change < settled**0.5) | (moved.max(-1) < noise + 1e-12 * own.max(-1))
            remaining = change * xp.where(count > 1, xp.minimum(3 * change / before, 1), 1)
            done = (left == 0) | (remaining <= settled) | (is_noise & (strikes > 1))
            once = xp.where(count == 0, x, once)
            return x, once, xp.fmin(change, before), strikes, xp.where(done, 0, change), count + 1

        def goes_on(state: tuple[Any, ...]) -> Array:
            *_, strikes, left, count = state
            return ((left > 0) & (strikes < 2)).any() & (count < most)

        state = x, x, left, xp.zeros(left.shape, np.int32), left, xp.zeros((), np.int32)
        x, once, *_, strikes, left, count = while_loop(goes_on, sweep, state)
        self.sweeps = int(count) if xp is np else 0
        return xp.where(((left == 0) | ((strikes < 2) & (left > 0)))[..., None], x, once), left


def _inverse(factors: ShiftedFactors, like: Array, transpose: bool) -> Callable[[Array], Array]:
    """The inverse of Newton's matrix for all the stages, or its transpose."""
    into, back, xp = np.linalg.inv(VECTORS), VECTORS, namespace(like)

    def of_complex(b: Array) -> Array:
        return matmul(back.astype(b.dtype), factors.solve(matmul(into.astype(b.dtype), b)))

    def of_real(b: Array) -> Array:
        rows, columns = into[: REAL + 1], back[:, : REAL + 1] * np.append(np.full(REAL, 2), 1)
        parts = matmul(np.vstack([rows.real, rows.imag]).astype(b.dtype), b)
        x = factors.solve(parts[: REAL + 1] + 1j * parts[REAL + 1 :])
        parts = xp.concatenate([x.real, x.imag])
        return matmul(np.hstack([columns.real, -columns.imag]).astype(b.dtype), parts)

    inverse = of_complex if like.dtype.kind == "c" else of_real
    return (lambda b: jax.vjp(inverse, like)[1](b)[0]) if transpose else inverse


def dense_weights(fractions: Array) -> Array:
    """For each fraction of a step, the weights of its first state and of its stages."""
    points = np.append(0, NODES).astype(fractions.dtype)
    apart = points[:, None] - points
    factors = (fractions[:, None, None] - points) / or_one(apart)
    return namespace(fractions).where(apart == 0, 1, factors).prod(-1)
