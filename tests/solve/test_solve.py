import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import jaxlag as jl
from tests import reference
from tests.processes import peak_memory
from tests.reference import FIRST_EXAMPLE as U
from tests.solve.catalogue import BELL, green_solution

X = np.linspace(0, 30, 61)
WALL = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}


def test_cooling_fin():
    m2 = 400 / 1.99
    fin = jl.solve(25 * m2, gamma=m2, bc=jl.Dirichlet(100), far_field=25)
    assert_allclose(fin([0.1, 1e5, np.inf]), [43.169160948970395, 25, 25], rtol=1e-13)
    assert_allclose(fin.integral(), 75 / m2**0.5)


def test_carriers_under_light():
    n = jl.solve(lambda x: 100 * np.exp(-100 * x), gamma=1, bc=jl.Robin(10, 0))
    assert_allclose(n([0, 1]), [100 / 1111, 0.036791623279472179], rtol=1e-12)


def test_ekman_layer():
    w = jl.solve(2j, gamma=2j, bc=jl.Dirichlet(0), far_field=1)
    assert_allclose(w(1.0), 0.80123388965358706 + 0.3095598756531122j, rtol=1e-13)


def test_heated_half_space():
    # The Bromwich integral at t = 1, by the midpoint rule on a parabola around the branch cut.
    step = 0.15
    w = 1 + 1j * step * (np.arange(-20, 20) + 0.5)
    s = 5 * w**2
    transform = jl.solve(0, gamma=s, bc=jl.Robin(1, 1 / s))
    heat = (np.exp(s) * 5 * w * step / np.pi) @ np.asarray(transform([0.0, 1.0]))
    assert transform.converged.all()
    assert_allclose(heat, [0.572416423844193, 0.22904914802798714], rtol=1e-11)


def test_a_narrow_source_with_a_long_tail_needs_few_modes():
    u = jl.solve(BELL[0], gamma=0.003**2, bc=jl.Dirichlet(0), n=48, tol=1e-9)
    x = np.append(X, [300, 3000])
    assert u.converged
    assert reference.error(u(x), green_solution(BELL, 0.003, None, 0, x)) < 1e-12


def test_start_far_field_and_a_robin_wall():
    def f(x):
        return 6 + 2 * np.exp(5 - x)

    u = jl.solve(f, operator=jl.Elliptic(3, 1), bc=jl.Robin(2, 7), far_field=2, start=5)
    assert_allclose(u(5 + X), 2 + np.exp(-X), rtol=1e-12)
    assert_allclose(u.derivative(2)(5 + X), np.exp(-X), atol=1e-12)
    assert_allclose(u.integral(), 1.0)
    with pytest.raises(ValueError, match=r"x=4.0 lies before start=5"):
        u(4.0)
    assert np.isnan(jax.jit(u)(4.0))


@pytest.mark.parametrize("breakpoints", [(), (1.0,)])
@pytest.mark.parametrize("kappa", [1e3, 1e9, 1e7 * (1 + 1j)])
def test_a_reaction_far_faster_than_the_forcing_loses_no_digits(kappa, breakpoints):
    u = jl.solve(lambda x: np.exp(-x), gamma=kappa**2, bc=jl.Neumann(0.0), breakpoints=breakpoints)
    x = np.array([0, 1 / abs(kappa), 1, 1 + 1 / abs(kappa)])
    exact = (np.exp(-x) - np.exp(-kappa * x) / kappa) / (kappa**2 - 1)
    assert abs(u(x) - exact).max() <= u.error * abs(exact).max() < 1e-13 * abs(exact).max()


def test_gamma_zero_gives_the_bounded_solution():
    u = jl.solve(lambda x: np.exp(-x), gamma=0, bc=jl.Dirichlet(2))
    assert_allclose(u([1.0, 1e9, np.inf]), [3 - 1 / np.e, 3, 3])
    assert u.integral() == np.inf
    assert_allclose(u.derivative().integral(), 1.0)
    assert_allclose(jl.solve(lambda x: np.exp(-x), gamma=0, bc=jl.Dirichlet(-1)).integral(), -1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 300])
def test_a_batch_of_everything(size):
    rates, gammas = np.geomspace(0.3, 3, size)[:, None], np.array([[0.01], [4 + 1j]])
    far = np.linspace(-1, 1, size)

    def f(x):
        return (gammas[..., None] - rates**2) * np.exp(-rates * x) + (gammas * far)[..., None]

    u = jl.solve(f, gamma=gammas, bc=jl.Dirichlet(1 + far), far_field=far)
    exact = np.broadcast_to(far[:, None] + np.exp(-rates * X), (2, size, len(X)))
    assert u.shape == u.error.shape == (2, size)
    assert u.converged.all()
    assert_allclose(u(X), exact, atol=1e-10)
    assert_allclose(u[1, 2](X), exact[1, 2], atol=1e-10)
    assert_allclose(u[..., -1].integral(), [1 / 3, 1 / 3], rtol=1e-9)
    assert [member.shape for member in u] == [(size,), (size,)]


