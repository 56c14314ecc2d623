import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import cesjax
from cesjax.problem.failures import usable
from cesjax.problem.prior import Prior
from tests.problems import NOISE_COV, Y

LAWS = [
    (cesjax.Normal(1, 2), stats.norm(1, 2)),
    (cesjax.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    (cesjax.Uniform(-1, 3), stats.uniform(-1, 4)),
    (cesjax.HalfCauchy(5), stats.halfcauchy(scale=5)),
    (cesjax.TruncatedNormal(1, 0.5, low=0), stats.truncnorm(-2, np.inf, 1, 0.5)),
    (cesjax.TruncatedNormal(0, 1, low=10, high=12), stats.truncnorm(10, 12)),
    (cesjax.TruncatedNormal(0, 1, high=-15), stats.truncnorm(-np.inf, -15)),
]


@pytest.mark.parametrize(("ours", "scipy_law"), LAWS)
@given(u=st.floats(-5, 5))
def test_distributions_have_scipys_quantiles_and_invert(ours, scipy_law, u):
    x = ours.from_normal(jnp.asarray(u))
    expected = scipy_law.ppf(stats.norm.cdf(u)) if u < 0 else scipy_law.isf(stats.norm.sf(u))
    np.testing.assert_allclose(x, expected, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(ours.to_normal(x), u, atol=1e-6)
    assert np.isfinite(jax.grad(ours.feature)(jnp.asarray(u)))


@pytest.mark.parametrize(
    ("mean", "sd", "low", "high"),
    [
        (2, 1, None, None),
        (2, 1, 0, None),
        (-3, 2, None, 1),
        (0.9, 0.2, 0, 1),
        (3e-12, 1e-12, 0, 1e-11),
    ],
)
def test_constrained_gaussian_has_the_moments_asked_for(mean, sd, low, high):
    law, u = cesjax.constrained_gaussian(mean, sd, low=low, high=high), np.linspace(-9, 9, 3001)
    x, weight = np.asarray(jax.vmap(law.from_normal)(u)), stats.norm.pdf(u)
    np.testing.assert_allclose(integrate.simpson(x * weight, x=u), mean, rtol=1e-6)
    np.testing.assert_allclose(integrate.simpson((x - mean) ** 2 * weight, x=u), sd**2, rtol=1e-6)
    np.testing.assert_allclose(law.to_normal(law.from_normal(0.7)), 0.7)


def test_a_named_prior_keeps_its_order_and_shapes():
    prior = Prior({"z": cesjax.LogNormal(np.zeros((2, 2)), 1), "a": cesjax.Uniform(0, 1)})
    latent = np.random.default_rng(0).standard_normal((7, 5))
    values = prior.physical_rows(latent)
    assert list(values) == ["z", "a"]
    assert prior.labels == ["z[0,0]", "z[0,1]", "z[1,0]", "z[1,1]", "a"]
    np.testing.assert_allclose(values["z"], np.exp(latent[:, :4]).reshape(7, 2, 2))
    np.testing.assert_allclose(prior.latent_rows(values), latent)
    with pytest.raises(ValueError, match="'a' in row 0 .* outside its prior"):
        prior.latent_rows(values | {"a": values["a"] + 1})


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
        data = problem(y, **noise).data
        ours = data.log_likelihood(data.squares(data.residuals(output)), data.inflation(levels))
        np.testing.assert_allclose(ours, np.sum(stats.multivariate_normal(output, cov).logpdf(y)))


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
        (lambda: problem(prior={"a": 1.0}, noise_sd=1), TypeError, "cesjax distribution"),
        (lambda: problem(prior={}, noise_sd=1), ValueError, "empty"),
        (lambda: problem(simulator=lambda a, b: a, noise_sd=1), TypeError, "parameters, key"),
        (lambda: problem(simulator=3, noise_sd=1), TypeError, "must be a function"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("asarray", [np.asarray, jnp.asarray])
def test_failed_runs_are_those_not_finite_or_absurd(asarray):
    residuals = asarray(
        [[1, 2], [np.nan, 0], [-np.inf, 0], [1e19, 0], [1e12, 0], [1e4, 0], [0, 0.0]]
    )
    assert usable(residuals).tolist() == [True, False, False, False, False, True, True]
