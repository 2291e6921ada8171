import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxlag as jl
from tests.eigen.catalogue import FREE, WALL, square_well_level
from tests.flagging import flagged_if_missed
from tests.modes.catalogue import CASES, LAYER, Case, blasius, orr_sommerfeld, schrodinger, sech2

pytestmark = pytest.mark.slow


def errors(case, modes):
    exact = np.asarray(case.values)
    return abs(modes.values - exact) / np.where(exact == 0, 1, np.maximum(abs(exact), 1e-2))


@pytest.mark.parametrize("name", CASES)
def test_modes_with_nothing_given(name):
    modes = (case := CASES[name]).solve()
    assert modes.converged.all()
    assert (errors(case, modes) <= np.maximum(modes.error, 10.0**-case.digits)).all()


@pytest.mark.parametrize("name", ["levels near 100", "weakly bound", "Orr-Sommerfeld"])
def test_a_loose_tolerance_is_honoured(name):
    assert errors(CASES[name], CASES[name].solve(tol=1e-2)).max() < 1e-2


def test_modes_are_normalized_and_their_sizes_are_accepted():
    case, x, root = CASES["complex oscillator"], np.linspace(-7, 7, 29), 1j**0.5
    modes = pickle.loads(pickle.dumps(case.solve(k=1)))
    u = modes.functions[0]
    assert u.converged
    assert_allclose(u(x), (root.real / np.pi) ** 0.25 * np.exp(-root * x**2 / 2), atol=1e-10)
    again = case.solve(k=1, n=modes.n, beta=modes.beta)
    assert again.n == modes.n
    assert_allclose(again.functions(x)[0], u(x), atol=1e-10)


def test_a_system_has_a_batch_of_modes_and_fields():
    u = CASES["a conjugate pair"].solve().functions(1.0)
    assert_allclose(u[:, 1] / u[:, 0], [2j, -2j, 2j], rtol=1e-10)
    u = CASES["a double eigenvalue"].solve(k=2).functions(1.0)
    assert abs(np.linalg.det(u)) > 0.1


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-1.2, 1.2))
def test_eigenvalues_follow_a_complex_change_of_scale(exponent, angle):
    w = jnp.asarray(10.0**exponent * np.exp(0.5j * angle))
    modes = jl.eigenmodes(schrodinger(lambda x: (w * x) ** 2), WALL, k=2)
    assert_allclose(modes.values / w, [3, 7], rtol=1e-10)


@pytest.mark.parametrize(
    ("equation", "bc", "values"),
    [
        (schrodinger(lambda x: -12 * sech2(x)), WALL, [-4]),
        (schrodinger(lambda x: 1j * sech2(x) / 10), WALL, []),
        (lambda x, u, lam: u[2] + 3 * u[1] - lam * u[0], WALL, []),
        (lambda x, u, lam: u[2] - 3 * u[1] - lam * u[0], WALL, []),
    ],
)
@pytest.mark.exhaustive
def test_what_is_not_discrete_is_never_converged(equation, bc, values):
    with pytest.warns(jl.AccuracyWarning, match=f"Only {len(values)} of the k=2"):
        modes = jl.eigenmodes(equation, bc, k=2)
    assert modes.converged.sum() == len(values)
    assert_allclose(modes.values[: len(values)], values, rtol=1e-10)


@pytest.mark.parametrize("bc", [lambda u: [], jl.Dirichlet(0, 0)])
def test_the_wrong_number_of_conditions_is_flagged(bc):
    with pytest.warns(jl.AccuracyWarning, match="condition"):
        assert not jl.eigenmodes(schrodinger(jnp.square), bc).converged.any()


@pytest.mark.parametrize("tol", [5e-2, 1e-3])
@pytest.mark.exhaustive
def test_a_critical_wall_is_right_or_flagged(tol):
    """Its error falls only like the logarithm of the first node."""
    case = Case(schrodinger(lambda r: r**2 - 0.25 / r**2), [2], WALL)
    modes = flagged_if_missed(case.solve, tol=tol)
    assert (errors(case, modes) <= tol)[modes.converged].all()


def test_no_discrete_eigenvalue_gives_nan_and_names_a_near_in_the_continuum():
    with pytest.warns(jl.AccuracyWarning, match="near=2 lies in the continuous.*Only 0 of"):
        assert np.isnan(jl.eigenmodes(schrodinger(sech2), WALL, near=2.0).values).all()


