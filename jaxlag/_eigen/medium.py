"""The coefficients of −(p u′)′ + V u = λ w u, read at distances from the wall or the fold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, namespace
from jaxlag._base.precision import widen
from jaxlag._base.tracing import constant, in_blocks, peek, with_derivatives_of
from jaxlag._problems import forcing, overflow
from jaxlag._problems.folding import Fold
from jaxlag._problems.forcing import Forcing


class Terms(NamedTuple):
    """p, V and w, each of shape `(sides, points)`, or `(sides, 1)` for a constant p or w."""

    diffusion: Array
    potential: Array
    weight: Array


class Medium(NamedTuple):
    """The user's functions. A `concrete` medium is read in NumPy, in double precision."""

    functions: Terms
    start: Array
    fold: Fold
    concrete: bool

    @property
    def dtype(self) -> DType:
        """The precision of the functions."""
        return self.start.dtype

    @property
    def uniform(self) -> bool:
        """Whether p and w are numbers."""
        return not (callable(self.functions.diffusion) or callable(self.functions.weight))

    def __call__(self, distance: Array) -> Terms:
        """The values at 1-D distances, as constants."""
        each = []
        for name, f in self.functions._asdict().items():
            x = self._places(distance if callable(f) or name == "potential" else np.ones(1))
            if not self.concrete:
                values = constant(jnp.asarray(sample(name, f, x), self.dtype))
            elif callable(f):
                values = in_blocks(lambda x: sample(name, f, x), forcing.LARGE_BLOCK, x)  # noqa: B023
            else:
                values = np.broadcast_to(widen(peek(f)), x.shape)
            each.append(values.reshape(self.fold.sides, -1))
        return self.folded(Terms(*each))

    def _places(self, distance: Array) -> Array:
        """The user's x at these distances, one side after the other."""
        x = self.start + distance
        return namespace(x).concatenate([way * x for way in self.fold.slopes]).astype(self.dtype)

    def folded(self, terms: Terms) -> Terms:
        """The terms in the folded x, from those in the user's."""
        if self.fold.stretch == 1:
            return terms
        stretch = np.abs(self.fold.slopes).astype(self.dtype)[:, None]
        return Terms(terms.diffusion / stretch, terms.potential * stretch, terms.weight * stretch)

    def raw(self, distance: Array, usable: Array | None = None) -> Terms:
        """The values with their derivatives, which are 0 where they are not `usable`."""
        x = self._places(distance)

        def read(name: str, f: Forcing) -> Array:
            if usable is None or not callable(f):
                return sample(name, f, x).reshape(self.fold.sides, -1)
            if (fine := overflow.has_gradient(lambda x: sample(name, f, x), peek(x))) is None:
                fine = jnp.isfinite(constant(sample(name, f, peek(x))))
            fine = peek(fine & usable.reshape(-1))
            values = sample(name, f, overflow.sidestep(x, ~fine, fine.argmax()))
            return jnp.where(fine, values, 0).reshape(self.fold.sides, -1)

        return self.folded(Terms(*map(read, Terms._fields, self.functions)))

    def live(self, distance: Array, known: Terms, usable: Array) -> Terms:
        """The `known` values, with derivatives in all that the functions depend on."""

        def follow(value: Array, source: Array) -> Array:
            value = namespace(value).broadcast_to(value, source.shape).astype(self.dtype)
            return with_derivatives_of(value, source.astype(self.dtype))

        return Terms(*map(follow, known, self.raw(distance, usable)))


def sample(name: str, f: Forcing, x: Array) -> Array:
    """One coefficient at the 1-D points x, just as the user's function gives it."""
    values = forcing.sample_raw(f, x, name)
    if values.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, so the problem is not symmetric: use jl.eigenmodes for it."
        )
    if values.ndim > 1:
        raise ValueError(
            f"{name} has shape {values.shape} at {len(x)} points: return one value for each "
            "point, and use jax.vmap for a batch of problems."
        )
    return values


def check(**functions: Any) -> Terms:
    """Refuse arrays of samples, and numbers that are not positive where they have to be."""
    for name, f in functions.items():
        forcing.require_resampling(f, "eigensolve", name)
        if not callable(f):
            functions[name] = number = checks.parameter(name, f)
            if (
                name != "potential"
                and not is_traced(known := peek(number))
                and np.isreal(known).all()
            ):
                checks.require(known > 0, name, known, "is not positive: pass a positive one")
    return Terms(**functions)
