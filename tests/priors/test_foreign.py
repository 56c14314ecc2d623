import jax
import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax.io.descriptions import describe, rebuild
from cesjax.priors.prior import Prior

LAWS = {
    "norm": stats.norm(1, 2),
    "truncnorm": stats.truncnorm(-1, 2, loc=3, scale=0.5),
    "lognorm": stats.lognorm(0.5, scale=3),
    "halfnorm": stats.halfnorm(1, 2),
    "shifted": stats.lognorm(0.5, 2),
    "beta": stats.beta(2, 0.7, loc=1),
    "loguniform": stats.loguniform(1e-6, 1e3),
    "t": stats.t(df=2.5),
    "vector": stats.weibull_min([1, 3]),
}


@pytest.mark.slow
def test_scipys_distributions_keep_their_quantiles_invert_and_are_stored():
    problem = rebuild(describe(cesjax.Problem(None, LAWS, [0], noise_sd=1)))
    u = np.outer(np.linspace(-3.9, 3.9, 9), np.ones(problem.prior.size))
    values = problem.prior.physical_rows(u)
    for name, dist in LAWS.items():
        shares = stats.norm.cdf(u[:, :2] if name == "vector" else u[:, 0])
        np.testing.assert_allclose(
            values[name], dist.ppf(shares), rtol=1e-7, atol=1e-12, err_msg=name
        )
    np.testing.assert_allclose(problem.prior.latent_rows(values), u, atol=1e-6)


def test_a_distribution_bounded_only_above_has_its_quantiles_in_reverse():
    dist, u = stats.weibull_max(2), np.array([[-2.0], [0.5]])
    np.testing.assert_allclose(Prior(dist).physical_rows(u), dist.isf(stats.norm.cdf(u[:, 0])))


@pytest.mark.parametrize("dist", [stats.poisson(3), stats.norm, stats.dirichlet([1, 2])])
def test_other_things_from_scipy_are_refused(dist):
    with pytest.raises(TypeError, match="frozen and continuous"):
        Prior({"k": dist})


@pytest.mark.parametrize("wrap", [cesjax.external, lambda function: function])
def test_a_plain_number_is_a_fixed_parameter(wrap, key):
    def simulator(p):
        assert list(p) == ["steps", "k", "weights"] and type(p["steps"]) is int
        return p["steps"] * p["k"] * p["weights"]

    prior = {"steps": 3, "k": cesjax.Normal(0, 1), "weights": np.array([1.0, 2])}
    problem = cesjax.Problem(wrap(simulator), prior, [0, 0], noise_sd=1)
    runs = cesjax.calibrate(key, problem, members=4, iterations=1).runs
    assert list(runs.parameters) == ["k"]
    np.testing.assert_allclose(runs.outputs, np.outer(runs.parameters["k"], [3, 6]))
    assert rebuild(describe(problem)).prior.fixed["steps"] == 3
    with pytest.raises(ValueError, match="other values of the fixed"):
        cesjax.emulate(
            jax.random.key(0), cesjax.Problem(None, prior | {"steps": 4}, [0, 0], noise_sd=1), runs
        )


@pytest.mark.parametrize(
    "dist",
    [
        stats.Normal(mu=[1.0, 2.0], sigma=3.0),
        stats.Uniform(a=1.0, b=4.0),
        stats.exp(stats.Normal()),
        stats.truncate(stats.Normal(mu=[0.0, 1.0]), ub=2.0),
        stats.Mixture([stats.Normal(mu=-1.0), stats.Normal(mu=2.0)]),
    ],
)
def test_scipys_newer_distributions_keep_their_quantiles(dist):
    prior = Prior(dist)
    u = np.outer([-2.5, -0.3, 0.3, 2.5], np.ones(prior.size))
    values = np.sort(prior.physical_values(u), axis=0)  # the map may fall
    np.testing.assert_allclose(values, dist.icdf(stats.norm.cdf(u)), rtol=1e-6)
