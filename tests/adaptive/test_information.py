"""`identified`, `worth` and the headline, against the closed forms of a linear model."""

import jax
import numpy as np
import pytest
from scipy import linalg

import cesjax

# The data see a + b, and c a little. Nothing sees d but the last forecast.
MATRIX = np.array(
    [[1, 1, 0, 0], [0, 0, 0.1, 0], [1, -1, 0, 0], [0.1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0.3, 1]]
)
NAMES = ["sum", "faint", "difference", "weak", "again", "last"]
SD = np.array([2.0, 2.0, 1.0, 5.0])


def fitted(prior, y=(0.5, 0.0)):
    problem = cesjax.Problem(None, prior, dict(zip(NAMES, [*y] + [np.nan] * 4)), noise_sd=0.1)
    latent = np.random.default_rng(0).uniform(-5, 5, (60, 4))
    theta = problem.prior.physical_values(latent)
    return cesjax.from_runs(
        jax.random.key(0), problem, problem.prior.unflatten(theta), theta @ MATRIX.T
    )


def posterior_cov(prior_cov, rows=(0, 1)):
    return np.linalg.inv(np.linalg.inv(prior_cov) + MATRIX[[*rows]].T @ MATRIX[[*rows]] / 0.01)


@pytest.fixture(scope="module")
def result():
    return fitted({name: cesjax.Normal(0, sd) for name, sd in zip("abcd", SD)})


def test_a_sum_is_fixed_and_a_difference_is_free(result):
    found, cov = result.identified(), posterior_cov(np.diag(SD**2))
    np.testing.assert_allclose(list(found.ratio.values()), cov.diagonal() ** 0.5 / SD, rtol=0.04)
    ratios = np.linalg.eigvalsh(cov / SD / SD[:, None]) ** 0.5
    np.testing.assert_allclose(found.combination_ratio, ratios, rtol=0.05)
    np.testing.assert_allclose(
        found.combinations[:2], [[0.707, 0.707, 0, 0], [0, 0, 1, 0]], atol=0.06
    )
    text = str(result)
    assert "The data hardly narrow parameter [d]." in text and "The data fix 0.71 " in text
    assert not result.contradicts and "Nothing in the data contradicts" in text.splitlines()[1]
    assert "free" in str(found).splitlines()[4]


def test_a_correlated_prior_is_judged_on_the_parameters_own_scales():
    prior = SD * linalg.toeplitz(0.7 ** np.arange(4)) * SD[:, None]
    found, cov = (
        fitted(cesjax.MultivariateNormal(np.zeros(4), prior)).identified(),
        posterior_cov(prior),
    )
    np.testing.assert_allclose(list(found.ratio.values()), cov.diagonal() ** 0.5 / SD, rtol=0.05)
    np.testing.assert_allclose(found.combination_ratio, linalg.eigvalsh(cov, prior) ** 0.5, 0.05)
    np.testing.assert_allclose(found.combinations[0], [0.707, 0.707, 0, 0], atol=0.03)


def test_a_parameter_far_out_in_its_prior_is_in_the_headline():
    prior = {name: cesjax.Normal(0, sd) for name, sd in zip("abcd", [0.5, 0.01, 1, 5])}
    result = fitted(prior, (1.75, 0.0))
    assert result.identified().shift["a"] == pytest.approx(3.5 / 1.04, abs=0.03)
    assert result.identified().far_out == ["a"] and result.contradicts == ["prior"]
    _, second, note, *_ = str(result).splitlines()
    assert "data contradict the prior" in second and "parameter [a]" in note


@pytest.mark.parametrize("of", [None, "a", "c", "last", 2])
def test_the_worth_of_a_measurement_is_the_variance_that_it_removes(result, of):
    targets = {None: np.eye(4), "a": np.eye(4)[:1], "c": np.eye(4)[2:3]}
    targets = (targets | {"last": MATRIX[5:], 2: MATRIX[2:3]})[of]

    def variances(*more):
        return np.diag(targets @ posterior_cov(np.diag(SD**2), (0, 1, *more)) @ targets.T)

    exact = {NAMES[i]: np.mean(1 - variances(i) / variances()) for i in range(2, 6)}
    found = result.worth(of)
    assert found == pytest.approx(exact, abs=0.02)
    assert list(found.values()) == sorted(found.values(), reverse=True)
    assert str(found).splitlines()[1].startswith(next(iter(found)))


def test_worth_refuses_an_unknown_name(result):
    with pytest.raises(ValueError, match="neither a parameter nor an output"):
        result.worth("e")
