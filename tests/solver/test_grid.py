"""`solver.at(x)` and `num_samples`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference
from tests.reference import FIRST_EXAMPLE

X = np.linspace(0, 12, 6)
RATES = np.linspace(1.1, 1.9, 70)[:, None]


def make(**changes):
    return jl.Solver(**{"gamma": 1.0, "bc": jl.Dirichlet(1.0), "n": 32, "beta": 3.0} | changes)


def forcing(a, gamma=1.0):
    """With u(0) = 1, the solution is e^(−ax)."""
    return lambda x: (gamma - a**2) * np.exp(-a * np.asarray(x))


def rough(x):
    return np.sin(3 * x) / (1 + x) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("a", [1.5, RATES], ids=["one", "many"])
@pytest.mark.parametrize(
    "x", [0.7, X, X.reshape(2, 3), [], [0, 1, 2, 3, 4, np.inf]], ids=lambda x: str(np.shape(x))
)
def test_shapes_and_values(a, x):
    values = make().at(x)(forcing(a))
    assert values.shape == np.shape(a)[:1] + np.shape(x)
    assert_allclose(values, np.exp(-np.multiply.outer(np.squeeze(a), x)), atol=1e-13)


@pytest.mark.slow
def test_it_is_the_galerkin_solution_even_where_that_is_poor():
    solver = make(bc=jl.Robin(0.5, -1.2), n=7, check=False)
    c = reference.dense_galerkin(rough, 1.0, 7, 3.0, mu=0.5, eta=-1.2)
    for values in [solver.at(X)(rough), solver(rough)(X)]:
        assert_allclose(values, c @ reference.functions(7, 3 * X).astype(float), atol=1e-13)


def test_every_kind_of_forcing():
    grid, f = make().at(X), forcing(1.5)
    samples = f(grid.solver.nodes)
    series = jl.Expansion([-1.25], beta=3.0)
    for kind in [samples, samples.tolist(), jnp.asarray(samples), series]:
        assert_allclose(grid(kind), np.exp(-1.5 * X), atol=1e-13)
    assert_allclose(grid(0), np.exp(-X), atol=1e-13)


def test_batched_gamma():
    gamma = np.array([[0.5], [2.0]])
    values = make(gamma=gamma).at(X)(forcing(RATES, gamma[..., None]))
    assert_allclose(values, np.broadcast_to(np.exp(-RATES * X), (2, 70, 6)), atol=1e-13)


def test_overriding_the_conditions_leaves_the_grid_as_it_was():
    grid = make(bc=jl.Robin(1.0, 2.0)).at(X)
    cases = [(jl.Robin(1.0, 4.0), 2), (jl.Robin(3.0, 2.0), 0.5), (jl.Dirichlet(5j), 5j)]
    for bc, value in [*cases, (jl.Robin(1.0, 2 * RATES[:, 0]), RATES), (None, 1)]:
        assert_allclose(grid(0.0, bc=bc), value * np.exp(-X), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "a"), [(1 + 2j, 1.5), (1.0, 1.5 + 0.3j)])
def test_complex(gamma, a):
    assert_allclose(make(gamma=gamma).at(X)(forcing(a, gamma)), np.exp(-a * X), atol=1e-13)


@pytest.mark.slow
def test_float32(float32):
    values = make().at(X)(forcing(RATES))
    assert values.dtype == np.float32
    assert_allclose(values, np.exp(-RATES * X), atol=5e-6)


@pytest.mark.slow
def test_precision_follows_every_input():
    solver = make()
    grid, f = solver.at(0.7), forcing(RATES)(solver.nodes).astype(np.float32)
    assert grid(f).dtype == np.float32
    assert solver.at(np.float64(0.7))(f).dtype == np.float64
    double = jl.Dirichlet(np.float64(1))
    assert grid(f, bc=double).dtype == solver(f, bc=double).coefficients.dtype == np.float64
    single = make(gamma=np.float32(1)).at(0.7)
    assert single(jnp.full(65, 0.0)).dtype == np.float32  # weakly typed
    assert single(jnp.zeros(65, np.float64)).dtype == np.float64


@pytest.mark.slow
def test_fourth_order():
    u, a = FIRST_EXAMPLE, (1, 2, 1)
    hinged = jl.LinearConditions([[1, 0, 0], [0, 0, 1]], [u(0.0), u(0.0, 2)])
    grid = jl.Solver(operator=jl.Elliptic(*a), bc=hinged, n=64, beta=4.0).at(X)
    assert_allclose(grid(u.forcing(*a)), u(X), atol=1e-11)


@pytest.mark.slow
def test_jit_and_vmap():
    grid = make().at(X)
    f, exact = forcing(RATES)(grid.solver.nodes), np.exp(-RATES * X)
    assert_allclose(jax.jit(jax.vmap(grid))(f), exact, atol=1e-13)
    assert_allclose(jax.jit(lambda grid, f: grid(f))(grid, f), exact, atol=1e-13)
    assert_allclose(jax.vmap(lambda x: grid.solver.at(x)(f), out_axes=1)(X), exact, atol=1e-13)
    stacked = jax.vmap(lambda a, beta: make(gamma=a**2, beta=beta).at(X))(*2 * [RATES[:, 0]])
    assert_allclose(jax.vmap(lambda grid: grid(0.0))(stacked), exact, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 70])
def test_gradients(copies):
    def computed(size, x, gamma, beta):
        def f(y):
            return jnp.tile(size * jnp.exp(-2 * y), (copies, 1))

        return make(gamma=gamma, beta=beta).at(x)(f)[0]

    def exact(size, x, gamma, beta):
        part = size / (gamma - 4)
        return part * jnp.exp(-2 * x) + (1 - part) * jnp.exp(-jnp.sqrt(gamma) * x)

    ours, theirs = (jax.jit(jax.grad(u, range(4)))(0.8, 0.7, 1.2, 3.0) for u in (computed, exact))
    assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.slow
def test_gradient_in_beta_where_it_matters():
    def dense(beta):
        c = reference.dense_galerkin(lambda x: np.exp(-x * x), 1.0, 4, beta, value=1.0)
        return c @ reference.functions(4, 0.7 * beta).astype(float)

    def u(beta):
        return make(n=4, beta=beta).at(0.7)(lambda x: jnp.tile(jnp.exp(-x * x), (10, 1)))[0]

    slope = (dense(3 + 1e-5) - dense(3 - 1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(u))(3.0), slope, rtol=1e-6)


@pytest.mark.parametrize("batch", [(), (3,), (500,)])
def test_a_fixed_solver_takes_one_product_and_no_loop(batch):
    grid = make().at(X)
    solve = jax.jit(lambda f, value: grid(f, bc=jl.Dirichlet(value)))
    program = solve.lower(np.zeros((*batch, 65)), np.zeros(batch)).as_text()
    assert program.count("dot_general") == 1
    assert "while" not in program


@pytest.mark.slow
def test_a_huge_grid_keeps_no_matrix_for_one_forcing():
    x = np.linspace(0, 12, 200_000)
    grid, before = make().at(x), sum(a.nbytes for a in jax.live_arrays())
    assert_allclose(grid(forcing(1.5)), np.exp(-1.5 * x), atol=1e-13)
    assert sum(a.nbytes for a in jax.live_arrays()) - before < 4 * x.nbytes


def test_the_callers_arrays_are_copied():
    memory = np.ones(200)
    # JAX shares the memory of an array only if it starts on a boundary of 64 bytes.
    aligned = memory[-memory.ctypes.data % 64 // 8 :][:6]
    grid = make(bc=jl.Dirichlet(aligned)).at(aligned)
    aligned[:] = 2
    assert_allclose(grid(0.0), np.full((6, 6), 1 / np.e))


def test_bad_input():
    solver = make()
    for x, message in [([0, np.nan], "x=nan.*index 1"), (1j, "complex"), ("far", "not numeric")]:
        with pytest.raises((TypeError, ValueError), match=message):
            solver.at(x)
    grid, f = solver.at([np.inf, 0, 1, 2, 3, 4]), np.zeros((70, 65))
    f[3, -1] = np.nan
    with pytest.raises(ValueError, match=r"f is nan.*member \[3\]"):
        grid(f)
    assert np.isnan(np.asarray(jax.jit(grid)(f))).any(1).tolist() == [i == 3 for i in range(70)]
    with pytest.raises(ValueError, match=r"f has shape \(64,\).*65"):
        grid(np.zeros(64))
    with pytest.raises(TypeError, match=r"bc=0\.0"):
        grid(0.0, bc=0.0)


def test_a_point_that_overflows_spoils_only_itself():
    assert_allclose(make().at([-np.inf, *X[1:]])(0.0)[1:], np.exp(-X[1:]), atol=1e-13)


def test_num_samples_keeps_the_first_nodes():
    for m in [65, 33]:
        solver = make(num_nodes=m, num_samples=20)
        assert_allclose(solver.nodes, reference.gauss(m)[0][:20].astype(float) / 3)
    assert make(num_samples=20).replace(n=40).nodes.shape == (20,)
    assert make(num_samples=20).replace(num_samples=None).nodes.shape == (65,)


@pytest.mark.slow
def test_f_counts_as_zero_past_the_samples():
    solver = make(num_samples=20, check=False)
    cut = float(solver.nodes[-1]) * 1.001

    def f(x):
        assert x.max() < cut
        return np.exp(-x / 2)

    c = reference.dense_galerkin(lambda x: np.exp(-x / 2) * (x < cut), 1.0, 32, 3.0, value=1.0)
    exact = c @ reference.functions(32, 3 * X).astype(float)
    for kind in [f, np.tile(f(np.asarray(solver.nodes)), (70, 1)), jl.Expansion([1.0], beta=1.0)]:
        for values in [solver(kind)(X), solver.at(X)(kind)]:
            assert reference.error(values, exact) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("num_samples", [10, 20, 40])
def test_the_residual_sees_a_short_cut(num_samples):
    solver, x = make(num_samples=num_samples, check=False), np.linspace(0, 40, 401)
    error = reference.error(solver(forcing(0.8))(x), np.exp(-0.8 * x))
    assert error > 1e-10
    assert 0.3 < solver.residual(forcing(0.8)) / error < 30


@pytest.mark.slow
def test_tuning_stretches_few_samples_over_the_forcing():
    solver, exact = make(num_samples=20), np.exp(-1.5 * X)
    tuned = jl.tune_beta(solver, forcing(1.5), steps=3).solver
    assert tuned.nodes.shape == (20,)
    assert reference.error(solver.at(X)(forcing(1.5)), exact) > 1e-5
    assert reference.error(tuned.at(X)(forcing(1.5)), exact) < 1e-8


def test_bad_num_samples():
    for value in [0, 66, 2.5, True]:
        with pytest.raises((TypeError, ValueError), match=f"num_samples={value}.*1 to 65"):
            make(num_samples=value)
    with pytest.raises(TypeError, match="num_samples is traced"):
        jax.jit(lambda k: make(num_samples=k).nodes)(3)
    with pytest.raises(ValueError, match=r"f has shape \(65,\).*20"):
        make(num_samples=20)(np.zeros(65))
