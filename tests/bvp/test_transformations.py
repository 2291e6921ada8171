import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.bvp.catalogue import BLASIUS, disk

pytestmark = pytest.mark.slow


def wall_slope(psi, kappa, **options):
    """−2κ sinh(ψ/2)"""
    u = jl.solve_bvp(lambda x, u: u[2] - kappa**2 * jnp.sinh(u[0]), jl.Dirichlet(psi), **options)
    return u.derivative()(0.0)


def test_gradient_of_a_wall_slope_under_jit():
    gradient = jax.jit(jax.grad(lambda *args: wall_slope(*args, n=64), (0, 1)))(4.0, 1.5)
    assert_allclose(gradient, [-1.5 * np.cosh(2), -2 * np.sinh(2)], rtol=1e-9)


def test_plain_grad_chooses_n():
    assert_allclose(jax.grad(wall_slope)(2.0, 1.0), -np.cosh(1), rtol=1e-10)


def test_second_derivatives():
    hessian = jax.jit(jax.hessian(lambda v: wall_slope(*v, n=48, beta=7.0)))(jnp.array([2.0, 1.0]))
    assert_allclose(hessian, [[-np.sinh(1) / 2, -np.cosh(1)], [-np.cosh(1), 0]], atol=1e-9)


def test_gradient_in_the_far_field_the_start_and_beta():
    def value(limit, start, beta):  # limit · (1 − e^(start − x))
        options = {"far_field": limit, "start": start, "beta": beta, "n": 24}
        return jl.solve_bvp(lambda x, u: u[2] - u[0] + limit, jl.Dirichlet(0.0), **options)(2.0)

    gradient = jax.jit(jax.grad(value, (0, 1, 2)))(3.0, 1.0, 2.5)
    assert_allclose(gradient, [1 - 1 / np.e, -3 / np.e, 0], atol=1e-11)


def test_gradient_through_a_system_and_its_parameter():
    def outputs(spin):  # F′(0) grows like spin^(3/2), and the inflow like spin^(1/2)
        def bc(u, p):
            return [u[0, 0], u[0, 1] - spin, p + u[0, 2]]

        u = jl.solve_bvp(disk, bc, order=(2, 2, 1), parameters=0.0, n=48, beta=4.0)
        return jnp.stack([u[0].derivative()(0.0), u.parameters])

    slopes = jax.jit(jax.jacrev(outputs))(1.0)
    assert_allclose(slopes, [1.5 * 0.510232618867, 0.5 * -0.8844741102], rtol=1e-9)


def test_gradient_where_the_equation_overflows_far_out():
    def value(width):  # sech(x / width)
        def equation(x, u):
            return width**2 * u[2] - u[0] + 2 / jnp.cosh(x / width) ** 3

        return jl.solve_bvp(equation, jl.Neumann(0.0), n=400, beta=2.0)(1.0)

    assert_allclose(jax.grad(value)(1.0), np.tanh(1) / np.cosh(1), rtol=1e-9)


def test_vmap_judges_each_member_and_keeps_nan_to_itself():
    def solution(damping, source):
        def equation(x, u):
            far = source * jnp.exp(-((x - 900) ** 2) / 100)
            return u[2] + damping * u[1] + (damping - 1) * u[0] + far

        return jl.solve_bvp(equation, jl.Dirichlet(1.0), n=24, beta=2.0)

    u = jax.vmap(solution)(jnp.array([0.0, 3.0, 0.0, np.nan]), jnp.array([0.0, 0.0, 1.0, 0.0]))
    assert u.converged.tolist() == [True, False, False, False]
    assert_allclose(u(1.0)[0], 1 / np.e, rtol=1e-12)
    assert np.isnan(u(1.0)[3])


@pytest.mark.exhaustive
def test_a_sweep_and_a_scan_from_an_earlier_solution():
    def layer(scale, guess=None, parameters=0.0, **options):
        return jl.solve_bvp(
            lambda x, u, p: u[3] + scale * (x + p + u[0]) * u[2] / 2,
            lambda u, p: [p + u[0], 1 + u[1]],
            order=3,
            guess=guess,
            parameters=parameters,
            **options,
        )

    first, scales = layer(1.0, n=56), jnp.linspace(0.8, 1.5, 4)

    def step(u, scale):
        u = layer(scale, u, u.parameters, n=56)
        return u, u

    for sweep in (
        jax.vmap(lambda s: step(first, s)[0])(scales),
        jax.lax.scan(step, first, scales)[1],
    ):
        assert sweep.converged.all()
        assert_allclose(sweep.derivative(2)(0.0), BLASIUS * scales**0.5, rtol=1e-9)
        assert sweep[2].parameters == sweep.parameters[2]


@pytest.mark.usefixtures("float32")
def test_float32_under_jit():
    slope, gradient = jax.jit(jax.value_and_grad(lambda psi: wall_slope(psi, 1.0, n=24)))(2.0)
    assert slope.dtype == np.float32
    assert_allclose([slope, gradient], [-2 * np.sinh(1), -np.cosh(1)], rtol=1e-4)


def test_concrete_input_inside_jit():
    assert_allclose(jax.jit(lambda s: s * wall_slope(2.0, 1.0))(1.0), -2 * np.sinh(1), rtol=1e-10)


def test_jit_asks_for_n():
    with pytest.raises(TypeError, match="pass n"):
        jax.jit(wall_slope)(1.0, 1.0)
