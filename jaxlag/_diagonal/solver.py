"""The paper's scheme for a fixed n and β."""

import math
from typing import Any, Self

import jax
import numpy as np

from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, DType, Shape, is_traced
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, real_dtype, with_precision
from jaxlag._base.pytree import PyTree
from jaxlag._diagonal import basis, folding, galerkin, residual
from jaxlag._diagonal.grid import GridSolver
from jaxlag._laguerre import analysis, quadrature
from jaxlag._problems import forcing, projection
from jaxlag._problems.conditions import Condition
from jaxlag._problems.expansion import Expansion
from jaxlag._problems.forcing import Forcing
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import Problem, operator_leaves, pose, require_well_posed


class Solver(PyTree):
    """The fully diagonalized Laguerre method for −u″ + γu = f on [0, ∞), or a higher order.

    In a basis Rₖ that is orthogonal in the problem's own energy, the Galerkin solution is

        u_N = Σₖ ûₖ Rₖ,    ûₖ = ((f, Rₖ) + η Rₖ(0)) / ρₖ.

    A solver does not judge its own accuracy: check it with `residual`.

    Args:
        gamma: γ ≥ 0, or complex and off the negative axis. It broadcasts against the batch.
        operator: An `Elliptic` operator, in place of `gamma`.
        bc: The wall conditions, r of them for an operator of order 2r.
        n: The highest degree, at most 20,000.
        beta: The scaling factor, a positive scalar. The basis reaches to about x = 4n/β.
        num_nodes: The number of Gauss nodes, at least n + 1. The default is the paper's 2n + 1.
        num_samples: Sample f at only this many of the first nodes, and take it as 0 past them.

    Examples:
        >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
        >>> u = solver(lambda x: jnp.exp(-x))  # x e^(−x) / 2
        >>> print(f"{u(1.0):.12f}")
        0.183939720586
        >>> rates = jnp.linspace(0.5, 3.0, 4096)[:, None]
        >>> solver(jnp.exp(-rates * solver.nodes[None]))(jnp.linspace(0, 10, 200)).shape
        (4096, 200)
    """

    _children = ("gamma", "operator", "bc", "beta")
    _static = ("n", "_num_nodes", "_num_samples")
    gamma: jax.Array | None
    operator: Elliptic | None
    bc: Condition
    beta: jax.Array
    n: int
    _num_nodes: int | None
    _num_samples: int | None

    def __init__(
        self,
        *,
        gamma: ArrayLike | None = None,
        operator: Elliptic | None = None,
        bc: Condition,
        n: int,
        beta: ArrayLike,
        num_nodes: int | None = None,
        num_samples: int | None = None,
    ) -> None:
        gamma, operator = operator_leaves(gamma, operator)
        problem = pose(gamma, operator, bc)
        require_well_posed(problem, "gamma" if operator is None else "a0")
        n = checks.count("n", n, least=problem.r - 1)
        if num_nodes is not None:
            num_nodes = checks.count("num_nodes", num_nodes, least=n + 1, most=checks.MAX_NODES)
        self._assign(gamma=gamma, operator=operator, bc=bc, beta=checks.scaling_factor(beta))
        self._assign(n=n, _num_nodes=num_nodes)
        if num_samples is not None:
            num_samples = checks.count("num_samples", num_samples, least=1, most=self.num_nodes)
        self._assign(_num_samples=num_samples)

    def replace(self, **changes: Any) -> Self:
        """A solver with these constructor arguments changed.

        Sizes that were left to their defaults follow a new n.
        """
        arguments = {name.lstrip("_"): value for name, value in self.__getstate__().items()}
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

    @property
    def nodes(self) -> jax.Array:
        """The points at which f is sampled, with shape `(num_samples,)`."""
        return self._remember("nodes", lambda: to_device(self._points()))

    def __call__(self, f: Forcing, *, bc: Condition | None = None) -> Expansion:
        """Solve for one forcing or a batch.

        Args:
            f: A callable that maps a 1-D array x to shape `(..., len(x))`, an array of values at
                `nodes`, a constant or an `Expansion`.
            bc: Wall conditions to use in place of the solver's own.

        Returns:
            The paper's u_N, at α = 0. Its batch is that of f, the operator and `bc` together.
        """
        if bc is None and isinstance(f, jax.Array) and (operands := self._ready_for(f)):
            return self._finish(folding.multiply(*operands, f), f)
        solver = self if bc is None else self.replace(bc=bc)
        source = solver._read(f)
        owner = self if solver.bc._has_form_of(self.bc) else solver
        # A traced input may stand for a whole batch under `vmap`, and a fixed solver folds once.
        if solver._can_fold(source) and (
            solver._is_large(source) or (is_traced(source, solver) and not is_traced(owner))
        ):
            c = solver._multiply(owner, source)
        else:
            c = galerkin.solve(*solver._loads(source))
        return solver._finish(c, source)

    def at(self, x: ArrayLike) -> GridSolver:
        """A callable pytree that maps f to `solver(f)(x)` in one matrix product.

        It takes the same arguments as the solver. Keep it and reuse it: it forms its matrix on
        the first call. Where that matrix would pass 2²³ entries and the size of the answer too,
        it solves and then evaluates instead.

        Examples:
            >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
            >>> on_grid = solver.at([0.5, 1.0])
            >>> print(f"{on_grid(jnp.exp(-solver.nodes))[1]:.12f}")
            0.183939720586
        """
        x = checks.leaf("x", x, real=True)
        if not is_traced(x):
            host = checks.local_values(x)
            checks.require(~np.isnan(host), "x", host, "is not a point: remove it")
        return GridSolver._unchecked(solver=self, x=x)

    def basis(self, x: ArrayLike) -> jax.Array:
        """The paper's Rₖ or Sₖ at x, with shape `(*batch, n + 1, *x.shape)`.

        For Dirichlet conditions index 0 is S₀,N, which is 1 at the wall. At order 2r the first r
        functions carry the wall values: function i has u⁽ʲ⁾(0) = δᵢⱼ for j ≤ i.
        """
        x = checks.numbers("x", x, real=True)
        dtype = common_dtype(self, x)
        return basis.values(*self._inputs(dtype), with_precision(x, dtype), n=self.n)

    @property
    def norms(self) -> jax.Array:
        """The paper's ρₖ, the energy of each basis function, with shape `(*batch, n + 1)`."""
        return basis.norms(*self._inputs(common_dtype(self)), n=self.n)

    def sobolev_coefficients(self, f: Forcing) -> jax.Array:
        """The paper's ûₖ, the coordinates of `solver(f)` in `basis`: shape `(*batch, n + 1)`."""
        source = self._read(f)
        coefficients = basis.coordinates(*self._loads(source))
        self._require_finite(coefficients.sum(-1, keepdims=True), source)
        return coefficients

    def residual(self, f: Forcing) -> jax.Array:
        """The relative residual of `solver(f)` for each batch member, differentiable in β.

        It weighs f − Lu_N by the size of the operator's response and measures it on a grid that
        does not depend on β. It is near 1 when the basis or the samples miss f, and otherwise
        tends to lie above the relative error in u. It is a guide and not a bound.

        Args:
            f: A callable, a constant or an `Expansion`. An array of samples is refused.
        """
        forcing.require_resampling(f, "residual")
        c = self(f).coefficients
        problem, beta = self._inputs(c.dtype)
        grid = residual.place_grid(self._problem(), f, real_dtype(c.dtype))
        inputs = with_precision((grid, forcing.sample(f, grid.x)), c.dtype)
        return residual.relative_residual(problem, *inputs, c, beta)

    def _problem(self) -> Problem:
        return self._remember("problem", lambda: pose(self.gamma, self.operator, self.bc))

    def _inputs(self, dtype: DType) -> tuple[Problem, Array]:
        """The leaves at the working precision."""
        real = real_dtype(dtype)
        return self._remember(real, lambda: with_precision((self._problem(), self._beta()), real))

    def _beta(self) -> Array:
        # Unflattening checks nothing, so a solver that `vmap` returned has a stack of them.
        return checks.scaling_factor(self.beta) if np.ndim(self.beta) else self.beta

    def _points(self) -> Array:
        """The nodes. They stay in NumPy unless β is traced, so that f can use NumPy."""
        dtype = real_dtype(common_dtype(self))
        t = quadrature.rule(self.num_nodes, dtype)[0][: self.num_samples]
        if is_traced(self.beta):
            return t / with_precision(self._beta(), dtype)
        return t / checks.local_values(checks.scaling_factor(self.beta)).astype(dtype)

    def _read(self, f: Forcing) -> Array | Expansion:
        """The samples of f, or f itself if it is a series that may need none."""
        if isinstance(f, Expansion) and self._num_samples is None:
            self._batch(f.shape)
            return f
        if not callable(f):
            f = checks.numbers("f", f)
        if callable(f) or f.shape[-1:] != (self.num_samples,):
            f = forcing.sample(f, self._points())
        self._batch(f.shape[:-1])
        return f

    def _batch(self, shape: Shape) -> Shape:
        """The batch of the result, for forcings with this batch."""
        own = self._remember("shape", lambda: self._problem().shape)
        return checks.batch_shape(f=shape, solver=own) if own else shape

    def _loads(self, source: Array | Expansion) -> tuple[Problem, Array, Array]:
        dtype = common_dtype(self, source)
        problem, beta = self._inputs(dtype)
        if isinstance(source, Expansion):
            f = projection.series_coefficients(source, self.n, self.num_nodes, self.beta, dtype)
        else:
            f = analysis.analyze(with_precision(source, dtype), self.n, self.num_nodes)
        return problem, beta, f

    def _can_fold(self, source: Array | Expansion) -> bool:
        """Whether the recurrences can run on the table, which makes the solve one product."""

        def possible() -> bool:
            return not self._problem().form_shape and analysis.fits_table(self.n, self.num_samples)

        return not isinstance(source, Expansion) and self._remember("foldable", possible)

    def _is_large(self, samples: Array) -> bool:
        """Whether the batch has more members than the table has rows, so that folding pays."""
        return math.prod(self._batch(samples.shape[:-1])) > self.num_samples

    def _folded(self, dtype: DType) -> folding.Folded:
        def fold() -> folding.Folded:
            table = analysis.device_table(self.n, self.num_nodes, self.num_samples, dtype, 0.0)
            return folding.fold(*self._inputs(dtype), table)

        return self._remember(("folded", dtype), fold)

    def _multiply(self, owner: "Solver | GridSolver", samples: Array, *x: Array) -> Array:
        """Apply the folded matrix of `owner`, with this solver's wall data."""
        key = tuple((a.dtype, getattr(a, "weak_type", False)) for a in (samples, *x))
        dtype = self._remember(("dtype", key), lambda: real_dtype(common_dtype(self, samples, x)))
        if not isinstance(samples, jax.Array) or samples.dtype != dtype:
            samples = with_precision(samples, dtype)
        return folding.multiply(owner._folded(dtype), self._wall_data(dtype), samples)

    def _wall_data(self, dtype: DType) -> Array:
        return self._remember(("data", dtype), lambda: folding.wall_data(self._inputs(dtype)[0]))

    def _ready_for(self, f: jax.Array) -> tuple[folding.Folded, Array] | None:
        """The product's other operands, if f is a large batch that can go into it as it is.

        This is decided once for each shape, since deciding costs a tenth of a product at n = 64.
        """

        def decide() -> tuple[folding.Folded, Array] | None:
            dtype = real_dtype(common_dtype(self, f))
            if f.dtype != dtype or f.shape[-1:] != (self.num_samples,):
                return None
            ready = self._can_fold(f) and self._is_large(f)
            return (self._folded(dtype), self._wall_data(dtype)) if ready else None

        return self._remember(("ready", jax.typeof(f)), decide)

    def _finish(self, c: Array, source: Array | Expansion) -> Expansion:
        # Built first, while the device is still at work: the check has to wait for it.
        u = Expansion._unchecked(coefficients=c, beta=self.beta, alpha=0.0)
        self._require_finite(c, source)
        return u

    def _require_finite(self, c: Array, source: Array | Expansion) -> None:
        """A NaN anywhere in a member's input reaches its first coefficient, so look only there."""
        if is_traced(c) or checks.all_finite(c, first_only=True):
            return
        self.replace()
        if isinstance(source, Expansion):
            checks.parameter("f.coefficients", source.coefficients)
        else:
            forcing.require_finite("f", source, self._points())
        raise ValueError(
            f"The solution overflows {c.dtype} with beta={checks.describe(self.beta)}: rescale "
            "the problem so that f, beta and the coefficients are nearer to 1."
        )

    def __repr__(self) -> str:
        shown = {"gamma": self.gamma, "operator": self.operator, "bc": self.bc, "n": self.n}
        shown |= {"beta": self.beta, "num_nodes": self._num_nodes, "num_samples": self._num_samples}
        fields = (f"{name}={checks.describe(v)}" for name, v in shown.items() if v is not None)
        return f"Solver({', '.join(fields)})"
