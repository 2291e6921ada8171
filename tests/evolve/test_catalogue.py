import numpy as np
import pytest

from tests.evolve.catalogue import EXACT_IN_TIME, HARD, STEPPED
from tests.flagging import flagged_if_missed

pytestmark = pytest.mark.slow

CASES = EXACT_IN_TIME | STEPPED


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.exhaustive] * bool(i % 4))
        for i, name in enumerate(CASES)
    ],
)
def test_converges_at_three_tolerances(name):
    for tol in 1e-2, 1e-6, None:
        u = CASES[name].solve(tol=tol)
        assert u.converged.all()
        assert (CASES[name].errors(u) <= np.maximum(u.error, 1e-12)).all()


@pytest.mark.parametrize("name", HARD)
def test_a_hard_problem_is_right_or_flagged(name):
    u = flagged_if_missed(HARD[name].solve, tol=1e-2, n=96)
    assert (HARD[name].errors(u) <= 1e-2)[u.converged].all()
    assert (HARD[name].errors(u) <= u.error)[u.error < 0.1].all()
