import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import signal

from cesjax.samplers import HMC, NUTS, SMC, RandomWalk
from cesjax.samplers.chains import mixing
from tests.problems import assert_gaussian

MEAN, COV = np.array([0.5, -1.0]), 1e-4 * np.array([[1.0, 0.999], [0.999, 1.0]])


def thin_gaussian(u):
    return multivariate_normal.logpdf(u, MEAN, COV) - 3.0


@pytest.mark.parametrize("method", [RandomWalk(), NUTS(), SMC()])
@pytest.mark.slow
def test_a_thin_gaussian_is_sampled_from_a_collapsed_ensemble_under_vmap(method, key, random):
    ensemble = MEAN + 1e-6 * random.standard_normal((40, 2))
    result = jax.vmap(
        lambda k: method.run(k, thin_gaussian, ensemble, chains=16, draws=500, thin=3)
    )(jax.random.split(key))
    assert result.positions.shape == (2, 16, 500, 2)
    assert_gaussian(result.positions, MEAN, COV, 0.05)
    if isinstance(method, SMC):
        np.testing.assert_allclose(result.log_evidence, -3, atol=0.03)


def test_the_papers_proposal_has_its_known_acceptance_rate(key, random):
    ensemble = random.multivariate_normal(MEAN, COV, 5000)
    result = RandomWalk(adapt=False, warmup=0).run(
        key, thin_gaussian, ensemble, chains=50, draws=1000
    )
    # Exact for a two-dimensional Gaussian with the proposal's covariance equal to its own.
    np.testing.assert_allclose(result.acceptance_rate, 1 - 1 / np.sqrt(5), atol=0.012)


@pytest.mark.slow
def test_smc_weighs_modes_that_the_ensemble_missed_beside_a_nan_region(key, random):
    def two_modes(u):
        left = jnp.log(0.25) + norm.logpdf(u, jnp.array([-1.0, 0.5]), 0.02).sum()
        right = jnp.log(0.75) + norm.logpdf(u, jnp.array([1.0, 0.0]), 0.03).sum()
        return jnp.where(u[1] < -0.5, jnp.nan, jnp.logaddexp(left, right))

    ensemble = [1, 0] + 0.03 * random.standard_normal((40, 2))
    result = SMC().run(key, two_modes, ensemble, chains=16, draws=500, thin=3)
    np.testing.assert_allclose(np.mean(result.positions[..., 0] < 0), 0.25, atol=0.03)
    np.testing.assert_allclose(result.log_evidence, 0, atol=0.05)


@pytest.mark.slow
def test_tempered_particles_keep_the_spread_of_curved_ridges_in_twenty_dimensions(key, random):
    sd = np.geomspace(0.02, 0.7, 20)

    def ridges(u):
        across, along = jnp.split((u - 1) / sd, 2)
        return -jnp.sum((across - 0.3 * along**2) ** 2 + along**2) / 2

    particles = SMC().temper(key, ridges, 1 + sd * random.standard_normal((128, 20))).particles
    np.testing.assert_allclose(((particles - 1) / sd)[:, 10:].var(), 1, atol=0.1)


def test_chains_do_not_start_at_nan(key, random):
    def half_normal(u):
        return jnp.where(u[0] < 0, jnp.nan, -u @ u / 2)

    result = RandomWalk().run(
        key, half_normal, random.standard_normal((40, 1)), chains=32, draws=2000
    )
    np.testing.assert_allclose(result.positions.mean(), np.sqrt(2 / np.pi), atol=0.03)


def test_diagnostics_see_correlation_separation_and_stuck_chains(random):
    noise = random.standard_normal((16, 500, 2))
    for t in range(1, 500):
        noise[:, t, 1] = 0.6 * noise[:, t - 1, 1] + 0.8 * noise[:, t, 1]
    rhat, ess = mixing(noise)
    np.testing.assert_allclose(ess, [8000, 8000 * 0.4 / 1.6], rtol=0.15)
    assert rhat.max() < 1.01
    assert mixing(noise + (np.arange(16) % 2)[:, None, None])[0].min() > 1.05
    assert np.isinf(mixing(0 * noise)[0]).all()


@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.6, 0.95])
def test_mixing_agrees_with_arviz(random, memory):
    """With ties, and with one parameter whose chains differ only in their spread."""
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    chains = signal.lfilter([1], [1, -memory], random.standard_normal((8, 600, 3)), axis=1)
    chains[..., 1] = chains[..., 1].round()
    chains[:4, :, 2] *= 2
    rhat, ess = mixing(chains)
    columns = np.moveaxis(chains, 2, 0)
    np.testing.assert_allclose(rhat, [arviz.rhat(x) for x in columns], rtol=1e-10)
    np.testing.assert_allclose(ess, [arviz.ess(x) for x in columns], rtol=0.01)
    np.testing.assert_allclose(jax.jit(mixing)(chains)[0], rhat, rtol=1e-10)


def test_hamiltonian_paths_run_the_length_of_a_curved_ridge(key):
    """The ridge's gradients make the mass matrix far narrower than the density along it."""

    def ridge(u):
        return -(u @ u + ((u[1] - u[0] ** 2 / 2) / 0.15) ** 2) / 2

    def summary(key):
        starts = 0.1 * jax.random.normal(key, (128, 40))
        positions = np.asarray(HMC().run(key, ridge, starts, chains=16, draws=500).positions)
        return positions[..., 0].var(), mixing(positions)[1].min()

    # Between runs the variance scatters by 4%, and the ESS by over a third.
    variance, ess = np.mean([summary(x) for x in jax.random.split(key, 32)], axis=0)
    grid = np.linspace(-6, 6, 2001)
    marginal = np.exp(-(grid**2 + grid**4 / 4 / (1 + 0.15**2)) / 2)
    assert variance == pytest.approx(np.average(grid**2, weights=marginal), rel=0.04)
    assert ess > 800  # paths of a fixed length give about half as many
