"""The matrices of (A − λB) z = 0 by collocation on one series, and Newton's method for a mode.

z holds each field's coefficients, and then a multiplier for each wall condition, which makes the
matrices square. The equations may miss by multiples of the conditions' own functionals. That is
Galerkin's method with Gauss's rule, so a symmetric problem gets no spurious eigenvalues.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import (
    Array,
    DType,
    join,
    matmul,
    merged,
    namespace,
    or_one,
    pad_last,
    product,
    resize_last,
)
from jaxlag._base.loops import scan
from jaxlag._base.precision import epsilon
from jaxlag._base.tracing import constant
from jaxlag._elements import linear
from jaxlag._elements.collocation import tail_tables
from jaxlag._elements.mesh import Mesh
from jaxlag._modes.equation import Eigenproblem
from jaxlag._spectral import quadrature

ASIDE = 0.6 + 0.8j
"""The direction in which a shift leaves an eigenvalue, and in which ties are broken."""

STEPS = 3
"""The steps that polish a mode. Each multiplies its error by the first error over the distance
from the next eigenvalue."""


class Mode(NamedTuple):
    """An eigenvalue and its z. There may be batch axes in front."""

    lam: Array
    z: Array


class Newton(NamedTuple):
    """The Jacobian at a mode, from the factors of T = A − σB for a σ just beside its λ."""

    factors: linear.Factors
    mass: Array
    """Bz."""
    w: Array
    """T⁻¹Bz."""
    anchor: Array
    """No step changes the product of z with this."""

    def correction(self, residual: Array) -> Mode:
        """The step that would cancel a residual. T⁻¹ blows up a part, so that goes first."""
        rough = self._share(self.factors.solve(residual))
        rest = self._share(v := self.factors.solve(residual - rough * self.mass))
        return Mode(rough + rest, rest * self.w - v)

    def moved(self, mass: Array) -> "Newton":
        """The same for another Bz."""
        return self._replace(mass=mass, w=self.factors.solve(mass))

    def _share(self, v: Array) -> Array:
        return (self.anchor * v).sum() / (self.anchor * self.w).sum()


class Pencil(NamedTuple):
    """The terms at the nodes and the wall, the factor of each row, and the multipliers' columns."""

    terms: Array
    wall: Array
    beta: Array
    weights: Array
    columns: Array
    matrices: Array
    """A and B, as constants."""

    @property
    def n(self) -> int:
        """The degree."""
        return self.terms.shape[1] - 1

    def series(self, z: Array) -> Array:
        """The coefficients, as `(..., fields, n + 1)`."""
        fields = self.terms.shape[-1]
        return z[..., : fields * (self.n + 1)].reshape(*z.shape[:-1], fields, -1)

    def vector(self, c: Array) -> Array:
        """The z of coefficients of this degree or a lower one."""
        return resize_last(resize_last(c, self.n + 1).reshape(-1), len(self.weights))

    def jets(self, z: Array, *, sizes: bool = False) -> Array:
        """The derivatives at the wall and the nodes, or the sizes of the sums that make them.

        Differentiating the series a step at a time keeps digits that the matrices lose.
        """
        mesh, table = Mesh(0 * self.beta[None], self.beta), values(self.n, self.beta.dtype)
        series = mesh.jets(self.series(z)[None], self.terms.shape[-2] - 1)[:, 0]
        jets = matmul(abs(series), abs(table).T) if sizes else matmul(series, table.T)
        return namespace(jets).moveaxis(jets, -1, 0)[:, None]

    def apply(self, jets: Array) -> Array:
        """A z and B z, less the multipliers."""
        wall, inside = (a.sum((-1, -2)) for a in (self.wall * jets[0], self.terms * jets[1:]))
        return self.weights * join([wall, merged(inside)])

    def residual(self, mode: Mode) -> Array:
        """(A − λB) z."""
        (a, b), multipliers = self.apply(self.jets(mode.z)), mode.z[self.series(mode.z).size :]
        return a - mode.lam * b + matmul(self.columns, multipliers)

    def scale(self, z: Array) -> Array:
        """The size that λ would have if the terms of A did not cancel."""
        jets, has_lam = self.jets(z)[1:], self.terms[1].any((0, -1, -2))[:, None, None]
        a, b = (has_lam * abs(self.terms * jets)).sum((-1, -2, -3))
        cells, size = quadrature.rule(self.n + 1, self.beta.dtype)[1], abs(jets[:, 0, 0]).max(-1)
        # Where a term is huge the mode is all rounding.
        weights = cells * (b / or_one(b.max())) * (size > epsilon(b.dtype) ** 0.5 * size.max())
        return or_one((weights * a).sum()) / or_one((weights * b).sum())

    def spectrum(self, near: Array, rounding: float) -> Mode:
        """Every eigenvalue. The closer to `near`, the more accurate it is."""
        xp, (a, b) = namespace(self, near), self.matrices
        smooth = self.vector(np.ones((self.terms.shape[-1], 1), a.dtype))
        shift = near + rounding**0.25 * self.scale(smooth) * ASIDE
        matrix = linear.factorize((a - shift * b)[None]).solve(b.T).T
        inverses, columns = linalg.eig(xp.where(xp.isfinite(matrix).all(), matrix, 0))
        return Mode(shift + 1 / xp.where(inverses == 0, np.nan, inverses), columns.T)

    def newton(self, mode: Mode, rounding: float) -> Newton:
        """The Jacobian at a mode. The shift keeps T regular where an eigenvalue is multiple."""
        (a, b), shift = self.matrices, mode.lam + rounding**0.5 * self.scale(mode.z) * ASIDE
        factors, anchor = linear.factorize(a - shift * b), self.vector(self.series(mode.z)).conj()
        return Newton(factors, mass := matmul(b, mode.z), factors.solve(mass), anchor)

    def polish(self, mode: Mode, rounding: float) -> tuple[Mode, Newton]:
        """The eigenpair nearest to a rough one."""

        def step(mode: Mode, _: Array) -> tuple[Mode, None]:
            change = newton.moved(matmul(self.matrices[1], mode.z)).correction(self.residual(mode))
            return Mode(mode.lam + change.lam, mode.z + change.z), None

        newton = self.newton(mode, rounding)
        return scan(step, mode, np.arange(STEPS))[0], newton

    def noise(self, mode: Mode, newton: Newton) -> Array:
        """How far λ moves if every term has a unit relative error, with a random phase."""
        sizes = self._replace(terms=abs(self.terms), wall=abs(self.wall))
        a, b = sizes.apply(self.jets(mode.z, sizes=True))
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((3, len(a))))
        errors = phases.astype(mode.z.dtype) * (a + abs(mode.lam) * b)
        return sum(abs(newton.correction(error).lam) for error in errors) / 2 + 2 * abs(mode.lam)


