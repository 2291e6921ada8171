"""The three forms in which a forcing reaches a solver. The solve is linear in their `values`."""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, is_traced, matmul
from jaxlag._base.cache import cached
from jaxlag._base.devices import concretely
from jaxlag._base.precision import common_dtype
from jaxlag._base.tracing import untraced_to_host
from jaxlag._functions import projection
from jaxlag._functions.expansion import Expansion
from jaxlag._functions.samples import Samples
from jaxlag._problems.transport import Transport
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._reader.moving_breaks import guard_samples
from jaxlag._solver import gauges, settings
from jaxlag._solver.gauges import Gauges
from jaxlag._solver.settings import Settings
from jaxlag._spectral import analysis, quadrature


class AtNodes(NamedTuple):
    """f at the solver's nodes."""

    values: Array

    def table(self, solver: Settings, dtype: DType) -> Array:
        """The matrix from the values to the coefficients of f in l_k."""
        sizes = solver.n, solver.num_nodes, solver.num_samples
        if is_traced(solver):
            return analysis.device_table(*sizes, dtype, 0.0)
        return analysis.host_table(*sizes, 0.0)

    def coefficients(self, solver: Settings, dtype: DType) -> Array:
        """The coefficients of f in l_k."""
        return analysis.analyze(self.values, solver.n, solver.num_nodes)

    def moments(self, solver: Settings, dtype: DType) -> Array:
        """The matrix from the values to ∫ f dt and ∫ t f dt."""
        t, weights = (a[: solver.num_samples] for a in quadrature.rule(solver.num_nodes, dtype))
        return np.stack([weights, weights * t], -1)

    def gauges(self, solver: Settings) -> Gauges:
        """What measures the error."""
        return gauges.at_nodes(solver.n, solver.num_nodes, solver.num_samples, _varies(solver))

    def require_finite(self, solver: Settings) -> None:
        """Raise if a value is not finite."""
        forcing.require_finite("f", self.values, solver.start + settings.distances(solver))


class OnGrid(NamedTuple):
    """The spline through values at these knots. It is integrated, so rough data are not aliased."""

    values: Array
    knots: Array

    def table(self, solver: Settings, dtype: DType) -> Array:
        """As for `AtNodes`."""
        return self._tables(solver, dtype)[0]

    def coefficients(self, solver: Settings, dtype: DType) -> Array:
        """As for `AtNodes`."""
        return matmul(self.values, self.table(solver, dtype))

    def moments(self, solver: Settings, dtype: DType) -> Array:
        """As for `AtNodes`."""
        return self._tables(solver, dtype)[1]

    def gauges(self, solver: Settings) -> Gauges:
        """As for `AtNodes`."""
        return gauges.on_grid(solver.n, solver.num_nodes, self._t(solver), _varies(solver))

    def require_finite(self, solver: Settings) -> None:
        """As for `AtNodes`."""
        forcing.require_finite("f", self.values, np.asarray(self.knots), remedy="fill that gap")

    def _t(self, solver: Settings) -> Array:
        knots, beta = untraced_to_host((self.knots, solver.beta))
        return (knots - solver.start) * beta.astype(knots.dtype)

    def _tables(self, solver: Settings, dtype: DType) -> tuple[Array, Array]:
        t = self._t(solver).astype(dtype)
        if is_traced(t):
            return projection.spline_tables(t, n=solver.n)
        return _spline_tables(t.tobytes(), dtype, solver.n)


@cached
def _spline_tables(t: bytes, dtype: DType, n: int) -> tuple[Array, Array]:
    """Batch after batch of data comes on the same grid."""
    return concretely(functools.partial(projection.spline_tables, np.frombuffer(t, dtype), n=n))


class AsSeries(NamedTuple):
    """The coefficients of f in l_k, which need no transform."""

    values: Array

    def table(self, solver: Settings, dtype: DType) -> Array:
        """As for `AtNodes`."""
        return np.eye(solver.n + 1)

    def coefficients(self, solver: Settings, dtype: DType) -> Array:
        """As for `AtNodes`."""
        return self.values

    def moments(self, solver: Settings, dtype: DType) -> Array:
        """As for `AtNodes`."""
        k = np.arange(solver.n + 1)
        return (np.stack([0 * k + 2, 8 * k + 4], -1) * (-1) ** k[:, None]).astype(dtype)

    def gauges(self, solver: Settings) -> Gauges:
        """As for `AtNodes`."""
        return gauges.of_series(solver.n, solver.num_nodes, _varies(solver))

    def require_finite(self, solver: Settings) -> None:
        """As for `AtNodes`."""
        checks.parameter("f.coefficients", self.values)


Source: TypeAlias = AtNodes | OnGrid | AsSeries


def _varies(solver: Settings) -> bool:
    return isinstance(solver.operator, Transport)


def read(solver: Settings, f: Forcing, inputs: Array | None = None) -> Source:
    """A user's forcing. With `inputs` it is the spline through its values there."""
    source: Source
    if inputs is not None:
        source = OnGrid(_values(solver, f, inputs), inputs)
    elif isinstance(f, Samples):
        source = OnGrid(f.values, f.x)
    elif isinstance(f, Expansion) and _may_share_the_basis(solver, f):
        sizes, dtype = (solver.n, solver.num_nodes), common_dtype(solver, f)
        source = AsSeries(projection.series_coefficients(f, *sizes, solver.beta, dtype))
    else:
        source = AtNodes(_values(solver, f, None))
    settings.batch(solver, source.values.shape[:-1])
    return source


def _may_share_the_basis(solver: Settings, f: Expansion) -> bool:
    if solver.num_samples < solver.num_nodes or f.start != solver.start:
        return False
    return is_traced(f.beta, solver.beta) or projection.shares_beta(f, solver.beta)


def _values(solver: Settings, f: Forcing, inputs: Array | None) -> Array:
    """f at the nodes, or at the inputs."""
    count = solver.num_samples if inputs is None else len(inputs)
    if not callable(f) and (values := checks.numbers("f", f)).shape[-1:] == (count,):
        return values
    x = solver.start + settings.distances(solver) if inputs is None else untraced_to_host(inputs)
    return guard_samples("Solver", "f", f, x, forcing.sample(f, x, wall=solver.start))
