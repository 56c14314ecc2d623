import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

import cesjax
from cesjax.io.descriptions import named
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.problems import assert_gaussian, limit

SAMPLERS = [
    cesjax.RandomWalk(),
    cesjax.NUTS(),
    cesjax.HMC(),
    cesjax.SMC(),
    cesjax.PCN(),
    cesjax.PCN("ensemble"),
]


@pytest.mark.parametrize("method", SAMPLERS, ids=named)
def test_a_sampler_is_exact_from_a_poor_ensemble_beside_a_nan_region(method, key, random):
    mean, cov = limit(0.2)

    def log_density(u):
        return jnp.where(u[0] > 4, jnp.nan, multivariate_normal.logpdf(u, mean, cov))

    def run(key):
        return method.run(key, log_density, ensemble, chains=32, draws=500, thin=3)

    ensemble = np.vstack([[4.5, 0], mean + 0.2 + 0.7 * random.standard_normal((40, 2))])
    assert_gaussian(run(key).positions, mean, cov, 0.06)
    assert_lowers_for_cuda_without_callbacks(run, key)
