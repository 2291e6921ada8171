"""A curve of solutions, seen on one mesh: its points are vectors, and distances are in L².

The last parameter s has no condition. A *border* takes its place, which keeps Newton's steps on a
plane across the curve. That is Keller's pseudo-arclength method.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxlag._base.arrays import Array, is_traced, or_one, resize_last
from jaxlag._base.pytree import changed, fields, unchecked
from jaxlag._elements import jacobian, newton
from jaxlag._elements.collocation import Collocation
from jaxlag._elements.error import own_length
from jaxlag._elements.mesh import Fields, Mesh, peaks, shared
from jaxlag._problems.equation import BoundaryProblem

STEPS = 8
"""Of Newton's method. A predictor that needs more was too far off."""

TURN = 0.4
"""The most that the tangent may turn in a step, in radians."""

REACH = 16
"""The norm covers so many times the length over which the solution falls by half."""

HALVINGS = 14
"""Two curves cross if they still seem to on a step that was halved so often."""


class Bordered(BoundaryProblem):
    """The problem on the planes that have this `normal`."""

    _children = (*BoundaryProblem._children, "normal")
    normal: Fields

    @property
    def own_parameters(self) -> int:
        return self.num_parameters - 1

    def border(self, c: Array, mesh: Mesh, p: Array) -> tuple[Array, Array]:
        n = c.shape[-1] - 1
        return carried(self.normal, mesh, n) * mesh.gram(n), self.normal.p


def at_fixed_s(problem: BoundaryProblem, unit: Array | float = 1.0) -> Bordered:
    """The problem for the s that Newton's method starts from, which has about this size."""
    count, nowhere = problem.num_parameters, Mesh(np.zeros(1), np.ones(()))
    p = np.eye(1, count + problem.slack, count - 1)[0] / unit
    normal = Fields(np.zeros((1, problem.fields, 1)), nowhere, p)
    return unchecked(Bordered, **fields(problem) | {"normal": normal})


def carried(found: Fields, mesh: Mesh, n: int) -> Array:
    """The coefficients of degree n on another mesh, which may have a batch of β."""
    (c, own, _), shape = found, (*mesh.beta.shape, mesh.pieces + 1, found.c.shape[-2], n + 1)
    if not found.n:
        return np.zeros(shape, mesh.beta.dtype)
    if not is_traced(own, mesh) and is_same(own, mesh):
        return resize_last(c, n + 1).reshape(shape)
    return mesh.interpolate(lambda x: own.evaluate(c, x), n)


def is_same(first: Mesh, second: Mesh) -> bool:
    """Whether two meshes are."""
    return all(map(np.array_equal, map(np.ravel, first), map(np.ravel, second)))


class Sample(NamedTuple):
    """A point of the curve."""

    z: Array
    tangent: Array
    shift: Array
    """The way that the curve moves if the wall conditions do. It flips where two curves cross."""
    leverage: Array
    """That of the Jacobian, if z was solved for on this mesh. Otherwise it is empty."""


class Units(NamedTuple):
    """What distances are measured in."""

    sizes: Array
    """The norm of each field, and then the size of each parameter."""
    reach: float
    """The norm fades past this distance, or long pieces would fill it with their rounding."""

    def fading(self, mesh: Mesh) -> Array:
        """The weight of each element, shaped as coefficients."""
        return 1 / (1 + ((mesh.edges - mesh.edges[0]) / self.reach) ** 2)[:, None, None]


