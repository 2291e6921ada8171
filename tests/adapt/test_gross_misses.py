"""An answer with no safe digit is NaN, and a bad or a faint member costs the others nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import iv

import jaxlag as jl

pytestmark = pytest.mark.slow

WALL, SEALED = jl.Dirichlet(0.0), jl.Neumann(0.0)

DOORS = {
    "solve": lambda f, **options: jl.solve(f, gamma=1.0, bc=WALL, **options),
    "Transport": lambda f, **options: jl.solve(
        f, operator=jl.Transport(reaction=1.0), bc=WALL, **options
    ),
    "approximate": jl.approximate,
    "solve_bvp": lambda f, **options: jl.solve_bvp(
        lambda x, u: u[0] - u[2] - f(x), WALL, **options
    ),
    "evolve": lambda f, **options: jl.evolve(f, 1e-3, gamma=0.0, bc=WALL, **options),
}


def wave(x):
    return jnp.exp(-x) * jnp.sin(9 * x)


@pytest.mark.parametrize("door", DOORS)
def test_a_gross_miss_is_nan_unless_unchecked(door):
    with pytest.warns(jl.AccuracyWarning, match="NaN stands for the answer unless check=False"):
        u = DOORS[door](wave, n=6, beta=2.0)
    with pytest.warns(jl.AccuracyWarning, match="missed tol"):
        raw = DOORS[door](wave, n=6, beta=2.0, check=False)
    assert np.isnan([u(0.0), u(1.0), u.derivative()(1.0), u.integral()]).all()
    assert np.isfinite(raw(1.0))
    assert u.error == raw.error > 0.1


@pytest.mark.parametrize("door", DOORS)
def test_a_miss_with_safe_digits_keeps_them(door):
    with pytest.warns(jl.AccuracyWarning, match="missed tol"):
        u = DOORS[door](lambda x: x * jnp.exp(-x), n=16, beta=1.0)
    assert u.error < 0.1
    assert np.isfinite(u(1.0))


@pytest.mark.parametrize(
    "door",
    [
        lambda **options: jl.eigensolve(lambda x: -6 / jnp.cosh(x) ** 2, bc=WALL, **options),
        lambda **options: jl.eigenmodes(
            lambda x, u, lam: -u[2] - (6 / jnp.cosh(x) ** 2 + lam) * u[0], WALL, near=-1, **options
        ),
    ],
    ids=["eigensolve", "eigenmodes"],
)
def test_a_level_that_does_not_exist_is_nan(door):
    with pytest.warns(jl.AccuracyWarning):
        states = door(k=2)
    assert_allclose(states.values, [-1, np.nan])
    assert np.isnan(states.functions(1.0)).tolist() == [False, True]
    with pytest.warns(jl.AccuracyWarning):
        assert np.isfinite(door(k=2, check=False).values).all()


def test_only_the_bad_member_has_a_nan_gradient():
    def readings(a):
        def f(x):
            return a * jnp.stack([jnp.exp(-x), wave(x)])

        return DOORS["solve"](f, n=6, beta=2.0)(1.0)

    with pytest.warns(jl.AccuracyWarning):
        forward, reverse = jax.jacfwd(readings)(1.0), jax.jacrev(readings)(1.0)
    assert_allclose([forward, reverse], [[np.exp(-1) / 2, np.nan]] * 2)


@pytest.mark.parametrize("door", ["solve", pytest.param("Transport", marks=pytest.mark.exhaustive)])
def test_a_hopeless_member_costs_the_others_nothing(door):
    with pytest.warns(jl.AccuracyWarning, match="1 of 3 members"):
        u = DOORS[door](lambda x: np.stack([np.exp(-x), np.exp(-2 * x), np.sin(x * x) / (1 + x)]))
    assert u.converged.tolist() == [True, True, False]
    assert_allclose(u(1.0)[:2], [np.exp(-1) / 2, (np.exp(-1) - np.exp(-2)) / 3], rtol=1e-10)


@pytest.mark.parametrize("door", DOORS)
def test_atol_passes_a_member_that_is_too_faint_to_matter(door):
    u = DOORS[door](lambda x: 1e-12 * wave(x), n=6, beta=2.0, atol=1e-9)
    assert u.converged
    assert abs(u(1.0)) < 1e-9
    with pytest.warns(jl.AccuracyWarning):
        assert not DOORS[door](wave, n=6, beta=2.0, atol=1e-9).converged


@pytest.mark.parametrize("atol", [-1.0, np.nan, "tight"])
def test_a_bad_atol(atol):
    with pytest.raises((TypeError, ValueError), match="atol"):
        DOORS["solve"](wave, atol=atol)


def test_fourier_modes_that_are_mostly_rounding():
    y, k = 2 * np.pi * np.arange(32)[:, None] / 32, np.arange(17)

    def modes(values):
        return np.fft.rfft(values, axis=0) / 32

    def f(x):
        return modes(np.exp(np.cos(y) - x * x) * (3 - 4 * x * x - np.sin(y) ** 2 + np.cos(y)))

    u = jl.solve(f, gamma=1.0 + k * k, bc=jl.Dirichlet(modes(np.exp(np.cos(y)))[:, 0]))
    assert u.converged.all()
    assert_allclose(u(1.0), iv(k, 1) / np.e, rtol=0, atol=1e-12)


def test_a_member_that_is_small_but_smooth_keeps_its_own_digits():
    u = jl.approximate(lambda x: np.stack([np.exp(-x), 1e-30 * np.exp(-x) * np.cos(5 * x)]))
    assert_allclose(u(1.0)[1], 1e-30 * np.exp(-1) * np.cos(5), rtol=1e-9)


@pytest.mark.parametrize("count", [12, pytest.param(16, marks=pytest.mark.exhaustive)])
def test_legendre_modes_outside_a_sphere(count):
    """The equation is Δψ = sinh ψ, which differences of the summed modes check."""
    (mu, weights), degree = np.polynomial.legendre.leggauss(2 * count), np.arange(count)
    table = np.polynomial.legendre.legvander(mu, count - 1)
    analysis = (table * weights[:, None] * (degree + 0.5)).T

    def equation(r, u):
        laplacian = u[2] + 2 * u[1] / r - degree * (degree + 1) * u[0] / r**2
        return laplacian - analysis @ jnp.sinh(table @ u[0])

    wall = jl.Dirichlet(np.pad([1, 0.5], (0, count - 2)))
    u = jl.solve_bvp(equation, wall, order=(2,) * count, start=1.0)
    assert u.converged.all()

    def psi(point):
        r = np.linalg.norm(point)
        return np.polynomial.legendre.legval(point[2] / r, np.asarray(u(r)))

    point, h = np.array([1.0, 0.3, 0.8]), 1e-3
    around = sum(psi(point + step) + psi(point - step) for step in h * np.eye(3))
    assert_allclose((around - 6 * psi(point)) / h**2, np.sinh(psi(point)), rtol=1e-5)
