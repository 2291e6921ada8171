"""The energy ∫ p u′² + V u² and the mass ∫ w u² of functions on a mesh, by quadrature.

On the first piece u is t^σ times a polynomial g, where σ is the wall's `power`. The most singular
part of the energy, which is a multiple of g(0)², is then integrated in closed form. It stays finite
down to c = −1/4, where its terms by themselves diverge.
"""

from typing import NamedTuple

import numpy as np

from jaxlag._adapt.indicators import last_terms, upper_half
from jaxlag._adapt.wide_grid import dense_enough
from jaxlag._base.arrays import Array, at_run_time, join, matmul, namespace, product
from jaxlag._eigen import basis
from jaxlag._eigen.basis import ElementRule, Layout
from jaxlag._eigen.coefficients import Coefficients
from jaxlag._eigen.wall import Wall
from jaxlag._elements.mesh import Mesh


class Quadrature(NamedTuple):
    """The points of a rule on each element of a mesh, whose edges are distances from the wall."""

    mesh: Mesh
    rules: list[ElementRule]
    """The rule of the pieces, if there are any, and that of the tail."""
    gauss: bool

    @property
    def widths(self) -> list[Array]:
        """The unit of t in each element, as a column for each rule."""
        edges, beta = self.mesh
        each = (edges[1:] - edges[:-1])[:, None], 1 / beta.reshape(1, 1)
        return list(each[-len(self.rules) :])

    @property
    def waves(self) -> list[Array]:
        """The square of the highest wave number in each element, as a column for each rule."""
        n = len(self.rules[0].series)
        most = [n * n, n][-len(self.rules) :]
        return [(wave / width) ** 2 for wave, width in zip(most, self.widths, strict=True)]

    @property
    def distance(self) -> Array:
        """All the points."""
        lefts = (self.mesh.edges[:-1, None], self.mesh.edges[-1:, None])[-len(self.rules) :]
        each = zip(lefts, self.widths, self.rules, strict=True)
        return join([(left + width * rule.t).reshape(-1) for left, width, rule in each])

    def split(self, a: Array) -> list[Array]:
        """Values at the points, as `(..., elements, points)` for each rule."""
        if a.shape[-1] == 1:
            return [a[..., None]] * len(self.rules)
        count = len(self.rules[-1].t)
        inside = (
            [a[..., :-count].reshape(*a.shape[:-1], self.mesh.pieces, -1)]
            if self.mesh.pieces
            else []
        )
        return [*inside, a[..., None, -count:]]


def grid(mesh: Mesh, n: int, density: int = 0) -> Quadrature:
    """Gauss's nodes, or with a `density` a far finer grid, which shows what those step over."""
    dtype, enough = mesh.beta.dtype, dense_enough(n, density)
    pieces = [basis.piece_rule(n, enough, dtype)] if mesh.pieces else []
    return Quadrature(mesh, [*pieces, basis.tail_rule(n, enough, dtype)], not density)


class Block(NamedTuple):
    """The pieces or the tails. Each term has its weights in it, as `(sides, elements, points)`."""

    rule: ElementRule
    terms: Coefficients
    tilt: Array | None
    """σ/t on the first piece. The slope of u is t^σ (g′ + tilt · g)."""
    factor: Array | None
    """t^σ there."""

    def sample(self, local: Array) -> tuple[Array, Array]:
        """The values and slopes in t, less the factor t^σ."""
        values, slopes = matmul(local, self.rule.values), matmul(local, self.rule.slopes)
        return values, slopes if self.tilt is None else slopes + self.tilt * values


