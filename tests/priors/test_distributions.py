import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats

import cesjax
from cesjax.priors.constrained import Constrained
from cesjax.priors.prior import Prior
from cesjax.priors.product import Stack

LAWS = [
    (cesjax.Normal(1, 2), stats.norm(1, 2)),
    (cesjax.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    (cesjax.Uniform(-1, 3), stats.uniform(-1, 4)),
    (cesjax.Gamma(2.5, 3), stats.gamma(2.5, scale=3)),
    (cesjax.Gamma(0.3, 1), stats.gamma(0.3)),
    (cesjax.HalfCauchy(5), stats.halfcauchy(scale=5)),
    (cesjax.TruncatedNormal(1, 0.5, low=0), stats.truncnorm(-2, np.inf, 1, 0.5)),
    (cesjax.TruncatedNormal(0, 1, low=10, high=12), stats.truncnorm(10, 12)),
    (cesjax.TruncatedNormal(0, 1, high=-15), stats.truncnorm(-np.inf, -15)),
]


@jax.jit
def there_and_back(dist, u):
    return dist.from_normal(u), dist.to_normal(dist.from_normal(u)), jax.grad(dist.feature)(u)


@pytest.mark.parametrize(("ours", "theirs"), LAWS)
@given(u=st.floats(-5, 5))
def test_distributions_have_scipys_quantiles_and_invert(ours, theirs, u):
    x, back, slope = there_and_back(ours, jnp.asarray(u))
    expected = theirs.ppf(stats.norm.cdf(u)) if u < 0 else theirs.isf(stats.norm.sf(u))
    np.testing.assert_allclose(x, expected, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(back, u, atol=1e-6)
    assert np.isfinite(slope)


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
    dist, u = cesjax.constrained_gaussian(mean, sd, low=low, high=high), np.linspace(-9, 9, 3001)
    x, weight = np.asarray(jax.vmap(dist.from_normal)(u)), stats.norm.pdf(u)
    np.testing.assert_allclose(integrate.simpson(x * weight, x=u), mean, rtol=1e-6)
    np.testing.assert_allclose(integrate.simpson((x - mean) ** 2 * weight, x=u), sd**2, rtol=1e-6)
    np.testing.assert_allclose(dist.to_normal(dist.from_normal(0.7)), 0.7)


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


BUILDERS = {
    "normal": lambda a: cesjax.Normal(a, 2 * a),
    "log-normal": lambda a: cesjax.LogNormal(a, a / 2),
    "uniform": lambda a: cesjax.Uniform(-a, 3),
    "truncated": lambda a: cesjax.TruncatedNormal(a, a, low=0),
    "half-Cauchy": cesjax.HalfCauchy,
    "gamma": lambda a: cesjax.Gamma(a, 2 * a),
    "multivariate": lambda a: cesjax.MultivariateNormal([a], [[a]]),
    "bounded above": lambda a: cesjax.constrained_gaussian(a, a / 2, high=4),
    "bounded": lambda a: Constrained(cesjax.Normal(a, 1), np.array(0.0), np.array(3.0)),
    "stack": lambda a: Stack((cesjax.HalfCauchy(a),)),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_derivatives_in_the_latent_value_and_the_arguments_are_the_slopes(build):
    def value(point):
        dist = build(point[1])
        return dist.from_normal(jnp.full(dist.shape, point[0])).sum()

    points = np.array([[-2.5, 1.3], [0.0, 0.9], [0.7, 2.2], [3.0, 1.3]])
    moved = points[:, None] + 1e-5 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]])
    values, slopes = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(value))))(moved)
    np.testing.assert_allclose(slopes[:, 4], (values[:, :2] - values[:, 2:4]) / 2e-5, rtol=1e-5)
    assert (slopes[:, 4, 0] != 0).all()


def test_gamma_quantiles_hold_over_the_whole_range():
    shapes, u = np.meshgrid(np.geomspace(0.01, 1e5, 15), np.linspace(-7, 7, 29))
    dist = stats.gamma(shapes)
    expected = np.where(u < 0, dist.ppf(stats.norm.cdf(u)), dist.isf(stats.norm.sf(u)))
    values = jax.jit(lambda u: cesjax.Gamma(shapes, 1).from_normal(u))(u)
    np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-300)


def test_a_traced_bounded_prior_is_the_plain_one_or_nan():
    def median(mean, sd):
        return cesjax.constrained_gaussian(mean, sd, 0, 1).from_normal(jnp.zeros(()))

    traced = jax.jit(jax.vmap(median))(np.array([0.8, 0.5, 2]), np.array([0.1, 0.6, 0.1]))
    np.testing.assert_allclose(traced, [median(0.8, 0.1), np.nan, np.nan])
