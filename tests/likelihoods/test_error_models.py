"""Each error model against SciPy, or against its formula written out densely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax import likelihoods
from cesjax.io.descriptions import describe, rebuild
from cesjax.io.directory import differences

G = np.array([0.3, 0.8, 0.05, 0.6, 0.45, 0.9])
MEASURED = np.array([0.5, 0.7, 0.2, 0.1, 0.6, 1.3])
COUNTS = np.array([0.0, 2, 0, 1, 4, 3])
TIMES = np.array([2.0, 0.1, 0.7, 3.5, 0.7, 1.1])
PLANE = np.column_stack([TIMES, G])
SEEN = np.array([True, True, False, False, True, True])
LAGS = np.abs(np.subtract.outer(*[np.arange(6)] * 2))


def matern(points, sd, length, white_sd):
    points = points.reshape(6, -1)
    a = 3**0.5 * np.linalg.norm(points[:, None] - points, axis=2) / length
    return sd**2 * (1 + a) * np.exp(-a) + white_sd**2 * np.eye(6)


def normal(cov):
    return lambda y, s: stats.multivariate_normal(G[s], cov[s][:, s]).logpdf(y[s])


def independent(log_densities):
    return lambda y, s: log_densities(y)[s].sum()


def student(y, seen):
    scale, places = (0.1 + 0.3 * G)[seen], np.flatnonzero(seen)
    z, share = (y - G)[seen] / scale, np.append(0, 0.6 ** np.diff(places))
    steps = stats.t(3.5, share * np.append(0, z[:-1]), np.sqrt(1 - share**2))
    return np.sum(steps.logpdf(z) - np.log(scale))


def censored(outputs, y, nuisance):
    dist = jax.scipy.stats.norm
    return jnp.where(y <= 0.2, dist.logcdf(0.2, outputs, 0.3), dist.logpdf(y, outputs, 0.3))


GROWING = 0.1 + 0.3 * G
COVARIANCES = {
    "Gaussian": (likelihoods.Gaussian(GROWING), np.diag(GROWING**2)),
    "AR(1)": (likelihoods.Gaussian(0.1, 0.3, -0.6), np.outer(GROWING, GROWING) * (-0.6) ** LAGS),
    "on a line": (likelihoods.Correlated(TIMES, 0.4, 1.2, 0.1), matern(TIMES, 0.4, 1.2, 0.1)),
    "on a plane": (likelihoods.Correlated(PLANE, 0.4, 1.2, 0.1), matern(PLANE, 0.4, 1.2, 0.1)),
}
DRAWABLE = {name: (model, MEASURED, normal(cov)) for name, (model, cov) in COVARIANCES.items()} | {
    "StudentT": (likelihoods.StudentT(0.1, 3.5, 0.3, 0.6), MEASURED, student),
    "LogNormal": (
        likelihoods.LogNormal(0.4),
        MEASURED,
        independent(stats.lognorm(0.4, 0, G).logpdf),
    ),
    "Poisson": (likelihoods.Poisson(), COUNTS, independent(stats.poisson(G).logpmf)),
    "NegativeBinomial": (
        likelihoods.NegativeBinomial(0.5),
        COUNTS,
        independent(stats.nbinom(2, 2 / (2 + G)).logpmf),
    ),
    "no dispersion": (
        likelihoods.NegativeBinomial(0),
        COUNTS,
        independent(stats.poisson(G).logpmf),
    ),
    "Binomial": (likelihoods.Binomial(4), COUNTS, independent(stats.binom(4, G).logpmf)),
    "Joint": (
        likelihoods.Joint(
            [([5, 0], likelihoods.Poisson()), (slice(1, 5), likelihoods.StudentT(2, 3))]
        ),
        COUNTS,
        independent(
            lambda y: np.where(
                np.arange(6) % 5, stats.t(3, G, 2).logpdf(y), stats.poisson(G).logpmf(y)
            )
        ),
    ),
}
MODELS = DRAWABLE | {
    "Custom": (
        likelihoods.Custom(censored),
        MEASURED,
        independent(
            lambda y: np.where(
                y <= 0.2, stats.norm.logcdf(0.2, G, 0.3), stats.norm.logpdf(y, G, 0.3)
            )
        ),
    )
}
NOTHING = np.zeros(0)


def problem(model, y):
    return cesjax.Problem(None, cesjax.Normal(0, 1), y, likelihood=model)


@jax.jit
def log_prob(problem, outputs, nuisance=NOTHING):
    return problem.likelihood.log_prob(outputs, nuisance)


@pytest.mark.parametrize(("model", "y", "exact"), MODELS.values(), ids=MODELS)
def test_the_log_density_is_exact_with_repeats_and_gaps(model, y, exact):
    for seen in (np.ones(6, bool), SEEN):
        stated = problem(model, np.where(seen, [y, y[::-1]], np.nan))
        expected = exact(y, seen) + exact(y[::-1], seen)
        np.testing.assert_allclose(log_prob(stated, np.where(seen, G, np.nan)), expected, rtol=1e-7)


@pytest.mark.parametrize(("model", "y", "exact"), DRAWABLE.values(), ids=DRAWABLE)
def test_draws_have_their_distribution_and_standard_normal_scores(model, y, exact, random):
    draws = problem(model, y).likelihood.draw(random, np.tile(G, (500, 1)), np.zeros((500, 0)))
    scores = problem(model, draws).likelihood.normal_scores(random, G, NOTHING)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3

    def scored(outputs):
        likelihood = problem(model, draws[:5]).likelihood
        return likelihood.normal_scores(np.random.default_rng(0), outputs, NOTHING)

    np.testing.assert_allclose(jax.jit(scored)(G), scored(G), atol=1e-6)
    assert np.abs(np.corrcoef(scores.T) - np.eye(6)).max() < 4 / 500**0.5
    stored = rebuild(describe(problem(model, y)))
    assert not differences(describe(stored), describe(problem(model, y)))


def test_draws_of_counts_and_of_a_process_have_the_stated_moments(random):
    def draws(model, outputs):
        rows = np.tile(outputs, (3000, 1))
        return problem(model, COUNTS).likelihood.draw(random, rows, rows[:, :0])

    counts = draws(likelihoods.NegativeBinomial(0.3), 20 * G)
    np.testing.assert_allclose(counts.mean(axis=0), 20 * G, rtol=0.08)
    np.testing.assert_allclose(counts.var(axis=0), 20 * G + 0.3 * (20 * G) ** 2, rtol=0.15)
    model, cov = COVARIANCES["AR(1)"]
    np.testing.assert_allclose(np.cov(draws(model, G).T), cov, atol=0.01)


@pytest.mark.parametrize(("model", "cov"), COVARIANCES.values(), ids=COVARIANCES)
def test_local_noise_and_leave_one_out_densities_are_those_of_the_dense_matrix(model, cov):
    likelihood, cov = (
        problem(model, np.where(SEEN, MEASURED, np.nan)).likelihood,
        cov[SEEN][:, SEEN],
    )
    noise = likelihood.local_noise(G, NOTHING)
    root = noise.colour(np.eye(6)[SEEN])
    np.testing.assert_allclose(root[:, SEEN].T @ root[:, SEEN], cov, atol=1e-12)
    np.testing.assert_allclose(noise.whiten(root), np.eye(6)[SEEN], atol=1e-12)
    whole = stats.multivariate_normal(G[SEEN], cov).logpdf(MEASURED[SEEN])
    others = [
        stats.multivariate_normal(G[SEEN][rest], cov[rest][:, rest]).logpdf(MEASURED[SEEN][rest])
        for rest in ~np.eye(4, dtype=bool)
    ]
    pointwise = jax.jit(lambda: likelihood.pointwise(G, NOTHING))()
    np.testing.assert_allclose(pointwise[0, SEEN], whole - np.array(others))


def test_unknown_arguments_have_their_names_and_act_as_their_values():
    parts = [
        (range(3), likelihoods.Gaussian(cesjax.LogNormal(-1, 1), autocorrelation=stats.uniform())),
        ([3, 4], likelihoods.Gaussian(cesjax.LogNormal(-2, 1))),
        (
            5,
            likelihoods.Custom(
                lambda g, y, v: -v["rate"] * abs(y - g), {"rate": cesjax.Uniform(1, 3)}
            ),
        ),
    ]
    stated = problem(likelihoods.Joint(parts), MEASURED)
    assert stated.unknowns.names == ("theta", "sd_0", "autocorrelation", "sd_1", "rate")
    cov = np.diag([0, 0, 0, 1, 1]) * np.exp(-6.0)
    cov[:3, :3] = 0.5 ** LAGS[:3, :3]
    expected = stats.multivariate_normal(G[:5], cov).logpdf(MEASURED[:5]) - 2 * 0.4
    np.testing.assert_allclose(log_prob(stated, G, np.array([1.0, 0, -1, 0])), expected)
    with pytest.raises(ValueError, match="Custom of your own.*pass the problem"):
        rebuild(describe(stated))


def test_a_custom_likelihood_is_measured_by_its_own_width():
    laplace = likelihoods.Custom(lambda g, y: -jnp.sum(abs(y - g) / np.arange(1, 7)))
    noise = problem(laplace, MEASURED).likelihood.local_noise(MEASURED, NOTHING)
    np.testing.assert_allclose(noise.sd, np.arange(1, 7) / 2, rtol=0.05)


@pytest.mark.parametrize(
    ("make", "y", "message"),
    [
        (likelihoods.Poisson, [1, 2.5], "whole numbers from zero, but y holds 2.5"),
        (lambda: likelihoods.NegativeBinomial(1), [-1, 2], "y holds -1"),
        (lambda: likelihoods.Binomial([3, 1]), [2, 2], "more successes than trials"),
        (lambda: likelihoods.Binomial(2.5), [2, 2], "whole numbers"),
        (lambda: likelihoods.LogNormal(1), [1, 0], "positive data"),
        (lambda: likelihoods.Gaussian(0), [1, 0], "has no noise"),
        (lambda: likelihoods.Gaussian([1, 1, 1], 1), [1, 0], r"shape \(2,\)"),
        (lambda: likelihoods.Gaussian(1, autocorrelation=1), [1, 0], "between -1 and 1"),
        (lambda: likelihoods.StudentT(1, cesjax.Normal(4, 1)), [1, 0], "prior of df must allow"),
        (lambda: likelihoods.Correlated([0, 1, 2], 1, 1, 1), [1, 0], "3 coordinates for 2"),
        (lambda: likelihoods.Joint([([0, 0], likelihoods.Poisson())]), [1, 0], "0 is in 2 parts"),
        (lambda: likelihoods.Joint([([0], likelihoods.Poisson())]), [1, 0], "takes 1 outputs"),
        (lambda: likelihoods.Custom(lambda g, y: jnp.ones(5)), [1, 0], "must give shape"),
    ],
)
def test_bad_data_and_arguments_are_refused_before_any_run(make, y, message):
    with pytest.raises(ValueError, match=message):
        problem(make(), y)


def test_an_output_outside_the_domain_is_a_failed_run_with_its_reason():
    stated = problem(likelihoods.Binomial(5), {"ill": 0, "dead": 2})
    outputs = [[0.0, 0.5], [-0.1, 0.5], [0.2, 1.5], [0.2, 0.0]]
    runs = cesjax.Runs.from_arrays(stated, np.arange(4.0), outputs)
    assert runs.failed.tolist() == [False, True, True, True]
    assert [x.rpartition("output ")[2] for x in runs.errors] == [
        "",
        "ill = -0.1",
        "dead = 1.5",
        "dead = 0",
    ]
