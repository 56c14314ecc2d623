import jax.numpy as jnp
import numpy as np
import pytest

from cesjax.likelihoods.simulators import absurd, usable


@pytest.mark.parametrize("asarray", [np.asarray, jnp.asarray])
def test_failed_runs_are_those_not_finite_or_absurd(asarray):
    residuals = asarray(
        [[1, 2], [np.nan, 0], [-np.inf, 0], [1e19, 0], [1e12, 0], [1e4, 0], [0, 0.0]]
    )
    assert usable(residuals).tolist() == [True, False, False, False, False, True, True]


@pytest.mark.parametrize(
    ("values", "count"),
    [
        ([1, 2, 3, 1e30, 1e30, 1e30, 1e30], 4),
        ([0, 0, 0, 0, 9.97e36, 9.97e36], 2),
        ([1, 2, 3, 4, np.nan, 1e25, -1e40], 2),
        ([1, 2, 3, 4, 5, -9999, -9999], 2),
        ([0, 0, 0, 2e20, 3e20], 0),
        ([1e-17, 2e-17, 3e-17, 4e-17, 5, 7], 0),
        ([1, 1, 1, 1000, 1000], 0),
        (list(10.0 ** np.arange(-20, 30, 3)), 0),
    ],
)
def test_absurd_forecasts_are_told_from_those_that_are_large_or_often_zero(values, count):
    found = absurd(np.array(values, float)[:, None])[:, 0]
    assert found.tolist() == [False] * (len(values) - count) + [True] * count
