"""A new kind of part is one new class, as docs/architecture.md says."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl
from jaxlag._base.pytree import changed, unchecked
from jaxlag._functions.parts import Part


class Pole(Part):
    """strength / (1 + x)^power"""

    _children = ("strength",)
    _static = ("power",)

    def values(self, frame, x):
        return self.strength[..., None] / (1 + x) ** self.power

    def derivative(self, frame):
        return changed(self, strength=-self.power * self.strength, power=self.power + 1)

    def integral(self, frame):
        return self.strength / (self.power - 1)

    def primitive(self, frame, x):
        return -self.values(frame, x) * (1 + x) / (self.power - 1)


@pytest.mark.slow
def test_a_solution_sums_differentiates_integrates_and_indexes_a_new_part():
    u = jl.solve(0.0, gamma=[1.0, 4.0], bc=jl.Dirichlet(1.0))
    u = changed(u, sources=unchecked(Pole, strength=jnp.array([1.0, 2.0]), power=3))
    assert_allclose(u(1.0), [np.exp(-1) + 1 / 8, np.exp(-2) + 2 / 8])
    assert_allclose(u[1].derivative()(0.0), -2 - 6)
    assert_allclose(u.integral(), [1 + 1 / 2, 1 / 2 + 1])
    assert_allclose(u[0].integral(0, 1), 1 - np.exp(-1) + 3 / 8)
