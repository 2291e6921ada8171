"""`Solver.error`, against the true error of good and bad settings."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erfc, erfcx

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
    ),
    "bumps": Family(
        lambda x: (3 - 4 * (x - CENTRES) ** 2) * bump(x),
        bump,
        {"gamma": 1.0, "bc": jl.Neumann(2 * CENTRES[:, 0] * bump(0.0)[:, 0])},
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


def humps(decay, width):
    """Gaussians in f itself, whose u has the operator's tails."""
    centres = 2 * CENTRES

    def one_side(d):
        z = decay * width / 2 - d / width
        near = np.exp(np.minimum((decay * width / 2) ** 2 - decay * d, 0)) * erfc(z)
        return np.where(z > 0, np.exp(-((d / width) ** 2)) * erfcx(abs(z)), near)

    def free(x):
        return (
            width * np.sqrt(np.pi) / (4 * decay) * (one_side(x - centres) + one_side(centres - x))
        )

    return Family(
        lambda x: np.exp(-(((x - centres) / width) ** 2)),
        lambda x: free(x) - free(0.0) * np.exp(-decay * x),
        ZERO | {"gamma": decay**2},
    )


SPIRALS = 0.5 - 3j * WAVES
FAMILIES |= {
    "humps": humps(1.0, 1.0),
    "wide humps": humps(10.0, 2.0),
    "an insulated wall": Family(
        lambda x: np.exp(-RATES * x),
        lambda x: (RATES * np.exp(-x) - np.exp(-RATES * x)) / (RATES**2 - 1),
        ZERO | {"bc": jl.Neumann(0.0)},
    ),
    "sines": Family(
        lambda x: np.exp(-SPIRALS * x).imag,
        lambda x: ((np.exp(-x) - np.exp(-SPIRALS * x)) / (SPIRALS**2 - 1)).imag,
        ZERO,
    ),
}
SIZES = [(12, 25, 25), (32, 33, 24), (64, 129, 129), (128, 129, 129)]


def mix(name):
    """At seeded settings: each member's true error, its estimate, and if it is NaN under jit."""
    family, rng, found = FAMILIES[name], np.random.default_rng(1), []
    exact = np.atleast_2d(family.u(X))
    for n, m, used in SIZES:
        for beta in np.exp(rng.uniform(np.log(0.5), np.log(30), 4)):
            sizes = {"n": n, "beta": beta, "num_nodes": m, "num_samples": used}
            solver = jl.Solver(**family.arguments, **sizes, check=False)
            f = np.broadcast_to(family.f(np.asarray(solver.nodes)), (len(exact), used))
            true = abs(np.asarray(solver.at(X)(f)) - exact).max(-1) / abs(exact).max(-1)
            checked = solver.replace(tol=1e-8, check=True)
            spoilt = np.isnan(jax.jit(checked.at(1.0))(f))
            found.append([true, np.asarray(solver.at(1.0).error(f)), spoilt])
    return np.hstack(found)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_check_catches_gross_misses_and_spares_good_answers():
    true, estimate, spoilt = np.hstack([mix(name) for name in FAMILIES])
    bad, good = true > 0.05, true < 0.001
    assert min(bad.sum(), good.sum()) > 500
    assert spoilt[bad].mean() >= 0.98
    assert spoilt[good].mean() <= 0.01
    ratios = (estimate / true)[(true > 1e-11) & (true < 0.1)]
    shares = spoilt[bad].mean(), spoilt[good].mean(), (ratios < 0.1).mean()
    print(f"{len(true)} members, median {np.median(ratios):.2f}:", *(f"{a:.1%}" for a in shares))
    assert 1 < np.median(ratios) < 4
    assert (ratios > 0.1).mean() > 0.98


