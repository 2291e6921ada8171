"""Films, boxes and humps that are too narrow for any sampling to find."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl

ZERO, ONE = jl.Dirichlet(0.0), jl.Dirichlet(1.0)
PLAIN = jl.Transport(reaction=1.0)


def exactly(function, x):
    with mpmath.workdps(40):
        return np.array([float(function(mpmath.mpf(point))) for point in x])


def under_film(a, b, diffusion):
    """−(d u′)′ + u = 0 with u(0) = 1, by transfer matrices from the far side."""

    def unscaled(x):
        if x >= b:
            return mpmath.exp(b - x)
        root = mpmath.sqrt(diffusion)
        phase = (mpmath.mpf(b) - max(x, a)) / root
        u = mpmath.cosh(phase) + mpmath.sinh(phase) / root
        flux = root * mpmath.sinh(phase) + mpmath.cosh(phase)
        return u if x >= a else u * mpmath.cosh(a - x) + flux * mpmath.sinh(a - x)

    return lambda x: unscaled(x) / unscaled(0 * x)


def under_box(a, b):
    """−u″ + u = 1 on (a, b), with u(0) = 0."""

    def u(x):
        middle = min(max(x, a), b)
        before, after = mpmath.cosh(middle) - mpmath.cosh(a), mpmath.exp(-middle) - mpmath.exp(-b)
        return mpmath.exp(-x) * before + mpmath.sinh(x) * after

    return u


def under_hump(centre, width):
    """−u″ + u = e^(−((x − centre) / width)²), with u(0) = 0."""

    def free(x):
        sides = (
            mpmath.exp(width**2 / 4 - d) * mpmath.erfc(width / 2 - d / width)
            for d in (x - centre, centre - x)
        )
        return width * mpmath.sqrt(mpmath.pi) / 4 * sum(sides)

    return lambda x: free(x) - free(0 * x) * mpmath.exp(-x)


def inside(xp, a, b):
    return lambda x: xp.where((x > a) & (x < b), 1.0, 0.0)


def hump(xp, centre, width):
    return lambda x: xp.exp(-(((x - centre) / width) ** 2))


def film(xp, a, b, diffusion):
    return jl.Transport(diffusion=lambda x: xp.where((x > a) & (x < b), diffusion, 1), reaction=1)


def assert_right(u, exact, a, b, tol=1e-10):
    x = np.array([0, a / 2, a, (2 * a + b) / 3, b, b + 1, b + 5])
    expected = exactly(exact, x)
    assert u.converged
    assert abs(u(x) - expected).max() <= tol * abs(expected).max()


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_thin_film(xp):
    u = jl.solve(0.0, operator=film(xp, 1, 1.002, 1e-4), bc=ONE)
    assert_right(u, under_film(1, 1.002, 1e-4), 1, 1.002)
    assert_allclose(u(2.0), 0.010892, atol=5e-7)


@pytest.mark.parametrize(
    "f",
    [
        inside(np, 300, 301),
        inside(jnp, 300, 301),
        lambda x: jnp.abs(x - 300.5) < 0.5,
        lambda x: np.heaviside(x - 300, 0) - np.heaviside(x - 301, 0),
        lambda x: np.piecewise(x, [(x > 300) & (x < 301)], [1, 0]),
        lambda x: np.digitize(x, [300, 301]) == 1,
        lambda x: jnp.array([0, 1, 0])[jnp.searchsorted(jnp.array([300, 301]), x)],
        lambda x: jax.jit(lambda p, x: (x > p[0]) & (x < p[1]))(jnp.array([300.0, 301.0]), x),
        jax.vmap(lambda x: jax.lax.cond((x - 300.5) ** 2 < 0.25, lambda: 1.0, lambda: 0.0)),
        lambda x: 1.0 if 300 < x < 301 else 0.0,
    ],
)
def test_a_far_box_however_it_is_written(f):
    u = jl.solve(f, gamma=1.0, bc=ZERO)
    assert u.converged
    assert_allclose(u(300.5), 1 - math.exp(-0.5), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(102))
def test_seeded_films_boxes_and_humps(seed):
    random, xp = np.random.default_rng(seed), (np, jnp)[seed % 2]
    a = 10 ** random.uniform(-1, 1 if seed % 3 == 0 else 2.5)
    width = a * 10 ** random.uniform(-6, -2)
    b = a + width
    if seed % 3 == 0:
        u, exact = jl.solve(0.0, operator=film(xp, a, b, width), bc=ONE), under_film(a, b, width)
    elif seed % 3 == 1:
        u, exact = jl.solve(inside(xp, a, b), gamma=1.0, bc=ZERO), under_box(a, b)
    else:
        u, exact = jl.solve(hump(xp, a, width), gamma=1.0, bc=ZERO), under_hump(a, width)
    assert_right(u, exact, a, b)


@pytest.mark.parametrize(
    "solve",
    [
        lambda f: jl.solve(f, operator=PLAIN, bc=ZERO),
        lambda f: jl.solve_bvp(lambda x, u: u[0] - u[2] - f(x), ZERO),
    ],
)
def test_collocation_sees_them_too(solve):
    assert_right(solve(inside(jnp, 17.3, 17.3002)), under_box(17.3, 17.3002), 17.3, 17.3002)
    assert_right(solve(hump(jnp, 17.3, 2e-4)), under_hump(17.3, 2e-4), 17.3, 17.3002)


def test_a_narrow_well_binds_a_state():
    a, b, depth = 7.0, 7.001, 600.0

    def mismatch(kappa):
        wave = mpmath.sqrt(depth - kappa**2)
        ends = mpmath.atan(kappa / wave) + mpmath.atan(kappa / mpmath.tanh(kappa * a) / wave)
        return wave * (mpmath.mpf(b) - a) - ends

    states = jl.eigensolve(lambda x: -depth * inside(np, a, b)(x), bc=ZERO)
    assert states.converged.all()
    assert_allclose(states.values, -(float(mpmath.findroot(mismatch, 0.3)) ** 2), rtol=1e-10)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda xp, s: xp.maximum(0, 1 - abs(s)), 1),
        (lambda xp, s: xp.clip(1 - s * s, 0, None) ** 8, 65536 / 109395),
        (lambda xp, s: xp.exp(-abs(s)), 2),
        (lambda xp, s: 1 / xp.cosh(s), np.pi),
        (lambda xp, s: (1 + s * s) ** -2, np.pi / 2),
        (lambda xp, s: xp.tanh(s + 3) - xp.tanh(s - 3), 12),
        (lambda xp, s: (3 - 2 * s * s) * xp.exp(-s * s), 2 * np.pi**0.5),
    ],
)
def test_a_narrow_shape_on_a_background_adds_its_area(xp, shape, area):
    u = jl.approximate(lambda x: xp.exp(-x) + shape(xp, (x - 3.3) / 1e-4))
    assert u.converged
    assert_allclose(u.integral(), 1 + 1e-4 * area, rtol=1e-10)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_hat_from_a_table(xp):
    table = xp.array([5, 5.001, 5.002]), xp.array([0.0, 1.0, 0.0])
    assert_allclose(jl.approximate(lambda x: xp.interp(x, *table)).integral(), 1e-3, rtol=1e-10)


def test_either_side_of_the_whole_line_and_a_moved_wall():
    f = hump(np, -40.0, 1e-3)
    for start in (-np.inf, -50.0):
        assert_allclose(jl.approximate(f, start=start).integral(), 1e-3 * np.pi**0.5, rtol=1e-10)


def test_each_member_of_a_batch_has_its_own():
    a = np.array([[2.0], [30.0], [400.0]])
    u = jl.approximate(inside(jnp, a, a + 2.0**-12))
    assert_allclose(u.integral(), 2.0**-12, rtol=1e-10)


def test_float32():
    with jax.enable_x64(False):
        u = jl.solve(inside(jnp, 300, 300.25), gamma=1.0, bc=ZERO)
        assert u.converged
        assert_allclose(u(300.125), 1 - math.exp(-0.125), rtol=1e-5)


def test_a_square_wave_does_not_hide_a_box():
    def f(x):
        return np.sign(np.sin(x)) * np.exp(-x) + inside(np, 300, 300.25)(x)

    assert_allclose(jl.approximate(f).integral(), 0.25 + np.tanh(np.pi / 2), rtol=1e-9)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (x - 1) * (x - 1.01) * np.exp(-x),
        lambda x: jnp.logaddexp(0, 3 - x),
        lambda x: np.exp(-((x - np.linspace(2, 4, 32)[:, None]) ** 2)),
        lambda x: np.exp(-np.minimum(x, 600)) * (x < 700),
        lambda x: np.sin(x - 1) / (x - 1) * np.exp(-x),
    ],
)
def test_a_crossing_at_which_nothing_happens_makes_no_piece(f):
    u = jl.solve(f, gamma=1.0, bc=ZERO)
    assert u.converged.all()
    assert not len(u.breakpoints)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_gradient_in_the_depth_of_a_film():
    def u(a):
        return jl.solve(0.0, operator=film(jnp, a, 1.002, 1e-4), bc=ONE)(2.0)

    expected = mpmath.diff(lambda a: under_film(a, 1.002, 1e-4)(mpmath.mpf(2)), 1)
    assert_allclose(jax.grad(u)(1.0), float(expected), rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.slow
def test_the_gradient_in_the_place_of_a_box():
    def u(a):
        return jl.solve(inside(jnp, a, a + 1e-3), gamma=1.0, bc=ZERO)(302.0)

    assert_allclose(jax.grad(u)(300.0), math.exp(-2) * math.expm1(1e-3) / 2, rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 1.0, "bc": ONE, "n": 32},
        {"operator": jl.Elliptic(4.0, 0.0, 1.0), "bc": jl.Dirichlet(1.0, 0.0)},
    ],
)
def test_a_solve_that_may_not_add_pieces_warns(options):
    with pytest.warns(jl.AccuracyWarning, match=r"narrow feature near \|x\|=300"):
        jl.solve(inside(np, 300, 300.001), **options)


def test_a_clamp_at_a_singular_wall_does_not_cost_the_slope_there():
    def thomas_fermi(x, u):
        return u[2] - abs(u[0]) ** 1.5 / jnp.sqrt(jnp.maximum(x, 1e-14))

    # The clamp itself moves the slope by 1e-7.
    assert_allclose(jl.solve_bvp(thomas_fermi, ONE).derivative()(0.0), -1.588071023, atol=3e-7)


@pytest.mark.parametrize("xp", [np, jnp])
def test_each_member_of_a_large_batch_may_have_a_box_of_its_own(xp):
    starts = np.linspace(1, 3, 100)
    u = jl.solve(inside(xp, starts[:, None], starts[:, None] + 1e-4), gamma=1.0, bc=ZERO)
    assert u.converged.all()
    assert_allclose(u(4.0), np.exp(-4) * (np.cosh(starts + 1e-4) - np.cosh(starts)), rtol=1e-9)


@pytest.mark.parametrize("phase", [lambda x: x % 1, lambda x: x - np.floor(x)])
def test_a_train_of_pulses(phase):
    def f(x):
        return np.exp(-x) + np.where((phase(x) < 1e-5) & (x > 0.5) & (x < 99.5), 1e5, 0)

    u = jl.solve(f, gamma=1.0, bc=jl.Neumann(0.0), tol=1e-8)
    assert_allclose(u(0.0), 0.5 - 1e5 * math.expm1(-1e-5) / math.expm1(1), rtol=1e-8)


def test_more_boxes_than_a_mesh_can_hold_are_nan(monkeypatch):
    monkeypatch.setattr("jaxlag._solve.uniform.WORK", 100 * 80)
    starts = np.linspace(1, 3, 100)[:, None]
    with pytest.warns(jl.AccuracyWarning) as caught:
        u = jl.solve(inside(np, starts, starts + 1e-6), gamma=1.0, bc=ONE)
    assert "solve fewer members at a time" in str(caught[0].message)
    assert not u.converged.any()
    assert np.isnan(u(4.0)).all()


def test_the_jumps_of_different_members_make_no_narrow_feature():
    ends = np.linspace(1, 1.01, 300)
    beam = {"operator": jl.Elliptic(4.0, 0.0, 1.0), "bc": jl.Dirichlet(1.0, 0.0), "tol": 1e-2}
    assert jl.solve(lambda x: 0.1 * (x < ends[:, None]), **beam).converged.all()


def test_a_narrow_load_on_a_beam_is_nan_unless_it_is_not_checked():
    beam = {"operator": jl.Elliptic(4.0, 0.0, 1.0), "bc": jl.Dirichlet(1.0, -1.0)}
    with pytest.warns(jl.AccuracyWarning, match="NaN unless check=False: use jl.solve_bvp"):
        u, raw = (jl.solve(inside(np, 3, 3.000001), **beam, check=c) for c in (True, False))
    assert np.isnan(u(1.0))
    assert not raw.converged
    assert_allclose(raw(1.0), np.exp(-1) * np.cos(1), rtol=1e-5)


def test_a_load_that_is_too_light_to_matter_keeps_the_answer():
    def f(x):
        return 5 * np.exp(-x) + 1e-9 * (abs(x - 5) < 1e-3)

    beam = {"operator": jl.Elliptic(4.0, 0.0, 1.0), "bc": jl.Dirichlet(1.0, -1.0)}
    with pytest.warns(jl.AccuracyWarning, match="near .x.=4.999, which adds"):
        u = jl.solve(f, **beam, tol=1e-4)
    assert u.converged
    assert_allclose(u(1.0), np.exp(-1), rtol=1e-4)


@pytest.mark.parametrize("edge", [2.9, 3.01, 3.1])
def test_a_breakpoint_near_a_pulse_does_not_hide_it(edge):
    def f(x):
        return np.exp(-x) + np.where(abs(x - 3) < 1e-5, 1e5, 0)

    with pytest.warns(jl.AccuracyWarning) as caught:
        jl.solve(f, gamma=1.0, bc=ZERO, n=32, breakpoints=[edge])
    assert "narrow feature near |x|=2.99999" in str(caught[0].message)


def test_a_first_member_with_no_pulse_does_not_hide_those_of_the_others():
    starts, heights = np.linspace(2, 6, 100), 1e4 * (np.arange(100) > 0)
    boxes = inside(np, starts[:, None], starts[:, None] + 1e-4)
    u = jl.solve(lambda x: heights[:, None] * boxes(x), gamma=1.0, bc=ZERO, tol=1e-8)
    exact = -heights * np.sinh(1) * np.exp(-starts) * np.expm1(-1e-4)
    assert_allclose(u(1.0), exact, rtol=1e-7)


def test_a_train_of_pulses_that_begins_late():
    def f(x):
        return np.exp(-x) + np.where((x % 1 < 1e-5) & (x > 2.5) & (x < 10.5), 1e5, 0)

    u = jl.solve(f, gamma=1.0, bc=jl.Neumann(0.0), tol=1e-8)
    pulses = -1e5 * math.expm1(-1e-5) * np.exp(-np.arange(3, 11)).sum()
    assert_allclose(u(0.0), 0.5 + pulses, rtol=1e-8)
