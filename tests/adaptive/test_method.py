"""`CES`, driven by hand. The problems have one shape, so that they share a compilation."""

import pickle

import jax
import numpy as np
import pytest
from scipy.special import softmax

import cesjax
from benchmarks.scoring import covers, draws_of, score
from tests.helpers import kinds

PRIOR, SD, CAPACITY = cesjax.Normal(np.zeros(2), 1), 0.1, 160
METHOD = cesjax.CES()
pytestmark = pytest.mark.filterwarnings("ignore::cesjax.CheckWarning")


def curved(u):
    return np.stack([u[:, 0] + u[:, 1] ** 2 / 3, np.sinh(u[:, 1]), u[:, 0] * u[:, 1] / 2], axis=1)


def problem_of(model, truth=(0.6, -0.8), offset=0):
    return cesjax.Problem(None, PRIOR, model(np.array([truth]))[0] + offset, noise_sd=SD)


def exact(problem, model):
    random = np.random.default_rng(0)
    draws = random.standard_normal((2_000_000, 2))
    squares = np.sum(problem.residuals(model(draws)) ** 2, axis=1)
    return random.choice(draws, 20_000, p=softmax(-squares / 2))


def finished(problem, simulate, budget=CAPACITY):
    state = METHOD.init(jax.random.key(0), problem, budget, capacity=CAPACITY)
    while not METHOD.done(state):
        batch = METHOD.ask(state, 12)
        state = METHOD.tell(state, batch, simulate(np.asarray(batch.parameters)))
    return state


def solved(*arguments):
    return METHOD.result(finished(*arguments))


@pytest.fixture(scope="module")
def result():
    return solved(problem_of(curved), curved)


def test_a_curved_posterior_is_found_and_passes(result):
    assert score(draws_of(result), exact(result.problem, curved)).matches
    assert result.check.passed and not result.noisy and result.n_runs < CAPACITY / 2
    np.testing.assert_allclose(result.runs.outputs, curved(result.runs.parameters))


def test_the_evidence_is_the_mean_likelihood_under_the_prior(result):
    draws = np.random.default_rng(0).standard_normal((2_000_000, 2))
    squares = np.sum(result.problem.residuals(curved(draws)) ** 2, axis=1)
    evidence = np.mean(np.exp(-squares / 2)) / (2 * np.pi * SD**2) ** 1.5
    assert result.log_evidence == pytest.approx(np.log(evidence), abs=0.1)


def test_its_result_forecasts_and_pickles_like_any_other(result, key):
    again = pickle.loads(pickle.dumps(result))
    true = curved(again.spaced(200))
    np.testing.assert_allclose(again.forecast(key, 200), true, atol=SD / 3)
    assert str(again) == str(result)


def test_the_same_runs_get_the_same_grade_without_the_loop(result, key):
    problem, runs = result.problem, result.runs
    stored = METHOD.result(METHOD.of_runs(key, problem, runs.latent, runs.outputs))
    assert stored.check.passed and score(draws_of(stored), exact(problem, curved)).matches


def test_runs_may_be_told_in_parts_in_any_order_and_twice(result):
    state = METHOD.init(jax.random.key(0), problem_of(curved), CAPACITY)
    while not METHOD.done(state):
        batch = METHOD.ask(state)
        outputs, half = curved(np.asarray(batch.parameters)), np.arange(12) % 2 == 1
        state = METHOD.tell(state, batch._replace(ids=np.where(half, batch.ids, -1)), outputs)
        assert METHOD.ask(state).ids.tolist() == batch.ids[::2].tolist()
        state = METHOD.tell(state, batch, np.where(half[:, None], 1e3, outputs))
    np.testing.assert_array_equal(METHOD.result(state).samples, result.samples)


def test_both_modes_get_their_share():
    def folded(u):
        return np.stack([(u[:, 0] - 0.2) ** 2, u[:, 1], np.cos(u[:, 1])], axis=1)

    result = solved(problem := problem_of(folded, (1.3, 0.4)), folded)
    shares = [np.mean(x[:, 0] > 0.2) for x in (draws_of(result), exact(problem, folded))]
    assert result.check.passed and shares[0] == pytest.approx(shares[1], abs=0.04)


def test_intrinsic_noise_is_averaged_out(random):
    """Added to the data's, it would widen by 12%. Chance moves each result by 5%."""
    problem = problem_of(curved)
    results = [solved(problem, lambda u: random.normal(curved(u), SD / 2)) for _ in range(4)]
    assert all(x.noisy and x.check.passed for x in results)
    reference = exact(problem, curved)
    means, least, most = np.transpose([score(draws_of(x), reference) for x in results])
    assert means.max() < 0.25 and 0.9 < least.mean() < most.mean() < 1.1
    assert np.mean([x.intrinsic_variance for x in results]) == pytest.approx(0.25, rel=0.4)


