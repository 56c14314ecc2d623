import jax.numpy as jnp
import numpy as np
import pytest

from cesjax.problem.failures import usable


@pytest.mark.parametrize("asarray", [np.asarray, jnp.asarray])
def test_failed_runs_are_those_not_finite_or_absurd(asarray):
    residuals = asarray(
        [[1, 2], [np.nan, 0], [-np.inf, 0], [1e19, 0], [1e12, 0], [1e4, 0], [0, 0.0]]
    )
    assert usable(residuals).tolist() == [True, False, False, False, False, True, True]
