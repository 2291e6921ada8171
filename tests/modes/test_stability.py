"""Sweeps that nobody watches: no mode is skipped, and a guess keeps to its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import newton

import jaxlag as jl
from benchmarks.stability import by_chebyshev
from tests.eigen.catalogue import FREE, WALL
from tests.flagging import flagged_if_missed
from tests.modes import wells
from tests.modes.catalogue import THIN_LAYER, orr_sommerfeld, schrodinger, sech2, well

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 200), marks=pytest.mark.exhaustive)], ids=len
)
def test_seeded_wells(seeds):
    whole = []
    for case in map(wells.draw, seeds):
        modes = flagged_if_missed(case.solve)
        good = np.asarray(modes.converged)
        assert_allclose(modes.values[good], case.values[good], rtol=1e-9, atol=1e-11)
        whole.append(good.all())
    assert np.mean(whole) >= 0.95


@pytest.mark.exhaustive
def test_the_wave_of_blasius_along_a_sweep():
    for reynolds in np.linspace(400, 1200, 12):
        equation = orr_sommerfeld(THIN_LAYER, 0.3037, reynolds)
        modes = jl.eigenmodes(equation, jl.Dirichlet(0, 0), order=4, near=0.38)
        assert_allclose(modes.values, by_chebyshev(0.3037, reynolds), rtol=1e-9)


@pytest.mark.parametrize("which", ["LR", "near"])
def test_the_pulse_of_gray_and_scott(which):
    def rates(u, bend):
        reaction = u[0] * u[1] ** 2
        return jnp.stack(
            [bend[0] - reaction + 0.01 * (1 - u[0]), 0.01 * bend[1] + reaction - 0.13 * u[1]]
        )

    def guess(x):
        return [1 - 0.85 * jnp.exp(-0.1 * jnp.sqrt(x * x + 0.2)), 1.3 * sech2(1.8 * x)]

    def disturbed(x, u, lam):
        state = pulse(x) + 0j
        return jax.jvp(rates, (state, state), (u[0], u[2]))[1] - lam * u[0]

    pulse = jl.solve_bvp(
        lambda x, u: rates(u[0], u[2]), FREE, order=(2, 2), far_field=[1, 0], guess=guess
    )
    modes = jl.eigenmodes(disturbed, FREE, order=(2, 2), k=2, which=which)
    assert_allclose(modes.values, -0.037602 + np.array([0.090052j, -0.090052j]), atol=1e-6)


@pytest.mark.exhaustive
def test_the_pulse_of_fitzhugh_and_nagumo_can_slide():
    def rates(u, speed):
        own = u[0, 0] * (1 - u[0, 0]) * (u[0, 0] - 0.1) - u[0, 1]
        return jnp.stack([u[2, 0] + own, 0.003 * (u[0, 0] - 2 * u[0, 1])]) + speed * u[1]

    def guess(x):
        front, back = jax.nn.sigmoid(-x / 2**0.5), jax.nn.sigmoid((x + 24) / 2**0.5)
        slow = 0.12 * front * jnp.minimum(jnp.abs(x) / 24, jnp.exp((x + 24) / 30))
        return [front * back - 2 * slow, slow]

    def disturbed(x, u, lam):
        state = jnp.zeros_like(u).at[0].set(pulse(x))
        return jax.jvp(lambda u: rates(u, pulse.parameters), (state,), (u,))[1] - lam * u[0]

    line = {"order": (2, 1), "start": -np.inf}
    pulse = jl.solve_bvp(
        lambda x, u, c: rates(u, c), lambda u, c: u[0, 0] - 0.5, guess=guess, parameters=0.5, **line
    )
    assert abs(jl.eigenmodes(disturbed, **line).values[0]) < 1e-9


def trap(depth, **options):
    return jl.eigenmodes(schrodinger(well(depth)), start=-np.inf, **options)


def test_a_guess_keeps_its_modes_in_their_order_through_a_crossing():
    def split(shift, **options):
        def equation(x, u, lam):
            return -u[2] + (x * x - lam + jnp.array([shift, 0.0])) * u[0]

        return jl.eigenmodes(equation, WALL, order=(2, 2), **options)

    assert_allclose(split(1.0, guess=split(-1.0, k=2)).values, [4, 3], rtol=1e-10)


@pytest.mark.thorough
def test_a_guess_under_vmap_and_scan_needs_no_sizes_and_no_dense_eigenproblem():
    first, depths = trap(3.0, k=2, near=-10.0), np.array([2.9, 3.1, 3.3])
    exact = -((depths[:, None] - np.arange(2)) ** 2)
    together = jax.jit(jax.vmap(lambda depth: trap(depth, guess=first).values))
    assert_allclose(together(depths), exact, rtol=1e-9)
    assert " eig[" not in str(together.trace(depths).jaxpr)

    def step(modes, depth):
        modes = trap(depth, guess=modes)
        return modes, modes.values

    assert_allclose(jax.lax.scan(step, first, depths)[1], exact, rtol=1e-9)


def test_a_guess_follows_a_delay():
    def delayed(delay, **options):
        def equation(x, u, lam):
            return u[2] - (x * x + lam + (jnp.exp(-delay * lam) if delay else 1)) * u[0]

        return jl.eigenmodes(equation, FREE, **options)

    exact = newton(lambda lam: lam + 1 + np.exp(-0.2 * lam), -2.0)
    assert_allclose(delayed(0.2, guess=delayed(0)).values, exact, rtol=1e-10)


def test_a_mode_that_has_gone_is_nan():
    first = trap(2.5, k=2, near=-10.0)
    with pytest.warns(jl.AccuracyWarning, match="could not be followed"):
        assert np.isnan(trap(0.8, guess=first).values[1])
    assert np.isnan(jax.jit(lambda depth: trap(depth, guess=first).values)(0.8)[1])


def test_a_guess_of_another_kind_is_refused():
    first = trap(2.5, k=2)
    with pytest.raises(ValueError, match="another domain"):
        jl.eigenmodes(schrodinger(jnp.square), WALL, guess=first)
    with pytest.raises(ValueError, match="k=3, but guess has 2"):
        trap(2.5, k=3, guess=first)
