"""What `eigensolve` returns."""

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import is_traced
from jaxlag._base.pytree import PyTree
from jaxlag._functions.batched import per_member
from jaxlag._functions.solution import Solution


class Spectrum(PyTree):
    """The result of `eigensolve`.

    Attributes:
        values: The levels, increasing, with shape `(k,)`.
        functions: The states, as a `Solution` with the batch `(k,)`. Each has unit L² norm and is
            positive next to the wall. Its own `.error` is that of the functions.
        error: The relative error of each level. It is infinite for a state that is not bound.
        tol: The tolerance that was asked for.
    """

    _children = ("values", "functions", "error", "tol")
    values: jax.Array
    functions: Solution
    error: jax.Array
    tol: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether `error` ≤ `tol`, for each level."""
        return self.error <= per_member(self.tol, self.error.shape)

    @property
    def n(self) -> int:
        """The highest degree of the states."""
        return self.functions.n

    @property
    def beta(self) -> jax.Array:
        """Their scaling factor."""
        return self.functions.beta

    def __repr__(self) -> str:
        if not isinstance(self.error, jax.Array) or is_traced(self):
            return f"Spectrum(values={checks.describe(self.values)})"
        values = np.array2string(np.asarray(self.values), threshold=6, max_line_width=200)
        good = f"{np.count_nonzero(self.converged)} of {self.error.size}"
        return f"Spectrum(values={' '.join(values.split())}, n={self.n}, converged={good})"
