"""The steps that an entry point takes with the user's functions, around its own solve."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.arguments import Options
from jaxlag._adapt.verdict import GROSS, Verdict
from jaxlag._base import checks
from jaxlag._base.arrays import Array, Shape, is_traced
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.tracing import is_known, peek
from jaxlag._functions.spoiling import spoil
from jaxlag._problems.domain import Domain, first_points
from jaxlag._reader import features, forcing
from jaxlag._reader.folding import Fold
from jaxlag._reader.moving_breaks import Complaint, MovingBreaks, on_each_side

_Result = TypeVar("_Result")


GIVEN_N = "pass breakpoints around it, or leave n out"
TOO_MANY = (
    "one mesh cannot hold them all, so solve fewer members at a time, or cut off a pulse train "
    "where u has died away"
)


class Call:
    """One call, whose n has to lie between the two `degrees`.

    `numbers` holds whatever else has a say in the precision, or may be traced.

    Attributes:
        probed: Each function's values at a few points, which show its batch.
        dtype: The real dtype of the result.
        host: Whether all the numbers are known, so that a search can run in NumPy.
        traced: Whether any is traced, so that the result needs derivatives.
        left_out: The error from narrow features that could get no edge.
    """

    left_out = 0.0

    def __init__(
        self,
        complaint: Complaint,
        functions: dict[str, Any],
        where: Domain,
        fold: Fold,
        numbers: Any,
        options: Options,
        degrees: tuple[int, int],
    ) -> None:
        self.complaint, self.functions, self.where, self.fold = complaint, functions, where, fold
        n, beta, (least, most) = options.n, options.beta, degrees
        n = None if n is None else checks.count("n", n, least=least, most=most)
        beta = None if beta is None else checks.scaling_factor(beta)
        constants = [checks.numbers(*pair) for pair in functions.items() if not callable(pair[1])]
        given = numbers, beta, where.numbers, constants
        x = first_points(where.start, real_dtype(common_dtype(given)))
        self.probed = {name: forcing.sample_raw(f, x, name) for name, f in functions.items()}
        self.dtype = real_dtype(common_dtype(given, self.probed))
        beta = with_precision(beta, self.dtype)
        self.request = arguments.request(options._replace(n=n, beta=beta), self.dtype)
        self.traced = is_traced(given, self.probed)
        self.host = is_known(given, self.probed)

    def batch(self, **others: Shape) -> Shape:
        """The shape of the functions, the domain and these others together, unless it is empty."""
        own = {name: values.shape[:-1] for name, values in self.probed.items()}
        if 0 in (shape := checks.batch_shape(**own, **others, **self.where.shapes())):
            raise ValueError(f"The arguments make an empty batch, {shape}: pass a member or more.")
        return shape

    @functools.cached_property
    def formulas(self) -> list[features.Formula]:
        """The functions, opened on the host."""
        wall = peek(self.where.start).astype(self.dtype)
        return features.formulas(self.functions, self.fold, wall)

    def planned(self, named: Array, most: int, remedy: str = TOO_MANY) -> Array:
        """The user's edges, and up to `most` more at the functions' jumps, kinks and humps.

        If the user gave n, the edges are the whole mesh. `remedy` is for when `most` is too few.
        """
        is_free = self.request.n is None
        edges, missed = features.with_edges(peek(named), self.formulas, most if is_free else 0)
        self.left_out = missed.error if is_free else 0.0
        if not is_free:
            consequence = f"which its error does not count: {GIVEN_N if most else remedy}"
        elif missed.error > GROSS:
            consequence = f"so no digit is safe, and the answer is NaN unless check=False: {remedy}"
        else:
            consequence = f"which adds {missed.error:.0e} to its error: {remedy}"
        missed.warn(self.complaint.caller, consequence)
        return edges

    def outcome(self, verdict: Verdict) -> tuple[Array, Array]:
        """The error that the answer carries, and the members that are to be NaN."""
        if self.left_out:
            error, pointwise = verdict.error + self.left_out, verdict.of_values + self.left_out
            verdict = verdict._replace(error=error, pointwise=pointwise)
        return verdict.outcome(self.request.check)

    @functools.cached_property
    def breaks(self) -> MovingBreaks:
        """The jumps that a derivative may move."""
        return MovingBreaks(self.complaint, on_each_side(self.functions, self.fold), self.dtype)

    def moving(self, named: Array, edges: Array) -> Array:
        """The edges of a solve, as functions of the `named` ones and of all that moves a jump."""
        return self.breaks.follow_mesh(moving_edges(named, edges))

    def checked(self, result: _Result, gross: Array) -> _Result:
        """The result, with NaN for these members and for gradients that miss a moving jump."""
        result = spoil(result, gross)
        return self.breaks.guard(result) if self.request.check else result


def moving_edges(named: Array, edges: Array) -> Array:
    """The edges that a search found, with the named ones, which may be traced, in their places.

    The others keep their distances from the wall.
    """
    if is_traced(known := peek(named)):
        return named
    edges = edges.astype(named.dtype)
    if not is_traced(named):
        return edges
    index = np.searchsorted(known, edges).clip(max=len(known) - 1)
    return jnp.where(known[index] == edges, named[index], edges + (named[0] - known[0]))
