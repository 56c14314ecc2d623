import jax
import numpy as np
import pytest
import threadpoolctl

from cesjax._base.compiling import one_blas_thread, quick_jit


def threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with one_blas_thread():  # loads the libraries
        pass
    with threadpoolctl.threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("This BLAS has no threads to limit.")
        yield


def test_the_users_setting_returns_after_calls_that_overlap():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}


def test_only_small_kernels_are_limited_and_only_while_they_run():
    seen = []

    @quick_jit(fetch=True)
    def kernel(x):
        jax.debug.callback(lambda: seen.append(threads()))
        if len(x) == 1:
            raise ValueError("too short")
        return x.sum()

    kernel(np.ones(3))
    kernel(np.ones(1_000_000))
    with pytest.raises(ValueError, match="too short"):
        kernel(np.ones(1))
    assert seen == [{1}, {2}] and threads() == {2}
