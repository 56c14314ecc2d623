import jax
import numpy as np
import pytest
from scipy.special import softmax

import cesjax
from benchmarks import published
from benchmarks.scoring import draws_of, score
from tests.problems import correlated_linear, standard


@pytest.fixture(scope="module")
def calibration():
    return cesjax.calibrate(jax.random.key(0), correlated_linear(), members=30, iterations=30)


@pytest.mark.slow
def test_the_three_stages_match_lotka_volterra(public, key):
    problem, reference, _ = public.lotka_volterra()
    calibration = cesjax.calibrate(key, problem, iterations=50)
    emulator = cesjax.emulate(key, problem, calibration.runs.last())
    posterior = cesjax.sample(key, problem, emulator, ensemble=calibration.ensemble, thin=2)
    assert score(draws_of(posterior), reference).matches


@pytest.mark.slow
def test_a_model_that_misfits_its_data_is_sampled_rightly_by_default(public, key):
    problem, reference, _ = published.hymod()
    calibration = cesjax.calibrate(key, problem, cesjax.GNKI(), members=16, iterations=14)
    # The first runs rule out a far region, where the last ones alone can leave a false mode.
    emulator = cesjax.emulate(key, problem, calibration.runs)
    posterior = cesjax.sample(key, problem, emulator, ensemble=calibration.ensemble, thin=3)
    assert score(draws_of(posterior), reference).matches
    runs = calibration.runs
    stored = cesjax.from_runs(key, problem, runs.parameters, runs.outputs)
    assert score(draws_of(stored), reference).matches


def test_chains_are_not_drawn_to_where_the_emulator_is_ignorant(key, random):
    # The last output misses its datum by 30 sd wherever the parameters are.
    def simulator(x):
        return np.column_stack([x, 0.05 * np.sin(9 * x[:, 0] * x[:, 1])])

    problem, x = standard(None, [0.0, 0.0, 3.0]), 0.2 * random.standard_normal((60, 2))
    emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, x, simulator(x)))
    grid = np.stack(np.meshgrid(*[np.linspace(-0.8, 0.8, 401)] * 2), axis=-1).reshape(-1, 2)
    cost = np.sum((simulator(grid) - problem.y) ** 2, axis=1) / 0.01 + np.sum(grid**2, axis=1)
    exact = random.choice(grid, 20_000, p=softmax(-cost / 2)) + random.normal(0, 0.002, (20_000, 2))
    assert score(cesjax.sample(key, problem, emulator, ensemble=x, thin=3).samples, exact).matches


def test_chains_that_disagree_give_a_warning(key):
    problem = cesjax.Problem(lambda x: x**2, cesjax.Normal(0, 1), [4.0], noise_sd=0.01)
    start, method = np.linspace(-3, 3, 32), cesjax.RandomWalk()
    with pytest.warns(UserWarning, match="the chains disagree") as caught:
        cesjax.sample(key, problem, None, method, ensemble=start, draws=50)
    assert caught[0].filename == __file__
