import jax
import pytest

from tests.flagging import flagged_if_missed
from tests.solve.catalogue import CASES

ROUNDING_FLOOR = 2e-12
HOPELESS = {"power 1 with waves"}
TOO_SENSITIVE_FOR_FLOAT32 = {"soft wall", "cut waves"}


def run(case, tol):
    u = flagged_if_missed(case.solve, tol=tol)
    return u, case.true_error(u)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_error_is_a_bound_and_a_fair_one(case):
    for tol in [1e-4, 1e-7, 1e-10]:
        u, error = run(case, tol)
        assert error <= u.error
        assert u.converged or case.name in HOPELESS
        if case.smooth:
            fair = u.error < max(1000 * error, ROUNDING_FLOOR)
            assert fair or u.error < 10 * case.integral_error(u)
            assert len(u.breakpoints) == 0


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES[::3], ids=lambda case: case.name)
def test_the_error_is_a_bound_in_float32(case):
    with jax.enable_x64(False):
        u, error = run(case, 1e-4)
    assert error <= u.error
    assert u.converged or case.name in HOPELESS | TOO_SENSITIVE_FOR_FLOAT32


@pytest.mark.parametrize("case", CASES[1::4], ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore::jaxlag.AccuracyWarning")
def test_the_error_is_a_bound_for_a_poor_n_and_beta(case):
    for n, beta in [(4, None), (16, 0.02), (16, 300.0)]:
        u = case.solve(n=n, beta=beta and beta / case.scale, check=False)
        # `error` is relative to the computed solution, which may be far from the true one.
        assert case.true_error(u) <= u.error or u.error > 0.3
