"""`Transport` in `Solver`: manufactured solutions, closed forms and bad input."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import airy, iv

import jaxlag as jl
from tests.solver.operators import CASES, Case, relaxed

X = np.linspace(0, 12, 50)
ONE = jl.Dirichlet(1.0)


def make(bc=ONE, n=48, beta=3.0, **coefficients):
    return jl.Solver(operator=jl.Transport(**coefficients), bc=bc, n=n, beta=beta)


def close(values, expected, tolerance=1e-10):
    assert_allclose(values, np.broadcast_to(expected, values.shape), rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_a_manufactured_solution_at_every_kind_of_wall(name):
    case = CASES[name]
    operator, f = case.operator, case.f
    for bc in case.walls():
        close(jl.Solver(operator=operator, bc=bc, n=128, beta=case.beta)(f)(X), case.exact(X))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_same_with_coefficients_for_each_member(name):
    case = CASES[name].scaled(np.linspace(0, 1, 8))
    solver = jl.Solver(operator=case.operator, bc=case.walls()[-1], n=128, beta=case.beta)
    close(solver(case.f)(X), case.exact(X))


@pytest.mark.slow
def test_members_too_unlike_for_one_preconditioner_are_solved_all_the_same():
    k = np.geomspace(1e-4, 1e4, 8)[:, None]
    case = Case(a=lambda x: k * (1 + jnp.exp(-x)), b=lambda x: 50 * jnp.sin(1e4 * k) + 0 * x)
    case = case._replace(c=lambda x: 10 + x * x / k)
    close(
        jl.Solver(operator=case.operator, bc=ONE, n=128, beta=5.0)(case.f)(X), case.exact(X), 1e-9
    )


def test_the_regular_centre_with_a_forcing_in_closed_form():
    solver = make(jl.Neumann(0.0), 96, 12.0, diffusion=np.square, reaction=np.square)

    def f(r):
        return r * r * (7 - 4 * r * r) * np.exp(-r * r)

    close(solver.at(X)(f), np.exp(-X * X))
    assert solver.residual(f) < 1e-9


def test_airy_with_no_forcing():
    close(make(jl.Dirichlet(airy(0)[0]), 64, 8.0, reaction=lambda x: x)(0.0)(X), airy(X)[0])


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.floats(0, 5))
def test_constant_coefficients_give_the_papers_answer_even_unresolved(a, c, mu):
    f = np.cos(np.arange(13.0))
    for bc in ONE, jl.Robin(mu, 1.0):
        papers = jl.Solver(operator=jl.Elliptic(c, a), bc=bc, n=6, check=False, beta=2.0)
        ours = papers.replace(operator=jl.Transport(diffusion=a, reaction=c))
        assert_allclose(ours(f).coefficients, papers(f).coefficients, rtol=1e-11, atol=1e-12)


@given(st.floats(-100, 100), st.floats(-3, 3))
def test_a_change_of_units_changes_nothing(amount, length):
    s, k = 10.0**amount, 10.0**length
    solver = make(
        jl.Neumann(-1 / k),
        beta=3 / k,
        diffusion=lambda x: s * k * k * (2 + np.exp(-x / k)),
        drift=s * k,
        reaction=lambda x: s * (3 + 2 * np.exp(-x / k)),
    )
    close(solver(0.0)(k * X), np.exp(-X))


def soil(x):
    """With a = 2 + e^(−x) and b = 1, this reaction makes e^(−x) a solution."""
    return 3 + 2 * np.exp(-x)


def test_every_form_of_a_coefficient_gives_the_same():
    solver = make(diffusion=lambda x: 2 + np.exp(-x), drift=1.0, reaction=soil)
    nodes, grid = np.asarray(solver.nodes), np.linspace(0, 30, 3001)
    forms = [
        soil(nodes),
        list(soil(nodes)),
        lambda x: 3 + 2 * float(np.exp(-float(x))),
        jl.Samples(grid[::-1], soil(grid[::-1])),
        jax.tree_util.Partial(lambda k, x: k + 2 * jnp.exp(-x), 3.0),
    ]
    for form in forms:
        operator = jl.Transport(diffusion=solver.operator.diffusion, drift=1.0, reaction=form)
        close(solver.replace(operator=operator)(0.0)(X), np.exp(-X), 1e-9)


def test_data_keep_their_last_value():
    close(make(reaction=jl.Samples([0, 0.5, 1], [4, 4, 4]))(0.0)(X), np.exp(-2 * X))
    short = make().replace(num_samples=10, operator=jl.Transport(reaction=np.full(10, 4.0)))
    close(short(0.0)(X), np.exp(-2 * X))
    assert short.residual(0.0) < 1e-10


def test_walls_coefficients_and_forcings_broadcast():
    rates, walls = np.array([1.0, 1.5, 2.0]), np.array([[1.0], [2.0]])
    solver = make(jl.Robin(walls, walls + rates), reaction=rates[:, None] ** 2)
    close(solver(np.zeros((4, 1, 1, 1)))(X), np.exp(-rates[:, None] * X))
    assert solver(np.zeros((4, 1, 1, 1))).shape == (4, 2, 3)
    assert solver(np.zeros((0, 1, 1, 1))).shape == (0, 2, 3)
    shared = make(reaction=4.0)
    close(shared(0.0, bc=jl.Dirichlet(rates))(X), rates[:, None] * np.exp(-2 * X))
    close(shared.at(X)(0.0, bc=jl.Neumann(-2.0)), np.exp(-2 * X))
    close(shared(jl.Expansion([1.75], beta=3.0))(X), np.exp(-1.5 * X))


class Wells(eqx.Module):
    depth: jax.Array
    count: jax.Array

    def __call__(self, x):
        return 1 + self.depth * jnp.exp(-x)


def test_a_pytree_gives_its_leaves_and_a_function_gives_none():
    solver = make(diffusion=jnp.ones_like, reaction=Wells(jnp.zeros(()), jnp.array(3)))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(solver.operator)]
    assert paths == [".drift", ".reaction.depth", ".reaction.count"]
    close(pickle.loads(pickle.dumps(solver))(0.0)(X), np.exp(-X))
    # To first order, −v″ + v = −e^(−2x).
    slopes = eqx.filter_grad(lambda s: s(0.0)(1.0))(solver)
    assert_allclose(slopes.operator.reaction.depth, (np.exp(-2) - np.exp(-1)) / 3, rtol=1e-10)


def value(a, b, c):
    """u(1) = e^(−κ), where a κ² + b κ = c."""
    return jnp.exp((b - jnp.sqrt(b * b + 4 * a * c)) / (2 * a))


def solved(a, b, c):
    reaction = relaxed(lambda x: c[..., None] + 0 * x)
    return make(diffusion=a[..., None], drift=b[..., None], reaction=reaction)(0.0)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (3,)], ids=["shared", "each"])
def test_first_and_second_derivatives_in_all_three_coefficients(shape):
    p = jnp.asarray(np.random.default_rng(0).uniform(0.7, 1.5, (3, *shape)))

    def derivatives(function):
        return jax.jvp(jax.grad(lambda p: function(*p).sum()), (p,), (p[::-1],))

    assert_allclose(jax.jit(lambda: derivatives(solved))(), derivatives(value), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_vmap_over_a_coefficient():
    p = jnp.asarray(np.random.default_rng(1).uniform(0.7, 1.5, (3, 4)))
    assert_allclose(jax.jit(jax.vmap(solved))(*p), value(*p), rtol=1e-10)


@pytest.mark.slow
def test_a_formula_that_overflows_far_out_keeps_its_limit_and_its_gradient():
    def slope(k):
        """u = e^(−2x) (2 + k tanh kx) / 2, in the well of Pöschl and Teller."""

        def reaction(x):
            return 4 * jnp.exp(9 * x) / jnp.exp(9 * x) - 2 * k**2 / jnp.cosh(k * x) ** 2

        return make(n=400, beta=4.0, reaction=reaction)(0.0).derivative()(0.0)

    assert_allclose(slope(1.0), -1.5, rtol=1e-9)
    # XLA would spend 15 seconds on folding the constants of so large an n.
    unfolded = {"xla_disable_hlo_passes": "constant_folding"}
    both = jax.jit(jax.value_and_grad(slope), compiler_options=unfolded)
    assert_allclose(both(1.0), [-1.5, 1.0], rtol=1e-8)


@pytest.mark.slow
def test_the_residual_sees_a_well_between_the_nodes_and_tuning_mends_a_poor_beta():
    case = CASES["soil"]
    poor = jl.Solver(operator=case.operator, bc=ONE, n=64, beta=300.0)
    assert poor.residual(case.f) > 0.1
    tuned = jl.tune_beta(poor, case.f)
    assert tuned.residual < 1e-8
    close(tuned.solver(case.f)(X), case.exact(X), 1e-9)
    middle = np.asarray(make().nodes)[12:14].mean()
    for name in "diffusion", "reaction":
        bump = {name: lambda x: 1 + 5 * np.exp(-(((x - middle) / 0.02) ** 2))}
        narrow = make(**{"reaction": 1.0} | bump)
        assert narrow.error(0.0) < 1e-10 < 1e-2 < narrow.residual(0.0)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32():
    rates = np.linspace(1, 2, 40, dtype=np.float32)[:, None]
    u = make(diffusion=np.ones_like, reaction=rates**2)(0.0)
    assert u.coefficients.dtype == np.float32
    close(u(X), np.exp(-rates * X), 1e-5)


BAD = {
    r"diffusion=-1.0 is not positive": {"diffusion": -1.0},
    r"diffusion=0.0 \(at index 1, 0\)": {"diffusion": [[1.0], [0.0]]},
    r"diffusion=-0.\d+ at x=2.\d+ is not positive": {"diffusion": lambda x: 2 - x},
    r"diffusion=0 at x=.* in batch member \[1\]": {
        "diffusion": lambda x: 1.0 * (x < np.array([[np.inf], [3]]))
    },
    r"drift=nan is not finite": {"drift": np.nan},
    r"reaction is nan at x=3": {"reaction": lambda x: np.where(x > 3, np.nan, 1.0)},
    r"reaction is inf at x=": {"reaction": lambda x: np.exp(x * x)},
    r"reaction has shape \(5,\).*c\[..., None\]": {"reaction": np.ones(5)},
    r"diffusion has \(2,\), reaction has \(3,\)": {
        "diffusion": np.ones((2, 1)),
        "reaction": lambda x: np.ones((3, len(x))),
    },
    r"reaction has \(3,\), bc has \(2,\)": {
        "reaction": np.ones((3, 1)),
        "bc": jl.Dirichlet([1, 2]),
    },
    r"vanishes at the wall.*Neumann\(0\)": {"diffusion": np.square, "reaction": 1.0},
    r"Neumann\(1\) cannot be met": {"diffusion": np.square, "reaction": 1.0, "bc": jl.Neumann(1.0)},
    r"free to shift by a constant": {"bc": jl.Neumann(0.0)},
    r"reaction=-1 .* oscillates for ever": {"reaction": -1.0},
    r"involves neither": {"bc": jl.LinearConditions([[0.0, 0.0]], [1.0])},
    r"order 2 needs 1": {"bc": jl.Dirichlet(1.0, 0.0)},
    r"n=5000 is out of range": {"n": 5000},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        make(**BAD[message])


@pytest.mark.slow
def test_traced_bad_input_spoils_only_its_own_member():
    a = np.array([1.0, -1.0, 1.0, 1.0, 0.25, 1.0])[:, None]
    c = np.array([1.0, 1.0, np.inf, -1.0, 1.0, 1.0])[:, None]
    f = np.array([0.0, 0.0, 0.0, 0.0, 0.0, np.nan])[:, None]
    values = jax.jit(lambda a, c, f: make(diffusion=a, reaction=c)(f)(1.0))(a, c, f)
    assert_allclose(values, [np.exp(-1), np.nan, np.nan, np.nan, np.exp(-2), np.nan], rtol=1e-11)
    assert np.isnan(jax.jit(lambda a: make(diffusion=a, reaction=1.0)(0.0)(1.0))(-1.0))


def test_what_needs_constant_coefficients_or_other_points_says_so():
    solver = make(reaction=np.ones(97))
    for call in (
        lambda: solver.norms,
        lambda: solver.basis(X),
        lambda: solver.sobolev_coefficients(0),
    ):
        with pytest.raises(TypeError, match="no orthogonal basis"):
            call()
    with pytest.raises(TypeError, match=r"reaction is an array of shape \(97,\), but tune_beta"):
        jl.tune_beta(solver, 0.0)
    with pytest.raises(TypeError, match="but solve needs it at points of its own"):
        jl.solve(0.0, operator=solver.operator, bc=ONE)


def test_a_matrix_that_is_singular_in_floating_point_is_refused_or_flagged():
    """Whether a pivot is exactly zero depends on the processor."""
    steep = jl.Transport(diffusion=lambda x: np.exp(x / 2), reaction=1.0)
    solver = jl.Solver(operator=steep, bc=jl.Dirichlet(1.0), n=16, beta=0.1)
    try:
        flagged = solver.error(0.0) > 1
    except ValueError as refusal:
        flagged = "overflows float64 with beta=0.1" in str(refusal)
    assert flagged


@pytest.mark.parametrize("beta", [0.3, 0.35, 0.4])
def test_the_error_shows_a_coefficient_that_outgrows_the_basis(beta):
    """With a = e^(x/2), u is a multiple of z I₁(z), for z = 4 e^(−x/4)."""
    steep = jl.Transport(diffusion=lambda x: np.exp(x / 2), reaction=1.0)
    solver = jl.Solver(operator=steep, bc=jl.Dirichlet(1.0), n=32, beta=beta, check=False)
    x = np.linspace(0, 20, 41)
    exact = np.exp(-x / 4) * iv(1, 4 * np.exp(-x / 4)) / iv(1, 4)
    assert min(abs(solver(0.0)(x) - exact).max(), 0.1) <= 10 * solver.error(0.0)
