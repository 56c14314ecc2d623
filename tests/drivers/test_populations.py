import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import cesjax
from benchmarks.scoring import draws_of, score

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

TIMES = np.array([0.0, 1.0, 2.0, 5.0])
HYPERPRIOR = {"mu": cesjax.Normal(0, 2), "slope": cesjax.Normal(0, 1), "tau": cesjax.HalfCauchy(1)}
# The members' own priors exclude the posterior. The last output is a forecast.
OWN = {"level": cesjax.Uniform(-1, 0), "slope": cesjax.Normal(-2, 0.1)}
DATA = {
    "a": ([1.1, 1.4, 2.1, np.nan], 0.1),
    "b": ([1.9, np.nan, 2.8, np.nan], 0.1),
    "c": ([np.nan, 1.0, 2.5, np.nan], 2.0),
    "d": ([1.2, 1.8, 2.2, np.nan], 0.3),
}


def line(p):
    return p["level"] + p["slope"] * TIMES


def pooled(h):
    return {"level": cesjax.Normal(h["mu"], h["tau"]), "slope": h["slope"]}


def lines(simulator=line, prior=pooled):
    problems = {k: cesjax.Problem(simulator, OWN, y, noise_sd=sd) for k, (y, sd) in DATA.items()}
    return cesjax.Population(problems, HYPERPRIOR, prior)


def exact_draws():
    """Of mu, the slope, tau and the levels. Given tau they are Gaussian."""
    random, y = np.random.default_rng(0), np.concatenate([y for y, _ in DATA.values()])
    design = np.column_stack([0 * y, np.tile(TIMES, 4), np.repeat(np.eye(4), 4, axis=0)])
    sd = np.repeat([sd for _, sd in DATA.values()], 4)
    design, sd, y = (x[~np.isnan(y)] for x in (design, sd, y))
    taus, shared = (
        stats.halfcauchy.ppf((np.arange(2000) + 0.5) / 2000),
        np.array([2, 0, 2, 2, 2, 2]),
    )
    priors = np.outer(shared, shared) + np.diag([0, 1, 0, 0, 0, 0])
    priors = priors + taus[:, None, None] ** 2 * np.diag([0, 0, 1, 1, 1, 1])
    totals = design @ priors @ design.T + np.diag(sd**2)
    inverses = np.linalg.inv(totals)
    rows = random.choice(
        2000, 20_000, p=softmax(-(y @ inverses @ y + np.linalg.slogdet(totals)[1]) / 2)
    )
    covariances = np.linalg.inv(np.linalg.inv(priors) + design.T / sd**2 @ design)
    draws = (covariances @ (design.T / sd**2 @ y))[rows]
    draws += (np.linalg.cholesky(covariances)[rows] @ random.normal(size=(len(rows), 6, 1)))[..., 0]
    return np.insert(draws, 2, taus[rows], axis=1)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    calls, directory = [], tmp_path_factory.mktemp("population")
    population = lines(cesjax.external(lambda p: calls.append(p) or line(p)))
    result = cesjax.run(jax.random.key(0), population, directory=directory)
    return result, directory, calls[:]


@pytest.mark.slow
def test_shared_runs_give_the_exact_joint_posterior_and_forecasts(stored, key):
    result, _, calls = stored
    levels = [member.samples["level"].ravel() for member in result.members.values()]
    exact = exact_draws()
    assert score(np.column_stack([draws_of(result), *levels]), exact).matches
    assert result.n_runs == len(calls) == result.members["c"].n_runs < 100
    assert all(-1 < p["level"] < 0 for p in calls[:12])
    np.testing.assert_allclose(result.members["b"].samples["slope"], result.samples["slope"])
    forecast = result.members["c"].forecast(key, 4000)[:, 3:]
    assert score(forecast, exact[:, [5]] + 5 * exact[:, [1]]).matches


@pytest.mark.slow
def test_it_is_stored_printed_plotted_and_handed_to_arviz(stored):
    result, directory, _ = stored
    for copy in pickle.loads(pickle.dumps(result)), cesjax.load(directory):
        assert str(copy) == str(result) and "4 members" in copy._repr_html_()
        assert str(copy.members["b"]) == str(result.members["b"])
    levels = result.to_arviz().posterior["level"].sel(member="b")
    np.testing.assert_array_equal(levels, result.members["b"].samples["level"])
    panel = cesjax.plots.forest(result, parameters=["level"]).axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == list(DATA)
    ends = np.quantile(result.members["a"].samples["level"], [0.025, 0.975])
    np.testing.assert_allclose(panel.collections[0].get_segments()[0][:, 0], ends)


@pytest.mark.slow
def test_a_directory_that_was_left_in_mid_batch_makes_only_the_missing_run(stored, key, tmp_path):
    whole, directory, _ = stored
    shutil.copytree(directory, tmp_path, dirs_exist_ok=True)
    max(tmp_path.glob("group_000/runs/*/member_001.npz")).unlink()
    calls = []
    result = cesjax.run(
        key, lines(cesjax.external(lambda p: calls.append(p) or line(p))), directory=tmp_path
    )
    assert len(calls) == 2  # one confirms the others
    np.testing.assert_allclose(draws_of(result), draws_of(whole))