class Form(NamedTuple):
    """The energy and the mass. `wall` is the coefficient of g(0)² in the energy."""

    blocks: list[Block]
    wall: Array

    def split(self, local: Array) -> list[Array]:
        """Each block's part of coefficients with the shape `(..., sides, elements, n + 1)`."""
        return [local[..., :-1, :], local[..., -1:, :]][-len(self.blocks) :]

    def series(self, local: Array) -> Array:
        """The Legendre and Laguerre coefficients."""
        each = zip(self.split(local), self.blocks, strict=True)
        return join([matmul(a, block.rule.series) for a, block in each], 2)

    def roughness(self, local: Array) -> Array:
        """About the largest error of u on each element, from the last coefficients there."""
        return 30 * last_terms(self.series(local), 1 / 7).sum(-1).max(-2)

    def upper(self, local: Array) -> Array:
        """The upper half of each element's series, on the side where that is larger."""
        halves = upper_half(self.series(local))
        right, left = halves[..., 0, :, :], halves[..., -1, :, :]
        is_rougher = abs(left).sum(-1, keepdims=True) > abs(right).sum(-1, keepdims=True)
        return namespace(local).where(is_rougher, left, right)

    def values(self, local: Array) -> Array:
        """u at all the points, as `(..., sides, points)`."""
        each = zip(self.split(local), self.blocks, strict=True)
        values = (matmul(a, b.rule.values) * (1 if b.factor is None else b.factor) for a, b in each)
        return join([a.reshape(*a.shape[:-2], -1) for a in values])

    def matrices(self, layout: Layout, shift: Array) -> tuple[Array, Array]:
        """The matrices of the energy less `shift` times the mass, and of the mass."""
        energies, masses = [], []
        for rule, (p, v, w), tilt, _ in self.blocks:
            slopes = rule.slopes if tilt is None else rule.slopes + tilt[:, None] * rule.values
            energies.append(_gram(slopes, p) + _gram(rule.values, v - shift * w))
            masses.append(_gram(rule.values, w))
        first = np.eye(1, layout.size, dtype=shift.dtype) * (layout.unknowns[0, 0, 0] == 0)
        energy, mass = (layout.scatter(join(each, 3), 2) for each in (energies, masses))
        return energy + self.wall * (first.T * first), mass

    def defect(self, layout: Layout, vectors: Array, levels: Array) -> Array:
        """The energy less `levels` times the mass, applied to each row in factored form."""
        local, each, levels = layout.gather(vectors), [], levels[..., None, None, None]
        for a, block in zip(self.split(local), self.blocks, strict=True):
            (values, slopes), (rule, (p, v, w), tilt, _) = block.sample(a), block
            load = (v - levels * w) * values + (0 if tilt is None else tilt * p * slopes)
            each.append(matmul(p * slopes, rule.slopes.T) + matmul(load, rule.values.T))
        first = np.eye(1, layout.size, dtype=vectors.dtype)[0]
        return layout.scatter(join(each, 2)) + self.wall * local[..., 0, 0, :1] * first

    def energies(self, local: Array) -> "Energies":
        """Computed as sums of squares, which keep the digits that the matrices would lose."""
        return self._sums(local, self._densities(local))

    def checked(self, local: Array, levels: Array) -> tuple["Energies", Array]:
        """The `energies` on a fine grid, and half of what its even and odd points disagree by.

        That is nothing where V − λw and p are smooth, and bounds the grid's own error at a jump.
        """
        densities, ripples = self._densities(local), []
        for (kinetic, stored, _, mass), block in zip(densities, self.blocks, strict=True):
            density = kinetic + stored - levels[..., None, None, None] * mass
            # The signs fade out at the left end, where a singular wall's density does not.
            signs = (1 - np.arange(len(block.rule.t)) % 2 * 2) * np.exp(-1e-7 / block.rule.t)
            ripples.append(abs(matmul(density, signs.astype(density.dtype))).sum(-2))
        return self._sums(local, densities), join(ripples)

    def _densities(self, local: Array) -> list[tuple[Array, ...]]:
        each: list[tuple[Array, ...]] = []
        for a, block in zip(self.split(local), self.blocks, strict=True):
            (values, slopes), (p, v, w) = block.sample(a), block.terms
            squares = values * values
            each.append((p * slopes * slopes, stored := v * squares, abs(stored), w * squares))
        return each

    def _sums(self, local: Array, densities: list[tuple[Array, ...]]) -> "Energies":
        sums = ([a.sum((-1, -3)) for a in parts] for parts in zip(*densities, strict=True))
        kinetic, stored, size, mass = map(join, sums)
        first = np.eye(1, mass.shape[-1], dtype=mass.dtype)[0]
        wall = self.wall * local[..., 0, 0, :1] ** 2 * first
        return Energies(kinetic + stored + wall, kinetic, kinetic + size + abs(wall), mass)


class Energies(NamedTuple):
    """For each element: the energy, its kinetic part, the size of its terms, and the mass."""

    total: Array
    kinetic: Array
    size: Array
    mass: Array

    def quotients(self) -> tuple[Array, Array, Array]:
        """The first three over the whole mesh, for a unit mass."""
        total, kinetic, size, mass = (a.sum(-1) for a in self)
        return total / mass, kinetic / mass, size / mass


def build(points: Quadrature, terms: Coefficients, wall: Wall, distance: Array) -> Form:
    """The form with these terms. They were read at `distance`, which has the rounding of x."""
    xp, blocks = namespace(terms, wall, distance), []
    robin = xp.asarray(0 * wall.p if wall.mu is None else wall.mu * wall.p * wall.regular)
    each = zip(
        points.rules, points.widths, zip(*map(points.split, terms), strict=True), strict=True
    )
    for rule, width, (p, v, w) in each:
        weights, tilt, factor = rule.weights, None, None
        if rule is not points.rules[-1] and len(v) == 1:
            first, power = np.arange(len(width))[:, None] == 0, wall.power
            t, gamma = distance[: len(rule.t)] / width[0], 2 * power + wall.a - 1
            t, own = xp.where(t > 0, t, 1), weights
            if points.gauss:
                own = basis.weights_for_power(rule, gamma - xp.floor(gamma + 1e-4))
            own = own * (distance[: len(rule.t)] > 0)
            missed = 1 - gamma * (own * t ** (gamma - 1)).sum()
            robin = robin + power * wall.p * width[0, 0] ** (wall.a - 1) * missed
            tilt, factor = xp.where(first, power / t, 0), xp.where(first, t**power, 1)
            weights = xp.where(first, own, weights) * factor * factor
        scaled = Coefficients(p * (weights / width), v * (weights * width), w * (weights * width))
        blocks.append(Block(rule, scaled, tilt, factor))
    return Form(blocks, robin)


def _gram(table: Array, weights: Array) -> Array:
    return product(table * at_run_time(weights)[..., None, :], table.mT)
