import jax
import numpy as np
import pytest
import tinygp
from scipy.spatial.distance import cdist

import cesjax
from cesjax.io.descriptions import describe, rebuild
from cesjax.priors.prior import Prior


def grid(*sides):
    return np.moveaxis(np.indices(sides, float), 0, -1)


def covariances(field, places):
    """Of these values with all the others."""
    _, score = jax.vjp(field.from_normal, zero := np.zeros(field.shape))
    units = (np.equal.outer(places, np.arange(zero.size)) * 1.0).reshape(-1, *field.shape)
    rows = jax.vmap(lambda x: field.from_normal(score(x)[0]) - field.mean)(units)
    return rows.reshape(len(places), -1)


@pytest.mark.parametrize(
    ("points", "tolerance"),
    [
        (np.arange(30.0), 1e-5),
        (grid(6, 7), 1e-5),
        (grid(70, 50), 0.03),
        (np.random.default_rng(0).uniform(0, 20, (3000, 3)), 0.05),
    ],
)
def test_the_covariance_is_the_kernels_at_euclidean_distances(points, tolerance):
    field = cesjax.GaussianField(points, 4 * tinygp.kernels.Exp(8.0), mean=3.0)
    flat = points.reshape(field.mean.size, -1)
    places = np.random.default_rng(1).choice(len(flat), 10)
    exact = np.exp(-cdist(flat[places], flat) / 8)
    np.testing.assert_allclose(covariances(field, places) / 4, exact, atol=tolerance)
    u = np.random.default_rng(2).standard_normal(field.shape)
    np.testing.assert_allclose(field.to_normal(field.from_normal(u)), u, atol=1e-8)
    assert (field.from_normal(0 * u) == 3).all()


@pytest.mark.slow
def test_a_hundred_thousand_cells_need_no_dense_matrix():
    field = cesjax.GaussianField(grid(400, 250), tinygp.kernels.Matern32(20.0))
    assert sum(x.size for x in jax.tree.leaves(field) if hasattr(x, "size")) < 200 * 100_000
    r = 3**0.5 * cdist([[200, 125]], grid(400, 250).reshape(-1, 2)) / 20
    found = covariances(field, np.array([200 * 250 + 125]))
    np.testing.assert_allclose(found, (1 + r) * np.exp(-r), atol=0.03)


def test_a_field_may_be_built_from_traced_values():
    def second(scale):
        field = cesjax.GaussianField(np.arange(2.0), tinygp.kernels.Exp(scale))
        return field.from_normal(np.array([1.0, 0.0]))[1]

    assert jax.jit(jax.grad(second))(2.0) == pytest.approx(np.exp(-0.5) / 4, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((grid(3, 3), np.exp), TypeError, "kernel must be one of tinygp's"),
        ((grid(3, 3), tinygp.kernels.Exp(1.0), np.ones(9)), ValueError, r"have shape \(3, 3\)"),
        (([0, np.nan], tinygp.kernels.Exp(1.0)), ValueError, "points"),
        ((grid(9, 9), tinygp.kernels.Cosine(3.0)), ValueError, "positive definite"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cesjax.GaussianField(*arguments)


@pytest.mark.parametrize(
    "kernel",
    [
        2 * tinygp.kernels.Matern52(2.0) + 0.1 * tinygp.kernels.RationalQuadratic(alpha=1.5),
        tinygp.transforms.Linear(np.array([1.0, 0.2]), tinygp.kernels.ExpSquared()),
        tinygp.kernels.Exp(1.0) * tinygp.kernels.Polynomial(order=2, sigma=1.0),
    ],
)
def test_a_stored_field_is_the_same_field(kernel):
    prior = {"k": cesjax.GaussianField(grid(4, 3), kernel, 1.0), "q": cesjax.Uniform(0, 1)}
    problem = cesjax.Problem(None, Prior(prior), [0.0], noise_sd=1.0)
    assert rebuild(describe(problem)).prior.equals(problem.prior)
