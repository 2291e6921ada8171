"""Operators of order 2 whose coefficients vary in x, and how those are sampled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxlag._base import checks
from jaxlag._base.arrays import Array, is_traced
from jaxlag._base.devices import concretely
from jaxlag._base.pytree import PyTree, fields, unchecked
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import guard_samples

NAMES = ("diffusion", "drift", "reaction")
NOT_POSITIVE = "is not positive: pass a diffusion that is above 0 for all x > 0"


class Transport(PyTree):
    """The operator −(a u′)′ + b u′ + c u, whose coefficients may vary in x and be complex.

    Each coefficient is anything that a forcing may be, and its last axis is x too. So a batch of
    constants is `c[..., None]`, and an array may hold the values at `solver.nodes`. Unlike a
    forcing it need not decay, and an array or `Samples` keeps its last value from there on. One
    that is a pytree, such as an Equinox module or a `jax.tree_util.Partial`, gives its leaves.

    Wall conditions are on u and u′, and not on the flux. Where a vanishes at the wall,
    `Neumann(0)` asks for the solution that is regular there.

    Args:
        diffusion: a, which has to be positive inside the domain if it is real.
        drift: b.
        reaction: c.

    Examples:
        −u″ + x²u = u has the solution e^(−x²/2):

        >>> trap = jl.Transport(reaction=lambda x: x**2 - 1)
        >>> solver = jl.Solver(operator=trap, bc=jl.Dirichlet(1.0), n=64, beta=10.0)
        >>> print(f"{solver(0.0)(1.0):.10f}")
        0.6065306597
    """

    _children = NAMES
    diffusion: Any
    drift: Any
    reaction: Any

    def __init__(
        self, *, diffusion: Forcing = 1.0, drift: Forcing = 0.0, reaction: Forcing = 0.0
    ) -> None:
        given = zip(NAMES, (diffusion, drift, reaction), strict=True)
        self._assign(**{name: _child(name, value) for name, value in given})
        arrays = {name: a for name, a in fields(self).items() if not callable(a)}
        checks.batch_shape(**{name: a.shape[:-1] for name, a in arrays.items()})
        if is_uniform(self.diffusion) and not is_traced(self.diffusion):
            a = checks.local_values(self.diffusion)
            checks.require((a.real > 0) | (a.imag != 0), "diffusion", a, NOT_POSITIVE)

    def __repr__(self) -> str:
        shown = (
            f"{name}={checks.describe(getattr(value, 'func', value))}"
            for name, value in fields(self).items()
        )
        return f"Transport({', '.join(shown)})"


def _child(name: str, value: Forcing) -> Any:
    """An array, or a pytree of its own that is callable. A plain function has no leaves."""
    if not callable(value):
        return checks.parameter(name, value)
    if not checks.takes(value, 1):
        raise TypeError(
            f"{name}={checks.describe(value)} is not a function of x alone, as the coefficient "
            "of a linear operator has to be. For one that depends on u, write the equation for "
            "jl.solve_bvp, or put the term in the forcing of jl.evolve."
        )
    leaves, structure = jax.tree.flatten(value)
    plain = len(leaves) == 1 and leaves[0] is value
    return jax.tree_util.Partial(value) if plain else jax.tree.unflatten(structure, leaves)


def is_uniform(coefficient: Any) -> bool:
    """Whether a coefficient is given as a constant, or as a batch of them."""
    return not callable(coefficient) and coefficient.shape[-1:] in [(), (1,)]


def map_coefficients(function: Callable[[str, Any], Any], operator: Transport) -> Transport:
    """The operator with `function(name, coefficient)` in place of each coefficient."""
    return unchecked(Transport, **{k: function(k, v) for k, v in fields(operator).items()})


def require_resampling(operator: Any, user: str) -> None:
    """Refuse a coefficient that is an array of values at nodes which are about to move."""
    if isinstance(operator, Transport):
        map_coefficients(lambda name, a: forcing.require_resampling(a, user, name), operator)


def at_nodes(operator: Transport, x: Array, num_samples: int) -> Transport:
    """The operator with each coefficient as a constant, or as its values at all the nodes x."""

    def values(name: str, coefficient: Any) -> Array:
        if callable(coefficient):
            return guard_samples("Solver", name, coefficient, x, sample(name, coefficient, x))
        if is_uniform(coefficient) or coefficient.shape[-1] == len(x):
            return coefficient
        forcing.sample_raw(coefficient, x[:num_samples], name)  # which refuses another length
        widths = [(0, 0)] * (coefficient.ndim - 1) + [(0, len(x) - num_samples)]
        extend = partial(jax.numpy.pad, coefficient, widths, "edge")
        return extend() if is_traced(coefficient) else concretely(extend)

    return map_coefficients(values, operator)


def sample(name: str, coefficient: Any, x: Array) -> Array:
    """A callable at increasing points. If it overflows once it has settled, its limit holds."""
    return forcing.sample_settled(partial(forcing.sample_held, name, coefficient), x)