def test_the_plot_shows_the_eigenvalues_beside_the_continuum():
    modes = pickle.loads(pickle.dumps(CASES["a pulse"].solve()))
    dots, *curves = modes.plot(ax=Figure().subplots()).lines
    assert_allclose(dots.get_xdata(), [1.25, 0, -0.75], atol=1e-9)
    assert_allclose(np.nanmax([curve.get_xdata() for curve in curves]), -1, atol=1e-6)


def test_no_eigenvalue_is_closest_to_a_point_where_they_gather():
    with pytest.warns(jl.AccuracyWarning):
        assert not jl.eigenmodes(schrodinger(lambda r: -2 / r), WALL).converged.any()


def test_a_formula_that_is_no_number_is_named():
    equation = schrodinger(lambda x: x**2 + jnp.where(abs(x - 1) < 0.01, np.nan, 0))
    with pytest.warns(jl.AccuracyWarning, match=r"not a number at \|x\|=0.99"):
        jl.eigenmodes(equation, WALL, n=48)


def rotated(angle, power=1, bc=WALL, **sizes):
    """λ = 3 e^(i angle/2)."""

    def equation(x, u, lam):
        return (
            -u[2] + (jnp.exp(1j * angle) * x**2 - lam) * u[0] + jnp.where(power > 1, u[0] ** 2, 0)
        )

    return jl.eigenmodes(equation, bc, **sizes)


@pytest.mark.thorough
def test_under_vmap_each_member_is_judged_alone():
    def member(angle, power, value):
        return rotated(angle, power, jl.Dirichlet(value), n=48)

    modes = jax.jit(jax.vmap(member))(*np.array([[0, 1, 1, 1], [1, 1, 2, 1], [0, 0, 0, 1.0]]))
    assert modes.converged[:, 0].tolist() == [True, True, False, False]
    assert_allclose(modes.values[:, 0], [3, 3 * np.exp(0.5j), np.nan, np.nan], rtol=1e-10)
    assert modes.functions(np.ones(3)).shape == (4, 1, 3)


def test_gradients_under_jit():
    def parts(angle):
        modes = rotated(angle, n=72, beta=16.0)
        return modes.values[0].imag, jnp.log(modes.functions[0](2.0) / modes.functions[0](1.0)).real

    slopes = jax.jit(jax.jacrev(parts))(1.0)
    assert_allclose(slopes, [1.5 * np.cos(0.5), 0.75 * np.sin(0.5)], rtol=1e-9)


def test_plain_second_derivatives_at_the_wall_and_through_overflow():
    def value(mu):  # −μ², whatever V does past the overflow
        equation = schrodinger(lambda x: (mu + 0.01) ** 4 / jnp.cosh(x) ** 2)
        return jl.eigenmodes(equation, jl.Robin(mu, 0), near=-1.0).values[0].real

    assert_allclose(jax.grad(jax.grad(value))(-0.01), -2, rtol=1e-8)


@pytest.mark.exhaustive
def test_gradient_under_a_bump_of_height_zero():
    def bump(x, width):
        return jnp.exp(-(((x - 1) / width) ** 2))

    def value(a, width):
        return jl.eigenmodes(schrodinger(lambda x: x**2 + a * bump(x, width)), FREE).values[0].real

    def exact(width):
        ends = max(1 - 8 * width, 0), 1 + 8 * width
        return quad(lambda x: bump(x, width) * 2 * np.exp(-x * x) / np.pi**0.5, *ends)[0]

    for width in 0.2, 0.003:
        assert_allclose(jax.grad(value)(0.0, width), exact(width), rtol=1e-8)


@pytest.mark.thorough
def test_gradient_in_the_place_of_a_jump():
    """A square well of the depth 10/w² and the width w has its level divided by w²."""

    def level(width, **sizes):
        equation = schrodinger(lambda x: -10 / width**2 * (x < width))
        return jl.eigenmodes(equation, WALL, near=-5.0, **sizes).values[0].real

    given = jax.jit(jax.grad(lambda w: level(w, n=24, beta=4.0, breakpoints=w)))
    assert_allclose([jax.grad(level)(1.0), given(1.0)], -2 * square_well_level(10), rtol=1e-8)


