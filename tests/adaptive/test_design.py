import jax
import numpy as np
import pytest
from scipy.special import ndtr

from cesjax.adaptive import design, refinement
from cesjax.adaptive.conclusion import Sampling
from cesjax.checks.diagnostics import diagnose
from cesjax.checks.faults import Fault
from cesjax.history.history import Memory, Role
from cesjax.surrogates.surrogate import build_surrogate
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior
from tests.surrogates.rounds import placed

PROBLEM, (MEAN, COV) = standard(None, DATA), standard_posterior(DATA)
POINTS = np.random.default_rng(0).standard_normal((60, 2))


def batch(points, outputs, originals=(), count=400):
    key, reading = jax.random.key(0), placed(PROBLEM, points, outputs, originals)
    surrogate = build_surrogate(key, reading.training, None, Memory())
    return design.refining_batch(key, reading, surrogate, diagnose(reading, surrogate), count)


def test_a_prior_batch_has_one_run_in_each_slice_of_each_parameter(key):
    cells = np.floor(50 * ndtr(design.prior_batch(key, PROBLEM, 50).latent))
    assert (np.sort(cells, axis=0) == np.arange(50)[:, None]).all()


def test_a_good_emulator_is_tested_on_posterior_draws_and_in_the_tails():
    plan = batch(POINTS, POINTS @ MATRIX.T)
    draws, probes = (plan.latent[plan.role == role] for role in (Role.DRAW, Role.PROBE))
    assert (len(draws), len(probes)) == (300, 100)
    assert_gaussian(draws, MEAN, COV, 0.2)
    assert (probes.std(axis=0) > 1.3 * draws.std(axis=0)).all()
    np.testing.assert_allclose(plan.mean, plan.latent @ MATRIX.T, atol=1e-6)


def test_under_scatter_each_draw_gets_a_twin(random):
    points = np.tile(POINTS[:30], (2, 1))
    plan = batch(points, random.normal(points @ MATRIX.T, 0.1), np.arange(30))
    twins = plan.role == Role.REPLICATE
    assert sorted(plan.original[twins] - 60) == np.flatnonzero(plan.role == Role.DRAW).tolist()
    np.testing.assert_allclose(
        plan.latent[twins], plan.latent[plan.original[twins] - 60], atol=1e-4
    )


def test_a_lost_emulator_gets_kalman_steps_and_a_test_for_scatter(random):
    plan = batch(POINTS, random.normal(POINTS @ MATRIX.T, 1), count=30)
    assert np.sum(plan.role == Role.KALMAN) == 9 and np.sum(plan.role == Role.REPLICATE) == 1


def test_the_probes_of_a_lost_emulator_close_in(random):
    plan = batch(POINTS, random.normal(POINTS @ MATRIX.T, 1), count=60)
    draws, probes = (plan.mean[plan.role == role] for role in (Role.DRAW, Role.PROBE))
    spreads = [np.linalg.norm(x - DATA, axis=1) for x in (draws, probes)]
    assert len(probes) > 10 and spreads[1].max() < np.median(spreads[0]) / 2
    assert len(np.unique(plan.latent, axis=0)) == 60


def test_failed_runs_in_the_posterior_are_repeated_and_then_avoided():
    points = MEAN + 0.1 * POINTS
    plan = batch(points, np.where(points[:, :1] > MEAN[0], np.nan, points @ MATRIX.T), count=40)
    assert (points[plan.original[plan.role == Role.REPLICATE], 0] > MEAN[0]).tolist() == [True] * 3
    assert (plan.latent[plan.role == Role.DRAW, 0] < MEAN[0] + 0.04).all()


@pytest.mark.parametrize(
    "kinds, runs", [(["emulator_error"], 60), (["emulator_error", "emulator_uncertainty"], 120)]
)
def test_a_batch_is_halved_if_the_emulator_lacks_only_a_test(kinds, runs, key, monkeypatch):
    faults = [Fault(kind, 1, 0, "") for kind in kinds]
    monkeypatch.setattr(refinement, "round_faults", lambda *_: faults)
    points = np.random.default_rng(0).standard_normal((240, 2))
    history = placed(PROBLEM, points, points @ MATRIX.T).history
    rounds = refinement.Refinement(key, PROBLEM, 1000, None, None, Sampling(None, 2000))
    assert len(rounds.advance(history, False, print).plan.latent) == runs
