"""Continuous functions on a mesh, in a basis that is nested by degree, and its quadratures.

An element has a function for each of its ends, and bubbles that vanish at them. The unknowns of a
low degree come first, so that a coarser space is a leading block.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.polynomial.legendre import legvander

from jaxlag._adapt.wide_grid import even_steps, galerkin_rule
from jaxlag._base.arrays import Array, DType, matmul, namespace
from jaxlag._base.cache import cached
from jaxlag._spectral import calculus, legendre


class ElementRule(NamedTuple):
    """Points t of an element, their weights, and each function's values and slopes there.

    t runs over [0, 1] on a piece. `series` has each function's Legendre or Laguerre coefficients.
    """

    t: Array
    weights: Array
    values: Array
    slopes: Array
    series: Array


@cached
def piece_rule(n: int, density: int, dtype: DType) -> ElementRule:
    """Gauss's rule if `density` is 0, or else one with so many points in each factor of 2.

    That one closes in on both ends, and is spectral whatever the integrand does there.
    """
    if density:
        step = np.log(2) / density
        tau = even_steps(-12.5 + step / 7, 12.5, step)
        bend = np.exp(-9.0) * np.array([2 * np.sinh(tau), 2 * np.cosh(tau)])
        t = scipy.special.expit(tau + bend[0])
        weights = t * scipy.special.expit(-tau - bend[0]) * (1 + bend[1]) * step
    else:
        t, weights = (np.add(scipy.special.roots_legendre(2 * n + 6), [[1], [0]])) / 2
    series = (np.eye(n + 1) - np.eye(n + 1, k=-2)) / np.sqrt(4 * np.arange(n + 1) + 2)[:, None]
    series[:2, :2] = [[0.5, -0.5], [0.5, 0.5]]
    table = legvander(2 * t - 1, n).T
    rule = t, weights, series @ table, 2 * legendre.differentiate(series) @ table, series
    return ElementRule(*(a.astype(dtype) for a in rule))


@cached
def tail_rule(n: int, density: int, dtype: DType) -> ElementRule:
    """`piece_rule` for the tail. Every l_k is 1 at t = 0, so Helmert's rows are bubbles."""
    t, weights, table = galerkin_rule(n, density)
    series = np.concatenate([np.eye(1, n + 1), scipy.linalg.helmert(n + 1)])
    slopes = calculus.differentiate(series) @ table
    # V ≈ c/x² would magnify the rounding of the bubbles' zeros.
    values = np.where(t * n < 1e-8, np.eye(n + 1, 1) + t * slopes, series @ table)
    rule = t, weights, values, slopes, series
    return ElementRule(*(a.astype(dtype) for a in rule))


def weights_for_power(rule: ElementRule, power: Array) -> Array:
    """Weights at a piece's Gauss nodes that integrate t^power times a polynomial exactly."""
    table = _interpolation(len(rule.t), rule.t.dtype)
    return matmul(legendre.moments(power, len(rule.t)), table) / rule.t**power


@cached
def _interpolation(count: int, dtype: DType) -> Array:
    return np.linalg.inv(legvander(scipy.special.roots_legendre(count)[0], count - 1)).astype(dtype)


class Layout(NamedTuple):
    """Where each element's functions lie among the unknowns, as `(sides, elements, n + 1)`.

    An index of −1 stands for a function that is left out, so that u vanishes at the wall.
    """

    unknowns: Array
    size: int
    coarse: int
    """The number of unknowns up to the lower degree."""

    def gather(self, vectors: Array) -> Array:
        """The coefficients on each element."""
        return vectors[..., self.unknowns] * (self.unknowns >= 0)

    def scatter(self, local: Array, rank: int = 1) -> Array:
        """The sum of the elements' vectors, or of their matrices if `rank` is 2."""
        xp, index, size = namespace(local), self.unknowns % (self.size + 1), self.size + 1
        kept: Any = (..., *[slice(-self.size, None)] * rank)
        if index.size == index.shape[-1]:
            return local.reshape(local.shape[: -2 - rank] + local.shape[-rank:])[kept]
        index = index if rank == 1 else index[..., None] * size + index[..., None, :]
        shape = local.shape[: -2 - rank]
        total = xp.zeros((*shape, size**rank), local.dtype)
        if xp is np:
            np.add.at(total, (..., index), local)  # type: ignore[arg-type]
        else:
            total = total.at[..., index].add(local)
        return total.reshape(*shape, *[size] * rank)[(..., *[slice(-1)] * rank)]


def layout(sides: int, pieces: int, coarse: int, n: int, pinned: bool) -> Layout:
    """The unknowns of degree n. If `pinned`, the function of the wall is left out."""
    side, element, k = np.indices((sides, pieces + 1, n + 1))
    end = element + k
    at_an_end = (k == 0) | ((k == 1) & (element < pieces))
    keys = np.where(
        at_an_end,
        (end > 0) * (side * pieces + end),
        (k * sides + side + 1) * (pieces + 1) + element,
    )
    unknowns = np.unique(keys, return_inverse=True)[1].reshape(k.shape) - pinned
    return Layout(unknowns, int(unknowns.max()) + 1, int(unknowns[..., : coarse + 1].max()) + 1)