class Chart:
    """The mesh, its degree, and the units."""

    def __init__(self, problem: BoundaryProblem, n: int, mesh: Mesh, units: Units) -> None:
        self.problem, self.n, self.mesh = problem, n, mesh
        self.system = Collocation(problem, n, mesh._replace(beta=mesh.beta[None]))
        on_c, on_p = np.split(np.where(units.sizes > 0, units.sizes**-2.0, 0), [problem.fields])
        self.weights = Fields(units.fading(mesh) * on_c[:, None], mesh, on_p)
        self.metric = self.system.join(mesh.gram(n) * self.weights.c, on_p)
        self.s, self.unit = len(self.metric) - problem.slack - 1, units.sizes[-problem.slack - 1]

    def vector(self, found: Fields) -> Array:
        """Functions on any mesh, as a vector."""
        return self.system.join(carried(found, self.mesh, self.n), found.p)

    def fields(self, z: Array) -> Fields:
        """The inverse of `vector`."""
        c, p = self.system.split(z)
        return Fields(c, self.mesh, p)

    def dot(self, a: Array, b: Array) -> float:
        """The inner product."""
        return float(a @ (self.metric * b))

    def norm(self, a: Array) -> float:
        """Its norm."""
        return self.dot(a, a) ** 0.5

    def angle(self, a: Array, b: Array) -> float:
        """In radians."""
        lengths = self.norm(a) * self.norm(b)
        return np.arccos(np.clip(self.dot(a, b) / lengths, -1, 1)) if lengths else 0.0

    def across(self, direction: Array | None) -> Bordered:
        """The problem on the planes across this direction, or with None at a fixed s."""
        if direction is None:
            return at_fixed_s(self.problem, self.unit)
        c, mesh, p = self.fields(direction / self.norm(direction))
        normal = Fields(c * self.weights.c, mesh, p * self.weights.p)
        return changed(at_fixed_s(self.problem), normal=normal)

    def correct(self, z: Array, way: Array, fixed: bool = False) -> Sample | None:
        """The point on the plane through z across `way`, or if `fixed` with the s of z.

        A third of the digits will do for the tangent, unless s all but stands still.
        """
        system = Collocation(self.across(None if fixed else way), self.n, self.system.mesh)
        enough = system.rounding**0.35
        (root,), (remaining,), _ = newton.find_root(system, z[None], STEPS, enough * (not fixed))
        if not remaining < enough:
            return None
        root[self.s] = z[self.s] if fixed else root[self.s]
        found = self.sample(root, way, polish=not fixed)
        is_slow = abs(found.tangent[self.s]) < max(1e4 * remaining, enough) * self.unit
        return self.sample(found.z, way) if is_slow else found

    def sample(self, z: Array, way: Array, polish: bool = False) -> Sample:
        """At a point of the curve, with a tangent that goes about this way.

        The Jacobian that this needs can `polish` z by one more step.
        """
        model = jacobian.factor(Collocation(self.across(way), self.n, self.system.mesh), z[None])
        last, rows = self.problem.num_conditions - 1, np.arange(model.row_scale.shape[-1])
        pushes = rows == last, np.where(rows < last, np.exp(np.sin(rows)), 0)
        tangent, shift = (model.solve(push * model.row_scale)[0] for push in pushes)
        z = z - model.solve(model.values)[0] if polish and model.values.any() else z
        return self.framed(z, tangent, shift, model.leverage[0])

    def framed(self, z: Array, tangent: Array, shift: Array, leverage: Array) -> Sample:
        """With a tangent of length 1, and a shift across it."""
        tangent = tangent / self.norm(tangent)
        return Sample(z, tangent, shift - self.dot(shift, tangent) * tangent, leverage)

    def predict(self, a: Sample, b: Sample, share: float) -> Array:
        """On Hermite's cubic from a to b."""
        chord, rest = b.z - a.z, 1 - share
        first, second = (self.norm(chord) * end.tangent - chord for end in (a, b))
        return rest * a.z + share * b.z + share * rest * (rest * first - share * second)

    def between(self, a: Sample, b: Sample, share: float) -> Sample | None:
        """The point of the curve that is about this share of the way from a to b."""
        return self.correct(self.predict(a, b, share), b.z - a.z)

    def turns(self, a: Sample, b: Sample) -> tuple[float, float]:
        """The angles between the chord of a step and the tangents at its ends."""
        return self.angle(a.tangent, b.z - a.z), self.angle(b.tangent, b.z - a.z)

    def dips(self, a: Sample, b: Sample) -> bool:
        """Whether s all but stops between two points, and so may hide a pair of folds."""
        first, last = a.tangent[self.s], b.tangent[self.s]
        middle = 1.5 * (b.z - a.z)[self.s] / self.norm(b.z - a.z) - (first + last) / 4
        share = np.linspace(0, 1, 17)
        bulge = 4 * middle - 2 * (first + last)
        slopes = np.sign(first) * (first + share * (last - first + (1 - share) * bulge))
        return bool(first * last > 0 and slopes.min() < slopes[[0, -1]].min() / 2)

    def joins(self, a: Sample, b: Sample) -> bool:
        """Whether two points lie on one curve. Two curves that nearly cross turn sharply there."""
        for _ in range(HALVINGS):
            if self.angle(a.shift, b.shift) < 1:
                break
            middle = self.between(a, b, 0.45)
            if middle is None or not max(self.turns(a, middle) + self.turns(middle, b)) < TURN / 2:
                return False
            is_early = self.angle(a.shift, middle.shift) > self.angle(middle.shift, b.shift)
            a, b = (a, middle) if is_early else (middle, b)
        return True

    def fold(self, a: Sample, b: Sample, tol: Array) -> Sample | None:
        """The point between two others at which s turns back."""
        found = {0.0: a, 1.0: b}

        def slope(share: float) -> float:
            if (own := found.get(share) or self.between(a, b, share)) is None:
                raise ValueError
            found[share] = own
            return float(own.tangent[self.s])

        try:
            return found[scipy.optimize.brentq(slope, 0, 1, xtol=float(tol) / 10, disp=False)]
        except ValueError:
            return None


def units_of(problem: BoundaryProblem, found: Fields, reach: float = 0.0) -> Units:
    """Those of a solution, with at least this reach. A field that is noise counts for little."""
    (c, mesh, p), reach = found, max(reach, REACH * float(own_length(found, problem)))
    squares = c**2 * mesh.gram(found.n) * Units(p, reach).fading(mesh)
    norms = shared(np.sqrt(squares.sum((0, 2))), problem.copies)
    norms = norms / or_one(problem.scales.weights(peaks(c, problem.copies)))
    return Units(np.append(norms, abs(p) * (np.arange(len(p)) < problem.num_parameters)), reach)