def test_detail_that_is_too_fine_to_learn_is_not_taken_for_noise():
    def rough(u):
        return curved(u) + 2 * SD * np.sin(200 * u @ [[1, 2, 3], [2, -1, 1]])

    result = solved(problem_of(curved), rough, 72)
    assert not result.noisy and result.check.grade == "cautious" and "budget" in kinds(result)
    assert covers(draws_of(result), exact(result.problem, rough)) > 0.85


def test_runs_that_fail_by_chance_do_no_harm(random):
    def flaky(u):
        return np.where(random.random((len(u), 1)) < 0.25, np.nan, curved(u))

    result = solved(problem_of(curved), flaky)
    assert result.n_failed and result.check.passed
    assert score(draws_of(result), exact(result.problem, curved)).matches


@pytest.mark.parametrize(("edge", "grade"), [(0.65, "unreliable"), (1.3, "accurate")])
def test_a_failing_region_is_a_fault_if_it_cuts_the_posterior(edge, grade):
    result = solved(problem_of(curved), lambda u: np.where(u[:, :1] > edge, np.nan, curved(u)))
    assert result.n_failed and result.check.grade == grade
    assert ("failures" in kinds(result)) == (grade == "unreliable")


@pytest.mark.parametrize(("value", "kind"), [(np.nan, "failures"), (0.5, "identical")])
def test_a_simulator_that_teaches_nothing_is_unreliable(value, kind):
    result = solved(problem_of(lambda u: np.full((1, 3), 0.5)), lambda u: 0 * curved(u) + value, 36)
    assert result.check.grade == "unreliable" and kind in kinds(result)
    assert np.isnan(result.samples).all() == np.isnan(value)
    assert str(result).startswith("This posterior is unreliable")


def test_a_misfit_ends_the_call_and_the_budget_is_not_blamed():
    result = solved(problem_of(curved, offset=np.array([0, 0, 3])), curved)
    assert kinds(result) == {"misfit"} and result.n_runs < CAPACITY
    assert "budget" not in str(result.check) and result.contradicts == ["likelihood"]


def test_a_misfit_is_not_blamed_on_the_model_after_few_runs():
    result = solved(problem_of(curved, offset=np.array([0, 0, 3])), curved, 48)
    assert {"misfit", "search", "budget"} <= kinds(result)
    assert "Check the model" not in str(result.check)
    assert not result.contradicts and "not yet known" in result.headline


def test_a_plain_run_goes_on_from_a_budget_that_was_too_small(key):
    first = solved(problem_of(curved), curved, 14)
    assert first.n_runs == 14 and not first.check.passed and "budget" in kinds(first)
    simulator = cesjax.external(lambda u: curved(u[None])[0])
    problem = cesjax.Problem(simulator, PRIOR, first.problem.y, noise_sd=SD)
    result = cesjax.run(key, problem, resume=first)
    assert result.check.passed and score(draws_of(result), exact(problem, curved)).matches
    np.testing.assert_array_equal(result.runs.outputs[:14], first.runs.outputs)


def test_labelled_outputs_are_matched_by_name(key):
    problem = cesjax.Problem(None, PRIOR, {"a": 1.0, "b": 2.0}, noise_sd=SD)
    state = METHOD.init(key, problem, 24)
    state = METHOD.tell(state, METHOD.ask(state, 2), {"b": [3.0, 4.0], "a": [1.0, 2.0]})
    assert state.contents.log.outputs[:2].tolist() == [[1, 3], [2, 4]]


def test_bad_arguments_are_refused(key):
    problem, synthetic = problem_of(curved), cesjax.likelihoods.Synthetic()
    with pytest.raises(ValueError, match="at least 6 runs"):
        METHOD.init(key, problem, 5)
    with pytest.raises(ValueError, match="capacity"):
        METHOD.init(key, problem, 50, capacity=40)
    with pytest.raises(TypeError, match="Synthetic"):
        METHOD.init(key, cesjax.Problem(None, PRIOR, [1.0], likelihood=synthetic))
    with pytest.raises(TypeError, match="over 40 parameters"):
        METHOD.init(key, cesjax.Problem(None, cesjax.Normal(np.zeros(41), 1), [1.0], noise_sd=1))
    with pytest.raises(TypeError, match="calibrator"):
        cesjax.CES(cesjax.SMC())
    state = METHOD.init(key, problem, CAPACITY)
    with pytest.raises(ValueError, match=r"call for \(12, 3\)"):
        METHOD.tell(state, METHOD.ask(state), np.zeros((3, 12)))
