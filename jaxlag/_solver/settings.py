"""The fields of a `Solver`, and what follows from them alone."""

import functools
from typing import Any, Self

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, Shape, is_traced
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import PyTree, changed, fields, keep, remember
from jaxlag._problems import transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import Problem, pose
from jaxlag._problems.transport import Transport
from jaxlag._problems.varying import Varying
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._spectral import quadrature


class Settings(PyTree):
    """The fields of a `Solver`."""

    _children = ("gamma", "operator", "bc", "beta")
    _static = ("n", "_num_nodes", "_num_samples", "tol", "start", "atol", "check")
    _defaults = (("tol", None), ("start", 0.0), ("atol", 0.0), ("check", True))
    gamma: jax.Array | None
    operator: Elliptic | Transport | None
    bc: Condition
    beta: jax.Array
    n: int
    _num_nodes: int | None
    _num_samples: int | None
    tol: float | None
    start: float
    atol: float
    check: bool

    def replace(self, **changes: Any) -> Self:
        """A solver with these constructor arguments changed.

        Sizes that were left to their defaults follow a new n. `gamma` and `operator` are two ways
        to give the whole operator, so either takes the place of the other.
        """
        arguments = {name.lstrip("_"): value for name, value in fields(self).items()}
        if changes.get("gamma") is not None or changes.get("operator") is not None:
            arguments |= {"gamma": None, "operator": None}
        return type(self)(**arguments | changes)

    @property
    def num_nodes(self) -> int:
        """The size of the Gauss rule."""
        return self._num_nodes or 2 * self.n + 1

    @property
    def num_samples(self) -> int:
        """The number of nodes at which f is sampled."""
        return self._num_samples or self.num_nodes


def sampled(solver: Settings) -> Settings:
    """The solver with arrays for the functions in its operator. The other stages take only this."""
    if not isinstance(operator := solver.operator, Transport):
        return solver

    def sample() -> Settings:
        x = solver.start + distances(solver, every=True)
        return changed(solver, operator=transport.at_nodes(operator, x, solver.num_samples))

    return keep(solver, "sampled", sample)


def problem_of(solver: Settings) -> Problem | Varying:
    """The operator and the wall conditions."""

    def build() -> Problem | Varying:
        if not isinstance(a := solver.operator, Transport):
            return pose(solver.gamma, a, solver.bc)
        return Varying(a.diffusion, a.drift, a.reaction, distances(solver, every=True), solver.bc)

    return remember(solver, "problem", build)


def inputs(solver: Settings, dtype: DType) -> tuple[Problem | Varying, Array]:
    """The problem and β at the working precision."""
    real = real_dtype(dtype)
    return remember(solver, real, lambda: with_precision((problem_of(solver), _beta(solver)), real))


def _beta(solver: Settings) -> Array:
    # Unflattening checks nothing, so a solver that `vmap` returned has a stack of them.
    return checks.scaling_factor(solver.beta) if np.ndim(solver.beta) else solver.beta


def distances(solver: Settings, *, every: bool = False) -> Array:
    """From the wall to the nodes for f, or to `every` node. They are NumPy's unless β is traced."""
    dtype = real_dtype(common_dtype(solver))
    t = quadrature.rule(solver.num_nodes, dtype)[0][: None if every else solver.num_samples]
    if is_traced(solver.beta):
        return t / with_precision(_beta(solver), dtype)
    return t / checks.local_values(checks.scaling_factor(solver.beta)).astype(dtype)


def batch(solver: Settings, shape: Shape) -> Shape:
    """The batch of the result, for forcings with this batch."""
    own = remember(solver, "shape", lambda: problem_of(solver).shape)
    return checks.batch_shape(f=shape, solver=own) if own else shape


def at_origin(solver: Settings, f: Forcing) -> tuple[Settings, Forcing]:
    """The same problem in the distance from the wall."""
    if not (start := solver.start):
        return solver, f

    def shifted(name: str, a: Any) -> Any:
        read = functools.partial(forcing.sample_held, name, a)
        return jax.tree_util.Partial(lambda x: read(start + x)) if callable(a) else a

    operator = solver.operator
    if isinstance(operator, Transport):
        operator = transport.map_coefficients(shifted, operator)
    return changed(solver, operator=operator, start=0.0), lambda x: forcing.sample_raw(f, start + x)
