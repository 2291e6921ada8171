"""Functions on a mesh: a Legendre series on each piece, and a Laguerre series past the last edge.

Pieces and tail are the mesh's *elements*, and all have one degree. So coefficients have the shape
`(*batch, elements, fields, n + 1)`, with the tail last. A mesh with no pieces is one series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, join, matmul, namespace, or_one
from jaxlag._base.precision import epsilon
from jaxlag._base.pytree import unchecked
from jaxlag._base.tracing import constant, with_derivatives_of
from jaxlag._functions import solution
from jaxlag._functions.pieces import Pieces, locate
from jaxlag._problems.equation import BoundaryProblem, by_point
from jaxlag._spectral import analysis, calculus, legendre, quadrature, synthesis


class Mesh(NamedTuple):
    """The wall and the breakpoints, and the β of the tail, which may have the batch's axes."""

    edges: Array
    beta: Array

    @property
    def pieces(self) -> int:
        """The number of pieces."""
        return len(self.edges) - 1

    @property
    def scales(self) -> Array:
        """For each element, the derivative of its own variable in x."""
        xp, beta = namespace(self), self.beta[..., None]
        if not self.pieces:
            return beta
        # Traced breakpoints may repeat, and a piece needs some width to hold a slope.
        widths = xp.diff(self.edges)
        least = xp.minimum(xp.where(widths > 0, widths, np.inf).min(), 1 / beta)
        spare = xp.where(widths == 0, epsilon(beta.dtype) * least, 0)
        return join([2 / (widths + constant(spare)), beta])

    def points(self, s: Array, t: Array) -> Array:
        """The places s ∈ [−1, 1] of each piece in turn, and then the places t of the tail."""
        tail = self.edges[-1] + t / self.beta[..., None]
        if not self.pieces:
            return tail
        inside = self.edges[:-1, None] + (1 + s) / self.scales[..., :-1, None]
        return join([inside.reshape(*self.beta.shape, -1), tail])

    def interpolate(self, function: Callable[[Array], Array], n: int) -> Array:
        """The coefficients of a function from 1-D points to a row for each field."""
        dtype, rule = self.beta.dtype, legendre.rule(n + 1)
        x = self.points(rule.nodes.astype(dtype), quadrature.rule(n + 1, dtype)[0])
        values = function(x.reshape(-1)).reshape(-1, *x.shape)
        xp = namespace(self, values)
        values = xp.moveaxis(values, 0, -2)
        tail = analysis.analyze(values[..., -n - 1 :], n, n + 1)[..., None, :, :]
        if not self.pieces:
            return tail
        inside = values[..., : -n - 1].reshape(*values.shape[:-1], self.pieces, -1)
        c = matmul(inside.swapaxes(-2, -3), rule.transform.astype(dtype))
        # On a tiny piece the rounding of the values would pass for huge derivatives.
        noise = 4 * (n + 1) * epsilon(dtype) * abs(c[..., :1])
        return join([with_derivatives_of(xp.where(abs(c) < noise, 0, c), c), tail], 3)

    def evaluate(self, c: Array, x: Array) -> Array:
        """The values at 1-D points, of shape `(*batch, fields, len(x))`."""
        xp, beyond = namespace(self, c, x), x - self.edges[-1]
        if not self.pieces:
            return synthesis.evaluate(c[..., 0, :, :], self.beta, beyond)
        tail = synthesis.evaluate(c[..., -1, :, :], self.beta, xp.where(beyond < 0, np.inf, beyond))
        inside = legendre.evaluate(c[..., :-1, :, :].swapaxes(-2, -3), *locate(self.edges, x)[:2])
        return xp.where(beyond < 0, inside, tail)

    def carried(self, c: Array, other: "Mesh") -> Array:
        """The coefficients on another mesh of the functions that have these on this one."""
        xp = namespace(c)
        rows = xp.moveaxis(c, -3, 0).reshape(c.shape[-3], -1, c.shape[-1])
        new = other.interpolate(lambda x: self.evaluate(rows, x), c.shape[-1] - 1)
        return xp.moveaxis(new.reshape(len(new), *c.shape[:-3], *c.shape[-2:]), 0, -3)

    def jets(self, c: Array, order: int) -> Array:
        """The coefficients of the derivatives up to this order, along a new first axis."""
        series, scales = [c], self.scales[..., None, None]
        for _ in range(order):
            inside, tail = series[-1][..., :-1, :, :], series[-1][..., -1:, :, :]
            slopes = [legendre.differentiate(inside)] if self.pieces else []
            series.append(scales * join([*slopes, calculus.differentiate(tail)], 3))
        return namespace(self, c).stack(series)

    def jets_at(self, c: Array, order: int, x: Array) -> Array:
        """Their values at 1-D points, of shape `(*batch, len(x), order + 1, fields)`."""
        return by_point(self.evaluate(self.jets(c, order), x))

    def integral(self, c: Array) -> Array:
        """The integral of each field over the whole domain."""
        each = join([2 * c[..., :-1, :, 0], calculus.integrate(c[..., -1:, :, :])], 2)
        return (each / self.scales[..., None]).sum(-2)

    def gram(self, n: int) -> Array:
        """∫ φ² dx for each function φ of the basis, shaped as coefficients. They are orthogonal."""
        own = np.vstack([np.tile(2 / (2 * np.arange(n + 1) + 1), (self.pieces, 1)), np.ones(n + 1)])
        return (own.astype(self.beta.dtype) / self.scales[..., None])[..., None, :]

    def solution(self, c: Array, **rest: Array) -> solution.Solution:
        """A `Solution` whose batch ends with the fields, unless c has no axis for them."""
        pieces = None
        if self.pieces:
            zeros = namespace(c).zeros_like(c[..., :-1, 0])
            pieces = unchecked(Pieces, coefficients=c[..., :-1, :], left=zeros, right=zeros)
        shared: Any = {"start": self.edges[0], "breakpoints": self.edges[1:], "pieces": pieces}
        return solution.build(c[..., -1, :], self.beta, **shared, **rest)


class Fields(NamedTuple):
    """The coefficients of u − far_field, their mesh, and the unknown parameters."""

    c: Array
    mesh: Mesh
    p: Array

    @property
    def n(self) -> int:
        """The degree."""
        return self.c.shape[-1] - 1


def shared(sizes: Array, copies: int) -> Array:
    """For each field, the largest size among those that stand for one field of the user's."""
    if copies == 1:
        return sizes
    return namespace(sizes).tile(sizes.reshape(*sizes.shape[:-1], copies, -1).max(-2), copies)


def peaks(c: Array, copies: int) -> Array:
    """The largest coefficient of each field."""
    return shared(abs(c).max((-3, -1)), copies)


def judged_peaks(c: Array, problem: BoundaryProblem) -> Array:
    """The `peaks`, or what a field that is too small is judged against."""
    return problem.scales.raised(peaks(c, problem.copies))


def field_sizes(c: Array, problem: BoundaryProblem) -> Array:
    """The `judged_peaks`, where a field that is zero borrows the least of the others."""
    sizes = judged_peaks(c, problem)
    xp = namespace(sizes)
    least = xp.where(sizes > 0, sizes, np.inf).min(-1, keepdims=True)
    return xp.where(sizes > 0, sizes, xp.where(least < np.inf, least, 1))


def masses(c: Array, mesh: Mesh, problem: BoundaryProblem) -> Array:
    """About ∫ |u| dx for each field, raised as its size is."""
    own = shared(2 * (abs(c).max(-1) / mesh.scales[..., None]).sum(-2), problem.copies)
    return own / or_one(problem.scales.weights(peaks(c, problem.copies)))
