import numpy as np
import pytest
from scipy import stats

from cesjax.emulators.synthetic import fit_run_distribution

RANDOM = np.random.default_rng(0)
LATENT, FRESH = RANDOM.standard_normal((2, 2000, 2))


def fitted(residuals):
    return fit_run_distribution(LATENT, residuals, residuals, np.ones(len(LATENT)))


def gaussian(latent):
    """Residuals whose size and correlation both vary; and their log densities."""
    sd, slope = np.exp(latent[:, 0] / 2), 0.5 * latent[:, 1]
    first = RANDOM.normal(0, sd)
    second = RANDOM.normal(slope * first, 0.5)
    values = stats.norm.logpdf(first, 0, sd) + stats.norm.logpdf(second, slope * first, 0.5)
    return np.column_stack([first, second]), values


def skewed(latent):
    dist = stats.gamma(4, loc=-4)
    residuals = dist.rvs((len(latent), 1), RANDOM)
    return residuals, dist.logpdf(residuals[:, 0])


@pytest.mark.parametrize("truth", [gaussian, skewed])
def test_it_loses_little_against_the_true_density(truth):
    dist, (residuals, exact) = fitted(truth(LATENT)[0]).dist, truth(FRESH)
    assert abs(np.mean(exact - dist.scores(residuals, FRESH)[1].sum(axis=1))) < 0.03


def test_its_density_is_normalised_and_its_draws_follow_it():
    dist, grid = fitted(skewed(LATENT)[0]).dist, np.linspace(-10, 30, 2000)
    density = np.exp(dist.scores(grid[:, None], np.zeros((2000, 2)))[1][:, 0])
    cumulative = np.cumsum(density) * (grid[1] - grid[0])
    assert abs(cumulative[-1] - 1) < 1e-3
    draws = dist.draw(RANDOM, np.zeros((2000, 2)))[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cumulative)).pvalue > 0.001


def test_totals_and_constants_follow_from_the_other_outputs():
    first, second = gaussian(LATENT)[0].T
    dist = fitted(np.column_stack([first, 0 * first + 0.1, second, first + 2 * second])).dist
    assert dist.outputs.tolist() == [0, 2]
    np.testing.assert_allclose(dist.completed(np.array([1.0, 9, 2, 9])), [1, 0.1, 2, 5])