@pytest.mark.slow
def test_a_short_budget_does_not_pass_and_can_be_resumed(key):
    with pytest.warns(cesjax.CheckWarning, match="budget of 12 runs"):
        short = cesjax.run(key, lines(), 12)
    assert short.n_runs == 12 and not any(x.check.passed for x in short.members.values())
    result = cesjax.run(key, lines(), resume=pickle.loads(pickle.dumps(short)))
    assert score(draws_of(result), exact_draws()[:, :3]).matches
    np.testing.assert_allclose(
        result.members["a"].runs.outputs[:12], short.members["a"].runs.outputs
    )


@pytest.mark.slow
def test_members_of_their_own_shapes_with_a_common_unknown_noise(key, random):
    def decay(times):
        return lambda rate: jnp.exp(-rate * times)

    times = [np.linspace(0.5, 3, count) for count in (5, 8, 5)]
    data = [random.normal(np.exp(-k * t), 0.05) for k, t in zip([0.5, 0.8, 1.2], times)]
    start, noise = {"rate": cesjax.LogNormal(0, 0.5)}, cesjax.HalfCauchy(1)
    problems = [
        cesjax.Problem(lambda p, f=decay(t): f(p["rate"]), start, y, noise_sd=noise)
        for t, y in zip(times, data)
    ]
    population = cesjax.Population(
        problems,
        {"median": cesjax.LogNormal(0, 0.5), "sd": cesjax.LogNormal(-3, 1)},
        lambda h: {"rate": cesjax.LogNormal(jnp.log(h["median"]), 0.4), "noise_sd": h["sd"]},
    )
    result = cesjax.run(key, population)
    # The members' rates are summed out on a grid.
    rates, scores = np.linspace(0.2, 3, 1500), np.linspace(-4, 4, 400)
    medians, sds, logs = (
        np.exp(0.5 * scores),
        np.exp(scores - 3),
        -np.add.outer(scores**2, scores**2) / 2,
    )
    for t, y in zip(times, data):
        squares = np.sum((np.exp(-rates[:, None] * t) - y) ** 2, axis=1)
        likelihoods = np.exp(-squares[:, None] / sds**2 / 2) / sds ** len(y)
        logs += np.log(stats.lognorm.pdf(rates, 0.4, scale=medians[:, None]) @ likelihoods + 1e-300)
    i, j = np.divmod(random.choice(logs.size, 20_000, p=softmax(logs.ravel())), 400)
    assert score(draws_of(result), np.column_stack([medians[i], sds[j]])).matches
    assert result.n_runs == sum(member.n_runs for member in result.members)


@pytest.mark.slow
def test_members_whose_signs_are_unknown_change_them_together(random):
    def square(x):
        return x[None] ** 2

    data = random.normal(4, 0.8, (6, 1))
    population = cesjax.Population(
        [cesjax.Problem(square, cesjax.Normal(0, 2), y, noise_sd=0.2) for y in data],
        {"mu": cesjax.Normal(0, 2)},
        lambda h: cesjax.Normal(h["mu"], 0.2),
    )
    for key in jax.random.split(jax.random.key(0), 3):
        result = cesjax.run(key, population)
        signs = np.sign(result.samples["mu"])
        assert abs(signs.mean()) < 0.1 and (np.sign(result.members[3].samples) == signs).all()


def test_only_members_with_one_simulator_and_the_same_fixed_values_share_runs():
    def member(simulator, dose):
        return cesjax.Problem(simulator, OWN | {"dose": dose}, TIMES, noise_sd=1)

    other = cesjax.external(line)
    members = [(line, 1), (line, 2), (lambda p: line(p), 1), (other, 1), (line, 1), (other, 1)]
    population = cesjax.Population([member(*x) for x in members], HYPERPRIOR, pooled)
    assert population.groups() == [[0, 4], [1], [2], [3, 5]]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda h: {"level": cesjax.Normal(h["mu"], 1)}, "a member's parameters are"),
        (lambda h: pooled(h) | {"levl": h["mu"]}, "a member's parameters are"),
        (lambda h: pooled(h) | {"slope": jnp.ones(2)}, r"'slope' the shape \(2,\)"),
        (lambda h: pooled(h) | {"slope": np.exp(h["slope"])}, "JAX cannot trace prior"),
        (OWN, "must be a function"),
    ],
)
def test_a_prior_that_does_not_fit_the_members_is_refused(prior, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lines(prior=prior)


def test_what_a_population_cannot_do_is_refused(key):
    with pytest.raises(TypeError, match="not for a Population"):
        cesjax.run(key, lines(), wait_for=0.5)
    with pytest.raises(ValueError, match="too small to start"):
        cesjax.run(key, lines(), 3)
    with pytest.raises(ValueError, match="needs its simulator"):
        cesjax.run(key, lines(None))
