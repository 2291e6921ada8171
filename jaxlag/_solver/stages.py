"""The stages of a solve at a fixed n and β, which `Solver` and `Solver.at` share."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, DType, Shape, is_traced
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import PyTree, changed, fields, keep, remember, unchecked
from jaxlag._base.tracing import untraced_to_host
from jaxlag._functions import projection
from jaxlag._functions.expansion import Expansion
from jaxlag._problems import conditions, forcing, transport
from jaxlag._problems.conditions import Condition
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.moving_breaks import guard_samples
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import Problem, pose
from jaxlag._problems.transport import Transport
from jaxlag._problems.varying import Varying
from jaxlag._solver import folding, modes
from jaxlag._spectral import analysis, quadrature


class Settings(PyTree):
    """The fields of a `Solver`."""

    _children = ("gamma", "operator", "bc", "beta")
    _static = ("n", "_num_nodes", "_num_samples")
    gamma: jax.Array | None
    operator: Elliptic | Transport | None
    bc: Condition
    beta: jax.Array
    n: int
    _num_nodes: int | None
    _num_samples: int | None

    def replace(self, **changes: Any) -> Self:
        """A solver with these constructor arguments changed.

        Sizes that were left to their defaults follow a new n.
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
        x = points(solver, every=True)
        return changed(solver, operator=transport.at_nodes(operator, x, solver.num_samples))

    return keep(solver, "sampled", sample)


def problem_of(solver: Settings) -> Problem | Varying:
    """The operator and the wall conditions."""

    def build() -> Problem | Varying:
        if not isinstance(a := solver.operator, Transport):
            return pose(solver.gamma, a, solver.bc)
        return Varying(a.diffusion, a.drift, a.reaction, points(solver, every=True), solver.bc)

    return remember(solver, "problem", build)


def inputs(solver: Settings, dtype: DType) -> tuple[Problem | Varying, Array]:
    """The problem and β at the working precision."""
    real = real_dtype(dtype)
    return remember(solver, real, lambda: with_precision((problem_of(solver), _beta(solver)), real))


def _beta(solver: Settings) -> Array:
    # Unflattening checks nothing, so a solver that `vmap` returned has a stack of them.
    return checks.scaling_factor(solver.beta) if np.ndim(solver.beta) else solver.beta


def points(solver: Settings, *, every: bool = False) -> Array:
    """The nodes for f, or `every` node. Unless β is traced they stay in NumPy, for f to use."""
    dtype = real_dtype(common_dtype(solver))
    t = quadrature.rule(solver.num_nodes, dtype)[0][: None if every else solver.num_samples]
    if is_traced(solver.beta):
        return t / with_precision(_beta(solver), dtype)
    return t / checks.local_values(checks.scaling_factor(solver.beta)).astype(dtype)


def solve(owner: Settings, f: Forcing, bc: Condition | None) -> Expansion:
    """`owner(f, bc=bc)`."""
    if bc is None and isinstance(f, jax.Array) and (operands := _ready_for(owner, f)):
        return _finish(owner, folding.multiply(*operands, f), f)
    solver = owner if bc is None else owner.replace(bc=bc)
    source = read(solver, f)
    owner = owner if conditions.same_form(solver.bc, owner.bc) else solver
    # A fixed solver folds once. That pays if its matrix is dense, or if a traced input stands for
    # a whole batch under `vmap`.
    dense, fixed = isinstance(solver.operator, Transport), not is_traced(owner)
    if (samples := foldable(solver, source)) is not None and (
        is_large(solver, samples) or (fixed and (dense or is_traced(samples, solver)))
    ):
        return _finish(solver, multiply(solver, partial(folded, owner), samples), source)
    dtype = real_dtype(common_dtype(solver, source))
    (problem, beta), data = inputs(solver, dtype), _wall_data(solver, dtype)
    c: Array
    if dense and fixed and not problem.form_shape:
        inverse = partial(folded, owner, series=True)
        c = multiply(solver, inverse, coefficients(solver, source))
    elif isinstance(problem, Problem) and (samples := _for_modes(solver, source)) is not None:
        tables = modes.tables(solver.n, solver.num_nodes, solver.num_samples, dtype)
        c = modes.respond(problem, beta, with_precision(samples, dtype), data, tables)
    else:
        c = folding.respond(problem, beta, coefficients(solver, source), data)
    return _finish(solver, c, source)


def read(solver: Settings, f: Forcing) -> Array | Expansion:
    """The samples of f, or f itself if it is a series that may need none."""
    if isinstance(f, Expansion) and solver._num_samples is None:
        _batch(solver, f.shape)
        return f
    return samples_of(solver, f)


def samples_of(solver: Settings, f: Forcing, x: Array | None = None) -> Array:
    """f at the nodes, or at the points x."""
    values = None if callable(f) else checks.numbers("f", f)
    if values is None or values.shape[-1:] != (solver.num_samples if x is None else len(x),):
        x = points(solver) if x is None else untraced_to_host(x)
        values = guard_samples("Solver", "f", f, x, forcing.sample(f, x))
    _batch(solver, values.shape[:-1])
    return values


