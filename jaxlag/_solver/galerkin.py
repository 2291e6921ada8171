"""The diagonal Galerkin scheme, as pure functions of arrays."""

from typing import Any

import jax
import numpy as np

from jaxlag._base import linalg
from jaxlag._base.arrays import Array, DType, kernel, matmul, namespace, stack, with_rank
from jaxlag._base.checks import poison, positive
from jaxlag._base.devices import concatenate
from jaxlag._base.loops import scan
from jaxlag._base.precision import joint_dtype
from jaxlag._base.tracing import constant
from jaxlag._problems import conditions
from jaxlag._problems.conditions import Condition, Dirichlet, Flux
from jaxlag._problems.problem import Problem, is_well_posed
from jaxlag._solver import recurrences, stencils

REFINEMENTS = 2
"""Above order 2 the energy matrix loses digits when β is far from the operator's scale. Each
refinement, with the defect taken in factored form, brings back as many as were kept."""


class Scheme:
    """One problem in the span of φ_0 … φ_n, for use inside a kernel.

    All energies here are β times the paper's, and jets are u^(j)(0) / (β/2)^j, so that no power
    of β is left over. Arrays have the degree first and then `rank` batch axes.

    A Robin wall is part of the energy, and the recurrences run over all φ_k, giving the paper's
    R_k. Otherwise they run over k ≥ r, giving its S_k, and the first r modes carry the wall's jet.
    """

    def __init__(self, problem: Problem, beta: Array, n: int, rank: int, dtype: DType) -> None:
        self.bc, self.r, self.n, self.rank, self.dtype = problem.bc, problem.r, n, rank, dtype
        self.xp, self.problem = namespace(problem, beta), problem
        self.beta = positive(beta).astype(dtype)
        self.valid = with_rank(is_well_posed(problem), rank)
        a = [poison(self._batched(value), self.valid) for value in problem.a]
        self.weights = [self._times_half_beta(value, 2 * nu) for nu, value in enumerate(a)]
        bands = np.array([stencils.band(self.r, nu) for nu in range(self.r + 1)]).T.tolist()
        band: list[Any] = [
            sum(w * b for w, b in zip(self.weights, row, strict=True)) for row in bands
        ]
        if isinstance(self.bc, Flux):
            self.held, self.flux = 0, self.beta * a[1]
            first = sum(self.weights) + self.flux * self._batched(conditions.mu(self.bc))
        else:
            self.held, first = self.r, band[0]
        self.energy = recurrences.Energy(band, first)

    def basis(self) -> recurrences.Basis:
        """The norms and multipliers of the functions that come from the recurrence."""
        return recurrences.orthogonalize(self.energy, self.n + 1 - self.held)

    def _batched(self, value: Array) -> Array:
        return with_rank(self.xp.asarray(value), self.rank).astype(self.dtype)

    def _times_half_beta(self, value: Array, power: int) -> Array:
        # One factor at a time: in float32 the power alone can overflow where the product does not.
        for _ in range(abs(power)):
            value = value * (self.beta / 2) if power > 0 else value / (self.beta / 2)
        return value

    def degree_first(self, array: Array) -> Array:
        """Bring an array of shape `(*batch, k)` to this class's layout."""
        return self.xp.moveaxis(with_rank(array, self.rank + 1).astype(self.dtype), -1, 0)

    def solve(self, f: Array, data: Array) -> Array:
        """The solution in φ_k, from f's coefficients in l_k and the conditions' right sides."""
        loads = stencils.apply_transpose(f, self.r)
        if isinstance(self.bc, Flux):
            return self._inner(loads, self.flux[None] * data)
        return self._extend(self.wall_jet(f, data), loads)

    def orthogonal_coefficients(self, f: Array, data: Array) -> Array:
        """The paper's û_k, for the basis functions that come from the recurrence."""
        head = self.flux[None] * data if isinstance(self.bc, Flux) else data[:0]
        loads = stencils.apply_transpose(f, self.r)
        return recurrences.divide(self.energy, loads[self.held :], head)[1]

    def _inner(self, loads: Array, head: Array) -> Array:
        """The coefficients past the held ones, with `head` added to the first of their loads."""
        return recurrences.solve(self.energy, loads[self.held :], head)

    def _products(self, c: Array) -> Any:
        """The energy products of u with every φ_k."""
        return sum(
            weight[None] * stencils.apply_transpose(stencils.apply(c, self.r, nu), self.r, nu)
            for nu, weight in enumerate(self.weights)
        )

    def _extend(self, jet: Array, loads: Array) -> Array:
        """The solution with this jet at the wall."""
        wall = matmul(stencils.unit_jets(self.r).astype(self.dtype), jet)
        wall = poison(wall, self.valid[None])
        # These modes overlap only the next r, so their energy products are a short array.
        reach = min(2 * self.r, self.n + 1)
        energy = self._products(stencils.pad(wall, 0, reach - self.r))
        inner = self._inner(loads, -energy[self.r :])
        c = concatenate([wall, inner])
        if self.r == 1:
            return c

        def refine(c: Array, _: Array) -> tuple[Array, None]:
            return c + stencils.pad(self._inner(loads - self._products(c), c[:0]), self.r, 0), None

        return scan(refine, c, np.zeros(REFINEMENTS, bool))[0]

    def lifts(self) -> Array:
        """The r unforced solutions with unit jets. At r = 1 this is the paper's S_{0,N}."""
        ones = (1,) * self.rank
        jets = self.xp.eye(self.r, dtype=self.dtype).reshape(self.r, self.r, *ones)
        unforced = self.xp.zeros((self.n + 1, *ones), self.dtype)
        if self.xp is np:
            return np.stack([self._extend(jet, unforced) for jet in jets])
        return jax.vmap(self._extend, (0, None))(jets, unforced)

    def product(self, u: Array, v: Array) -> Any:
        """The energy product of two functions given in φ_k."""
        return sum(
            weight * (stencils.apply(u, self.r, nu) * stencils.apply(v, self.r, nu)).sum(0)
            for nu, weight in enumerate(self.weights)
        )

    def wall_jet(self, f: Array, data: Array) -> Array:
        """The first r entries of the solution's jet."""
        if isinstance(self.bc, Dirichlet):
            return self.xp.stack([self._times_half_beta(value, -j) for j, value in enumerate(data)])
        return self._solve_for_jet(f, data)

    def _solve_for_jet(self, f: Array, data: Array) -> Array:
        """Solve the r conditions together with the weak form tested against the r lifts.

        The weak form ties the high derivatives at the wall to the low ones. It gives them far more
        accurately than differentiating the series would.
        """
        r, lifts = self.r, list(self.lifts())
        zero = self.xp.zeros_like(self.weights[0])
        rows, sides = [], []
        for i, lift in enumerate(lifts):
            row = [self.product(lift, other) for other in lifts] + [zero] * r
            for nu in range(i + 1, r + 1):
                j = 2 * nu - 1 - i
                row[j] = row[j] + 2 * (-1) ** (nu + i + 1) * self.weights[nu]
            rows.append(row)
            sides.append((f * stencils.apply(lift, r)).sum(0))
        given = with_rank(self.problem.rows, self.rank + 2).astype(self.dtype)
        rows += [
            [self._times_half_beta(given[..., i, j], j) for j in range(2 * r)] for i in range(r)
        ]
        matrix = stack((stack(row, -1) for row in rows), -2)
        side = stack([*sides, *data], -1)
        size = constant(abs(matrix).max(-1)).astype(self.dtype)
        jet = linalg.solve(matrix / size[..., None], side / size)
        return self.xp.moveaxis(jet, -1, 0)[:r]


def scheme_for(problem: Problem, beta: Array, f: Array, data: Array) -> tuple[Scheme, Array, Array]:
    """The scheme for coefficients f of shape `(*batch, n + 1)`, and f and the data for it."""
    rank = max(len(problem.shape), f.ndim - 1)
    scheme = Scheme(problem, beta, f.shape[-1] - 1, rank, joint_dtype(problem, f))
    return scheme, scheme.degree_first(f), scheme.degree_first(data)


def finite_data(bc: Condition) -> Array:
    """The conditions' right-hand sides, with NaN for an infinity."""
    data = conditions.data(bc)
    return poison(data, namespace(data).isfinite(data))


@kernel()
def respond(problem: Problem, beta: Array, f: Array, data: Array) -> Array:
    """From the coefficients of f in l_k to those of u_N, both of shape `(*batch, n + 1)`."""
    scheme, f, data = scheme_for(problem, beta, f, data)
    return scheme.xp.moveaxis(stencils.apply(scheme.solve(f, data), scheme.r), 0, -1)


def solve(problem: Problem, beta: Array, f: Array) -> Array:
    """`respond`, with the problem's own data."""
    return respond(problem, beta, f, finite_data(problem.bc))
