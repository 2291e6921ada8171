from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxlag as jl
from jaxlag._base.threads import one_thread


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_two_searches_that_overlap_leave_no_limit_behind():
    first, second = one_thread(), one_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        second.__enter__()
        assert counts() == {1}
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert counts() == {2}


@pytest.mark.slow
def test_a_pool_of_threads_leaves_blas_as_it_was():
    def ground(stiffness):
        return jl.eigensolve(lambda x: stiffness**2 * x * x, bc=jl.Dirichlet(0.0)).values[0]

    with threadpool_limits(2, "blas"):
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(ground, range(1, 9))) == pytest.approx(range(3, 27, 3))
        assert counts() == {2}
        with threadpool_limits(1, "blas"):
            assert counts() == {1}
