import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlag as jl
from jaxlag._base import linalg


@given(st.integers(0, 1000), st.floats(0, 100))
def test_the_closed_form_keeps_the_digits_of_both_eigenvalues(seed, decades):
    small, large = np.random.default_rng(seed).normal(size=(2, 2)) @ [1, 1j] * [1, 10**decades]
    companion = np.array([[0, 1], [-small * large, small + large]])
    found = np.asarray(jax.jit(linalg.eigvals)(companion))
    assert_allclose(sorted(found, key=abs), sorted([small, large], key=abs), rtol=1e-10)


@pytest.mark.parametrize(
    "solve",
    [
        lambda a: jl.solve_bvp(lambda x, u: u[2] - a * u[0] + 1 / (1 + x**4), n=8, start=-np.inf),
        lambda a: jl.solve(
            0.0, operator=jl.Transport(reaction=a), bc=jl.Dirichlet(1.0), n=8, breakpoints=[1.0]
        ),
        lambda a: jl.solve(0.0, operator=jl.Elliptic(a, 0, 1), bc=jl.Dirichlet(1, 0), n=8),
    ],
)
@pytest.mark.slow
def test_a_traced_error_factors_only_square_matrices_and_needs_no_eig(solve):
    def steps(jaxpr):
        yield from jaxpr.eqns
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from steps(inner)

    found = list(steps(jax.make_jaxpr(lambda a: solve(a).error)(1.0).jaxpr))
    assert "eig" not in {step.primitive.name for step in found}
    shapes = [step.invars[0].aval.shape for step in found if step.primitive.name == "lu"]
    assert [shape for shape in shapes if shape[-1] != shape[-2]] == []