@pytest.mark.slow
def test_one_batch_may_span_many_scales():
    rates = np.array([[1e-4], [1.0], [1e6]])
    u = jl.solve(
        lambda x: 3 * rates**2 * np.exp(-rates * x), gamma=4 * rates[:, 0] ** 2, bc=jl.Dirichlet(1)
    )
    assert_allclose([u[i](1 / rates[i, 0]) for i in range(3)], 1 / np.e, rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e4])
@pytest.mark.parametrize(
    ("a", "rows"), [((1, 2, 1), [0, 1]), ((4, 0, 1), [2, 3]), ((1, 3, 3, 1), [0, 1, 2])]
)
def test_higher_orders(a, rows, scale):
    values = [U(0.0, j) / scale**j for j in rows]
    bc = (
        jl.LinearConditions(np.eye(2 * len(rows))[rows], values)
        if rows[0]
        else jl.Dirichlet(*values)
    )
    operator = jl.Elliptic(*(value * scale ** (2 * nu) for nu, value in enumerate(a)))
    u = jl.solve(lambda x: U.forcing(*a)(x / scale), operator=operator, bc=bc)
    assert u.converged
    assert reference.error(u(X * scale), U(X)) <= u.error


def test_beam_on_soil_with_a_far_field():
    bc = jl.LinearConditions([[0, 0, 1, 0], [0, 0, 0, 1]], [0, 1])
    w = jl.solve(8.0, operator=jl.Elliptic(4, 0, 1), bc=bc, far_field=2.0)
    assert_allclose(w([0, 1]), [2.5, 2.09938305517320647], rtol=1e-10)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 2 / np.cosh(x) ** 3,
        lambda x: 2 / math.cosh(x) ** 3,
        lambda x: 2 / jnp.cosh(x) ** 3,
        lambda x: 2 * (1 - np.sinh(x) ** 2 / np.cosh(x) ** 2) / np.cosh(x),
        lambda x: 16 * special.expit(2 * x) ** 1.5 * special.expit(-2 * x) ** 1.5,
    ],
)
def test_any_callable(f):
    u = jl.solve(f, gamma=1, bc=jl.Neumann(0))
    assert_allclose(u(X), 1 / np.cosh(X), atol=1e-10)


def test_a_formula_that_is_zero_over_zero_at_the_wall():
    def f(x):
        y = (x - 3) / 1e4
        return y / (np.exp(y) - 1)

    u = jl.solve(f, gamma=0, bc=jl.Dirichlet(0), start=3, tol=1e-8)
    assert_allclose(u(np.inf), 2e8 * special.zeta(3), rtol=1e-8)


@pytest.mark.slow
def test_an_integrable_singularity_at_the_wall():
    u = jl.solve(lambda x: np.exp(-x) / np.sqrt(x), gamma=1, bc=jl.Neumann(0), tol=1e-6)
    assert_allclose(u(0.0), np.sqrt(np.pi / 2), rtol=1e-6)


@pytest.mark.slow
def test_an_expansion_or_a_solution_as_the_forcing():
    first = jl.solve(jl.Expansion([2.0], beta=2.0), **WALL)
    assert_allclose(first(X), X * np.exp(-X), atol=1e-12)
    exact = X * (X + 1) / 4 * np.exp(-X)
    assert_allclose(jl.solve(first, **WALL)(X), exact, atol=1e-12)
    assert_allclose(jl.Solver(**WALL, n=32, beta=3.0)(first)(X), exact, atol=1e-12)


def test_a_zero_forcing_gives_zero():
    for u in [
        jl.solve(0, **WALL),
        jl.solve(3.0, gamma=1, bc=jl.Neumann(0), far_field=3).derivative(),
    ]:
        assert u.converged
        assert u.error == 0
        assert_allclose(u(X), 0)


@pytest.mark.slow
@given(st.floats(-3, 3), st.floats(-2, 2))
def test_linearity(factor, log_kappa):
    def solve(f, eta):
        return np.asarray(jl.solve(f, gamma=100.0**log_kappa, bc=jl.Robin(1, eta))(X))

    both = solve(lambda x: BELL[0](x) + factor * x * np.exp(-x), 4 + factor)
    assert_allclose(
        both, solve(BELL[0], 4) + factor * solve(lambda x: x * np.exp(-x), 1), atol=2e-9
    )


