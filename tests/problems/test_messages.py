"""A message names the real cause of bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlag as jl

pytestmark = pytest.mark.slow

WALL, HOT = jl.Dirichlet(0.0), jl.Dirichlet(1.0)


def hole(x):
    return jnp.where((x > 2) & (x < 3), jnp.nan, 0.0)


def heat(u0=0.0, **options):
    return jl.evolve(u0, 1.0, **{"gamma": 0.0, "bc": HOT} | options)


def bell(x):
    return np.exp(-x * x)


def falkner_skan(b):
    return jl.solve_bvp(
        lambda x, u, p: u[3] + (x + p + u[0]) * u[2] + b * (1 - (1 + u[1]) ** 2),
        lambda u, p: [p + u[0], 1 + u[1]],
        order=3,
        parameters=0.0,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: heat(forcing=lambda t, x, u: hole(x)), r"forcing is nan at t=0, x=2\."),
        (lambda: heat(bc=lambda t: jl.Dirichlet(jnp.sqrt(0.5 - t))), r"bc is nan at t=0\.5"),
        (
            lambda: jl.eigenmodes(lambda x, u, lam: -u[2] + (x * x + hole(x) - lam) * u[0], WALL),
            r"equation is not a number at \|x\|=2\.",
        ),
        (lambda: heat(bell, gamma=-1000.0, bc=jl.Neumann(0.0)), "grows past.*negative gamma"),
        (lambda: falkner_skan(-0.198837735), "beside a fold.*jl.follow"),
        (lambda: falkner_skan(-0.19884), "past a fold"),
    ],
)
def test_a_warning(call, message):
    with pytest.warns(jl.AccuracyWarning, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.eigenmodes(lambda x, u, lam: jnp.nan * lam * u[2], WALL), "equation is nan"),
        (lambda: heat(bell, forcing=lambda t, x, u: -(u**3)), r"write u\[0\] for the value"),
        (lambda: jl.solve_bvp(lambda x, u: u[2] - u**3, HOT), r"write u\[0\] for the value"),
        (lambda: heat(lambda x: np.maximum(x - 1, 0)), "grows without bound, so subtract"),
        (
            lambda: jl.Transport(diffusion=lambda x, u: 1 + u),
            "diffusion=.*not a function of x alone",
        ),
        (lambda: heat(forcing=lambda x, t: x), r"takes \(x, t\).*called with \(t, x, u\)"),
    ],
)
def test_an_error(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.usefixtures("float32")
def test_breakpoints_under_jit_raise_no_warning_of_int64():
    def solved(a):
        return jl.solve_bvp(lambda x, u: u[2] - a * u[0], HOT, n=24, beta=2.0, breakpoints=[1.0])(
            1.0
        )

    assert jax.jit(solved)(1.0) == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("function", [jl.solve, jl.choose_solver])
def test_a_coefficient_in_float32_is_named_as_the_cause(function):
    operator = jl.Transport(diffusion=lambda x: np.float32(1 + np.exp(-x) / 2), reaction=1.0)
    with pytest.warns(jl.AccuracyWarning, match="Rounding in float32"):
        function(0.0, operator=operator, bc=jl.Neumann(-1.0), tol=1e-12)
