"""Every kind of object that users can store: the call that builds it, and numbers that it gives.

The right values are closed forms. Each call fixes its sizes, as a user who restores leaves must.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl


class Stored(NamedTuple):
    build: Callable
    read: Callable
    right: Any


E, X = np.e, np.array([0.0, 0.5, 1.0, 3.0])
KNOTS = np.linspace(0, 2, 5)
BEAM = (4.0, 0.0, 1.0)
LAYERS = 1 / (np.cosh(1) + 2 * np.sinh(1))


def solver(**changes):
    return jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=24, beta=2.5).replace(**changes)


def decay(x):
    return jnp.exp(-x)


def unforced(**changes):
    return solver(**changes)(0.0)(X)


def free_end():
    return jl.LinearConditions([[0, 0, 1, 0], [0, 0, 0, 1]], [0, 1])


def calculus(u):
    return [u(1.0), u.derivative()(1.0), u.integral()]


def pinned_beam():
    pinned = jl.LinearConditions([[1, 0, 0], [0, 0, 1]], [0, 0])
    return jl.solve(0.0, operator=jl.Elliptic(1, 2, 1), bc=pinned, point_sources=[(1.5, 4)], n=48)


def step_and_source():
    options = {"breakpoints": [1.5], "point_sources": [(2.0, 3.0)], "n": 8}
    return jl.solve(lambda x: 1.0 * (x < 1.5), gamma=1.0, bc=jl.Neumann(0.0), **options)


def stretching_sheet():
    return jl.solve_bvp(
        lambda x, u, p: u[3] + (p["limit"] + u[0]) * u[2] - u[1] ** 2,
        lambda u, p: [p["limit"] + u[0], u[1] - 1],
        order=3,
        parameters={"limit": 0.5},
        n=24,
    )


def spiral():
    return jl.solve_bvp(
        lambda x, u: [u[2][0] + 2 * u[0][1], u[2][1] - 2 * u[0][0]],
        jl.Dirichlet([1.0, 0.0]),
        order=(2, 2),
        n=40,
    )


def stacked():
    def solve(gamma):
        return jl.solve(0.0, gamma=gamma, bc=jl.Dirichlet(1.0), n=4, breakpoints=[gamma])

    return jax.vmap(solve)(jnp.array([1.0, 4.0]))


def two_layers():
    ground = jl.Transport(diffusion=lambda x: jnp.where(x < 1, 1.0, 4.0), reaction=1.0)
    return jl.solve(0.0, operator=ground, bc=jl.Dirichlet(1.0), breakpoints=[1.0], n=32)


def peak():
    return jl.solve(0.0, gamma=1.0, start=-np.inf, point_sources=[(0.0, 2.0)], n=8)


AS_CHOSEN = {"n": 32, "breakpoints": np.geomspace(1.3, 7e8, 17)}
"""The sizes that 0.2.0 chose for `slow`. Another release may choose others."""


def slow(x):
    return 1 / (1 + x)


def trap(level, x):
    return x * x - level


def gaussian(x):
    return jnp.exp(-x * x)


OBJECTS = {
    "dirichlet": Stored(lambda: jl.Dirichlet(2.0), lambda bc: unforced(bc=bc), 2 * E**-X),
    "clamped": Stored(
        lambda: jl.Dirichlet(0.0, 1.0),
        lambda bc: unforced(operator=jl.Elliptic(1, 2, 1), bc=bc),
        X * E**-X,
    ),
    "neumann": Stored(lambda: jl.Neumann(-3.0), lambda bc: unforced(bc=bc), 3 * E**-X),
    "robin": Stored(lambda: jl.Robin(3.0, 1.0), lambda bc: unforced(bc=bc), E**-X / 4),
    "linear_conditions": Stored(
        free_end,
        lambda bc: unforced(operator=jl.Elliptic(*BEAM), bc=bc, n=48),
        E**-X * np.cos(X) / 2,
    ),
    "elliptic": Stored(
        lambda: jl.Elliptic(8.0, 2.0),
        lambda operator: unforced(operator=operator, bc=jl.Dirichlet(1.0)),
        E ** (-2 * X),
    ),
    "expansion": Stored(lambda: jl.Expansion([1.0, -1.0], beta=2.0), calculus, [2 / E, 0.0, 2.0]),
    "expansion_batch": Stored(
        lambda: jl.Expansion([0.0, 1j], beta=[2.0, 4.0], alpha=-1.0),
        lambda u: u(1.0),
        [-2j / E, -4j / E**2],
    ),
    "samples": Stored(lambda: jl.Samples(KNOTS, KNOTS**3), lambda f: f([0.3, 3.0]), [0.027, 0]),
    "solver": Stored(
        lambda: solver(num_nodes=60, num_samples=50), lambda s: s(decay)(X), X * E**-X / 2
    ),
    "solver_order_4": Stored(
        lambda: solver(operator=jl.Elliptic(*BEAM), bc=free_end(), n=48),
        lambda s: s(0.0)(X),
        E**-X * np.cos(X) / 2,
    ),
    "solver_at": Stored(lambda: solver().at(X), lambda s: s(decay), X * E**-X / 2),
    "tuning": Stored(
        lambda: jl.tune_beta(solver(), decay, steps=3),
        lambda t: [t.solver(decay)(1.0), len(t.history.beta), t.residual < 1e-12],
        [0.5 / E, 3, True],
    ),
    "solution": Stored(
        lambda: jl.solve(
            lambda x: 3 + decay(x - 1), gamma=1.0, bc=jl.Dirichlet(3), far_field=3, start=1, n=16
        ),
        lambda u: [u(2.0), *calculus(u), u.converged],
        [3 + 0.5 / E, 3, 0.5, 0.5, True],
    ),
    "solution_batch": Stored(
        lambda: jl.solve(0.0, gamma=[1.0, 2j], bc=jl.Dirichlet(1.0), n=4),
        lambda u: calculus(u[1]),
        [E ** (-1 - 1j), -(1 + 1j) * E ** (-1 - 1j), 1 / (1 + 1j)],
    ),
    "solution_pieces": Stored(
        step_and_source,
        lambda u: [u(0.0), u.derivative(2)(0.0), u.integral()],
        [1 - E**-1.5 + 3 / E**2, 3 / E**2 - E**-1.5, 4.5],
    ),
    "solution_derivative": Stored(
        lambda: step_and_source().derivative(),
        lambda u: [u(1.0), u.integral()],
        [(3 / E**2 - E**-1.5) * np.sinh(1), E**-1.5 - 1 - 3 / E**2],
    ),
    "solution_order_4": Stored(pinned_beam, lambda u: u(1.0), 1.5 / E**0.5 - 3.5 / E**2.5),
    "solution_stacked": Stored(stacked, lambda u: [*u(1.0), u[1].integral()], [1 / E, E**-2, 0.5]),
    "solution_bvp": Stored(
        stretching_sheet, lambda u: [*calculus(u), u.parameters["limit"]], [-1 / E, 1 / E, -1, 1]
    ),
    "solution_system": Stored(spiral, lambda u: u(1.0), [np.cos(1) / E, -np.sin(1) / E]),
    "spectrum": Stored(
        lambda: jl.eigensolve(lambda r: -2 / r, bc=jl.Dirichlet(0.0), k=2, n=32),
        lambda s: [*s.values, s.functions[0](1.0), s.converged.all()],
        [-1, -0.25, 2 / E, True],
    ),
}

SINCE_FORMAT_2 = {
    "transport": Stored(
        lambda: jl.Transport(diffusion=2.0, drift=2.0, reaction=4.0),
        lambda operator: unforced(operator=operator, bc=jl.Dirichlet(1.0)),
        E**-X,
    ),
    "transport_function": Stored(
        lambda: jl.Transport(reaction=jax.tree_util.Partial(trap, jnp.ones(()))),
        lambda operator: unforced(operator=operator, bc=jl.Dirichlet(1.0), n=80, beta=12.0),
        E ** (-X * X / 2),
    ),
    "solver_transport": Stored(
        lambda: solver(operator=jl.Transport(reaction=1.0)), lambda s: s(decay)(X), X * E**-X / 2
    ),
    "solver_inputs": Stored(
        lambda: solver(bc=jl.Dirichlet(1.0)).at(X, inputs=KNOTS), lambda s: s(0 * KNOTS), E**-X
    ),
    "solver_chosen": Stored(
        # A later release may choose other sizes, so a checkpoint needs those that it was made with.
        lambda: jl.choose_solver(decay, gamma=1.0, bc=jl.Dirichlet(0.0), tol=1e-12).replace(
            n=10, num_nodes=11, num_samples=11, tol=None
        ),
        lambda s: s(decay)(X),
        X * E**-X / 2,
    ),
    "solution_transport": Stored(
        two_layers, lambda u: [u(1.0), u(3.0)], LAYERS * E ** np.r_[0, -1]
    ),
    "solution_complex": Stored(
        lambda: jl.solve_bvp(lambda x, u: u[2] - 2j * u[0], jl.Dirichlet(1.0), n=40),
        lambda u: u(1.0),
        E ** (-1 - 1j),
    ),
    "whole_line": Stored(peak, lambda u: [u(-1.0), *calculus(u)], [1 / E, 1 / E, -1 / E, 2]),
    "whole_line_derivative": Stored(
        lambda: peak().derivative(), lambda u: u(np.array([-1.0, 1.0])), [1 / E, -1 / E]
    ),
    "approximation": Stored(
        lambda: jl.approximate(lambda x: x * (x < 2), breakpoints=[2.0], n=8),
        calculus,
        [1, 1, 2],
    ),
    "sum": Stored(
        lambda: jl.approximate(decay, n=8) + jl.approximate(decay, n=8),
        calculus,
        [2 / E, -2 / E, 2],
    ),
    "sum_undecided": Stored(
        lambda: (u := jl.approximate(slow, **AS_CHOSEN)) - u / 2,
        lambda u: [u(1.0), u.integral()],
        [0.25, np.nan],
    ),
    "evolution": Stored(
        lambda: jl.evolve(gaussian, [0.5, 2.0], gamma=0.0, bc=jl.Neumann(0.0), n=128),
        lambda u: [*u(0.0), *u.t],
        [3**-0.5, 1 / 3, 0.5, 2.0],
    ),
    "evolution_stepped": Stored(
        lambda: jl.evolve(
            decay, 1.0, gamma=0.0, bc=lambda t: jl.Dirichlet(jnp.exp(t)), n=48, steps=8
        ),
        lambda u: [u(1.0), u.t, u.steps[0]],
        [1, 1, 0.125],
    ),
    "spectrum_pieces": Stored(
        lambda: jl.eigensolve(
            lambda r: 0.75 / r**2 - 3 / r, bc=jl.Dirichlet(0.0), n=24, breakpoints=[1.0, 4.0, 12.0]
        ),
        lambda s: [*s.values, s.functions[0](2.0) / s.functions[0](0.5)],
        [-1, 8 / E**1.5],
    ),
    "spectrum_whole_line": Stored(
        lambda: jl.eigensolve(lambda x: x * x, k=2, n=64, start=-np.inf),
        lambda s: [*s.values, s.functions[0](-1.0)],
        [1, 3, E**-0.5 / np.pi**0.25],
    ),
    "modes": Stored(
        lambda: jl.eigenmodes(
            lambda x, u, lam: -u[2] + (x * x - lam) * u[0], jl.Neumann(0.0), n=64
        ),
        lambda s: [*s.values, s.functions[0](1.0) / s.functions[0](0.0)],
        [1, E**-0.5],
    ),
}


def folds():
    def equation(x, u, s):
        return u[2] - u[0] + u[0] ** 2

    return jl.follow(equation, lambda u, s: u[1] + s, span=(0.5, 1), n=64, beta=4.0).folds


def spreading():
    def heat(t, x, u, ut):
        return ut - u[2]

    sizes = {"n": 48, "beta": 12.0, "steps": 4}
    return jl.evolve(gaussian, 0.1, equation=heat, start=-np.inf, **sizes)


SINCE_0_3 = {
    "solver_checked": Stored(
        lambda: solver(tol=1e-9, atol=1e-30, start=1.0),
        lambda s: [s(lambda x: decay(x - 1))(2.0), s.tol * 1e9, s.start],
        [0.5 / E, 1, 1],
    ),
    "expansion_moved": Stored(
        lambda: solver(start=1.0, bc=jl.Dirichlet(1.0))(0.0), calculus, [1, -1, 1]
    ),
    "branch": Stored(folds, lambda b: [*b.values, b.solutions[0](0.0)], [3**-0.5, 1]),
    "evolution_whole_line": Stored(
        spreading, lambda u: [u(-1.0), u.t], [E ** (-1 / 1.4) / 1.4**0.5, 0.1]
    ),
}

FORMATS = {"format_1": OBJECTS, "format_2": OBJECTS | SINCE_FORMAT_2, "format_2_later": SINCE_0_3}


def named_leaves(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