@pytest.mark.exhaustive
def test_gradient_through_a_base_flow():
    """Thinning the layer by a factor is the same as dividing α and R by it."""

    def growth(base, alpha=0.179, reynolds=580.0):
        equation = orr_sommerfeld(base, alpha, reynolds)
        return jl.eigenmodes(equation, jl.Dirichlet(0, 0), order=4, near=0.36).values[0].imag

    def scaled(factor):
        return growth(LAYER, *np.array([0.179, 580.0]) / factor)

    difference = (scaled(1 + 1e-5) - scaled(1 - 1e-5)) / 2e-5
    assert_allclose(jax.grad(lambda a: growth(blasius(a * a / 2)))(1.0), difference, rtol=1e-7)


@pytest.mark.usefixtures("float32")
def test_float32():
    modes = (case := CASES["a conjugate pair"]).solve()
    assert modes.values.dtype == modes.functions(1.0).dtype == np.complex64
    assert errors(case, modes).max() < 1e-5


OSCILLATOR = schrodinger(jnp.square)


@pytest.mark.parametrize(
    ("equation", "options", "error", "message"),
    [
        (lambda x, u, lam: u[2] + lam * u[0] + u[0] ** 3, {}, ValueError, "equation is not linear"),
        (lambda x, u, lam: u[2] + lam * u[0] + sech2(x), {}, ValueError, "equation is not linear"),
        (lambda x, u, lam: u[2] + lam * u[0].conj(), {}, ValueError, "equation is not linear"),
        (lambda x, u, lam: u[2] + lam**5 * u[0], {}, ValueError, "equation is not a polynomial"),
        (lambda x, u, lam: u[2] + u[0] / lam, {}, ValueError, "equation is not a polynomial"),
        (lambda x, u, lam: u[2] + lam.conj() * u[0], {}, ValueError, "a part of the eigenvalue"),
        (lambda x, u, lam: u[2] - u[0], {}, ValueError, "does not depend on the eigenvalue"),
        (lambda x, u, lam: u[4] - lam * u[0], {}, ValueError, "pass the true order"),
        (lambda x, u, lam: np.exp(x) * u[0], {}, TypeError, "jax.numpy"),
        (OSCILLATOR, {"bc": jl.Dirichlet(1.0)}, ValueError, "bc is not linear.* the value 0"),
        (OSCILLATOR, {"bc": lambda u, lam: u[1] + lam**0.5 * u[0]}, ValueError, "bc is not a poly"),
        (OSCILLATOR, {"bc": lambda u: u}, ValueError, "bc gives 3"),
        (OSCILLATOR, {"bc": None}, TypeError, "there is a wall"),
        (OSCILLATOR, {"start": -np.inf}, ValueError, "pass bc=None"),
        (OSCILLATOR, {"near": [1, 2]}, ValueError, "near has shape"),
        (OSCILLATOR, {"which": "SM"}, ValueError, "which='SM'"),
        (OSCILLATOR, {"guess": 3.0}, TypeError, "guess=3.0.* as near"),
        (OSCILLATOR, {"k": 101}, ValueError, "k=101"),
        (OSCILLATOR, {"k": 9, "n": 8}, ValueError, "n=8"),
        (OSCILLATOR, {"order": (2,) * 40}, ValueError, "40 series"),
        (None, {}, TypeError, "equation=None"),
    ],
)
def test_bad_input(equation, options, error, message):
    with pytest.raises(error, match=message):
        jl.eigenmodes(equation, **{"bc": WALL} | options)


@pytest.mark.exhaustive
@pytest.mark.parametrize("reynolds", [519.0602391481335, 519.06])
def test_the_edge_of_the_continuum_is_not_taken_for_a_wave(reynolds):
    """Blasius' critical point, with lengths in displacement thicknesses."""
    equation = orr_sommerfeld(blasius(1.7207876575205**2 / 2), 0.3037, reynolds)
    modes = jl.eigenmodes(equation, jl.Dirichlet(0.0, 0.0), order=4, near=0.38)
    assert_allclose(modes.values, [0.396620], atol=1e-6)


@pytest.mark.parametrize("n", [12, 16, 24, 32, 48])
def test_an_eigenvalue_converges_only_with_its_function(n):
    modes = flagged_if_missed(jl.eigenmodes, OSCILLATOR, WALL, n=n, beta=8.0, tol=1e-6, check=False)
    x = np.linspace(0, 8, 200)
    error = abs(abs(modes.functions(x)[0]) - 2 * np.pi**-0.25 * x * np.exp(-x * x / 2)).max()
    assert error < 1e-6 or not modes.converged[0]
    assert modes.converged[0] or n < 48
