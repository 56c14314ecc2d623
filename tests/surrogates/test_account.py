import numpy as np
import pytest

import cesjax
from tests.problems import DATA, MATRIX, standard
from tests.surrogates.rounds import fitted, in_outputs, placed, stored

PROBLEM = standard(None, DATA)
POINTS = np.random.default_rng(0).standard_normal((120, 2))


def scattered(random, points):
    return points @ MATRIX.T + 0.2 * random.standard_normal((len(points), 3))


def test_a_smooth_simulator_has_no_scatter_and_almost_no_error():
    account = fitted(stored(PROBLEM, POINTS, POINTS @ MATRIX.T)).account
    assert not account.noisy and np.trace(account.error) < 1e-6


def test_scatter_that_nothing_shows_is_error_with_its_correlations(random):
    direction = np.array([0.5, -0.5, 0])
    outputs = POINTS @ MATRIX.T + random.standard_normal((120, 1)) * direction
    error, scatter = in_outputs(fitted(stored(PROBLEM, POINTS, outputs)))
    assert not scatter.any()
    np.testing.assert_allclose(error, np.outer(direction, direction), atol=0.08)
    assert np.array([1, 1, 0]) @ error @ [1, 1, 0] < 0.002  # a tenth of the noise's variance


@pytest.mark.parametrize("known", ["stated", "by chance", "by plan"])
def test_scatter_that_is_known_is_averaged_out(random, known):
    points = POINTS if known == "stated" else np.tile(POINTS[:60], (2, 1))
    arguments = PROBLEM, points, scattered(random, points)
    if known == "by plan":
        reading = placed(*arguments, originals=np.arange(60))
    else:
        reading = stored(*arguments, np.full((120, 3), 0.2) if known == "stated" else None)
    error, scatter = in_outputs(fitted(reading))
    np.testing.assert_allclose(scatter, 0.04, rtol=0.4)
    assert np.trace(error) < 0.1 * scatter.sum()


def test_twins_do_not_hide_what_lies_between_them(random):
    points = np.repeat(POINTS[:12], 10, axis=0)
    outputs = points @ MATRIX.T + np.sin(9 * points[:, :1] * points[:, 1:])
    outputs += 0.02 * random.standard_normal((120, 3))
    assert in_outputs(fitted(stored(PROBLEM, points, outputs)))[0].diagonal().min() > 0.02


def test_directions_that_no_other_run_spans_are_error(random):
    points = POINTS[:20]
    outputs = points @ random.standard_normal((2, 300)) + 0.3 * random.standard_normal((20, 300))
    account = fitted(stored(standard(None, np.zeros(300)), points, outputs)).account
    np.testing.assert_allclose(np.median(account.unlearnt), 9 * 300, rtol=0.25)


def test_precise_runs_count_for_more(random):
    sd = np.where(np.arange(120) % 4 == 0, 0.02, 1.0)[:, None] * np.ones(3)
    outputs = POINTS @ MATRIX.T + random.normal(0, sd)
    emulator = fitted(stored(PROBLEM, POINTS, outputs, sd)).emulator
    place = np.array([0.8, -0.5])
    # With equal weights the error would be about 0.11.
    np.testing.assert_allclose(emulator.predict(place).mean, MATRIX @ place, atol=0.03)


def test_gaps_are_filled_from_the_runs_that_have_them(random):
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(2), 1), [0, 1, 0], noise_sd=0.1)
    whole = np.column_stack([np.sin(POINTS[:, 0]), np.cos(POINTS[:, 1]), POINTS.prod(axis=1)])
    gaps = random.random(whole.shape) < 0.25
    reading = stored(problem, POINTS, np.where(gaps, np.nan, whole))
    runs = reading.training.runs
    np.testing.assert_array_equal(runs.failed, gaps.all(axis=1))
    np.testing.assert_array_equal(reading.lost, gaps)
    np.testing.assert_array_equal(runs.outputs[~gaps], whole[~gaps])
    assert np.quantile(abs(runs.outputs - whole)[gaps & ~runs.failed[:, None]], 0.9) < 0.01