def _batch(solver: Settings, shape: Shape) -> Shape:
    """The batch of the result, for forcings with this batch."""
    own = remember(solver, "shape", lambda: problem_of(solver).shape)
    return checks.batch_shape(f=shape, solver=own) if own else shape


def coefficients(solver: Settings, source: Array | Expansion) -> Array:
    """The coefficients of f in l_k."""
    dtype, n, m = common_dtype(solver, source), solver.n, solver.num_nodes
    if isinstance(source, Expansion):
        return projection.series_coefficients(source, n, m, solver.beta, dtype)
    return analysis.analyze(with_precision(source, dtype), n, m)


def _for_modes(solver: Settings, source: Array | Expansion) -> Array | None:
    """The samples, if the sine modes serve operators that are a batch, or may be under `vmap`."""
    problem = problem_of(solver)
    many = problem.form_shape or is_traced(solver.gamma, solver.operator)
    small = 1 <= solver.n <= modes.MAX_DEGREE and solver.num_nodes <= 4 * modes.MAX_DEGREE
    return (
        source if many and small and problem.r == 1 and not isinstance(source, Expansion) else None
    )


def foldable(solver: Settings, source: Array | Expansion) -> Array | None:
    """The samples, if the solve can run on the table, which makes it one product."""

    def fits() -> bool:
        one_operator = not problem_of(solver).form_shape
        return one_operator and analysis.fits_table(solver.n, solver.num_samples)

    return None if isinstance(source, Expansion) or not remember(solver, "fits", fits) else source


def is_large(solver: Settings, samples: Array) -> bool:
    """Whether the batch has more members than the table has rows, so that folding pays."""
    return math.prod(_batch(solver, samples.shape[:-1])) > samples.shape[-1]


def table(solver: Settings, dtype: DType) -> Array:
    """The matrix from samples to the coefficients of f."""
    sizes = solver.n, solver.num_nodes, solver.num_samples
    return (
        analysis.device_table(*sizes, dtype, 0.0)
        if is_traced(solver)
        else analysis.host_table(*sizes, 0.0)
    )


def folded(solver: Settings, dtype: DType, *, series: bool = False) -> folding.Folded:
    """The matrix to the coefficients of u from wall data and samples, or those of a `series`."""

    def fold() -> folding.Folded:
        rows = np.eye(solver.n + 1) if series else table(solver, dtype)
        return folding.fold(*inputs(solver, dtype), rows)

    return remember(solver, ("folded", dtype, series), fold)


def multiply(
    solver: Settings, matrix: Callable[[DType], folding.Folded], samples: Array, *x: Array
) -> jax.Array:
    """Apply a folded matrix, with this solver's wall data. Any points x have a say in the dtype."""
    key = "dtype", *((a.dtype, getattr(a, "weak_type", False)) for a in (samples, *x))
    dtype = remember(solver, key, lambda: real_dtype(common_dtype(solver, samples, x)))
    if not isinstance(samples, jax.Array) or samples.dtype != dtype:
        samples = with_precision(samples, dtype)
    return folding.multiply(matrix(dtype), _wall_data(solver, dtype), samples)


def _wall_data(solver: Settings, dtype: DType) -> Array:
    return remember(solver, ("data", dtype), lambda: folding.wall_data(inputs(solver, dtype)[0].bc))


def _ready_for(solver: Settings, f: jax.Array) -> tuple[folding.Folded, Array] | None:
    """The product's other operands, if f is a large batch that can go into it as it is.

    This is decided once for each shape, since deciding costs a tenth of a product at n = 64.
    """

    def decide() -> tuple[folding.Folded, Array] | None:
        dtype = real_dtype(common_dtype(solver, f))
        if f.dtype != dtype or f.shape[-1:] != (solver.num_samples,):
            return None
        ready = foldable(solver, f) is not None and is_large(solver, f)
        return (folded(solver, dtype), _wall_data(solver, dtype)) if ready else None

    return remember(solver, ("ready", jax.typeof(f)), decide)


def _finish(solver: Settings, c: Array, source: Array | Expansion) -> Expansion:
    # Built first, while the device is still at work: the check has to wait for it.
    u = unchecked(Expansion, coefficients=c, beta=solver.beta, alpha=0.0)
    require_finite(solver, c, source)
    return u


def require_finite(solver: Settings, c: Array, source: Array | Expansion) -> None:
    """A NaN anywhere in a member's input reaches its first coefficient, so look only there."""
    if is_traced(c) or checks.all_finite(c, first_only=True):
        return
    solver.replace()  # for the checks of the constructor, which unflattening skips
    if isinstance(source, Expansion):
        checks.parameter("f.coefficients", source.coefficients)
    else:
        forcing.require_finite("f", source, points(solver))
    raise ValueError(
        f"The solution overflows {c.dtype} with beta={checks.describe(solver.beta)}: rescale "
        "the problem so that f, beta and the coefficients are nearer to 1."
    )
