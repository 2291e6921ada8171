import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxlag as jl
from tests import reference
from tests.solve.catalogue import STEP, TENT, Exponential, green_solution, power

pytestmark = pytest.mark.slow

DENDRITE = {"gamma": 1.0, "bc": jl.Neumann(0.0)}
DENDRITE_VALUES = [0.23254415793482963, 0.41941314788815672]
HALF_LINE = np.append(np.linspace(0, 10, 41), np.geomspace(1e-4, 1e12, 60))


def synapse(x):
    return jnp.where((x >= 1) & (x <= 2), 1.0, 0.0)


@pytest.mark.parametrize("breakpoints", [[1, 2], [2.0, 0.0, 1.0, 2.0], ()])
def test_dendrite(breakpoints):
    v = jl.solve(synapse, **DENDRITE, breakpoints=breakpoints)
    assert_allclose(v([0, 1.5]), DENDRITE_VALUES, rtol=1e-13)
    assert v.breakpoints.tolist() == [1.0, 2.0]
    assert_allclose(v.integral(), 1.0, rtol=1e-13)
    assert_allclose(v([1.0, 2.0]) - v.derivative(2)([1.0, 2.0]), [1, 0], atol=1e-11)


def test_light_in_tissue():
    d = 1 / 3.03
    options = {"bc": jl.Robin(1 / (2 * d), 0), "point_sources": [(1 / 1.01, 1.0)]}
    light = jl.solve(0, operator=jl.Elliptic(0.01, d), **options)
    assert_allclose(light([0, 5]), [1.5098943199232353, 1.8950050789847066], rtol=1e-13)


@pytest.mark.parametrize("mu", [None, 0.5])
@pytest.mark.parametrize("kappa", [0, 0.01, 0.5, 3, 100, 2 + 5j, 0.01 + 3j])
def test_pieces_of_every_length(kappa, mu):
    edges = [0.5, 0.501, 3.0, 103.0]
    terms = [
        Exponential(1.0, 3j, 0, 0.5),
        Exponential(500.0, 1.0, 0.5, 0.501),
        Exponential(-2.0, 0.2, 0.501, 3),
        Exponential(1.0, -0.01 + 0.2j, 3, 103),
        Exponential(np.exp(51.0), -0.5, 103),
    ]
    bc = jl.Dirichlet(0.3) if mu is None else jl.Robin(mu, 0.3)
    u = jl.solve(lambda x: sum(t(x) for t in terms), gamma=kappa**2, bc=bc, breakpoints=edges)
    x = np.concatenate(
        [np.linspace(0, 120, 31), np.add.outer(edges, [-0.01, 0, 5e-4, 0.02]).ravel()]
    )
    assert u.breakpoints.tolist() == edges
    assert reference.error(u(x), green_solution(terms, kappa, mu, 0.3, x)) <= u.error <= 1e-10


def test_a_piece_of_almost_no_width():
    u = jl.solve(synapse, **DENDRITE, breakpoints=[1, 1.5, 1.5 + 1e-12, 2])
    assert_allclose(u([0, 1.5]), DENDRITE_VALUES, rtol=1e-13)
    assert_allclose(u.derivative()(1.5 + 5e-13), u.derivative()(1.5 - 1e-13), rtol=1e-9)


@pytest.mark.parametrize("miss", [1e-3, -1e-7])
def test_a_breakpoint_that_just_misses_the_jump_is_noticed(miss):
    with pytest.warns(jl.AccuracyWarning):
        assert not jl.solve(synapse, **DENDRITE, breakpoints=[1 + miss, 2], n=32).converged
    u = jl.solve(synapse, **DENDRITE, breakpoints=[1 + miss, 2])
    assert_allclose(u([0, 1.5]), DENDRITE_VALUES, rtol=1e-10)


def test_a_kink_is_found():
    u = jl.solve(lambda x: np.exp(-abs(x - 2)), gamma=1, bc=jl.Dirichlet(0))
    assert u.breakpoints.tolist() == [2.0]
    assert reference.error(u(HALF_LINE), green_solution(TENT, 1, None, 0, HALF_LINE)) < 1e-13


@pytest.mark.parametrize("h", [2, 2.5, 3, 4, 5])
def test_the_papers_algebraic_decay(h):
    case = power(h - 1, 1)
    u = case.solve()
    assert u.converged
    assert reference.error(u(HALF_LINE), case.exact(HALF_LINE)) < 1e-10


def test_what_was_found_can_be_passed_back_under_jit():
    case = power(1, 1)
    found = case.solve()

    @jax.jit
    def again(gamma, breakpoints):
        def f(x):
            return gamma / (1 + x) - 2 / (1 + x) ** 3

        return jl.solve(f, gamma=gamma, bc=jl.Dirichlet(1), n=found.n, breakpoints=breakpoints)

    u = again(1.0, found.breakpoints)
    assert u.converged
    assert reference.error(u(HALF_LINE), 1 / (1 + HALF_LINE)) < 1e-10


def test_a_batch_with_a_jump_of_its_own_in_each_member():
    ends, gammas = np.array([[0.3], [np.pi], [40.0]]), np.array([1.0, 2j, 1e4])
    options = {"gamma": gammas, "bc": jl.Neumann(0), "far_field": 2.0, "start": -1.0}
    u = jl.solve(lambda x: 2 * gammas[:, None] + (x < ends), **options)
    exact = -np.expm1(-np.sqrt(gammas) * (ends[:, 0] + 1)) / gammas
    assert_allclose(u(-1.0) - 2, exact, rtol=1e-10)
    assert_allclose(u.integral(), (ends[:, 0] + 1) / gammas, rtol=1e-10)
    assert_allclose(u[1](-1.0) - 2, exact[1], rtol=1e-10)


