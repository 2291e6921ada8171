import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import jaxlag as jl
from tests.eigen.catalogue import CONVERGENT, FREE, WALL, airy_levels, two_wells
from tests.eigen.hard import HARD, LINE, double_well, layers

CATALOGUE = CONVERGENT | HARD


def solve(case, **options):
    options |= {name: getattr(case, name) for name in ("bc", "start", "diffusion", "weight")}
    states = jl.eigensolve(case.potential, k=len(case.levels), **options)
    assert states.converged.all()
    return states, abs(states.values / np.asarray(case.levels) - 1)


@pytest.mark.parametrize("name", CATALOGUE)
def test_levels_with_nothing_given(name):
    states, error = solve(case := CATALOGUE[name])
    assert (error <= np.maximum(states.error, 10.0**-case.digits)).all()


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-1, 2e-2, 1e-5])
@pytest.mark.exhaustive
def test_a_loose_tolerance_is_honoured(tol):
    assert [name for name, case in CATALOGUE.items() if solve(case, tol=tol)[1].max() > tol] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_layers(seed):
    tol = [1e-1, 1e-3, 1e-10][seed % 3]
    assert solve(layers(seed), tol=tol)[1].max() <= tol


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_sizes_of_a_result_are_accepted():
    for case in HARD["170 levels"], HARD["a step"], HARD["a well on the line with jumps"]:
        states, _ = solve(case)
        sizes = {"n": states.n, "beta": states.beta, "breakpoints": states.breakpoints}
        assert solve(case, **sizes)[1].max() < 1e-10


def test_states_at_a_singular_wall():
    def exact(r):
        return 4 * jnp.sqrt(r) * jnp.exp(-2 * r)

    u = jl.eigensolve(lambda r: -0.25 / r**2 - 2 / r, bc=WALL).functions[0]
    r = np.geomspace(1e-12, 30, 40)
    assert u.converged
    assert_allclose(u(r), exact(r), atol=1e-11)
    assert u(0.0) == 0
    assert_allclose(u.derivative()(r), exact(r) * (0.5 / r - 2), rtol=1e-9, atol=1e-9)
    assert_allclose(u.integral(), np.sqrt(np.pi / 2), rtol=1e-11)


def test_states_have_a_unit_weighted_norm():
    states, _ = solve(HARD["a radial oscillator"])
    r = np.linspace(0, 7, 50)
    exact = np.sqrt(2) * special.eval_laguerre(np.arange(3)[:, None], r**2) * np.exp(-(r**2) / 2)
    assert_allclose(states.functions(r), exact, atol=1e-10)


@pytest.mark.slow
def test_a_degenerate_pair_is_orthogonal_and_has_gradients():
    states, _ = solve(HARD["deep double well"])
    x, h = np.linspace(-8, 8, 801, retstep=True)
    u = states.functions(x)
    assert_allclose(u @ u.T * h, np.eye(4), atol=1e-10)

    slopes = jax.jacrev(lambda gap: jl.eigensolve(double_well(gap), k=2, **LINE).values)(4.0)
    # Hellmann and Feynman's theorem, and the expansion λ ≈ 2a − 1/(2a²) − 9/(32a⁵).
    assert_allclose(slopes, (u[:2] ** 2) @ (-16 * (x**2 - 16)) * h, rtol=1e-9)
    assert_allclose(slopes, 2 + 4.0**-3 + 45 / 32 * 4.0**-6, rtol=2e-5)


def test_the_count_of_bound_states_is_exact_or_says_that_it_is_not():
    with pytest.warns(jl.AccuracyWarning, match="Only 3 of the k=5 .* there are no more"):
        states = jl.eigensolve(HARD["Pryce 35"].potential, k=5, **LINE)
    assert states.converged.tolist() == [True] * 3 + [False] * 2
    with pytest.warns(jl.AccuracyWarning, match="Only .* lower bound"):
        jl.eigensolve(lambda r: -2 / r, bc=WALL, k=12, n=24, beta=2.0)


@pytest.mark.slow
def test_the_states_are_normalized_and_start_upwards():
    states = jl.eigensolve(lambda x: x, bc=WALL, k=4)
    x, levels = np.linspace(0, 20, 101), airy_levels(4)[:, None]
    slopes = special.airy(-levels)[1]
    assert states.functions.converged.all()
    assert_allclose(states.functions(x), special.airy(x - levels)[0] / slopes, atol=1e-12)
    assert_allclose(states.functions.derivative()(0.0), 1, rtol=1e-11)
    assert "\n" not in repr(states)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(-8, 8), st.floats(-5, 5))
