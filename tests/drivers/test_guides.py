import jax
import numpy as np
import pytest

import cesjax
from benchmarks import guides
from benchmarks.scoring import draws_of, score
from cesjax.drivers.loop import guided_draws
from cesjax.stages.posterior import Posterior
from tests.problems import DATA, MATRIX, assert_linear_answer, standard

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


def posterior_at(prior, mean, sd):
    prior = cesjax.Problem(None, prior, [0.0], noise_sd=1).prior
    latent = np.random.default_rng(0).normal(mean, sd, (2, 1000, prior.size))
    return Posterior(prior, latent, None, None, 1.0, None)


def test_parameters_are_matched_by_name_in_physical_units():
    guide = posterior_at({"gone": cesjax.Normal(0, 1), "k": cesjax.Normal(0, 10)}, 0.3, 0.001)
    prior = {"k": cesjax.LogNormal(0, 1), "new": cesjax.Normal(5, 2), "gone": 1.0}
    problem = cesjax.Problem(None, prior, [0.0], noise_sd=1)
    draws = problem.prior.physical_rows(guided_draws(problem, guide))
    assert abs(draws["k"].mean() - 3) < 0.01 and 0.015 < draws["k"].std() < 0.03
    np.testing.assert_allclose([draws["new"].mean(), draws["new"].std()], [5, 2], rtol=0.1)


def test_values_that_the_prior_rules_out_are_replaced_by_its_own():
    problem = cesjax.Problem(None, cesjax.Uniform(0, 1), [0.0], noise_sd=1)
    draws = guided_draws(problem, posterior_at(cesjax.Normal(0, 1), 3, 0.1))
    np.testing.assert_allclose([draws.mean(), draws.std()], [0, 1], atol=0.15)


def test_a_guide_without_a_common_name_is_refused(key):
    guide = posterior_at({"other": cesjax.Normal(0, 1)}, 0, 1)
    with pytest.raises(ValueError, match="matched by name"):
        cesjax.run(key, standard(lambda x: MATRIX @ x, DATA), guide=guide)


@pytest.mark.parametrize("mean", [0.0, 3.0])
def test_a_confident_guide_to_the_wrong_place_does_not_change_the_answer(mean, key):
    guide = posterior_at(cesjax.Normal(np.zeros(2), 1), mean, 1e-4)
    assert_linear_answer(cesjax.run(key, standard(lambda x: MATRIX @ x, DATA), guide=guide))


def test_a_result_that_start_from_refuses_can_guide(key, tmp_path):
    earlier = cesjax.run(key, standard(lambda x: MATRIX[:2] @ x, DATA[:2]))
    problem = standard(lambda x: MATRIX @ x, DATA)
    with pytest.raises(ValueError, match="guide="):
        cesjax.run(key, problem, start_from=earlier)
    with pytest.raises(cesjax.SimulatorError, match="guide="):
        cesjax.run(key, standard(lambda x: 2 * MATRIX[:2] @ x, DATA[:2]), start_from=earlier)
    result = cesjax.run(jax.random.key(1), problem, guide=earlier, directory=tmp_path)
    assert_linear_answer(result)
    np.testing.assert_allclose(result.runs.outputs, result.runs.parameters @ MATRIX.T)


@pytest.mark.slow
def test_a_mode_that_the_guide_lacks_is_found():
    case, coarse = guides.PAIRS["mode_lost_by_prior"]()
    guide = cesjax.run(jax.random.key(100), coarse)
    for key in jax.random.split(jax.random.key(0), 3):
        assert score(draws_of(cesjax.run(key, case.problem, guide=guide)), case.reference).matches
