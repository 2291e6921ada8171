"""The error of a solve, estimated from its coefficients and the values of f, with no other solve.

`gauges` measures the end of each sequence that the solver cuts short. Here each is continued at the
rate at which it was falling, and what is lost of f is weighed by the operator's response to it.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import (
    Array,
    align,
    join,
    kernel,
    matmul,
    namespace,
    or_one,
    pad_last,
    product,
    relaxed,
)
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Dirichlet
from jaxlag._problems.operators import wavenumbers
from jaxlag._problems.problem import Problem, decaying_jets
from jaxlag._problems.varying import Varying
from jaxlag._reader.scales import INHERITED
from jaxlag._solver import gauges, stencils, variable
from jaxlag._solver.gauges import Gauges, Groups
from jaxlag._solver.settings import Settings
from jaxlag._spectral import calculus, quadrature

TAIL_GAIN, WALL_GAIN, ALIAS_GAIN, CUT_GAIN = 1.5, 0.8, 6.0, 0.5
"""From each measure to the error that it stands for. With these the estimate is typically two or
three times the error, on the settings of `tests/solver/test_error.py`."""

SLOWEST = 0.75
"""A series is continued as though it fell at least to this share from one block to the next."""

ALIAS_POWER = round(math.log(4) / -math.log(1 - gauges.ALIAS_LAG / gauges.BLOCKS))
"""The lowest modes take their aliases from twice the last frequency, which is four times the last
degree. A spectrum that falls as a power gets there by this power of its fall from the twin."""

GROSS = 0.02
"""An estimate above this may stand for an error of 0.1, which leaves no safe digit."""

SKETCH, SKETCH_MARGIN = 4, 100.0
"""So many random sums stand in for all the errors' functionals, and as many for the size's. The
chance that all are this far below the estimate is about 1e-5."""

FADING = 24.0
"""The reach of a basis is about so many times the stretch that its last block of terms shows."""

FADED = 72.0
"""Past this t, l_0 = e^(−t/2) is below rounding."""

ROUNDINGS = 8
"""No solve is better than this."""


class Estimate(NamedTuple):
    """For each member, the relative error, and the absolute errors that make it up."""

    error: Array
    truncation: Array
    aliasing: Array
    cut: Array


class Scale(NamedTuple):
    """What an error is relative to, besides the size of its own member."""

    least: float
    """No size counts as less than this."""
    rounding: float
    shared: bool
    """Whether the members may be the modes of one field, and carry the rounding of its largest."""

    def relative(self, error: Array, size: Array) -> Array:
        """Absolute errors over the sizes by which they are judged."""
        xp = namespace(error, size)
        if self.shared:
            largest = xp.where(size < np.inf, size, 0).max(initial=0)
            size = xp.where(error < INHERITED * self.rounding * largest, largest, size)
        return xp.where(error == 0, 0, error / xp.maximum(size, self.least))


def scale(solver: Settings, problem: Problem | Varying, f: Array, rounding: float) -> Scale:
    """The scale for these values of f. The modes of a transform have an operator each."""
    own_data = f.ndim > 1 or conditions.shapes(problem.bc)[1]
    return Scale(
        solver.atol / (solver.tol or GROSS), rounding, bool(own_data and problem.form_shape)
    )


@kernel()
@relaxed
def measure(
    problem: Problem | Varying, beta: Array, c: Array, f: Array | None, data: Array, tables: Gauges
) -> tuple[Array, ...]:
    """The functionals of u's coefficients c and of f's values, in the units of u. It is linear.

    `data` holds the conditions' right sides. With no f, the first rows of c are the responses to
    its unit vectors, and the rest are unforced.
    """
    if f is None:
        of_f = stencils.pad(tables.of_f, 0, len(c) - len(tables.of_f))
    else:
        of_f = matmul(f, tables.of_f)
    reach, of_u = 4 * c.shape[-1] / beta, matmul(c, tables.of_u)
    if problem.r > 1:
        assert isinstance(problem, Problem)
        leverage = _leverage(problem, reach)[..., None]
        of_u = of_u * namespace(leverage).where(gauges.is_far(tables.counts), leverage, 1)
    weights = response(problem, tables.t / beta, tables.widths / beta, reach)
    layer = _wall_layer if problem.r == 1 else _wall_layers
    layers = [] if isinstance(problem.bc, Dirichlet) else [layer(problem, beta, c, data)]
    if not isinstance(problem, Varying):
        return of_u, join([of_f * weights, *layers])
    # A coefficient that is rough is aliased just as a forcing is.
    flux, drift, reaction = variable.terms_at_nodes(problem, beta, c)
    aliased = matmul(drift + reaction, tables.of_terms)
    of_f = of_f - pad_last(aliased, 0, of_f.shape[-1] - aliased.shape[-1])
    # One that outgrows the decay of l_0 lets the far nodes push on it, like a source by the wall.
    t, cells = quadrature.rule(len(problem.x), beta.dtype)
    far = np.where(t > FADED, cells * np.exp(-t / 2), 0)[:, None]
    push = matmul(drift + reaction - beta / 2 * flux, far)
    locked = push * response(problem, 1 / beta[None], 1 / beta[None], reach)
    if layers:
        layers.append(_wall_flux(problem, c, data, reach))
    return of_u, join([of_f * weights, locked, *layers])


def _leverage(problem: Problem, reach: Array) -> Array:
    """How much more a lack of reach costs than at order 2.

    The end of a basis clamps r derivatives of u. Each is felt over the operator's own length, or
    over the whole reach, while the last terms show only the stretch in which the basis fades.
    """
    lengths = namespace(problem, reach).clip(wavenumbers(problem.a)[0] * reach, 1, FADING)
    return (FADING / lengths) ** (problem.r - 1)


def _wall_layer(problem: Problem | Varying, beta: Array, c: Array, data: Array) -> Array:
    """The height of the layer e^(−κx) that would mend the wall's condition on u′.

    A series holds no rate above βn, and so steps over such a layer with no sign in its last terms.
    """
    xp, terms = namespace(problem, beta, c), c.shape[-1]
    if isinstance(problem, Varying):
        diffusion, _, reaction = (a[..., 0] for a in problem.coefficients)
        # Where the diffusion vanishes at the wall, the condition asks nothing of u′.
        (p, q), share = problem.wall, problem.wall_diffusion / or_one(diffusion)
    else:
        reaction, diffusion = problem.a
        p, q, share = problem.rows[..., 0, 0], problem.rows[..., 0, 1], xp.ones_like(beta)
    slope = -beta * matmul(c, (np.arange(terms) + 0.5).astype(beta.dtype))
    defect, held = p * c.sum(-1) + q * slope - data[..., 0], beta * terms
    kappa = xp.maximum(abs(reaction) ** 0.5 / or_one(abs(diffusion)) ** 0.5, held)
    return (share * defect * (1 - held / kappa) / (abs(p) + abs(q) * kappa))[..., None]


def _wall_flux(problem: Varying, c: Array, data: Array, reach: Array) -> Array:
    """The response to the error in the flux a(0) u′(0), whose a(0) is extrapolated."""
    (p, q), first = problem.wall, problem.x[:1]
    gain = (response(problem, first, first, reach) / first)[..., 0]
    held = abs(p * problem.coefficients[0][..., 0]) * gain + abs(q)
    flux = problem.wall_diffusion_error * (data[..., 0] - p * c.sum(-1))
    return (flux * gain / or_one(held))[..., None]


def _wall_layers(problem: Any, beta: Array, c: Array, data: Array) -> Array:
    """Above order 2, the wall's jet of the unforced solution that would mend the conditions.

    A layer that is far too thin to matter itself can carry a high derivative, and so move the
    rest of u. It counts by the share of the thinnest layer that the series cannot hold.
    """
    xp, r, terms = namespace(problem, beta, c), problem.r, c.shape[-1]
    series = [c]
    for _ in range(2 * r - 1):
        series.append(calculus.differentiate(series[-1]))

    # In units of the thinnest layer, so that no power overflows.
    fastest = xp.maximum(wavenumbers(problem.a)[1], beta)[..., None]
    powers = np.arange(2 * r, dtype=beta.dtype)
    jet = xp.stack([a.sum(-1) for a in series], -1) * (beta / fastest) ** powers
    rows = problem.rows * (fastest**powers)[..., None, :]
    sizes = abs(rows).max(-1)
    defect = (data - (rows * jet[..., None, :]).sum(-1)) / sizes
    # The weak form meets a condition on the flux far better than the series' last derivative does.
    flux = rows[..., -1] / sizes
    flux = flux / or_one(xp.linalg.norm(flux, axis=-1, keepdims=True))
    defect = defect - flux * (flux.conj() * defect).sum(-1, keepdims=True)

    a = [a * fastest[..., 0] ** (2 * (nu - r)) + 0j for nu, a in enumerate(problem.a)]
    matrix = product(rows / sizes[..., None], decaying_jets(a))
    gains = xp.nan_to_num(linalg.inv(matrix)) * xp.exp(-beta * terms / fastest)[..., None]
    return ((gains if c.dtype.kind == "c" else gains.real) * defect[..., None, :]).sum(-1)


def response(problem: Problem | Varying, x: Array, widths: Array, reach: Array) -> Array:
    """About the largest |u| that a unit source of each width gives, at each distance x.

    The response falls away at the rate ξ of the operator's own solutions, or at that of 1/x if the
    wall pins u. Over that length the operator acts as its symbol at ξ does.
    """
    xp = namespace(problem, x)
    if isinstance(problem, Varying):
        passed = pad_last(x[:, None] > problem.x[:-1], 0, 1).sum(-1)
        nearest = (np.arange(len(problem.x))[:, None] == passed).astype(x.dtype)
        a, b, c = (matmul(abs(values), nearest) for values in problem.coefficients)
        symbol, rate = {0: c, 1: b, 2: a}, 2 * c / or_one(b + xp.hypot(b, 2 * (a * c) ** 0.5))
    else:
        symbol = {2 * nu: abs(a)[..., None] for nu, a in enumerate(problem.a)}
        rate = wavenumbers(problem.a)[0][..., None]
    rate = xp.maximum(rate, 1 / (x if isinstance(problem.bc, Dirichlet) else x + reach))
    # By Horner's rule, since in float32 a power alone can overflow.
    terms: list[Any] = [symbol.get(power, 0) for power in range(max(symbol), -1, -1)]
    total = functools.reduce(lambda higher, term: higher * rate + term, terms)
    return xp.minimum(widths * rate, 1) / or_one(total)


@kernel("counts", "scale")
@relaxed
def extrapolate(
    columns: tuple[Array, ...],
    limit: Array | None,
    lost: Array | None,
    *,
    counts: tuple[int, int, int],
    scale: Scale,
) -> Estimate:
    """The estimate, from what `measure` gives for u less its `limit`.

    `lost` is the response to f past its samples, where that was read.
    """
    xp = namespace(columns)
    largest = Groups(*map(_largest, gauges.groups(columns, counts)))

    def fall(last: Array, earlier: Array) -> Array:
        return xp.where(last < earlier, last / earlier, 1)

    def rest(last: Array, earlier: Array, lag: float, slowest: float = SLOWEST) -> Array:
        """The sum of the geometric series that follows the last term, over that term."""
        rate = xp.minimum(fall(last, earlier) ** (1 / lag), slowest)
        return rate / (1 - rate)

    near = xp.maximum(TAIL_GAIN * largest.near, WALL_GAIN * largest.wall)
    truncation = xp.maximum(
        near * rest(largest.near, largest.earlier_near, gauges.TAIL_LAG),
        TAIL_GAIN * largest.far * rest(largest.far, largest.earlier_far, gauges.TAIL_LAG),
    )
    truncation = truncation + largest.at_wall
    flatness = fall(largest.alias, largest.earlier_alias) ** ALIAS_POWER
    aliasing = ALIAS_GAIN * largest.alias * flatness
    cut = largest.cut * rest(largest.cut, largest.earlier_cut, gauges.CUT_LAG, slowest=0.999)
    cut = CUT_GAIN * xp.minimum(cut, largest.endless_cut / 2) + largest.beyond
    cut = cut if lost is None else xp.maximum(cut, lost)
    size = largest.size if limit is None else xp.maximum(largest.size, abs(limit))
    error = scale.relative(truncation + aliasing + cut + ROUNDINGS * scale.rounding * size, size)
    return Estimate(*xp.broadcast_arrays(error, truncation, aliasing, cut))


def _largest(group: Array) -> Array:
    """Along a short last axis. XLA makes one loop of these maxima, but not of its reductions."""
    if (xp := namespace(group)) is np or not group.shape[-1]:
        return abs(group).max(-1, initial=0)
    return functools.reduce(xp.maximum, xp.unstack(abs(group), axis=-1))


def sketch(columns: tuple[Array, ...], tables: Gauges) -> Array:
    """Random sums of the functionals for the size, and then of those for the error."""
    found = gauges.groups(columns, tables.counts)
    size = found.size / found.size.shape[-1] ** 0.5
    errors = join(
        align(
            found.near,
            found.far,
            found.wall,
            found.alias,
            found.cut,
            found.endless_cut,
            found.beyond,
            found.at_wall,
        )
    )
    weights = (gauges.random(a.shape[-1], SKETCH).astype(a.dtype) for a in (size, errors))
    return join(align(*map(matmul, (size, errors), weights)))


def is_clear(sketched: Array, level: float) -> Array:
    """Whether every member's sketch is so small that its estimate would be below this level."""
    size, error = map(_largest, namespace(sketched).split(sketched, 2, -1))
    return namespace(size).all(SKETCH_MARGIN * error <= level * size)
