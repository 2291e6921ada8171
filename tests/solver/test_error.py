"""`Solver.error`, against the true error of good and bad settings."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.solver.operators import CASES

X = np.concatenate([[0], np.geomspace(1e-4, 3e3, 700)])
RATES = np.geomspace(0.013, 90, 12)[:, None]
WAVES = np.linspace(0.5, 8, 12)[:, None]
CENTRES = np.linspace(0, 11, 12)[:, None]
POWERS = np.linspace(1.5, 7, 12)[:, None]


class Family(NamedTuple):
    f: Callable
    u: Callable
    arguments: dict
    frequency: np.ndarray | float = 0.0


def bump(x):
    return np.exp(-((x - CENTRES) ** 2))


def box(x):
    """The response to f = 1 on [0, c + ½]."""
    edge = CENTRES + 0.5
    near, far = np.minimum(x, edge), np.maximum(x, edge)
    inside = 1 - np.exp(-x) - np.exp(-edge) * np.sinh(near)
    return np.where(x < edge, inside, (np.cosh(edge) - 1) * np.exp(-far))


def layers(x):
    """a = 1 up to the edge and 4 beyond it, with c = 1 and u(0) = 1."""
    edge = CENTRES / 4 + 0.5
    depth, past = np.maximum(edge - x, 0), np.maximum(x - edge, 0)
    u = (np.cosh(depth) + 2 * np.sinh(depth)) * np.exp(-past / 2)
    return u / (np.cosh(edge) + 2 * np.sinh(edge))


def step(x):
    """c = 4 up to the edge and 1 beyond it, with u(0) = 1."""
    edge = CENTRES / 4 + 0.5
    depth, past = np.maximum(edge - x, 0), np.maximum(x - edge, 0)
    u = (np.cosh(2 * depth) + np.sinh(2 * depth) / 2) * np.exp(-past)
    return u / (np.cosh(2 * edge) + np.sinh(2 * edge) / 2)


def manufactured(name):
    case = CASES[name]
    return Family(case.f, case.exact, {"operator": case.operator, "bc": case.walls()[-1]})


ZERO, ONE = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}, {"gamma": 1.0, "bc": jl.Dirichlet(1.0)}
FAMILIES = {
    "rates": Family(
        lambda x: np.exp(-RATES * x),
        lambda x: (np.exp(-x) - np.exp(-RATES * x)) / (RATES**2 - 1),
        ZERO,
    ),
    "waves": Family(
        lambda x: np.exp(-x) * (WAVES**2 * np.sin(WAVES * x) + 2 * WAVES * np.cos(WAVES * x)),
        lambda x: np.exp(-x) * np.sin(WAVES * x),
        ZERO,
        WAVES[:, 0],
    ),
    "bumps": Family(
        lambda x: (3 - 4 * (x - CENTRES) ** 2) * bump(x),
        bump,
        {"gamma": 1.0, "bc": jl.Neumann(2 * CENTRES[:, 0] * bump(0.0)[:, 0])},
        2.0,
    ),
    "power laws": Family(
        lambda x: (1 + x) ** -POWERS - POWERS * (POWERS + 1) * (1 + x) ** (-POWERS - 2),
        lambda x: (1 + x) ** -POWERS,
        ONE,
    ),
    "jumps": Family(lambda x: 1.0 * (x < CENTRES + 0.5), box, ZERO),
    "tails": Family(
        lambda x: 0 * x, lambda x: np.exp(-RATES * x), ONE | {"gamma": RATES[:, 0] ** 2}
    ),
    "no reaction": Family(
        lambda x: -(RATES**2) * np.exp(-RATES * x),
        lambda x: np.exp(-RATES * x),
        ONE | {"gamma": 0.0},
    ),
    "beams": Family(
        lambda x: (4 + RATES**4) * np.exp(-RATES * x),
        lambda x: np.exp(-RATES * x),
        {"operator": jl.Elliptic(4.0, 0.0, 1.0), "bc": jl.Dirichlet(1.0, -RATES[:, 0])},
    ),
    "two layers": Family(
        lambda x: 0 * x,
        layers,
        {
            "operator": jl.Transport(
                diffusion=lambda x: np.where(x < CENTRES / 4 + 0.5, 1.0, 4.0), reaction=1.0
            ),
            "bc": jl.Dirichlet(1.0),
        },
    ),
    "a step in the reaction": Family(
        lambda x: 0 * x,
        step,
        {
            "operator": jl.Transport(reaction=lambda x: np.where(x < CENTRES / 4 + 0.5, 4.0, 1.0)),
            "bc": jl.Dirichlet(1.0),
        },
    ),
} | {
    name: manufactured(name) for name in ["periodic", "contrast in the reaction", "regular centre"]
}

SIZES = [(16, 33, None), (64, 129, None), (64, 65, None), (64, 129, 50)]


def pairs(family, sizes=SIZES, betas=(0.1, 0.5, 2.0, 5.0, 12.0, 40.0)):
    """The true and the estimated error of each member that the nodes see, at each setting.

    They see f if they catch a tenth of its peak, and fall twice in each wave that is that high.
    """
    exact, found = np.atleast_2d(family.u(X)), []
    for (n, m, used), beta in itertools.product(sizes, betas):
        solver = jl.Solver(**family.arguments, n=n, beta=beta, num_nodes=m, num_samples=used)
        true = abs(np.asarray(solver(family.f)(X)) - exact).max(-1) / abs(exact).max(-1)
        nodes = np.asarray(solver.nodes)
        size, caught = (abs(np.asarray(family.f(x))) for x in (X, nodes))
        high = 0.1 * size.max(-1, keepdims=True)
        gap = np.where(size >= high, np.interp(X, nodes[1:], np.diff(nodes)), 0).max(-1)
        seen = (caught >= high).any(-1) & (gap * family.frequency < np.pi)
        both = np.stack([true, np.asarray(solver.error(family.f)).reshape(true.shape)], -1)
        found.extend(both[np.broadcast_to(seen, true.shape)])
    return np.transpose(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.exhaustive
def test_it_is_never_far_below_the_error_and_seldom_far_above(name):
    true, estimate = pairs(FAMILIES[name])
    assert true.max() > 1e-2
    assert (estimate >= true / 10).all()
    assert np.median(estimate / true) < 100


def test_it_tells_a_solver_that_is_reused_on_a_wider_family():
    family, solver = FAMILIES["rates"], jl.Solver(**ZERO, n=32, beta=3.0)
    samples = jnp.asarray(family.f(np.asarray(solver.nodes)))
    error = np.asarray(jax.jit(solver.error)(samples))
    assert error[0] > 0.1
    assert error[6] < 1e-13
    assert_allclose(error[:4], jax.vmap(solver.error)(samples)[:4], rtol=1e-6)


@given(st.floats(-200, 200))
def test_it_does_not_depend_on_the_unit_of_f(exponent):
    solver = jl.Solver(**ZERO, n=16, beta=3.0)
    f = np.exp(-0.2 * np.asarray(solver.nodes))
    assert_allclose(solver.error(10.0**exponent * f), solver.error(f), rtol=1e-6)


def test_a_zero_solution_is_exact_and_a_bad_member_is_nan():
    solver = jl.Solver(**ZERO, n=16, beta=3.0)
    error = jax.jit(solver.error)(jnp.array([[0.0], [np.nan]]))
    assert error[0] == 0
    assert np.isnan(error[1])


def test_a_training_step_can_report_it_beside_its_gradient():
    def loss(gamma):
        solver = jl.Solver(gamma=gamma, bc=jl.Dirichlet(1.0), n=16, beta=2.0)
        return solver(0.0)(1.0) + solver.error(0.0), solver.error(0.0)

    slope, error = jax.grad(loss, has_aux=True)(1.0)
    assert_allclose(slope, -np.exp(-1) / 2, rtol=1e-12)
    assert error < 1e-14
