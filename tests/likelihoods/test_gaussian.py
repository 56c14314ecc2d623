import numpy as np
import pytest
from scipy import stats

import cesjax
from tests.problems import NOISE_COV, Y


def problem(y=Y, prior=cesjax.Normal(0, 1), simulator=None, **noise):
    return cesjax.Problem(simulator, prior, y, **noise)


@pytest.mark.parametrize("repeats", [1, 4])
def test_the_likelihood_is_the_normal_density_of_all_observations(repeats):
    y = Y + np.random.default_rng(1).standard_normal((repeats, 3))
    output, levels, groups = np.array([1.0, -3.0, 5.0]), np.array([0.3, -1.0]), [1, 0, 1]
    for noise, cov in [
        ({"noise_sd": 0.5}, 0.25 * np.eye(3)),
        ({"noise_sd": [1, 2, 3]}, np.diag([1, 4, 9])),
        ({"noise_cov": NOISE_COV}, NOISE_COV),
        (
            {"noise_sd": cesjax.LogNormal([0.5, 1], 1), "noise_groups": groups},
            np.diag(np.exp(2 * (levels + [0.5, 1]))[groups]),
        ),
    ]:
        ours = problem(y, **noise).likelihood.log_prob(output, levels)
        np.testing.assert_allclose(ours, np.sum(stats.multivariate_normal(output, cov).logpdf(y)))
