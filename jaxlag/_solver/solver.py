"""The paper's scheme for a fixed n and β."""

import jax
import numpy as np

from jaxlag._adapt import arguments
from jaxlag._adapt.arguments import Options
from jaxlag._base import checks
from jaxlag._base.arrays import Array, ArrayLike, DType, is_traced
from jaxlag._base.devices import to_device
from jaxlag._base.precision import common_dtype, with_precision
from jaxlag._base.pytree import remember, unchecked
from jaxlag._functions import samples
from jaxlag._functions.expansion import Expansion
from jaxlag._problems import varying
from jaxlag._problems.conditions import Condition
from jaxlag._problems.operators import Elliptic
from jaxlag._problems.problem import Problem, operator_leaves, pose, require_well_posed
from jaxlag._problems.transport import Transport
from jaxlag._problems.varying import Varying
from jaxlag._reader import forcing
from jaxlag._reader.forcing import Forcing
from jaxlag._solver import basis, checking, residual, settings, stages, variable
from jaxlag._solver.grid import GridSolver, GridToGridSolver
from jaxlag._solver.stages import SolverCall


class Solver(settings.Settings):
    """The fully diagonalized Laguerre method for −u″ + γu = f on [0, ∞), or a higher order.

    In a basis Rₖ that is orthogonal in the problem's own energy, the Galerkin solution is

        u_N = Σₖ ûₖ Rₖ,    ûₖ = ((f, Rₖ) + η Rₖ(0)) / ρₖ.

    Every answer is checked, under `jit` too, and a member with no safe digit is NaN. Only an array
    of values at the nodes of a solver with no `tol` is spared, so that the solve stays a linear
    map. `choose_solver` builds a solver for a tolerance.

    Args:
        gamma: γ ≥ 0, or complex and off the negative axis. It broadcasts against the batch.
        operator: An `Elliptic` or a `Transport`, in place of `gamma`.
        bc: The wall conditions, r of them for an operator of order 2r.
        n: The highest degree, at most 20,000, or 2,048 with a `Transport`.
        beta: The scaling factor, a positive scalar. The basis reaches to about x = 4n/β.
        num_nodes: The number of Gauss nodes, at least n + 1. The default is the paper's 2n + 1.
        num_samples: Sample f at only this many of the first nodes, and take it as 0 past them.
        tol: Outside `jit`, a member that misses this relative error tenfold gets a warning.
        start: The position of the wall, a static number.
        atol: A member is also good if its absolute error is below this.
        check: Whether answers are checked. False gives the scheme's numbers as they are.

    Examples:
        >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
        >>> u = solver(lambda x: jnp.exp(-x))  # x e^(−x) / 2
        >>> print(f"{u(1.0):.12f}")
        0.183939720586
        >>> rates = jnp.linspace(0.5, 3.0, 4096)[:, None]
        >>> solver(jnp.exp(-rates * solver.nodes[None]))(jnp.linspace(0, 10, 200)).shape
        (4096, 200)
    """

    def __init__(
        self,
        *,
        gamma: ArrayLike | None = None,
        operator: Elliptic | Transport | None = None,
        bc: Condition,
        n: int,
        beta: ArrayLike,
        num_nodes: int | None = None,
        num_samples: int | None = None,
        tol: float | None = None,
        start: float = 0.0,
        atol: float = 0.0,
        check: bool = True,
    ) -> None:
        gamma, operator = operator_leaves(gamma, operator)
        if isinstance(operator, Transport):
            n = checks.count("n", n, least=1, most=variable.MAX_DEGREE)
        else:
            problem = pose(gamma, operator, bc)
            require_well_posed(problem, "gamma" if operator is None else "a0")
            n = checks.count("n", n, least=problem.r - 1)
        if num_nodes is not None:
            most = (
                2 * variable.MAX_DEGREE + 1 if isinstance(operator, Transport) else checks.MAX_NODES
            )
            num_nodes = checks.count("num_nodes", num_nodes, least=n + 1, most=most)
        self._assign(gamma=gamma, operator=operator, bc=bc, beta=checks.scaling_factor(beta))
        self._assign(n=n, _num_nodes=num_nodes)
        if num_samples is not None:
            num_samples = checks.count("num_samples", num_samples, least=1, most=self.num_nodes)
        self._assign(_num_samples=num_samples)
        request = arguments.request(Options(tol, None, None, atol, check), np.dtype(float))
        self._assign(tol=None if tol is None else float(request.tol), start=_wall_position(start))
        self._assign(atol=request.atol, check=request.check)
        if isinstance(posed := settings.problem_of(settings.sampled(self)), Varying):
            varying.require_well_posed(posed, self.start)

    @property
    def nodes(self) -> jax.Array:
        """The points at which f is sampled, with shape `(num_samples,)`."""
        return remember(self, "nodes", lambda: to_device(self.start + settings.distances(self)))

    def __call__(self, f: Forcing, *, bc: Condition | None = None) -> Expansion:
        """Solve for one forcing or a batch.

        Args:
            f: A callable that maps a 1-D array x to shape `(..., len(x))`, an array of values at
                `nodes`, a constant, an `Expansion` or `Samples`.
            bc: Wall conditions to use in place of the solver's own.

        Returns:
            The paper's u_N, at α = 0. Its batch is that of f, the operator and `bc` together.
        """
        call = stages.call(self, f, bc)
        c = checking.checked(call, call.coefficients)
        return unchecked(Expansion, coefficients=c, beta=self.beta, alpha=0.0, start=self.start)

    def at(self, x: ArrayLike, *, inputs: ArrayLike | None = None) -> GridSolver:
        """A callable pytree that maps f to `solver(f)(x)` in one matrix product.

        It takes the same arguments as the solver. Keep it and reuse it: it forms its matrix on
        the first call. Where that matrix would pass 2²³ entries and the size of the answer too,
        it solves and then evaluates instead. At γ = 0 it gives the bounded solution, whose limit no
        `Expansion` can hold. Its own `error` takes the same f.

        Args:
            x: The points at which u is wanted.
            inputs: A 1-D grid, in any order. f is then given by its values there, with shape
                `(..., len(inputs))`, and is the spline that `Samples(inputs, values)` would be.

        Examples:
            >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
            >>> on_grid = solver.at([0.5, 1.0])
            >>> print(f"{on_grid(jnp.exp(-solver.nodes))[1]:.12f}")
            0.183939720586
            >>> grid = np.linspace(0, 30, 601)
            >>> print(f"{solver.at(1.0, inputs=grid)(np.exp(-grid)):.6f}")
            0.183940
        """
        x = checks.leaf("x", x, real=True)
        if not is_traced(x):
            host = checks.local_values(x)
            checks.require(~np.isnan(host), "x", host, "is not a point: remove it")
        if inputs is None:
            return unchecked(GridSolver, solver=self, x=x)
        inputs = checks.parameter("inputs", inputs, real=True)
        samples.require_grid("inputs", inputs)
        return unchecked(GridToGridSolver, solver=self, x=x, inputs=inputs)

    def basis(self, x: ArrayLike) -> jax.Array:
        """The paper's Rₖ or Sₖ at x, with shape `(*batch, n + 1, *x.shape)`.

        For Dirichlet conditions index 0 is S₀,N, which is 1 at the wall. At order 2r the first r
        functions carry the wall values: function i has u⁽ʲ⁾(0) = δᵢⱼ for j ≤ i.
        """
        x = checks.numbers("x", x, real=True)
        dtype = common_dtype(self, x)
        return basis.values(
            *self._constant("basis", dtype), with_precision(x, dtype) - self.start, n=self.n
        )

    @property
    def norms(self) -> jax.Array:
        """The paper's ρₖ, the energy of each basis function, with shape `(*batch, n + 1)`."""
        return basis.norms(*self._constant("norms", common_dtype(self)), n=self.n)

    def sobolev_coefficients(self, f: Forcing) -> jax.Array:
        """The paper's ûₖ, the coordinates of `solver(f)` in `basis`: shape `(*batch, n + 1)`."""
        call = SolverCall(self, f)
        inputs = self._constant("sobolev_coefficients", call.dtype)
        loads = call.source.coefficients(self, call.dtype)
        return checking.checked(call, basis.coordinates(*inputs, loads))

    def _constant(self, user: str, dtype: DType) -> tuple[Problem, Array]:
        problem, beta = settings.inputs(settings.sampled(self), dtype)
        if isinstance(problem, Varying):
            raise TypeError(
                f"operator={self.operator!r} has no orthogonal basis of the paper's, which {user} "
                "needs: pass gamma or jl.Elliptic, or read solver(f).coefficients."
            )
        return problem, beta

    def error(self, f: Forcing) -> jax.Array:
        """An estimate of each member's largest error, relative to its largest |u|.

        It is what the check goes by. It needs only the samples of f, costs less than the solve, and
        is a constant to `grad`. It cannot see a feature of f between the nodes, which `residual`
        does, and it reads a callable past them only outside `jit`.

        Args:
            f: Anything that the solver takes.

        Examples:
            >>> solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
            >>> rates = np.array([[2.0], [0.01]])
            >>> print(solver.error(np.exp(-rates * np.asarray(solver.nodes))) < 1e-10)
            [ True False]
        """
        return checking.error(SolverCall(self, f))

    def residual(self, f: Forcing) -> jax.Array:
        """The relative residual of `solver(f)` for each batch member, differentiable in β.

        It weighs f − Lu_N by the size of the operator's response and measures it on a grid that
        does not depend on β. It is near 1 when the basis or the samples miss f, and otherwise
        tends to lie above the relative error in u. It is a guide and not a bound.

        Args:
            f: A callable, a constant or an `Expansion`. An array of samples is refused.
        """
        forcing.require_resampling(f, "residual")
        call = SolverCall(self, f)
        call.require_finite(c := call.coefficients)
        measure = residual.prepare(*settings.at_origin(self, f), c.dtype)
        return to_device(measure(call.problem, call.beta, c))

    def __repr__(self) -> str:
        shown = {"gamma": self.gamma, "operator": self.operator, "bc": self.bc, "n": self.n}
        shown |= {"beta": self.beta, "num_nodes": self._num_nodes, "num_samples": self._num_samples}
        shown |= {k: getattr(self, k) for k, usual in self._defaults if getattr(self, k) != usual}
        fields = (f"{name}={checks.describe(v)}" for name, v in shown.items() if v is not None)
        return f"Solver({', '.join(fields)})"


def _wall_position(start: float) -> float:
    if not is_traced(start) and np.ndim(start) == 0 and start == -np.inf:
        raise ValueError("start=-inf leaves a Solver with no wall: use jl.solve on the whole line.")
    return checks.fixed_number("start", start)