def test_float32():
    assert jl.solve(lambda x: np.exp(-x), gamma=np.float32(1), bc=jl.Dirichlet(0))(1).dtype == "f"
    with jax.enable_x64(False):
        u = jl.solve(lambda x: jnp.exp(-x), **{"gamma": 1.0, "bc": jl.Dirichlet(0.0)})
        assert {leaf.dtype.name for leaf in jax.tree.leaves(u)} == {"float32"}
        assert_allclose([u.tol, u(1.0)], [1e-5, 0.5 / np.e], rtol=1e-6)
        with pytest.raises(ValueError, match=r"tol=1e-10.*jax_enable_x64"):
            jl.solve(0.0, gamma=1.0, bc=jl.Dirichlet(1.0), tol=1e-10)


def test_a_new_callable_compiles_nothing(compilations):
    jl.solve(lambda x: jnp.exp(-x) * jnp.sin(1 * x), **WALL)
    harder = {"gamma": 7.0, "bc": jl.Dirichlet(2.0)}
    assert compilations(lambda: jl.solve(lambda x: jnp.exp(-x) * jnp.sin(9 * x), **harder)) == 0


def test_repr_and_pickle():
    u = pickle.loads(pickle.dumps(jl.solve(0.0, gamma=1.0, bc=jl.Dirichlet([1, 2]))))
    assert repr(u).startswith("Solution(shape=(2,), n=16, beta=")
    assert repr(u).endswith("converged=True)")
    assert_allclose(u(1.0), np.array([1, 2]) / np.e)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda x: np.exp(-abs(x - 2.5)), {"n": 64}, r"kink.*x=2\.5\b.*breakpoints=\[2\.5\]"),
        (lambda x: 1.0 * (x < 1e-3), {"n": 64}, r"jump.*x=0\.001\b"),
        (lambda x: (1 + x) ** -2, {"n": 64}, "slow decay"),
        (lambda x: np.exp(-x) * np.sin(30 * x), {"n": 64}, "oscillation"),
        (lambda x: np.exp(-x * x), {"n": 8, "beta": 1.0}, "n=8 and beta=1 "),
        (lambda x: np.exp(-x).astype("f"), {"gamma": np.float64(1)}, "float32"),
        (1.0, {"far_field": 1.0, "bc": jl.Dirichlet(1 + 1e-9)}, "small difference"),
        (
            lambda x: 1.0 * (x < 3),
            {"gamma": None, "operator": jl.Elliptic(1, 0, 1), "bc": jl.Dirichlet(0, 0)},
            r"jump.*x=3\b",
        ),
    ],
)
def test_a_miss_names_its_cause(f, options, message):
    with pytest.warns(jl.AccuracyWarning, match=message) as caught:
        u = jl.solve(f, **WALL | options)
    assert not u.converged
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_hopeless_problem_gives_up_in_bounded_memory():
    program = """
import warnings, jax, numpy as np, jaxlag as jl
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
for f in [lambda x: np.sin(x * x) / (1 + x), lambda x: np.exp(-x) * rng.normal(size=x.shape)]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        u = jl.solve(f, gamma=1.0, bc=jl.Dirichlet(0.0), check=False)
    assert not u.converged and np.isfinite(u(1.0)) and "oscillation" in str(caught[0].message)
"""
    assert peak_memory(program) < 2**30


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (1.0, {}, "far_field"),
        (np.sin, {}, "far_field"),
        (np.exp, {}, "far_field"),
        (lambda x: np.exp(-x), {"far_field": 1.0}, "far_field"),
        (lambda x: np.log(3 - x), {}, r"nan at x=3\.0"),
        (lambda x: math.sqrt(3 - x), {}, r"nan at x=3\.0"),
        (0.0, {"gamma": 0.0, "far_field": 1.0}, "far_field=1.0"),
        (np.ones(5), {}, "callable"),
        (0.0, {"gamma": -1 + 0j}, "gamma="),
        (0.0, {"tol": 0.0}, "tol=0"),
        (0.0, {"tol": 1e-17}, "tol=1e-17"),
        (0.0, {"n": 0}, "n=0"),
        (0.0, {"beta": -1}, "beta=-1"),
        (0.0, {"start": [0, 1]}, "start"),
        (0.0, {"start": np.inf}, "start=inf"),
        (np.zeros((3, 1)), {"gamma": [1, 2]}, r"f has \(3,\)"),
    ],
)
def test_bad_input(f, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.solve(f, **WALL | options)