@pytest.mark.parametrize("n", [None, 8])
@pytest.mark.thorough
def test_gradient_in_a_breakpoint_and_a_source(n):
    def wall_value(end, position, strength, gamma):
        options = {"breakpoints": [end, 0.0, 1.0], "point_sources": [(position, strength)], "n": n}
        return jl.solve(lambda x: 1.0 * (x < end), gamma=gamma, bc=jl.Robin(1, 0), **options)(0.0)

    def exact(end, position, strength, gamma):
        k = jnp.sqrt(gamma)
        return (-jnp.expm1(-k * end) / k + strength * jnp.exp(-k * position)) / (k + 1)

    gradient = jax.grad(wall_value, range(4))
    for point in [(2.0, 0.7, 3.0, 1.0), (2.0, 0.1, 3.0, 900.0)]:
        computed = (jax.jit(gradient) if n else gradient)(*point)
        assert_allclose(computed, jax.grad(exact, range(4))(*point), rtol=1e-10, atol=1e-14)


def test_plain_grad_through_breakpoints_that_were_found():
    slope = jax.grad(lambda g: jl.solve(synapse, gamma=g, bc=jl.Neumann(0)).integral())(2.0)
    assert_allclose(slope, -0.25, rtol=1e-11)


@pytest.mark.thorough
def test_vmap_over_breakpoints_and_sources():
    def solve(end):
        options = {"breakpoints": [end], "point_sources": [(end, 1.0)], "n": 4}
        return jl.solve(lambda x: 1.0 * (x < end), **DENDRITE, **options)

    u = jax.vmap(solve)(np.array([0.5, 3.0, -1.0]))
    assert_allclose(u(0.0), [1, 1, np.nan], rtol=1e-12)
    assert_allclose(u[1].integral(), 4.0)
    assert u.converged.tolist() == [True, True, False]


@pytest.mark.parametrize("gamma", [0.0, 1e-20, 2.0, 1e8, 3j])
def test_a_point_source_against_its_green_function(gamma):
    u = jl.solve(0, gamma=gamma, bc=jl.Dirichlet(0), start=1.0, point_sources=[([3.0, 1.5], 2.0)])
    k, s = np.sqrt(gamma + 1e-60), np.array([2.0, 0.5])
    assert u.converged.all()
    assert_allclose([u[0](3.0), u[1](1.5)], -np.expm1(-2 * k * s) / k, rtol=1e-13)
    assert_allclose(u.derivative()(1.0), 2 * np.exp(-k * s), rtol=1e-13)
    assert_allclose(u.derivative()(3.0)[0], np.expm1(-4 * k), rtol=1e-13, atol=1e-25)
    assert_allclose(u.derivative(2)(2.0), gamma * u(2.0), rtol=1e-13)
    if gamma:
        assert_allclose(u.integral(), -2 * np.expm1(-k * s) / gamma, rtol=1e-13)


def test_sources_with_pieces_and_one_on_the_wall():
    u = jl.solve(synapse, gamma=4, bc=jl.Robin(1, 0), point_sources=[(0, 0.3)], breakpoints=[1, 2])
    assert reference.error(u(HALF_LINE), green_solution(STEP, 2, 1, 0.3, HALF_LINE)) < 1e-13


@pytest.mark.parametrize(
    ("a", "green"),
    [
        ((4, 0, 1), lambda d: jnp.exp(-d) * (jnp.cos(d) + jnp.sin(d)) / 8),
        ((1, 2, 1), lambda d: jnp.exp(-d) * (1 + d) / 4),
    ],
)
@pytest.mark.thorough
def test_a_load_on_a_pinned_beam(a, green):
    def exact(x, position):  # a pinned end is a mirror that changes the sign
        return 3 * (green(abs(x - position)) - green(x + position))

    def beam(position, **options):
        pinned = jl.LinearConditions([[1, 0, 0], [0, 0, 1]], [0, 0])
        options |= {"bc": pinned, "point_sources": [(position, 3.0)]}
        return jl.solve(0, operator=jl.Elliptic(*a), **options)

    w, x = beam(1.5), np.linspace(0, 10, 21)
    assert reference.error(w(x), exact(x, 1.5)) <= w.error <= 1e-10
    assert_allclose(w.derivative()(0.5), jax.grad(exact)(0.5, 1.5), rtol=1e-8)
    assert_allclose(np.diff(w.derivative(3)([1.5 - 1e-9, 1.5])), 3.0, rtol=1e-6)
    assert_allclose(w.integral(), quad(exact, 0, 50, (1.5,), points=[1.5], limit=99)[0], rtol=1e-9)
    slope = jax.grad(lambda position: beam(position)(2.0))(1.5)
    assert_allclose(slope, jax.grad(exact, 1)(2.0, 1.5), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breakpoints": [1, -2]}, "breakpoints=-2.0.*before start"),
        ({"breakpoints": [np.inf]}, "breakpoints=inf"),
        ({"point_sources": [(1, 1), (0.5, 1)], "start": 1}, r"point_sources\[1\] position=0.5"),
        ({"point_sources": [(np.nan, 1)]}, r"point_sources\[0\] position=nan"),
        ({"point_sources": (1.0, 2.0)}, "pairs"),
        (
            {
                "gamma": None,
                "operator": jl.Elliptic(1, 0, 1),
                "bc": jl.Dirichlet(0, 0),
                "breakpoints": [1],
            },
            "only at order 2",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.solve(0.0, **DENDRITE | options)
