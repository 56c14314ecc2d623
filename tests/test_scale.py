"""Structured noise, many parameters, reweighting and sensitivity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import cesjax
from benchmarks.high_dimension import linear_case
from benchmarks.scoring import draws_of, score
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.storage.descriptions import describe, rebuild, same
from cesjax.workflow.approach import kalman_points
from cesjax.workflow.design import prior_batch
from cesjax.workflow.history import History, Plan, Role
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior

RANDOM = np.random.default_rng(0)
BLOCKS = [np.cov(RANDOM.standard_normal((size, 9))).reshape(size, size) for size in (2, 1, 3, 2)]
LOADINGS, VARIANCE = RANDOM.standard_normal((8, 3)), RANDOM.uniform(0.1, 1, 8)
STRUCTURES = [
    (cesjax.BlockDiagonal(BLOCKS), linalg.block_diag(*BLOCKS)),
    (cesjax.LowRank(LOADINGS, VARIANCE), LOADINGS @ LOADINGS.T + np.diag(VARIANCE)),
]


@pytest.mark.parametrize(("structured", "dense"), STRUCTURES)
def test_structured_noise_is_its_dense_matrix_with_repeats_and_gaps(structured, dense):
    y, output = RANDOM.standard_normal((2, 8)), RANDOM.standard_normal(8)
    y[:, 3], seen = np.nan, np.arange(8) != 3
    problem = cesjax.Problem(None, cesjax.Normal(0, 1), y, noise_cov=structured)
    exact = stats.multivariate_normal(output[seen], dense[seen][:, seen]).logpdf(y[:, seen]).sum()

    @jax.jit
    def log_likelihood(data):
        return data.log_likelihood(data.squares(data.residuals(output)), jnp.ones(1))

    stored = rebuild(describe(problem))
    assert same(describe(stored), describe(problem))
    np.testing.assert_allclose([log_likelihood(p.data) for p in (problem, stored)], exact)
    root = problem.data.noise.colour(np.eye(8))[:, seen]
    np.testing.assert_allclose(2 * root.T @ root, dense[seen][:, seen], atol=1e-12)


def test_structured_noise_is_never_dense():
    size = 300_000  # whose square would take 720 GB
    for cov in (
        cesjax.BlockDiagonal([4 * np.eye(100)] * 3000),
        cesjax.LowRank(np.zeros((size, 2)), 4),
    ):
        problem = cesjax.Problem(None, cesjax.Normal(0, 1), np.zeros(size), noise_cov=cov)
        np.testing.assert_allclose(problem.residuals(np.ones((2, size))), 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: standard(None, DATA, noise_cov=STRUCTURES[0][0]), "for 8 outputs"),
        (lambda: standard(None, DATA, noise_cov=cesjax.BlockDiagonal([1, -np.eye(2)])), "Block 1"),
        (lambda: cesjax.LowRank(np.ones(3), 1), r"\(d, rank\)"),
        (lambda: cesjax.estimate_noise(np.ones((5, 2))), "same in every replicate"),
        (lambda: cesjax.EKI("fast"), "step_size"),
        (lambda: cesjax.Inflated(cesjax.UKI()), "its own"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_noise_estimate_is_the_published_formula():
    rows = RANDOM.standard_normal((12, 3)) @ RANDOM.standard_normal((3, 20))
    rows += RANDOM.standard_normal((12, 20))
    z, off = stats.zscore(rows, ddof=1), ~np.eye(20, dtype=bool)
    errors = 12**2 / 11**3 * np.var(z[:, :, None] * z[:, None, :], axis=0)
    shrinkage = errors[off].sum() / np.sum(np.corrcoef(rows.T)[off] ** 2)
    estimate = cesjax.estimate_noise(rows)
    dense = estimate.loadings @ estimate.loadings.T + np.diag(estimate.variance)
    np.testing.assert_allclose(dense, np.cov(rows.T) * (1 - shrinkage * off))


def test_truncated_outputs_leave_the_likelihood_right(key):
    matrix = RANDOM.standard_normal((500, 2))
    y, x = RANDOM.standard_normal(500), RANDOM.standard_normal((30, 2))
    problem = standard(None, y, noise_sd=cesjax.LogNormal(0, 1))
    emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, x, x @ matrix.T))
    assert len(emulator.loadings) == 2
    value = EmulatedPosterior(emulator, problem.data).log_likelihood(jnp.array([0.3, -1, 0.2]))
    np.testing.assert_allclose(value, stats.norm.logpdf(y, matrix @ [0.3, -1], np.exp(0.2)).sum())


def test_the_informed_directions_are_found_and_the_others_stay_flat(key):
    axes, x = stats.ortho_group.rvs(30, random_state=0), RANDOM.standard_normal((500, 30))
    z = x @ axes[:, :2]
    outputs = z @ MATRIX.T + 0.3 * z[:, :1] ** 2
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(30), 1), DATA, noise_sd=0.1)
    method = cesjax.InformedSubspace(cesjax.GaussianProcess(), 3)
    emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, x, outputs), method)
    assert linalg.subspace_angles(emulator.regression.directions, axes[:, :2]).max() < 0.03
    slopes = jax.jit(jax.jacfwd(lambda x: emulator.predict(x).mean))(axes[:, 0]) @ axes
    np.testing.assert_allclose(slopes, np.pad(MATRIX + [0.6, 0], [(0, 0), (0, 28)]), atol=0.03)


def test_run_picks_methods_for_many_parameters(key):
    case = linear_case(44, 20)
    result = cesjax.run(key, case.problem)
    assert result.methods == {
        "emulator": "InformedSubspace()",
        "sampler": "PCN(reference='ensemble')",
    }
    assert result.check.passed and score(draws_of(result), case.reference).matches


def test_localisation_leaves_the_span_and_beats_plain_eki_on_local_data(key):
    y = RANDOM.standard_normal(60)
    problem = cesjax.Problem(lambda x: x, cesjax.Normal(np.zeros(60), 1), y, noise_sd=0.1)
    plain, localised = (
        cesjax.calibrate(key, problem, method, members=20, iterations=10).ensemble.mean(axis=0)
        for method in (cesjax.EKI(0.1), cesjax.LocalisedEKI(0.1))
    )
    assert np.linalg.norm(localised - y / 1.01) < np.linalg.norm(plain - y / 1.01) / 2


def test_calibrate_ends_at_the_stop_time(key):
    problem = standard(lambda x: MATRIX @ x, DATA)
    calibration = cesjax.calibrate(key, problem, cesjax.ETKI(0.4, stop_time=1), members=10)
    np.testing.assert_allclose(calibration.step_sizes, [0.4, 0.4, 0.2])


def test_reweighting_mends_a_biased_emulator_and_says_when_it_cannot(key):
    x, problem = RANDOM.standard_normal((100, 2)), standard(lambda x: MATRIX @ x, DATA)
    biased = cesjax.from_runs(key, problem, x, (x + [0.04, 0]) @ MATRIX.T)
    mended, (mean, cov) = cesjax.reweight(key, biased, 4000), standard_posterior(DATA)
    assert abs(biased.samples[..., 0].mean() - mean[0]) > 0.5 * cov[0, 0] ** 0.5
    assert mended.check.passed and len(mended.runs) == 4000
    assert_gaussian(mended.samples, mean, cov, 0.09)
    evidence = stats.multivariate_normal(cov=MATRIX @ MATRIX.T + 0.01 * np.eye(3)).logpdf(DATA)
    np.testing.assert_allclose(mended.log_evidence, evidence, atol=0.06)

    hopeless = cesjax.from_runs(key, problem, x, (x + [0.4, 0]) @ MATRIX.T)
    with pytest.warns(cesjax.CheckWarning, match="too uneven"):
        cesjax.reweight(key, hopeless, 4000)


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


def test_with_many_parameters_one_ensemble_is_walked_off_a_plateau(key):
    # Under the prior the outputs are all but zero, so the best runs are hardly better than others.
    matrix = np.random.default_rng(0).dirichlet(np.ones(30), 20)
    y = np.ones(20)
    problem = cesjax.Problem(None, cesjax.Normal(np.full(30, 3.0), 2), y, noise_sd=0.02)
    history, plan = History.empty(problem), prior_batch(key, problem, 132)
    for step_key in jax.random.split(key, 20):
        outputs = np.exp(-(3 + 2 * plan.latent) @ matrix.T)
        history = history.extended(problem, plan, outputs, [])
        points, share = kalman_points(step_key, problem, history)
        if share < 0.5:
            break
        plan = Plan.blind(problem, points, Role.KALMAN)
    assert np.abs(history.runs.outputs[:132] - y).mean() > 0.9
    assert share < 0.5 and np.abs(outputs - y).mean() < 0.1
