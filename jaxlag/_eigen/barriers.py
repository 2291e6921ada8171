"""Where a state has died out: taming huge terms, and the error of a barrier that is too steep."""

from typing import NamedTuple

import numpy as np

from jaxlag._base.arrays import Array, join, matmul, namespace, pad_last
from jaxlag._base.precision import epsilon
from jaxlag._eigen.coefficients import Coefficients
from jaxlag._eigen.form import Form, Quadrature

CEILING, WALL_CEILING = 4.0, 1e3
"""V/p is cut off this far above where the states live, in units of the square of the element's
highest wave number and of 1/x². No resolved state reaches a higher V."""

CONTRAST = 1e7
"""Past the middle of the tail, p counts as within this factor of its value there, or rounding would
make the matrices singular."""


class Floors(NamedTuple):
    """For each element a V/w below which it has room for the states, and the tail's middle."""

    lows: list[Array]
    distance: Array
    diffusion: Array


def floors(nodes: Quadrature, terms: Coefficients, k: int) -> Floors:
    """Measure the terms at Gauss's nodes."""
    xp, each = namespace(terms), nodes.split(terms.potential / terms.weight)
    lows = [xp.sort(v)[..., min(2 * k, v.shape[-1] // 2), None] for v in each]
    x, p = (nodes.split(a)[-1][..., 0, :] for a in (nodes.distance, terms.diffusion))
    return Floors(lows, x[len(x) // 4], p[:, p.shape[-1] // 4, None])


def tamed(
    points: Quadrature, terms: Coefficients, floors: Floors, slack: float = 1
) -> Coefficients:
    """The terms, cut off where they would only add rounding.

    A form with more `slack` has another energy for any state that feels the cuts.
    """
    xp, (p, v, w), x = namespace(terms, floors), terms, points.distance
    each = zip(*map(points.split, (p, w, x)), floors.lows, points.waves, strict=True)
    infinite = 1e-4 / epsilon(x.dtype) ** 2
    ceilings = [
        xp.fmin(low * w, infinite * p * wave) + slack * p * (CEILING * wave + WALL_CEILING / x / x)
        for p, w, x, low, wave in each
    ]
    v = xp.minimum(v, join([a.reshape(len(a), -1) for a in ceilings]))
    if p.shape[-1] == 1:
        return Coefficients(p, v, w)
    most = slack * CONTRAST
    factor = xp.clip(p, floors.diffusion / most, floors.diffusion * most) / p
    factor = xp.where(x > floors.distance, factor, 1)
    # The slope of p confines a state too, so a barrier has to take its place.
    barrier = slack * (factor != 1) * p * points.waves[-1]
    return Coefficients(p * factor, (v + barrier) * factor, w * factor)


def shut_out(dense: Quadrature, terms: Coefficients, floors: Floors, energy: Array) -> Array:
    """How far a state of this energy should enter each element, where the basis cannot.

    If V is huge at most nodes, the state vanishes on the whole element and shows no error there.
    It lacks any stretch in which V is low, and its skin depth. The shape is `(sides, elements)`.
    """
    xp, lengths = namespace(terms, floors), []
    each = zip(floors.lows, dense.waves, dense.widths, dense.rules, strict=True)
    for p, v, w, (low, wave, width, rule) in zip(*map(dense.split, terms), each, strict=True):
        square, typical = (v - energy * w) / p, (low - energy) * w / p
        soft = (square < wave) & (typical > 100 * wave)
        skin = xp.where(square > wave, square, np.inf).min(-1) ** -0.5
        steep = xp.minimum(square, typical) > wave
        barred = matmul(steep, rule.weights) > rule.weights.sum() / 2
        lengths.append(matmul(soft, rule.weights) * width[:, 0] + barred * skin)
    return join(lengths)


def pressure(nodes: Quadrature, form: Form, local: Array) -> Array:
    """p u′² next to each element, which is how fast a level changes as a hard wall there moves."""
    ends = []
    for a, (rule, (p, _, _), *_), width in zip(
        form.split(local), form.blocks, nodes.widths, strict=True
    ):
        p = p[..., [0, -1]] / rule.weights[np.array([0, -1])] / width
        ends.append(p * matmul(a, rule.slopes[:, np.array([0, -1])]) ** 2)
    left, right = namespace(local).moveaxis(join(ends, 2), -1, 0)
    across = pad_last(left[..., ::-1, :1], 0, left.shape[-1] - 1) * (left.shape[-2] - 1)
    return pad_last(left[..., 1:], 0, 1) + pad_last(right[..., :-1], 1, 0) + across
