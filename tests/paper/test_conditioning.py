import conditioning
import numpy as np
import pytest
from numpy.testing import assert_allclose

WALLS = ["Dirichlet", "Robin"]


@pytest.mark.parametrize("wall", WALLS)
def test_the_classical_method_matches_the_papers_table(wall):
    measured = np.transpose([conditioning.classical(wall, beta) for beta in (1.0, 2.0, 3.0)])
    assert measured.shape == (8, 3)
    assert_allclose(measured, conditioning.PUBLISHED[wall], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wall", WALLS)
def test_the_diagonal_method_has_condition_number_one(wall):
    for beta in conditioning.BETAS:
        assert_allclose(conditioning.diagonal(wall, beta), 1, rtol=1e-10)
