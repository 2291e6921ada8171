import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from tests import reference
from tests.reference import FIRST_EXAMPLE, FOURTH_EXAMPLE

X = np.linspace(0, 30, 301)
WALLS = {
    "dirichlet": (jl.Dirichlet(0.7), {"value": 0.7}),
    "robin": (jl.Robin(0.5, -1.2), {"mu": 0.5, "eta": -1.2}),
    "neumann": (jl.Neumann(0.3), {"mu": 0.0, "eta": -0.3}),
}


def rough(x):
    return np.sin(3 * x) / (1 + x) ** 2 + np.exp(-abs(x - 2))


def decay(x):
    return jnp.exp(-x)


@pytest.mark.slow
@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("n", [1, 2, 7, 64, 700])
def test_agrees_with_a_dense_galerkin_solve(n, wall):
    bc, data = WALLS[wall]
    for gamma, beta in [(1.0, 2.0), (0.04, 3.0), (50.0, 0.7), (1 + 2j, 1.5)]:
        u = jl.Solver(gamma=gamma, bc=bc, n=n, beta=beta, check=False)(rough)
        exact = reference.dense_galerkin(rough, gamma, n, beta, **data)
        assert reference.error(u.coefficients, exact) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("n", [1, 64, 513])
def test_a_batch_of_gamma_agrees_with_dense_galerkin_solves(n, wall):
    (bc, data), gammas = WALLS[wall], np.array([1e-3, 1.0, 1e4, -1 + 2j])
    u = jl.Solver(gamma=gammas, bc=bc, n=n, beta=2.0, check=False)(rough)
    for c, gamma in zip(np.asarray(u.coefficients), gammas, strict=True):
        assert reference.error(c, reference.dense_galerkin(rough, gamma, n, 2.0, **data)) < 1e-10


def test_an_empty_batch():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=7, beta=2.0)
    assert solver(np.zeros((0, 15)))([1.0, 2.0]).shape == (0, 2)
    assert solver.residual(np.zeros((0, 1))).shape == (0,)
    with pytest.raises(ValueError, match=r"empty batch, \(0,\)"):
        jl.solve(0.0, gamma=np.ones(0), bc=jl.Dirichlet(0.0))


@pytest.mark.parametrize(("gamma", "mu"), [(0.0, 0.5), (4.0, -1.9)])
def test_edges_of_the_allowed_range(gamma, mu):
    u = jl.Solver(gamma=gamma, bc=jl.Robin(mu, 1.0), n=7, beta=3.0, check=False)(rough)
    assert_allclose(u.coefficients, reference.dense_galerkin(rough, gamma, 7, 3.0, mu=mu, eta=1.0))


def test_gamma_zero_with_a_dirichlet_wall():
    u = jl.Solver(gamma=0, bc=jl.Dirichlet(1), n=64, beta=4)(FIRST_EXAMPLE.forcing(0, 1))
    assert reference.error(u(X), FIRST_EXAMPLE(X)) < 1e-12


@pytest.mark.parametrize(
    ("exact", "bc"), [(FIRST_EXAMPLE, jl.Dirichlet(1.0)), (FOURTH_EXAMPLE, jl.Robin(1.0, 0.0))]
)
def test_the_papers_exponential_examples(exact, bc):
    u = jl.Solver(gamma=1.0, bc=bc, n=80, beta=4.0)(exact.forcing(1, 1))
    assert reference.error(u(X), exact(X)) < 1e-13


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("beta", [1.0, 4.0])
@pytest.mark.parametrize("copies", [1, 600])
def test_float32(beta, copies):
    for exact, bc in [(FIRST_EXAMPLE, jl.Dirichlet(1.0)), (FOURTH_EXAMPLE, jl.Robin(1.0, 0.0))]:
        solver = jl.Solver(gamma=1.0, bc=bc, n=256, beta=beta)
        values = solver(np.tile(exact.forcing(1, 1)(np.asarray(solver.nodes)), (copies, 1)))(X)
        assert values.dtype == np.float32
        assert abs(np.asarray(values) - exact(X)).max() < 2e-5


