import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl

pytestmark = pytest.mark.slow


def decay(x):
    return jnp.exp(-x)


def value(p, wall, copies=1):
    """An unresolved solution, so that it depends on β too."""
    rate, gamma, mu, eta, beta, x = p
    bc = jl.Robin(mu, eta) if wall == "robin" else jl.Dirichlet(eta)
    solver = jl.Solver(gamma=gamma, bc=bc, n=6, beta=beta, check=False)
    return solver(lambda y: jnp.tile(jnp.sin(2 * y) * jnp.exp(-rate * y), (copies, 1)))(x)[0]


def differences(function, p, step=1e-3):
    def central(h):
        return np.array([np.subtract(function(p + d), function(p - d)) for d in h * np.eye(len(p))])

    return (8 * central(step) - central(2 * step)) / (12 * step)


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize("wall", ["dirichlet", "robin"])
def test_gradients_match_finite_differences(wall, copies):
    function = jax.jit(lambda p: value(p, wall, copies))
    modes = jax.jit(jax.grad(function)), jax.jit(jax.jacfwd(function))
    for beta, x in [(3.0, 0.8), (2.0, 0.8), (2.0, 0.0)]:  # β = 2√γ makes the multipliers vanish
        p = np.array([1.2, 1.0, 0.5, 0.3, beta, x])
        for mode in modes:
            assert_allclose(mode(p), differences(function, p), atol=1e-9)


def test_hessian_matches_finite_differences():
    p, gradient = np.array([1.2, 1.0, 0.5, 0.3, 2.0, 0.0]), jax.grad(lambda p: value(p, "robin"))
    hessian = jax.jit(jax.hessian(lambda p: value(p, "robin")))(p)
    assert_allclose(hessian, differences(jax.jit(gradient), p), atol=1e-8)


def test_gradients_in_closed_form():
    def u(gamma, x):
        return jl.Solver(gamma=gamma, bc=jl.Dirichlet(0.0), n=400, beta=2.0)(decay)(x)

    assert_allclose(jax.grad(u)(1.0, 1.0), -0.09196986029286058, rtol=1e-13)
    assert_allclose(jax.grad(jax.grad(u, 1), 1)(1.0, 0.0), -1.0, rtol=1e-9)


def test_gradient_in_the_beta_of_an_expansion_that_shares_the_solvers():
    def u(beta):
        solver = jl.Solver(gamma=4.0, bc=jl.Dirichlet(0.0), n=40, beta=2.0)
        return solver(jl.Expansion([1.0], beta=beta))(1.0)

    def exact(beta):
        return (jnp.exp(-beta / 2) - jnp.exp(-2.0)) / (4 - beta**2 / 4)

    for order in [jax.grad, jax.hessian]:
        assert_allclose(order(u)(2.0), order(exact)(2.0), rtol=1e-12)


def test_vmap_over_solvers_and_forcings():
    gammas, betas = np.array([1.0, 4.0]), np.array([2.0, 3.0])
    solvers = jax.vmap(lambda g, b: jl.Solver(gamma=g, bc=jl.Dirichlet(1.0), n=32, beta=b))(
        gammas, betas
    )
    assert_allclose(jax.vmap(lambda s: s(0.0))(solvers)(1.0), np.exp(-np.sqrt(gammas)))
    with pytest.raises(ValueError, match="vmap"):
        solvers(0.0)
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
    values = jax.jit(jax.vmap(lambda a: solver(lambda x: a * decay(x))(1.0)))(gammas)
    assert_allclose(values, gammas / 2 / np.e)


def test_time_stepping_in_a_scan():
    solver = jl.Solver(gamma=2.0, bc=jl.Neumann(0.0), n=60, beta=2.5)
    first = jl.project(lambda x: (1 + x) * decay(x), 60, beta=2.5)
    last, _ = jax.lax.scan(lambda u, _: (solver(2 * u), None), first, None, length=5)
    assert_allclose(last.integral(), 2.0, rtol=1e-11)  # an insulated wall conserves heat


@pytest.mark.parametrize("index", range(4))
def test_a_traced_bad_value_spoils_only_its_member(index):
    good = np.array([1.0, 0.5, 1.0, 2.0])
    bad = np.where(np.arange(4) == index, [-0.1, -1.0, np.inf, -2.0], good)

    def u(p):
        return jl.Solver(gamma=p[0], bc=jl.Robin(p[1], p[2]), n=8, beta=p[3])(0.0)(0.0)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(u)))(np.stack([good, bad]))
    assert_allclose(values, [1 / 1.5, np.nan])
    assert np.isfinite(gradients[0]).all()
    assert np.isnan(gradients[1, index])


def test_a_bad_member_of_a_traced_batch():
    def u(gamma):
        return jl.Solver(gamma=gamma, bc=jl.Dirichlet(1.0), n=8, beta=2.0)(0.0)(1.0)

    gammas = np.array([1.0, -1.0, np.nan])
    assert_allclose(jax.jit(u)(gammas), [1 / np.e, np.nan, np.nan])
    assert_allclose(jax.grad(lambda g: u(g).sum())(gammas), [-0.5 / np.e, np.nan, np.nan])


@pytest.mark.parametrize("shape", [(65,), (300, 65)])
def test_new_values_compile_nothing(shape, compilations):
    def run(gamma, mu, eta, beta):
        solver = jl.Solver(gamma=gamma, bc=jl.Robin(mu, eta), n=32, beta=beta)
        return solver.nodes, solver(np.zeros(shape))(np.ones(3))

    run(1.0, 1.0, 1.0, 2.0)
    assert compilations(lambda: run(2, np.float64(0.0), 0.5, np.float64(3.5))) == 0


@pytest.mark.parametrize(("check", "sizes"), [(False, (16, 512)), (True, (1024, 2048))])
def test_the_program_does_not_grow_with_n_and_holds_no_linear_solver(check, sizes):
    """The check unrolls its maxima over a block of terms, which stops growing at n = 512."""

    def program(n):
        def u(gamma, beta):
            return jl.Solver(gamma=gamma, bc=jl.Robin(1.0, 0.0), n=n, beta=beta, check=check)(
                decay
            )(1.0)

        return jax.jit(jax.grad(u, (0, 1))).lower(1.0, 2.0).as_text()

    small, large = map(program, sizes)
    assert len(large.splitlines()) <= 1.02 * len(small.splitlines())
    assert "while" in large
    assert "lapack" not in large


def test_optax_trains_exactly_the_parameters():
    solver = jl.Solver(gamma=1.0, bc=jl.Robin(1.0, 0.5), n=8, beta=2.0)
    solver(np.zeros((30, 17)))
    assert len(jax.tree.leaves(solver)) == 4
    optimizer = optax.sgd(1.0)
    gradient = jax.grad(lambda s: s(0.0)(0.0))(solver)
    moved = optax.apply_updates(solver, optimizer.update(gradient, optimizer.init(solver))[0])
    assert_allclose(jax.tree.leaves(moved), [1.0625, 1.125, 0.0, 2.0], atol=1e-14)
