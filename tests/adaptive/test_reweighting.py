import numpy as np
import pytest
from scipy import stats

import cesjax
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior


def test_reweighting_mends_a_biased_emulator_and_says_when_it_cannot(key, random):
    x, problem = random.standard_normal((100, 2)), standard(lambda x: MATRIX @ x, DATA)
    biased = cesjax.from_runs(key, problem, x, (x + [0.04, 0]) @ MATRIX.T)
    mended, (mean, cov) = cesjax.reweight(key, biased, 4000), standard_posterior(DATA)
    assert abs(biased.samples[..., 0].mean() - mean[0]) > 0.5 * cov[0, 0] ** 0.5
    assert mended.check.passed and len(mended.runs) == 4000
    assert_gaussian(mended.samples, mean, cov, 0.09)
    evidence = stats.multivariate_normal(cov=MATRIX @ MATRIX.T + 0.01 * np.eye(3)).logpdf(DATA)
    np.testing.assert_allclose(mended.log_evidence, evidence, atol=0.06)

    hopeless = cesjax.from_runs(key, problem, x, (x + [0.4, 0]) @ MATRIX.T)
    with pytest.warns(cesjax.CheckWarning, match="too uneven"):
        assert [x.kind for x in cesjax.reweight(key, hopeless, 4000).check.faults] == ["weights"]