def nodes(n: int, beta: Array) -> Array:
    """The distances of the collocation points."""
    return quadrature.rule(n + 1, beta.dtype)[0] / beta


def values(n: int, dtype: DType) -> Array:
    """l_0 … l_n at the wall and then at each node."""
    return tail_tables(n, n + 1, 0, dtype)[1][0]


def build(problem: Eigenproblem, terms: Array, wall: Array, beta: Array) -> Pencil:
    """The pencil with these terms. Where the equation overflows, u = 0 takes its place."""
    xp, n, (count, fields) = namespace(terms, beta), terms.shape[1] - 1, problem.shape
    zero = np.zeros((2, 1, fields, count, fields), terms.dtype)
    zero[0, 0, :, 0] = np.eye(fields)
    terms = xp.where(xp.isfinite(terms).all((0, -1, -2), keepdims=True), terms, zero)
    powers = xp.stack([beta**k for k in range(count)])[:, None]
    tables = tail_tables(n, n + 1, count - 1, beta.dtype)[1].swapaxes(0, 1)[:, None] * powers
    parts = product(wall.mT, tables[0]), product(terms.mT, tables[1:])
    rows = constant(join([a.reshape(2, -1, fields * (n + 1)) for a in parts], 2))
    a, b = abs(rows).max(-1)
    weights = 1 / or_one(xp.where(a > 0, a, b))
    columns = _multipliers(problem, constant(terms), rows[:, : problem.conditions], weights)
    matrices = join([rows * weights[:, None], xp.stack([columns, 0 * columns])])
    return Pencil(terms, wall, beta, weights, columns, matrices)


def _multipliers(problem: Eigenproblem, terms: Array, conditions: Array, weights: Array) -> Array:
    """A field's share of a functional goes to the equations that hold its highest derivative."""
    xp, n, count, fields = namespace(terms), terms.shape[1] - 1, problem.conditions, terms.shape[-1]
    lead = terms[:, n // 8][..., np.array(problem.orders), np.arange(fields)]
    lead, functionals = (a - ASIDE * b for a, b in (lead, conditions))
    lead = xp.where(lead.any(0), lead, np.eye(fields, dtype=lead.dtype))
    shapes = matmul(
        functionals.conj().reshape(count, fields, n + 1), values(n, weights.dtype)[1:].T
    )
    columns = weights[count:].reshape(n + 1, fields, 1) * product(lead, shapes.T)
    columns = merged(columns, 1)
    return pad_last((columns / or_one(abs(columns).max(0))).T, count, 0).T


def each(function: Callable[..., Any], tree: Any) -> Any:
    """`jax.vmap`, or a loop in NumPy."""
    if namespace(tree) is not np:
        return jax.vmap(function)(tree)
    members = range(len(jax.tree.leaves(tree)[0]))
    results = [function(jax.tree.map(lambda a, i=i: np.asarray(a[i]), tree)) for i in members]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)
