import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference
from tests.reference import FIRST_EXAMPLE as U

pytestmark = pytest.mark.slow

X = np.linspace(0, 40, 801)
FIRST = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=32, beta=1.0)
F = U.forcing(1, 1)

SOLUTIONS = {
    "oscillating": (lambda x: jnp.exp(-x) * (jnp.sin(5 * x) + 1), 1.0),
    "narrow": (lambda x: jnp.exp(-100 * x) * (jnp.sin(200 * x) + 1), 0.01),
    "narrow bell": (lambda x: jnp.exp(-((100 * x) ** 2)), 0.01),
    "wide": (lambda x: jnp.exp(-x / 100) * (jnp.sin(x / 50) + 1), 100.0),
    "wide bell": (lambda x: jnp.exp(-((x / 100) ** 2)), 100.0),
    "algebraic": (lambda x: (1 + x) ** -3.0, 1.0),
    "two humps": (lambda x: jnp.exp(-((x - 1) ** 2)) + jnp.exp(-((x - 8) ** 2) / 2), 1.0),
}


def first_error(solver):
    return reference.error(solver(F)(X), U(X))


@jax.jit
def at_each_beta(solver, betas, samples, x):
    return jax.vmap(lambda beta, f: solver.replace(beta=beta)(f)(x))(betas, samples)


@pytest.mark.parametrize("wall", ["dirichlet", "robin"])
@pytest.mark.parametrize("name", SOLUTIONS)
@pytest.mark.thorough
def test_ends_near_the_best_beta_of_a_fine_scan(name, wall):
    u, width = SOLUTIONS[name]
    f = jax.jit(jax.vmap(lambda x: u(x) - jax.grad(jax.grad(u))(x)))
    bc = jl.Dirichlet(u(0.0)) if wall == "dirichlet" else jl.Robin(1.0, u(0.0) - jax.grad(u)(0.0))
    solver = jl.Solver(gamma=1.0, bc=bc, n=32, beta=1.0)
    x = width * np.append(0, np.geomspace(1e-3, 1e4, 1000))

    def error(beta):
        return reference.error(solver.replace(beta=beta)(f)(x), u(x))

    betas = np.geomspace(0.1, 100, 300) / width
    nodes = np.asarray(solver.nodes) / betas[:, None]
    scan = at_each_beta(solver, betas, f(nodes.ravel()).reshape(nodes.shape), x)
    best = betas[abs(np.asarray(scan) - np.asarray(u(x))).max(-1).argmin()]
    for start in [best / 100, best * 100]:
        assert error(jl.tune_beta(solver.replace(beta=start), f).beta) < 10 * error(best)


@pytest.mark.thorough
def test_descent_alone_gains_three_digits():
    result = jl.tune_beta(FIRST, F, search=False)
    assert first_error(result.solver) < 1e-3 * first_error(FIRST)
    assert result.history.beta.shape == result.history.residual.shape == (40,)
    assert_allclose(result.history.beta[0], 1.0)
    assert_allclose(result.history.residual[0], FIRST.residual(F), rtol=1e-8)
    assert result.residual <= result.history.residual.min() * (1 + 1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.sgd(0.02), optax.lbfgs()])
def test_the_users_optimizer(optimizer):
    result = jl.tune_beta(FIRST, F, optimizer=optimizer, steps=25, search=False)
    assert result.history.beta.shape == (25,)
    assert first_error(result.solver) < 1e-3 * first_error(FIRST)


def test_the_optimizer_is_applied_to_log_beta():
    result = jl.tune_beta(FIRST, F, optimizer=optax.sgd(0.01), steps=2, search=False)
    up, down = (float(FIRST.replace(beta=np.exp(h)).residual(F)) for h in [1e-5, -1e-5])
    assert_allclose(np.log(result.history.beta[1]), -0.01 * np.log(up / down) / 2e-5, rtol=1e-5)


def test_a_diverging_optimizer_leaves_the_best_beta():
    result = jl.tune_beta(FIRST, F, optimizer=optax.sgd(1e4), steps=2, search=False)
    assert_allclose(result.beta, 1.0)


def test_a_batch_gets_one_beta():
    rates = np.array([[0.5], [2.0], [8.0]])
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=32, beta=500.0)
    result = jl.tune_beta(solver, lambda x: (1 - rates**2) * np.exp(-rates * x))
    u = result.solver(lambda x: (1 - rates**2) * np.exp(-rates * x))
    assert result.beta.shape == result.residual.shape == ()
    assert reference.error(u(X), np.exp(-rates * X)) < 1e-6


def test_order_four():
    a = (1, 2, 1)
    solver = jl.Solver(operator=jl.Elliptic(*a), bc=jl.Dirichlet(1.0, 1.0), n=64, beta=300.0)
    tuned = jl.tune_beta(solver, U.forcing(*a)).solver
    assert reference.error(tuned(U.forcing(*a))(X), U(X)) < 1e-11


def test_under_jit_and_vmap():
    def tuned_value(gamma):
        solver = jl.Solver(gamma=gamma, bc=jl.Dirichlet(1.0), n=4, beta=1.0)
        return jl.tune_beta(solver, 0.0, steps=3).solver(0.0)(0.1)

    gammas = np.array([1.0, 400.0])
    assert_allclose(jax.jit(jax.vmap(tuned_value))(gammas), np.exp(-0.1 * gammas**0.5), rtol=1e-6)


@pytest.mark.usefixtures("float32")
def test_float32():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(1.0), n=48, beta=300.0)
    result = jl.tune_beta(solver, F)
    assert result.beta.dtype == np.float32
    assert first_error(result.solver) < 1e-5


def test_progress_bar_and_no_new_compilation(capsys, compilations):
    quiet = jl.tune_beta(FIRST, F)
    assert capsys.readouterr().err == ""
    assert compilations(lambda: jl.tune_beta(FIRST.replace(gamma=2.0), U.forcing(2, 1))) == 0
    assert jl.tune_beta(FIRST, F, progress=True).beta == quiet.beta
    assert "40/40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": np.ones(65)}, "callable"),
        ({"steps": -1}, "steps=-1"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.tune_beta(FIRST, **{"f": F} | arguments)