def test_levels_follow_a_change_of_units_and_of_zero(exponent, shift):
    w = 10.0**exponent
    states = jl.eigensolve(lambda x: (w * x) ** 2 + shift * w, bc=WALL, k=2)
    assert_allclose(states.values / w, np.array([3, 7]) + shift, atol=1e-12)


def test_a_level_at_zero_converges():
    states = jl.eigensolve(lambda x: x**2 - 3, bc=WALL)
    assert states.converged.all()
    assert abs(states.values[0]) < 1e-14


@pytest.mark.parametrize(
    ("potential", "levels"),
    [
        (lambda x: -20 / jnp.cosh(x) ** 2, [-9, -1]),
        (lambda x: 1e9 - 20 / jnp.cosh(x) ** 2, [1e9 - 9, 1e9 - 1]),
        (lambda x: -12 / jnp.cosh(x) ** 2, [-4]),  # and one state exactly at the threshold
        (lambda x: -jnp.exp(-x), []),
        (lambda x: 1 / (1 + x), []),
        (0.0, []),
        (lambda x: x**2 - x**3 / 100, []),  # leaks, if slowly
    ],
)
def test_a_state_that_is_not_bound_is_never_converged(potential, levels):
    with pytest.warns(jl.AccuracyWarning, match=f"Only {len(levels)} of the k=3 states"):
        states = jl.eigensolve(potential, bc=WALL, k=3)
    assert states.converged.tolist() == [True] * len(levels) + [False] * (3 - len(levels))
    assert_allclose(states.values[: len(levels)], levels, rtol=1e-10)


def test_a_well_past_the_reach_is_named():
    with pytest.warns(jl.AccuracyWarning, match="lower level was missed, in a well near x=300"):
        states = jl.eigensolve(two_wells(300.0), bc=WALL, n=64, beta=6.0, check=False)
    assert_allclose(states.values, [-1], rtol=1e-9)
    assert not states.converged.any()


@pytest.mark.slow
def test_under_vmap_each_member_is_judged_alone():
    def lowest(depth, centre):
        def potential(x):
            return -depth / jnp.cosh(x) ** 2 - 8 / jnp.cosh(2 * (x - centre)) ** 2 * (centre > 0)

        return jl.eigensolve(potential, bc=WALL, n=64)

    depths, centres = jnp.array([6.0, 20.0, 1.0, 6.0, np.nan]), jnp.array([0, 0, 0, 300.0, 0])
    states = jax.jit(jax.vmap(lowest))(depths, centres)
    assert states.converged[:, 0].tolist() == [True, True, False, False, False]
    assert_allclose(states.values[:2, 0], [-1, -9], rtol=1e-10)
    assert np.isnan(states.values[4, 0])
    assert states.functions(np.ones(3)).shape == (5, 1, 3)


def bouncer(force, start=0.0, **options):
    return jl.eigensolve(lambda x: force * x, bc=WALL, k=2, start=start, **options)


@pytest.mark.slow
def test_gradient_of_a_level_under_jit():
    # λ = a F^(2/3) + F · start
    gradient = jax.jit(jax.grad(lambda *args: bouncer(*args, n=48).values[1], (0, 1)))(2.0, 0.5)
    assert_allclose(gradient, [airy_levels(2)[1] * 2 / 3 * 2 ** (-1 / 3) + 0.5, 2], rtol=1e-10)


