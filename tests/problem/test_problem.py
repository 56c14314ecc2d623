import numpy as np
import pytest

import cesjax
from tests.problems import NOISE_COV, Y


def problem(y=Y, prior=cesjax.Normal(0, 1), simulator=None, **noise):
    return cesjax.Problem(simulator, prior, y, **noise)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: cesjax.Normal(0, 0), ValueError, "sd must be positive"),
        (lambda: cesjax.Normal([0, 1], [1, 1, 1]), ValueError, "do not fit together"),
        (lambda: cesjax.Normal("one", 1), TypeError, "real number"),
        (lambda: cesjax.Uniform(1, 1), ValueError, "less than high"),
        (lambda: cesjax.constrained_gaussian(0.5, 0.6, 0, 1), ValueError, "clearly below 0.5"),
        (lambda: cesjax.constrained_gaussian(2, 0.1, 0, 1), ValueError, "strictly between"),
        (lambda: problem(), ValueError, "exactly one"),
        (lambda: problem(noise_sd=-1), ValueError, "positive"),
        (lambda: problem(noise_sd=[1, 1]), ValueError, r"shape \(3,\)"),
        (lambda: problem(noise_cov=np.triu(NOISE_COV)), ValueError, "symmetric"),
        (lambda: problem(noise_cov=np.cov(np.eye(3))), ValueError, "use more than 3"),
        (lambda: problem(noise_sd=cesjax.Normal(1, 1)), ValueError, "negative values"),
        (lambda: problem(noise_sd=cesjax.HalfCauchy([1, 1])), ValueError, "noise_groups"),
        (lambda: problem(noise_sd=1, noise_groups=[0, 0, 0]), ValueError, "only when"),
        (lambda: problem(y=[1, np.inf], noise_sd=1), ValueError, "finite"),
        (lambda: problem(prior={"a": "1.0"}, noise_sd=1), TypeError, "cesjax distribution"),
        (lambda: problem(prior={}, noise_sd=1), ValueError, "empty"),
        (lambda: problem(simulator=lambda a, b: a, noise_sd=1), TypeError, "parameters, key"),
        (lambda: problem(simulator=3, noise_sd=1), TypeError, "must be a function"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
