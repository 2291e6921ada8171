"""What `eigensolve` and `eigenmodes` return."""

from typing import Any

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.pytree import PyTree
from jaxlag._functions import plots
from jaxlag._functions.batched import per_member
from jaxlag._functions.solution import Solution


class Spectrum(PyTree):
    """The result of `eigensolve` or `eigenmodes`.

    Attributes:
        values: The eigenvalues, with shape `(k,)`. Levels increase, and those of `eigenmodes` are
            complex, and the one that `which` favours is first.
        functions: The states or modes, as a `Solution` with the batch `(k,)`, or `(k, fields)` for
            a system. Its own `.error` is that of the functions. A state has ∫ w u² = 1 and starts
            upwards. A mode has ∫ |u|² = 1, and is real and positive near its peak.
        error: The relative error of each eigenvalue. It is infinite for one that is not discrete.
        tol: The tolerance that was asked for.
        continuum: Points of the continuous spectrum, with a column for each curve. Only a plain
            call of `eigenmodes` with no `guess` finds them, and they are no leaf.
    """

    _children = ("values", "functions", "error", "tol")
    values: jax.Array
    functions: Solution
    error: jax.Array
    tol: jax.Array
    continuum: Array = np.zeros((0, 0))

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

    @property
    def breakpoints(self) -> jax.Array:
        """The breakpoints that were used, given or found."""
        return self.functions.breakpoints

    def plot(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw the eigenvalues in the complex plane beside the `continuum`. Return the axes."""
        return plots.eigenvalues(np.asarray(self.values).ravel(), self.continuum, ax, style)

    def __reduce__(self) -> Any:
        *how, state = super().__reduce__()
        return *how, state | {"continuum": self.continuum}

    def __repr__(self) -> str:
        if not isinstance(self.error, jax.Array) or is_traced(self):
            return f"Spectrum(values={checks.describe(self.values)})"
        values = np.array2string(np.asarray(self.values), threshold=6, max_line_width=200)
        good = f"{np.count_nonzero(self.converged)} of {self.error.size}"
        return f"Spectrum(values={' '.join(values.split())}, n={self.n}, converged={good})"
