import numpy as np
import pytest

from tests.evolve.catalogue import EXACT_IN_TIME, HARD, ON_PIECES, STEPPED
from tests.evolve.equations import EQUATIONS
from tests.flagging import flagged_if_missed

pytestmark = pytest.mark.slow

CASES = EXACT_IN_TIME | STEPPED | ON_PIECES | EQUATIONS
LONG = {"two solitons", "a breather", "a front that runs far"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.exhaustive] * bool(i % 4 or name in LONG))
        for i, name in enumerate(CASES)
    ],
)
def test_converges_at_three_tolerances(name):
    for tol in 1e-2, 1e-5, 1e-8 if name in LONG else None:
        u = CASES[name].solve(tol=tol)
        assert u.converged.all()
        assert (CASES[name].errors(u) <= np.maximum(u.error, u.tol / 100)).all()


@pytest.mark.parametrize("name", HARD | ON_PIECES)
def test_on_one_series_a_hard_problem_is_right_or_flagged(name):
    case = (HARD | ON_PIECES)[name]
    u = flagged_if_missed(case.solve, tol=1e-2, n=96)
    assert (case.errors(u) <= 1e-2)[u.converged].all()
    assert (case.errors(u) <= u.error)[u.error < 0.1].all()