@pytest.mark.slow
def test_plain_grad_chooses_n_and_second_derivatives_are_right():
    def level(force):
        return bouncer(force).values[0]

    assert_allclose(jax.grad(jax.grad(level))(1.0), -2 / 9 * airy_levels(1)[0], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradient_of_a_state():
    def value(charge):  # u = 2 Z^(3/2) r e^(−Zr)
        return jl.eigensolve(lambda r: -2 * charge / r, bc=WALL, n=24, beta=3.0).functions[0](1.0)

    assert_allclose(jax.jacfwd(value)(1.0), np.exp(-1.0), rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.slow
def test_gradient_in_mu_and_through_overflow_with_numpy():
    def level(mu):
        return jl.eigensolve(lambda x: 0 * np.exp(x), bc=jl.Robin(mu, 0.0)).values[0]

    assert_allclose(jax.grad(level)(-3.0), 6.0, rtol=1e-10)

    def ground(width):  # −1 / width²
        def potential(x):
            return -2 / (width * jnp.cosh(x / width)) ** 2

        return jl.eigensolve(potential, bc=FREE, n=300, beta=1.5).values[0]

    assert_allclose(jax.grad(ground)(1.0), 2.0, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.thorough
def test_gradient_in_the_strength_of_a_singular_wall():
    def level(c):
        return jl.eigensolve(lambda r: r**2 + c / r**2, bc=WALL).values[0]

    assert_allclose(jax.grad(level)(-0.2), 1 / np.sqrt(0.05), rtol=1e-8)


@pytest.mark.slow
def test_gradients_in_diffusion_and_weight():
    def level(p, w):  # 2 √p / w
        medium = {"diffusion": lambda r: p * r, "weight": lambda r: w * r}
        return jl.eigensolve(lambda r: r**3, bc=FREE, **medium).values[0]

    assert_allclose(jax.grad(level, (0, 1))(4.0, 2.0), [0.25, -1], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_moving_jump_is_followed():
    def level(width, named, **sizes):  # λ width² stays the same
        def potential(x):
            return jnp.where(x < width, 0.0, 1000 / width**2)

        places = jnp.array([width]) if named else ()
        return jl.eigensolve(potential, bc=FREE, breakpoints=places, **sizes).values[0]

    slope = -2 * HARD["a step"].levels[0]
    assert_allclose(jax.grad(level)(1.0, True), slope, rtol=1e-9)
    assert_allclose(jax.jit(jax.grad(lambda a: level(a, True, n=20)))(1.0), slope, rtol=1e-9)
    assert_allclose(jax.grad(level)(1.0, False), slope, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32():
    states = jl.eigensolve(lambda r: -2 / r, bc=WALL, k=3)
    assert states.values.dtype == states.functions(1.0).dtype == np.float32
    assert states.converged.all()
    assert_allclose(states.values, [-1, -1 / 4, -1 / 9], rtol=1e-5)
    for name in "a step", "hydrogen in the plane", "Pryce 33", "a radial oscillator":
        assert solve(HARD[name], tol=1e-4)[1].max() < 1e-4
    states = jax.jit(lambda force: bouncer(force, n=32))(1.0)
    assert states.converged.all()
    assert_allclose(states.values, airy_levels(2), rtol=1e-5)


@pytest.mark.parametrize(
    ("potential", "options", "error", "message"),
    [
        (jnp.square, {"bc": jl.Dirichlet(1.0)}, ValueError, "bc=.* not homogeneous"),
        (jnp.square, {"bc": jl.Robin(1.0, 2.0)}, ValueError, "not homogeneous"),
        (jnp.square, {"bc": jl.Dirichlet(0.0, 0.0)}, TypeError, "not a condition"),
        (jnp.square, {"bc": jl.Robin([1.0, 2.0], 0.0)}, ValueError, "jax.vmap"),
        (jnp.square, {"k": 0}, ValueError, "k=0"),
        (jnp.square, {"k": 5, "n": 4}, ValueError, "n=4"),
        (np.ones(9), {}, TypeError, "potential is an array"),
        (lambda x: 1j * x, {}, TypeError, "potential is complex.*jl.eigenmodes"),
        (lambda x: -0.3 / x**2, {}, ValueError, "-0.3 .* no ground state"),
        (
            lambda x: x**4,
            {"diffusion": jnp.square},
            ValueError,
            "bc cannot be met",
        ),
        (jnp.square, {"weight": -1.0}, ValueError, "weight=-1.0 is not positive"),
        (jnp.square, {"weight": jnp.cos}, ValueError, "weight is -.* at x=1.5"),
        (jnp.square, {"diffusion": 0.0}, ValueError, "diffusion=0.0 is not positive"),
        (jnp.square, {"diffusion": lambda x: 3 - x}, ValueError, "diffusion is -.* at x=3"),
        (jnp.square, {"bc": None}, TypeError, "bc=None, but there is a wall"),
        (jnp.square, {"start": -np.inf}, ValueError, "pass bc=None"),
        (jnp.square, {"breakpoints": [-1.0]}, ValueError, "breakpoints.* before start"),
        (jnp.square, {"breakpoints": np.arange(500.0)}, ValueError, "499 pieces"),
        (lambda x: jnp.stack([x, x]), {}, ValueError, "potential has shape"),
        (lambda x: jnp.where(abs(x - 2) < 0.1, np.nan, x), {}, ValueError, "nan at x=1.9"),
        (lambda x: jnp.sqrt(x - 1), {}, ValueError, "not a number before x=1"),
    ],
)
def test_bad_input(potential, options, error, message):
    with pytest.raises(error, match=message):
        jl.eigensolve(potential, **{"bc": WALL} | options)


def test_jit_asks_for_n():
    with pytest.raises(TypeError, match="pass n"):
        jax.jit(bouncer)(1.0)
