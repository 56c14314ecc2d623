import jax.numpy as jnp
import numpy as np

import cesjax


def test_sobol_indices_of_a_product_and_a_correlated_block(key):
    prior = {
        "a": cesjax.Normal(1, 1),
        "b": cesjax.Normal(0, 1),
        "c": cesjax.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]),
    }
    problem = cesjax.Problem(
        lambda p: jnp.array([p["a"] * p["b"] + p["c"].sum(), p["a"]]), prior, [0, 0], noise_sd=1
    )
    runs = cesjax.calibrate(key, problem, members=80, iterations=1).runs
    indices = cesjax.sobol_indices(key, cesjax.emulate(key, problem, runs))
    assert indices.labels == ["a", "b", "c"] and indices.unresolved.max() < 0.01
    np.testing.assert_allclose(indices.first_order.T, [[0, 0.2, 0.6], [1, 0, 0]], atol=0.01)
    np.testing.assert_allclose(indices.total.T, [[0.2, 0.4, 0.6], [1, 0, 0]], atol=0.01)


def test_an_output_that_was_not_emulated_has_no_figures(key, random):
    theta = random.standard_normal((30, 2))
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(2), 1), [0, np.nan], noise_sd=1)
    runs = cesjax.Runs.from_arrays(problem, theta, theta @ [[1, 3], [2, 1]])
    emulator = cesjax.emulate(key, problem, runs)
    indices = cesjax.sobol_indices(key, emulator, 1024)
    np.testing.assert_allclose(indices.first_order, [[0.2, np.nan], [0.8, np.nan]], atol=0.01)
    for figures in indices.total[0], indices.unresolved, *emulator.predict(theta[0]):
        assert np.isnan(figures).tolist() == [False, True]
