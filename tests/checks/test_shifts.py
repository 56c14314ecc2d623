import jax
import numpy as np
import pytest

from cesjax.checks import shifts
from cesjax.history.history import Memory
from cesjax.surrogates.surrogate import build_surrogate
from tests.problems import DATA, MATRIX, standard, standard_posterior
from tests.surrogates.rounds import stored


def test_a_gap_finds_a_shift_along_a_narrow_axis_and_mass_that_is_not_shared(random):
    first, second = random.standard_normal((2, 4000, 2))
    tilt = np.array([[1, 1], [-0.01, 0.01]])
    assert shifts.gap((first + [0, 0.7]) @ tilt, second @ tilt).mean == pytest.approx(0.7, abs=0.07)
    first[:400, 0] += 20
    assert shifts.gap(first, second).unshared == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize(("slope", "bend", "expected"), [(0, 0, 0), (0.3, 0, 0.3), (0, -0.2, 0.14)])
def test_the_measured_shift_is_that_of_the_tilted_gaussian(random, slope, bend, expected):
    # exp(0.3 x) moves the mean by 0.3, and exp(−0.2 x²) leaves a variance of 1/1.4.
    particles, draws = random.standard_normal((2, 20_000, 1))
    errors = 5 + slope * draws[:, 0] + bend * draws[:, 0] ** 2
    found = shifts.measured_shift(particles, draws, np.ones(len(draws), bool), errors)
    assert found == pytest.approx(expected, abs=0.02)


def test_few_runs_need_small_errors(random):
    particles, errors = random.standard_normal((4000, 2)), random.normal(0, 0.5, 2000)
    few, many = (
        shifts.measured_shift(particles, particles[:n], np.ones(n, bool), errors[:n])
        for n in (8, 2000)
    )
    assert many < 0.1 and few > 0.3


@pytest.fixture(scope="module")
def surrogate():
    """Of 100 runs that scatter by the noise's sd, about the middle of the posterior."""
    random = np.random.default_rng(0)
    points = standard_posterior(DATA)[0] + 0.1 * random.standard_normal((100, 2))
    outputs = random.normal(points @ MATRIX.T, 0.1)
    reading = stored(standard(None, DATA), points, outputs, np.full((100, 3), 0.1))
    return build_surrogate(jax.random.key(0), reading.training, None, Memory())


def test_the_predicted_shift_is_the_standard_error_of_the_runs_mean(surrogate):
    predicted = shifts.predicted_shift(surrogate, shifts.uncertain_shift(surrogate))
    assert predicted == pytest.approx(100**-0.5, rel=0.35)


def test_an_error_that_mimics_a_change_of_parameters_shifts_them_by_as_much(surrogate):
    step = 5 * np.linalg.cholesky(standard_posterior(DATA)[1])[:, 0]  # five sd of the first
    miss = np.linalg.lstsq(surrogate.emulator.loadings.T, MATRIX @ step, rcond=None)[0]
    assert shifts.shift_by(surrogate, miss[None]) == pytest.approx(24**0.5, rel=0.15)
