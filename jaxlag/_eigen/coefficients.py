"""The coefficients of −(p u′)′ + V u = λ w u, read at distances from the wall or the fold."""

from typing import Any, NamedTuple

import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, namespace, stack
from jaxlag._base.tracing import peek, with_derivatives_of
from jaxlag._reader import forcing
from jaxlag._reader.folding import Fold
from jaxlag._reader.reader import Reader


class Coefficients(NamedTuple):
    """p, V and w, each of shape `(sides, points)`, or `(sides, 1)` for a constant p or w."""

    diffusion: Array
    potential: Array
    weight: Array


class SturmLiouville(NamedTuple):
    """The readers of p, V and w, and the wall."""

    readers: list[Reader]
    start: Array

    @classmethod
    def of(
        cls, functions: dict[str, Any], start: Array, fold: Fold, host: bool
    ) -> "SturmLiouville":
        """The operator with the user's functions, as a constant."""
        named = functions.items()
        return cls([Reader(*pair, start.dtype, fold, stack).frozen(host) for pair in named], start)

    def thawed(self, start: Array) -> "SturmLiouville":
        """The operator whose values have derivatives, also in this `start`."""
        return SturmLiouville([read.frozen(host=False) for read in self.readers], start)

    @property
    def dtype(self) -> DType:
        """The precision of the functions."""
        return self.readers[0].dtype

    @property
    def fold(self) -> Fold:
        """The fold of the whole line, if that is the domain."""
        return self.readers[0].fold

    @property
    def uniform(self) -> bool:
        """Whether p and w are numbers."""
        return not any(callable(read.f) for read in self.readers[::2])

    def __call__(self, distance: Array) -> Coefficients:
        """The values at 1-D distances, as constants."""
        x = self.start + distance
        every = (callable(read.f) or read.name == "potential" for read in self.readers)
        pairs = zip(self.readers, every, strict=True)
        return self._folded([read(x if at_each else x[:1]) for read, at_each in pairs])

    def raw(self, distance: Array) -> Coefficients:
        """The values with their derivatives."""
        return self._folded([read.live(self.start + distance) for read in self.readers])

    def live(self, distance: Array, known: Coefficients, usable: Array) -> Coefficients:
        """The `known` values, with the functions' derivatives wherever those are `usable`."""

        def follow(value: Array, source: Array) -> Array:
            value = namespace(value).broadcast_to(value, source.shape).astype(self.dtype)
            return with_derivatives_of(value, source)

        x = (self.start + distance).astype(self.dtype)
        sources = self._folded([read.where(x, usable) for read in self.readers])
        return Coefficients(*map(follow, known, sources))

    def _folded(self, values: list[Array]) -> Coefficients:
        """The terms in the folded x, from those in the user's."""
        if self.fold.stretch == 1:
            return Coefficients(*values)
        (p, v, w), stretch = values, np.abs(self.fold.slopes).astype(self.dtype)[:, None]
        return Coefficients(p / stretch, v * stretch, w * stretch)


def require_one_real(name: str, values: Array) -> None:
    """Refuse a coefficient whose values at some points are complex, or a batch."""
    if values.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, so the problem is not symmetric: use jl.eigenmodes for it."
        )
    if values.ndim > 1:
        raise ValueError(
            f"{name} has shape {values.shape} at {values.shape[-1]} points: return one value for "
            "each point, and use jax.vmap for a batch of problems."
        )


def check(name: str, f: Any) -> Any:
    """Refuse an array of samples, and a number that is not positive where it has to be."""
    forcing.require_resampling(f, "eigensolve", name)
    if callable(f):
        return f
    known = peek(number := checks.parameter(name, f))
    if name != "potential" and not is_traced(known) and np.isreal(known).all():
        checks.require(known > 0, name, known, "is not positive: pass a positive one")
    return number
