"""Under `jit` a cheap test makes a gross miss NaN, and spares a good answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc, erfcx

import jaxlag as jl

pytestmark = pytest.mark.slow

X = np.concatenate([[0], np.geomspace(1e-3, 300, 300)])
SIZES, COUNT = (12, 32), 1500


def decay(x, p, xp):
    """u and −u″."""
    return xp.exp(-p * x), -p * p * xp.exp(-p * x)


def wave(x, p, xp):
    u = xp.exp(-(1 - 2j * p) * x)
    return u.real, -((1 - 2j * p) ** 2 * u).real


def hump(x, p, xp):
    d = x - 2 * p
    return xp.exp(-d * d), (2 - 4 * d * d) * xp.exp(-d * d)


def power(x, p, xp):
    return (1 + x) ** -(2 + p), -(2 + p) * (3 + p) * (1 + x) ** -(4 + p)


def kink(x, p, xp):
    d = abs(x - p)
    return (1 + d) * xp.exp(-d), (1 - d) * xp.exp(-d)


def solution(x, kind, p, xp=jnp):
    """One of five kinds of u, and its −u″."""
    each = [family(x, p, xp) for family in (decay, wave, hump, power, kink)]
    return [sum((kind == i) * pair[k] for i, pair in enumerate(each)) for k in (0, 1)]


def by_approximate(exact, **sizes):
    return jl.approximate(lambda x: exact(x)[0], **sizes)


def by_solve(exact, **sizes):
    return jl.solve(lambda x: sum(exact(x)), gamma=1.0, bc=jl.Dirichlet(exact(0.0)[0]), **sizes)


def by_transport(exact, **sizes):
    def f(x):
        u, bend = exact(x)
        return bend + (1 + jnp.exp(-x)) * u

    operator = jl.Transport(reaction=lambda x: 1 + jnp.exp(-x))
    return jl.solve(f, operator=operator, bc=jl.Dirichlet(exact(0.0)[0]), **sizes)


def by_solve_bvp(exact, **sizes):
    def equation(x, u):
        v, bend = exact(x)
        return u[0] + u[0] ** 3 - u[2] - (v + v**3 + bend)

    return jl.solve_bvp(equation, jl.Dirichlet(exact(0.0)[0]), **sizes)


def by_evolve(exact, **sizes):
    """u = e⁻ᵗ v, in which steps play no part."""

    def forcing(t, x, u):
        v, bend = exact(x)
        return jnp.exp(-t) * (bend - v)

    def bc(t):
        return jl.Dirichlet(jnp.exp(-t) * exact(0.0)[0])

    u = jl.evolve(lambda x: exact(x)[0], 1.0, gamma=0.0, bc=bc, forcing=forcing, steps=1, **sizes)
    return lambda x: np.e * u(x)


def assert_shares(errors, spoilt, caught=0.98):
    errors, spoilt = np.concatenate(errors), np.concatenate(spoilt)
    bad, good = ~(errors <= 0.05), errors < 0.001
    print(f"NaN: {spoilt[bad].mean():.1%} of the bad, {spoilt[good].mean():.1%} of the good")
    assert min(bad.sum(), good.sum()) > 100
    assert spoilt[bad].mean() >= caught
    assert spoilt[good].mean() <= 0.01


def one_series(factor):
    return {"beta": 4 * factor}


def three_pieces(factor):
    return {"beta": factor, "breakpoints": jnp.array([3.0, 9.0, 27.0]) / factor}


@pytest.mark.exhaustive
@pytest.mark.parametrize("mesh", [one_series, three_pieces])
@pytest.mark.parametrize("door", [by_approximate, by_solve, by_transport, by_solve_bvp, by_evolve])
def test_the_shares_on_a_mix_of_good_and_bad_sizes(door, mesh):
    random, errors, spoilt = np.random.default_rng(0), [], []
    count = COUNT if mesh is one_series else COUNT // 2
    for n in SIZES:

        def values(kind, p, factor, n=n):
            exact = functools.partial(solution, kind=kind, p=p)
            return [door(exact, n=n, **mesh(factor), check=check)(X) for check in (False, True)]

        kind, p = random.integers(5, size=count), random.uniform(0.2, 3, count)
        raw, checked = jax.jit(jax.vmap(values))(kind, p, 2 ** random.uniform(-5, 5, count))
        exact = solution(X, kind[:, None], p[:, None], np)[0]
        errors.append(abs(raw - exact).max(-1) / abs(exact).max(-1))
        spoilt.append(np.isnan(checked).all(-1))
    # A kink in evolve's forcing can slip through.
    assert_shares(errors, spoilt, 0.95 if door is by_evolve else 0.98)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("mesh", "caught"), [(one_series, 0.98), (three_pieces, 0.96)])
def test_the_shares_of_eigensolve(mesh, caught):
    random, errors, spoilt, j = np.random.default_rng(0), [], [], np.arange(3)
    count = COUNT if mesh is one_series else COUNT // 2
    for n in SIZES:

        def levels(kind, p, factor, n=n):
            def potential(x):
                wells = -2 * p / x, p * p * x * x, -(p + 6) * (p + 7) / jnp.cosh(x) ** 2
                return sum((kind == i) * well for i, well in enumerate(wells))

            options = {"bc": jl.Dirichlet(0.0), "k": 3, "n": n, **mesh(2 * factor)}
            return [jl.eigensolve(potential, **options, check=c).values for c in (False, True)]

        kind, p = random.integers(3, size=count), random.uniform(0.5, 3, count)
        raw, checked = jax.jit(jax.vmap(levels))(kind, p, 2 ** random.uniform(-5, 5, count))
        p = p[:, None]
        each = -((p / (j + 1)) ** 2), p * (4 * j + 3), -((p + 5 - 2 * j) ** 2)
        errors.append(abs(raw / np.choose(kind[:, None], each) - 1))
        spoilt.append(np.isnan(checked))
    assert_shares(errors, spoilt, caught)


@pytest.mark.exhaustive
def test_the_shares_of_evolve_on_steps_that_may_be_too_long():
    def values(frequency):
        def wave(t, x):
            return jnp.exp(1j * frequency * t - jnp.sqrt(1j * frequency) * x).real

        options = {"gamma": 0.0, "bc": lambda t: jl.Dirichlet(wave(t, 0.0)), "steps": 4, "n": 32}
        options["beta"] = 2 * jnp.sqrt(frequency)
        found = [
            jl.evolve(lambda x: wave(0.0, x), 1.0, **options, check=c)(X) for c in (False, True)
        ]
        return *found, wave(1.0, X)

    raw, checked, exact = jax.jit(jax.vmap(values))(
        2 ** np.random.default_rng(0).uniform(1, 9, 600)
    )
    assert_shares([abs(raw - exact).max(-1) / abs(exact).max(-1)], [np.isnan(checked).all(-1)])


@pytest.mark.parametrize("door", [by_approximate, by_solve, by_transport, by_solve_bvp])
def test_only_the_member_that_misses_is_nan_in_value_and_gradient(door):
    def at_one(p):
        return door(lambda x: wave(x, p, jnp), n=32, beta=4.0)(1.0)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at_one)))(jnp.array([0.5, 9.0]))
    assert_allclose(values[0], np.cos(1) / np.e, rtol=1e-6)
    assert_allclose(slopes[0], -2 * np.sin(1) / np.e, rtol=1e-5)
    assert np.isnan([values[1], slopes[1]]).all()


def test_a_level_that_is_not_bound_is_nan():
    def levels(depth):
        well = {"bc": jl.Dirichlet(0.0), "k": 2, "n": 32, "beta": 6.0}
        return jl.eigensolve(lambda x: -depth / jnp.cosh(x) ** 2, **well).values

    assert_allclose(jax.jit(levels)(6.0), [-1, np.nan], rtol=1e-6)


def test_a_source_past_the_reach_and_a_failed_iteration_are_nan():
    def at_one(centre, strength):
        def equation(x, u):
            return u[0] - u[2] - strength * u[0] ** 2 - jnp.exp(-((x - centre) ** 2))

        return jl.solve_bvp(equation, jl.Dirichlet(1.0), n=32, beta=6.0)(1.0)

    values = jax.jit(jax.vmap(at_one))(jnp.array([-30.0, 40.0, -30.0]), jnp.array([0, 0, 9.0]))
    assert_allclose(values, [1 / np.e, np.nan, np.nan], rtol=1e-8)


def test_a_source_past_the_reach_of_a_transport_is_nan_in_its_own_member():
    def at_one(centres):
        def f(x):
            return jnp.exp(-((x - centres[:, None]) ** 2))

        operator = jl.Transport(reaction=1.0)
        return jl.solve(f, operator=operator, bc=jl.Dirichlet(1.0), n=32, beta=6.0)(1.0)

    assert_allclose(jax.jit(at_one)(jnp.array([-30.0, 40.0])), [1 / np.e, np.nan], rtol=1e-8)


@pytest.mark.parametrize("operator", [{"gamma": 1.0}, {"operator": jl.Transport(reaction=1.0)}])
def test_a_member_that_is_rounding_or_below_atol_is_spared(operator):
    def at_one(sizes, atol):
        def f(x):
            return sizes[:, None] * jnp.exp(-x) * jnp.cos(jnp.array([[0], [30], [30]]) * x)

        return jl.solve(f, **operator, bc=jl.Dirichlet(0.0), n=32, beta=4.0, atol=atol)(1.0)

    run, sizes = jax.jit(at_one, static_argnums=1), jnp.array([1, 1e-16, 1e-8])
    assert np.isnan(run(sizes, 0.0)).tolist() == [False, False, True]
    assert_allclose(run(sizes, 1e-6), [0.5 / np.e, 0, 0], atol=1e-8)


def test_a_piece_or_a_side_of_the_whole_line_that_is_not_resolved_is_nan():
    def at_zero(width):
        def f(x):
            return jnp.exp(-(((x + 1) / width) ** 2))

        return jl.solve(f, gamma=1.0, start=-np.inf, n=24, beta=12.0, breakpoints=[2.0])(0.0)

    exact = np.sqrt(np.pi) / 4 * (np.exp(-0.75) * erfc(-0.5) + erfcx(1.5) / np.e)
    assert_allclose(jax.jit(jax.vmap(at_zero))(jnp.array([1, 0.01])), [exact, np.nan], rtol=1e-6)


def test_a_piece_that_holds_f_exactly_with_all_its_terms_is_spared():
    def at_half(a):
        return jl.approximate(lambda x: a * x**3 * (x < 1), n=4, beta=1.0, breakpoints=[1.0])(0.5)

    assert_allclose(jax.jit(at_half)(8.0), 1, rtol=1e-13)