@pytest.mark.slow
def test_float32_input_is_not_promoted():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=16, beta=2.0, check=False)
    for shape in [(33,), (40, 33)]:
        u = 2.0 * solver(np.ones(shape, np.float32))
        assert u(1.0).dtype == u.derivative().integral().dtype == np.float32
        assert solver(np.ones(shape))(1.0).dtype == np.float64
    single = solver.replace(gamma=np.float32(1))
    results = single.nodes, single.norms, single(decay)(1.0), single.residual(decay)
    assert {result.dtype.name for result in results} == {"float32"}


@pytest.mark.slow
def test_import_leaves_x64_alone_and_tables_follow_it():
    program = """
import jax, jax.numpy as jnp, jaxlag as jl
def solve():
    return jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)(lambda x: jnp.exp(-x))(1.0)
assert jax.jit(solve)().dtype == solve().dtype == "float32"
jax.config.update("jax_enable_x64", True)
assert abs(solve() - 0.18393972058572116) < 1e-15
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_wall_slope_and_far_field_at_a_high_degree():
    u = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=400, beta=3.0)(decay)
    assert_allclose(u.derivative()(0.0), 0.5, rtol=1e-12)
    assert_allclose(u([1.0, 1e5, np.inf]), [0.18393972058572116, 0, 0], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 150])
@pytest.mark.parametrize("wall", ["dirichlet", "robin"])
def test_batches_of_forcings_boundary_values_and_gamma(wall, size):
    rates = np.linspace(1.0, 2.0, size)
    for gamma in [np.float64(1.5), np.array([[0.5], [2.0]])]:
        bc = jl.Dirichlet(rates) if wall == "dirichlet" else jl.Robin(0.5, rates * (rates + 0.5))
        solver = jl.Solver(gamma=gamma, bc=bc, n=32, beta=3.0)
        exact = rates[:, None] * np.exp(-rates[:, None] * np.asarray(solver.nodes))
        u = solver((gamma - rates**2)[..., None] * exact)
        assert u.shape == np.broadcast_shapes(gamma.shape, (size,))
        assert reference.error(u(X), rates[:, None] * np.exp(-rates[:, None] * X)) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 70])
def test_overriding_the_conditions(size):
    solver = jl.Solver(gamma=1.0, bc=jl.Robin(1.0, 0.0), n=32, beta=3.0)
    zeros = np.zeros((size, 65))
    cases = [(jl.Robin(1.0, 4.0), 2), (jl.Robin(3.0, 4.0), 1), (jl.Dirichlet(5j), 5j), (None, 0)]
    for bc, value in cases:
        assert_allclose(solver(zeros, bc=bc)(1.0), value / np.e, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "beta"), [(0, 3.0), (-1, 3.0), (0.5, 2.0)])
@pytest.mark.parametrize("wrap", [lambda g: g, jax.jit])
def test_an_expansion_as_the_forcing(alpha, beta, wrap):
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=32, beta=3.0)
    f = jl.project(decay, 40, alpha=alpha, beta=beta)
    assert_allclose(wrap(lambda s, f: s(f))(solver, f)(X), X * np.exp(-X) / 2, atol=1e-14)


def test_constants_as_the_forcing():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=7, beta=2.0, check=False)
    exact = reference.dense_galerkin(np.ones_like, 1.0, 7, 2.0, value=0.0)
    for f in [2, lambda x: 2.0, [2.0] * 15]:
        assert_allclose(solver(f).coefficients, 2 * exact, atol=1e-13)
    assert_allclose(solver([[1], [3]]).coefficients, [exact, 3 * exact], atol=1e-13)


@given(st.floats(-3, 3), st.floats(0.1, 10), st.floats(0.5, 8))
def test_linearity(factor, gamma, beta):
    def solve(f, eta):
        return jl.Solver(gamma=gamma, bc=jl.Robin(1.0, eta), n=7, beta=beta, check=False)(f)

    combined = solve(lambda x: rough(x) + factor * np.exp(-x), 1 + 2 * factor)
    parts = solve(rough, 1.0) + factor * solve(decay, 2.0)
    assert_allclose(combined.coefficients, parts.coefficients, atol=1e-12)


@given(st.floats(-9, 5))
def test_scaling(exponent):
    length = 10.0**exponent
    solver = jl.Solver(gamma=length**-2, bc=jl.Robin(1 / length, 0.0), n=80, beta=4 / length)
    u = solver(lambda x: FOURTH_EXAMPLE.forcing(1, 1)(x / length) / length**2)
    assert reference.error(u(X * length), FOURTH_EXAMPLE(X)) < 1e-13


def test_replace_and_sizes():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=8, beta=2.0)
    assert_allclose(solver.nodes, reference.gauss(17)[0].astype(float) / 2)
    assert solver.replace(n=10).nodes.shape == (21,)
    assert solver.replace(num_nodes=12).replace(n=10).nodes.shape == (12,)
    assert solver.replace(operator=jl.Elliptic(2, 1)).gamma is None
    assert repr(solver) == "Solver(gamma=1, bc=Dirichlet(0), n=8, beta=2)"
    with pytest.raises(TypeError, match="betta"):
        solver.replace(betta=1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": 0}, "beta=0"),
        ({"beta": -1.5}, "beta=-1.5"),
        ({"beta": np.nan}, "beta=nan"),
        ({"beta": [1, 2]}, "beta.*vmap"),
        ({"gamma": -1.0}, "gamma=-1"),
        ({"gamma": -1 + 0j}, r"gamma=\(-1"),
        ({"gamma": [1, np.inf]}, "gamma=inf.*index 1"),
        ({"gamma": None}, "neither"),
        ({"operator": jl.Elliptic(1, 1)}, "both"),
        ({"n": 2.5}, "n=2.5"),
        ({"n": -1}, "n=-1"),
        ({"n": 10**7}, "n=10000000.*20000"),
        ({"num_nodes": 8}, "num_nodes=8"),
        ({"num_samples": 18}, "num_samples=18"),
        ({"bc": 0.0}, "bc=0.0"),
        ({"bc": jl.Robin(-1.0, 0.0)}, "mu=-1.*energy"),
        ({"gamma": 0.0, "bc": jl.Robin(0.0, 0.0)}, "mu=0.*energy"),
        ({"gamma": 0.0, "bc": jl.Neumann(0.0)}, "gamma=0.*energy"),
        ({"gamma": [1, 2], "bc": jl.Dirichlet([1, 2, 3])}, r"gamma has \(2,\), bc has \(3,\)"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.Solver(**{"gamma": 1.0, "bc": jl.Dirichlet(0.0), "n": 8, "beta": 2.0} | changes)


def test_bad_forcings():
    solver = jl.Solver(gamma=[1.0, 2.0], bc=jl.Dirichlet(0.0), n=8, beta=2.0)
    with pytest.raises(ValueError, match=r"f has shape \(16,\).*17"):
        solver(np.ones(16))
    with pytest.raises(ValueError, match=r"f has \(3,\), solver has \(2,\)"):
        solver(np.ones((3, 17)))
    with pytest.raises(ValueError, match="value=nan"):
        jl.Dirichlet(np.nan)


def test_a_bad_value_that_skipped_the_constructor_is_named():
    solver = jl.Solver(gamma=1.0, bc=jl.Dirichlet(0.0), n=8, beta=2.0)
    trained = jax.tree.map(lambda leaf: leaf - 1.5, solver)
    with pytest.raises(ValueError, match=r"gamma=-0\.5"):
        trained(decay)