@pytest.mark.parametrize("kappa", [1e3, 1e7, 1e5 * (1 + 1j)])
@pytest.mark.parametrize("bc", [jl.Neumann(0.0), jl.Robin(2.0, 0.0)], ids=["Neumann", "Robin"])
@pytest.mark.parametrize("kind", ["one", "batch", "Transport"])
def test_it_counts_a_wall_layer_that_is_too_thin_for_the_series(kind, bc, kappa):
    gamma, mu = np.full(2, kappa**2) if kind == "batch" else kappa**2, getattr(bc, "mu", 0)
    operator = (
        {"operator": jl.Transport(reaction=gamma)} if kind == "Transport" else {"gamma": gamma}
    )
    solver = jl.Solver(**operator, bc=bc, n=64, beta=3.0)
    x = np.append(0, X / abs(kappa))
    exact = (np.exp(-x) - np.exp(-kappa * x) * (1 + float(mu)) / (kappa + float(mu))) / (
        kappa**2 - 1
    )
    true = abs(np.asarray(solver(np.exp(-solver.nodes))(x)) - exact).max() / abs(exact).max()
    assert_allclose(solver.error(np.exp(-solver.nodes)), true, rtol=0.5)


@pytest.mark.parametrize("first", ["clamped", "free"])
@pytest.mark.parametrize("r", [2, 3, 4])
@pytest.mark.parametrize("reach", [0.1, 3.0, 12.0])
def test_it_counts_slow_solutions_that_outlast_the_basis_at_higher_orders(reach, r, first):
    """`reach` is in units of the longest decay length."""
    rates, rows = reach / 85 * (1 + np.arange(r) / 2), np.arange(r) + r * (first == "free")
    bc = jl.LinearConditions(np.eye(2 * r)[rows], (-rates[0]) ** rows)
    solver = jl.Solver(operator=jl.Elliptic(*np.poly(-(rates**2))[::-1]), bc=bc, n=64, beta=3.0)
    true = abs(solver.replace(check=False)(0.0)(X) - np.exp(-rates[0] * X)).max()
    assert min(true, 0.1) / 5 < solver.error(0.0)
    assert true > 0.01 or solver.error(0.0) < 20 * true


@pytest.mark.parametrize("rate", [30.0, 100.0, 1e3, 1e6])
@pytest.mark.parametrize("orders", [(2, 3), (0, 2), (1, 3)])
def test_it_counts_a_layer_that_is_too_thin_at_order_4(rate, orders):
    """The unforced solutions are e^(−x) and e^(−rate x)."""
    rows, data, rates = np.eye(4)[list(orders)], np.array([0.0, 1.0]), np.array([1.0, rate])
    amplitudes = np.linalg.solve(rows @ (-rates) ** np.arange(4)[:, None], data)
    exact = amplitudes @ np.exp(-rates[:, None] * X)
    operator, bc = jl.Elliptic(1.0, 1 + rate**-2, rate**-2), jl.LinearConditions(rows, data)
    solver = jl.Solver(operator=operator, bc=bc, n=32, beta=3.0, check=False)
    error = abs(solver(0.0)(X) - exact).max() / abs(exact).max()
    assert min(error, 1) / 3 < solver.error(0.0) < 30 * error


@pytest.mark.parametrize("bc", [jl.Neumann(-1.0), jl.Robin(2.0, 3.0)])
def test_it_counts_the_error_in_the_diffusion_at_the_wall(bc):
    """A hump that the nodes barely resolve spoils the far smaller a(0). u is e^(−x)."""
    heights = np.geomspace(3, 300, 6)[:, None]

    def hump(x):
        return heights * np.exp(-(((x - 0.6) / 0.12) ** 2))

    def f(x):
        return (63 - hump(x) * (1 + 2 * (x - 0.6) / 0.12**2)) * np.exp(-x)

    operator = jl.Transport(diffusion=lambda x: 1 + hump(x), reaction=64.0)
    solver = jl.Solver(operator=operator, bc=bc, n=45, beta=11.0, num_nodes=46, check=False)
    errors = abs(np.asarray(solver(f)(X)) - np.exp(-X)).max(-1)
    assert errors.max() > 0.05
    assert (np.asarray(solver.error(f)) > errors / 3).all()


def test_it_sees_no_layer_where_the_condition_is_met_or_asks_nothing():
    met = jl.Solver(gamma=1e8, bc=jl.Neumann(-1 / (1e8 - 1)), n=64, beta=3.0)
    centre = jl.Transport(diffusion=lambda x: x, reaction=1e6)
    for solver in met, jl.Solver(operator=centre, bc=jl.Neumann(0.0), n=64, beta=3.0):
        assert solver.error(lambda x: np.exp(-x)) < 1e-13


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
