import jax.numpy as jnp
import numpy as np
import pandas as pd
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


DAYS = np.array([2460000.37, 2459999.62])


@pytest.mark.parametrize(
    "form",
    [np.asarray, jnp.asarray, list, pd.Series, lambda x: pd.DataFrame([x]), lambda x: {"t": x}],
)
def test_data_that_float32_has_rounded_beyond_their_noise_are_refused(form):
    y = form(DAYS.astype(np.float32))
    for noise in {"noise_sd": 0.01}, {"likelihood": cesjax.likelihoods.StudentT(0.01, 4)}:
        with pytest.raises(ValueError, match="float32, whose steps of up to 0.25"):
            problem(y, **noise)
    np.testing.assert_allclose(problem(y, noise_sd=1).y.ravel(), DAYS, atol=0.125)
    assert problem(form(DAYS.round()), noise_sd=0.01).y.size == 2


def test_a_run_that_float32_rounded_past_its_bound_is_on_it():
    bounded = problem([0], cesjax.Uniform(-0.6, 0.6), noise_sd=1)
    runs = cesjax.Runs.from_arrays(bounded, np.float32([-0.6, 0.6]), [0, 1])
    np.testing.assert_allclose(runs.parameters, [-0.6, 0.6], atol=1e-6)
    with pytest.raises(ValueError, match="outside its prior"):
        cesjax.Runs.from_arrays(bounded, [0, 0.6001], [0, 1])


def test_float32_is_enough_for_ordinary_data_under_any_likelihood():
    L = cesjax.likelihoods
    custom = L.Custom(lambda outputs, y, _: y * jnp.log(outputs) + (9 - y) * jnp.log1p(-outputs))
    for likelihood in L.Binomial(10), L.Poisson(), L.Gaussian(0.01, 0.01), custom:
        assert problem(np.float32([0, 1, 7]), likelihood=likelihood).y.tolist() == [0, 1, 7]
