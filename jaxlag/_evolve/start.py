"""The start values as a series: data times a table, so that a large batch can share the table.

Where the numbers are known, u0 is first cut into pieces on which it is smooth. Its projection is
then exact whether or not the series resolves it, and diffusion soon removes what is left over.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial.legendre import leggauss, legvander

from jaxlag._adapt import search
from jaxlag._adapt.indicators import Indicators, upper_half
from jaxlag._adapt.refinement import Limits, Refinement
from jaxlag._adapt.verdict import Resolution, Trial, Verdict
from jaxlag._base.arrays import Array, matmul, merged, namespace, resize_last
from jaxlag._base.precision import with_precision
from jaxlag._base.pytree import changed
from jaxlag._base.tracing import constant
from jaxlag._evolve.inputs import is_zero
from jaxlag._evolve.model import Model
from jaxlag._functions import projection
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.pieces import locate
from jaxlag._functions.samples import Samples
from jaxlag._reader import kinks, probe
from jaxlag._spectral import analysis, legendre, quadrature, recurrence

MODES, MAX_PIECES = (24, 32), 1024
"""The terms on a piece, in the answer and in its check, and the most pieces."""

TAPER = 48
"""The coefficients of a rough u0 fade out over about so many degrees, or more in a long series. A
sharp cut would leave a ripple at the end of its reach, where that is too smooth to die away."""


class Cuts(NamedTuple):
    """Distances from the wall between which u0 is smooth, if it is `resolved`, and its breaks."""

    edges: Array
    resolved: bool
    breaks: Array
    mixture: Array
    """On each piece, the Legendre series of a random sum of the members."""


class Start(NamedTuple):
    """The coefficients of u0 − far_field are (data @ table) · taper."""

    data: Array
    table: Array
    taper: Array

    @property
    def coefficients(self) -> Array:
        """The Laguerre coefficients of each member."""
        return matmul(self.data, self.table) * self.taper


def project(model: Model, cuts: Cuts | None, n: int, beta: Array, check: bool = False) -> Start:
    """The start as a series of degree n. The `check` reads the pieces at points of its own."""
    u0, (_, start, far, _) = model.u0, model.numbers
    t = quadrature.rule(m := 3 * n // 2 + 4, beta.dtype)[0]
    if isinstance(u0, Samples):
        knots, scale = with_precision((model.settle(u0.x) - start, beta), model.dtype)
        data = model.settle(u0.values) - far[..., None]
        table = model.settle(projection.spline_tables(scale * knots, n=n)[0])
    elif cuts:
        edges, rule = cuts.edges, legendre.rule(MODES[check])
        x = edges[:-1, None] + np.diff(edges)[:, None] * (1 + rule.nodes) / 2
        values = model.excess(x.ravel().astype(beta.dtype))
        data = merged(
            matmul(values.reshape(*values.shape[:-1], *x.shape), model.settle(rule.transform))
        )
        table = model.settle(_moments(edges, MODES[check], n, float(beta)))
        mixture = model.settle(resize_last(cuts.mixture, MODES[check]).ravel())
        return Start(data, table, _taper(mixture, table))
    elif isinstance(u0, Expansion) and not np.ndim(u0.beta) and is_zero(far):
        units = changed(u0, coefficients=np.eye(u0.n + 1, dtype=model.real))
        data = model.settle(u0.coefficients)
        table = analysis.analyze(model._replace(u0=units).excess(t / beta), n, m)
    else:
        data, table = model.excess(t / beta), model.settle(analysis.host_table(n, m, m, 0.0))
    return Start(data, table, _taper(*constant((data, table))))


def taper_width(n: int) -> int:
    """The number of degrees over which a series of this degree fades out."""
    return min(max(TAPER, n // 3), n // 2)


def _taper(data: Array, table: Array) -> Array:
    """A factor for each degree: all ones, unless the last coefficients have stopped falling."""
    xp, real, n = namespace(data, table), table.real.dtype, table.shape[-1] - 1
    rows, width = data.reshape(-1, data.shape[-1]), taper_width(n)
    mixture = np.random.default_rng(0).uniform(1, 2, len(rows)).astype(real)
    size = abs(matmul(matmul(mixture, rows), table[:, -width:]))
    fading = scipy.special.erfc(10 * (np.arange(n + 1) - n) / width + 5).astype(real) / 2
    return xp.where(size.max() < 30 * size[-max(width // 4, 1) :].max(), fading, 1)


def _moments(edges: Array, modes: int, n: int, beta: float) -> Array:
    """β ∫ Pⱼ lₖ dx for each piece and j, summed over cells that hold two waves of lₙ at most."""
    reach = recurrence.extinction(n) / beta
    cuts = np.union1d(edges, reach * np.linspace(0, 1, n + 24) ** 2)
    cuts = cuts[cuts <= min(edges[-1], reach)]
    nodes, weights = leggauss(modes)
    half = np.diff(cuts)[:, None] / 2
    x, weights = (cuts[:-1, None] + half * (1 + nodes)).ravel(), (beta * half * weights).ravel()
    piece, s, *_ = locate(edges, x)
    places = (piece[:, None] * modes + np.arange(modes)).ravel(), np.arange(len(x)).repeat(modes)
    shape = (len(edges) - 1) * modes, len(x)
    entries = (weights[:, None] * legvander(s, modes - 1)).ravel()
    rule = scipy.sparse.csr_array((entries, places), shape)
    return rule @ recurrence.table(n, beta * x).T


def pieces(members: kinks.Curve, distance: Array, values: Array) -> Cuts:
    """Cut up a batch of functions of the distance, which has these values on the lattice."""
    # Unlike those of `members_together`, these weights serve for every later reading too.
    peaks = np.maximum(members.peak, np.finfo(float).tiny)[..., None]
    mixture = np.random.default_rng(0).uniform(1, 2, peaks.shape) / peaks
    noise = 64 * members.noise * (mixture * (peaks + np.asarray(members.offset))).sum()

    def mixed(values: Array) -> Array:
        # NumPy sums in pairs only along memory. In turn, a large batch's rounding would add up.
        return np.asfortranarray((mixture * values).reshape(-1, values.shape[-1])).sum(0)

    values, rule, cells = mixed(values), legendre.rule(MODES[0]), probe.cells(distance)
    curve = kinks.Curve(
        lambda x: mixed(members.read(x)),
        members.dtype,
        abs(values).max(),
        members.noise,
        noise / 64 / members.noise,
    )
    if not (live := abs(values) > noise / 1e6).any():
        return Cuts(np.array([0.0, 1.0]), True, np.zeros(0), np.zeros((1, 1)))
    last = min(1.01 * distance[live].max(), 1e6 * probe.reach(distance, values))
    mass, inside = (abs(values) * cells)[distance < last].sum(), distance < last

    def attempt(resolution: Resolution) -> Trial[Array]:
        edges = np.append(0, resolution.breakpoints)
        widths = np.diff(edges)
        x = edges[:-1, None] + widths[:, None] * (1 + rule.nodes) / 2
        c = curve.read(x.ravel()).reshape(x.shape) @ rule.transform
        # The lattice shows narrow features, and the ends a jump past the last node.
        hug = np.minimum(64 * members.noise * edges[1:], widths / 1e3)
        ends = np.append(edges[:-1] + hug, edges[1:] - hug)
        piece, s, *_ = locate(edges, np.append(distance[inside], ends))
        miss = legendre.evaluate(c, piece, s) - np.append(values[inside], curve.read(ends))
        weights = np.append(
            np.minimum(cells[inside], widths[piece[: inside.sum()]]), np.tile(widths, 2) / 1e3
        )
        shares = np.bincount(piece, np.maximum(abs(miss) - noise, 0) * weights, len(edges)) / mass
        error, tol = shares.sum(), np.asarray(16 * members.noise)
        seen = Indicators(shares, np.pad(upper_half(c), [(0, 1), (0, 0)]))
        return Trial(resolution, Verdict(error, tol, tol, np.zeros((), bool), seen), c)

    def on_pieces(edges: Array) -> Resolution:
        return Resolution(MODES[0], edges[1:])

    refinement = Refinement(
        on_pieces, curve, np.array([0.0, last]), np.zeros(1), Limits(MAX_PIECES)
    )
    (_, edges, _), verdict, c = search.search(attempt, refinement)
    resolved = bool(verdict.error < 1e3 * verdict.tol)
    return Cuts(np.append(0, edges), resolved, np.array(refinement.breaks), c)
